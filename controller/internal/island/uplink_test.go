package island_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/internal/island"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

// beforeRetry is the last tick before a client repeats its SYN.
const beforeRetry = 900 * time.Millisecond

// weighted returns a configuration that spreads clients equally over the gateways.
func weighted(m meshtest.Mesh) island.Config {
	cfg := spread(m)
	cfg.Sticky = true
	return cfg
}

// eachConfig runs a test with no capacities listed, with clients spread, and with pairs spread.
func eachConfig(t *testing.T, m meshtest.Mesh, test func(*testing.T, *rig)) {
	for name, cfg := range map[string]island.Config{"default": islandtest.Config(), "by client": weighted(m), "by pair": spread(m)} {
		t.Run(name, func(t *testing.T) { test(t, plain(t, 0, cfg, m)) })
	}
}

// try opens a connection from a new client of a router to a new server, and gives it some time to be answered.
func (r *rig) try(from int, patience time.Duration) *flow {
	r.servers++
	f := r.Open(from, https(host(from, r.servers%250), server(1000+r.servers)))
	r.Settle()
	r.Await(patience, f.Alive)
	return f
}

// clients has new clients connect, 300 ms apart. Each must be answered before it would repeat its SYN.
func (r *rig) clients(from, count int) (flows []*flow) {
	r.t.Helper()
	for i := range count {
		f := r.try(from, beforeRetry)
		if !f.Alive() || f.Refused > 0 {
			r.Fatalf("client %d: answered %t, %d ICMP errors; its SYN crossed %v; %+v", i, f.Alive(), f.Refused, brief(f.Latest), r.Island.Status().Gateways)
		}
		flows = append(flows, f)
		r.Wait(300 * time.Millisecond)
	}
	return flows
}

func (r *rig) warned(about string) bool {
	return slices.ContainsFunc(r.Warnings(), func(w string) bool { return strings.Contains(w, about) })
}

// goodput has flows download for a time, and returns the bit/s of each.
func (r *rig) goodput(d time.Duration, flows ...*flow) (rates []float64) {
	for _, f := range flows {
		f.Demand = 100 * mbit
	}
	r.Wait(time.Second)
	for _, f := range flows {
		f.Received = 0
	}
	r.Wait(d)
	for _, f := range flows {
		rates = append(rates, 8*f.Received/d.Seconds())
	}
	return rates
}

func TestWithNoCapacitiesTrafficStaysOnOLSRsGateway(t *testing.T) {
	r := plain(t, 0, islandtest.Config(), fork())
	r.Routers[near].Uplink.Tracked, r.Routers[far].Uplink.Tracked = true, true
	if flows := r.start().clients(0, 16); leaving(near, flows) != 16 {
		t.Errorf("%d of 16 clients leave by the far gateway", leaving(far, flows))
	}
}

func TestAPingDoesNotSendADownloadToASlowUplink(t *testing.T) {
	listed := islandtest.Config()
	listed.Rates = map[netip.Addr]float64{meshtest.Addr(near): 20 * mbit, meshtest.Addr(far): mbit}
	for name, cfg := range map[string]island.Config{"default": islandtest.Config(), "rates listed": listed} {
		r := plain(t, 0, cfg, fork()).start()
		r.Routers[near].Uplink.Capacity, r.Routers[far].Uplink.Capacity = 20*mbit, mbit
		r.begin(0, islandtest.Header{Src: host(0, 0), Dst: server(0), Proto: islandtest.ICMP})
		r.Wait(2 * time.Second)
		for n := range 3 { // the same client, and then others
			f := r.begin(0, https(host(0, n), server(1)))
			if got := r.goodput(10*time.Second, f)[0]; got < 19*mbit {
				t.Errorf("%s: download %d gets %.0f bit/s by gateway %d", name, n, got, f.Gateway)
			}
			f.Close()
		}
	}
}

func TestClientsAreSpreadByCapacity(t *testing.T) {
	rates, weights := islandtest.Config(), weighted(fork())
	rates.Rates = map[netip.Addr]float64{meshtest.Addr(near): 10 * mbit, meshtest.Addr(far): 30 * mbit}
	weights.Weights = map[netip.Addr]float64{meshtest.Addr(far): 3}
	for name, cfg := range map[string]island.Config{"rates": rates, "one weight": weights} {
		r := plain(t, 0, cfg, fork()).start()
		if got := leaving(far, r.clients(0, 24)); got != 18 || r.gateway(far).State != "up" || r.gateway(far).Why != "" {
			t.Errorf("%s: %d of 24 clients on the far gateway, want 18; %+v", name, got, r.gateway(far))
		}
	}
}

