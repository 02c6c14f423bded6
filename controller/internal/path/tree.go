// Package path searches for paths, and decides whether traffic keeps the one that it has. It is pure:
// a view and a query in, a plan of next hops out.
package path

import (
	"math"
	"net/netip"
	"slices"

	"o2o/controller/internal/mesh"
)

const (
	// frailETX is by how much a path may be worse for each frail router that it spares.
	frailETX = 10
	// These exceed the cost of any path, so that such a router is used only where nothing else leads on.
	// The first is for a frail router under a metric, whose unit is unknown.
	frailCost, suspectCost = 1e6, 1e9
)

// Routers gives the addresses that rules need.
type Routers interface {
	Router(mesh.Node) netip.Addr
	Neighbour(from, to mesh.Node) netip.Addr
}

// A Planner searches one view. Copy it to change its limits; the copies share its cache.
type Planner struct {
	View *mesh.View
	Routers
	// Metric is the cost of a link, if that is not its ETX.
	Metric mesh.Metric
	// Legacy holds routers that cannot take this traffic's rules.
	Legacy []mesh.Node
	// Stuck holds the rules that are left on routers that cannot be steered any more.
	Stuck map[mesh.Node]mesh.Rule

	allowed        func(mesh.Step) bool // nil allows every link
	aroundGateways bool
	anyRelay       bool // frail routers count as others do
	trees          map[treeKey]*Tree
}

type treeKey struct {
	routes                   *mesh.Routes
	end                      mesh.Node
	aroundGateways, anyRelay bool
}

// NewPlanner returns a planner with no limits.
func NewPlanner(v *mesh.View, r Routers) Planner {
	return Planner{View: v, Routers: r, trees: map[treeKey]*Tree{}}
}

// Within returns a planner that uses only some links.
func (p Planner) Within(steps []mesh.Step) Planner {
	allowed := make(map[mesh.Step]bool, len(steps))
	for _, s := range steps {
		allowed[s] = true
	}
	return p.only(func(s mesh.Step) bool { return allowed[s] })
}

func (p Planner) only(allowed func(mesh.Step) bool) Planner {
	before := p.allowed
	p.allowed = func(s mesh.Step) bool { return (before == nil || before(s)) && allowed(s) }
	return p
}

// Steers reports whether a router can take the traffic's rules.
func (p Planner) Steers(n mesh.Node) bool {
	return p.View.Steerable(n) && !slices.Contains(p.Legacy, n)
}

func (p Planner) cost(s mesh.Step, etx float64) float64 {
	if p.Metric == nil {
		return etx
	}
	return p.Metric(s, etx)
}

// A Tree holds the cheapest sure way from every router to one end. A way is sure if it gets there,
// without a loop, whichever of their possible next hops the unsteerable routers on it have.
type Tree struct {
	cost   []float64
	next   [][]mesh.Node
	steers []bool
}

// Tree returns the sure ways to end for packets that OLSR would send by routes.
func (p Planner) Tree(routes *mesh.Routes, end mesh.Node) *Tree {
	if p.Metric != nil || p.allowed != nil || len(p.Legacy)+len(p.Stuck) > 0 {
		return p.search(routes, end)
	}
	key := treeKey{routes, end, p.aroundGateways, p.anyRelay}
	if p.trees[key] == nil {
		p.trees[key] = p.search(routes, end)
	}
	return p.trees[key]
}

// search is Knuth's generalisation of Dijkstra's algorithm to and-or graphs. A steerable router is
// settled by its best neighbour. Any other is settled once all its possible next hops are, at the
// cost of the worst. Every hop leads to a router settled earlier, so no way can loop.
func (p Planner) search(routes *mesh.Routes, end mesh.Node) *Tree {
	v := p.View
	t := &Tree{cost: slices.Repeat([]float64{math.Inf(1)}, v.Len()), next: make([][]mesh.Node, v.Len()), steers: make([]bool, v.Len())}
	if _, diverts := p.Stuck[end]; diverts || v.Banned(end) {
		return t
	}
	for n := range mesh.Node(v.Len()) {
		t.steers[n] = p.Steers(n)
		if n != end && !t.steers[n] {
			t.next[n] = p.forcedHops(routes, n)
		}
	}
	known, worst := make([]int, v.Len()), make([]float64, v.Len())
	t.cost[end] = 0
	var q mesh.Frontier
	for q.Add(end, 0); q.Len() > 0; {
		at, reached := q.Nearest()
		if reached > t.cost[at] || p.aroundGateways && at != end && v.IsGateway(at) {
			continue
		}
		reached += p.penalty(at, end)
		for _, l := range v.Into(at) {
			n, s := l.From, mesh.Step{From: l.From, To: at}
			if v.Dead(n, at) || v.Banned(n) || p.allowed != nil && !p.allowed(s) {
				continue
			}
			switch cost := reached + p.cost(s, l.ETX); {
			case t.steers[n] && cost < t.cost[n] && p.canSteer(routes, s):
				t.cost[n], t.next[n] = cost, []mesh.Node{at}
				q.Add(n, cost)
			case !t.steers[n] && !math.IsInf(cost, 1) && slices.Contains(t.next[n], at):
				known[n]++
				worst[n] = max(worst[n], cost)
				if known[n] == len(t.next[n]) {
					t.cost[n] = worst[n]
					q.Add(n, worst[n])
				}
			}
		}
	}
	return t
}

