package steer

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
)

// minSaving is the ETX that a new path must save before a flow leaves one that works.
const minSaving = 1

// reconnectWithin is how long after one router of an adopted path the others are expected.
const reconnectWithin = 5 * time.Second

func (c *Core) capacity(gateway mesh.Node) float64 {
	for _, addr := range c.topology.Addrs(gateway) {
		if capacity, ok := c.cfg.Capacity[addr]; ok {
			return capacity
		}
	}
	return c.cfg.DefaultCapacity
}

// strain returns a gateway's load for its capacity, if it had the flow.
func (c *Core) strain(f *flow, gateway mesh.Node) float64 {
	id := c.topology.ID(gateway)
	load := c.load[id]
	if f.exit != id {
		load++
	}
	return float64(load) / c.capacity(gateway)
}

// choose returns the route to the least strained gateway within reach, whichever the flow has now.
func (c *Core) choose(f *flow) route {
	v, start := c.view(), c.start(f)
	if start == mesh.None {
		return c.follow(f, netip.Addr{})
	}
	type option struct {
		gateway      mesh.Node
		cost, strain float64
	}
	var options []option
	best := math.Inf(1)
	olsr := v.Trace(v.ToInternet(), start, nil)
	if olsr.Arrives() {
		best = v.Price(olsr)
	}
	for _, g := range v.Gateways() {
		// Traffic that has got to a gateway is not sent back on the air. What a gateway
		// itself puts on the air is not meant for its own uplink.
		if v.IsGateway(start) && (g == start) == f.local {
			continue
		}
		if cost, sure := c.treeTo(f, g, doubtStuck).Cost(start); sure {
			options, best = append(options, option{g, cost, c.strain(f, g)}), min(best, cost)
		}
	}
	slices.SortStableFunc(options, func(a, b option) int {
		return cmp.Or(cmp.Compare(a.strain, b.strain), cmp.Compare(a.cost, b.cost))
	})
	for _, o := range options {
		if o.cost > best+c.cfg.MaxDetour+1e-6 { // sums of the same costs can differ in the last bit
			continue
		}
		if o.gateway != olsr.OnlyEnd() && olsr.Arrives() && c.repliesPassGateway(f, o.gateway) {
			continue
		}
		if r, _ := c.toward(f, o.gateway, doubtStuck); r.fits(f) && !c.turnsBack(f, r) {
			return r
		}
	}
	return c.follow(f, netip.Addr{})
}

// turnsBack reports whether a route may start with the neighbour that the packets come from, which an
// agent refuses. That neighbour is a hybrid router that did not ask, or whose question is still on its way.
func (c *Core) turnsBack(f *flow, r route) bool {
	v := c.view()
	next := v.Node(r.rule(f.entries[0]).next)
	passes := func(from, through mesh.Node) bool {
		return slices.Contains(v.Trace(v.ToInternet(), from, nil).Visits, through)
	}
	if f.local || next == mesh.None || !passes(next, c.start(f)) {
		return false
	}
	source := c.source(f)
	return source == mesh.None || passes(source, next)
}

// source returns the router at which the flow's packets enter the mesh, or None if that is not known.
func (c *Core) source(f *flow) mesh.Node {
	if n := c.topology.Node(f.key.Src); n != mesh.None {
		return n
	}
	return c.topology.Announcer(f.key.Src)
}

// repliesPassGateway reports whether OLSR may take the replies from one NAT gateway through another.
// The kernel of that one would track them as a connection that needs no NAT. If the flow later had
// to leave there, it would keep its private address, and be lost for as long as it went on sending.
func (c *Core) repliesPassGateway(f *flow, gateway mesh.Node) bool {
	v, source := c.view(), c.source(f)
	if source == mesh.None {
		source = c.start(f)
	}
	return c.passesGateway(v.Trace(v.To(source), gateway, nil), gateway, source)
}

// review moves a flow if, and only if, there is a reason.
func (c *Core) review(f *flow) {
	switch {
	case !f.active:
	case f.update != nil:
		f.update.outdated = true
	case !f.adopted.IsZero() && c.now.Sub(f.adopted) >= reconnectWithin:
		f.adopted = time.Time{} // its rules for the replies did not outlast the controller
		c.apply(f, c.repair(f), &update{})
	case !c.sound(f):
		c.apply(f, c.repair(f), &update{})
	case !c.cfg.NAT:
		// Each move lowers the greater of two strains, so the moves come to an end.
		v := c.view()
		if r := c.choose(f); !r.follows && c.strain(f, v.Node(r.gateway)) < c.strain(f, v.Node(f.gateway)) {
			c.apply(f, r, &update{})
		}
	}
}

