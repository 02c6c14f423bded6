package scenario

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"o2o/lab"
)

// What chaos plays unless told otherwise: each kind of fault once.
const (
	ChaosSeed  = 1
	ChaosKinds = 16
	// ChaosFaults is a count that programs may still pass. It leaves one kind out.
	ChaosFaults = 15
)

const (
	// maxFaults bounds a run, at about a day.
	maxFaults = 100_000
	// standFor lets every timer that a fault has started run out before the pairs are checked.
	// A probe that passed before that would prove nothing.
	standFor        = chaosDeadAfter + 200*time.Millisecond
	loopsWithin     = chaosDeadAfter + 2*time.Second
	connectedWithin = 10 * time.Second
	// longestHoldOff is how long an agent may shun a controller that it has often lost.
	longestHoldOff = 64 * time.Second
	// A run of fewer than flatRounds says nothing about growth: heaps are still filling, and single samples decide.
	flatRounds   = 45
	chaosServers = 8
	// chaosPolicy has the controller steer UDP from the start, and forget a flow within a few rounds.
	chaosPolicy = "poll: 1s\nidle: 2s\nremember: 10s\nlearn: 0s\n"
)

// terms are what a run asks of the mesh.
type terms struct {
	// within is how long after a fault, or its end, the mesh has to be whole.
	within time.Duration
	// untracked lists the kinds of gateway that keep transit out of connection tracking.
	// A legacy one that does not can lose a UDP flow; on a hybrid one the agent sees to that.
	untracked []lab.Kind
	// purged empties the switches' caches when half of that time is up. Open vSwitch 3.1.0 can leave a stale flow there.
	purged bool
}

var strict = terms{within: connectedWithin}

// storm is a running chaos scenario.
type storm struct {
	*lab.Lab
	t           *trial
	mesh        chaosMesh
	controllers [2]lab.Controller
	hybrids     []*lab.Node
	servers     []netip.Addr
	survey      *survey
	gauges      []*gauge
	terms

	faults, rounds       int
	unconnected          []pair
	stuck                int
	slowest, longestLoop time.Duration
	inSDN, steered       int // summed over the rounds

	watchedCuts, repairedCuts atomic.Int32
}

// Seeded returns the scenario with another seed and number of faults. Only chaos has those.
func (s Scenario) Seeded(seed uint64, faults int) (Scenario, error) {
	return s.seeded(seed, faults, strict)
}

// SeededUntracked is Seeded with gateways that keep mesh transit out of connection tracking.
func (s Scenario) SeededUntracked(seed uint64, faults int) (Scenario, error) {
	return s.seeded(seed, faults, terms{within: connectedWithin, untracked: []lab.Kind{lab.Legacy, lab.Hybrid}})
}

func (s Scenario) seeded(seed uint64, faults int, terms terms) (Scenario, error) {
	if s.name != "chaos" {
		return s, fmt.Errorf("%s takes no seed and no number of faults; only chaos does", s.name)
	}
	if faults < 1 || faults > maxFaults {
		return s, fmt.Errorf("the number of faults must be from 1 to %d, not %d", maxFaults, faults)
	}
	s.play = chaos(seed, faults, terms)
	return s, nil
}

func chaos(seed uint64, faults int, terms terms) func(*trial) error {
	return func(t *trial) error {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := newChaosMesh(rng, 6, 5)
		rounds := m.plan(rng, faults)
		t.say("Seed %d: %d faults in %d rounds, on %d routers with %d links. The controllers are on %s and %s.",
			seed, faults, len(rounds), m.routers, len(m.Links), m.Nodes[m.controllers[0]].Name, m.Nodes[m.controllers[1]].Name)
		return (&storm{t: t, mesh: m, terms: terms}).play(rounds)
	}
}

func (s *storm) play(rounds [][]blow) (err error) {
	if err := s.start(); err != nil {
		return err
	}
	defer s.survey.close()
	err = s.connected(s.survey.pairs(s.mesh.Links, s.servers[0]), time.Now(), patience)
	s.slowest, s.longestLoop = 0, 0 // that was OLSR's start
	for _, round := range rounds {
		if err == nil {
			err = s.round(round)
		}
	}
	if err == nil {
		err = s.waitSDN(longestHoldOff + patience)
	}
	s.judge()
	return err
}

