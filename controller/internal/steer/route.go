package steer

import (
	"net/netip"
	"slices"

	"o2o/controller/internal/mesh"
)

// A route is a decision about a flow, with all the rules that it takes.
type route struct {
	gateway, exit netip.Addr // as in flow
	follows       bool
	rules         []rule // each forward rule after those that it leads to
}

// rule returns the forward rule for a router, or else one that leaves packets to OLSR.
func (r route) rule(at *router) rule {
	if i := r.index(at, true); i >= 0 {
		return r.rules[i]
	}
	return rule{at: at, kind: following}
}

func (r route) index(at *router, forward bool) int {
	return slices.IndexFunc(r.rules, func(x rule) bool { return x.at == at && x.forward() == forward })
}

func (r *route) add(x rule) {
	if r.index(x.at, x.forward()) < 0 {
		r.rules = append(r.rules, x)
	}
}

// cover leaves the flow to OLSR at those of its entries that the route does not pass, so that they stop asking.
func (r route) cover(f *flow) route {
	for _, e := range f.entries {
		r.add(rule{at: e, kind: following})
	}
	return r
}

// fits reports whether the routers have room for the rules that the flow does not have yet.
func (r route) fits(f *flow) bool {
	for _, x := range r.rules {
		need := 0
		for _, y := range r.rules {
			if old, has := f.rule(y.at, y.forward()); y.at == x.at && y.kind != following && (!has || old.kind == following) {
				need++
			}
		}
		if need > max(x.at.room(), 0) {
			return false
		}
	}
	return true
}

// trust says what to assume of the rules on routers that are away.
type trust bool

const (
	doubtStuck trust = false // they may be there or not
	trustStuck trust = true
)

// start returns the flow's first router, or None if that is not on the map.
func (c *Core) start(f *flow) mesh.Node { return c.topology.Node(f.entries[0].addr) }

// stuck returns the flow's rules on the routers that cannot be steered any more.
func (c *Core) stuck(f *flow, t trust) (stuck map[mesh.Node]mesh.Rule) {
	v := c.view()
	for _, x := range f.rules {
		if n := v.Node(x.at.addr); x.kind == outward && x.next.IsValid() && !x.missing && !x.at.steerable() && n != mesh.None {
			if stuck == nil {
				stuck = map[mesh.Node]mesh.Rule{}
			}
			stuck[n] = mesh.Rule{Steers: true, Next: v.Node(x.next), MayBeGone: t == doubtStuck && !x.at.ready}
		}
	}
	return stuck
}

func (c *Core) treeTo(f *flow, gateway mesh.Node, t trust) *mesh.Tree {
	v := c.view()
	return v.Tree(v.ToInternet(), gateway, c.stuck(f, t))
}

// treeHome is for the replies of a flow that has a home. They avoid other NAT gateways if a way
// within MaxDetour does; see repliesPassGateway.
func (c *Core) treeHome(f *flow, gateway mesh.Node) *mesh.Tree {
	v, home := c.view(), c.home(f)
	direct := v.Tree(v.To(home), home, nil)
	if _, sure := direct.Cost(gateway); !sure || !c.passesGateway(direct.Way(gateway), gateway, home) {
		return direct
	}
	around := v.TreeBy(v.To(home), home, nil, v.AroundGateways(home, func(_ mesh.Step, etx float64) float64 { return etx }))
	if _, sure := around.Cost(gateway); !sure || v.Price(around.Way(gateway)) > v.Price(direct.Way(gateway))+c.cfg.MaxDetour {
		return direct
	}
	return around
}

// passesGateway reports whether a way may lead through a NAT gateway between its ends.
func (c *Core) passesGateway(way mesh.Outcome, from, to mesh.Node) bool {
	return c.cfg.NAT && slices.ContainsFunc(way.Visits, func(n mesh.Node) bool { return n != from && n != to && c.topology.IsGateway(n) })
}

// toward returns the route to a gateway, if there is a sure way from the flow's first router.
func (c *Core) toward(f *flow, gateway mesh.Node, t trust) (route, bool) {
	v := c.view()
	if !v.IsGateway(gateway) || c.start(f) == mesh.None {
		return route{}, false
	}
	r := route{gateway: v.ID(gateway), exit: v.ID(gateway)}
	if !c.addOutward(&r, f, c.treeTo(f, gateway, t)) {
		return route{}, false
	}
	if c.home(f) != mesh.None {
		c.addHomeward(&r, c.treeHome(f, gateway), gateway)
	}
	return r.cover(f), true
}

