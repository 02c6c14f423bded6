package policy

import (
	"cmp"
	"net/netip"
	"slices"

	"o2o/controller/internal/inventory"
	"o2o/controller/internal/mesh"
	"o2o/olsr/info"
	of "o2o/ovs/openflow"
)

// A survey is what a plan has read of the mesh, apart from the room in the tables. Most new views
// differ only in costs, or in links that no policy names, and so need no new plan.
type survey struct {
	net        *inventory.Inventory
	view       *mesh.View // to be asked only about its nodes
	routers    []standing // by node
	links      map[mesh.Step]link
	announced  []announcement // by prefix, without default routes
	olsrRoutes int            // that every router has
}

// A standing is what a router is to the controller.
type standing struct {
	at            netip.Addr // if it is connected
	table         int        // its size, if it is or lately was
	masks, banned bool
}

// A link is the way from a router to the next on some path.
type link struct {
	exists, dead bool
	via          netip.Addr // the next hop of a static route
	neighbour    netip.Addr // and that of a rule
}

// An announcement is a router's network, or one of its addresses.
type announcement struct {
	prefix  netip.Prefix
	by      mesh.Node
	address bool
}

func newSurvey(net *inventory.Inventory) *survey {
	s, routes := &survey{net: net, view: net.View(), routers: standings(net), links: map[mesh.Step]link{}}, map[netip.Prefix]bool{}
	note := func(a announcement) {
		routes[a.prefix] = true
		if !isDefault(a.prefix) {
			s.announced = append(s.announced, a)
		}
	}
	for n, node := range s.view.Graph().Nodes {
		for _, addr := range node.Addrs {
			note(announcement{netip.PrefixFrom(addr, 32), mesh.Node(n), true})
		}
		for _, network := range node.Networks {
			note(announcement{network, mesh.Node(n), false})
		}
	}
	slices.SortStableFunc(s.announced, func(a, b announcement) int { return inOrder(a.prefix, b.prefix) })
	s.olsrRoutes = len(routes)
	return s
}

func standings(net *inventory.Inventory) []standing {
	v := net.View()
	routers := make([]standing, v.Len())
	for n := range mesh.Node(v.Len()) {
		at := net.Router(n)
		routers[n] = standing{at: at, masks: net.Extras(at)&of.ExtraMasks != 0, banned: v.Banned(n)}
		for _, addr := range v.Addrs(n) {
			_, size := net.Table(addr)
			routers[n].table = max(routers[n].table, size)
		}
	}
	return routers
}

func readLink(net *inventory.Inventory, step mesh.Step) link {
	v := net.View()
	return link{
		exists: v.ETX(step.From, step.To) > 0,
		dead:   v.Dead(step.From, step.To), via: cmp.Or(v.Interface(step.From, step.To), v.ID(step.To)), neighbour: net.Neighbour(step.From, step.To),
	}
}

func (s *survey) link(from, to mesh.Node) link {
	step := mesh.Step{From: from, To: to}
	l, read := s.links[step]
	if !read {
		l = readLink(s.net, step)
		s.links[step] = l
	}
	return l
}

// holds reports whether all that has been read is still so.
func (s *survey) holds() bool {
	same := func(a, b info.Node) bool {
		return slices.Equal(a.Addrs, b.Addrs) && slices.Equal(a.Networks, b.Networks)
	}
	if !slices.EqualFunc(s.view.Graph().Nodes, s.net.View().Graph().Nodes, same) || !slices.Equal(s.routers, standings(s.net)) {
		return false
	}
	for step, l := range s.links {
		if readLink(s.net, step) != l {
			return false
		}
	}
	return true
}

// overlapping returns the announcements around a prefix, the widest first, and then those within it.
func (s *survey) overlapping(p netip.Prefix) (found []announcement) {
	for bits := range p.Bits() + 1 {
		around := netip.PrefixFrom(p.Addr(), bits).Masked()
		i, _ := slices.BinarySearchFunc(s.announced, around, func(a announcement, p netip.Prefix) int { return inOrder(a.prefix, p) })
		for _, a := range s.announced[i:] {
			if a.prefix != around && (around != p || !p.Contains(a.prefix.Addr())) {
				break
			}
			found = append(found, a)
		}
	}
	return found
}

// checkOwner insists that OLSR takes all of a network to one router. A neighbour of it may have an address
// in there, as one on its LAN does; the way on to any other router could lead back to the ingress.
func (s *survey) checkOwner(n mesh.Node, network netip.Prefix) error {
	found, longest := s.overlapping(network), 0
	for _, a := range found {
		if a.by == n && !a.address && a.prefix.Bits() <= network.Bits() {
			longest = a.prefix.Bits()
		}
	}
	if longest == 0 {
		return refuse("%s must announce %s", s.view.ID(n), network)
	}
	for _, a := range found {
		switch {
		case a.by == n || a.prefix.Bits() < longest:
		case !a.address:
			return refuse("%s must be alone in announcing %s, but %s announces %s", s.view.ID(n), network, s.view.ID(a.by), a.prefix)
		case !s.link(n, a.by).exists:
			return refuse("%s holds the router %s, which is no neighbour of %s", network, a.prefix.Addr(), s.view.ID(n))
		}
	}
	return nil
}
