package steer

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

// The gateways of fork and ring.
const near, far = 2, 4

func unitMesh(size int, pairs ...[2]int) meshtest.Mesh {
	m := meshtest.Mesh{Size: size, Gateways: []int{near, far}}
	for _, p := range pairs {
		m.Links = append(m.Links, meshtest.Link{A: p[0], B: p[1], ETX: 1})
	}
	return m
}

// fork is 0 - 1 - near, with 1 - 3 - far.
func fork() meshtest.Mesh { return unitMesh(5, [2]int{0, 1}, [2]int{1, 2}, [2]int{1, 3}, [2]int{3, 4}) }

// ring is fork with a second, longer way to far: 1 - 5 - 6 - far.
func ring() meshtest.Mesh {
	m := unitMesh(7, [2]int{1, 5}, [2]int{5, 6}, [2]int{6, 4})
	m.Links = append(m.Links, fork().Links...)
	return m
}

func (s *sim) openMany(count int) (conns []simConn, onFar int) {
	for range count {
		c := s.open(0, 1000+len(s.packets))
		if conns = append(conns, c); c.gateway == far {
			onFar++
		}
	}
	return conns, onFar
}

// both opens a connection through each gateway.
func (s *sim) both() (onNear, onFar simConn) {
	s.t.Helper()
	if onNear, onFar = s.open(0, 1), s.open(0, 2); onNear.gateway != near || onFar.gateway != far {
		s.t.Fatalf("the first two flows got gateways %d and %d", onNear.gateway, onFar.gateway)
	}
	return onNear, onFar
}

func (s *sim) goes(when string, c simConn, path ...int) {
	s.t.Helper()
	if got := s.send(c).path; !slices.Equal(got, path) {
		s.t.Fatalf("%s: the flow goes %v, want %v", when, got, path)
	}
}

func (s *sim) flowMods() (sum int) {
	for _, n := range s.nodes {
		sum += n.flowMods
	}
	return sum
}

func TestBalancing(t *testing.T) {
	for _, tc := range []struct {
		name   string
		legacy []int
		change func(*Config)
		onFar  int // of 8
	}{
		{name: "equal", onFar: 4},
		{name: "1:3", change: func(c *Config) { c.Capacity = map[netip.Addr]float64{meshtest.Addr(far): 3} }, onFar: 6},
		{name: "detour just allowed", change: func(c *Config) { c.MaxDetour = 1 }, onFar: 4},
		{name: "detour too long", change: func(c *Config) { c.MaxDetour = 0.9 }},
		{name: "legacy relay", legacy: []int{3}, onFar: 4},
		{name: "legacy gateways", legacy: []int{near, far}, onFar: 4},
		{name: "source behind a legacy router", legacy: []int{0}, onFar: 4},
		{name: "legacy fork", legacy: []int{1}},
		{name: "first seen at a gateway", legacy: []int{0, 1}},
	} {
		s := newSim(t, 0, fork(), tc.legacy...)
		if tc.change != nil {
			tc.change(&s.cfg)
		}
		conns, onFar := s.start().openMany(8)
		s.intact(tc.name, conns...)
		status := s.core.Status()
		if onFar != tc.onFar || status.Gateways[1].Flows != onFar || status.Counters.PacketIns != 8 {
			t.Errorf("%s: %d flows on the far gateway, want %d; %+v", tc.name, onFar, tc.onFar, status)
		}
	}
}

func TestConnectionsOfAPairShareOneFlow(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	s.both()
	if c := s.open(0, 2); c.gateway != far || s.core.counters.PacketIns != 2 {
		t.Errorf("gateway %d after %d packet-ins", c.gateway, s.core.counters.PacketIns)
	}
}

func TestQuietFlowKeepsItsGatewayUntilForgotten(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	_, quiet := s.both()
	s.wait(time.Minute)
	for n, node := range s.nodes {
		if len(node.table) != 1 {
			t.Errorf("router %d has %d rules, want only the one that asks", n, len(node.table))
		}
	}
	if status := s.core.Status(); status.ActiveFlows != 0 || status.RememberedFlows != 2 || status.Gateways[1].Flows != 0 {
		t.Errorf("after a quiet minute: %+v", status)
	}
	s.intact("after a quiet minute", quiet)
	s.wait(s.cfg.Remember + time.Minute)
	if len(s.core.flows)+len(s.core.shares)+len(s.core.load)+len(s.core.updates) != 0 {
		t.Errorf("left over: %v, %v, %v", s.core.flows, s.core.shares, s.core.load)
	}
}

