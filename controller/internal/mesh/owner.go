package mesh

import (
	"fmt"
	"net/netip"
)

// Owner returns the one router that OLSR takes every address of a prefix to, or None for a prefix
// that only default routes cover, as for 0.0.0.0/0. It fails for any other.
func (m *Map) Owner(p netip.Prefix) (Node, error) {
	if n := m.Node(p.Addr()); p.Bits() == 0 || p.IsSingleIP() && n != None {
		return n, nil
	}
	owner, rival, longest := None, None, 0
	nodes := m.Graph().Nodes
	for i, n := range nodes {
		for _, net := range n.Networks {
			switch bits := net.Bits(); {
			case bits == 0 || bits > p.Bits() || bits < longest || !net.Contains(p.Addr()):
			case bits == longest:
				rival = Node(i)
			default:
				owner, rival, longest = Node(i), None, bits
			}
		}
	}
	if rival != None {
		return None, fmt.Errorf("both %s and %s announce %s", m.ID(owner), m.ID(rival), plain(p))
	}
	for i, n := range nodes {
		if Node(i) == owner {
			continue
		}
		for _, addr := range n.Addrs {
			if p.Contains(addr) {
				return None, fmt.Errorf("%s is not one router's: it holds the address %s", p, addr)
			}
		}
		for _, net := range n.Networks {
			if net.Bits() > p.Bits() && p.Contains(net.Addr()) {
				return None, fmt.Errorf("%s is not one router's: %s announces %s", p, n.ID, net)
			}
		}
	}
	if owner == None && p.Addr().IsPrivate() {
		return None, fmt.Errorf("no router announces %s", plain(p))
	}
	return owner, nil
}

func plain(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}
