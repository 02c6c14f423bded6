package steer

import (
	"maps"
	"net/netip"
	"slices"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
)

// Status returns the core's part of the status.
func (c *Core) Status() api.Status {
	s := api.Status{
		NAT: c.cfg.NAT, Nodes: c.topology.Len(), Gateways: c.gateways(), Counters: c.counters,
		ActiveFlows: c.active.Len(), RememberedFlows: c.asleep.Len(),
	}
	for _, r := range c.routers {
		if r.ready {
			s.Connected++
		}
	}
	v := c.view()
	for _, l := range v.Graph().Links {
		if l.From.Less(l.To) {
			if s.Links++; v.Dead(v.Node(l.From), v.Node(l.To)) {
				s.LinksDown++
			}
		}
	}
	return s
}

// Nodes lists the routers on the map, then any others that have connected.
func (c *Core) Nodes() []api.Node {
	v := c.view()
	nodes := []api.Node{}
	for i, n := range v.Graph().Nodes {
		nodes = append(nodes, c.describe(v.router(mesh.Node(i)), api.Node{
			ID: n.ID, Addresses: n.Addrs, Networks: append([]netip.Prefix{}, n.Networks...), Gateway: n.Gateway(),
		}))
	}
	for _, addr := range slices.SortedFunc(maps.Keys(c.routers), netip.Addr.Compare) {
		if v.Node(addr) == mesh.None && !c.dropped(c.routers[addr]) {
			nodes = append(nodes, c.describe(c.routers[addr], api.Node{ID: addr, Addresses: []netip.Addr{addr}, Networks: []netip.Prefix{}}))
		}
	}
	return nodes
}

// dropped reports whether a router has been away for so long that it is no longer shown as hybrid.
func (c *Core) dropped(r *router) bool { return r.conn == nil && c.now.Sub(r.left) > monitor.Silence }

func (c *Core) describe(r *router, n api.Node) api.Node {
	switch {
	case r == nil || c.dropped(r):
		n.State = api.Legacy
		return n
	case !r.ready:
		n.State = api.Away
	case r.slow:
		n.State = api.Slow
	default:
		n.State = api.Connected
	}
	n.Rules, n.TableSize = len(r.flows)+r.lent, r.size
	return n
}

// Links lists each direction of each link.
func (c *Core) Links() []api.Link {
	v := c.view()
	links := []api.Link{}
	for _, l := range v.Graph().Links {
		links = append(links, api.Link{From: l.From, To: l.To, ETX: l.ETX, Up: !v.Dead(v.Node(l.From), v.Node(l.To))})
	}
	return links
}

// gateways lists the gateways with their load.
func (c *Core) gateways() []api.Gateway {
	v := c.view()
	gateways := []api.Gateway{}
	for _, g := range v.Gateways() {
		gateways = append(gateways, api.Gateway{ID: v.ID(g), Capacity: c.capacity(g), Flows: c.load[v.ID(g)], Suspect: v.Suspect(g)})
	}
	return gateways
}

// Flows lists up to limit active flows, the newest first.
func (c *Core) Flows(limit int) []api.Flow {
	v := c.view()
	flows := []api.Flow{}
	for e := c.active.Back(); e != nil && len(flows) < limit; e = e.Prev() {
		f := e.Value.(*flow)
		out := api.Flow{
			Source: f.key.Src, Destination: f.key.Dst, Protocol: f.key.Proto, SourcePort: f.key.SrcPort, DestinationPort: f.key.DstPort,
			Gateway: f.exit, Steered: !f.follows, Since: f.since, Path: []netip.Addr{},
		}
		if c.start(f) != mesh.None {
			for _, n := range slices.Backward(c.way(f).Visits) {
				out.Path = append(out.Path, v.ID(n))
			}
		}
		flows = append(flows, out)
	}
	return flows
}
