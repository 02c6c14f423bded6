package inventory

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
)

// shownFor is how long a router that has gone is still shown as hybrid.
const shownFor = time.Minute

// Status returns the inventory's part of the status.
func (i *Inventory) Status() api.Status {
	v := i.View()
	s := api.Status{Nodes: v.Len()}
	for _, r := range i.routers {
		if r.ready {
			s.Connected++
		}
	}
	for _, l := range v.Graph().Links {
		if l.From.Less(l.To) {
			s.Links++
			if v.Dead(v.Node(l.From), v.Node(l.To)) {
				s.LinksDown++
			}
		}
	}
	if v.Stale && v.Len() > 0 {
		s.Warnings = append(s.Warnings, "The topology is out of date, so no traffic is newly taken off OLSR's paths. Check its source.")
	}
	return s
}

// Nodes lists the routers on the map, then any others that have connected.
func (i *Inventory) Nodes() []api.Node {
	v, nodes := i.View(), []api.Node{}
	for n, node := range v.Graph().Nodes {
		nodes = append(nodes, i.describe(i.byNode[n], api.Node{
			ID: node.ID, Addresses: node.Addrs, Networks: append([]netip.Prefix{}, node.Networks...),
			Gateway: node.Gateway(), Quarantined: v.Banned(mesh.Node(n)),
		}))
	}
	for _, addr := range slices.SortedFunc(maps.Keys(i.routers), netip.Addr.Compare) {
		n := api.Node{ID: addr, Addresses: []netip.Addr{addr}, Networks: []netip.Prefix{}, Quarantined: slices.Contains(i.banned, addr)}
		n = i.describe(i.routers[addr], n)
		if v.Node(addr) == mesh.None && n.State != api.Legacy {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

func (i *Inventory) describe(r *Router, n api.Node) api.Node {
	switch {
	case r == nil || r.conn == nil && i.Now.Sub(r.Left) > shownFor:
		n.State = api.Legacy
		return n
	case !r.ready:
		n.State = api.Away
	case r.Slow:
		n.State = api.Slow
	default:
		n.State = api.Connected
	}
	n.Rules, n.TableSize = i.Table(r.Addr)
	return n
}

// Links lists each direction of each link.
func (i *Inventory) Links() []api.Link {
	v, links := i.View(), []api.Link{}
	for _, l := range v.Graph().Links {
		links = append(links, api.Link{From: l.From, To: l.To, ETX: l.ETX, Up: !v.Dead(v.Node(l.From), v.Node(l.To))})
	}
	return links
}