func TestAFullUplinkIsLeftOnlyForOneKnownToBeBetter(t *testing.T) {
	for name, tc := range map[string]struct {
		farSpeed float64 // as announced
		moves    bool
	}{"a faster one": {20 * mbit, true}, "a slower one": {0.1 * mbit, false}, "an unknown one": {}} {
		r := plain(t, 0, islandtest.Config(), fork())
		r.Routers[near].Uplink.Capacity, r.Routers[far].Uplink.Capacity = 2*mbit, max(tc.farSpeed, 0.1*mbit)
		g := fork().Graph()
		g.Nodes[near].Uplink, g.Nodes[near].Downlink, g.Nodes[far].Uplink, g.Nodes[far].Downlink = 2*mbit, 2*mbit, tc.farSpeed, tc.farSpeed
		r.Announce(g)
		idle := r.start().clients(0, 6)
		if got := leaving(far, idle); got != 0 {
			t.Errorf("%s: %d clients have left an uplink that has room", name, got)
		}
		r.goodput(15*time.Second, idle[:2]...)
		if got := leaving(far, r.clients(0, 8)); tc.moves && got < 4 || !tc.moves && got > 0 {
			t.Errorf("%s: %d of 8 new clients have left the full uplink", name, got)
		}
		r.intact(name, idle...)
	}
}

func TestNoConnectionIsLostToAGatewayThatDoesNotWork(t *testing.T) {
	for name, tc := range map[string]struct {
		harm   func(*rig)
		legacy []int
	}{
		"dead uplink":            {harm: func(r *rig) { r.Routers[far].Uplink.Dead = true }},
		"dead uplink, legacy":    {func(r *rig) { r.Routers[far].Uplink.Dead = true }, []int{3, far}},
		"dead uplink, tracked":   {harm: func(r *rig) { r.Routers[far].Uplink.Dead, r.Routers[far].Uplink.Tracked = true, true }},
		"the provider rejects":   {harm: func(r *rig) { r.Routers[far].Uplink.Rejects = true }},
		"a legacy relay rejects": {func(r *rig) { r.Routers[3].Unreachable = true }, []int{3}},
		"a link loses all data":  {func(r *rig) { r.Break(3, far) }, []int{3, far}},
		"a filter that probes pass": {harm: func(r *rig) {
			r.Routers[far].Uplink.Tracked, r.Routers[far].Uplink.Blocks = true, func(h islandtest.Header) bool { return h.DstPort == 443 }
		}},
	} {
		t.Run(name, func(t *testing.T) {
			eachConfig(t, fork(), func(t *testing.T, r *rig) {
				tc.harm(r)
				flows := r.start(tc.legacy...).clients(0, 30)
				r.keepUp("later", 3*time.Second, flows...)
				delayed := slices.DeleteFunc(flows, func(f *flow) bool { return f.Answered.Sub(f.Began) < 200*time.Millisecond })
				if len(delayed) > 5 {
					t.Errorf("%d of 30 connections were delayed by trying it", len(delayed))
				}
				if s := r.Island.Status(); len(r.Config.Weights) > 0 && (r.gateway(far).Why == "" || len(s.Warnings) == 0 || len(r.Warnings()) == 0) {
					t.Errorf("nothing says why it is not used: %+v, warnings %q, log %q", r.gateway(far), s.Warnings, r.Warnings())
				}
			})
		})
	}
}

func TestOneConnectionAtATimeTriesAnUnprovenUplink(t *testing.T) {
	r := balanced(t, 0, fork())
	r.Routers[far].Uplink.Dead = true
	var flows []*flow
	for range 50 {
		flows = append(flows, r.try(0, 0))
		r.Wait(100 * time.Millisecond)
		if waiting := len(flows) - leaving(near, flows); waiting > 1 {
			t.Fatalf("%d connections wait for an answer", waiting)
		}
	}
}

