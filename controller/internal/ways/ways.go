// Package ways plans the paths and multicast trees of flow requests. It is pure: a view and a metric in, legs out.
package ways

import (
	"cmp"
	"math"
	"slices"

	"o2o/controller/internal/mesh"
)

// A Leg is a sure way for packets with one destination address.
type Leg struct {
	From, To mesh.Node
	// Receiver is the index of the one whose address the packets carry.
	Receiver int
	// Hops holds the steerable routers, each after those that it leads to.
	Hops []mesh.Hop
	// Steps holds each link that the packets may cross, from the start on.
	Steps []mesh.Step
	// Onward has a leg for each copy that To makes. With none, To delivers the packets.
	Onward []*Leg

	tree *mesh.Tree
}

// A Planner finds ways in one view.
type Planner struct {
	View   *mesh.View
	Metric mesh.Metric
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
	return Planner{p.View, func(s mesh.Step, etx float64) float64 {
		if !allowed(s) {
			return math.Inf(1)
		}
		return p.Metric(s, etx)
	}}
}

// Without returns a view in which some routers cannot be steered.
func Without(v *mesh.View, routers []mesh.Node) *mesh.View {
	if !slices.ContainsFunc(routers, v.Steerable) {
		return v
	}
	return copyView(v, func(n mesh.Node) bool { return v.Steerable(n) && !slices.Contains(routers, n) }, v.Frail)
}

func copyView(v *mesh.View, steerable, frail func(mesh.Node) bool) *mesh.View {
	less := mesh.NewView(v.Map)
	for n := range mesh.Node(v.Len()) {
		if steerable(n) {
			less.MarkSteerable(n)
		}
		if v.Suspect(n) {
			less.MarkSuspect(n)
		}
		if frail(n) {
			less.MarkFrail(n)
		}
		if v.Banned(n) {
			less.MarkBanned(n)
		}
		for _, l := range v.Into(n) {
			if v.Dead(l.From, n) {
				less.MarkDead(l.From, n)
			}
		}
	}
	return less
}

// Best returns what find does, unless sparing frail relays costs more than mesh.FrailETX for each. Then it
// returns what find does for a planner that takes no router for frail, and that planner.
func (p Planner) Best(find func(Planner) *Leg, starts []mesh.Node) (*Leg, Planner) {
	v, sparing, anyFrail := p.View, find(p), false
	for n := range mesh.Node(v.Len()) {
		anyFrail = anyFrail || v.Frail(n)
	}
	if sparing == nil || !anyFrail {
		return sparing, p
	}
	byETX := Planner{v, func(_ mesh.Step, etx float64) float64 { return etx }}
	blind := Planner{copyView(v, v.Steerable, func(mesh.Node) bool { return false }), p.Metric}
	if direct := find(blind); direct != nil {
		s, d := byETX.Score(sparing, starts), byETX.Score(direct, starts)
		if d.ends >= s.ends && d.frail > s.frail && s.cost-d.cost > mesh.FrailETX*float64(d.frail-s.frail) {
			return direct, blind
		}
	}
	return sparing, p
}

// Path returns the cheapest sure way to end from each of starts that has one, as one leg, or nil if none has.
// Routes and stuck are as for mesh.View.Tree.
func (p Planner) Path(routes *mesh.Routes, starts []mesh.Node, end mesh.Node, stuck map[mesh.Node]mesh.Rule) *Leg {
	tree := p.View.TreeBy(routes, end, stuck, p.Metric)
	starts = slices.DeleteFunc(slices.Clone(starts), func(n mesh.Node) bool {
		_, sure := tree.Cost(n)
		return !sure
	})
	if len(starts) == 0 {
		return nil
	}
	return newLeg(tree, 0, end, starts...)
}

func newLeg(tree *mesh.Tree, receiver int, end mesh.Node, starts ...mesh.Node) *Leg {
	l := &Leg{From: starts[0], To: end, Receiver: receiver, tree: tree}
	seen, listed := map[mesh.Node]bool{}, map[mesh.Node]bool{}
	var visit func(mesh.Node)
	visit = func(n mesh.Node) {
		if seen[n] {
			return
		}
		seen[n] = true
		for _, next := range tree.Next(n) {
			l.Steps = append(l.Steps, mesh.Step{From: n, To: next})
			visit(next)
		}
	}
	for _, start := range starts {
		visit(start)
		for _, h := range tree.Hops(start) {
			if !listed[h.At] {
				listed[h.At], l.Hops = true, append(l.Hops, h)
			}
		}
	}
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

// A Score rates a plan. The fields count in their order.
type Score struct {
	ends, suspect, frail int
	cost                 float64
}

// Score rates a plan for packets that enter the mesh at starts.
func (p Planner) Score(plan *Leg, starts []mesh.Node) Score {
	s := Score{ends: len(plan.Reaches())}
	relays := map[mesh.Node]bool{}
	for _, step := range plan.AllSteps() {
		relays[step.From] = true
	}
	for n := range relays {
		if slices.Contains(starts, n) {
			s.ends++
			continue
		}
		if p.View.Suspect(n) {
			s.suspect++
		}
		if p.View.Frail(n) {
			s.frail++
		}
	}
	for _, l := range plan.All() {
		s.cost += p.worst(l.Steps, l.From, map[mesh.Node]float64{})
	}
	return s
}

// worst returns the cost of the dearest way from a router along steps.
func (p Planner) worst(steps []mesh.Step, from mesh.Node, known map[mesh.Node]float64) float64 {
	if cost, ok := known[from]; ok {
		return cost
	}
	known[from] = 0
	for _, s := range steps {
		if s.From != from {
			continue
		}
		for _, l := range p.View.Into(s.To) {
			if l.From == from {
				known[from] = max(known[from], p.Metric(s, l.ETX)+p.worst(steps, s.To, known))
			}
		}
	}
	return known[from]
}

func (s Score) harm(o Score) int {
	return cmp.Or(cmp.Compare(o.ends, s.ends), cmp.Compare(s.suspect, o.suspect), cmp.Compare(s.frail, o.frail))
}

// Safer reports whether s reaches more receivers than o, or has fewer relays that are suspect or frail.
func (s Score) Safer(o Score) bool { return s.harm(o) < 0 }

// Cheaper reports whether s is as safe as o, and costs less by more than the noise of measurements:
// by half a good hop, and by a twentieth.
func (s Score) Cheaper(o Score) bool { return s.harm(o) <= 0 && o.cost-s.cost > max(0.5, o.cost/20) }
