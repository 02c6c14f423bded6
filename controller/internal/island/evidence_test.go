package island_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/broker"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
	"o2o/request"
)

// These tests have meshes that differ from what the controller is told.

func newBroker(s *islandtest.Sim) *broker.Broker {
	return broker.New(broker.Config{
		MaxRequests: 64, MaxPerRouter: 8, Idle: s.Config.Idle,
		IsController: func(netip.Addr) bool { return false }, OnCall: func(netip.Addr, uint32, request.Call) {}, OnStale: func() {},
	}, s.Island, s.Log)
}

// ask makes a request for all traffic from one address to another, as the operator.
func ask(b *broker.Broker, src, dst netip.Addr, choice request.Choice) error {
	book, err := b.With(netip.Addr{}, request.Spec{
		Source: request.Host(src), Receivers: []request.Network{request.Host(dst)}, Kind: request.Realtime, Choice: choice,
	})
	if err == nil {
		b.Adopt(book)
	}
	return err
}

func (r *rig) request(src, dst netip.Addr, choice request.Choice) {
	r.t.Helper()
	if err := ask(newBroker(r.Sim), src, dst, choice); err != nil {
		r.Fatalf("%v", err)
	}
	r.Wait(2 * time.Second)
}

func TestATunnelIsALegacyHop(t *testing.T) {
	for name, ends := range map[string][2]int{"into the far gateway": {3, far}, "into the near one": {1, near}, "from the clients": {0, 1}} {
		t.Run(name, func(t *testing.T) {
			eachConfig(t, fork(), func(t *testing.T, r *rig) {
				r.Tunnel(ends[0], ends[1])
				flows := r.start().clients(0, 12)
				if got := leaving(far, flows); len(r.Config.Weights) > 0 && got < 4 {
					t.Errorf("%d of 12 clients on the far gateway: %+v", got, r.gateway(far))
				}
				flows = append(flows, r.clients(3, 8)...)
				r.keepUp("with a tunnel", 10*time.Second, flows...)
				if s := r.Island.Status(); s.LinksDown != 0 {
					t.Errorf("%+v", s)
				}
			})
		})
	}
}

func TestALegacyRouterThatKeepsAnotherGatewayCausesNoLoop(t *testing.T) {
	// By the map, 5 sends to far. In truth it sends to near, by 6 and 1.
	m := twoGateways([]int{0, 1, near}, []int{1, 3, 5, far}, []int{5, 6, 1}).With(3, 5, 1.3).With(5, far, 1.5)
	eachConfig(t, m, func(t *testing.T, r *rig) {
		r.Prefer(5, near)
		flows := r.start(5, 6).clients(0, 16)
		if r.keepUp("later", 5*time.Second, flows...); len(r.Config.Weights) > 0 && r.gateway(far).Flows > 0 {
			t.Errorf("the status has %+v", r.gateway(far))
		}
	})
}

func TestALiveConnectionOutlastsAGapInTheMap(t *testing.T) {
	withdrawn := fork()
	withdrawn.Gateways = []int{near}
	for name, m := range map[string]meshtest.Mesh{"its gateway's default route": withdrawn, "its gateway's link": fork().With(3, far, 0)} {
		r := balanced(t, 0, fork())
		onNear, onFar := r.both()
		r.keepUp("at first", 2*time.Second, onNear, onFar)
		r.Announce(m.Graph())
		r.keepUp("the map lacks "+name, time.Minute, onNear, onFar)
	}
}

func TestAStaleTopologyAllowsNoNewDeparture(t *testing.T) {
	r := balanced(t, 0, fork())
	onNear, onFar := r.both()
	r.SourceFails = true
	r.keepUp("while the source fails", r.Config.TopologyLasts+time.Second, onNear, onFar)
	if _, got := r.openMany(12); got != 0 || len(r.Island.Status().Warnings) == 0 {
		t.Errorf("%d new flows have left OLSR's gateway; warnings %q", got, r.Island.Status().Warnings)
	}
	r.intact("with a stale topology", onNear, onFar)
	r.SourceFails = false
	r.Wait(5 * time.Second)
	r.through(far)
}

