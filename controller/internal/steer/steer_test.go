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

func TestRestartAdoptsWithoutRewriting(t *testing.T) {
	for seed := range uint64(20) {
		s := newSim(t, seed, fork()).start()
		onNear, onFar := s.both()
		s.outage()
		tcp, udp := s.open(0, 3), s.openUDP(0, 4)
		s.intact("outage", onNear, onFar)
		s.start().intact("restart", onNear, onFar)
		if status := s.core.Status(); status.Counters.PacketIns != 0 || status.Counters.Adopted != 7 || status.Gateways[1].Flows != 1 {
			t.Errorf("seed %d: %+v", seed, status)
		}
		if s.wait(2 * reviewEvery); len(s.nodes[3].table) != 3 || s.core.counters.Repairs != 0 {
			t.Errorf("seed %d: %d rules on the way to the far gateway, %+v", seed, len(s.nodes[3].table), s.core.counters)
		}
		s.intact("restart", tcp, udp, tcp, udp)
		if _, got := s.openMany(2); got != 2 {
			t.Errorf("seed %d: %d of 2 new flows went to the idler gateway", seed, got)
		}
	}
}

func TestNewConnectionDoesNotTakeAnUnseenOneAlong(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	busy := s.open(0, 1)
	s.outage()
	unseen := s.open(0, 2)
	s.start()
	second, third := s.open(0, 2), s.open(0, 2)
	if second.gateway != far || third.gateway != far || s.core.load[meshtest.Addr(far)] != 1 {
		t.Fatalf("gateways %d and %d, load %v", second.gateway, third.gateway, s.core.load)
	}
	s.intact("after the return", busy, unseen, second, third)
	s.wait(10 * time.Minute)
	s.intact("after all have slept", s.open(0, 2), unseen, second, third)
}

func TestUDPIsBalancedOnceItMustBeNew(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	if a, b := s.openUDP(0, 1), s.openUDP(0, 2); a.gateway != near || b.gateway != near {
		t.Errorf("while learning: gateways %d and %d", a.gateway, b.gateway)
	}
	s.wait(s.cfg.Learn)
	if a, b := s.openUDP(0, 3), s.openUDP(0, 4); a.gateway != near || b.gateway != far {
		t.Errorf("afterwards: gateways %d and %d", a.gateway, b.gateway)
	}
}

func TestQuietFlowSurvivesARestartByMemory(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	_, quiet := s.both()
	s.wait(time.Minute)
	memory := s.core.Memory(s.now)
	s.outage()
	meanwhile := s.open(0, 2) // the same pair, which has no rule now
	s.wait(5 * time.Second)
	s.start(memory).intact("restart", meanwhile, quiet, meanwhile)
}

func TestLatePacketPinsItsFlow(t *testing.T) {
	for seed := range uint64(50) {
		s := newSim(t, seed, fork()).start()
		s.open(0, 1)
		s.nodes[0].hasty, s.nodes[1].hasty = true, seed%2 == 0
		c := s.open(0, 2)
		s.nodes[0].hasty, s.nodes[1].hasty = false, false
		s.intact("after a late packet", c, c)
		if s.core.counters.Late == 0 {
			t.Errorf("seed %d: no packet was late", seed)
		}
	}
}

func TestRouterThatDoesNotAnswer(t *testing.T) {
	s := newSim(t, 0, ring()).start()
	s.open(0, 1)
	s.nodes[3].deaf = true
	k := s.tcpKey(0, 2)
	first := s.inject(0, k, true, false)
	s.wait(confirmWithin + TickEvery)
	if first.end() != near || s.core.Nodes()[3].State != "slow" {
		t.Fatalf("the first packet went %v; %+v", first.path, s.core.Nodes()[3])
	}
	s.intact("next flows do not wait", s.open(0, 3), simConn{k, 0, near})
	s.nodes[3].deaf = false
	s.wait(2 * slowFor)
	if s.core.Nodes()[3].State != "connected" {
		t.Errorf("%+v", s.core.Nodes()[3])
	}
}

func TestSlowRouterKeepsItsFlows(t *testing.T) {
	s := newSim(t, 0, ring())
	s.cfg.NAT = false
	_, onFar := s.start().both()
	s.open(0, 3)
	s.nodes[1].deaf = true
	s.inject(0, s.tcpKey(0, 4), true, false)
	s.wait(2 * reviewEvery)
	if s.goes("slow fork", onFar, 0, 1, 3, far); s.core.flows[onFar.key.pair()].gateway != meshtest.Addr(far) {
		t.Errorf("the flow has been given up: %+v", s.core.counters)
	}
}

func TestOwnStallIsNotBlamedOnRouters(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	s.open(0, 1)
	p := s.inject(0, s.tcpKey(0, 2), true, false)
	s.deliverOne()
	s.now = s.now.Add(time.Second)
	s.core.Tick(s.now)
	if s.settle(); p.end() != far || s.core.counters.Abandoned != 0 {
		t.Errorf("the packet went %v; %+v", p.path, s.core.counters)
	}
}

func TestFullTable(t *testing.T) {
	for size := 1; size < 12; size++ {
		s := newSim(t, 0, fork())
		s.nodes[1].size = size
		conns, onFar := s.start().openMany(20)
		for range 3 {
			s.wait(time.Second)
			s.intact("full table", conns...)
		}
		if size >= 6 && onFar == 0 || onFar > size/2 {
			t.Errorf("size %d: %d flows were diverted", size, onFar)
		}
	}
}

