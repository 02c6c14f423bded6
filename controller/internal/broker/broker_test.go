package broker_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/broker"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/internal/bitrate"
	"o2o/internal/ipproto"
	"o2o/ovs/openflow"
	"o2o/request"
)

func by(choice request.Choice, port uint16) request.Spec {
	return with(udp(0, 2), func(s *request.Spec) { s.Choice, s.DestinationPort = choice, port })
}

func TestHopsAndETX(t *testing.T) {
	m := ring()
	m.Links[0].ETX = 4
	r := newRig(t, 1, m)
	r.goes("fewest hops", r.add(by(request.FewestHops, 1)), 0, 1, 2)
	r.goes("lowest ETX", r.add(by(request.LowestETX, 2)), 0, 3, 4, 2)
}

func TestFewestFlowsCountsIdleRequests(t *testing.T) {
	r := newRig(t, 1, ring())
	first, second := r.add(by(request.FewestFlows, 1)), r.add(by(request.FewestFlows, 2))
	for _, wait := range []time.Duration{0, time.Minute} {
		r.Wait(wait)
		r.goes("the first", first, 0, 1, 2)
		r.goes("the second", second, 0, 3, 4, 2)
	}
	r.remove(first)
	r.Wait(5 * time.Second)
	r.goes("alone", second, 0, 1, 2)
}

func TestLeastLoadDoesNotFleeItself(t *testing.T) {
	r := newRig(t, 1, ring())
	other := r.add(by(request.FewestHops, 1))
	load := r.Start(0, header(r.get(other).Spec), 4e6)
	r.Wait(5 * time.Second)
	id := r.add(by(request.LeastLoad, 2))
	r.Start(0, header(r.get(id).Spec), 8e6)
	for range 30 {
		r.goes("beside a load", id, 0, 3, 4, 2)
		r.Wait(time.Second)
	}
	load.Rate = 0
	r.Wait(10 * time.Second)
	r.goes("once that has ended", id, 0, 1, 2)
}

func TestLeastLoadHeedsExpectedRates(t *testing.T) {
	r := newRig(t, 1, ring())
	s := with(by(request.LeastLoad, 1), func(s *request.Spec) { s.Rate = 3 * bitrate.Mbit })
	first := r.add(s)
	s.DestinationPort++
	r.goes("the second", r.add(s), 0, 3, 4, 2)
	r.goes("the first", first, 0, 1, 2)
}

func TestPathDoesNotFlap(t *testing.T) {
	for _, c := range []struct {
		low, high float64 // the ETX of a link on the short way; at 2 both ways cost the same
		moves     int
	}{{1.7, 2.3, 0}, {1, 4, 8}} {
		m := ring()
		r := newRig(t, 1, m)
		id := r.add(udp(0, 2))
		moves, path := 0, r.get(id).Path
		for i := range 300 {
			m.Links[0].ETX = []float64{c.low, c.high}[i%2]
			r.Converge(m)
			if r.Wait(time.Second); !slices.Equal(r.get(id).Path, path) {
				moves, path = moves+1, r.get(id).Path
			}
		}
		if moves > c.moves || moves < c.moves/2 {
			t.Errorf("ETX between %g and %g: %d moves in 5 minutes, want about %d", c.low, c.high, moves, c.moves)
		}
	}
}

func TestRepairAndReturn(t *testing.T) {
	battery := func(percent uint8) func(*rig) {
		return func(r *rig) { r.Tell(1, 0, openflow.Report{Battery: percent, HasBattery: true}) }
	}
	for _, c := range []struct {
		name       string
		harm, mend func(*rig)
	}{
		{"a dead link", func(r *rig) { r.SetLink(1, 2, false) }, func(r *rig) { r.SetLink(1, 2, true) }},
		{"a low battery", battery(10), battery(90)},
		{"a quarantine", func(r *rig) { r.Island.Quarantine.Set([]api.Quarantine{{Node: meshtest.Addr(1)}}) }, func(r *rig) { r.Island.Quarantine.Set(nil) }},
	} {
		r := newRig(t, 1, ring())
		id := r.add(udp(0, 2))
		c.harm(r)
		r.Wait(0)
		r.goes(c.name, id, 0, 3, 4, 2)
		c.mend(r)
		r.Wait(6 * time.Second)
		r.goes("after "+c.name, id, 0, 1, 2)
	}
}