func (p Planner) penalty(n, end mesh.Node) (cost float64) {
	if p.View.Suspect(n) {
		cost += suspectCost
	}
	switch {
	case !p.View.Frail(n) || n == end || p.anyRelay:
		return cost
	case p.Metric == nil:
		return cost + frailETX
	}
	return cost + frailCost
}

// canSteer reports whether a steerable router may be told to use a link. One that its switch does not own is a legacy hop.
func (p Planner) canSteer(routes *mesh.Routes, s mesh.Step) bool {
	return !p.View.Distrusted(s, routes.To) && (!p.View.Unowned(s) || onlyWay(routes, s))
}

// onlyWay reports whether OLSR is sure to take a step.
func onlyWay(routes *mesh.Routes, s mesh.Step) bool {
	next := routes.Next(s.From)
	return len(next) == 1 && next[0] == s.To
}

// forcedHops returns where an unsteerable router may send packets, or nil if it may not send them on at all.
func (p Planner) forcedHops(routes *mesh.Routes, n mesh.Node) []mesh.Node {
	hops := routes.Next(n)
	rule, ok := p.Stuck[n]
	switch {
	case ok && !rule.MayBeGone:
		return []mesh.Node{rule.Next}
	case ok && len(hops) > 0 && !slices.Contains(hops, rule.Next):
		return append(slices.Clone(hops), rule.Next)
	}
	return hops
}

// Cost returns the cost from n to the end in the worst case, raised for a way through a frail router, and out of
// all proportion for one through a suspect. It reports false if there is no sure way.
func (t *Tree) Cost(n mesh.Node) (float64, bool) { return t.cost[n], !math.IsInf(t.cost[n], 1) }

// A Hop is what one steerable router has to do. Next is None at the end, and where the packets are left to OLSR.
type Hop struct{ At, Next mesh.Node }

// A Leg is a way for packets with one destination address.
type Leg struct {
	From, To mesh.Node
	// Receiver is the index of the one whose address the packets carry.
	Receiver int
	// Hops holds the steerable routers, each after those that it leads to.
	Hops []Hop
	// Steps holds each link that the packets may cross, from the start on.
	Steps []mesh.Step
	// Onward has a leg for each copy that To makes. With none, To delivers the packets.
	Onward []*Leg

	tree *Tree
}

// Leg returns the ways to the tree's end from those of starts that have one, or nil if none has.
func (t *Tree) Leg(end mesh.Node, starts ...mesh.Node) *Leg {
	const usualLength = 8
	l := &Leg{From: mesh.None, To: end, tree: t, Hops: make([]Hop, 0, usualLength), Steps: make([]mesh.Step, 0, usualLength)}
	seen := make([]bool, len(t.cost))
	var visit func(mesh.Node)
	visit = func(n mesh.Node) {
		if seen[n] {
			return
		}
		seen[n] = true
		hop := Hop{At: n, Next: mesh.None}
		for _, hop.Next = range t.next[n] {
			l.Steps = append(l.Steps, mesh.Step{From: n, To: hop.Next})
			visit(hop.Next)
		}
		if t.steers[n] {
			l.Hops = append(l.Hops, hop)
		}
	}
	for _, n := range starts {
		if _, sure := t.Cost(n); sure {
			visit(n)
			if l.From == mesh.None {
				l.From = n
			}
		}
	}
	if l.From == mesh.None {
		return nil
	}
	return l
}

// Routers returns those that the packets may pass, some more than once.
func (l *Leg) Routers() []mesh.Node {
	nodes := []mesh.Node{l.From}
	for _, s := range l.Steps {
		nodes = append(nodes, s.To)
	}
	return nodes
}