func (s *storm) start() (err error) {
	if s.Lab, err = s.t.start(s.mesh.Topology); err != nil {
		return err
	}
	for i, host := range s.mesh.controllers {
		if s.controllers[i], err = s.Nodes[host].StartController(chaosPolicy + s.mesh.Balanced()); err != nil {
			return err
		}
	}
	s.gauges = []*gauge{{name: s.controllers[0].String(), pid: s.controllers[0].PID()}}
	for i, n := range s.Nodes {
		if n.Kind == lab.Hybrid {
			s.hybrids = append(s.hybrids, n)
		}
		// Linux may name the LAN address in ARP for a probe. Legacy neighbours would then keep a
		// MAC that has changed for half a minute, as they do with OLSR alone.
		if n.Kind == lab.Legacy {
			if _, err := n.Run("sysctl", "-w", "net.ipv4.conf.all.arp_announce=2"); err != nil {
				return err
			}
		}
		if n.Uplink != nil && slices.Contains(s.untracked, n.Kind) {
			if err := n.UntrackTransit(); err != nil {
				return err
			}
		}
		if s.mesh.veterans[i] {
			s.gauges = append(s.gauges, &gauge{name: n.Agent.String(), pid: n.Agent.PID()})
		}
	}
	s.servers = make([]netip.Addr, chaosServers)
	for i := range s.servers {
		if s.servers[i], err = s.NewServer(); err != nil {
			return err
		}
	}
	if err := s.waitSDN(patience); err != nil {
		return err
	}
	s.survey, err = startSurvey(s.Lab, s.Nodes[:s.mesh.routers], s.servers)
	return err
}

// round strikes, checks the mesh while the faults stand, undoes them, and checks again.
func (s *storm) round(blows []blow) error {
	// Flows to the first server live through all faults. Those to the other are new, and begin in the midst of them.
	fresh := s.servers[1+s.rounds%(len(s.servers)-1)]
	s.faults, s.rounds = s.faults+len(blows), s.rounds+1
	var names []string
	for _, b := range blows {
		names = append(names, b.String())
	}
	s.t.say("Round %d: %s", s.rounds, strings.Join(names, "; "))
	all := s.survey.pairs(s.mesh.Links, s.servers[0], fresh)
	left := slices.DeleteFunc(slices.Clone(s.mesh.Links), func(l lab.Link) bool {
		return slices.ContainsFunc(blows, func(b blow) bool { return b.cuts == l })
	})
	if err := s.together(blows, func(b blow) func(*storm) error { return b.prepare }); err != nil {
		return err
	}
	defer s.keepBusy(all)()

	struck := time.Now()
	if err := s.together(blows, func(b blow) func(*storm) error { return b.do }); err != nil {
		return err
	}
	stood := time.After(standFor)
	s.survey.send(all) // to tell the loops that are there now from those that begin later
	<-stood
	if err := s.connected(s.survey.pairs(left, s.servers[0], fresh), struck, s.within); err != nil {
		return err
	}
	undone := time.Now()
	if err := s.together(blows, func(b blow) func(*storm) error { return b.undo }); err != nil {
		return err
	}
	if err := s.backInSwitch(blows); err != nil {
		return err
	}
	if err := s.connected(all, undone, s.within); err != nil {
		return err
	}
	return s.takeStock()
}

func (s *storm) together(blows []blow, step func(blow) func(*storm) error) error {
	var g errgroup.Group
	for _, b := range blows {
		if f := step(b); f != nil {
			g.Go(func() error { return f(s) })
		}
	}
	return g.Wait()
}

// keepBusy sends probes until stop: for the Internet all the time, and for the other pairs in turn.
// One in steady of those sends all the time too, so that the controllers steer it.
func (s *storm) keepBusy(pairs []pair) (stop func()) {
	const pause, share, steady = 400 * time.Millisecond, 15, 43
	ctx, cancel := context.WithCancel(context.Background())
	var sender sync.WaitGroup
	sender.Go(func() {
		for turn := s.rounds; ctx.Err() == nil; turn++ {
			next := time.After(pause)
			var due []pair
			for i, p := range pairs {
				if i%share == turn%share || i%steady == 0 || slices.Contains(s.servers, p.to) {
					due = append(due, p)
				}
			}
			s.survey.send(due)
			select {
			case <-next:
			case <-ctx.Done():
			}
		}
	})
	return func() {
		cancel()
		sender.Wait()
	}
}
