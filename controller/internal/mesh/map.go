// Package mesh is the controller's model: the topology, and where packets go in it. Routers that are not
// steered forward by OLSR, whose choice between equally good next hops nobody else can know.
//
// Nothing here does I/O or is safe for concurrent use.
package mesh

import (
	"net/netip"
	"slices"

	"o2o/olsr/info"
)

// A Node is a router's number in one Map. It means nothing in another.
type Node int

// None is no router.
const None Node = -1

type edge struct {
	peer Node
	etx  float64
	addr netip.Addr // of the receiving interface, if known
}

// A Map is a topology as OLSR sees it.
type Map struct {
	graph    info.Graph
	nodes    map[netip.Addr]Node
	owners   map[netip.Prefix]Node // None where several routers announce the prefix
	lengths  []int                 // of those prefixes, the longest first
	out      [][]edge
	in       [][]Link
	gateways []Node
	exits    []Node // the gateways that OLSR's default routes lead to
	routes   map[Node]*Routes
}

// New indexes a graph. The zero graph gives an empty map.
func New(g info.Graph) *Map {
	m := &Map{
		graph: g, nodes: map[netip.Addr]Node{}, owners: map[netip.Prefix]Node{}, routes: map[Node]*Routes{},
		out: make([][]edge, len(g.Nodes)), in: make([][]Link, len(g.Nodes)),
	}
	for i, n := range g.Nodes {
		for _, a := range n.Addrs {
			m.nodes[a] = Node(i)
		}
		for _, p := range n.Networks {
			if p.Bits() <= 1 {
				continue
			}
			if !slices.Contains(m.lengths, p.Bits()) {
				m.lengths = append(m.lengths, p.Bits())
			}
			if _, taken := m.owners[p]; taken {
				m.owners[p] = None
			} else {
				m.owners[p] = Node(i)
			}
		}
		if n.Gateway() {
			m.gateways = append(m.gateways, Node(i))
		}
	}
	slices.SortFunc(m.lengths, func(a, b int) int { return b - a })
	// A default route in two halves is longer than a whole one, so it wins on every router.
	whole := func(n Node) bool {
		return !slices.ContainsFunc(g.Nodes[n].Networks, func(p netip.Prefix) bool { return p.Bits() == 1 })
	}
	m.exits = slices.DeleteFunc(slices.Clone(m.gateways), whole)
	if len(m.exits) == 0 {
		m.exits = m.gateways
	}
	for _, l := range g.Links {
		from, to := m.Node(l.From), m.Node(l.To)
		m.out[from] = append(m.out[from], edge{to, l.ETX, l.ToAddr})
		m.in[to] = append(m.in[to], Link{from, l.ETX})
	}
	return m
}

// Graph returns what the map was made from.
func (m *Map) Graph() info.Graph { return m.graph }

// Len returns the number of routers.
func (m *Map) Len() int { return len(m.graph.Nodes) }

// Node returns the router that has addr on one of its interfaces, or None.
func (m *Map) Node(addr netip.Addr) Node {
	if n, ok := m.nodes[addr]; ok {
		return n
	}
	return None
}

// ID returns a router's main address, or the zero Addr for None.
func (m *Map) ID(n Node) netip.Addr {
	if n == None {
		return netip.Addr{}
	}
	return m.graph.Nodes[n].ID
}

// Addrs returns all of a router's addresses.
func (m *Map) Addrs(n Node) []netip.Addr { return m.graph.Nodes[n].Addrs }

// Gateways returns the routers that announce a default route.
func (m *Map) Gateways() []Node { return m.gateways }

// IsGateway reports whether n announces a default route.
func (m *Map) IsGateway(n Node) bool {
	_, found := slices.BinarySearch(m.gateways, n)
	return found
}

// Announcer returns the one router that announces the longest prefix around a host, or None.
func (m *Map) Announcer(host netip.Addr) Node {
	n, _ := m.Network(host)
	return n
}

// Network is Announcer with that prefix.
func (m *Map) Network(host netip.Addr) (Node, netip.Prefix) {
	for _, bits := range m.lengths {
		p := netip.PrefixFrom(host, bits).Masked()
		if n, ok := m.owners[p]; ok {
			return n, p
		}
	}
	return None, netip.Prefix{}
}

// Home returns the router that has an address, or has it on one of its networks; or None.
func (m *Map) Home(addr netip.Addr) Node {
	if n := m.Node(addr); n != None {
		return n
	}
	return m.Announcer(addr)
}

// Interface returns the address at which from reaches its neighbour, or the zero Addr if the topology does not say.
func (m *Map) Interface(from, to Node) netip.Addr { return m.edge(from, to).addr }

// A Link is one way into a router.
type Link struct {
	From Node
	ETX  float64
}

// Into returns the links that lead to a router. They must not be changed.
func (m *Map) Into(n Node) []Link { return m.in[n] }

// A Step is one direction of a link.
type Step struct{ From, To Node }

// ETX returns that of a link, or 0 if there is none.
func (m *Map) ETX(from, to Node) float64 { return m.edge(from, to).etx }

func (m *Map) edge(from, to Node) edge {
	for _, e := range m.out[from] {
		if e.peer == to {
			return e
		}
	}
	return edge{}
}

// Addressed returns steps by the routers' addresses, which unlike their numbers outlast a change of the topology.
func (m *Map) Addressed(steps []Step) [][2]netip.Addr {
	links := make([][2]netip.Addr, len(steps))
	for i, s := range steps {
		links[i] = [2]netip.Addr{m.ID(s.From), m.ID(s.To)}
	}
	return links
}

// Steps is the inverse of Addressed. It leaves out the links of routers that are not on the map.
func (m *Map) Steps(links [][2]netip.Addr) []Step {
	steps := make([]Step, 0, len(links))
	for _, l := range links {
		if s := (Step{m.Node(l[0]), m.Node(l[1])}); s.From != None && s.To != None {
			steps = append(steps, s)
		}
	}
	return steps
}