func TestALowBatteryIsNotWorthAUselessLink(t *testing.T) {
	for _, s := range []request.Spec{by(request.LowestETX, 1), by(request.FewestHops, 1), by(request.LeastLoad, 1), udp(0, 2, 2)} {
		for etx, want := range map[float64][]int{9: {0, 3, 4, 2}, 11: {0, 1, 2}} { // the long way is worse by this much
			m := ring()
			m.Links[3].ETX = etx
			r := newRig(t, 1, m)
			id := r.add(s)
			r.Tell(1, 0, openflow.Report{Battery: 10, HasBattery: true})
			r.Wait(time.Second)
			if got := r.Send(0, header(s)).Deliveries; len(got) != len(s.Receivers) || !slices.Equal(got[0].Path, want) {
				t.Errorf("with a way round that is worse by %g: %v, %+v", etx, got, r.get(id))
			}
		}
	}
}

func TestRoutersThatTakeNoRules(t *testing.T) {
	// The way of fewest hops needs a rule on 1, whose OLSR route leads through 3 and 4.
	m := chains([]int{0, 1, 2}, []int{1, 3, 4, 2})
	m.Links[1].ETX = 5
	for name, harm := range map[string]func(*rig){
		"deaf": func(r *rig) { r.Routers[1].Deaf = true },
		"full": func(r *rig) { r.Disconnect(1); r.Routers[1].Size = 2; r.Connect(1) },
		"away": func(r *rig) { r.Disconnect(1) },
	} {
		r := newRig(t, 1, m)
		harm(r)
		id := r.add(by(request.FewestHops, 1))
		r.Wait(2 * time.Second)
		r.goes(name, id, 0, 1, 3, 4, 2)
		r.Disconnect(1)
		r.Routers[1].Deaf, r.Routers[1].Size = false, 2000
		r.Connect(1)
		r.Wait(8 * time.Second)
		r.goes("no longer "+name, id, 0, 1, 2)
	}
}

func TestWithoutAWayItSaysSo(t *testing.T) {
	r := newRig(t, 1, ring(), 0, 1, 2, 3, 4)
	id := r.add(udp(0, 2))
	if now := r.get(id); now.State != request.ByOLSR || !strings.Contains(now.Why, "no router on the way is connected") {
		t.Errorf("%+v", now)
	}
	r.Connect(1)
	if now := r.get(id); now.State != request.Active || !strings.Contains(now.Why, "10.0.0.1 takes no rules") {
		t.Errorf("%+v", now)
	}
}

func TestAFullTableIsLoggedOnce(t *testing.T) {
	r := newRig(t, 1, chains([]int{0, 1}), 0, 1)
	r.Routers[0].Size = 2
	r.Connect(0)
	id := r.add(udp(0, 1, 1))
	r.Wait(30 * time.Second)
	warnings := slices.DeleteFunc(r.Warnings(), func(w string) bool { return w != "request is left to OLSR" })
	if len(warnings) != 1 || !strings.Contains(r.get(id).Why, "TCAM") {
		t.Errorf("%d warnings for %+v", len(warnings), r.get(id))
	}
}

func TestStartAndDuration(t *testing.T) {
	r := newRig(t, 1, ring())
	id := r.add(with(udp(0, 2), func(s *request.Spec) { s.After, s.Duration = 10, 20 }))
	next := r.add(with(udp(0, 2), func(s *request.Spec) { s.After, s.Duration = 30, 5 }))
	if r.Wait(9900 * time.Millisecond); r.get(id).State != request.Scheduled || len(r.get(id).Path) != 3 || r.rules() != 0 {
		t.Errorf("before the start: %d rules, %+v", r.rules(), r.get(id))
	}
	r.Wait(100 * time.Millisecond)
	r.goes("at the start", id, 0, 1, 2)
	r.Wait(22 * time.Second)
	r.goes("the next for the same traffic", next, 0, 1, 2)
	if r.Wait(5 * time.Second); len(r.List(operator)) != 0 || r.rules() != 0 {
		t.Errorf("after the end: %d rules, %+v", r.rules(), r.List(operator))
	}
}

