package island_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/ovs/openflow"
)

func TestRestartAdoptsTheRules(t *testing.T) {
	for seed := range uint64(20) {
		r := balanced(t, seed, fork())
		onNear, onFar := r.both()
		r.Restart()
		tcp, udp := r.open(0, 3), r.openUDP(0, 4)
		r.intact("outage", onNear, onFar)
		for _, n := range rand.New(rand.NewPCG(seed, 0)).Perm(len(r.Routers)) {
			r.Connect(n)
			r.intact("while the routers return", onFar)
		}
		if r.intact("restart", onNear, onFar); onFar.Latest.Held || r.counters().Adopted < 4 || r.gateway(far).Flows != 1 {
			r.Fatalf("%+v", r.Island.Status())
		}
		r.keepUp("later", 10*time.Second, onNear, onFar, tcp, udp)
		if c := r.counters(); c.Repairs+c.Moves != 0 {
			r.Fatalf("%+v", c)
		}
		if _, got := r.openMany(12); got < 6 {
			r.Fatalf("%d of 12 new flows went to the idler gateway", got)
		}
	}
}

func TestNewConnectionDoesNotTakeAnUnseenOneAlong(t *testing.T) {
	r := balanced(t, 0, fork())
	busy := r.open(0, 1)
	r.Restart()
	unseen := r.open(0, 2)
	r.start().farIsNext()
	second, third := r.open(0, 2), r.open(0, 2)
	if second.Gateway != far || third.Gateway != far {
		t.Fatalf("gateways %d and %d", second.Gateway, third.Gateway)
	}
	r.intact("after the return", busy, unseen, second, third)
	r.Skip(10 * time.Minute)
	r.intact("after all have slept", r.open(0, 2), unseen, second, third)
}

func TestUDPIsBalancedOnceItMustBeNew(t *testing.T) {
	r := balanced(t, 0, fork())
	r.farIsNext()
	if f := r.openUDP(0, 1); f.Gateway != near {
		t.Errorf("while learning: gateway %d", f.Gateway)
	}
	r.Skip(r.Config.Learn)
	r.farIsNext()
	if f := r.openUDP(0, 2); f.Gateway != far {
		t.Errorf("afterwards: gateway %d", f.Gateway)
	}
}

func TestQuietFlowSurvivesARestartByMemory(t *testing.T) {
	r := balanced(t, 0, fork())
	_, quiet := r.both()
	r.Wait(time.Minute)
	r.Restart(r.Island.Memory(r.Now))
	meanwhile := r.begin(0, https(quiet.Src, quiet.Dst)) // the same pair, which has no rule now
	r.Wait(5 * time.Second)
	r.start().intact("restart", meanwhile, quiet, meanwhile)
}

func TestLatePacketPinsItsFlow(t *testing.T) {
	for seed := range uint64(30) {
		r := balanced(t, seed, fork())
		r.farIsNext()
		r.Routers[0].Hasty, r.Routers[1].Hasty = true, seed%2 == 0
		f := r.open(0, 2)
		r.Routers[0].Hasty, r.Routers[1].Hasty = false, false
		if r.keepUp("after a late packet", 3*time.Second, f); r.counters().Late == 0 {
			r.Fatalf("no packet was late")
		}
	}
}

func TestRouterThatDoesNotAnswer(t *testing.T) {
	r := balanced(t, 0, ring())
	r.farIsNext()
	r.Routers[3].Deaf = true
	f := r.Open(0, https(host(0, 0), server(2)))
	if r.Wait(400 * time.Millisecond); !f.Alive() || r.Island.Nodes()[3].State != api.Slow {
		t.Fatalf("the first packet crossed %v; %+v", brief(f.Latest), r.Island.Nodes()[3])
	}
	r.Wait(1600 * time.Millisecond) // until an echo is overdue, and it holds no packet
	r.intact("next flows do not wait", r.open(0, 3), f)
	r.Routers[3].Deaf = false
	if r.keepUp("it answers again", 12*time.Second, f); r.Island.Nodes()[3].State != api.Connected {
		t.Errorf("%+v", r.Island.Nodes()[3])
	}
}

