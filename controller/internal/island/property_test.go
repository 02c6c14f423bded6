package island_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
)

var seedsFlag = flag.Int("seeds", 0, "how many meshes each test on drawn meshes takes, in place of its quick number")

// eachSeed runs a test for each seed as a subtest, so that -run can name one. It reports whether all have run and passed.
func eachSeed(t *testing.T, quick int, test func(t *testing.T, seed uint64, rng *rand.Rand)) bool {
	if *seedsFlag > 0 {
		quick = *seedsFlag
	}
	ran := 0
	for seed := range uint64(quick) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			ran++
			test(t, seed, rand.New(rand.NewPCG(seed, 0)))
		})
	}
	return ran == quick && !t.Failed()
}

func randomMesh(rng *rand.Rand) (m meshtest.Mesh, legacy []int) {
	m = meshtest.Random(rng)
	return m, rng.Perm(m.Size)[:rng.IntN(m.Size/2)]
}

// No gateway or link fails here, so under NAT no connection may ever change its gateway.
func TestConnectionsKeepTheirGateway(t *testing.T) {
	total, diverted := 0, 0
	all := eachSeed(t, 25, func(t *testing.T, seed uint64, rng *rand.Rand) {
		m, legacy := randomMesh(rng)
		r := balanced(t, seed, m, legacy...)
		var flows []*flow
		open := func(server int) {
			if from := rng.IntN(4); rng.IntN(4) == 0 {
				flows = append(flows, r.openUDP(from, server))
			} else {
				flows = append(flows, r.open(from, server))
			}
		}
		hasty := func(share float64) {
			for _, router := range r.Routers {
				router.Hasty = rng.Float64() < share
			}
		}
		for step := range 60 {
			switch rng.IntN(12) {
			case 0: // all rules idle out
				r.Skip(40 * time.Second)
			case 1: // a table loses its rules
				r.Routers[rng.IntN(m.Size)].Evict()
			case 2: // the controller is slow for some routers
				hasty(0.5)
				flows = append(flows, r.open(rng.IntN(m.Size), 100+step))
				hasty(0)
			case 3, 4: // some routers lose the controller, or all do
				r.intact("before an outage", flows...)
				away := rng.Perm(m.Size)[:min(1+rng.IntN(2*m.Size), m.Size)]
				r.Disconnect(away...)
				open(rng.IntN(8))
				open(200 + step)
				r.Skip(3 * time.Second)
				r.intact("in an outage", flows...)
				if len(away) == m.Size && rng.IntN(2) == 0 {
					r.Restart(r.Island.Memory(r.Now))
				}
				r.start(legacy...)
				open(200 + step)
				r.intact("after an outage", flows...)
			case 5:
				r.intact("at rest", flows...)
			default:
				open(rng.IntN(8))
			}
			r.Wait(time.Second)
		}
		r.intact("at the end", flows...)
		r.Wait(3 * time.Second)
		r.consistent()
		for _, f := range flows {
			if total++; f.Gateway != r.OLSRGateway(f.From) {
				diverted++
			}
		}
	})
	if all && diverted < total/20 {
		t.Errorf("only %d of %d connections were diverted", diverted, total)
	}
}

// After a link fails, no packet loops, flows that did not use it keep their path, and with only
// hybrid routers every flow that can still get to its gateway does. The same holds once OLSR has noticed.
func TestRepairOnRandomMeshes(t *testing.T) {
	repaired := 0
	all := eachSeed(t, 100, func(t *testing.T, seed uint64, rng *rand.Rand) {
		m, legacy := randomMesh(rng)
		if seed%2 == 0 {
			legacy = nil
		}
		r := balanced(t, seed, m, legacy...)
		var flows []*flow
		for range 12 {
			flows = append(flows, r.openNew(rng.IntN(m.Size)))
		}
		paths := map[*flow][2][]int{}
		for _, f := range flows {
			paths[f] = [2][]int{r.send(f).Path(), f.Reply.Path()}
		}
		victim := paths[flows[len(flows)-1]][0]
		if len(victim) < 2 || slices.Contains(legacy, victim[len(victim)-2]) {
			return
		}
		a, b := victim[len(victim)-2], victim[len(victim)-1]
		after := m.With(a, b, 0)
		r.SetLink(a, b, false)
		r.Wait(200 * time.Millisecond)
		for _, f := range flows {
			p := r.send(f)
			if p.Looped || f.Reply != nil && f.Reply.Looped {
				r.Fatalf("%d-%d failed, and %v or its reply loops: %v", a, b, f.Header, brief(p))
			}
			if route, _ := after.Routes(rng, f.Gateway); len(legacy) == 0 && route[f.From] >= 0 {
				r.intact(fmt.Sprintf("link %d-%d down", a, b), f)
				repaired++
			}
			untouched := !slices.Contains(paths[f][0], b) && !slices.Contains(paths[f][1], b)
			if len(legacy) == 0 && untouched && !slices.Equal(p.Path(), paths[f][0]) {
				r.Fatalf("%d-%d failed, and a flow went from %v to %v", a, b, paths[f][0], p.Path())
			}
		}
		r.Converge(after)
		r.Wait(200 * time.Millisecond)
		for _, f := range flows {
			if p := r.send(f); p.End() < 0 && r.OLSRGateway(f.From) >= 0 {
				r.Fatalf("OLSR has noticed that %d-%d failed, but %v crosses %v", a, b, f.Header, brief(p))
			}
		}
		r.Wait(3 * time.Second)
		r.consistent()
	})
	if all && repaired < 100 {
		t.Errorf("only %d flows were checked in hybrid meshes", repaired)
	}
}