// sound reports whether the flow's rules surely take it to its gateway and back, by a path that is good enough.
func (c *Core) sound(f *flow) bool {
	v := c.view()
	gateway, start := v.Node(f.gateway), c.start(f)
	if f.follows || start == mesh.None || !v.IsGateway(gateway) {
		return false
	}
	way := c.trace(f, v.ToInternet(), start, true)
	if !way.Arrives() || way.Bounces || len(way.Ends) > 0 && way.OnlyEnd() != gateway {
		return !way.Dead && c.now.Sub(f.adopted) < reconnectWithin
	}
	tree, welcome := c.treeTo(f, gateway, doubtStuck), f.welcome
	f.welcome = nil
	if c.misplaced(way, tree, start, welcome) {
		return false
	}
	for _, e := range f.entries[1:] {
		if n := v.Node(e.addr); n != mesh.None && !c.trace(f, v.ToInternet(), n, true).Arrives() {
			return false
		}
	}
	return c.repliesSound(f, gateway, welcome)
}

func (c *Core) repliesSound(f *flow, gateway mesh.Node, welcome []netip.Addr) bool {
	replies := c.replies(f)
	if !replies.Arrives() || len(replies.Visits) == 0 {
		return replies.Arrives()
	}
	tree, home := c.treeHome(f, gateway), c.home(f)
	if _, sure := tree.Cost(gateway); sure && c.passesGateway(replies, gateway, home) && !c.passesGateway(tree.Way(gateway), gateway, home) {
		return false
	}
	return !c.misplaced(replies, tree, gateway, welcome)
}

// misplaced reports whether a way is much longer than the best one, burdens more frail routers, or still
// avoids a router that is welcome again.
func (c *Core) misplaced(way mesh.Outcome, tree *mesh.Tree, from mesh.Node, welcome []netip.Addr) bool {
	v := c.view()
	cost, sure := tree.Cost(from)
	if tooLong := way.Cost > cost+max(c.cfg.MaxDetour, minSaving); tooLong || !sure || v.Burden(way)+len(welcome) == 0 {
		return tooLong
	}
	best := tree.Way(from)
	return v.Burden(best) < v.Burden(way) || v.Price(way) > v.Price(best)+max(c.cfg.MaxDetour, minSaving) || slices.ContainsFunc(welcome, func(addr netip.Addr) bool {
		return slices.Contains(best.Visits, v.Node(addr)) && !slices.Contains(way.Visits, v.Node(addr))
	})
}

// repair returns the best route that keeps the flow's gateway. It gives the gateway up only when that is of no more use.
func (c *Core) repair(f *flow) route {
	v, start := c.view(), c.start(f)
	steered := slices.ContainsFunc(f.rules, func(x rule) bool { return x.kind == outward && !x.retired })
	switch {
	case start == mesh.None && steered:
		return f.asIs()
	case start == mesh.None:
		return c.follow(f, f.gateway)
	}
	olsr := v.Trace(v.ToInternet(), start, nil)
	gateway := v.Node(f.gateway)
	switch {
	case f.gateway.IsValid():
	case !c.cfg.NAT:
		return c.choose(f)
	case !olsr.Dead:
		if end := v.Node(c.knownExit(f)); end != mesh.None && v.Burden(olsr) > 0 && c.misplaced(olsr, c.treeTo(f, end, doubtStuck), start, nil) {
			if r, ok := c.toward(f, end, doubtStuck); ok && r.fits(f) {
				return r
			}
		}
		return c.follow(f, f.gateway)
	default:
		gateway = olsr.OnlyEnd() // where the flow went until the link died
	}
	if !c.cfg.NAT && gateway != mesh.None && v.Suspect(gateway) {
		return c.choose(f)
	}

	// A table is overfilled only for a flow that OLSR would not take to its gateway.
	if r, ok := c.toward(f, gateway, doubtStuck); ok {
		if !steered && olsr.Arrives() && olsr.OnlyEnd() == gateway && !r.fits(f) {
			return c.follow(f, f.gateway)
		}
		return r
	}
	if steered {
		if r, ok := c.hope(f, gateway); ok {
			return r
		}
	}
	if r, ok := c.intercept(f, gateway); ok && c.cfg.NAT {
		return r
	}
	return c.choose(f)
}

// knownExit returns the flow's gateway, or the zero Addr if that is only a guess at OLSR's choice.
// A flow that is steered to another than its own loses its connections.
func (c *Core) knownExit(f *flow) netip.Addr {
	if gateways := c.topology.Gateways(); len(gateways) == 1 && !f.gateway.IsValid() {
		return c.topology.ID(gateways[0])
	}
	return f.gateway
}

// hope returns a route that may take a steered flow to its gateway, for when none is sure to.
// That is better than breaking the flow's connections, unless it may loop.
func (c *Core) hope(f *flow, gateway mesh.Node) (route, bool) {
	v, patient := c.view(), c.now.Before(f.patientUntil)
	way := c.trace(f, v.ToInternet(), c.start(f), true)
	if way.Loops && f.adopted.IsZero() && !slices.ContainsFunc(f.rules, func(x rule) bool { return !x.at.ready }) {
		return route{}, false // no router's return would end this loop
	}
	if !patient && (!c.cfg.NAT || way.Loops) {
		return route{}, false
	}
	if way.Arrives() && slices.Contains(way.Ends, gateway) && c.replies(f).Arrives() && !f.asking() {
		return f.asIs(), true
	}
	if r, ok := c.toward(f, gateway, trustStuck); ok {
		return r, true
	}
	return f.asIs(), !way.Dead && (patient || way.Arrives() && v.IsGateway(gateway))
}
