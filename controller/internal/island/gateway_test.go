package island_test

import (
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
)

func TestBalancing(t *testing.T) {
	for _, tc := range []struct {
		name     string
		legacy   []int
		change   func(*island.Config)
		released bool // the agents lack the exit message
		onFar    int  // of 24
	}{
		{name: "equal", onFar: 12},
		{name: "released agents", released: true, onFar: 12},
		{name: "1:3", change: func(c *island.Config) { c.Weights[meshtest.Addr(far)] = 3 }, onFar: 18},
		{name: "detour just allowed", change: func(c *island.Config) { c.MaxDetour = 1 }, onFar: 12},
		{name: "detour too long", change: func(c *island.Config) { c.MaxDetour = 0.9 }},
		{name: "legacy relay", legacy: []int{3}, onFar: 12},
		{name: "legacy gateways", legacy: []int{near, far}, onFar: 12},
		{name: "source behind a legacy router", legacy: []int{0}, onFar: 12},
		{name: "legacy fork", legacy: []int{1}},
		{name: "first seen at a gateway", legacy: []int{0, 1}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			cfg := spread(fork())
			if tc.change != nil {
				tc.change(&cfg)
			}
			r := plain(t, 0, cfg, fork())
			for _, router := range r.Routers {
				if tc.released {
					router.Offers = islandtest.ReleasedExtras
				}
			}
			flows, onFar := r.start(tc.legacy...).openMany(24)
			r.intact("at the end", flows...)
			if onFar != tc.onFar || r.gateway(far).Flows != onFar || r.counters().Setups != 24 {
				t.Errorf("%d flows on the far gateway, want %d; %+v", onFar, tc.onFar, r.Island.Status())
			}
		})
	}
}

func TestConnectionsOfAPairShareAGateway(t *testing.T) {
	r := balanced(t, 0, fork())
	onNear, onFar := r.both()
	for _, first := range []*flow{onFar, onFar, onNear, onNear, onNear} {
		if f := r.begin(0, https(first.Src, first.Dst)); f.Gateway != first.Gateway {
			t.Errorf("a pair on gateway %d opens a connection by %d", first.Gateway, f.Gateway)
		}
	}
}

func TestQuietFlowKeepsItsGatewayUntilForgotten(t *testing.T) {
	r := balanced(t, 0, fork())
	_, quiet := r.both()
	r.Wait(time.Minute)
	expectNothingLeft(r.Sim)
	if status := r.Island.Status(); status.ActiveFlows != 0 || status.RememberedFlows == 0 || r.gateway(far).Flows != 0 {
		t.Errorf("after a quiet minute: %+v", status)
	}
	r.intact("after a quiet minute", quiet)
	r.Skip(r.Config.Remember - time.Minute)
	r.intact("after nearly an hour", quiet)
	r.Skip(r.Config.Remember + 2*time.Minute)
	r.empty()
}

func TestRepairMovesOnlyWhatItMust(t *testing.T) {
	r := balanced(t, 0, ring())
	onNear, onFar := r.both()
	r.keepUp("at first", 3*time.Second, onNear, onFar)
	before := r.Routers[near].FlowMods
	r.SetLink(3, far, false)
	r.goes("link down", onFar, 0, 1, 5, 6, far)
	r.intact("link down", onNear, onFar) // the replies too, which OLSR still sends into the dead link
	if got := r.Routers[near].FlowMods - before; got != 0 {
		t.Errorf("%d flow-mods went to a router that the change does not concern", got)
	}
	if r.Wait(2 * time.Second); r.flowRules(3) != 0 {
		t.Errorf("the old path still has %d rules", r.flowRules(3))
	}
	r.SetLink(3, far, true)
	r.keepUp("link up", 10*time.Second, onNear, onFar)
	r.goes("a path that is shorter by a hop is taken again", onFar, 0, 1, 3, far)
	if c := r.counters(); c.Moves != 0 || c.Repairs != 1 {
		t.Errorf("%+v", c)
	}
}