func TestRepairMovesOnlyWhatItMust(t *testing.T) {
	s := newSim(t, 0, ring()).start()
	onNear, onFar := s.both()
	before := s.nodes[near].flowMods + s.nodes[0].flowMods
	s.fail(3, far)
	s.goes("link down", onFar, 0, 1, 5, 6, far)
	s.intact("link down", onNear, onFar) // the replies too, which OLSR still sends into the dead link
	if got := s.nodes[near].flowMods + s.nodes[0].flowMods - before; got != 0 {
		t.Errorf("%d flow-mods went to routers that the change does not concern", got)
	}
	s.wait(2 * time.Second)
	if got := len(s.nodes[3].table); got != 1 {
		t.Errorf("the old path still has %d rules", got)
	}
	before = s.flowMods()
	s.report(3, far, true)
	s.wait(10 * time.Second)
	if s.flowMods() != before || s.core.counters.Moves != 0 || s.core.counters.Repairs != 1 {
		t.Errorf("%d flow-mods after the link came back; %+v", s.flowMods()-before, s.core.counters)
	}
}

func TestGatewayFault(t *testing.T) {
	for _, nat := range []bool{true, false} {
		s := newSim(t, 0, fork())
		s.cfg.NAT = nat
		onNear, onFar := s.start().both()
		s.fail(3, far)
		s.goes("gateway down", onFar, 0, 1, near)
		s.report(3, far, true)
		s.wait(10 * time.Second)
		ends := []int{s.send(onNear).end(), s.send(onFar).end()}
		if slices.Contains(ends, far) == nat {
			t.Errorf("NAT %t: after the gateway's return the flows leave by %v", nat, ends)
		}
	}
}

func TestNearGatewayFaultBeatsOLSR(t *testing.T) {
	s := newSim(t, 0, fork())
	old := s.open(0, 9)
	onNear, _ := s.start().both()
	s.intact("old flow", old)
	s.fail(1, near)
	s.goes("steered flow", onNear, 0, 1, 3, far)
	s.goes("flow from before the controller", old, 0, 1, 3, far)
	s.goes("new flow", s.open(0, 3), 0, 1, 3, far)
}

func TestWithoutNATASuspectGatewayIsLeftAtOnce(t *testing.T) {
	s := newSim(t, 0, ring())
	s.cfg.NAT = false
	_, onFar := s.start().both()
	s.cut[[2]int{6, far}], s.nodes[far].deaf = true, true // the whole gateway is gone, but only one neighbour knows
	s.fail(3, far)
	s.goes("gateway down", onFar, 0, 1, near)
}

func TestSpareLinksOfBusyGatewaysAreWatched(t *testing.T) {
	s := newSim(t, 0, ring()).start()
	s.wait(10 * time.Second)
	idle := s.nodes[6].idleFrames
	s.both()
	s.wait(10 * time.Second)
	if spare, only := s.nodes[6].idleFrames, s.nodes[1].idleFrames; idle != 0 || spare != 5 || only != 0 {
		t.Errorf("%d frames while idle, %d over the spare link, %d to the gateway with one link", idle, spare, only)
	}
}

func TestRepliesDoNotPassAnotherNATGateway(t *testing.T) {
	// The way out can avoid near, but one of OLSR's two ways back does not.
	m := unitMesh(5, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 4}, [2]int{1, 3}, [2]int{3, 4})
	for nat, want := range map[bool]int{true: 0, false: 2} {
		s := newSim(t, 0, m, near)
		s.cfg.NAT = nat
		if _, onFar := s.start().openMany(4); onFar != want {
			t.Errorf("NAT %t: %d flows on the far gateway, want %d", nat, onFar, want)
		}
	}
}

