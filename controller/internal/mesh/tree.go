package mesh

import (
	"math"
	"slices"
)

const (
	// FrailETX is by how much a path may be worse for each frail router that it spares.
	FrailETX = 10
	// These exceed the cost of any path, so that such a router is used only where nothing else leads on.
	// The first is for a frail router under a Metric, whose unit is unknown.
	frailCost, suspectCost = 1e6, 1e9
)

// A View is a Map with what the controller knows beyond OLSR. Fill it in before asking it for trees.
type View struct {
	*Map
	steerable, suspect []bool
	frail, banned      []bool
	dead               map[[2]Node]bool
	trees              map[treeKey]*Tree
}

type treeKey struct {
	routes *Routes
	end    Node
}

// NewView returns a view in which all links work and no router can be steered.
func NewView(m *Map) *View {
	return &View{
		Map: m, steerable: make([]bool, m.Len()), suspect: make([]bool, m.Len()),
		frail: make([]bool, m.Len()), banned: make([]bool, m.Len()),
		dead: map[[2]Node]bool{}, trees: map[treeKey]*Tree{},
	}
}

// MarkSteerable records that n follows the controller's rules.
func (v *View) MarkSteerable(n Node) { v.steerable[n] = true }

// MarkSuspect records that n may have failed as a whole.
func (v *View) MarkSuspect(n Node) { v.suspect[n] = true }

// MarkFrail records that n should relay only where no other router can do so well enough.
func (v *View) MarkFrail(n Node) { v.frail[n] = true }

// MarkBanned records that no way may lead to n or through it.
func (v *View) MarkBanned(n Node) { v.banned[n] = true }

// Frail reports what MarkFrail recorded.
func (v *View) Frail(n Node) bool { return v.frail[n] }

// Banned reports what MarkBanned recorded.
func (v *View) Banned(n Node) bool { return v.banned[n] }

// MarkDead records that a link has failed in both directions. OLSR goes on using it until it notices.
func (v *View) MarkDead(a, b Node) { v.dead[[2]Node{a, b}], v.dead[[2]Node{b, a}] = true, true }

// Steerable reports what MarkSteerable recorded.
func (v *View) Steerable(n Node) bool { return v.steerable[n] }

// Suspect reports what MarkSuspect recorded.
func (v *View) Suspect(n Node) bool { return v.suspect[n] }

// Dead reports what MarkDead recorded.
func (v *View) Dead(a, b Node) bool { return v.dead[[2]Node{a, b}] }

// A Tree holds the cheapest sure way from every router to one end. A way is sure if it gets there,
// without a loop, whichever of their possible next hops the unsteerable routers on it have.
type Tree struct {
	view   *View
	routes *Routes
	cost   []float64
	next   [][]Node
}

// Tree returns the sure ways to end for packets that OLSR would send by routes.
// Stuck gives the rules that are left on routers that can no longer be steered.
func (v *View) Tree(routes *Routes, end Node, stuck map[Node]Rule) *Tree {
	if len(stuck) > 0 {
		return v.TreeBy(routes, end, stuck, nil)
	}
	key := treeKey{routes, end}
	if v.trees[key] == nil {
		v.trees[key] = v.TreeBy(routes, end, nil, nil)
	}
	return v.trees[key]
}

// A Metric gives the cost of a link that has some ETX. It must be positive; +Inf rules the link out.
type Metric func(s Step, etx float64) float64

// A Step is one direction of a link.
type Step struct{ From, To Node }

// TreeBy is Tree with another cost than ETX, which nil stands for. Its result is not cached.
//
// It is Knuth's generalisation of Dijkstra's algorithm to and-or graphs. A steerable router is
// settled by its best neighbour. Any other is settled once all its possible next hops are, at the
// cost of the worst. Every hop leads to a router settled earlier, so no way can loop.
func (v *View) TreeBy(routes *Routes, end Node, stuck map[Node]Rule, metric Metric) *Tree {
	t := &Tree{view: v, routes: routes, cost: slices.Repeat([]float64{math.Inf(1)}, v.Len()), next: make([][]Node, v.Len())}
	if _, diverts := stuck[end]; diverts || v.banned[end] {
		return t
	}
	for n := range Node(v.Len()) {
		if n != end && !v.steerable[n] {
			t.next[n] = forcedHops(routes, n, stuck)
		}
	}
	known, worst := make([]int, v.Len()), make([]float64, v.Len())
	frail := frailCost
	if metric == nil {
		frail = FrailETX
	}
	t.cost[end] = 0
	for q := (frontier{{end, 0}}); len(q) > 0; {
		at := q.pop()
		if at.cost > t.cost[at.node] {
			continue
		}
		if v.suspect[at.node] {
			at.cost += suspectCost
		}
		if v.frail[at.node] && at.node != end {
			at.cost += frail
		}
		for _, e := range v.in[at.node] {
			if metric != nil {
				e.etx = metric(Step{e.peer, at.node}, e.etx)
			}
			n, cost := e.peer, at.cost+e.etx
			switch {
			case v.Dead(n, at.node), v.banned[n], math.IsInf(cost, 1):
			case v.steerable[n] && cost < t.cost[n]:
				t.cost[n], t.next[n] = cost, []Node{at.node}
				q.push(n, cost)
			case !v.steerable[n] && slices.Contains(t.next[n], at.node):
				known[n]++
				worst[n] = max(worst[n], cost)
				if known[n] == len(t.next[n]) {
					t.cost[n] = worst[n]
					q.push(n, worst[n])
				}
			}
		}
	}
	return t
}

// forcedHops returns where an unsteerable router may send packets, or nil if it may not send them on at all.
func forcedHops(routes *Routes, n Node, stuck map[Node]Rule) []Node {
	hops := routes.next[n]
	rule, ok := stuck[n]
	switch {
	case ok && !rule.MayBeGone:
		return []Node{rule.Next}
	case ok && len(hops) > 0 && !slices.Contains(hops, rule.Next):
		return append(slices.Clone(hops), rule.Next)
	}
	return hops
}

// Cost returns the ETX from n to the end in the worst case, raised for a way through a frail router, and out of
// all proportion for one through a suspect. It reports false if there is no sure way.
func (t *Tree) Cost(n Node) (float64, bool) { return t.cost[n], !math.IsInf(t.cost[n], 1) }

// Next returns the routers that n may send packets to: one, unless it is left to OLSR.
func (t *Tree) Next(n Node) []Node { return t.next[n] }

// rule returns how n treats the packets once the tree's rules are in place, for Trace.
func (t *Tree) rule(n Node) Rule {
	if !t.view.steerable[n] || len(t.next[n]) == 0 {
		return Rule{}
	}
	return Rule{Steers: true, Next: t.next[n][0]}
}

// A Hop is what one steerable router has to do.
type Hop struct {
	At, Next Node // Next is None at the end
	Depth    int  // hops from the start
}

// Hops returns the steerable routers that packets from a router with a sure way may meet.
// Each comes after all those that it leads to.
func (t *Tree) Hops(from Node) []Hop {
	var hops []Hop
	seen := make([]bool, len(t.next))
	var visit func(Node, int)
	visit = func(n Node, depth int) {
		if seen[n] {
			return
		}
		seen[n] = true
		hop := Hop{At: n, Next: None, Depth: depth}
		for _, hop.Next = range t.next[n] {
			visit(hop.Next, depth+1)
		}
		if t.view.steerable[n] {
			hops = append(hops, hop)
		}
	}
	visit(from, 0)
	return hops
}
