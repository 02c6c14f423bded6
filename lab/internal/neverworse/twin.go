package neverworse

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"o2o/lab"
)

const (
	patience = time.Minute
	// steadyFor is how long OLSR's routes must have been right before a round begins.
	steadyFor = time.Second
	// downFor is how long a routing daemon is away when it restarts.
	downFor = 500 * time.Millisecond
	// switchNiceness is what Open vSwitch's own start script gives it.
	switchNiceness = -10
)

// A twin is one of the two labs of a mesh: that with OLSR alone, or that with o2o.
type twin struct {
	*lab.Lab
	topology lab.Topology
	ways     [rounds][]way
	gateways []*lab.Node
	servers  []netip.Addr
	clients  []*client

	serving         []*lab.Server
	exchanges, held sync.WaitGroup
	// lastWord is closed when the held connections are to speak once more.
	lastWord chan struct{}
}

// withoutO2O returns the topology with legacy routers only.
func withoutO2O(t lab.Topology) lab.Topology {
	t.Nodes = slices.Clone(t.Nodes)
	for i, n := range t.Nodes {
		if n.Kind == "" || n.Kind == lab.Hybrid {
			n.Kind, n.Options, n.Radios = lab.Legacy, nil, slices.Clone(n.Radios)
			for j := range n.Radios {
				n.Radios[j].AgentRate = 0
			}
			t.Nodes[i] = n
		}
	}
	return t
}

// start builds the lab, and starts its servers.
func (w *twin) start(programs lab.Programs) (err error) {
	if w.Lab, err = lab.Start(w.topology, programs); err != nil {
		return err
	}
	for _, n := range w.Nodes {
		// On a busy machine a switch would wait for a processor, and the other twin's kernels would not.
		if n.Switch != nil {
			if err := syscall.Setpriority(syscall.PRIO_PGRP, n.Switch.PID(), switchNiceness); err != nil {
				return fmt.Errorf("raise the priority of %s: %w", n.Switch, err)
			}
		}
	}
	w.lastWord = make(chan struct{})
	for range servers {
		addr, err := w.NewServer()
		if err != nil {
			return err
		}
		w.servers = append(w.servers, addr)
	}
	for i, c := range w.topology.Trial.Clients {
		w.clients = append(w.clients, &client{
			TrialClient: c, twin: w, host: w.Node(c.Host), bulk: w.servers[i], record: record{attempts: map[string]attempt{}},
		})
	}
	ports := []int{webPort}
	for _, n := range w.Nodes {
		if n.Uplink == nil {
			continue
		}
		if w.gateways = append(w.gateways, n); n.Uplink.BlockedPort != 0 && !slices.Contains(ports, n.Uplink.BlockedPort) {
			ports = append(ports, n.Uplink.BlockedPort)
		}
	}
	for _, n := range w.Nodes {
		if n.Kind != lab.Host && n.Kind != lab.Internet {
			continue
		}
		for _, port := range ports {
			server, err := n.Serve(uint16(port))
			if err != nil {
				return err
			}
			w.serving = append(w.serving, server)
		}
	}
	return nil
}

func (w *twin) close() error {
	if w.Lab == nil {
		return nil
	}
	for _, server := range w.serving {
		server.Close()
	}
	return w.Close()
}

// follow returns the routers through which the kernels send packets from a router to the end of a way.
func (w *twin) follow(from, to string) (routers []string) {
	dst := w.servers[0]
	if to != internet {
		dst = w.Node(to).LAN.Addr()
	}
	for at := w.Node(from); at != nil && !slices.Contains(routers, at.Name); at = at.NextHop(dst) {
		routers = append(routers, at.Name)
	}
	return routers
}

// checkWays fails unless the kernels' routes are those that the round expects.
func (w *twin) checkWays(round int) error {
	for _, want := range w.ways[round] {
		if got := w.follow(want.routers[0], want.to); !slices.Equal(got, want.routers) {
			return fmt.Errorf("they lead along %v, and not %v", got, want.routers)
		}
	}
	return nil
}

// settle waits until OLSR's routes have been right for a while, and notes whose gateway it changes meanwhile.
func (w *twin) settle(round int) error {
	since := time.Now()
	return lab.Until(patience, "OLSR's routes", func() error {
		if round > 0 {
			w.noteWavering()
		}
		if err := w.checkWays(round); err != nil {
			since = time.Now()
			return err
		}
		if time.Since(since) < steadyFor {
			return errors.New("they keep changing")
		}
		return nil
	})
}

func (w *twin) noteWavering() {
	g := newGraph(w.topology, nil)
	for _, c := range w.clients {
		first, _ := g.walk(c.host.Router, internet) // the ways have been checked
		routers := w.follow(c.host.Router, internet)
		if was, is := w.Node(first.last()), w.Node(routers[len(routers)-1]); is != was && is.Uplink != nil && (is.Uplink.NAT || was.Uplink.NAT) {
			c.wavered = true
		}
	}
}

// disturb does what the trial has between the rounds, and waits for OLSR.
func (w *twin) disturb() (err error) {
	trial := w.topology.Trial
	if trial.Cut == nil && trial.Restart == "" {
		return nil
	}
	if len(trial.Cut) > 0 {
		err = w.Cut(trial.Cut[0], trial.Cut[1])
	}
	if trial.Restart != "" {
		daemon := w.Node(trial.Restart).Routing
		err = errors.Join(err, daemon.Stop())
		for began := time.Now(); time.Since(began) < downFor; time.Sleep(speakEvery / 10) {
			w.noteWavering()
		}
		err = errors.Join(err, daemon.Start())
	}
	if err != nil {
		return err
	}
	return w.settle(1)
}

// play plays a round to its end.
func (w *twin) play(round int) error {
	playing := slices.DeleteFunc(slices.Clone(w.clients), func(c *client) bool { return c.firstRound() > round })
	for _, c := range playing {
		w.exchanges.Go(func() { c.play(round) })
	}
	time.Sleep(measureFrom)
	if round == rounds-1 {
		close(w.lastWord)
		defer w.held.Wait()
	}
	err := together(playing, func(c *client) error { return c.measure(round) })
	w.exchanges.Wait()
	for _, c := range playing {
		c.endTransfer()
	}
	return err
}

// together calls f for all items at the same time.
func together[T any](items []T, f func(T) error) error {
	errs := make([]error, len(items))
	var running sync.WaitGroup
	for i, item := range items {
		running.Go(func() { errs[i] = f(item) })
	}
	running.Wait()
	return errors.Join(errs...)
}
