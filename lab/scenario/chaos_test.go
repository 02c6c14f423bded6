package scenario

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"o2o/lab"
	"o2o/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestChaosPlan(t *testing.T) {
	draw := func(seed uint64, count int) (chaosMesh, [][]blow) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := newChaosMesh(rng, 6, 5)
		return m, m.plan(rng, count)
	}
	for seed := range uint64(5) {
		m, rounds := draw(seed, 100)
		if _, again := draw(seed, 100); fmt.Sprint(again) != fmt.Sprint(rounds) {
			t.Errorf("seed %d gives two plans", seed)
		}
		if _, other := draw(seed+1, 100); fmt.Sprint(other) == fmt.Sprint(rounds) {
			t.Errorf("seeds %d and %d give one plan", seed, seed+1)
		}
		if part := reachable("r1", m.Links); len(part) != 30 {
			t.Errorf("seed %d: the links join %d routers", seed, len(part))
		}
		blows, kinds := slices.Concat(rounds...), map[string]bool{}
		for _, b := range blows[:ChaosKinds] {
			kinds[b.kind] = true
		}
		if len(blows) != 100 || len(kinds) != ChaosKinds || len(kinds) != len(m.hazards()) {
			t.Errorf("seed %d: %d faults, which begin with the kinds %v", seed, len(blows), kinds)
		}
		for _, round := range rounds {
			struck := map[string]string{}
			for _, b := range round {
				for _, name := range b.routers {
					if struck[name] != "" {
						t.Errorf("seed %d: %s is struck twice in %v", seed, name, round)
					}
					struck[name] = b.String()
				}
			}
			for _, l := range m.Links {
				if a, b := struck[l.A], struck[l.B]; a != "" && b != "" && a != b {
					t.Errorf("seed %d: %s and %s strike neighbours", seed, a, b)
				}
			}
		}
	}
}

