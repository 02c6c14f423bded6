package repair

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"o2o/internal/olsr/wire"
	"o2o/o2o"
	"o2o/olsr"
)

func always(olsr.Hop) bool { return true }

// A world forwards one destination's packets as OLSR does, with ties broken at random, and as the switch's rules do.
type world struct {
	*testMesh
	graphs   []*graph // nil for a legacy router
	dist     [][]cost // worked out by Floyd and Warshall, apart from the code under test
	dst      netip.Prefix
	owners   []int
	next     []int // -1 at an owner
	dead     map[[2]int]bool
	troubles [][]trouble
	choices  []choice
}

func newWorld(m *testMesh, hybrid func(int) bool) *world {
	w := &world{testMesh: m, graphs: make([]*graph, len(m.quality))}
	for a := range m.quality {
		if w.dist = append(w.dist, slices.Repeat([]cost{unreachable}, len(m.quality))); hybrid(a) {
			w.graphs[a] = m.tell(newTopology(start), a, start).graph()
		}
		w.dist[a][a] = 0
		for _, n := range m.neighbours(a) {
			w.dist[a][routerAt(n.Addr)] = costOf(n)
		}
	}
	for k := range w.dist {
		for _, from := range w.dist {
			for to := range from {
				from[to] = min(from[to], from[k]+w.dist[k][to])
			}
		}
	}
	return w
}

func (w *world) toGo(router int) cost {
	c := unreachable
	for _, o := range w.owners {
		c = min(c, w.dist[router][o])
	}
	return c
}

// aim picks a destination, the default route one time in three, and gives each router its next hop.
func (w *world) aim(rng *rand.Rand) {
	w.owners = []int{rng.IntN(len(w.dist))}
	if w.dst = host(addrOf(w.owners[0])); rng.IntN(3) == 0 {
		w.dst, w.owners = everywhere, w.gateways
	}
	w.next, w.dead = slices.Repeat([]int{-1}, len(w.dist)), map[[2]int]bool{}
	for a := range w.dist {
		best := slices.DeleteFunc(w.neighbours(a), func(n wire.Neighbour) bool { return costOf(n)+w.toGo(routerAt(n.Addr)) != w.toGo(a) })
		if len(best) > 0 {
			w.next[a] = routerAt(best[rng.IntN(len(best))].Addr)
		}
	}
}

func (w *world) cut(a, b int) { w.dead[[2]int{a, b}], w.dead[[2]int{b, a}] = true, true }

// react lets each hybrid router notice its dead links, choose, and ask for U-turns, until none has news.
func (w *world) react() {
	w.troubles, w.choices = make([][]trouble, len(w.dist)), make([]choice, len(w.dist))
	for a := range w.dist {
		for b := range w.dist {
			if w.dead[[2]int{a, b}] {
				w.troubles[a] = append(w.troubles[a], trouble{hopTo(b), fault{addrOf(a), addrOf(b)}})
			}
		}
	}
	for news := true; news; {
		news = false
		for a, g := range w.graphs {
			if g == nil || w.next[a] < 0 || len(w.troubles[a]) == 0 {
				continue
			}
			c := newPaths(g, w.troubles[a], always).choose(w.dst, hopTo(w.next[a]))
			if w.choices[a] = c; c.kind == o2o.UTurn {
				if to, t := routerAt(c.Addr), (trouble{hopTo(a), c.fault}); !slices.Contains(w.troubles[to], t) && c.fault.near != c.Addr {
					w.troubles[to], news = append(w.troubles[to], t), true
				}
			}
		}
	}
}

const dropped, looped = -1, -2

// send returns where a packet ends.
func (w *world) send(at int) int {
	for from, ttl := -1, 0; w.next[at] >= 0; ttl++ {
		if ttl > 4*len(w.dist) {
			return looped
		}
		to := w.next[at]
		lost := w.dead[[2]int{at, to}]
		turning := from == to && w.graphs[at] != nil && slices.ContainsFunc(w.troubles[at], func(t trouble) bool { return t.Hop == hopTo(to) })
		if lost || turning {
			c := w.choices[at]
			if c.Hop == (olsr.Hop{}) {
				return dropped
			}
			if to = routerAt(c.Addr); c.kind == o2o.UTurn && w.graphs[to] == nil || c.kind != o2o.UTurn && to == from || c.kind == o2o.OtherGateway {
				return dropped
			}
		}
		from, at = at, to
	}
	return at
}

// survives reports whether any path is left from one router to another.
func (w *world) survives(from, to int) bool {
	seen := []int{from}
	for i := 0; i < len(seen); i++ {
		for b, q := range w.quality[seen[i]] {
			if q > 0 && !w.dead[[2]int{seen[i], b}] && !slices.Contains(seen, b) {
				seen = append(seen, b)
			}
		}
	}
	return slices.Contains(seen, to)
}

// eachFault cuts a used link in each of many worlds. It passes the router before the cut, and where its packets ended before.
func eachFault(share float64, check func(w *world, router, end int, name string)) {
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 0))
		routers := 5 + rng.IntN(20)
		w := newWorld(randomMesh(rng, routers, 1+rng.IntN(routers)), func(int) bool { return rng.Float64() < share })
		for round := range 20 {
			w.aim(rng)
			if a := rng.IntN(routers); w.next[a] >= 0 && w.graphs[a] != nil {
				w.react()
				end := w.send(a)
				w.cut(a, w.next[a])
				check(w, a, end, fmt.Sprintf("seed %d, round %d, from %d to %s", seed, round, a, w.dst))
			}
		}
	}
}

