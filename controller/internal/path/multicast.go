package path

import (
	"cmp"
	"slices"

	"o2o/controller/internal/mesh"
)

// First returns the first steerable router that OLSR is sure to take packets through, and the leg that leads there.
// It returns nil if there is none.
func (p Planner) First(routes *mesh.Routes, source mesh.Node) *Leg {
	v := p.View
	if p.Steers(source) {
		return &Leg{From: source, To: source, Hops: []Hop{{At: source, Next: mesh.None}}}
	}
	for _, n := range slices.Backward(v.Trace(routes, source, nil).Visits) {
		if !p.Steers(n) {
			continue
		}
		if o := v.Trace(routes, source, func(at mesh.Node) mesh.Rule { return mesh.Rule{Asks: at == n} }); len(o.Ends) == 0 {
			l := &Leg{From: source, To: n, Steps: o.Steps}
			for _, at := range o.Visits {
				if p.Steers(at) {
					l.Hops = append(l.Hops, Hop{At: at, Next: mesh.None})
				}
			}
			return l
		}
	}
	return nil
}

// Multicast returns a tree for receivers that are at the given routers, or nil if no steerable router is sure to
// see what is sent to the first. It leaves out the receivers that are at None or that no sure way leads to.
//
// The first leg is OLSR's way to the root. Of the others, those that end at a branch each carry the address of a
// receiver behind that branch, and no two the same. If they are also marked apart from the legs that deliver, a branch
// uses up what it matches on: no copy can meet that rule again, wherever it goes.
//
// Receivers join one by one, at the router of the tree that is nearest to them.
func (p Planner) Multicast(source mesh.Node, receivers []mesh.Node) *Leg {
	routes := p.View.ToInternet() // all that is left for an address that nobody announces
	if receivers[0] != mesh.None {
		routes = p.View.To(receivers[0])
	}
	trunk := p.First(routes, source)
	if trunk == nil || p.View.Banned(source) {
		return nil
	}
	tree := p.grow(*trunk, receivers)
	if tree == nil || !tree.repeats() {
		return tree
	}
	// Legacy routers cannot copy. A longer way that avoids them may need fewer frames.
	wary := p
	wary.Metric = func(s mesh.Step, etx float64) float64 {
		if p.Steers(s.From) {
			return p.cost(s, etx)
		}
		return float64(len(receivers)) * p.cost(s, etx)
	}
	if other := wary.grow(*trunk, receivers); other != nil && p.score(other, nil).cheaper(p.score(tree, nil)) {
		return other
	}
	return tree
}

// repeats reports whether several copies cross one link.
func (l *Leg) repeats() bool {
	seen := map[mesh.Step]bool{}
	for _, s := range l.AllSteps() {
		if seen[s] {
			return true
		}
		seen[s] = true
	}
	return false
}

func (p Planner) grow(trunk Leg, receivers []mesh.Node) *Leg {
	g := grower{Planner: p, trunk: &trunk, receivers: receivers, used: map[int]bool{}}
	for r, at := range receivers {
		if at != mesh.None {
			g.join(r)
		}
	}
	if len(trunk.Onward) == 0 {
		return nil
	}
	return &trunk
}

type grower struct {
	Planner
	trunk     *Leg
	receivers []mesh.Node
	used      map[int]bool // the receivers whose addresses lead to a branch
}

// A fork is a place where a receiver could join.
type fork struct {
	leg  *Leg
	at   mesh.Node
	idle int // 1 for a frail router that relays nothing so far
	cost float64
}

func (g *grower) join(r int) {
	v, end := g.View, g.receivers[r]
	back := map[mesh.Step]bool{}
	for _, s := range g.trunk.AllSteps() {
		back[mesh.Step{From: s.To, To: s.From}] = g.Steers(s.To)
	}
	// An agent does not steer a packet back to where it came from, but leaves it to OLSR, which must then do as well.
	tree := g.only(func(s mesh.Step) bool {
		if !back[s] {
			return true
		}
		o := v.Trace(v.To(end), s.From, nil)
		return o.Arrives() && slices.Contains(o.Steps, s) && !slices.ContainsFunc(o.Visits, v.Banned)
	}).Tree(v.To(end), end)
	var forks []fork
	for _, l := range g.trunk.All() {
		for _, h := range slices.Backward(l.Hops) {
			cost, sure := tree.Cost(h.At)
			if !sure || l == g.trunk && h.At != l.To || l != g.trunk && h.At == l.From {
				continue
			}
			f := fork{leg: l, at: h.At, cost: cost}
			if h.At == l.To && l != g.trunk && len(l.Onward) == 0 && h.At != end && (v.Frail(h.At) || v.Suspect(h.At)) {
				f.idle = 1
			}
			forks = append(forks, f)
		}
	}
	slices.SortStableFunc(forks, func(a, b fork) int { return cmp.Or(a.idle-b.idle, cmp.Compare(a.cost, b.cost)) })
	for _, f := range forks {
		if branches := f.at == f.leg.To && (f.leg == g.trunk || len(f.leg.Onward) > 0); branches || g.split(f.leg, f.at, r, back) {
			f.leg.Onward = append(f.leg.Onward, newLeg(tree, r, end, f.at))
			return
		}
	}
}

// split ends a leg at a new branch, where r will join. It needs an unused address that takes the packets there for sure.
func (g *grower) split(l *Leg, at mesh.Node, r int, back map[mesh.Step]bool) bool {
	v, within := g.View, g.Within(l.Steps)
	for _, name := range append([]int{r}, l.Reaches()...) {
		if g.used[name] {
			continue
		}
		routes := v.To(g.receivers[name])
		tree := within.Tree(routes, at)
		if _, sure := tree.Cost(l.From); !sure {
			continue
		}
		if first := (mesh.Step{From: l.From, To: tree.next[l.From][0]}); back[first] && !onlyWay(routes, first) {
			continue
		}
		rest := newLeg(l.tree, l.Receiver, l.To, at)
		rest.Onward, g.used[name] = l.Onward, true
		*l = *newLeg(tree, name, at, l.From)
		l.Onward = []*Leg{rest}
		return true
	}
	return false
}

func newLeg(tree *Tree, receiver int, end, start mesh.Node) *Leg {
	l := tree.Leg(end, start)
	l.Receiver = receiver
	return l
}

// All returns the leg and those behind it, each before its onward ones.
func (l *Leg) All() []*Leg {
	legs := []*Leg{l}
	for _, next := range l.Onward {
		legs = append(legs, next.All()...)
	}
	return legs
}

// AllSteps returns the links of All, each once for each copy that may cross it.
func (l *Leg) AllSteps() (steps []mesh.Step) {
	for _, leg := range l.All() {
		steps = append(steps, leg.Steps...)
	}
	return steps
}

// Reaches returns the receivers that get the packets.
func (l *Leg) Reaches() (receivers []int) {
	for _, leg := range l.All() {
		if len(leg.Onward) == 0 {
			receivers = append(receivers, leg.Receiver)
		}
	}
	return receivers
}
