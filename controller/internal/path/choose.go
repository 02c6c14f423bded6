package path

import (
	"cmp"
	"net/netip"
	"slices"

	"o2o/controller/internal/mesh"
)

// A Reason says why traffic does not go as OLSR would send it.
type Reason uint8

// The reasons.
const (
	NoReason   Reason = iota
	Dead              // OLSR's way has a dead link or a banned router
	Bound             // OLSR's way leads to another gateway than the traffic's own
	Asked             // the operator has chosen a metric
	Spared            // OLSR's way has a frail relay, or takes replies through another NAT gateway
	Congestion        // OLSR's way is full
)

// Urgent reports whether OLSR's way is of no use to the traffic, so that any other is better even without proof.
func (r Reason) Urgent() bool { return r == Dead || r == Bound }

// A Query is where traffic has to go, and under which limits.
type Query struct {
	Routes *mesh.Routes
	// Origin is where the packets enter the mesh, or None. Starts is where they may first be steered, the likeliest first.
	Origin mesh.Node
	Starts []mesh.Node
	// End is the destination's router, or the gateway. None leaves the gateway to OLSR.
	End mesh.Node
	// Guess says that only the model has OLSR lead to that gateway.
	Guess bool
	// MaxDetour is by how much ETX a way round congestion or round gateways may be worse.
	MaxDetour float64
	// Replies are kept off other NAT gateways where that is free. If they are Diverted, it is a reason by itself.
	// Such a gateway would track them as needing no NAT, and the flow could never move there.
	Replies, Diverted bool
	// Pinned has routers keep the next hop that OLSR gives them now, so that a change of its mind moves no connection.
	Pinned bool
}

// A Plan is the next hops of some traffic.
type Plan struct {
	// Hops holds routers and their next hops, each after those that it leads to. They go by the addresses
	// that rules need, and so outlast a change of the topology. The zero Addr as a next hop stands for OLSR's.
	Hops   [][2]netip.Addr
	Reason Reason
}

// Next returns the next hop that the plan has for a router.
func (plan Plan) Next(router netip.Addr) (netip.Addr, bool) {
	if i := slices.IndexFunc(plan.Hops, func(h [2]netip.Addr) bool { return h[0] == router }); i >= 0 {
		return plan.Hops[i][1], true
	}
	return netip.Addr{}, false
}

// Steers reports whether the plan names any next hop.
func (plan Plan) Steers() bool {
	return slices.ContainsFunc(plan.Hops, func(h [2]netip.Addr) bool { return h[1].IsValid() })
}

// A Choice is a plan, with what it does in the planner's view.
type Choice struct {
	Plan
	Way *Leg
	// Gains says that the plan before would still have done.
	Gains bool
	// Stranded says that the traffic had a reason to leave OLSR's way, and that no other is sure to get it to its end.
	Stranded bool
}

// Choose returns the plan that traffic should have, if it has current. It is OLSR's unless there is a reason.
func (p Planner) Choose(q Query, current Plan, rested bool) Choice {
	olsr := p.View.TraceAll(q.Routes, q.Starts, nil)
	reason := p.reason(q, olsr, current)
	if reason == NoReason || q.End == mesh.None {
		c := p.follow(q, olsr)
		c.Stranded = reason != NoReason
		return c
	}
	best, p := p.Best(func(p Planner) *Leg { return p.find(q) }, q.Starts)
	if c, sure := p.obvious(best, reason, current); sure {
		return c
	}
	kept, works := p.Keep(q, current)
	usual := legOf(q, olsr)
	if current.Reason == Congestion && works && p.tolerable(q, kept.Way, usual, best, reason) {
		return kept
	}
	if reason == Congestion || reason == Spared && (best == nil || !p.spares(q, best, usual)) {
		return p.follow(q, olsr)
	}
	kept.Reason = reason
	switch {
	case best == nil && works:
		return kept
	case best == nil:
		c := p.follow(q, olsr)
		c.Stranded = true
		return c
	case !works || q.Diverted && p.passesGateway(q, kept.Way) && !p.passesGateway(q, best):
		return p.choice(best, reason)
	}
	// A plan whose routers have changed needs new rules anyway.
	complete := !slices.ContainsFunc(kept.Way.Routers(), func(n mesh.Node) bool {
		next, has := current.Next(p.Router(n))
		return p.Steers(n) && (!has || !next.IsValid() && n != q.End && reason == Asked)
	})
	moves, gains := p.Moves(kept.Way, best, q.Starts, rested)
	if !moves && complete {
		return kept
	}
	c := p.choice(best, reason)
	c.Gains = gains
	return c
}

