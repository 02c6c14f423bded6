package steer

import (
	"cmp"
	"net/netip"
	"slices"

	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
)

// The methods here share the core's routers and its view with the rest of the controller; see fabric.Net.

// View returns the mesh as the core sees it.
func (c *Core) View() *mesh.View { return c.view().View }

// Router returns the address under which a node is connected.
func (c *Core) Router(n mesh.Node) netip.Addr {
	if r := c.view().router(n); r != nil && r.ready {
		return r.addr
	}
	return netip.Addr{}
}

// Neighbour returns the address by which a router names a neighbour.
func (c *Core) Neighbour(from, to mesh.Node) netip.Addr {
	if v := c.view(); v.router(from) != nil {
		return v.address(from, to)
	}
	return netip.Addr{}
}

// Send queues a message for a router.
func (c *Core) Send(router netip.Addr, xid uint32, m openflow.Message) {
	if r := c.routers[router]; r != nil {
		r.send(xid, m)
	}
}

// Extras returns what a router has granted.
func (c *Core) Extras(router netip.Addr) openflow.Extras {
	if r := c.routers[router]; r != nil {
		return r.extras
	}
	return 0
}

// Table returns how many rules a router has, and how many it can have.
func (c *Core) Table(router netip.Addr) (used, size int) {
	if r := c.routers[router]; r != nil {
		return len(r.flows) + r.lent, r.size
	}
	return 0, 0
}

// Room returns for how many more rules a router has room.
func (c *Core) Room(router netip.Addr) int {
	if r := c.routers[router]; r != nil {
		return r.room()
	}
	return 0
}

// Occupy counts rules that are not the core's.
func (c *Core) Occupy(router netip.Addr, rules int) {
	if r := c.routers[router]; r != nil {
		r.lent += rules
	}
}

// Exit returns the gateway by which traffic from one address to an Internet address must leave, if its
// first hybrid router is from: the pair's, or else OLSR's. It is the zero Addr if that is not known.
// The pair keeps that gateway for Remember, also while the rules of others hide its traffic from the core.
func (c *Core) Exit(from mesh.Node, src, dst netip.Addr) netip.Addr {
	r, key := c.view().router(from), Key{Src: src, Dst: dst}
	if r == nil {
		return netip.Addr{}
	}
	gateway, f := c.olsrGateway(r), c.flows[key]
	if f != nil && c.topology.IsGateway(c.topology.Node(f.gateway)) {
		gateway = f.gateway
	}
	elsewhere := func(n *flow) bool { return cmp.Or(n.gateway, c.olsrGateway(r)) != gateway }
	if c.cfg.NAT && (f != nil && c.outdated(f, packet{at: r}) || slices.ContainsFunc(c.connections[key], elsewhere)) {
		return netip.Addr{} // its connections may not all have the same
	}
	if f != nil && f.active || !c.cfg.NAT {
		return gateway
	}
	latest := Key{}
	if f != nil {
		latest = f.latest
		c.forget(f)
	}
	c.enrol(&flow{key: key, latest: latest, gateway: gateway, since: c.now}, &r.account)
	return gateway
}

// Shun names the routers that paths avoid if they can, and those that they never use.
func (c *Core) Shun(frail, banned []netip.Addr) {
	if slices.Equal(frail, c.frail) && slices.Equal(banned, c.banned) {
		return
	}
	welcome := slices.DeleteFunc(slices.Concat(c.frail, c.banned), func(a netip.Addr) bool {
		return slices.Contains(frail, a) || slices.Contains(banned, a)
	})
	if len(welcome) > 0 {
		for f := range all(&c.active) {
			f.welcome = welcome
		}
	}
	c.frail, c.banned = frail, banned
	c.changed()
}
