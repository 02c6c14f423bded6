package mesh

import (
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
)

func viewOf(m meshtest.Mesh) *View {
	v := NewView(New(m.Graph()))
	for n := range Node(m.Size) {
		v.Mark(n, Steerable)
	}
	return v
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