// obvious takes the best way in the common cases, which have nothing to compare it with: traffic that must leave OLSR's has no plan, or just that one.
func (p Planner) obvious(best *Leg, reason Reason, current Plan) (c Choice, sure bool) {
	if best == nil || !reason.Urgent() || current.Reason == Congestion {
		return c, false
	}
	c = p.choice(best, reason)
	return c, len(current.Hops) == 0 && len(p.Stuck) == 0 || slices.Equal(c.Hops, current.Hops)
}

func (p Planner) reason(q Query, olsr mesh.Outcome, current Plan) Reason {
	switch {
	case olsr.Dead:
		return Dead
	case q.End == mesh.None:
		return NoReason
	case q.Routes.To == mesh.None && (olsr.OnlyEnd() != q.End || !olsr.Arrives()):
		return Bound
	case p.Metric != nil:
		return Asked
	case slices.ContainsFunc(olsr.Visits, p.View.Frail), q.Diverted && p.passesGateway(q, legOf(q, olsr)):
		return Spared
	case current.Reason == Congestion:
		return Congestion
	}
	return NoReason
}

// Follow returns the plan that leaves traffic to OLSR.
func (p Planner) Follow(q Query) Choice { return p.follow(q, p.View.TraceAll(q.Routes, q.Starts, nil)) }

func (p Planner) follow(q Query, olsr mesh.Outcome) Choice {
	// Ties can spread OLSR's way over much of a mesh. The routers that are left out ask if they see the traffic.
	const maxHops = 32
	leg := legOf(q, olsr)
	for _, n := range olsr.Visits {
		h := Hop{At: n, Next: mesh.None}
		if q.Pinned && olsr.OnlyEnd() == q.End && !olsr.Dead && n != q.End {
			h.Next = p.View.Default(n)
		}
		// Unless it is known where the traffic leaves, a gateway gets no rule. It will ask, which shows that.
		unknown := q.Routes.To == mesh.None && p.View.IsGateway(n) && (n != q.End || q.Guess) && !slices.Contains(q.Starts, n)
		if p.Steers(n) && !unknown {
			leg.Hops = append(leg.Hops, h)
		}
	}
	leg.Hops = leg.Hops[max(0, len(leg.Hops)-maxHops):]
	return p.choice(leg, NoReason)
}

// Keep returns a plan as it stands in this view, and whether it surely takes the traffic to its end.
func (p Planner) Keep(q Query, plan Plan) (c Choice, works bool) {
	v := p.View
	o := p.Trace(q, plan)
	c = Choice{Plan: Plan{slices.Clone(plan.Hops), plan.Reason}, Way: legOf(q, o)}
	works = o.Arrives() && !o.Bounces && o.OnlyEnd() == q.End
	for i, h := range plan.Hops {
		at, next := v.Node(h[0]), v.Node(h[1])
		if at == mesh.None || !slices.Contains(o.Visits, at) {
			continue
		}
		_, stuck := p.Stuck[at]
		works = works && (p.Steers(at) || stuck) && (next == mesh.None || p.canSteer(q.Routes, mesh.Step{From: at, To: next}))
		if p.Steers(at) && next != mesh.None { // the neighbour may now be heard on another radio
			c.Hops[i][1] = cmp.Or(p.Neighbour(at, next), h[1])
		}
	}
	return c, works
}

// Trace follows traffic through a plan's rules, and through those that are stuck.
func (p Planner) Trace(q Query, plan Plan) mesh.Outcome {
	return p.View.TraceAll(q.Routes, q.Starts, func(n mesh.Node) mesh.Rule {
		if !p.Steers(n) {
			return p.Stuck[n]
		}
		next, _ := plan.Next(p.Router(n))
		return mesh.Rule{Steers: next.IsValid(), Next: p.View.Node(next)}
	})
}

