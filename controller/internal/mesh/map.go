// Package mesh works out where packets go in a mesh in which only some routers can be steered.
// The others forward by OLSR, whose choice between equally good next hops nobody else can know.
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
	out, in  [][]edge
	gateways []Node
	routes   map[Node]*Routes
}

// New indexes a graph. The zero graph gives an empty map.
func New(g info.Graph) *Map {
	m := &Map{
		graph: g, nodes: map[netip.Addr]Node{}, owners: map[netip.Prefix]Node{}, routes: map[Node]*Routes{},
		out: make([][]edge, len(g.Nodes)), in: make([][]edge, len(g.Nodes)),
	}
	for i, n := range g.Nodes {
		for _, a := range n.Addrs {
			m.nodes[a] = Node(i)
		}
		for _, p := range n.Networks {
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
	for _, l := range g.Links {
		from, to := m.Node(l.From), m.Node(l.To)
		m.out[from] = append(m.out[from], edge{to, l.ETX, l.ToAddr})
		m.in[to] = append(m.in[to], edge{from, l.ETX, l.ToAddr})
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
	for bits := host.BitLen(); bits > 0; bits-- {
		if n, ok := m.owners[netip.PrefixFrom(host, bits).Masked()]; ok {
			return n
		}
	}
	return None
}

// Interface returns the address at which from reaches its neighbour, or the zero Addr if the topology does not say.
func (m *Map) Interface(from, to Node) netip.Addr {
	e, _ := m.edge(from, to)
	return e.addr
}

// A Link is one way into a router.
type Link struct {
	From Node
	ETX  float64
}

// Into returns the links that lead to a router.
func (m *Map) Into(n Node) []Link {
	links := make([]Link, len(m.in[n]))
	for i, e := range m.in[n] {
		links[i] = Link{e.peer, e.etx}
	}
	return links
}

func (m *Map) edge(from, to Node) (edge, bool) {
	for _, e := range m.out[from] {
		if e.peer == to {
			return e, true
		}
	}
	return edge{}, false
}