func TestTheMoreSpecificRequestWins(t *testing.T) {
	m := ring()
	m.Links[0].ETX = 4
	// Each is more specific than the one before.
	specs := []request.Spec{
		{Source: network("192.168.0.2"), Receivers: []request.Network{network("192.168.2.0/24")}, Protocol: ipproto.UDP, DestinationPort: port},
		{Source: network("192.168.0.0/24"), Receivers: []request.Network{network("192.168.2.2")}},
		with(udp(0, 2), func(s *request.Spec) { s.Protocol, s.DestinationPort = 0, 0 }),
		with(udp(0, 2), func(s *request.Spec) { s.DestinationPort = 0 }),
		with(udp(0, 2), func(s *request.Spec) { s.SourcePort, s.DestinationPort = 999, 0 }),
		udp(0, 2),
		udp(0, 2, 4),
	}
	for i := 1; i < len(specs); i++ {
		for _, order := range [][]int{{i - 1, i}, {i, i - 1}} {
			r := newRig(t, 1, m)
			for _, n := range order {
				r.add(with(specs[n], func(s *request.Spec) { s.Choice = []request.Choice{request.LowestETX, request.FewestHops}[n-i+1] }))
			}
			if p := r.Send(0, header(udp(0, 2))); !slices.Equal(p.Deliveries[0].Path, []int{0, 1, 2}) {
				t.Errorf("added in the order %v: %v", order, p.Deliveries)
			}
		}
	}
}

func TestInternetTrafficKeepsItsGateway(t *testing.T) {
	m := chains([]int{1, 0, 2, 3}, []int{0, 4, 5, 3})
	m.Gateways = []int{1, 3}
	r, s := balanced(t, m), upload()
	id := r.add(s)
	r.Wait(2 * time.Minute)
	r.goes("after a silence", id, 0, 2, 3)
	if d := r.Send(0, header(s)).Deliveries[0]; d.DSCP != 0 || r.get(id).DSCP == 0 {
		t.Errorf("it is marked %d, and leaves with %d", r.get(id).DSCP, d.DSCP)
	}
	restarted := newRig(t, 2, m)
	restarted.Now = r.Now
	restarted.Wait(0)
	restarted.Adopt(r.saved)
	restarted.Wait(time.Minute)
	restarted.goes("after a restart", id, 0, 2, 3)
	r.SetLink(2, 3, false)
	r.goes("after a repair", id, 0, 4, 5, 3)
	r.Disconnect(0)
	r.Wait(2 * time.Second)
	r.goes("with its first router in emergency", id, 0, 4, 5, 3)
	r.Connect(0)
	r.remove(id)
	r.Wait(2 * time.Second)
	last := r.Send(0, header(s))
	if r.Settle(); !slices.Equal(last.Path(), []int{0, 4, 5, 3}) {
		t.Errorf("after the request, the pair went by %v", last.Path())
	}
}

func TestTrafficFromTheInternetIsMarkedAtEveryGateway(t *testing.T) {
	m := chains([]int{1, 0, 2, 3})
	m.Gateways = []int{1, 3}
	r := newRig(t, 1, m)
	id := r.add(request.Spec{Source: network("0.0.0.0/0"), Receivers: []request.Network{network("192.168.0.2")}, Kind: request.Streaming})
	for _, gateway := range m.Gateways {
		if d := r.Send(gateway, islandtest.Header{Src: server, Dst: meshtest.Host(0)}).Deliveries; len(d) != 1 || d[0].DSCP != 31 {
			t.Errorf("by %d: %v, %+v", gateway, d, r.get(id))
		}
	}
}

func TestStreamsShowRateAndDelay(t *testing.T) {
	for _, s := range []request.Spec{udp(0, 3), udp(0, 3, 4)} {
		r := newRig(t, 1, chains([]int{0, 1, 3}, []int{0, 2, 4}))
		id := r.add(s)
		r.Start(0, header(s), 1e6)
		r.Wait(8 * time.Second)
		streams := r.Island.Monitor.Traffic(10)
		if len(streams) != 1 || streams[0].Kind != api.Requested || streams[0].Delay == nil || !slices.Equal(streams[0].Links, r.get(id).Links) {
			t.Fatalf("%+v", streams)
		}
		for _, l := range r.Island.Links() {
			if slices.Contains(streams[0].Links, [2]netip.Addr{l.From, l.To}) && (l.Rate < 0.95e6 || l.Rate > 1.05e6) {
				t.Errorf("to %s: %+v", s.To(), l)
			}
		}
	}
}

