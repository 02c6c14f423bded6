package islandtest

import (
	"math/rand/v2"
	"slices"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/olsr/info"
)

// noticeAfter is how long an agent takes to find that a neighbour is silent.
const noticeAfter = 750 * time.Millisecond

// A link is one direction of a link.
type link struct {
	pipe
	routed  bool      // OLSR has it; if not, it carries nothing
	tunnel  bool      // it is the kernel's, not the switch's
	broken  bool      // it loses all data
	noticed time.Time // from when the agent takes it for dead; zero if it does not
}

func (s *Sim) link(from, to int) *link {
	l := s.links[[2]int{from, to}]
	if l == nil {
		l = &link{}
		s.links[[2]int{from, to}] = l
	}
	return l
}

func (s *Sim) change(a, b int, change func(*link)) {
	change(s.link(a, b))
	change(s.link(b, a))
	s.Routers[a].stale, s.Routers[b].stale = true, true
}

// Converge has OLSR route by m, and has the controllers read the topology at once.
func (s *Sim) Converge(m meshtest.Mesh) {
	s.Reroute(m)
	s.poll()
	s.Wait(0)
}

// Reroute has OLSR route by m. The controllers learn of that at their next poll.
func (s *Sim) Reroute(m meshtest.Mesh) {
	m.Links = slices.Clone(m.Links)
	s.mesh, s.home = m, make([][]int, m.Size)
	for _, l := range s.links {
		l.routed = false
	}
	for _, r := range s.Routers {
		r.adjacent, r.stale = nil, true
	}
	for _, l := range m.Links {
		s.change(l.A, l.B, func(l *link) { l.routed = true })
		s.Routers[l.A].adjacent, s.Routers[l.B].adjacent = append(s.Routers[l.A].adjacent, l.B), append(s.Routers[l.B].adjacent, l.A)
	}
	s.internet, _ = m.Routes(rand.New(rand.NewPCG(s.seed, 3)), m.Gateways...)
	if !s.SourceFrozen {
		s.graph = m.Graph()
	}
}

// Announce has the topology source give g until the next Converge, whatever the mesh is like. The controllers read it at once.
func (s *Sim) Announce(g info.Graph) {
	s.graph = g
	s.poll()
}

// Prefer has a router's default route lead towards a gateway for as long as that is one, whether it is the nearest or not.
func (s *Sim) Prefer(n, gateway int) { s.prefers[n] = gateway }

func (s *Sim) towards(from, to int) int {
	if s.home[to] == nil {
		s.home[to], _ = s.mesh.Routes(rand.New(rand.NewPCG(s.seed, uint64(4+to))), to)
	}
	return s.home[to][from]
}

func (s *Sim) isGateway(n int) bool { return slices.Contains(s.mesh.Gateways, n) }

func (s *Sim) defaultRoute(n int) int {
	if g, has := s.prefers[n]; has && s.isGateway(g) && !s.isGateway(n) && s.towards(n, g) >= 0 {
		return s.towards(n, g)
	}
	return s.internet[n]
}

// OLSRGateway returns the gateway that the default routes lead to from a router, or -1.
func (s *Sim) OLSRGateway(n int) int {
	for range s.Routers {
		if n < 0 || s.isGateway(n) {
			return n
		}
		n = s.defaultRoute(n)
	}
	return -1
}

// Tunnel makes a link a layer 3 tunnel: OLSR uses it, and the switches at its ends do not have it.
func (s *Sim) Tunnel(a, b int) { s.change(a, b, func(l *link) { l.tunnel = true }) }

// SetCapacity limits each direction of a link, in bit/s.
func (s *Sim) SetCapacity(a, b int, capacity float64) {
	s.change(a, b, func(l *link) { l.capacity = capacity })
}

// Cut cuts a link. The agents at its ends notice after 0.75 s if they follow that neighbour, and OLSR does not.
func (s *Sim) Cut(a, b int) {
	s.change(a, b, func(l *link) { l.broken, l.noticed = true, s.Now.Add(noticeAfter) })
}

// SetLink cuts or mends a link. The agents at its ends notice at once, and OLSR does not.
func (s *Sim) SetLink(a, b int, up bool) {
	for _, ends := range [][2]int{{a, b}, {b, a}} {
		s.Routers[ends[0]].name(meshtest.Addr(ends[1]))
	}
	s.change(a, b, func(l *link) {
		if l.broken, l.noticed = !up, s.Now; up {
			l.noticed = time.Time{}
		}
	})
	s.Routers[a].tellNeighbours()
	s.Routers[b].tellNeighbours()
	s.Wait(0)
}

// Break has a link lose all data, and nobody notices.
func (s *Sim) Break(a, b int) { s.change(a, b, func(l *link) { l.broken = true }) }
