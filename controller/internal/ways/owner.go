package ways

import (
	"fmt"
	"net/netip"

	"o2o/controller/internal/mesh"
)

// Owner returns the one router that OLSR takes every address of a prefix to, or None for a prefix
// that only default routes cover, as for 0.0.0.0/0. It fails for any other.
func Owner(m *mesh.Map, p netip.Prefix) (mesh.Node, error) {
	if n := m.Node(p.Addr()); p.Bits() == 0 || p.IsSingleIP() && n != mesh.None {
		return n, nil
	}
	owner, rival, longest := mesh.None, mesh.None, 0
	nodes := m.Graph().Nodes
	for i, n := range nodes {
		for _, net := range n.Networks {
			switch bits := net.Bits(); {
			case bits == 0 || bits > p.Bits() || bits < longest || !net.Contains(p.Addr()):
			case bits == longest:
				rival = mesh.Node(i)
			default:
				owner, rival, longest = mesh.Node(i), mesh.None, bits
			}
		}
	}
	if rival != mesh.None {
		return mesh.None, fmt.Errorf("both %s and %s announce %s", m.ID(owner), m.ID(rival), plain(p))
	}
	for i, n := range nodes {
		if mesh.Node(i) == owner {
			continue
		}
		for _, addr := range n.Addrs {
			if p.Contains(addr) {
				return mesh.None, fmt.Errorf("%s is not one router's: it holds the address %s", p, addr)
			}
		}
		for _, net := range n.Networks {
			if net.Bits() > p.Bits() && p.Contains(net.Addr()) {
				return mesh.None, fmt.Errorf("%s is not one router's: %s announces %s", p, n.ID, net)
			}
		}
	}
	if owner == mesh.None && p.Addr().IsPrivate() {
		return mesh.None, fmt.Errorf("no router announces %s", plain(p))
	}
	return owner, nil
}

func plain(p netip.Prefix) string {
	if p.IsSingleIP() {
		return p.Addr().String()
	}
	return p.String()
}
