package island_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

func battery(s *islandtest.Sim, router int, level uint8) {
	s.Tell(router, 0, openflow.Report{Battery: level, HasBattery: true})
	s.Wait(300 * time.Millisecond)
}

func inQuarantine(routers ...int) (nodes []api.Quarantine) {
	for _, n := range routers {
		nodes = append(nodes, api.Quarantine{Node: meshtest.Addr(n)})
	}
	return nodes
}

func quarantine(s *islandtest.Sim, routers ...int) {
	s.Island.Quarantine.Set(inQuarantine(routers...))
	s.Wait(300 * time.Millisecond)
}

func TestPathsAvoidALowBatteryAndComeBack(t *testing.T) {
	for kind, start := range kinds {
		s := islandtest.New(t, 1, islandtest.Config(), diamond())
		source, backwards := start(s, 0, mbit)
		for i, step := range []struct {
			router int
			level  uint8
			path   []int
		}{{1, 25, short}, {1, 24, long}, {1, 29, long}, {1, 30, short}, {3, 5, short}, {0, 5, short}, {1, 5, long}} {
			battery(s, step.router, step.level)
			expectPath(t, string(kind)+string(rune('0'+i)), source, oriented(step.path, backwards))
		}
		later, _ := start(s, 1, mbit)
		s.Wait(300 * time.Millisecond)
		expectPath(t, string(kind)+", a new flow", later, oriented(long, backwards))
		s.SetLink(2, 4, false)
		s.Wait(300 * time.Millisecond)
		expectPath(t, string(kind)+", with no other way", source, oriented(short, backwards))
	}
}

func TestPathsAvoidAQuarantineAndComeBack(t *testing.T) {
	for kind, start := range kinds {
		for _, legacy := range [][]int{nil, {1}} {
			s := islandtest.New(t, 1, islandtest.Config(), diamond(), legacy...)
			source, backwards := start(s, 0, mbit)
			s.Wait(time.Second)
			quarantine(s, 1)
			expectPath(t, string(kind)+" in quarantine", source, oriented(long, backwards))
			later, _ := start(s, 1, mbit)
			s.Wait(300 * time.Millisecond)
			expectPath(t, string(kind)+", a new flow", later, oriented(long, backwards))
			quarantine(s)
			expectPath(t, string(kind)+" after it", source, oriented(short, backwards))
		}
	}
}

func TestNeighboursDropANodeInQuarantine(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond(), 1)
	arrives := func(from int, src netip.Addr, to int) bool {
		p := s.Send(from, tcp(src, host(to, 0)))
		s.Settle()
		return p.Path() != nil
	}
	hears := func(macOf1 int) {
		s.Tell(0, 0, openflow.Report{Links: []openflow.LinkReport{
			{Addr: meshtest.Addr(1), MAC: islandtest.MAC(macOf1)}, {Addr: meshtest.Addr(2), MAC: islandtest.MAC(2)},
		}})
		s.Wait(time.Second)
	}
	s.Disconnect(3)
	quarantine(s, 1)
	if q := s.Island.Quarantine.List()[0]; !slices.Equal(q.Guards, []netip.Addr{meshtest.Addr(0)}) || !slices.Equal(q.Unguarded, []netip.Addr{meshtest.Addr(3)}) {
		t.Errorf("%+v", q)
	}
	if arrives(1, host(1, 0), 0) || !arrives(1, host(1, 0), 3) {
		t.Error("the hybrid neighbour must drop it, and the one in emergency mode cannot")
	}
	if s.Connect(3); arrives(1, host(1, 0), 3) {
		t.Error("a neighbour that has returned does not drop it")
	}
	if hears(1); arrives(1, host(4, 0), 0) {
		t.Error("a forged source gets through")
	}
	if hears(2); !arrives(2, host(2, 0), 0) {
		t.Error("by taking a neighbour's MAC it has that one cut off")
	}
	m := diamond()
	g := m.Graph()
	g.Nodes[1].Networks = append(g.Nodes[1].Networks, netip.MustParsePrefix("192.168.0.0/16"))
	s.Announce(g)
	if s.Wait(time.Second); !arrives(2, host(2, 0), 0) || arrives(1, host(1, 0), 0) {
		t.Error("announcing everybody's addresses changes who is cut off")
	}
	if quarantine(s); !arrives(1, host(1, 0), 0) {
		t.Error("it is still cut off after its release")
	}
}

