package core

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/internal/olsr/wire"
)

var (
	epoch        = time.Unix(1e9, 0)
	defaultRoute = netip.MustParsePrefix("0.0.0.0/0")
	fast         = Config{
		Primary:       "mesh0",
		HelloInterval: 200 * time.Millisecond, HelloValidity: 2 * time.Second,
		TCInterval: 500 * time.Millisecond, TCValidity: 300 * time.Second,
	}
)

// radio is interface number index of a simulated node.
type radio struct{ node, index int }

func (r radio) iface() Interface {
	return Interface{
		Name: fmt.Sprint("mesh", r.index),
		Addr: netip.AddrFrom4([4]byte{10, byte(r.index), byte((r.node + 1) >> 8), byte(r.node + 1)}),
	}
}

func mainOf(node int) netip.Addr { return radio{node, 0}.iface().Addr }

// beam is one direction of a radio link.
type beam struct {
	from, to radio
	loss     float64
}

// mesh runs routers on a simulated clock and medium.
type mesh struct {
	tb      testing.TB
	rng     *rand.Rand
	now     time.Time
	routers []*Router
	beams   []beam
	sent    func(from int, p wire.Packet)
}

func newMesh(tb testing.TB, seed uint64) *mesh {
	return &mesh{tb: tb, rng: rand.New(rand.NewPCG(seed, 0)), now: epoch}
}

func (m *mesh) boot(node, radios int, cfg Config, hna ...netip.Prefix) *Router {
	cfg.HNA = hna
	r := New(cfg, m.rng, m.now)
	var interfaces []Interface
	for i := range radios {
		interfaces = append(interfaces, radio{node, i}.iface())
	}
	r.SetInterfaces(m.now, interfaces)
	if node == len(m.routers) {
		m.routers = append(m.routers, nil)
	}
	m.routers[node] = r
	return r
}

// simpleMesh has one radio on each node, and links between the given pairs.
func simpleMesh(tb testing.TB, seed uint64, cfg Config, pairs ...[2]int) *mesh {
	m := newMesh(tb, seed)
	for _, p := range pairs {
		for len(m.routers) <= max(p[0], p[1]) {
			m.boot(len(m.routers), 1, cfg)
		}
		m.join(radio{p[0], 0}, radio{p[1], 0}, 0)
	}
	return m
}

// randomMesh is connected, and has two gateways and some nodes with two radios.
func randomMesh(tb testing.TB, seed uint64, cfg Config, nodes int, maxLoss float64) *mesh {
	m := newMesh(tb, seed)
	pick := func(node int) radio { return radio{node, m.rng.IntN(len(m.routers[node].interfaces))} }
	for i := range nodes {
		hna := []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{172, 16, byte(i), 0}), 24)}
		if i == 1 || i == nodes-1 {
			hna = append(hna, defaultRoute)
		}
		m.boot(i, 1+m.rng.IntN(3)/2, cfg, hna...)
		for range min(i, 1+m.rng.IntN(3)) {
			m.join(pick(i), pick(i-1-m.rng.IntN(min(i, 20))), maxLoss*m.rng.Float64())
		}
	}
	return m
}

func (m *mesh) join(a, b radio, loss float64) {
	if !slices.ContainsFunc(m.beams, func(x beam) bool { return x.from == a && x.to == b }) {
		m.beams = append(m.beams, beam{a, b, loss}, beam{b, a, loss})
	}
}

// mute stops b hearing a.
func (m *mesh) mute(a, b int) {
	m.beams = slices.DeleteFunc(m.beams, func(x beam) bool { return x.from.node == a && x.to.node == b })
}

func (m *mesh) cut(a, b int) {
	m.mute(a, b)
	m.mute(b, a)
}

func (m *mesh) run(d time.Duration) {
	for end := m.now.Add(d); ; {
		due, at := -1, end
		for i, r := range m.routers {
			if next := r.Next(); next.Before(at) {
				due, at = i, next
			}
		}
		m.now = latest(m.now, at)
		if due < 0 {
			return
		}
		out, _ := m.routers[due].Advance(m.now)
		m.deliver(due, out)
	}
}

