package island_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

// After each event has settled, no packet loops. Once all is well again, every flow arrives and no rule stays.
func TestChurn(t *testing.T) {
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 9))
		m := meshtest.Random(rng)
		legacy := rng.Perm(m.Size)[:rng.IntN(m.Size/2)]
		s := islandtest.New(t, seed, cabled(m), m, legacy...)
		type stream struct {
			*islandtest.Flow
			h   islandtest.Header
			end int
		}
		var xs []stream
		for n := range 8 {
			at := rng.IntN(m.Size)
			h := tcp(host(at, n), host(rng.IntN(m.Size), n))
			if n%4 == 0 {
				h.Dst = server(n)
			}
			x := stream{Flow: s.Start(at, h, (1+5*rng.Float64())*mbit), h: h}
			s.Wait(0)
			p := x.Latest.Path()
			x.end = p[len(p)-1]
			if xs = append(xs, x); n%4 == 0 {
				h = h.Reversed()
				xs = append(xs, stream{s.Start(x.end, h, 5*mbit), h, at})
			}
		}
		away := map[int]bool{}
		for step := range 14 {
			n, what := rng.IntN(m.Size), rng.IntN(7)
			hybrid := !slices.Contains(legacy, n)
			switch what {
			case 0, 1:
				s.Tell(n, 0, openflow.Report{HasBattery: true, Battery: uint8(10 + 80*rng.IntN(2))})
			case 2:
				if hybrid && away[n] {
					s.Connect(n)
				} else if hybrid {
					s.Disconnect(n)
				}
				away[n] = hybrid && !away[n]
			case 3, 4:
				m.Links = slices.Clone(m.Links)
				m.Links[rng.IntN(len(m.Links))].ETX = []float64{1, 2, 5}[rng.IntN(3)]
				s.Converge(m)
			case 5:
				quarantine(s, n)
			case 6:
				quarantine(s)
			}
			loops := map[netip.Addr]int{}
			for range 20 {
				s.Wait(100 * time.Millisecond)
				for _, x := range xs {
					if x.Latest.Looped {
						if loops[x.h.Src]++; loops[x.h.Src] == 4 || loops[x.h.Src] == 15 {
							t.Errorf("seed %d step %d event %d at %d: %v>%v has looped for %d00 ms: %v", seed, step, what, n, x.h.Src, x.h.Dst, loops[x.h.Src], x.Latest.Crossed[:8])
						}
					}
				}
			}
			s.Island.Links()
			s.Island.Nodes()
			s.Island.Monitor.Traffic(100)
		}
		quarantine(s)
		s.Wait(2 * time.Second)
		for _, x := range xs {
			if x.Rate = 0; x.Latest.Path() == nil {
				t.Errorf("seed %d: %v is lost", seed, x.h)
			}
		}
		s.Wait(90 * time.Second) // a repair can give a quiet flow a second idle time
		expectNothingLeft(s)
	}
}

func expectNothingLeft(s *islandtest.Sim) {
	for n, node := range s.Island.Nodes() {
		// Each keeps the rules that ask, sample and catch probes.
		if r := s.Routers[n]; r.Connected() && (len(r.Table) > 3 || node.Rules > len(r.Table) || slices.ContainsFunc(r.Table, func(x *islandtest.Rule) bool { return x.IdleTimeout > 0 })) {
			s.Fatalf("router %d keeps %d rules, and the controller counts %d", n, len(r.Table), node.Rules)
		}
	}
	if left := s.Island.Monitor.Traffic(100); len(left) > 0 {
		s.Fatalf("these streams are left: %+v", left)
	}
}

// Routers fall back half a second before the controller hears of it, or stop answering.
func TestChurnUnnoticed(t *testing.T) {
	for seed := range uint64(30) {
		rng := rand.New(rand.NewPCG(seed, 10))
		m := meshtest.Random(rng)
		legacy := rng.Perm(m.Size)[:rng.IntN(m.Size/2)]
		s := islandtest.New(t, seed, cabled(m), m, legacy...)
		var xs []*islandtest.Flow
		for n := range 10 {
			at := rng.IntN(m.Size)
			xs = append(xs, s.Start(at, tcp(host(at, n), host(rng.IntN(m.Size), n)), (2+5*rng.Float64())*mbit))
		}
		watch := func(when string, ticks int) {
			loops, first := 0, [][2]int(nil)
			for range ticks {
				s.Wait(100 * time.Millisecond)
				if i := slices.IndexFunc(xs, func(x *islandtest.Flow) bool { return x.Latest.Looped }); i >= 0 {
					loops, first = loops+1, xs[i].Latest.Crossed[:8]
				}
			}
			if loops > 0 {
				t.Errorf("seed %d, %s: a loop in %d of %d ticks: %v", seed, when, loops, ticks, first)
			}
		}
		for range 6 {
			n := rng.IntN(m.Size)
			s.Tell(rng.IntN(m.Size), 0, openflow.Report{HasBattery: true, Battery: uint8(10 + 80*(rng.IntN(3)/2))})
			watch("battery", 12)
			if l := m.Links[rng.IntN(len(m.Links))]; !slices.Contains(legacy, l.A) {
				s.SetLink(l.A, l.B, false)
				watch("link down", 12)
				s.SetLink(l.A, l.B, true)
				watch("link up", 12)
			}
			if !slices.Contains(legacy, n) {
				s.Routers[n].Wipe()
				s.Routers[n].Deaf = true
				watch("unnoticed fallback", 5)
				s.Disconnect(n)
				s.Routers[n].Deaf = false
				watch("noticed fallback", 12)
				s.Connect(n)
			}
		}
	}
}
