package repair

import (
	"cmp"
	"encoding/binary"
	"net/netip"
	"slices"
	"sort"

	"o2o/internal/olsr/wire"
	"o2o/olsr"
)

// A cost is ETX in olsrd's fixed point.
type cost int32

const (
	oneETX cost = 1024
	// unreachable is above any path's cost, and three of it do not overflow.
	unreachable cost = 1 << 29
)

// costOf reads an entry as olsrd's etx_ff, etx_float and etx_fpm write it, or etx_ffeth, which
// uses the other two bytes and keeps full marks for Ethernet.
func costOf(n wire.Neighbour) cost {
	const perfect, minUseful = 255, 25
	lq, nlq, ffeth := cost(n.LQ), cost(n.NLQ), n.LQ == 0 && n.NLQ == 0
	if ffeth {
		lq, nlq = cost(n.Spare[0]), cost(n.Spare[1])
	}
	switch {
	case lq < minUseful || nlq < minUseful:
		return unreachable
	case ffeth && lq == perfect && nlq == perfect:
		return oneETX / 10
	case ffeth:
		lq, nlq = min(lq+1, perfect), min(nlq+1, perfect)
	}
	return oneETX * perfect * perfect / (lq * nlq)
}

// A node is a router's place in a graph.
type node int32

const self, nobody node = 0, -1

type edge struct {
	to   node
	cost cost
}

// An exit is one of our own links.
type exit struct {
	olsr.Hop
	edge
	fresh bool
}

// A graph is a topology at one moment. It is never changed.
type graph struct {
	nodes  map[[4]byte]node // by main address
	edges  [][]edge
	exits  []exit   // by address
	owners []uint64 // sorted: a prefix's key, then the node that announces it
}

const nodeBits = 16

func prefixKey(addr [4]byte, bits uint8) uint64 {
	return (uint64(binary.BigEndian.Uint32(addr[:]))<<8 | uint64(bits)) << nodeBits
}

// graph counts a link only while both ends announce it, as olsrd does.
func (t *topology) graph() *graph {
	g := &graph{nodes: make(map[[4]byte]node, len(t.routers)+1), owners: make([]uint64, 0, 2*len(t.routers))}
	add := func(main netip.Addr) node {
		n, ok := g.nodes[main.As4()]
		if !ok {
			n = node(len(g.nodes))
			g.nodes[main.As4()], g.owners = n, append(g.owners, prefixKey(main.As4(), 32)|uint64(n))
		}
		return n
	}
	add(cmp.Or(t.self, netip.IPv4Unspecified()))
	for main := range t.routers {
		add(main)
	}
	for hop, link := range t.links {
		if link.main.IsValid() && link.main != t.self {
			n := add(link.main)
			g.exits, g.owners = append(g.exits, exit{hop, edge{n, link.cost}, link.fresh}), append(g.owners, prefixKey(hop.Addr.As4(), 32)|uint64(n))
		}
	}
	// Each type that package slices sorts adds kilobytes to the router's package.
	sort.Slice(g.exits, func(i, j int) bool { return hopBefore(g.exits[i].Hop, g.exits[j].Hop) })
	announced := make([][]edge, len(g.nodes))
	for main, r := range t.routers {
		from := g.nodes[main.As4()]
		for _, f := range r.facts {
			if from == self {
				break
			} else if f.kind != factLink {
				g.owners = append(g.owners, prefixKey(f.addr, f.bits)|uint64(from))
			} else if to, ok := g.nodes[f.addr]; ok {
				announced[from] = append(announced[from], edge{to, f.cost})
			}
		}
	}
	for _, x := range g.exits { // our neighbours may know more of us than their latest TC says
		announced[self] = append(announced[self], x.edge)
		if !leadsTo(announced[x.to], self) {
			announced[x.to] = append(announced[x.to], edge{self, x.cost})
		}
	}
	g.edges = make([][]edge, len(announced))
	for from, edges := range announced {
		g.edges[from] = slices.DeleteFunc(slices.Clone(edges), func(e edge) bool { return e.cost == unreachable || !leadsTo(announced[e.to], node(from)) })
	}
	sort.Slice(g.owners, func(i, j int) bool { return g.owners[i] < g.owners[j] })
	g.owners = slices.Compact(g.owners)
	return g
}

func hopBefore(a, b olsr.Hop) bool { return a.Addr.Less(b.Addr) || a.Addr == b.Addr && a.Link < b.Link }

func leadsTo(edges []edge, to node) bool {
	return slices.ContainsFunc(edges, func(e edge) bool { return e.to == to })
}

func (g *graph) node(main netip.Addr) node {
	if n, ok := g.nodes[main.As4()]; ok {
		return n
	}
	return nobody
}

// A destination is the part of graph.owners for one prefix.
type destination []uint64

func (g *graph) destination(p netip.Prefix) destination {
	key := prefixKey(p.Addr().As4(), uint8(p.Bits()))
	from, _ := slices.BinarySearch(g.owners, key)
	to := from
	for to < len(g.owners) && g.owners[to]>>nodeBits == key>>nodeBits {
		to++
	}
	return g.owners[from:to]
}

// distances are the costs of the shortest paths from one place, by node.
type distances []cost

// nearest returns the closest router that announces d, and by how much it is the closest.
func (dist distances) nearest(d destination) (c cost, owner node, lead cost) {
	c, owner = unreachable, nobody
	second := 2 * unreachable
	for _, key := range d {
		if n := node(key & (1<<nodeBits - 1)); dist[n] < c {
			c, owner, second = dist[n], n, c
		} else {
			second = min(second, dist[n])
		}
	}
	return c, owner, second - c
}

func (dist distances) to(d destination) cost {
	c, _, _ := dist.nearest(d)
	return c
}

func (g *graph) from(n node) distances { return g.search([]edge{{to: n}}, nil, nil) }

// search is Dijkstra's algorithm from several starts, each with the cost of getting there. It enters no node
// in closed. If first is not nil, it gets the index of the start that each node's path begins with.
func (g *graph) search(starts []edge, closed []node, first []uint8) distances {
	dist := make(distances, len(g.edges))
	for n := range dist {
		dist[n] = unreachable
	}
	var queue heap
	offer := func(e edge, start uint8) {
		if e.cost < dist[e.to] && !slices.Contains(closed, e.to) {
			dist[e.to] = e.cost
			if queue.push(e); first != nil {
				first[e.to] = start
			}
		}
	}
	for i, e := range starts {
		offer(e, uint8(i))
	}
	for len(queue) > 0 {
		at, start := queue.pop(), uint8(0)
		if at.cost > dist[at.to] {
			continue
		}
		if first != nil {
			start = first[at.to]
		}
		for _, e := range g.edges[at.to] {
			offer(edge{e.to, at.cost + e.cost}, start)
		}
	}
	return dist
}

// heap keeps the cheapest edge first. container/heap would allocate for each one.
type heap []edge

func (h *heap) push(e edge) {
	q := append(*h, e)
	for i := len(q) - 1; i > 0 && q[i].cost < q[(i-1)/2].cost; i = (i - 1) / 2 {
		q[i], q[(i-1)/2] = q[(i-1)/2], q[i]
	}
	*h = q
}

func (h *heap) pop() edge {
	q := *h
	top := q[0]
	q[0], q = q[len(q)-1], q[:len(q)-1]
	for i, child := 0, 1; child < len(q); i, child = child, 2*child+1 {
		if child+1 < len(q) && q[child+1].cost < q[child].cost {
			child++
		}
		if q[i].cost <= q[child].cost {
			break
		}
		q[i], q[child] = q[child], q[i]
	}
	*h = q
	return top
}