// Detour returns the cheapest sure way by the planner's metric, if traffic may take it to get round congestion.
func (p Planner) Detour(q Query) (Choice, bool) {
	plain := p
	plain.Metric, p.aroundGateways = nil, q.Replies
	direct, leg := plain.find(q), p.reach(q)
	if direct == nil || leg == nil || !plain.tolerable(q, leg, direct, direct, Congestion) {
		return Choice{}, false
	}
	return p.choice(leg, Congestion), true
}

// tolerable reports whether a way round congestion is not too much worse than the one that the traffic would have without it.
func (p Planner) tolerable(q Query, detour, olsr, best *Leg, reason Reason) bool {
	if reason != Congestion && best != nil {
		olsr = best
	}
	d, o := p.score(detour, q.Starts), p.score(olsr, q.Starts)
	return d.cost <= o.cost+q.MaxDetour+1e-6 && d.frail <= o.frail // sums of the same costs can differ in the last bit
}

func (p Planner) spares(q Query, best, olsr *Leg) bool {
	return p.score(best, q.Starts).frail < p.score(olsr, q.Starts).frail || q.Diverted && p.passesGateway(q, olsr) && !p.passesGateway(q, best)
}

func (p Planner) passesGateway(q Query, leg *Leg) bool {
	return q.Replies && slices.ContainsFunc(leg.Steps, func(s mesh.Step) bool { return s.To != q.End && p.View.IsGateway(s.To) })
}

// find returns the best sure way for a query, or nil.
func (p Planner) find(q Query) *Leg {
	leg := p.reach(q)
	if leg == nil || !p.passesGateway(q, leg) {
		return leg
	}
	p.aroundGateways = true
	if around := p.reach(q); around != nil && around.From == leg.From && p.ETX(around) <= p.ETX(leg)+q.MaxDetour {
		// Starts that have no way round the gateways keep the one through them.
		rest := slices.DeleteFunc(slices.Clone(q.Starts), func(n mesh.Node) bool { _, sure := around.tree.Cost(n); return sure })
		if len(rest) == 0 {
			return around
		}
		return p.join(around, leg.tree, q)
	}
	return leg
}

// join returns the ways of a leg's tree, and for routers that have none there those of another. These can only lead into the first.
func (p Planner) join(leg *Leg, other *Tree, q Query) *Leg {
	t := &Tree{cost: slices.Clone(other.cost), next: slices.Clone(other.next), steers: other.steers}
	for n := range mesh.Node(p.View.Len()) {
		if _, sure := leg.tree.Cost(n); sure {
			t.cost[n], t.next[n] = leg.tree.cost[n], leg.tree.next[n]
		}
	}
	return t.Leg(q.End, q.Starts...)
}

// reach searches for a way that does not start with the neighbour that the packets come from, which an agent refuses.
func (p Planner) reach(q Query) *Leg {
	leg := p.Tree(q.Routes, q.End).Leg(q.End, q.Starts...)
	if leg == nil || len(leg.Steps) == 0 {
		return leg
	}
	approach, _ := p.View.Approach(q.Routes, q.Origin, leg.From)
	turnsBack := func(s mesh.Step) bool {
		return s.From == leg.From && slices.Contains(approach, mesh.Step{From: s.To, To: s.From})
	}
	if turnsBack(leg.Steps[0]) {
		return p.only(func(s mesh.Step) bool { return !turnsBack(s) }).Tree(q.Routes, q.End).Leg(q.End, q.Starts...)
	}
	return leg
}

func legOf(q Query, o mesh.Outcome) *Leg { return &Leg{From: q.Starts[0], To: q.End, Steps: o.Steps} }

func (p Planner) choice(leg *Leg, reason Reason) Choice {
	c := Choice{Plan: Plan{Reason: reason, Hops: make([][2]netip.Addr, len(leg.Hops))}, Way: leg}
	for i, h := range leg.Hops {
		c.Hops[i] = [2]netip.Addr{p.Router(h.At), p.Neighbour(h.At, h.Next)}
	}
	return c
}
