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

// An Outcome is everything that may happen to a packet. Its slices may be shared, and must not be changed.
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
	return v.TraceAll(routes, []Node{from}, rules)
}

// TraceAll is Trace for a packet that may start at any of several routers.
func (v *View) TraceAll(routes *Routes, starts []Node, rules func(Node) Rule) Outcome {
	// Each new connection asks several times for OLSR's ways to the Internet and back.
	const mostCached = 8192
	usual := rules == nil && len(starts) == 1
	if usual && v.usual[way{routes, starts[0]}] != nil {
		return *v.usual[way{routes, starts[0]}]
	}
	v.traces++
	t := tracer{view: v, routes: routes, rules: rules}
	for _, n := range starts {
		t.Cost = max(t.Cost, t.visit(n, None))
	}
	if usual && len(v.usual) < mostCached {
		o := t.Outcome
		o.Visits, o.Steps, o.Ends = slices.Clip(o.Visits), slices.Clip(o.Steps), slices.Clip(o.Ends)
		v.usual[way{routes, starts[0]}] = &o
		return o
	}
	return t.Outcome
}

// Approach returns the links by which OLSR takes packets from one router, which may be None, as far as
// another, and whether it may take them there at all.
func (v *View) Approach(routes *Routes, from, to Node) ([]Step, bool) {
	if from == None || from == to {
		return nil, true
	}
	o := v.Trace(routes, from, func(n Node) Rule { return Rule{Asks: n == to} })
	if !slices.Contains(o.Visits, to) {
		return v.Trace(v.To(to), from, nil).Steps, false
	}
	if len(o.Ends) > 0 { // some branches pass it by
		o = v.Trace(v.To(to), from, nil)
	}
	return o.Steps, true
}

type tracer struct {
	Outcome
	view   *View
	routes *Routes
	rules  func(Node) Rule
}

// A visit is what a trace knows of a router. Each router has two: for packets that its rule steers, and for others.
type visit struct {
	trace uint64 // the one that it is from
	done  bool
	cost  float64
}

func (t *tracer) visit(n, previous Node) float64 {
	var rule Rule
	if t.rules != nil {
		rule = t.rules(n)
	}
	// An agent does not steer a packet back to the neighbour that it came from.
	steers := rule.Steers && (rule.Next != previous || previous == None)
	t.Bounces = t.Bounces || rule.Steers && !steers
	this, other := &t.view.visits[n][0], &t.view.visits[n][1]
	if steers {
		this, other = other, this
	}
	if this.trace == t.view.traces {
		t.Loops = t.Loops || !this.done
		return this.cost
	}
	*this = visit{trace: t.view.traces}
	var cost float64
	if steers {
		cost = t.cross(n, rule.Next, other.trace == t.view.traces)
	}
	if !rule.Asks && (!steers || rule.MayBeGone) {
		cost = max(cost, t.route(n, rule.Steers))
	}
	this.done, this.cost = true, cost
	if other.trace != t.view.traces || !other.done {
		t.Visits = append(t.Visits, n)
	}
	return cost
}

func (t *tracer) route(n Node, again bool) (cost float64) {
	if t.routes.Delivers(n) {
		if !slices.Contains(t.Ends, n) {
			t.Ends = append(t.Ends, n)
		}
		return 0
	}
	t.Lost = t.Lost || len(t.routes.next[n]) == 0
	for _, next := range t.routes.next[n] {
		cost = max(cost, t.cross(n, next, again))
	}
	return cost
}

// cross takes a link. Again says that the trace may have taken it before.
func (t *tracer) cross(from, to Node, again bool) float64 {
	etx := t.view.ETX(from, to)
	t.Dead = t.Dead || t.view.Dead(from, to) || t.view.Banned(from) || to != None && t.view.Banned(to)
	if etx == 0 {
		t.Lost = true
		return 0
	}
	if s := (Step{from, to}); !again || !slices.Contains(t.Steps, s) {
		t.Steps = append(t.Steps, s)
	}
	return etx + t.visit(to, from)
}
