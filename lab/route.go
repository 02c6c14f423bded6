package lab

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Route is a static route, which wins over the routing daemon's for the same prefix. No topology source shows it.
type Route struct {
	To netip.Prefix `yaml:"to"`
	// Via names a neighbour on a radio, unless the route is Unreachable.
	Via         string `yaml:"via"`
	Unreachable bool   `yaml:"unreachable"`
}

// ownRouteMetric is below olsrd's.
const ownRouteMetric = 1

func (r *resolver) routes() {
	for i, n := range r.Nodes {
		for j, route := range n.Routes {
			path := fmt.Sprintf("nodes[%d].routes[%d]", i, j)
			r.require(route.To.Addr().Is4() && route.To == route.To.Masked(), path+".to", "must be an IPv4 network, such as 0.0.0.0/0")
			r.require(route.Unreachable == (route.Via == ""), path, "needs either via or unreachable")
			_, linked := r.radioHop(n, route.Via)
			r.require(linked || route.Via == "", path+".via", "%s has no link to %q", n.Name, route.Via)
		}
	}
}

// radioHop returns the first link from a router to a neighbour.
func (t Topology) radioHop(from NodeSpec, to string) (hop, bool) {
	for _, l := range t.Links {
		if l.A == from.Name && l.B == to || l.B == from.Name && l.A == to {
			far := t.Nodes[slices.IndexFunc(t.Nodes, func(n NodeSpec) bool { return n.Name == to })]
			pairs, _ := sharedRadios(from, far, l.Channel) // the links have been checked
			return hop{pairs[0].a, far.Radios[pairs[0].b].Address.Addr()}, true
		}
	}
	return hop{}, false
}

// writeOwnRoutes writes those of the node's Routes that leave by the radio, and the unreachable ones.
func (n *Node) writeOwnRoutes(radio int, link netlink.Link) error {
	for _, r := range n.Routes {
		route := &netlink.Route{Dst: ipNet(r.To), Priority: ownRouteMetric, Protocol: unix.RTPROT_STATIC, Type: unix.RTN_UNREACHABLE}
		if h, ok := n.lab.topology.radioHop(n.NodeSpec, r.Via); ok && h.radio != radio {
			continue
		} else if ok {
			route.Type, route.Gw, route.LinkIndex, route.Flags = unix.RTN_UNICAST, h.via.AsSlice(), link.Attrs().Index, int(netlink.FLAG_ONLINK)
		}
		if err := n.Netlink.RouteReplace(route); err != nil {
			return fmt.Errorf("%s: route to %s: %w", n.Name, r.To, err)
		}
	}
	return nil
}

// NextHop returns the router to which the node's kernel sends packets for dst. It is nil if that is no router, or there is no route.
func (n *Node) NextHop(dst netip.Addr) *Node {
	routes, err := n.Netlink.RouteGet(dst.AsSlice())
	if err != nil || len(routes) == 0 {
		return nil
	}
	via, _ := netip.AddrFromSlice(routes[0].Gw)
	for _, next := range n.lab.Nodes {
		if slices.Contains(n.lab.topology.meshAddrs(next.NodeSpec), via.Unmap()) {
			return next
		}
	}
	return nil
}

// meshAddrs returns a router's addresses on its radios and tunnels.
func (t Topology) meshAddrs(n NodeSpec) (addrs []netip.Addr) {
	for _, radio := range n.Radios {
		addrs = append(addrs, radio.Address.Addr())
	}
	for _, end := range t.tunnelEnds(n.Name) {
		addrs = append(addrs, end.addr)
	}
	return addrs
}
