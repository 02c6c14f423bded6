package steer

import (
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
)

const (
	// maxHeld bounds the packets that wait for one flow's rules. Further ones go on at once.
	maxHeld = 64
	// maxConnections bounds the connections of one pair that are told apart.
	maxConnections = 256
	// inFlight is how long after a rule was sent packets may still turn up that missed it.
	inFlight = time.Second
)

func (c *Core) packetIn(r *router, m openflow.PacketIn) {
	c.counters.PacketIns++
	p := packet{at: r, port: m.InPort(), frame: m.Data}
	var ok bool
	if p.key, p.opens, ok = parse(m.Data); !ok || !r.ready {
		p.release(rule{})
		return
	}
	c.dispatch(p)
}

func (c *Core) dispatch(p packet) {
	f := c.flows[p.key]
	if f == nil {
		f = c.flows[p.key.pair()]
	}
	if f != nil && c.outdated(f, p) {
		c.narrowDown(f)
		f = nil
	}
	if f == nil {
		c.admit(p)
	} else {
		c.resume(f, p)
	}
}

// release sends the packet on as a rule would. It does not go through the table, which may have lost the rule.
func (p packet) release(x rule) {
	p.at.send(0, openflow.PacketOut{InPort: p.port, Actions: []openflow.Action{x.action()}, Data: p.frame})
}

// resume handles a packet of a known flow.
func (c *Core) resume(f *flow, p packet) {
	x, has := f.rule(p.at, true)
	switch {
	case f.update != nil && len(f.update.held) < maxHeld:
		f.update.held = append(f.update.held, p)
	case f.update != nil:
		p.release(f.update.route.rule(p.at))
	case has:
		if !x.retired && (x.missing || c.now.Sub(x.sent) > inFlight) {
			c.install(f, x)
			c.measure(f)
		}
		p.release(x)
	default:
		f.latest = p.key
		c.wake(f)
		c.witness(f, p)
		f.enter(p.at, p.local())
		f.local = f.local || p.local()
		c.apply(f, c.repair(f), &update{held: []packet{p}})
	}
}

// witness binds a flow to the gateway at which it has turned up, unless it can be steered to its own.
// That is how the controller learns which gateway OLSR has really chosen.
func (c *Core) witness(f *flow, p packet) {
	v := c.view()
	n := v.Node(p.at.addr)
	if p.local() || !v.IsGateway(n) || len(f.entries) == 0 {
		return
	}
	if _, sure := c.toward(f, v.Node(f.gateway), doubtStuck); sure {
		return
	}
	if r, ok := c.toward(f, v.Node(f.gateway), trustStuck); ok && r.rule(p.at).kind == outward {
		return // it is only passing through
	}
	// So the routers that are away do not have their rules any more.
	f.dropRules(func(x rule) bool { return !x.at.ready })
	if f.gateway.IsValid() && f.gateway != v.ID(n) {
		c.counters.Moves++
	}
	f.gateway = v.ID(n)
}

// admit gives a new flow its gateway.
func (c *Core) admit(p packet) {
	f := &flow{key: p.key.pair(), latest: p.key, entries: []*router{p.at}, local: p.local()}
	siblings := c.siblings(f.key)
	learning := c.now.Sub(p.at.since) < c.cfg.Learn
	var r route
	switch {
	case c.cfg.NAT && !p.opens && (p.key.tcp() || learning):
		// The connection may have begun unseen, and then NAT ties it to OLSR's gateway.
		c.inherited = c.inherited || p.key.tcp()
		r = c.repair(f)
	case len(siblings) == 0:
		r = c.choose(f)
	default:
		r = c.join(f, siblings)
	}

	// A rule for the pair would take all its connections along, also those that are not known yet.
	usual := c.olsrGateway(p.at)
	diverted := !r.follows && r.gateway != usual
	elsewhere := slices.ContainsFunc(siblings, func(s *flow) bool {
		return s.gateway != r.gateway && (diverted || s.gateway.IsValid() && s.gateway != usual)
	})
	if c.cfg.NAT && len(siblings) < maxConnections && (elsewhere || diverted && learning && c.inherited) {
		f.key = p.key
	}
	if !c.enrol(f, &p.at.account) {
		c.counters.Refused++
		p.release(rule{})
		return
	}
	c.wake(f)
	c.counters.Setups++
	u := &update{held: []packet{p}, fresh: true}
	u.claims = c.cfg.NAT && diverted && p.at.extras&openflow.ExtraLate != 0
	c.apply(f, r, u)
}

// join returns the route by which a new connection gets the gateway of its pair's others, or else OLSR's.
func (c *Core) join(f *flow, siblings []*flow) route {
	g := siblings[0].gateway
	if !slices.ContainsFunc(siblings, func(s *flow) bool { return s.gateway != g }) {
		if r, ok := c.toward(f, c.topology.Node(g), doubtStuck); ok && r.fits(f) && !c.turnsBack(f, r) {
			return r
		}
	}
	return c.repair(f)
}

// siblings returns the connections of a pair that have flows of their own, having made room for one more if it can.
func (c *Core) siblings(pair Key) []*flow {
	if flows := c.connections[pair]; len(flows) >= maxConnections {
		if i := slices.IndexFunc(flows, func(f *flow) bool { return !f.active }); i >= 0 {
			c.forget(flows[i])
		}
	}
	return c.connections[pair]
}

// olsrGateway returns the gateway that OLSR alone gives a router, or the zero Addr if there is a tie or none.
func (c *Core) olsrGateway(r *router) netip.Addr {
	v := c.view()
	n := v.Node(r.addr)
	if n == mesh.None {
		return netip.Addr{}
	}
	return v.ID(v.Trace(v.ToInternet(), n, nil).OnlyEnd())
}

// outdated reports whether a packet is more likely to belong to a connection that began while the
// router was away than to one that has slept since before. The first kind shows itself at once.
func (c *Core) outdated(f *flow, p packet) bool {
	r := p.at
	if f.active || f.key.narrow() || f.since.After(r.since) || p.key.tcp() && p.key == f.latest {
		return false
	}
	away := r.since.Sub(r.left)
	return c.now.Sub(r.since) < min(max(away, 2*time.Second), c.cfg.Idle) &&
		f.gateway.IsValid() && f.gateway != c.olsrGateway(r)
}

// narrowDown gives up a sleeping pair's gateway, except for the one connection that is known to use it.
func (c *Core) narrowDown(f *flow) {
	c.forget(f)
	if f.latest.tcp() && c.flows[f.latest] == nil {
		c.enrol(&flow{key: f.latest, latest: f.latest, gateway: f.gateway, since: c.now}, f.account)
	}
}
