package island_test

import (
	"net/netip"
	"slices"
	"testing"

	"o2o/controller/api"
	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/monitor"
)

const mbit = 1e6

// diamond has a short way from 0 to 3 by 1, and a longer one by 2 and 4. Router 3 is a gateway.
func diamond() meshtest.Mesh {
	return meshtest.Mesh{Size: 5, Gateways: []int{3}, Links: []meshtest.Link{
		{A: 0, B: 1, ETX: 1}, {A: 1, B: 3, ETX: 1}, {A: 0, B: 2, ETX: 1}, {A: 2, B: 4, ETX: 1}, {A: 4, B: 3, ETX: 1},
	}}
}

var short, long = []int{0, 1, 3}, []int{0, 2, 4, 3}

// cabled returns a configuration in which every link is a cable of 10 Mbit/s.
func cabled(m meshtest.Mesh) island.Config {
	cfg := islandtest.Config()
	for _, l := range m.Links {
		cfg.Monitor.Links = append(cfg.Monitor.Links, monitor.LinkConfig{A: meshtest.Addr(l.A), B: meshtest.Addr(l.B), Capacity: 10 * mbit, Cable: true})
	}
	return cfg
}

func host(router, n int) netip.Addr {
	return netip.AddrFrom4([4]byte{192, 168, byte(router), byte(2 + n)})
}

func server(n int) netip.Addr { return islandtest.Server(n) }

func tcp(src, dst netip.Addr) islandtest.Header {
	return islandtest.Header{Src: src, Dst: dst, Proto: 6, SrcPort: 1000, DstPort: 80}
}

func expectPath(t *testing.T, when string, source *islandtest.Flow, want []int) {
	t.Helper()
	if got := source.Latest.Path(); !slices.Equal(got, want) {
		t.Fatalf("%s: the path is %v, want %v", when, got, want)
	}
}

func link(s *islandtest.Sim, from, to int) api.Link {
	links := s.Island.Links()
	return links[slices.IndexFunc(links, func(l api.Link) bool { return l.From == meshtest.Addr(from) && l.To == meshtest.Addr(to) })]
}

func about(got, want float64) bool { return got >= 0.97*want && got <= 1.03*want }

func reversed(path []int) []int {
	path = slices.Clone(path)
	slices.Reverse(path)
	return path
}

// kinds starts a stream of each kind between routers 0 and 3, numbered n, and says whether it runs from 3 to 0.
var kinds = map[api.Kind]func(s *islandtest.Sim, n int, rate float64) (*islandtest.Flow, bool){
	api.Inside: func(s *islandtest.Sim, n int, rate float64) (*islandtest.Flow, bool) {
		return s.Start(0, tcp(host(0, n), host(3, n)), rate), false
	},
	api.Outbound: func(s *islandtest.Sim, n int, rate float64) (*islandtest.Flow, bool) {
		return s.Start(0, tcp(host(0, n), server(n)), rate), false
	},
	api.Inbound: func(s *islandtest.Sim, n int, rate float64) (*islandtest.Flow, bool) {
		s.Start(0, tcp(host(0, n), server(n)), 1000)
		s.Wait(0)
		return s.Start(3, tcp(host(0, n), server(n)).Reversed(), rate), true
	},
}

func oriented(path []int, backwards bool) []int {
	if backwards {
		return reversed(path)
	}
	return path
}

// meshOf takes links as two routers and an ETX.
func meshOf(size int, gateways []int, links [][3]float64) meshtest.Mesh {
	m := meshtest.Mesh{Size: size, Gateways: gateways}
	for _, l := range links {
		m.Links = append(m.Links, meshtest.Link{A: int(l[0]), B: int(l[1]), ETX: l[2]})
	}
	return m
}
