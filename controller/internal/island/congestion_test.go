package island_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

func TestOneOfTwoFlowsMovesAndBothStay(t *testing.T) {
	for kind, start := range kinds {
		for seed := range uint64(5) {
			s := islandtest.New(t, seed, cabled(diamond()), diamond(), 1)
			a, backwards := start(s, 0, 9*mbit)
			b, _ := start(s, 1, 8*mbit)
			s.Wait(5 * time.Second)
			for _, when := range []string{"after 5 s", "a minute later"} {
				expectPath(t, string(kind)+" "+when, a, oriented(long, backwards))
				expectPath(t, string(kind)+" "+when, b, oriented(short, backwards))
				s.Wait(time.Minute)
			}
			if c := s.Island.Status().Counters; c.Detours != 1 || c.Moves+c.Repairs != 0 {
				t.Errorf("%s: %+v", kind, c)
			}
		}
	}
}

func TestReasonsToStay(t *testing.T) {
	const spare = 3 // the link from 2 to 4
	report := func(s *islandtest.Sim, seconds int, sent uint64, weak bool) {
		s.Tell(2, 0, openflow.Report{
			Uptime: time.Duration(seconds) * time.Second, Links: []openflow.LinkReport{{Addr: meshtest.Addr(4), Port: 1, Weak: weak}},
			Radios: []openflow.RadioReport{{Addr: meshtest.Addr(2), Port: 1, Rate: 10_000, TxBytes: sent}},
		})
	}
	unconfigure := func(cfg *island.Config) { cfg.Monitor.Links = slices.Delete(cfg.Monitor.Links, spare, spare+1) }
	for name, tc := range map[string]struct {
		configure func(*island.Config)
		prepare   func(*islandtest.Sim)
		moves     uint64
	}{
		"none":                 {moves: 1},
		"none, by reports":     {configure: unconfigure, prepare: func(s *islandtest.Sim) { report(s, 0, 0, false) }, moves: 1},
		"too slow":             {configure: func(c *island.Config) { c.Monitor.Links[spare].Capacity = 5 * mbit }},
		"unknown capacity":     {configure: unconfigure},
		"too long":             {configure: func(c *island.Config) { c.MaxDetour = 0.5 }},
		"a relay on one radio": {configure: func(c *island.Config) { c.Monitor.Links[spare].Cable, c.Monitor.Links[spare+1].Cable = false, false }},
		"taken":                {prepare: func(s *islandtest.Sim) { s.Start(2, tcp(host(2, 0), host(4, 0)), 5*mbit) }},
		"weak":                 {prepare: func(s *islandtest.Sim) { report(s, 0, 0, true) }},
		"a legacy router would send it back": {prepare: func(s *islandtest.Sim) {
			m := diamond()
			m.Links[spare].ETX = 2.5
			s.Converge(m)
			s.Disconnect(2)
		}},
		"taken by unseen traffic": {configure: unconfigure, prepare: func(s *islandtest.Sim) {
			report(s, 0, 0, false)
			report(s, 20, 20*5*mbit/8, false)
			s.Wait(5 * time.Second)
		}},
		"low battery": {prepare: func(s *islandtest.Sim) { s.Tell(2, 0, openflow.Report{Battery: 10, HasBattery: true}) }},
	} {
		for kind, start := range kinds {
			if kind == api.Inbound && name != "none" && name != "too slow" && name != "too long" {
				continue // the obstacles face the other way
			}
			cfg := cabled(diamond())
			if tc.configure != nil {
				tc.configure(&cfg)
			}
			s := islandtest.New(t, 1, cfg, diamond())
			if tc.prepare != nil {
				tc.prepare(s)
			}
			start(s, 0, 6*mbit)
			start(s, 1, 6*mbit)
			s.Wait(20 * time.Second)
			if got := s.Island.Status().Counters.Detours; got != tc.moves || tc.moves == 0 && !link(s, 0, 1).Congested && !link(s, 1, 0).Congested {
				t.Errorf("%s, %s: %d moves, want %d; %+v", name, kind, got, tc.moves, link(s, 0, 1))
			}
		}
	}
}

func TestABurstMovesNothing(t *testing.T) {
	s := islandtest.New(t, 1, cabled(diamond()), diamond())
	kinds[api.Inside](s, 0, 5*mbit)
	bursty, _ := kinds[api.Inside](s, 1, mbit)
	for range 5 {
		s.Wait(8 * time.Second)
		bursty.Rate = 9 * mbit
		s.Wait(time.Second)
		bursty.Rate = mbit
	}
	if moves := s.Island.Status().Counters.Detours; moves != 0 {
		t.Errorf("%d moves", moves)
	}
}

