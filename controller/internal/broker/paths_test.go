package broker_test

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/request"
)

// OLSR alone delivers every packet here. A packet is sent after each message, so it meets every change half made.
func TestOverlappingPathsLoseNothing(t *testing.T) {
	steered := 0
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := meshtest.Random(rng)
		ends, legacy := rng.Perm(m.Size), rng.Perm(m.Size)[:rng.IntN(m.Size/2+1)]
		r, s := newRig(t, seed, m, legacy...), udp(ends[0], ends[1])
		last := "the start"
		arrives := func() {
			if p := r.Send(ends[0], header(s)); p.Looped || len(p.Deliveries) != 1 {
				r.Fatalf("after %s a packet went by %v; legacy: %v; %+v", last, p.Crossed[:min(len(p.Crossed), 12)], legacy, r.List(operator))
			}
		}
		r.Between = arrives
		specs := []request.Spec{
			s, with(s, func(s *request.Spec) { s.DestinationPort = 0 }), with(s, func(s *request.Spec) { s.Protocol, s.DestinationPort = 0, 0 }),
			with(s, func(s *request.Spec) { s.Source = network("0.0.0.0/0") }),
		}
		ids := make([]uint64, len(specs))
		for range 12 {
			switch i, n := rng.IntN(len(specs)), rng.IntN(m.Size); {
			case rng.IntN(4) == 0 && slices.Contains(legacy, n):
				last, legacy = "a router's return", slices.DeleteFunc(legacy, func(x int) bool { return x == n })
				r.Connect(n)
			case ids[i] != 0:
				last = "a removal"
				r.remove(ids[i])
				ids[i] = 0
				r.Wait(1200 * time.Millisecond)
			default:
				last = "a request"
				specs[i].Choice = []request.Choice{request.FewestHops, request.LowestETX, request.FewestFlows}[rng.IntN(3)]
				if ids[i], _ = r.try(operator, specs[i]); ids[i] != 0 && r.get(ids[i]).State == request.Active { // a gateway's LAN is refused
					steered++
				}
			}
			r.Wait(time.Duration(rng.IntN(3500)) * time.Millisecond)
			arrives()
		}
	}
	if steered < 300 {
		t.Errorf("only %d requests had rules, so little was tested", steered)
	}
}