func TestOnlyChaosIsSeeded(t *testing.T) {
	for _, c := range []struct {
		name   string
		faults int
		want   string
	}{{"chaos", 1, "<nil>"}, {"chaos", 0, "from 1 to"}, {"chaos", maxFaults + 1, "from 1 to"}, {"demo", 1, "only chaos"}} {
		s, err := Find(c.name)
		labtest.Must(t, err)
		if _, err := s.Seeded(0, c.faults); !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}

func TestGrowth(t *testing.T) {
	for _, c := range []struct {
		name    string
		samples []float64
		want    float64
	}{
		{"one sample", []float64{5}, 0},
		{"two", []float64{5, 7}, 2},
		{"warming up", []float64{1, 2, 3, 4, 4, 4, 4, 4, 4}, 0},
		{"a spike", []float64{4, 4, 4, 4, 4, 4, 4, 4, 9}, 0},
		{"a leak", []float64{1, 2, 3, 4, 5, 6, 7, 8, 9}, 3},
	} {
		if got := growth(c.samples); got != c.want {
			t.Errorf("%s: got %g, want %g", c.name, got, c.want)
		}
	}
}

// wantFailed judges the storm, and wants each of the checks that begin so to fail.
func wantFailed(t *testing.T, s *storm, names ...string) {
	t.Helper()
	s.t.checks = nil
	s.judge()
	for _, name := range names {
		if !slices.ContainsFunc(s.t.checks, func(c Check) bool { return !c.OK && strings.HasPrefix(c.Name, name) }) {
			t.Errorf("%q did not fail:\n%s", name, Report{Checks: s.t.checks})
		}
	}
}

func TestChaosNoticesLeaksAndAMeshWithoutSDN(t *testing.T) {
	g := &gauge{name: "the test", pid: os.Getpid()}
	for range flatRounds {
		file, err := os.Open(os.DevNull)
		labtest.Must(t, err)
		pages, err := unix.Mmap(-1, 0, 1<<20, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
		labtest.Must(t, err)
		t.Cleanup(func() { _, _ = file.Close(), unix.Munmap(pages) })
		copy(pages, bytes.Repeat([]byte{1}, len(pages)))
		labtest.Must(t, g.read())
	}
	s := &storm{t: &trial{progress: io.Discard}, gauges: []*gauge{g}, rounds: flatRounds, hybrids: make([]*lab.Node, 1)}
	wantFailed(t, s, "most growth in descriptors", "most growth in memory", "agents in SDN mode", "steered flows")
}

func TestChaosNoticesLoopsHolesAndDeadAgents(t *testing.T) {
	s := &storm{
		t:    &trial{programs: lab.Programs{Dir: labtest.Binary("")}, progress: t.Output(), began: time.Now()},
		mesh: newChaosMesh(rand.New(rand.NewPCG(1, 0)), 3, 2), terms: terms{within: labtest.Patience},
	}
	t.Cleanup(func() {
		for _, l := range s.t.labs {
			labtest.Must(t, l.Close())
		}
	})
	labtest.Must(t, s.start())
	defer s.survey.close()
	// The loop needs a third router to feed it: a kernel drops its own packets when they come back.
	a, b, c := s.Node("r1"), s.Node("r2"), s.Node("r3")
	lan := s.Nodes[s.mesh.routers-1].LAN.Masked().String()
	route := func(verb string, from, to *lab.Node) error { // it wins over OLSR's by its metric
		_, err := from.Run("ip", "route", verb, lan, "via", to.Addr().String(), "metric", "1")
		return err
	}

	t.Log("a loop that ends by itself, but too late")
	ended := make(chan error, 1)
	labtest.Must(t, s.round([]blow{{kind: "loop", do: func(*storm) error {
		go func() {
			err := lab.Until(labtest.Patience, "a probe to loop late", loopsAfter(s.survey, time.Now().Add(loopsWithin)))
			ended <- errors.Join(err, route("del", a, b), route("del", b, c), route("del", c, b))
		}()
		return errors.Join(route("add", a, b), route("add", b, c), route("add", c, b))
	}}}))
	labtest.Must(t, <-ended)
	wantFailed(t, s, "last looping packet")

	t.Log("an agent that stays away, though the kernel forwards")
	s.within = time.Second
	victim := s.hybrids[0]
	labtest.Must(t, victim.Agent.Stop())
	if s.backInSwitch([]blow{{routers: []string{victim.Name}}}) == nil || s.takeStock() == nil {
		t.Error("nobody missed the agent")
	}
	wantFailed(t, s, "routers not back")

	t.Log("a black hole")
	labtest.Run(t, a, "ip", "route", "add", "blackhole", lan)
	_ = s.connected(s.survey.pairs(s.mesh.Links), time.Now(), s.within) // it may give up
	wantFailed(t, s, "pairs left unconnected", "all pairs seen connected")
}

// loopsAfter returns a check that a probe sent after a moment was caught in a loop that has lasted too long.
func loopsAfter(s *survey, moment time.Time) func() error {
	return func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		for p, last := range s.looped {
			if last.After(moment) && last.Sub(s.calm[p]) > loopsWithin {
				return nil
			}
		}
		return errors.New("none has")
	}
}

func TestALoopIsTimedFromTheLastProbeThatWasNotCaught(t *testing.T) {
	for name, c := range map[string]struct {
		sent, caught []int // seconds; the change is at 10
		want         int
	}{
		"late loop":              {[]int{12, 13}, []int{13, 15}, 3},
		"calm before the change": {[]int{5, 13}, []int{13, 15}, 5},
		"a tap that lags":        {[]int{13, 14}, []int{12, 15}, 5},
		"taps out of order":      {[]int{12, 13}, []int{13, 12, 15}, 5},
		"an earlier change's":    {[]int{7, 8}, []int{8}, 0},
	} {
		epoch, p := time.Unix(0, 0), pair{0, netip.IPv4Unspecified()}
		at := func(second int) time.Time { return epoch.Add(time.Duration(second) * time.Second) }
		s := &survey{epoch: epoch, looped: map[pair]time.Time{}, calm: map[pair]time.Time{}, sent: map[pair][2]time.Time{p: {at(c.sent[0]), at(c.sent[1])}}}
		for _, second := range c.caught {
			s.note(binary.BigEndian.AppendUint64(make([]byte, 6), uint64(at(second).Sub(epoch))), true)
		}
		if got, _ := s.longestLoop(at(10)); got != time.Duration(c.want)*time.Second {
			t.Errorf("%s: %s, want %d s", name, got, c.want)
		}
	}
}
