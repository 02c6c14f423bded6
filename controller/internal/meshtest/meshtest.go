// Package meshtest makes topologies for tests, and routes them as OLSR might without the code under test.
package meshtest

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"o2o/olsr/info"
)

// Addr returns the address of router n.
func Addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n / 250), byte(n%250 + 1)}) }

// Number is the inverse of Addr.
func Number(addr netip.Addr) int { return int(addr.As4()[2])*250 + int(addr.As4()[3]) - 1 }

// Host returns an address on the LAN of router n.
func Host(n int) netip.Addr {
	if n > 255 {
		return netip.AddrFrom4([4]byte{172, byte(16 + n>>8), byte(n), 2})
	}
	return netip.AddrFrom4([4]byte{192, 168, byte(n), 2})
}

// Owner returns the router that has an address, itself or on its LAN, or -1.
func (m Mesh) Owner(addr netip.Addr) int {
	n := -1
	switch b := addr.As4(); {
	case b[0] == 10 && b[1] == 0:
		n = Number(addr)
	case b[0] == 192 && b[1] == 168:
		n = int(b[2])
	case b[0] == 172 && b[1] > 16:
		n = int(b[1]-16)<<8 | int(b[2])
	}
	if n >= m.Size {
		return -1
	}
	return n
}

// A Link joins two routers, with the same ETX both ways.
type Link struct {
	A, B int
	ETX  float64
}

// Mesh is a topology in which every router has a LAN.
type Mesh struct {
	Size     int
	Links    []Link
	Gateways []int
}

// Random returns a connected mesh. Most links have an ETX of 1, so there are many ties.
func Random(rng *rand.Rand) Mesh {
	m := Mesh{Size: 4 + rng.IntN(20)}
	for i := range 2*m.Size - 1 {
		a, b := rng.IntN(m.Size), rng.IntN(m.Size)
		if i < m.Size-1 {
			a, b = i+1, rng.IntN(i+1)
		}
		if a != b && m.ETX(a, b) == 0 {
			m.Links = append(m.Links, Link{a, b, []float64{1, 1, 1, 1.125, 2, 3.5}[rng.IntN(6)]})
		}
	}
	m.Gateways = rng.Perm(m.Size)[:2+rng.IntN(2)]
	return m
}

// Chains returns a mesh of the given lines of routers, in which every link has an ETX of 1.
func Chains(gateways []int, lines ...[]int) Mesh {
	m := Mesh{Gateways: gateways}
	for _, line := range lines {
		m.Size = max(m.Size, slices.Max(line)+1)
		for i := 1; i < len(line); i++ {
			m.Links = append(m.Links, Link{line[i-1], line[i], 1})
		}
	}
	return m
}

// With returns the mesh with another ETX for the link between two routers. An ETX of 0 removes the link.
func (m Mesh) With(a, b int, etx float64) Mesh {
	m.Links = slices.Clone(m.Links)
	switch i := slices.IndexFunc(m.Links, func(l Link) bool { return l.A == a && l.B == b || l.A == b && l.B == a }); {
	case i >= 0 && etx == 0:
		m.Links = slices.Delete(m.Links, i, i+1)
	case i >= 0:
		m.Links[i].ETX = etx
	case etx > 0:
		m.Links = append(m.Links, Link{a, b, etx})
	}
	return m
}

// ETX returns that of the link between two routers, or 0.
func (m Mesh) ETX(a, b int) float64 {
	for _, l := range m.Links {
		if l.A == a && l.B == b || l.A == b && l.B == a {
			return l.ETX
		}
	}
	return 0
}

// Graph returns the mesh as the topology parser would.
func (m Mesh) Graph() info.Graph {
	var g info.Graph
	for n := range m.Size {
		node := info.Node{ID: Addr(n), Addrs: []netip.Addr{Addr(n)}}
		if slices.Contains(m.Gateways, n) {
			node.Networks = append(node.Networks, netip.PrefixFrom(netip.IPv4Unspecified(), 0))
		}
		node.Networks = append(node.Networks, netip.PrefixFrom(Host(n), 24).Masked())
		g.Nodes = append(g.Nodes, node)
	}
	for _, l := range m.Links {
		a, b := Addr(l.A), Addr(l.B)
		g.Links = append(g.Links,
			info.Link{From: a, To: b, FromAddr: a, ToAddr: b, ETX: l.ETX}, info.Link{From: b, To: a, FromAddr: b, ToAddr: a, ETX: l.ETX})
	}
	slices.SortFunc(g.Links, func(a, b info.Link) int { return cmp.Or(a.From.Compare(b.From), a.To.Compare(b.To)) })
	return g
}

// Routes returns each router's next hop to the nearest of ends, or -1, and its distance. Ties are broken at random.
func (m Mesh) Routes(rng *rand.Rand, ends ...int) (next []int, distance []float64) {
	next, distance = slices.Repeat([]int{-1}, m.Size), slices.Repeat([]float64{math.Inf(1)}, m.Size)
	for _, n := range ends {
		distance[n] = 0
	}
	for changed := true; changed; {
		changed = false
		for _, l := range m.Links {
			if distance[l.B]+l.ETX < distance[l.A] {
				distance[l.A], changed = distance[l.B]+l.ETX, true
			} else if distance[l.A]+l.ETX < distance[l.B] {
				distance[l.B], changed = distance[l.A]+l.ETX, true
			}
		}
	}
	// A tie falls by the two routers alone, so it stays as it is when other links come or go.
	salt := rng.Uint64()
	rank := func(from, to int) uint64 { return rand.NewPCG(salt, uint64(from)<<32|uint64(to)).Uint64() }
	for _, l := range m.Links {
		for _, ends := range [][2]int{{l.A, l.B}, {l.B, l.A}} {
			from, to := ends[0], ends[1]
			if !math.IsInf(distance[from], 1) && distance[from] == distance[to]+l.ETX && (next[from] < 0 || rank(from, to) < rank(from, next[from])) {
				next[from] = to
			}
		}
	}
	return next, distance
}