// Without NAT, moves come to an end, and leave one source's flows as even as they can be.
func TestRebalancingSettles(t *testing.T) {
	eachSeed(t, 25, func(t *testing.T, seed uint64, rng *rand.Rand) {
		m := meshtest.Random(rng)
		cfg, first := withoutNAT(spread(m)), m
		cfg.MaxDetour, first.Gateways = 1000, m.Gateways[:1]
		r, from := plain(t, seed, cfg, first), 0
		for _, router := range r.Routers {
			router.Uplink.Tracked = true
		}
		for slices.Contains(m.Gateways, from) {
			from++
		}
		r.start()
		var flows []*flow
		for i := range 12 {
			flows = append(flows, r.Start(from, tcp(host(from, 0), server(i)), 1e4))
		}
		r.Wait(time.Second)
		r.Converge(m)
		r.Wait(15 * time.Second)
		moves := r.counters().Moves
		r.Wait(10 * time.Second)
		load, share := map[int]int{}, 12/len(m.Gateways)
		for _, f := range flows {
			load[f.Latest.End()]++
		}
		if load[m.Gateways[0]] != share || load[m.Gateways[1]] != share || moves > 24 || r.counters().Moves != moves {
			r.Fatalf("load %v after %d moves, and %d more", load, moves, r.counters().Moves-moves)
		}
	})
}

// Faults of every kind interrupt each other halfway. Once they are over, all flows arrive, and then all state goes.
func TestRecoveryFromAStorm(t *testing.T) {
	eachSeed(t, 18, func(t *testing.T, seed uint64, rng *rand.Rand) {
		whole, legacy := randomMesh(rng)
		cfg := []island.Config{spread(whole), withoutNAT(spread(whole)), islandtest.Config()}[seed%3]
		cfg.MaxFlows, cfg.Remember = 30, time.Minute
		r := plain(t, seed, cfg, whole)
		for _, router := range r.Routers {
			router.Size = 4 + rng.IntN(40)
		}
		r.start(legacy...)
		var flows []*flow
		cut := map[meshtest.Link]bool{}
		for range 400 {
			n, l := rng.IntN(whole.Size), whole.Links[rng.IntN(len(whole.Links))]
			switch rng.IntN(16) {
			case 0:
				r.Routers[n].Deaf = !r.Routers[n].Deaf
			case 1:
				r.Disconnect(n)
			case 2, 3:
				if !slices.Contains(legacy, n) {
					r.Connect(n)
				}
			case 4:
				r.SetLink(l.A, l.B, cut[l])
				cut[l] = !cut[l]
			case 5:
				part := whole
				part.Links, part.Gateways = whole.Links[rng.IntN(3):], whole.Gateways[rng.IntN(2):]
				r.Converge(part)
			case 6:
				r.Announce(meshtest.Mesh{Size: 1 + n}.Graph())
			case 7:
				r.Wait(time.Duration(rng.IntN(4000)) * time.Millisecond)
			default:
				flows = append(flows, r.Open(n, https(host(n, 0), server(rng.IntN(3)))))
				for range rng.IntN(6) {
					r.DeliverOne()
				}
			}
		}
		for _, router := range r.Routers {
			router.Deaf = false
		}
		r.Converge(whole)
		for _, l := range whole.Links {
			r.SetLink(l.A, l.B, true)
		}
		r.start(legacy...).Wait(10 * time.Second)
		for _, f := range flows {
			if p := r.send(f); p.End() < 0 {
				r.Fatalf("after the storm %v crosses %v", f.Header, brief(p))
			}
		}
		r.CloseAll()
		r.Wait(3 * time.Second)
		r.consistent()
		r.Skip(3 * time.Minute)
		r.empty()
	})
}