func TestSlowRouterKeepsItsFlows(t *testing.T) {
	r := plain(t, 0, withoutNAT(spread(ring())), ring()).start()
	_, onFar := r.both()
	r.farIsNext()
	r.Routers[1].Deaf = true
	r.Open(0, https(host(0, 0), server(4)))
	r.Wait(10 * time.Second)
	r.goes("slow fork", onFar, 0, 1, 3, far)
	r.Routers[1].Deaf = false
	r.Wait(time.Second)
	r.goes("it answers again", onFar, 0, 1, 3, far)
}

func TestOwnStallIsNotBlamedOnRouters(t *testing.T) {
	r := balanced(t, 0, fork())
	r.farIsNext()
	f := r.Open(0, https(host(0, 0), server(2)))
	r.DeliverOne()
	r.Now = r.Now.Add(time.Second)
	r.Island.Tick(r.Now)
	if r.Settle(); f.Gateway != far || r.counters().Abandoned != 0 {
		t.Errorf("the packet crossed %v; %+v", brief(f.Latest), r.counters())
	}
}

func TestFullTable(t *testing.T) {
	for size := 1; size < 24; size++ {
		r := plain(t, 0, spread(fork()), fork())
		r.Routers[1].Size = size
		flows, onFar := r.start().openMany(30)
		if r.keepUp("full table", 3*time.Second, flows...); size >= 16 && onFar == 0 || onFar > size {
			t.Errorf("size %d: %d flows were diverted", size, onFar)
		}
	}
}

func TestRuleIsRefused(t *testing.T) {
	r := balanced(t, 0, fork())
	r.farIsNext()
	r.Routers[1].Evict()
	r.Routers[1].Size = len(r.Routers[1].Table) // behind the controller's back
	f := r.open(0, 2)
	if r.keepUp("refused", 2*time.Second, f); f.Gateway != near || r.counters().Abandoned == 0 {
		t.Errorf("gateway %d, %+v", f.Gateway, r.counters())
	}
}

func TestLimitOfFlows(t *testing.T) {
	cfg := spread(fork())
	cfg.MaxFlows = 10
	r := plain(t, 0, cfg, fork()).start()
	flows, _ := r.openMany(15)
	r.intact("past the limit", flows...)
	if s := r.Island.Status(); s.ActiveFlows+s.RememberedFlows != 10 || s.Counters.Refused == 0 {
		t.Errorf("%+v", s)
	}
	r.Wait(time.Minute)
	_, onFar := r.openMany(10)
	if s := r.Island.Status(); onFar == 0 || s.ActiveFlows != 10 || s.RememberedFlows != 0 {
		t.Errorf("sleeping flows did not make way: %d on the far gateway; %+v", onFar, s)
	}
}

func TestRouterOnThePathFallsBack(t *testing.T) {
	r := balanced(t, 0, fork())
	onNear, onFar := r.both()
	r.Disconnect(1)
	r.keepUp("the fork keeps its rules", 100*time.Second, onNear, onFar)
	if _, got := r.openMany(4); got != 0 {
		t.Errorf("%d new flows were sent where the fork would not take them", got)
	}
	r.Routers[1].Wipe() // grace has passed
	r.goes("the fork has lost its rules", onFar, 0, 1, near)
	r.Connect(1)
	r.intact("a new connection of the pair", r.begin(0, https(onFar.Src, onFar.Dst)), onNear)
}

func TestEvictedRuleIsPutBackAsItWas(t *testing.T) {
	r := balanced(t, 0, fork())
	_, onFar := r.both()
	for n, router := range r.Routers {
		router.Evict()
		r.Wait(time.Second)
		if r.intact("evicted", onFar, onFar); onFar.Latest.Held {
			t.Errorf("router %d still asks", n)
		}
	}
}

func TestFlowBehindALegacyTieKeepsItsGateway(t *testing.T) {
	// The legacy router 5 may send by 1 or straight towards 7, a gateway as near.
	m := twoGateways([]int{0, 5, 1, near}, []int{1, 3, far}, []int{5, 6, 7})
	m.Gateways = append(m.Gateways, 7)
	r := plain(t, 0, spread(m), m)
	r.Prefer(5, near)
	f := r.start(0, 5, 6).through(far)
	r.Connect(0)
	r.Wait(time.Minute)
	r.intact("seen from before the tie", f, f)
}