func TestRuleIsRefused(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	s.open(0, 1)
	s.nodes[3].size = 1 // behind the controller's back
	c := s.open(0, 2)
	if s.intact("refused", c); c.gateway != near || s.core.counters.Abandoned != 1 {
		t.Errorf("gateway %d, %+v", c.gateway, s.core.counters)
	}
}

func TestLimitOfFlows(t *testing.T) {
	s := newSim(t, 0, fork())
	s.cfg.MaxFlows = 2
	conns, _ := s.start().openMany(5)
	s.intact("past the limit", conns...)
	if len(s.core.flows) != 2 || s.core.counters.Refused == 0 {
		t.Errorf("%d flows, %+v", len(s.core.flows), s.core.counters)
	}
	s.wait(time.Minute)
	if _, onFar := s.openMany(2); onFar != 1 || len(s.core.flows) != 2 {
		t.Errorf("sleeping flows did not make way: %d on the far gateway, %d in all", onFar, len(s.core.flows))
	}
}

func TestRouterOnThePathFallsBack(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	onNear, onFar := s.both()
	s.disconnect(1)
	for range 20 {
		s.wait(5 * time.Second)
		s.intact("the fork keeps its rules", onNear, onFar)
	}
	if _, got := s.openMany(4); got != 0 {
		t.Errorf("%d new flows were sent where the fork would not take them", got)
	}
	s.nodes[1].table = nil // grace has passed
	s.goes("the fork has lost its rules", onFar, 0, 1, near)
	s.connect(1)
	s.goes("its connections have broken, and new ones must not", onFar, 0, 1, near)
}

func TestEvictedRuleIsPutBackAsItWas(t *testing.T) {
	s := newSim(t, 0, fork()).start()
	_, onFar := s.both()
	s.remove(s.nodes[1], openflow.RemovedDelete, func(r *simRule) bool { return r.IdleTimeout > 0 })
	s.wait(time.Second)
	before := s.flowMods()
	if s.intact("evicted", onFar, onFar); s.flowMods() != before+1 || s.core.counters.PacketIns != 3 {
		t.Errorf("%d flow-mods, %+v", s.flowMods()-before, s.core.counters)
	}
}

func TestFlowBehindALegacyTieKeepsItsGateway(t *testing.T) {
	// The legacy router 5 may send by 1 or straight towards 7, a gateway as near.
	m := unitMesh(9, [2]int{0, 5}, [2]int{5, 1}, [2]int{1, 2}, [2]int{1, 3}, [2]int{3, 4}, [2]int{5, 6}, [2]int{6, 7}, [2]int{8, 1})
	m.Gateways = append(m.Gateways, 7)
	s := newSim(t, 0, m, 5, 6)
	s.internet[5] = 1
	s.start().open(8, 1)
	s.disconnect(0)
	c := s.open(0, 2)
	if c.gateway != far {
		t.Fatalf("gateway %d", c.gateway)
	}
	s.connect(0)
	s.wait(time.Minute)
	s.intact("seen from before the tie", c, c)
}

func TestPossibleLoopIsGivenUp(t *testing.T) {
	// By OLSR, 5 may go back to 0 by 1 or by 3. Without its rule, a flow steered through it can loop.
	s := newSim(t, 0, unitMesh(9, [2]int{0, 2}, [2]int{0, 1}, [2]int{0, 3}, [2]int{1, 5}, [2]int{3, 5},
		[2]int{5, 6}, [2]int{6, 7}, [2]int{7, 8}, [2]int{8, 4}), 3)
	s.cfg.MaxDetour, s.internet[5] = 10, 3
	_, onFar := s.start().both()
	s.disconnect(5)
	for range 4 {
		s.wait(patience / 3)
		s.send(onFar)
	}
	s.nodes[5].table = nil
	s.goes("after patience", onFar, 0, near)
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

func FuzzParse(f *testing.F) {
	f.Add(frame(Key{Src: server(1), Dst: server(2), Proto: protoTCP, SrcPort: 1, DstPort: 2}, true))
	f.Add(frame(Key{Src: server(1), Dst: server(2), Proto: protoICMP}, false))
	f.Fuzz(func(t *testing.T, data []byte) {
		if k, _, ok := parse(data); ok {
			if back, ok := keyOf(k.match()); !ok || back != k {
				t.Errorf("%+v comes back from its match as %+v", k, back)
			}
		}
	})
}

func TestParse(t *testing.T) {
	tcp := Key{Src: server(1), Dst: server(2), Proto: protoTCP, SrcPort: 1, DstPort: 2}
	portless := Key{Src: tcp.Src, Dst: tcp.Dst, Proto: protoTCP}
	ping := Key{Src: tcp.Src, Dst: tcp.Dst, Proto: protoICMP}
	with := func(f []byte, changes map[int]byte) []byte {
		for at, b := range changes {
			f[at] = b
		}
		return f
	}
	for _, tc := range []struct {
		name  string
		frame []byte
		key   Key
		opens bool
	}{
		{"SYN", frame(tcp, true), tcp, true},
		{"SYN-ACK", with(frame(tcp, true), map[int]byte{47: 0x12}), tcp, false},
		{"first fragment", with(frame(tcp, true), map[int]byte{20: 0x20}), portless, false},
		{"cut short", frame(tcp, true)[:40], portless, false},
		{"first ping", with(frame(ping, false), map[int]byte{34: 8, 41: 1}), ping, true},
		{"later ping", with(frame(ping, false), map[int]byte{34: 8, 41: 2}), ping, false},
		{"ARP", with(frame(tcp, true), map[int]byte{13: 6}), Key{}, false},
	} {
		if key, opens, _ := parse(tc.frame); key != tc.key || opens != tc.opens {
			t.Errorf("%s: %+v, opens %t", tc.name, key, opens)
		}
	}
}
