package steer

import (
	"net/netip"
	"testing"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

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

func TestExitIsUnknownForAPairOnTwoGateways(t *testing.T) {
	s := newSim(t, 1, fork()).start()
	_, onFar := s.both()
	exit := func() netip.Addr { return s.core.Exit(0, onFar.key.Src, onFar.key.Dst) }
	if got := exit(); got != meshtest.Addr(onFar.gateway) {
		t.Fatalf("the pair's exit is %s", got)
	}
	s.wait(time.Minute)
	s.outage()
	s.wait(time.Minute)
	s.connectAll()
	if got := exit(); got.IsValid() {
		t.Errorf("a connection may have begun by OLSR in the outage, but the exit is %s", got)
	}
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