func TestNewClientsAvoidADeadUplinkWithinThreeSeconds(t *testing.T) {
	for name, tc := range map[string]struct {
		dead    int
		tracked bool
		legacy  []int
	}{
		"OLSR's own": {dead: near}, "OLSR's own, tracked": {dead: near, tracked: true}, "OLSR's own, legacy": {dead: near, legacy: []int{near, far}},
		"the other": {dead: far}, "the other, tracked": {dead: far, tracked: true},
	} {
		t.Run(name, func(t *testing.T) {
			eachConfig(t, fork(), func(t *testing.T, r *rig) {
				uplink := &r.Routers[tc.dead].Uplink
				uplink.Tracked = tc.tracked
				used := leaving(tc.dead, r.start(tc.legacy...).clients(0, 12)) > 0
				uplink.Dead = true
				for range 10 {
					r.try(0, 0)
					r.Wait(300 * time.Millisecond)
				}
				flows := r.clients(0, 12)
				if g := r.gateway(tc.dead); used && (g.State != "down" || g.Why == "" || !r.warned("uplink is down")) {
					t.Errorf("%+v; log %q", g, r.Warnings())
				}
				uplink.Dead = false
				for i := 0; used && r.clients(0, 1)[0].Gateway != tc.dead; i++ {
					if r.keepUp("after its return", 3*time.Second, flows...); i > 40 {
						t.Fatalf("two minutes after its return it is not used: %+v", r.gateway(tc.dead))
					}
				}
				r.keepUp("once it is used again", 5*time.Second, flows...)
			})
		})
	}
}

func TestFivePercentLossCausesNoFlapping(t *testing.T) {
	for seed := range uint64(3) {
		for _, cfg := range []island.Config{islandtest.Config(), spread(fork())} {
			r := plain(t, seed, cfg, fork()).start()
			r.Routers[near].Uplink.Loss, r.Routers[far].Uplink.Loss = 0.05, 0.05
			var flows []*flow
			for range 240 {
				flows = append(flows, r.try(0, 0))
				if r.Wait(500 * time.Millisecond); r.gateway(near).State == "down" || r.gateway(far).State == "down" {
					r.Fatalf("after %d connections: %+v", len(flows), r.Island.Status().Gateways)
				}
			}
			r.Wait(20 * time.Second)
			if i := slices.IndexFunc(flows, func(f *flow) bool { return !f.Alive() }); i >= 0 {
				r.Fatalf("connection %d has had %d resets, and is not open", i, flows[i].Resets)
			}
			if got := leaving(far, flows); len(cfg.Weights) > 0 && got < 90 || len(cfg.Weights) == 0 && got > 12 {
				r.Fatalf("%d of 240 connections on the far gateway, with %d weights", got, len(cfg.Weights))
			}
		}
	}
}

func TestServersThatAreDownAreNotBlamedOnAnUplink(t *testing.T) {
	eachConfig(t, fork(), func(t *testing.T, r *rig) {
		for _, g := range []int{near, far} {
			r.Routers[g].Uplink.Blocks = func(h islandtest.Header) bool { return h.DstPort == 25 }
		}
		before := r.start().clients(0, 8)
		for n := range 20 {
			h := https(host(0, 100), server(n))
			h.DstPort = 25
			r.Open(0, h)
			r.Wait(300 * time.Millisecond)
		}
		r.keepUp("meanwhile", 5*time.Second, before...)
		if g := r.gateway(near); g.State != "up" || g.Why != "" {
			t.Errorf("%+v", g)
		}
		r.CloseAll()
		r.Skip(2 * r.Config.Idle) // until the attempts no longer count as load
		if after := r.clients(0, 8); r.warned("uplink is down") || leaving(near, after) < 2 {
			t.Errorf("%d of 8 clients on the near gateway; log %q", leaving(near, after), r.Warnings())
		}
	})
}

func TestBehindNATAClientHasOnePublicAddress(t *testing.T) {
	for _, cfg := range []island.Config{islandtest.Config(), weighted(fork())} {
		r := plain(t, 0, cfg, fork()).start()
		r.Skip(cfg.Learn)
		firsts := r.clients(0, 10)
		if len(cfg.Weights) > 0 && leaving(far, firsts) != 5 {
			t.Errorf("%d of 10 clients on the far gateway", leaving(far, firsts))
		}
		for _, pause := range []time.Duration{0, 10 * time.Minute} {
			r.Skip(pause)
			for _, first := range firsts {
				for n := range 8 {
					h := []islandtest.Header{https(first.Src, server(n)), udp(first.Src, server(n), 53)}[n%2]
					if f := r.begin(0, h); f.Public != first.Public {
						t.Fatalf("after %s, %s is seen as %s and as %s", pause, first.Src, first.Public, f.Public)
					}
				}
			}
		}
	}
}

