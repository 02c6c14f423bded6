package repair

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"o2o/internal/olsr/wire"
	"o2o/olsr"
)

var start = time.Unix(1000, 0)

func addrOf(router int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 0, byte((router + 1) >> 8), byte(router + 1)})
}

func routerAt(a netip.Addr) int { return int(a.As4()[2])<<8 + int(a.As4()[3]) - 1 }
func hopTo(router int) olsr.Hop { return olsr.Hop{Link: 1, Addr: addrOf(router)} }

// A testMesh is routers with one radio each.
type testMesh struct {
	quality  [][]uint8 // of each link, both ways; 0 for none
	gateways []int
	seq      uint16
}

func newTestMesh(routers int, links ...[2]int) *testMesh {
	m := &testMesh{quality: make([][]uint8, routers)}
	for i := range m.quality {
		m.quality[i] = make([]uint8, routers)
	}
	for _, l := range links {
		m.join(l[0], l[1], 255)
	}
	return m
}

func (m *testMesh) join(a, b int, quality uint8) { m.quality[a][b], m.quality[b][a] = quality, quality }

func ring(routers int) *testMesh {
	m := newTestMesh(routers)
	for i := range routers {
		m.join(i, (i+1)%routers, 255)
	}
	return m
}

// randomMesh is connected. In half of them all links are perfect, which makes many ties.
func randomMesh(rng *rand.Rand, routers, extraLinks int) *testMesh {
	m, spread := newTestMesh(routers), 1+120*rng.IntN(2)
	for i := 1; i < routers+extraLinks; i++ {
		a := i
		if i >= routers {
			a = 1 + rng.IntN(routers-1)
		}
		m.join(a, a-1-rng.IntN(min(a, 6)), uint8(255-rng.IntN(spread)))
	}
	m.gateways = rng.Perm(routers)[:1+rng.IntN(3)]
	return m
}

func (m *testMesh) neighbours(router int) (list []wire.Neighbour) {
	for other, q := range m.quality[router] {
		if q > 0 {
			list = append(list, wire.Neighbour{Addr: addrOf(other), LQ: q, NLQ: q})
		}
	}
	return list
}

func (m *testMesh) message(kind wire.Type, from int, body []byte) wire.Message {
	m.seq++
	return wire.Message{Type: kind, Validity: 5 * time.Minute, Originator: addrOf(from), TTL: 255, Seq: m.seq, Body: body}
}

func (m *testMesh) packet(from int, messages ...wire.Message) datagram {
	return datagram{Hop: hopTo(from), payload: wire.Packet{Seq: m.seq, Messages: messages}.Marshal()}
}

func (m *testMesh) hello(from int) wire.Message {
	return m.message(wire.TypeHello, from, wire.Hello{Interval: 2 * time.Second, Willingness: 3, Groups: []wire.Group{
		{Link: wire.LinkSymmetric, Neighbour: wire.NeighbourSymmetric, Neighbours: m.neighbours(from)},
	}}.Marshal())
}

func (m *testMesh) tc(from int) wire.Message {
	return m.message(wire.TypeTC, from, wire.TC{Borders: wire.Whole, Neighbours: m.neighbours(from)}.Marshal())
}

// tell lets a router's listener hear all that the mesh says.
func (m *testMesh) tell(t *topology, router int, now time.Time) *topology {
	own := m.packet(router, m.hello(router))
	own.own = true
	t.hear(own, now)
	var relay int
	for _, n := range m.neighbours(router) {
		relay = routerAt(n.Addr)
		t.hear(m.packet(relay, m.hello(relay)), now)
	}
	for other := range m.quality {
		t.hear(m.packet(relay, m.tc(other)), now)
	}
	for _, g := range m.gateways {
		t.hear(m.packet(relay, m.message(wire.TypeHNA, g, wire.HNA{wire.NetworkOf(everywhere)}.Marshal())), now)
	}
	return t
}