func TestRepliesAreSteeredRoundAGatewayThatComesIntoTheirWay(t *testing.T) {
	// 0 - 1 - near - 3 - far, and 1 - 5 - 6 - 3 beside near.
	whole := unitMesh(7, [2]int{1, 2}, [2]int{2, 3}, [2]int{0, 1}, [2]int{3, 4}, [2]int{1, 5}, [2]int{5, 6}, [2]int{6, 3})
	whole.Links[1].ETX = 1.5
	for name, pauses := range map[string]bool{"after a pause": true, "after a pause of the replies": false} {
		for seed := range uint64(10) {
			before := whole
			before.Links = whole.Links[2:]
			s := newSim(t, seed, before, near).start()
			c := s.open(0, 1)
			s.converge(whole)
			if pauses {
				s.wait(time.Minute) // its rules are made anew
			} else {
				for range 10 { // only those of its replies are
					s.send(c)
					s.wait(reviewEvery)
				}
			}
			s.intact(name, c)
			if path := s.answer(c).path; slices.Contains(path, near) {
				t.Fatalf("%s, seed %d: the replies go %v", name, seed, path)
			}
		}
	}
}

func TestPathThatTurnsBackIsRepaired(t *testing.T) {
	m := ring()
	m.Gateways = []int{far}
	s := newSim(t, 0, m, 3).start()
	c := s.open(0, 1)
	m.Links = m.Links[:len(m.Links)-1] // 3 - far
	s.converge(m)
	s.goes("the legacy router now routes back", c, 0, 1, 5, 6, far)
}

func TestGatewayWithdraws(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	_, onFar := s.both()
	m := fork()
	m.Gateways = []int{near}
	s.converge(m)
	s.goes("withdrawn", onFar, 0, 1, near)
}

func TestHalfEmptyTopologyMovesNothing(t *testing.T) {
	s := newSim(t, 0, ring()).start()
	onNear, onFar := s.both()
	partial := unitMesh(3, [2]int{0, 1}, [2]int{1, 2})
	s.core.SetTopology(s.now, partial.Graph())
	s.wait(20 * time.Second)
	s.intact("while olsrd learns the mesh again", onNear, onFar)
}

func TestOLSRChangesItsMind(t *testing.T) {
	s := newSim(t, 0, fork())
	old := s.open(0, 1)
	s.start().intact("seen for the first time", old)
	m := fork()
	m.Links[1].ETX = 3.5
	s.converge(m)
	s.intact("OLSR prefers the other gateway", old)
}

func TestNeighbourAddress(t *testing.T) {
	addr := netip.MustParseAddr
	a, main, second := addr("10.1.0.1"), addr("10.0.0.2"), addr("10.1.0.2")
	graph := func(named netip.Addr) info.Graph {
		return info.Graph{
			Nodes: []info.Node{{ID: main, Addrs: []netip.Addr{main, second}}, {ID: a, Addrs: []netip.Addr{a}}},
			Links: []info.Link{{From: main, To: a, ETX: 1}, {From: a, To: main, ToAddr: named, ETX: 1}},
		}
	}
	for _, tc := range []struct {
		name        string
		named, want netip.Addr
		said        openflow.Neighbours
	}{
		{name: "guessed by subnet", want: second},
		{name: "named by the topology", named: main, want: main},
		{name: "heard by the agent", said: openflow.Neighbours{{Addr: main, Port: 1, Up: true}}, want: main},
		{name: "wrong guess", said: openflow.Neighbours{{Addr: second}}, want: main},
		{name: "fallen silent", said: openflow.Neighbours{{Addr: second, Port: 1}}},
		{name: "other radio", named: second, said: openflow.Neighbours{{Addr: second, Port: 1}, {Addr: main, Port: 3, Up: true}}, want: main},
	} {
		s := newSim(t, 0, meshtest.Mesh{}).start()
		s.core.SetTopology(s.now, graph(tc.named))
		s.core.Connect(s.now, a, &simNode{})
		s.core.Handle(s.now, a, 0, tc.said)
		if v := s.core.view(); v.address(1, 0) != tc.want || v.Dead(0, 1) == tc.want.IsValid() {
			t.Errorf("%s: %v, dead %t; want %v", tc.name, v.address(1, 0), v.Dead(0, 1), tc.want)
		}
	}
}