func TestAMasqueradedLANIsBalancedToo(t *testing.T) {
	r := balanced(t, 0, fork())
	var flows []*flow
	for n := range 16 {
		flows = append(flows, r.begin(0, https(meshtest.Addr(0), server(n))))
		r.Wait(300 * time.Millisecond)
	}
	if r.keepUp("later", 5*time.Second, flows...); leaving(far, flows) != 8 {
		t.Errorf("%d of 16 connections on the far gateway", leaving(far, flows))
	}
}

func TestPrivateDestinationsFollowOLSR(t *testing.T) {
	eachConfig(t, fork(), func(t *testing.T, r *rig) {
		r.Routers[near].Uplink.Private = true
		for _, client := range r.start().clients(0, 8) {
			for _, dst := range []string{"10.99.0.1", "172.16.0.1", "192.168.200.1", "100.64.0.1", "169.254.0.1"} {
				if f := r.begin(0, https(client.Src, netip.MustParseAddr(dst))); f.Gateway != near {
					t.Errorf("%s is reached by %d", dst, f.Gateway)
				}
			}
		}
	})
}

func TestAnICMPErrorFollowsTheFlowThatItQuotes(t *testing.T) {
	eachConfig(t, fork(), func(t *testing.T, r *rig) {
		r.Routers[1].LANMTU = 1400
		flows := r.start().clients(1, 8)
		for i, rate := range r.goodput(2*time.Second, flows...) {
			if rate < 90*mbit {
				t.Errorf("a download by gateway %d gets %.0f bit/s", flows[i].Gateway, rate)
			}
		}
		if len(r.Config.Weights) > 0 && leaving(far, flows) == 0 {
			t.Error("no download was diverted")
		}
	})
}

func TestHalvesOfTheDefaultRouteMakeAGateway(t *testing.T) {
	halves := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/1"), netip.MustParsePrefix("128.0.0.0/1")}
	for name, from := range map[string]int{"beside the default route": 0, "in its place": 1} {
		r, g := plain(t, 0, spread(fork()), fork()), fork().Graph()
		for _, n := range []int{near, far} {
			g.Nodes[n].Networks = slices.SortedFunc(slices.Values(slices.Concat(g.Nodes[n].Networks[from:], halves)), netip.Prefix.Compare)
		}
		r.Announce(g)
		if _, onFar := r.start().openMany(16); onFar != 8 || len(r.Island.Status().Gateways) != 2 {
			t.Errorf("%s: %d of 16 flows on the far gateway; %+v", name, onFar, r.Island.Status().Gateways)
		}
	}
}

func TestARoutersOwnerHasTheLastWord(t *testing.T) {
	for name, choice := range map[string]openflow.GatewayChoice{"listed": openflow.ChoiceListed, "routed": openflow.ChoiceRouted, "unknown": 99} {
		t.Run(name, func(t *testing.T) {
			eachConfig(t, fork(), func(t *testing.T, r *rig) {
				r.Routers[1].Choice, r.Routers[1].Accepted = choice, []int{near}
				r.start().clients(3, 2) // which proves the far uplink
				if got := leaving(far, append(r.clients(1, 8), r.clients(0, 8)...)); got != 0 {
					t.Errorf("%d of 16 clients leave by the gateway that router 1 has shut out", got)
				}
				r.Routers[near].Uplink.Dead = true
				for range 8 {
					if r.try(1, 2*time.Second).Alive() {
						t.Fatal("with its own gateway dead, a client leaves by the one that is shut out")
					}
				}
			})
		})
	}
}

func TestAnOwnerMayPreferTheFarGateway(t *testing.T) {
	eachConfig(t, fork(), func(t *testing.T, r *rig) {
		r.Prefer(1, far)
		r.Routers[1].Choice, r.Routers[1].Accepted = openflow.ChoiceListed, []int{far}
		if got := leaving(far, append(r.start().clients(1, 6), r.clients(0, 6)...)); got != 12 {
			t.Errorf("only %d of 12 clients leave by it", got)
		}
	})
}