func TestGatewayFault(t *testing.T) {
	for _, cfg := range []island.Config{spread(fork()), withoutNAT(spread(fork()))} {
		r := plain(t, 0, cfg, fork()).start()
		r.datagrams = true
		onNear, onFar := r.both()
		onFar = r.begin(0, udp(onFar.Src, onFar.Dst, 443))
		r.SetLink(3, far, false)
		r.goes("gateway down", onFar, 0, 1, near)
		r.SetLink(3, far, true)
		r.Wait(10 * time.Second)
		flows := []*flow{onNear, onFar}
		for i := range r.servers { // those of the warm-up
			flows = append(flows, r.open(0, 1001+i))
		}
		returned := slices.ContainsFunc(flows, func(f *flow) bool { return r.send(f).End() == far })
		if cfg.NAT && r.send(onFar).End() != near || !cfg.NAT && !returned {
			t.Errorf("NAT %t: after the gateway's return the flow leaves by %d", cfg.NAT, onFar.Latest.End())
		}
	}
}

func TestNearGatewayFaultBeatsOLSR(t *testing.T) {
	for _, cfg := range []island.Config{spread(fork()), islandtest.Config()} {
		r := plain(t, 0, cfg, fork())
		old := r.openUDP(0, 9)
		connection := r.start().through(near)
		onNear := r.begin(0, udp(connection.Src, connection.Dst, 443))
		r.intact("old flow", old)
		r.SetLink(1, near, false)
		r.Wait(200 * time.Millisecond)
		r.goes("flow that the controller has seen begin", onNear, 0, 1, 3, far)
		r.goes("flow from before the controller", old, 0, 1, 3, far)
		r.goes("new flow", r.open(0, 3), 0, 1, 3, far)
		r.send(connection)
		r.Wait(3 * time.Second)
		r.SetLink(1, near, true)
		r.intact("a connection that OLSR alone would not have lost", connection)
	}
}

func TestWithoutNATASuspectGatewayIsLeftAtOnce(t *testing.T) {
	r := plain(t, 0, withoutNAT(spread(ring())), ring()).start()
	_, onFar := r.both()
	r.Break(6, far) // the whole gateway is gone, but only one neighbour knows
	r.Routers[far].Deaf, r.Routers[far].Mute = true, true
	r.SetLink(3, far, false)
	r.goes("gateway down", onFar, 0, 1, near)
}

// A flow behind NAT tries every way to its gateway before it gives that up.
func TestADeadGatewayIsFoundOnAllItsLinksTogether(t *testing.T) {
	r := balanced(t, 0, ring())
	_, onFar := r.both()
	r.keepUp("at first", 15*time.Second, onFar)
	r.Cut(3, far)
	r.Cut(6, far)
	r.Routers[far].Deaf, r.Routers[far].Mute = true, true
	r.Wait(time.Second)
	r.goes("a second after the gateway died", onFar, 0, 1, near)
}

func TestAnIdleMeshIsSentNoPackets(t *testing.T) {
	r := balanced(t, 0, ring())
	r.both()
	r.Skip(3 * time.Minute)
	for _, router := range r.Routers {
		router.PacketOuts = 0
	}
	r.Wait(20 * time.Second)
	for n, router := range r.Routers {
		if router.PacketOuts > 0 {
			t.Errorf("router %d has been sent %d packets", n, router.PacketOuts)
		}
	}
}

func TestRepliesDoNotPassAnotherNATGateway(t *testing.T) {
	// The way out can avoid near, but one of OLSR's two ways back does not.
	m := twoGateways([]int{0, 1, near, far}, []int{1, 3, far})
	for _, cfg := range []island.Config{spread(m), withoutNAT(spread(m))} {
		flows, onFar := plain(t, 0, cfg, m).start(near).openMany(16)
		crosses := slices.ContainsFunc(flows, func(f *flow) bool { return f.Gateway == far && slices.Contains(f.Reply.Path(), near) })
		if cfg.NAT && crosses || !cfg.NAT && onFar < 7 {
			t.Errorf("NAT %t: %d flows on the far gateway; replies cross the near one: %t", cfg.NAT, onFar, crosses)
		}
	}
}

func TestRepliesAreSteeredRoundAGatewayThatComesIntoTheirWay(t *testing.T) {
	before := twoGateways([]int{0, 1, 5, 6, 3, far})
	whole := before.With(1, near, 1).With(near, 3, 1.5)
	for _, pauses := range []bool{true, false} {
		for seed := range uint64(10) {
			r := balanced(t, seed, before, near)
			f := r.open(0, 1)
			if r.Converge(whole); pauses {
				r.Skip(time.Minute) // its rules are made anew
			} else {
				r.keepUp("meanwhile", 10*time.Second, f)
			}
			r.keepUp("in the end", 2*time.Second, f)
			if path := f.Reply.Path(); slices.Contains(path, near) {
				r.Fatalf("with a pause %t: the replies go %v", pauses, path)
			}
		}
	}
}