func TestPossibleLoopIsGivenUp(t *testing.T) {
	// By OLSR, 5 may go back to 0 by 1 or by 3. Without its rule, a flow steered through it can loop.
	m := twoGateways([]int{near, 0, 1, 5, 6, 7, 8, far}, []int{0, 3, 5})
	for seed := range uint64(4) {
		cfg := spread(m)
		cfg.MaxDetour = 10
		r := plain(t, seed, cfg, m).start(3)
		_, onFar := r.both()
		r.Disconnect(5)
		for range 4 {
			r.Wait(10 * time.Second)
			r.send(onFar)
		}
		r.Routers[5].Wipe()
		if !r.Await(5*time.Second, func() bool { return r.send(onFar).End() == near }) {
			r.Fatalf("the flow crosses %v", brief(onFar.Latest))
		}
	}
}

// A router's table may hold anything, and so may the state file.
func FuzzAdoption(f *testing.F) {
	r := balanced(f, 1, fork())
	r.both()
	state, err := json.Marshal(r.Island.Memory(r.Now))
	if err != nil {
		f.Fatal(err)
	}
	r.Trace = func(_ int, _ bool, m islandtest.Message) {
		if part, is := m.Message.(openflow.Multipart); is && part.Topic == openflow.TopicFlow {
			f.Add(part.Body, string(state))
		}
	}
	r.Restart()
	r.start()
	f.Add([]byte{}, `{"bindings": [{"flow": {"source": "192.168.0.2", "destination": "198.51.0.1"}, "gateway": "10.0.0.5"}]}`)
	f.Fuzz(func(t *testing.T, table []byte, state string) {
		var memory island.Memory
		_ = json.Unmarshal([]byte(state), &memory) // what was read before an error is fair game too
		r := plain(t, 1, spread(fork()), fork())
		r.Restart(memory)
		r.Trace = func(n int, _ bool, m islandtest.Message) {
			if _, is := m.Message.(openflow.FlowStatsRequest); is && n == 0 {
				r.Tell(0, m.XID, openflow.Multipart{Reply: true, Topic: openflow.TopicFlow, More: true, Body: table})
			}
		}
		r.start().Wait(6 * time.Second)
		r.intact("after adopting", r.open(0, 31_000))
	})
}

// Flows that keep evicting each other would send every packet through the controller.
func TestATableThatIsTooSmallCostsNoPackets(t *testing.T) {
	r := plain(t, 0, islandtest.Config(), fork())
	r.Routers[0].Size = 8
	r.start()
	var flows []*flow
	for n := range 20 {
		flows = append(flows, r.Start(0, https(host(0, n), server(n)), 1e4))
	}
	sent, held := 0, 0
	for range 300 {
		r.Wait(r.Step)
		for _, f := range flows {
			if sent++; f.Latest.Held {
				held++
			}
		}
	}
	if r.intact("at the end", flows...); held > sent/20 {
		t.Errorf("%d of %d packets have waited for the controller", held, sent)
	}
	r.CloseAll()
	r.Skip(2 * time.Minute)
	if !r.open(0, 99).Latest.Held && r.Island.Status().ActiveFlows == 0 {
		t.Error("the router asks no more, though its table is empty")
	}
}

// A legacy router, or another controller, may take a pair's connections, or a SYN and its retry, to different gateways.
func TestAFlowThatLeavesByTwoGatewaysIsHeldOnNeither(t *testing.T) {
	for _, retried := range []bool{false, true} {
		for name, forget := range map[string]func(*rig){
			"restart": func(r *rig) { r.Restart(r.Island.Memory(r.Now)); r.ConnectAll(0) },
			"silence": func(r *rig) { r.Skip(2 * r.Config.Idle) },
		} {
			t.Run(fmt.Sprint(name, " ", retried), func(t *testing.T) {
				r := plain(t, 1, islandtest.Config(), meshOf(3, []int{1, 2}, [][3]float64{{0, 1, 1}, {0, 2, 1}, {1, 2, 1}}))
				r.Routers[1].Uplink.Dead, r.Routers[1].Uplink.Tracked = retried, !retried
				r.start(0).Wait(time.Second)
				r.Prefer(0, 1)
				f := r.Open(0, https(host(0, 0), server(1)))
				r.Settle()
				r.Prefer(0, 2)
				if !retried {
					f = r.open(0, 1)
				}
				r.Wait(2 * time.Second)
				forget(r)
				r.keepUp(name, 3*time.Second, f)
			})
		}
	}
}