// Legacy routers may hide clients of OLSR's gateway, but that is no evidence that it has any.
func TestAGuessAtHiddenClientsSendsNoClientAway(t *testing.T) {
	m, cfg := twoGateways([]int{0, 1, near, 5, 6, 7, 8}, []int{1, 3, far}), islandtest.Config()
	cfg.Rates = map[netip.Addr]float64{meshtest.Addr(near): 20 * mbit, meshtest.Addr(far): 5 * mbit}
	r := plain(t, 0, cfg, m)
	r.Routers[far].Uplink.Tracked = true
	if got := leaving(far, r.start(near, 5, 6, 7, 8).clients(0, 3)); got != 0 {
		t.Errorf("%d of the first 3 clients have a gateway with a quarter of the rate", got)
	}
}

// A rule for all packets between two addresses must not hide that their new connections get no answer.
func TestADeadUplinkIsNoticedByClientsThatKeepToTheirServers(t *testing.T) {
	for name, h := range map[string]islandtest.Header{"TCP": https(host(0, 0), server(0)), "DNS": udp(host(0, 0), server(0), 53)} {
		r := plain(t, 0, islandtest.Config(), fork()).start()
		r.Start(0, udp(h.Src, h.Dst, 443), 1e3)
		for range 20 {
			r.begin(0, h)
			r.Wait(time.Second)
		}
		r.Routers[near].Uplink.Dead = true
		var flows []*flow
		for range 10 {
			flows = append(flows, r.Open(0, h))
			r.Wait(time.Second)
		}
		// Queries to one server share a rule, so those are lost that follow the one on trial.
		from := map[string]int{"TCP": 3, "DNS": 5}[name]
		for second, f := range flows {
			if second >= from && (!f.Alive() || f.Answered.Sub(f.Began) > 1500*time.Millisecond) {
				t.Errorf("%s: a connection that began %d s after the uplink died was answered at %s", name, second, f.Answered.Sub(f.Began))
			}
		}
	}
}

// The rule that waits for a client's ACK also catches the data right behind that.
func TestThePacketsThatEndATrialAllTakeItsGateway(t *testing.T) {
	r := balanced(t, 0, twoGateways([]int{near, 0, 1, 3, far}))
	r.farIsNext()
	f := r.Open(0, https(meshtest.Addr(0), server(0)))
	sent := false
	r.Between = func() {
		if f.Alive() && !sent {
			sent = true
			f.Send()
		}
	}
	if r.Wait(time.Second); f.Gateway != far {
		t.Fatalf("the connection began on gateway %d", f.Gateway)
	}
	r.intact("after its first data", f)
}

func TestDNSReturnsWithOLSRsUplink(t *testing.T) {
	r := plain(t, 0, islandtest.Config(), fork()).start()
	r.Routers[near].Uplink.Tracked, r.Routers[near].Uplink.Dead = true, true
	r.Wait(3 * time.Second)
	f := r.Start(0, udp(host(0, 0), server(0), 53), 1e3)
	r.Wait(3 * time.Second)
	expectPath(t, "while the uplink is dead", f, []int{0, 1, 3, far})
	r.Routers[near].Uplink.Dead = false
	r.Wait(5 * time.Second)
	expectPath(t, "after its return", f, []int{0, 1, near})
}

// No new connection shows that the uplink has died, and its gateway does not track it.
func TestDivertedDatagramsReturnFromASilentUplink(t *testing.T) {
	for port, within := range map[uint16]time.Duration{53: 3 * time.Second, 1194: time.Minute} {
		cfg := spread(fork())
		cfg.Learn = 0
		r := plain(t, 1, cfg, fork()).start()
		r.farIsNext()
		f := r.begin(0, udp(host(0, 0), server(1), port))
		f.Demand = 1e3
		if r.Wait(5 * time.Second); f.Gateway != far {
			t.Fatalf("port %d: it leaves by %d", port, f.Gateway)
		}
		r.Routers[far].Uplink.Dead = true
		r.Wait(5 * time.Second)
		if port != 53 && f.Latest.End() == near {
			t.Errorf("port %d: a pause of 5 s has changed its address", port)
		}
		if !r.Await(within, func() bool { return r.Now.Sub(f.Heard) < time.Second }) {
			t.Errorf("port %d: it still crosses %v", port, brief(f.Latest))
		}
	}
}