// allArrive starts flows all over a mesh. None may loop or be lost for more than two seconds.
func (r *rig) allArrive(rng *rand.Rand) (diverted int) {
	r.t.Helper()
	var flows []*flow
	for tick := range 150 {
		if from := rng.IntN(len(r.Routers)); tick%3 == 0 && len(flows) < 30 {
			flows = append(flows, r.Start(from, https(host(from, tick), server(tick)), 1e4))
		}
		r.Wait(r.Step)
		for _, f := range flows {
			if r.Now.Sub(f.Began) > 2*time.Second && (f.Latest.Looped || r.Now.Sub(f.Heard) > 2*time.Second || f.Resets > 0) {
				r.Fatalf("%v has had %d resets, and crosses %v", f.Header, f.Resets, brief(f.Latest))
			}
		}
	}
	for _, f := range flows {
		if f.Gateway != r.OLSRGateway(f.From) {
			diverted++
		}
	}
	return diverted
}

// A gateway withdraws, and the controller never hears of it.
func TestAnOldTopologyCausesNoLoop(t *testing.T) {
	eachSeed(t, 30, func(t *testing.T, seed uint64, rng *rand.Rand) {
		m := meshtest.Random(rng)
		r := balanced(t, seed, m, rng.Perm(m.Size)[:m.Size/2]...)
		r.SourceFails, r.SourceFrozen = seed%2 == 0, true
		m.Gateways = m.Gateways[1:]
		r.Converge(m)
		r.Skip(time.Duration(rng.IntN(60)) * time.Second)
		r.allArrive(rng)
	})
}

// The far gateway is a legacy router that has withdrawn, unknown to the controller. It sends on to 6, which is a neighbour of 1.
func TestAnAnswerByAnotherWayProvesNoGateway(t *testing.T) {
	m := twoGateways([]int{0, 1, near}, []int{1, 3, far, 5, 6, 1}).With(1, 3, 1.5)
	r := plain(t, 0, spread(m), m).start(far, 5)
	r.SourceFrozen, m.Gateways = true, []int{near}
	r.Converge(m.With(3, far, 2))
	flows := r.clients(0, 12)
	if r.keepUp("later", 10*time.Second, flows...); r.gateway(far).State == api.UplinkUp || r.gateway(far).Flows > 0 {
		t.Errorf("%+v", r.gateway(far))
	}
}

// share gives a second controller the routers that are nearer to the last than to the first.
func share(s *islandtest.Sim, m meshtest.Mesh) {
	_, first := m.Routes(rand.New(rand.NewPCG(0, 0)), 0)
	_, last := m.Routes(rand.New(rand.NewPCG(0, 0)), m.Size-1)
	var routers []int
	for n := range m.Size {
		if last[n] < first[n] {
			routers = append(routers, n)
		}
	}
	s.AddController(routers...)
}

func TestTwoControllersCauseNoLoop(t *testing.T) {
	diverted := 0
	all := eachSeed(t, 60, func(t *testing.T, seed uint64, rng *rand.Rand) {
		m := meshtest.Random(rng)
		r := plain(t, seed, spread(m), m)
		share(r.Sim, m)
		diverted += r.start().allArrive(rng)
	})
	if all && diverted < 30 {
		t.Errorf("only %d flows were diverted", diverted)
	}
}

func TestNewConnectionsGoRoundAQuarantine(t *testing.T) {
	for _, legacy := range [][]int{nil, {1}} {
		r := plain(t, 0, islandtest.Config(), diamond()).start(legacy...)
		quarantine(r.Sim, 1)
		for n := range 4 {
			f := r.Open(0, https(host(0, n), host(3, n)))
			if r.Settle(); !r.Await(beforeRetry, f.Alive) {
				t.Fatalf("legacy %v: the SYN of connection %d crossed %v, and its answer %v", legacy, n, brief(f.Latest), brief(f.Reply))
			}
			if r.goes("open", f, long...); !slices.Equal(f.Reply.Path(), reversed(long)) {
				t.Errorf("legacy %v: the replies cross %v", legacy, brief(f.Reply))
			}
		}
	}
}