func TestAlternatesArriveAtTheSameGatewayAndNoneIsMissed(t *testing.T) {
	found := 0
	eachFault(0.3, func(w *world, a, end int, name string) {
		c := newPaths(w.graphs[a], nil, always).choose(w.dst, hopTo(w.next[a])) // as it is ready before the fault
		w.troubles, w.choices[a] = make([][]trouble, len(w.dist)), c
		if c.Hop != (olsr.Hop{}) {
			if found++; w.send(a) != end {
				t.Errorf("%s: by %s it ends at %d, not %d", name, c.Addr, w.send(a), end)
			}
			return
		}
		for _, n := range w.neighbours(a) {
			if k := routerAt(n.Addr); len(w.owners) == 1 && k != w.next[a] && w.toGo(k)+margin < w.dist[k][a]+w.toGo(a) {
				t.Errorf("%s: %s is loop-free, and was missed", name, n.Addr)
			}
		}
	})
	if found < 100 {
		t.Errorf("only %d alternates", found)
	}
}

func TestHybridRoutersGetRoundAnyDeadLink(t *testing.T) {
	survivable, repaired, turned := 0, 0, 0
	eachFault(1, func(w *world, a, end int, name string) {
		w.react()
		got := w.send(a)
		if got != end && got != dropped {
			t.Errorf("%s: ends at %d, not %d", name, got, end)
		}
		if len(w.owners) == 1 && w.survives(a, end) {
			if survivable++; got == end {
				repaired++
			}
			if w.choices[a].kind == o2o.UTurn {
				turned++
			}
		}
	})
	if t.Logf("%d of %d repaired, %d by U-turns", repaired, survivable, turned); turned < 100 || repaired < survivable {
		t.Fail()
	}
}

func TestOneDeadLinkMakesNoLoopInAMixedMesh(t *testing.T) {
	for _, share := range []float64{0.3, 0.7, 1} {
		eachFault(share, func(w *world, _, _ int, name string) {
			w.react()
			for from := range w.dist {
				if w.send(from) == looped {
					t.Fatalf("%s, %v hybrid: a packet from %d loops", name, share, from)
				}
			}
		})
	}
}

// Where no alternate avoids a dead router, several routers' repairs may form a loop. The switch ends that.
func TestADeadRouterIsAvoidedIfAnyNeighbourAvoidsIt(t *testing.T) {
	avoided := 0
	eachFault(1, func(w *world, a, end int, name string) {
		dead, possible := w.next[a], false
		for _, n := range w.neighbours(a) {
			k := routerAt(n.Addr)
			possible = possible || w.toGo(k)+margin < min(w.dist[k][dead]+w.toGo(dead), w.dist[k][a]+w.toGo(a))
		}
		for _, n := range w.neighbours(dead) {
			w.cut(dead, routerAt(n.Addr))
		}
		if possible && len(w.owners) == 1 {
			w.react()
			if avoided++; w.send(a) != end {
				t.Errorf("%s: ends at %d", name, w.send(a))
			}
		}
	})
	if avoided < 100 {
		t.Errorf("only %d cases", avoided)
	}
}

func TestPreferences(t *testing.T) {
	// 0 reaches 4 by 1. Its neighbour 2 is the cheaper alternate, but goes through 1; 3 does not.
	m := newTestMesh(6, [2]int{0, 1}, [2]int{1, 4}, [2]int{0, 2}, [2]int{2, 1}, [2]int{3, 5}, [2]int{5, 4})
	m.join(0, 3, 220)
	choose := func(dst netip.Prefix, troubles ...trouble) choice {
		return newPaths(m.tell(newTopology(start), 0, start).graph(), troubles, always).choose(dst, hopTo(1))
	}
	if c := choose(host(addrOf(4))); c.Hop != hopTo(3) {
		t.Errorf("got %+v, want the alternate that avoids the router", c)
	}
	if m.gateways = []int{4, 5}; choose(everywhere).Hop != hopTo(2) {
		t.Errorf("got %+v, want the alternate that keeps the gateway", choose(everywhere))
	}
	m.join(0, 2, 0)
	if c := choose(everywhere); c.Hop != (olsr.Hop{}) {
		t.Errorf("got %+v, which would break connections in a short fade", c)
	}
	if c := choose(everywhere, trouble{hopTo(1), fault{addrOf(0), addrOf(1)}}); c.Hop != hopTo(3) || c.kind != o2o.OtherGateway || !c.newGateway {
		t.Errorf("got %+v, want the other gateway for a lasting fault", c)
	}
}

// BenchmarkAlternates is all the work after a change of topology, at 1,000 routers with 3,000 links.
func BenchmarkAlternates(b *testing.B) {
	m := randomMesh(rand.New(rand.NewPCG(1, 0)), 1000, 2000)
	t, primary := m.tell(newTopology(start), 500, start), hopTo(routerAt(m.neighbours(500)[0].Addr))
	for b.Loop() {
		p := newPaths(t.graph(), nil, always)
		for router := range m.quality {
			p.choose(host(addrOf(router)), primary)
		}
	}
}
