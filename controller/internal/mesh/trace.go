package mesh

import "slices"

// A Rule is how a router treats one flow. The zero value is "as OLSR would".
type Rule struct {
	// Asks is set if the router hands the packet to the controller.
	Asks bool
	// Steers is set if it sends the packet to Next, which is None for a neighbour that is not on the map.
	Steers bool
	Next   Node
	// MayBeGone is set if it may forward by OLSR instead.
	MayBeGone bool
}

// An Outcome is everything that may happen to a packet.
type Outcome struct {
	Visits []Node  // each after those that it leads to, unless there is a loop
	Steps  []Step  // the links that it may cross, in the order first met
	Ends   []Node  // where it may be delivered
	Cost   float64 // the ETX of the longest way
	Dead   bool    // it may be sent over a dead link, or by way of a banned router
	Lost   bool    // it may need a route or a link that is not on the map
	Loops  bool
	// Bounces is set if it may come back to a router that has steered it, and go on from there by OLSR.
	Bounces bool
}

// Arrives reports whether the packet meets no harm.
func (o Outcome) Arrives() bool { return !o.Dead && !o.Lost && !o.Loops }

// OnlyEnd returns the one router at which the packet can be delivered, or None.
func (o Outcome) OnlyEnd() Node {
	if len(o.Ends) != 1 {
		return None
	}
	return o.Ends[0]
}

// Trace follows a packet from a router through every choice that is open on its way.
// With nil for rules, it goes by OLSR alone.
func (v *View) Trace(routes *Routes, from Node, rules func(Node) Rule) Outcome {
	t := tracer{view: v, routes: routes, rules: rules}
	t.Cost = t.visit(from, None)
	return t.Outcome
}

type tracer struct {
	Outcome
	view   *View
	routes *Routes
	rules  func(Node) Rule
	states []state // few enough that a search beats a map
}

// state is a router and whether its rule applies to the packet.
type state struct {
	node         Node
	steers, done bool
	cost         float64
}

func (t *tracer) visit(n, previous Node) float64 {
	var rule Rule
	if t.rules != nil {
		rule = t.rules(n)
	}
	// An agent does not steer a packet back to the neighbour that it came from.
	steers := rule.Steers && (rule.Next != previous || previous == None)
	t.Bounces = t.Bounces || rule.Steers && !steers
	for _, s := range t.states {
		if s.node == n && s.steers == steers {
			t.Loops = t.Loops || !s.done
			return s.cost
		}
	}
	index := len(t.states)
	t.states = append(t.states, state{node: n, steers: steers})
	var cost float64
	if steers {
		cost = t.cross(n, rule.Next)
	}
	if !rule.Asks && (!steers || rule.MayBeGone) {
		cost = max(cost, t.route(n))
	}
	t.states[index].done, t.states[index].cost = true, cost
	t.Visits = add(t.Visits, n)
	return cost
}

func (t *tracer) route(n Node) (cost float64) {
	if t.routes.delivers(n) {
		t.Ends = add(t.Ends, n)
		return 0
	}
	t.Lost = t.Lost || len(t.routes.next[n]) == 0
	for _, next := range t.routes.next[n] {
		cost = max(cost, t.cross(n, next))
	}
	return cost
}

func (t *tracer) cross(from, to Node) float64 {
	e, linked := t.view.edge(from, to)
	t.Dead = t.Dead || t.view.Dead(from, to) || t.view.banned[from] || to != None && t.view.banned[to]
	if !linked {
		t.Lost = true
		return 0
	}
	t.Steps = add(t.Steps, Step{from, to})
	return e.etx + t.visit(to, from)
}

func add[T comparable](set []T, item T) []T {
	if slices.Contains(set, item) {
		return set
	}
	return append(set, item)
}