func TestADetourEndsWhenItBreaks(t *testing.T) {
	for name, fault := range map[string]func(*islandtest.Sim){
		"dead link": func(s *islandtest.Sim) { s.SetLink(2, 4, false) },
		"poor link": func(s *islandtest.Sim) {
			m := diamond()
			m.Links[3].ETX = 9
			s.Converge(m)
		},
	} {
		for kind, start := range kinds {
			s := islandtest.New(t, 1, cabled(diamond()), diamond())
			a, backwards := start(s, 0, 9*mbit)
			start(s, 1, 8*mbit)
			s.Wait(5 * time.Second)
			fault(s)
			s.Wait(200 * time.Millisecond)
			expectPath(t, name+", "+string(kind), a, oriented(short, backwards))
		}
	}
}

func TestADetourThatFailsUnnoticedIsGivenUp(t *testing.T) {
	for kind, start := range kinds {
		s := islandtest.New(t, 1, cabled(diamond()), diamond())
		a, backwards := start(s, 0, 9*mbit)
		start(s, 1, 8*mbit)
		s.Wait(30 * time.Second)
		expectPath(t, string(kind)+" before", a, oriented(long, backwards))
		s.Break(2, 4)
		s.Wait(7 * time.Second)
		for range 55 {
			expectPath(t, string(kind)+" after", a, oriented(short, backwards))
			s.Wait(time.Second)
		}
	}
}

// On any mesh, balancing loses no packet while it changes rules, keeps NAT gateways,
// overfills no link that had room, and comes to rest.
func TestBalancingDoesNoHarm(t *testing.T) {
	var moves uint64
	for seed := range uint64(25) {
		rng := rand.New(rand.NewPCG(seed, 2))
		m := meshtest.Random(rng)
		s := islandtest.New(t, seed, cabled(m), m, rng.Perm(m.Size)[:rng.IntN(m.Size/2)]...)
		type stream struct {
			*islandtest.Flow
			from, end int
			header    islandtest.Header
		}
		var streams []stream
		for n := range 3 + rng.IntN(8) {
			x := stream{from: rng.IntN(3)}
			if x.header = tcp(host(x.from, n), host(rng.IntN(m.Size), n)); rng.IntN(2) == 0 {
				x.header.Dst = server(n)
			}
			x.Flow = s.Start(x.from, x.header, (1+5*rng.Float64())*mbit)
			s.Wait(0)
			path := x.Latest.Path()
			x.end = path[len(path)-1]
			streams = append(streams, x)
		}
		loads := func() map[[2]int]float64 {
			rates := map[[2]int]float64{}
			for _, x := range streams {
				for _, l := range x.Latest.Crossed {
					rates[l] += x.Rate
				}
			}
			return rates
		}
		s.Wait(time.Second)
		before := loads()
		var sent [][]*islandtest.Packet
		s.Between = func() {
			// One that is handed to the controller makes further messages, so the next waits until it has gone on.
			if len(sent) == 0 || !slices.ContainsFunc(sent[len(sent)-1], func(p *islandtest.Packet) bool { return p.Held && p.End() < 0 }) {
				var round []*islandtest.Packet
				for _, x := range streams {
					round = append(round, x.Send())
				}
				sent = append(sent, round)
			}
		}
		s.Wait(10 * time.Second)
		s.Between = nil
		s.Wait(time.Second)
		for _, round := range sent {
			for i, p := range round {
				if x := streams[i]; p.Path() == nil || p.End() != x.end {
					s.Fatalf("%+v should end at %d, once, and crosses %v", x.Header, x.end, brief(p))
				}
			}
		}
		s.Wait(49 * time.Second)
		settled := s.Island.Status().Counters.Detours
		if s.Wait(time.Minute); s.Island.Status().Counters.Detours != settled {
			s.Fatalf("flows still move after a minute")
		}
		for l, rate := range loads() {
			if rate > 10.1*mbit && rate > before[l]+1 {
				s.Fatalf("link %v went from %.0f to %.0f bit/s", l, before[l], rate)
			}
		}
		moves += settled
	}
	if moves < 12 {
		t.Errorf("only %d moves were tested", moves)
	}
}

func TestRepliesMoveFromTheFarEnd(t *testing.T) {
	early := 0
	for seed := range uint64(10) {
		s := islandtest.New(t, seed, cabled(diamond()), diamond())
		kinds[api.Inbound](s, 0, 9*mbit)
		kinds[api.Inbound](s, 1, 8*mbit)
		var odd []int
		s.Between = func() {
			if p := s.Send(3, tcp(host(0, 0), server(0)).Reversed()).Path(); !slices.Equal(p, reversed(short)) && !slices.Equal(p, reversed(long)) {
				odd = p
			}
		}
		if s.Wait(5 * time.Second); odd != nil {
			early++
			t.Log(seed, odd)
		}
	}
	if early > 0 {
		t.Errorf("%d of 10", early)
	}
}
