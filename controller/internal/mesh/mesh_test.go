package mesh

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"o2o/controller/internal/meshtest"
)

func links(pairs ...[2]int) (l []meshtest.Link) {
	for _, p := range pairs {
		l = append(l, meshtest.Link{A: p[0], B: p[1], ETX: 1})
	}
	return l
}

// In fork, 1 is one hop from gateway 2 and two from gateway 4. In tie it is one from each.
var (
	fork = meshtest.Mesh{Size: 5, Gateways: []int{2, 4}, Links: links([2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3}, [2]int{3, 4})}
	tie  = meshtest.Mesh{Size: 4, Gateways: []int{2, 3}, Links: links([2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3})}
	// In square, 0 reaches 3 by 1 or by 2.
	square = meshtest.Mesh{Size: 4, Gateways: []int{3}, Links: links([2]int{0, 1}, [2]int{0, 2}, [2]int{1, 3}, [2]int{2, 3})}
)

func viewOf(m meshtest.Mesh, legacy ...Node) *View {
	v := NewView(New(m.Graph()))
	for n := range Node(m.Size) {
		if !slices.Contains(legacy, n) {
			v.MarkSteerable(n)
		}
	}
	return v
}

func TestTree(t *testing.T) {
	nearTie := meshtest.Mesh{Size: 4, Gateways: tie.Gateways, Links: slices.Clone(tie.Links)}
	nearTie.Links[2].ETX = 1.1
	line := meshtest.Mesh{Size: 3, Gateways: []int{1, 2}, Links: links([2]int{0, 1}, [2]int{1, 2})}
	for _, tc := range []struct {
		name    string
		mesh    meshtest.Mesh
		legacy  []Node
		prepare func(*View)
		stuck   map[Node]Rule
		end     Node
		want    []Node // the routers that get a rule, far end first; nil for no sure way
	}{
		{name: "all hybrid", mesh: fork, end: 4, want: []Node{4, 3, 1, 0}},
		{name: "legacy relay that goes there anyway", mesh: fork, legacy: []Node{3}, end: 4, want: []Node{4, 1, 0}},
		{name: "legacy gateway", mesh: fork, legacy: []Node{4}, end: 4, want: []Node{3, 1, 0}},
		{name: "legacy fork goes to the nearer gateway", mesh: fork, legacy: []Node{1}, end: 2, want: []Node{2, 0}},
		{name: "and never to the other", mesh: fork, legacy: []Node{1}, end: 4},
		{name: "legacy tie between gateways", mesh: tie, legacy: []Node{1}, end: 2},
		{name: "a near tie is one too", mesh: nearTie, legacy: []Node{1}, end: 2},
		{name: "legacy tie whose branches meet", mesh: square, legacy: []Node{0}, end: 3, want: []Node{3, 1, 2}},
		{name: "through a hybrid gateway", mesh: line, end: 2, want: []Node{2, 1, 0}},
		{name: "not through a legacy gateway", mesh: line, legacy: []Node{1}, end: 2},
		{name: "round a dead link", mesh: square, prepare: func(v *View) { v.MarkDead(3, 1) }, end: 3, want: []Node{3, 2, 0}},
		{name: "legacy may use the dead link", mesh: square, legacy: []Node{0}, prepare: func(v *View) { v.MarkDead(0, 1) }, end: 3},
		{name: "round a suspect", mesh: square, prepare: func(v *View) { v.MarkSuspect(1) }, end: 3, want: []Node{3, 2, 0}},
		{name: "through a suspect if need be", mesh: fork, prepare: func(v *View) { v.MarkSuspect(3) }, end: 4, want: []Node{4, 3, 1, 0}},
		{name: "stuck rule", mesh: fork, legacy: []Node{1}, stuck: map[Node]Rule{1: {Next: 3}}, end: 4, want: []Node{4, 3, 0}},
		{name: "stuck rule that may be gone", mesh: fork, legacy: []Node{1}, stuck: map[Node]Rule{1: {Next: 3, MayBeGone: true}}, end: 4},
		{name: "stuck rule on the gateway itself", mesh: line, legacy: []Node{1}, stuck: map[Node]Rule{1: {Next: 2}}, end: 1},
	} {
		v := viewOf(tc.mesh, tc.legacy...)
		if tc.prepare != nil {
			tc.prepare(v)
		}
		tree := v.Tree(v.ToInternet(), tc.end, tc.stuck)
		var got []Node
		if _, sure := tree.Cost(0); sure {
			for _, h := range tree.Hops(0) {
				got = append(got, h.At)
			}
		}
		if !slices.Equal(got, tc.want) {
			t.Errorf("%s: rules on %v, want %v", tc.name, got, tc.want)
		}
	}
}

