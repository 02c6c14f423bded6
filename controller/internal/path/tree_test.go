package path

import (
	"math/rand/v2"
	"slices"
	"testing"

	"o2o/controller/internal/mesh"
	"o2o/controller/internal/meshtest"
)

func links(pairs ...[2]int) (l []meshtest.Link) {
	for _, p := range pairs {
		l = append(l, meshtest.Link{A: p[0], B: p[1], ETX: 1})
	}
	return l
}

// In forked, 1 is one hop from gateway 2 and two from gateway 4. In tie it is one from each.
var (
	forked = meshtest.Mesh{Size: 5, Gateways: []int{2, 4}, Links: links([2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3}, [2]int{3, 4})}
	tie    = meshtest.Mesh{Size: 4, Gateways: []int{2, 3}, Links: links([2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3})}
	// In square, 0 reaches 3 by 1 or by 2.
	square = meshtest.Mesh{Size: 4, Gateways: []int{3}, Links: links([2]int{0, 1}, [2]int{0, 2}, [2]int{1, 3}, [2]int{2, 3})}
)

func viewOf(m meshtest.Mesh, legacy ...mesh.Node) *mesh.View {
	v := mesh.NewView(mesh.New(m.Graph()))
	for n := range mesh.Node(m.Size) {
		if !slices.Contains(legacy, n) {
			v.Mark(n, mesh.Steerable)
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
		legacy  []mesh.Node
		prepare func(*mesh.View)
		stuck   map[mesh.Node]mesh.Rule
		end     mesh.Node
		want    []mesh.Node // the routers that get a rule, far end first; nil for no sure way
	}{
		{name: "all hybrid", mesh: forked, end: 4, want: []mesh.Node{4, 3, 1, 0}},
		{name: "legacy relay that goes there anyway", mesh: forked, legacy: []mesh.Node{3}, end: 4, want: []mesh.Node{4, 1, 0}},
		{name: "legacy gateway", mesh: forked, legacy: []mesh.Node{4}, end: 4, want: []mesh.Node{3, 1, 0}},
		{name: "legacy fork goes to the nearer gateway", mesh: forked, legacy: []mesh.Node{1}, end: 2, want: []mesh.Node{2, 0}},
		{name: "and never to the other", mesh: forked, legacy: []mesh.Node{1}, end: 4},
		{name: "legacy tie between gateways", mesh: tie, legacy: []mesh.Node{1}, end: 2},
		{name: "a near tie is one too", mesh: nearTie, legacy: []mesh.Node{1}, end: 2},
		{name: "legacy tie whose branches meet", mesh: square, legacy: []mesh.Node{0}, end: 3, want: []mesh.Node{3, 1, 2}},
		{name: "through a hybrid gateway", mesh: line, end: 2, want: []mesh.Node{2, 1, 0}},
		{name: "not through a legacy gateway", mesh: line, legacy: []mesh.Node{1}, end: 2},
		{name: "round a dead link", mesh: square, prepare: func(v *mesh.View) { v.MarkDead(3, 1) }, end: 3, want: []mesh.Node{3, 2, 0}},
		{name: "legacy may use the dead link", mesh: square, legacy: []mesh.Node{0}, prepare: func(v *mesh.View) { v.MarkDead(0, 1) }, end: 3},
		{name: "round a suspect", mesh: square, prepare: func(v *mesh.View) { v.Mark(1, mesh.Suspect) }, end: 3, want: []mesh.Node{3, 2, 0}},
		{name: "through a suspect if need be", mesh: forked, prepare: func(v *mesh.View) { v.Mark(3, mesh.Suspect) }, end: 4, want: []mesh.Node{4, 3, 1, 0}},
		{name: "stuck rule", mesh: forked, legacy: []mesh.Node{1}, stuck: map[mesh.Node]mesh.Rule{1: {Next: 3}}, end: 4, want: []mesh.Node{4, 3, 0}},
		{name: "stuck rule that may be gone", mesh: forked, legacy: []mesh.Node{1}, stuck: map[mesh.Node]mesh.Rule{1: {Next: 3, MayBeGone: true}}, end: 4},
		{name: "stuck rule on the gateway itself", mesh: line, legacy: []mesh.Node{1}, stuck: map[mesh.Node]mesh.Rule{1: {Next: 2}}, end: 1},
	} {
		v := viewOf(tc.mesh, tc.legacy...)
		if tc.prepare != nil {
			tc.prepare(v)
		}
		p := NewPlanner(v, nil)
		p.Stuck = tc.stuck
		tree := p.Tree(v.ToInternet(), tc.end)
		var got []mesh.Node
		if _, sure := tree.Cost(0); sure {
			for _, h := range tree.Leg(tc.end, 0).Hops {
				got = append(got, h.At)
			}
		}
		if !slices.Equal(got, tc.want) {
			t.Errorf("%s: rules on %v, want %v", tc.name, got, tc.want)
		}
	}
}

// Whatever OLSR's tie-breaks are, a sure way ends at its gateway, at no more than its cost, with no loop and no dead link.
func TestSureWaysArrive(t *testing.T) {
	ways, diverted := 0, 0
	for seed := range uint64(400) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := meshtest.Random(rng)
		v, hybridShare := mesh.NewView(mesh.New(m.Graph())), rng.Float64()
		for n := range mesh.Node(m.Size) {
			if rng.Float64() < hybridShare {
				v.Mark(n, mesh.Steerable)
			}
		}
		dead := m.Links[rng.IntN(len(m.Links))]
		v.MarkDead(mesh.Node(dead.A), mesh.Node(dead.B))
		for range 3 {
			olsr, _ := m.Routes(rng, m.Gateways...)
			for _, gateway := range v.Gateways() {
				tree := NewPlanner(v, nil).Tree(v.ToInternet(), gateway)
				for from := range mesh.Node(m.Size) {
					limit, sure := tree.Cost(from)
					if !sure {
						continue
					}
					next := slices.Clone(olsr)
					for _, h := range tree.Leg(gateway, from).Hops {
						next[h.At] = int(h.Next)
					}
					at, cost := int(from), 0.0
					for hops := 0; next[at] >= 0; hops, at = hops+1, next[at] {
						if cost += m.ETX(at, next[at]); hops > m.Size || m.ETX(at, next[at]) == 0 || v.Dead(mesh.Node(at), mesh.Node(next[at])) {
							t.Fatalf("seed %d: from %d to %d: a loop or a bad link at %d", seed, from, gateway, at)
						}
					}
					if mesh.Node(at) != gateway || cost > limit {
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
			if got, _ := NewPlanner(v, nil).Tree(v.ToInternet(), mesh.Node(m.Gateways[0])).Cost(mesh.Node(n)); got != want {
				t.Fatalf("seed %d: router %d is at %g, want %g", seed, n, got, want)
			}
		}
	}
}