func TestPathThatTurnsBackIsRepaired(t *testing.T) {
	m := ring()
	m.Gateways = []int{far}
	r := balanced(t, 0, m, 3)
	f := r.open(0, 1)
	r.Converge(m.With(3, far, 0))
	r.goes("the legacy router now routes back", f, 0, 1, 5, 6, far)
}

func TestGatewayWithdraws(t *testing.T) {
	r := balanced(t, 0, fork())
	_, onFar := r.both()
	m := fork()
	m.Gateways = []int{near}
	r.Converge(m)
	if !r.Await(3*time.Second, func() bool { return slices.Equal(r.send(onFar).Path(), []int{0, 1, near}) }) {
		t.Errorf("the flow crosses %v", brief(onFar.Latest))
	}
}

func TestHalfEmptyTopologyMovesNothing(t *testing.T) {
	r := balanced(t, 0, ring())
	onNear, onFar := r.both()
	r.Announce(twoGateways([]int{0, 1, near}).Graph())
	r.keepUp("while olsrd learns the mesh again", 20*time.Second, onNear, onFar)
}

func TestOLSRChangesItsMind(t *testing.T) {
	for _, cfg := range []island.Config{spread(fork()), islandtest.Config()} {
		r := plain(t, 0, cfg, fork())
		old := r.open(0, 1)
		r.start().intact("seen for the first time", old)
		young := r.through(near)
		r.Wait(time.Second)
		r.Converge(fork().With(1, near, 3.5))
		r.keepUp("OLSR prefers the other gateway", 10*time.Second, old, young)
	}
}

// A flow that had to leave its gateway may have lost its replies for good, so only an answer keeps it away from OLSR's.
func TestMovedFlowKeepsOnlyAGatewayThatAnswers(t *testing.T) {
	for port, want := range map[uint16]int{443: far, islandtest.Discard: near} {
		for seed := range uint64(10) {
			r := balanced(t, seed, fork())
			f := r.Open(0, udp(host(0, 0), server(0), port))
			keepSending := func(when string, want int) {
				t.Helper()
				for range 20 {
					r.Wait(time.Second)
					r.send(f)
				}
				if got := f.Latest.End(); got != want {
					r.Fatalf("port %d: %s, the flow leaves by %d, want %d", port, when, got, want)
				}
			}
			keepSending("at first", near)
			r.SetLink(1, near, false)
			keepSending("with no way to near", far)
			r.SetLink(1, near, true)
			keepSending("once OLSR has a way to near", want)
			r.consistent()
		}
	}
}

// A repair or a pause must not make the controller forget the replies, and break a quiet flow.
func TestAnAnswerOutlastsARepair(t *testing.T) {
	r := balanced(t, 0, ring())
	f := r.openUDP(0, 1)
	r.SetLink(1, near, false)
	r.Wait(200 * time.Millisecond)
	f.Gateway = far
	r.intact("moved", f)
	r.SetLink(3, far, false)
	r.SetLink(1, near, true)
	r.Wait(15 * time.Second)
	r.intact("repaired", f)
	r.Wait(time.Minute)
	r.intact("after a pause", f)
}

// The far gateway has tracked the flow's replies, and so loses it.
func TestAMovedFlowLeavesAGatewayThatAnswersOnlyOthers(t *testing.T) {
	m := twoGateways([]int{0, 1, near, far}, []int{0, 5, 3, far}, []int{1, 3})
	cfg := spread(m)
	cfg.Idle, cfg.Learn = 2*time.Second, 0
	r := plain(t, 0, cfg, m).start(near, far)
	f := r.Start(0, udp(host(0, 0), server(0), 5000), 1e3)
	r.Routers[far].Uplink.Blocks = func(h islandtest.Header) bool { return h.DstPort == 5000 }
	r.Wait(time.Second)
	r.SetLink(1, near, false)
	r.Wait(2 * time.Second)
	if f.Latest.End() != far {
		t.Fatalf("with no way to the near gateway, the flow crosses %v", brief(f.Latest))
	}
	r.SetLink(1, near, true)
	if !r.Await(10*time.Second, func() bool { return r.Now.Sub(f.Heard) < time.Second }) {
		t.Errorf("once there is one, it crosses %v", brief(f.Latest))
	}
}