func TestTrace(t *testing.T) {
	ring := meshtest.Mesh{Size: 5, Gateways: []int{4}, Links: links([2]int{0, 4}, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 0})}
	steer := func(next Node) Rule { return Rule{Steers: true, Next: next} }
	for _, tc := range []struct {
		name        string
		mesh        meshtest.Mesh
		rules       map[Node]Rule
		ends        []Node
		lost, loops bool
	}{
		{name: "OLSR", mesh: fork, ends: []Node{2}},
		{name: "tie", mesh: tie, ends: []Node{2, 3}},
		{name: "steered", mesh: fork, rules: map[Node]Rule{1: steer(3)}, ends: []Node{4}},
		{name: "rule may be gone", mesh: fork, rules: map[Node]Rule{1: {Steers: true, Next: 3, MayBeGone: true}}, ends: []Node{4, 2}},
		{name: "asks", mesh: fork, rules: map[Node]Rule{1: {Asks: true}}},
		{name: "no such link", mesh: fork, rules: map[Node]Rule{0: steer(4)}, lost: true},
		{name: "a bounce falls back", mesh: ring, rules: map[Node]Rule{0: steer(1)}, ends: []Node{4}},
		{name: "a longer way back loops", mesh: ring, rules: map[Node]Rule{0: steer(1), 1: steer(2)}, ends: []Node{4}, loops: true},
	} {
		v := viewOf(tc.mesh)
		got := v.Trace(v.ToInternet(), 0, func(n Node) Rule { return tc.rules[n] })
		if !slices.Equal(got.Ends, tc.ends) || got.Lost != tc.lost || got.Loops != tc.loops {
			t.Errorf("%s: %+v", tc.name, got)
		}
	}
}

func TestAnnouncer(t *testing.T) {
	g := fork.Graph()
	g.Nodes[1].Networks = append(g.Nodes[1].Networks, netip.MustParsePrefix("192.168.0.0/16"), netip.MustParsePrefix("192.168.3.0/24"))
	m := New(g)
	for host, want := range map[string]Node{"192.168.0.9": 0, "192.168.77.1": 1, "192.168.3.1": None, "203.0.113.1": None} {
		if got := m.Announcer(netip.MustParseAddr(host)); got != want {
			t.Errorf("%s is behind %d, want %d", host, got, want)
		}
	}
}

// Whatever OLSR's tie-breaks are, a sure way ends at its gateway, at no more than its cost, with no loop and no dead link.
func TestSureWaysArrive(t *testing.T) {
	ways, diverted := 0, 0
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := meshtest.Random(rng)
		v, hybridShare := NewView(New(m.Graph())), rng.Float64()
		for n := range Node(m.Size) {
			if rng.Float64() < hybridShare {
				v.MarkSteerable(n)
			}
		}
		dead := m.Links[rng.IntN(len(m.Links))]
		v.MarkDead(Node(dead.A), Node(dead.B))
		for range 3 {
			olsr, _ := m.Routes(rng, m.Gateways...)
			for _, gateway := range v.Gateways() {
				tree := v.Tree(v.ToInternet(), gateway, nil)
				for from := range Node(m.Size) {
					limit, sure := tree.Cost(from)
					if !sure {
						continue
					}
					next := slices.Clone(olsr)
					for _, h := range tree.Hops(from) {
						next[h.At] = int(h.Next)
					}
					at, cost := int(from), 0.0
					for hops := 0; next[at] >= 0; hops, at = hops+1, next[at] {
						if cost += m.ETX(at, next[at]); hops > m.Size || m.ETX(at, next[at]) == 0 || v.Dead(Node(at), Node(next[at])) {
							t.Fatalf("seed %d: from %d to %d: a loop or a bad link at %d", seed, from, gateway, at)
						}
					}
					if Node(at) != gateway || cost > limit {
						t.Fatalf("seed %d: from %d to %d within %g: ended at %d after %g", seed, from, gateway, limit, at, cost)
					}
					if ways++; !slices.Equal(next, olsr) {
						diverted++
					}
				}
			}
		}
	}
	if diverted < ways/10 {
		t.Errorf("only %d of %d ways differ from OLSR's", diverted, ways)
	}
}

func TestHybridMeshHasShortestPaths(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := meshtest.Random(rng)
		v := viewOf(m)
		_, distances := m.Routes(rng, m.Gateways[0])
		for n, want := range distances {
			if got, _ := v.Tree(v.ToInternet(), Node(m.Gateways[0]), nil).Cost(Node(n)); got != want {
				t.Fatalf("seed %d: router %d is at %g, want %g", seed, n, got, want)
			}
		}
	}
}