func (m *mesh) deliver(from int, out []Datagram) {
	for _, d := range out {
		if len(d.Payload) > 1280-28 {
			m.tb.Fatalf("node %d sent a packet of %d bytes", from, len(d.Payload))
		}
		if m.sent != nil {
			p, _ := wire.ParsePacket(d.Payload)
			m.sent(from, p)
		}
		for _, b := range m.beams {
			if b.from.node != from || b.from.iface().Name != d.Interface || m.rng.Float64() < b.loss {
				continue
			}
			if err := m.routers[b.to.node].Receive(m.now, b.to.iface().Name, b.from.iface().Addr, d.Payload); err != nil {
				m.tb.Fatal(err)
			}
		}
	}
}

func routeTo(r *Router, dst netip.Prefix) (Route, bool) {
	i := slices.IndexFunc(r.Routes(), func(r Route) bool { return r.Prefix == dst })
	if i < 0 {
		return Route{}, false
	}
	return r.Routes()[i], true
}

func (m *mesh) wantVia(from, to, via int) {
	m.tb.Helper()
	if r, _ := routeTo(m.routers[from], host(mainOf(to))); r.Gateway != mainOf(via) {
		m.tb.Errorf("node %d reaches node %d via %s, want %s", from, to, r.Gateway, mainOf(via))
	}
}

// distances is a plain Dijkstra over the medium, apart from the code under test.
func (m *mesh) distances(from int, cost func(beam) Cost) map[int]Cost {
	done, open := map[int]Cost{}, map[int]Cost{from: 0}
	for len(open) > 0 {
		near := -1
		for n, d := range open {
			if near < 0 || d < open[near] {
				near = n
			}
		}
		done[near] = open[near]
		delete(open, near)
		for _, b := range m.beams {
			if _, settled := done[b.to.node]; b.from.node == near && !settled {
				if d, ok := open[b.to.node]; !ok || done[near]+cost(b) < d {
					open[b.to.node] = done[near] + cost(b)
				}
			}
		}
	}
	return done
}

func lossless(beam) Cost { return costUnit }

func (m *mesh) prefixes(node int) []netip.Prefix {
	list := slices.Clone(m.routers[node].cfg.HNA)
	for _, in := range m.routers[node].interfaces {
		list = append(list, host(in.Addr))
	}
	return list
}

// wrongRoute describes a route that is missing, surplus, or not on a shortest
// path. If there is none, every hop gets closer, and so nothing loops.
func (m *mesh) wrongRoute(cost func(beam) Cost) string {
	want := make([]map[netip.Prefix]Cost, len(m.routers))
	for i := range m.routers {
		want[i] = map[netip.Prefix]Cost{}
		for node, d := range m.distances(i, cost) {
			for _, p := range m.prefixes(node) {
				if old, ok := want[i][p]; !ok || d < old {
					want[i][p] = d
				}
			}
		}
	}
	for i, r := range m.routers {
		if n := len(want[i]) - len(m.prefixes(i)); len(r.Routes()) != n {
			return fmt.Sprintf("node %d has %d routes, want %d", i, len(r.Routes()), n)
		}
		for _, route := range r.Routes() {
			closer := func(b beam) bool {
				return b.from.node == i && b.from.iface().Name == route.Interface && b.to.iface().Addr == route.Gateway &&
					cost(b)+want[b.to.node][route.Prefix] == route.Cost
			}
			if route.Cost != want[i][route.Prefix] || !slices.ContainsFunc(m.beams, closer) {
				return fmt.Sprintf("node %d has %+v, want cost %d by a next hop that is closer", i, route, want[i][route.Prefix])
			}
		}
	}
	return ""
}

func (m *mesh) wantShortestPaths(when string) {
	m.tb.Helper()
	if wrong := m.wrongRoute(lossless); wrong != "" {
		m.tb.Fatalf("%s: %s", when, wrong)
	}
}

// BenchmarkMesh250 runs one second of 250 routers at olsrd's default timers.
func BenchmarkMesh250(b *testing.B) {
	m := randomMesh(b, 1, Config{
		Primary:       "mesh0",
		HelloInterval: 2 * time.Second, HelloValidity: 20 * time.Second,
		TCInterval: 5 * time.Second, TCValidity: 300 * time.Second,
	}, 250, 0)
	m.run(30 * time.Second)
	m.wantShortestPaths("after 30 s")
	for b.Loop() {
		m.run(time.Second)
	}
}