// outage returns for how many of the next 20 seconds a flow does not arrive.
func (r *rig) outage(f *flow) (seconds int) {
	for range 20 {
		if r.Wait(time.Second); f.Latest.End() < 0 {
			seconds++
		}
	}
	return seconds
}

func TestADetourIsCheckedThoughATableIsFull(t *testing.T) {
	for _, kind := range []api.Kind{api.Inside, api.Outbound} {
		r := plain(t, 0, cabled(diamond()), diamond())
		r.Routers[3].Size = 40
		r.start(2, 4)
		f, _ := kinds[kind](r.Sim, 0, 9*mbit)
		other, _ := kinds[kind](r.Sim, 1, 8*mbit)
		if r.Wait(10 * time.Second); slices.Equal(other.Latest.Path(), long) {
			f = other
		}
		for n := range 20 {
			r.Start(1, udp(host(1, 0), server(10+n), islandtest.Discard), 100)
		}
		r.Wait(4 * time.Second)
		expectPath(t, string(kind)+", with the table full", f, long)
		if r.Break(2, 4); r.outage(f) > 8 {
			t.Errorf("%s: the flow is lost for more than 8 s, while OLSR's path works", kind)
		}
	}
}

func TestARequestLeavesAPathThatLosesItsProbes(t *testing.T) {
	r := plain(t, 0, cabled(diamond()), diamond()).start(2, 4)
	r.Start(0, tcp(host(0, 1), host(3, 1)), 5*mbit)
	r.Wait(5 * time.Second)
	r.request(host(0, 0), host(3, 0), request.LeastLoad)
	f := r.Start(0, tcp(host(0, 0), host(3, 0)), mbit)
	r.Wait(5 * time.Second)
	expectPath(t, "at first", f, long)
	if r.Break(2, 4); r.outage(f) > 8 || !r.warned("probes do not get through") {
		t.Errorf("the flow is lost for more than 8 s, while OLSR's path works, or nothing is logged: %q", r.Warnings())
	}
}

// The long way is nearly full of traffic between its two legacy routers, which no hybrid router sees.
func TestADetourThatOverloadsALegacyLinkIsTakenBack(t *testing.T) {
	for seed := range uint64(3) {
		r := plain(t, seed, cabled(diamond()), diamond()).start(2, 4)
		for _, l := range diamond().Links {
			r.SetCapacity(l.A, l.B, 10*mbit)
		}
		flows := []*flow{
			r.Start(2, tcp(host(2, 0), host(4, 0)), 9*mbit), r.Start(0, tcp(host(0, 0), host(3, 0)), 5*mbit), r.Start(0, tcp(host(0, 1), host(3, 1)), 4*mbit),
		}
		r.Wait(5 * time.Minute)
		for _, f := range flows {
			if share := 8 * f.Delivered / 300 / f.Rate; share < 0.95 {
				r.Fatalf("%v has delivered %.0f%%, where OLSR alone loses nothing; it takes %v", f.Header, 100*share, f.Latest.Path())
			}
		}
	}
}

// line is gateway 1 - 0 - 2 - gateway 3.
func line() meshtest.Mesh { return meshtest.Chains([]int{1, 3}, []int{1, 0, 2, 3}) }

func TestARequestForRepliesDoesNotHideThem(t *testing.T) {
	for _, h := range []islandtest.Header{tcp(host(0, 0), server(0)), udp(host(0, 0), server(0), 443)} {
		r := plain(t, 0, islandtest.Config(), line()).start()
		r.Skip(r.Config.Learn)
		r.request(server(0), host(0, 0), "")
		f := r.Start(0, h, mbit)
		r.Wait(2 * time.Second)
		lost := line()
		lost.Gateways = []int{3}
		r.Converge(lost)
		r.Wait(time.Minute)
		expectPath(t, "while gateway 1 is away", f, []int{0, 2, 3})
		resets := f.Resets
		r.Converge(line())
		r.Wait(20 * time.Second)
		if expectPath(t, "once it has returned", f, []int{0, 2, 3}); f.Resets != resets {
			t.Errorf("protocol %d: the connection was reset", h.Proto)
		}
	}
}