func TestPolicies(t *testing.T) {
	r := newRig(t, 1, ring())
	var specs []request.Spec
	for i, kind := range []request.Kind{request.Realtime, request.Realtime, request.Streaming, request.Ordinary, request.Bulk} {
		specs = append(specs, with(by("", uint16(i+1)), func(s *request.Spec) { s.Kind = kind }))
		r.add(specs[i])
	}
	const own = 46
	type class struct{ dscp, rank, weight int }
	for _, c := range []struct {
		policy api.PriorityPolicy
		want   []class
	}{
		{api.SFSP, []class{{39, 0, 1}, {39, 0, 1}, {own, 1, 1}, {own, 1, 1}, {own, 1, 1}}},
		{api.MFSP, []class{{47, 0, 1}, {39, 0, 1}, {own, 1, 1}, {own, 1, 1}, {own, 1, 1}}},
		{api.MFMP, []class{{47, 0, 8}, {39, 0, 8}, {31, 0, 4}, {own, 0, 2}, {11, 0, 1}}},
		{api.PrioritiesOff, slices.Repeat([]class{{dscp: own}}, 5)},
	} {
		book, err := r.WithPolicy(c.policy)
		if err != nil {
			t.Fatal(err)
		}
		r.Adopt(book)
		r.Wait(0)
		r.Disconnect(4)
		r.Routers[4].Other = nil
		r.Connect(4)
		for _, router := range []int{1, 4} {
			other, classes := r.Routers[router].Other, []class{}
			queues := other[len(other)-1].Message.(openflow.Queues)
			for _, s := range specs {
				h := header(s)
				h.DSCP = own
				got := class{dscp: int(r.Send(0, h).Deliveries[0].DSCP)}
				for _, q := range queues {
					if int(q.DSCP) == got.dscp || q.DSCP == 0 && got.dscp == own {
						got.rank, got.weight = int(q.Rank), int(q.Weight)
					}
				}
				classes = append(classes, got)
			}
			if !slices.Equal(classes, c.want) || r.Priorities().Routers != 5 {
				t.Errorf("%s on router %d: got %v, want %v; %+v", c.policy, router, classes, c.want, r.Priorities())
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	m := ring()
	m.Gateways = []int{2}
	r := newRig(t, 1, m)
	r.add(udp(0, 2))
	r.add(udp(0, 3, 4))
	spec := func(from string, to ...string) request.Spec {
		s := request.Spec{Source: network(from), Protocol: ipproto.UDP, DestinationPort: port}
		for _, text := range to {
			s.Receivers = append(s.Receivers, network(text))
		}
		return s
	}
	for _, c := range []struct {
		by   netip.Addr
		spec request.Spec
		code int
		why  string
	}{
		{operator, by("fast", 1), 400, "one of [etx flows hops load]"},
		{operator, with(udp(1, 2), func(s *request.Spec) { s.Start, s.Duration = r.Now.Add(-time.Hour), 60 }), 400, "would have ended"},
		{operator, with(udp(1, 2), func(s *request.Spec) { s.Start = r.Now.AddDate(2, 0, 0) }), 400, "366 days"},
		{meshtest.Addr(1), udp(0, 4), 403, "192.168.0.2 belongs to 10.0.0.1"},
		{meshtest.Addr(2), spec("0.0.0.0/0", "192.168.0.2"), 403, "outside the mesh"},
		{meshtest.Addr(2), spec("203.0.113.9", "192.168.0.2"), 403, "outside the mesh"},
		{meshtest.Addr(0), spec("192.168.0.0/23", "192.168.4.2"), 403, "not one router's"},
		{meshtest.Addr(99), spec("203.0.113.9", "192.168.0.2"), 403, "outside the mesh"},
		{operator, spec("192.168.0.2", "10.0.0.3"), 422, "mesh address"},
		{operator, spec("192.168.0.2", "192.168.1.2", "10.0.0.3"), 422, "mesh address"},
		{operator, spec("192.168.0.250", "192.168.1.2"), 422, "controller's address"},
		{operator, spec("192.168.0.2", "192.168.77.2"), 422, "no router announces 192.168.77.2"},
		{operator, spec("192.168.0.2", "192.168.0.3"), 422, "does not cross the mesh"},
		{operator, spec("192.168.2.2", "203.0.113.9"), 422, "uplink of its own"},
		{operator, spec("0.0.0.0/0", "192.168.2.2"), 422, "uplink of its own"},
		{operator, spec("192.168.0.0/24", "203.0.113.9"), 422, "one source address"},
		{operator, spec("192.168.0.2", "0.0.0.0/0"), 422, "one source address"},
		{operator, spec("203.0.113.8", "203.0.113.9"), 422, "neither"},
		{operator, spec("192.168.1.2", "192.168.1.3", "192.168.2.2"), 422, "name first a receiver on another router"},
		{operator, spec("192.168.1.2", "192.168.2.2", "203.0.113.9"), 422, "inside the mesh"},
		{operator, spec("10.0.0.2", "192.168.2.2", "192.168.1.2"), 422, "from its own address"},
		{operator, udp(0, 2), 409, "request 1 is for the same traffic"},
		{operator, spec("192.168.0.0/24", "192.168.4.2", "192.168.1.2"), 409, "request 2 copies"},
	} {
		_, err := r.try(c.by, c.spec)
		if refusal, ok := errors.AsType[*api.Refusal](err); !ok || refusal.Code != c.code || !strings.Contains(refusal.Why, c.why) {
			t.Errorf("%s to %s: got %#v, want %d with %q", c.spec.From(), c.spec.To(), err, c.code, c.why)
		}
	}
	if list := r.List(operator); len(list) != 2 {
		t.Errorf("refusals have left %+v", list)
	}
}

func TestRoutersKeepToTheirOwn(t *testing.T) {
	r := newRig(t, 1, ring())
	theirs, own := r.add(udp(1, 2)), r.add(udp(0, 2))
	if list := r.List(meshtest.Addr(0)); len(list) != 1 || list[0].ID != own {
		t.Errorf("router 0 sees %+v", list)
	}
	if _, _, err := r.Without(meshtest.Addr(0), theirs); err == nil {
		t.Error("router 0 may remove router 1's request")
	}
	id, err := r.try(meshtest.Addr(0), udp(0, 4))
	if err != nil {
		t.Fatal(err)
	}
	moved := ring().Graph()
	moved.Nodes[0].Networks, moved.Nodes[3].Networks = moved.Nodes[3].Networks, moved.Nodes[0].Networks
	r.Announce(moved)
	if r.Wait(0); r.get(id).State != request.ByOLSR || r.get(own).State != request.Active {
		t.Errorf("after the network has moved to another router: %+v", r.List(operator))
	}
}

func TestLimits(t *testing.T) {
	r := newRig(t, 1, ring())
	for i, want := range []int{0, 0, 0, http.StatusTooManyRequests, 0, 0, 0, 0, 0, http.StatusTooManyRequests} {
		who := operator
		if i <= 3 {
			who = meshtest.Addr(0)
		}
		_, err := r.try(who, by("", uint16(i+1)))
		if refusal, _ := errors.AsType[*api.Refusal](err); (err == nil) != (want == 0) || err != nil && refusal.Code != want {
			t.Errorf("request %d: %v", i+1, err)
		}
	}
	r.Routers[0].Other = nil
	for range 50 {
		r.Tell(0, 7, openflow.Call(`{"list":true}`))
	}
	r.Tell(1, 7, openflow.Call(`{"list":true}`))
	if r.Settle(); r.calls != 21 || len(r.Routers[0].Other) != 30 {
		t.Errorf("%d calls were taken and %d refused", r.calls, len(r.Routers[0].Other))
	}
}

func FuzzBook(f *testing.F) {
	f.Add(`{"policy":"mf-sp","last_id":2,"requests":[{"id":1,"source":"192.168.0.2","receivers":["192.168.2.2","192.168.4.2"],` +
		`"protocol":"udp","kind":"bulk","choice":"load","start":"2001-01-01T00:00:00Z"},` +
		`{"id":2,"source":"0.0.0.0/0","receivers":["192.168.0.0/24"],"kind":"realtime","choice":"etx","start":"2001-01-01T00:00:00Z"}]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var book broker.Book
		if json.Unmarshal([]byte(text), &book) != nil || book.Check() != nil {
			return
		}
		m := ring()
		m.Gateways = []int{2}
		r := newRig(t, 1, m)
		r.Adopt(book)
		r.Wait(time.Second)
		r.Adopt(broker.Book{LastID: book.LastID})
		if r.Wait(2 * time.Second); r.rules() != 0 {
			t.Errorf("%d rules are left", r.rules())
		}
	})
}