// addOutward adds the rules from the flow's entries along a tree, unless the first entry has no sure way.
func (c *Core) addOutward(r *route, f *flow, tree *mesh.Tree) bool {
	v := c.view()
	for i, e := range f.entries {
		n, depth := v.Node(e.addr), 0
		if i > 0 {
			if depth = maxDepth / 2; n == mesh.None {
				continue
			}
		}
		if _, sure := tree.Cost(n); sure {
			for _, h := range tree.Hops(n) {
				r.add(v.rule(h, rule{kind: outward, gateway: r.gateway, depth: min(depth+h.Depth, maxDepth)}))
			}
		} else if i == 0 {
			return false
		}
	}
	return true
}

// addHomeward adds the rules for the replies, unless the gateway has no sure way along the tree.
func (c *Core) addHomeward(r *route, tree *mesh.Tree, gateway mesh.Node) bool {
	_, sure := tree.Cost(gateway)
	if sure {
		for _, h := range tree.Hops(gateway) {
			if h.Next != mesh.None {
				r.add(c.view().rule(h, rule{kind: homeward}))
			}
		}
	}
	return sure
}

// intercept returns a route that lets OLSR carry the flow until it meets a sure way to the gateway.
// It reports whether that can happen, which then depends on a tie-break.
func (c *Core) intercept(f *flow, gateway mesh.Node) (route, bool) {
	v := c.view()
	if !v.IsGateway(gateway) {
		return route{}, false
	}
	tree := c.treeTo(f, gateway, doubtStuck)
	r, met := route{gateway: v.ID(gateway), exit: v.ID(gateway)}, false
	way := v.Trace(v.ToInternet(), c.start(f), func(n mesh.Node) mesh.Rule {
		_, sure := tree.Cost(n)
		return mesh.Rule{Asks: sure}
	})
	for _, n := range way.Visits {
		if _, sure := tree.Cost(n); sure {
			met = true
			for _, h := range tree.Hops(n) {
				r.add(v.rule(h, rule{kind: outward, gateway: r.gateway, depth: min(1+h.Depth, maxDepth)}))
			}
		}
	}
	return r.cover(f), met && !way.Dead
}

// rule completes x for a hop.
func (v *view) rule(h mesh.Hop, x rule) rule {
	if x.at = v.router(h.At); h.Next != mesh.None {
		x.next = v.address(h.At, h.Next)
	}
	return x
}

// home returns the router to which replies can be steered, or None. Packets for a router's own address bypass all rules.
func (c *Core) home(f *flow) mesh.Node {
	if c.topology.Node(f.key.Src) != mesh.None {
		return mesh.None
	}
	return c.topology.Announcer(f.key.Src)
}

// follow returns the route that leaves a flow to OLSR, and bound to gateway.
func (c *Core) follow(f *flow, gateway netip.Addr) route {
	v := c.view()
	r := route{gateway: gateway, exit: gateway, follows: true}
	if c.start(f) == mesh.None {
		return r.cover(f)
	}
	way := v.Trace(v.ToInternet(), c.start(f), nil)
	if !gateway.IsValid() {
		r.exit = v.ID(way.OnlyEnd())
	}
	for _, n := range way.Visits {
		// A gateway without a rule will ask, which shows where the flow really leaves.
		if asks := c.cfg.NAT && v.IsGateway(n) && v.ID(n) != gateway; v.Steerable(n) && !asks {
			r.add(rule{at: v.router(n), kind: following})
		}
	}
	return r.cover(f)
}

// asIs returns the route that the flow has.
func (f *flow) asIs() route {
	r := route{gateway: f.gateway, exit: f.gateway, follows: f.follows}
	for _, x := range f.rules {
		if !x.retired {
			r.add(x)
		}
	}
	return r.cover(f)
}

// trace follows the flow's packets, or its replies, from a router through the rules that are in place.
func (c *Core) trace(f *flow, routes *mesh.Routes, from mesh.Node, forward bool) mesh.Outcome {
	v := c.view()
	silent := false
	way := v.Trace(routes, from, func(n mesh.Node) mesh.Rule {
		r := v.router(n)
		x, has := f.rule(r, forward)
		if !has {
			return mesh.Rule{Asks: forward && v.Steerable(n)}
		}
		silent = silent || r.lost(x.next)
		return mesh.Rule{Steers: x.next.IsValid(), Next: v.Node(x.next), MayBeGone: !r.ready}
	})
	way.Dead = way.Dead || silent
	return way
}

// replies traces the way home of a steered flow, as far as that is known.
func (c *Core) replies(f *flow) mesh.Outcome {
	v := c.view()
	gateway, home := v.Node(f.gateway), c.home(f)
	if f.follows || gateway == mesh.None || home == mesh.None {
		return mesh.Outcome{}
	}
	return c.trace(f, v.To(home), gateway, false)
}