func TestRequestedRepliesDoNotPassAnotherNATGateway(t *testing.T) {
	before := twoGateways([]int{0, 1, 5, 6, 3, far})
	r := balanced(t, 0, before)
	f := r.open(0, 1)
	r.Converge(before.With(1, near, 1).With(near, 3, 1.5))
	r.request(f.Dst, f.Src, request.FewestHops)
	if r.keepUp("with a request", 10*time.Second, f); slices.Contains(f.Reply.Path(), near) || f.Reply.Deliveries[0].DSCP == 0 {
		t.Errorf("the replies arrive as %+v", f.Reply.Deliveries)
	}
}

// A flow has moved from gateway 3 to 1. The controller restarts while router 2 still has the flow's old rule.
func TestALeftoverRuleDoesNotOverrideTheStateFile(t *testing.T) {
	for _, order := range [][]int{{0, 1, 2, 3}, {2, 0, 1, 3}, {3, 2, 1, 0}} {
		r := balanced(t, 0, line())
		r.Skip(r.Config.Learn)
		r.through(3)
		r.through(1)
		f := r.Start(0, udp(host(0, 0), server(0), 443), mbit)
		r.Wait(2 * time.Second)
		expectPath(t, "at first", f, []int{0, 2, 3})
		r.Disconnect(2)
		r.SetLink(0, 2, false)
		r.Wait(10 * time.Second)
		expectPath(t, "moved", f, []int{0, 1})
		r.SetLink(0, 2, true)
		r.Restart(r.Island.Memory(r.Now))
		for _, n := range order {
			r.Connect(n)
		}
		if r.Wait(10 * time.Second); f.Latest.End() != 1 {
			t.Errorf("the routers return as %v, and the flow takes %v", order, f.Latest.Path())
		}
	}
}

func TestAPacketFromElsewhereMovesNoFlow(t *testing.T) {
	// Router 5 hangs behind legacy routers, next to the near gateway.
	m := twoGateways([]int{5, 6, near, 1, 0}, []int{1, 3, far})
	for _, banned := range [][]int{nil, {5}} {
		r := balanced(t, 0, m, 6, near)
		_, f := r.both()
		quarantine(r.Sim, banned...)
		for _, port := range []uint16{f.SrcPort, 1} { // the same connection, and another of the pair
			forged := f.Header
			forged.SrcPort = port
			r.Send(5, forged)
			r.keepUp("after a packet with its addresses", 5*time.Second, f)
		}
		r.Skip(time.Minute)
		r.intact("after a pause", f, r.begin(0, https(f.Src, f.Dst)))
	}
}

func TestARouterIsNotBelievedAboutLinksThatItDoesNotHave(t *testing.T) {
	m := meshtest.Chains([]int{3}, []int{0, 1, 3}, []int{0, 2, 3}, []int{3, 4, 5}).With(0, 2, 50)
	for _, port := range []uint16{0, 1} {
		r := plain(t, 0, islandtest.Config(), m).start(1)
		r.request(host(0, 0), host(3, 0), "")
		f := r.Start(0, tcp(host(0, 0), host(3, 0)), mbit)
		quarantine(r.Sim, 5)
		for _, n := range []int{4, 5} {
			r.Tell(n, 0, openflow.Neighbours{{Addr: meshtest.Addr(1), Port: port}})
			for range 30 {
				r.Wait(r.Step)
				expectPath(t, "after word from far away", f, []int{0, 1, 3})
			}
		}
	}
}

func TestInAnEmergencyUndivertedFlowsGoByOLSR(t *testing.T) {
	r := plain(t, 0, islandtest.Config(), ring()).start()
	f := r.open(0, 0)
	r.keepUp("at first", 3*time.Second, f)
	r.Restart()
	r.Converge(ring().With(1, near, 9).With(3, far, 5))
	r.goes("OLSR has changed its mind", f, 0, 1, 5, 6, far)
}