func TestFlowsInsideTheMeshGoRoundADeadLink(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond())
	source, _ := kinds[api.Inside](s, 0, mbit)
	s.Wait(time.Second)
	s.SetLink(1, 3, false)
	s.Wait(200 * time.Millisecond)
	expectPath(t, "with the link dead", source, long)
	s.SetLink(1, 3, true)
	s.Wait(200 * time.Millisecond)
	expectPath(t, "with the link back", source, short)
}

func TestAFloodDoesNotKeepQuarantineOut(t *testing.T) {
	m := meshOf(3, []int{2}, [][3]float64{{0, 1, 1}, {1, 2, 1}})
	s := islandtest.New(t, 1, islandtest.Config(), m, 0, 1)
	s.Routers[1].Size = 50
	s.Connect(1)
	var last *islandtest.Flow
	for n := range 60 {
		last = s.Start(0, tcp(meshtest.Addr(0), server(n)), 1000) // a masqueraded LAN
	}
	s.Wait(time.Second)
	quarantine(s, 0)
	s.Wait(time.Second)
	if last.Latest.Path() != nil {
		t.Errorf("the flood still arrives: %+v", s.Island.Quarantine.List())
	}
}

func TestAPoorPathIsLeftBehindAFrailRelay(t *testing.T) {
	for _, level := range []uint8{90, 10} {
		m := meshOf(6, []int{5}, [][3]float64{{0, 1, 1}, {1, 3, 1}, {0, 2, 1}, {2, 4, 1}, {4, 3, 1}, {3, 5, 1}})
		s := islandtest.New(t, 1, islandtest.Config(), m)
		battery(s, 3, level)
		x := s.Start(0, tcp(host(0, 0), server(0)), mbit)
		s.Wait(time.Second)
		m.Links[1].ETX = 40
		s.Converge(m)
		s.Wait(20 * time.Second)
		if slices.Contains(x.Latest.Path(), 1) {
			t.Errorf("battery %d: still on the link of ETX 40: %v", level, x.Latest.Path())
		}
	}
}

func TestALowBatteryIsNoReasonForAUselessLink(t *testing.T) {
	for kind, start := range kinds {
		m := diamond()
		m.Links[3].ETX = 100
		s := islandtest.New(t, 1, islandtest.Config(), m)
		x, _ := start(s, 0, mbit)
		battery(s, 1, 10)
		if s.Wait(time.Second); slices.Contains(x.Latest.Path(), 4) {
			t.Errorf("%s goes over ETX 100: %v", kind, x.Latest.Path())
		}
	}
}

// The controller's topology is one poll behind, and the gateways are legacy routers.
func TestAnInheritedFlowKeepsItsGateway(t *testing.T) {
	m := diamond()
	m.Size, m.Gateways, m.Links = 6, []int{3, 5}, append(m.Links, meshtest.Link{A: 0, B: 5, ETX: 1.5})
	s := islandtest.New(t, 1, islandtest.Config(), m, 3, 5)
	h := tcp(host(0, 0), server(0))
	h.Proto = 17
	x := s.Start(0, h, mbit)
	battery(s, 1, 10)
	s.Wait(10 * time.Second)
	expectPath(t, "at first", x, []int{0, 5})
	truth := m.Graph()
	m.Links[5].ETX = 2.3
	s.Announce(m.Graph())
	s.Wait(time.Second)
	s.Announce(truth)
	s.Wait(20 * time.Second)
	expectPath(t, "OLSR never changed its route", x, []int{0, 5})
}
