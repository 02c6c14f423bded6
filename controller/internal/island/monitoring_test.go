package island_test

import (
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

func TestEachKindOfStreamIsCountedOnce(t *testing.T) {
	for kind, start := range kinds {
		for _, legacy := range [][]int{nil, {1}, {3}, {0}} {
			s := islandtest.New(t, 1, islandtest.Config(), diamond(), legacy...)
			_, backwards := start(s, 0, 4*mbit)
			s.Wait(6 * time.Second)
			path := oriented(short, backwards)
			for i := range 2 {
				if l := link(s, path[i], path[i+1]); !about(l.Rate, 4*mbit) || l.Flows != 1 {
					t.Errorf("%s with legacy %v: %+v", kind, legacy, l)
				}
			}
			top, g := s.Island.Monitor.Traffic(1)[0], s.Island.Status().Gateways[0]
			if top.Kind != kind || !about(top.Rate, 4*mbit) || len(top.Links) != 2 || top.Delay == nil {
				t.Errorf("%s with legacy %v: the fastest stream is %+v", kind, legacy, top)
			}
			if about(g.Outbound, 4*mbit) != (kind == api.Outbound) || about(g.Inbound, 4*mbit) != (kind == api.Inbound) {
				t.Errorf("%s with legacy %v: the gateway has %+v", kind, legacy, g)
			}
		}
	}
}

func TestPollingFollowsTheTraffic(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond())
	source, _ := kinds[api.Inside](s, 0, 0)
	for _, step := range []struct{ rate, interval float64 }{{800, 10}, {8 * mbit, 1}, {100e3, 4}, {800, 10}} {
		source.Rate = step.rate
		s.Wait(40 * time.Second)
		if got := s.Island.Monitor.Traffic(1)[0]; got.Interval != step.interval || !about(got.Rate, step.rate) {
			t.Errorf("at %g bit/s: %+v, want an interval of %g s", step.rate, got, step.interval)
		}
	}
}

func TestOneRequestServesARoutersFlows(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond())
	for n := range 30 {
		kinds[api.Inside](s, n, 3*mbit)
	}
	s.Wait(3 * time.Second)
	before := s.Island.Status().Counters.StatsMessages
	s.Wait(10 * time.Second)
	if got := s.Island.Status().Counters.StatsMessages - before; got != 20 || !about(link(s, 0, 1).Rate, 90*mbit) {
		t.Errorf("%d messages in 10 s, want 20; the link has %+v", got, link(s, 0, 1))
	}
}

func TestARemovedFlowGivesItsLastCounters(t *testing.T) {
	for kind, start := range kinds {
		cfg := islandtest.Config()
		cfg.Monitor.MinInterval, cfg.Monitor.MaxInterval = time.Hour, time.Hour
		s := islandtest.New(t, 1, cfg, diamond())
		_, backwards := start(s, 0, 8*mbit)
		s.Wait(10 * time.Second)
		s.CloseAll()
		s.Wait(time.Minute)
		if path := oriented(short, backwards); !about(float64(link(s, path[0], path[1]).Bytes), 10e6) {
			t.Errorf("%s: the link has %+v, want 10 MB", kind, link(s, path[0], path[1]))
		}
	}
}

func TestAScanTakesAQuarterOfTheTableAtMost(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond(), 0)
	s.Routers[0].Size = 200
	s.Connect(0)
	for n := range 200 {
		for range 8 {
			s.Send(0, tcp(host(0, 0), host(3, n)))
		}
		s.Wait(25 * time.Millisecond)
	}
	if got := len(s.Routers[0].Table); got < 45 || got > 3+50 {
		t.Errorf("%d rules, want 50 and the permanent ones", got)
	}
	s.Wait(15 * time.Second)
	kinds[api.Inside](s, 0, mbit)
	if s.Wait(5 * time.Second); !about(link(s, 0, 1).Rate, mbit) {
		t.Errorf("after the scan: %+v", link(s, 0, 1))
	}
}

func TestNonsenseFromARouterLeavesTheFiguresNumbers(t *testing.T) {
	s, rng := islandtest.New(t, 1, cabled(diamond()), diamond()), rand.New(rand.NewPCG(1, 1))
	var xid uint32 // of the latest request for counters
	s.Trace = func(_ int, _ bool, m islandtest.Message) {
		if _, is := m.Message.(openflow.FlowStatsRequest); is {
			xid = m.XID
		}
	}
	kinds[api.Inside](s, 0, mbit)
	s.Wait(3 * time.Second)
	number := func() uint64 { return []uint64{0, 1, 2, 3, 1 << 40, math.MaxUint64}[rng.IntN(6)] }
	for range 300 {
		var stats []openflow.FlowStats
		for _, r := range s.Routers[0].Table {
			stats = append(stats, openflow.FlowStats{Cookie: r.Cookie, Age: time.Duration(number()%5) * time.Second, Bytes: number()})
		}
		s.Tell(0, xid, openflow.With(openflow.Multipart{Topic: openflow.TopicFlow}, stats)[0])
		s.Tell(0, 0, openflow.Report{Uptime: time.Duration(number() % 5), Radios: []openflow.RadioReport{
			{Addr: meshtest.Addr(0), Port: 1, Rate: uint32(number()), TxBytes: number(), RxBytes: number()},
		}})
		s.Wait(time.Duration(rng.IntN(600)) * time.Millisecond)
		_, links := json.Marshal(s.Island.Links())
		_, nodes := json.Marshal(s.Island.Nodes())
		if err := errors.Join(links, nodes); err != nil || s.Island.Monitor.Traffic(1)[0].Rate < 0 {
			t.Fatalf("%v; %+v", err, s.Island.Monitor.Traffic(1))
		}
	}
}

func TestASilentRouterIsDropped(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond())
	s.Tell(0, 0, openflow.Report{CPU: 40})
	s.Disconnect(1)
	s.Wait(59 * time.Second)
	if nodes := s.Island.Nodes(); nodes[0].Report == nil || nodes[0].Report.CPU != 40 || nodes[1].State != api.Away {
		t.Errorf("after 59 s: %+v", nodes[:2])
	}
	s.Wait(2 * time.Second)
	if nodes := s.Island.Nodes(); nodes[0].Report != nil || nodes[1].State != api.Legacy {
		t.Errorf("after 61 s: %+v", nodes[:2])
	}
}

func TestCapacity(t *testing.T) {
	for name, tc := range map[string]struct {
		radio          openflow.RadioReport
		bitRate        uint32
		fallback       float64
		configured     bool
		capacity, load float64
	}{
		"unknown":                {},
		"default":                {fallback: 8 * mbit, capacity: 8 * mbit, load: 0.5},
		"bit rate":               {radio: openflow.RadioReport{Wireless: true}, bitRate: 40_000, fallback: 8 * mbit, capacity: 20 * mbit, load: 0.35},
		"rate below bit rate":    {radio: openflow.RadioReport{Wireless: true, Rate: 5000}, bitRate: 40_000, capacity: 5 * mbit, load: 0.4},
		"wired port":             {radio: openflow.RadioReport{Rate: 5000}, capacity: 5 * mbit, load: 0.4},
		"the operator's is last": {radio: openflow.RadioReport{Rate: 5000}, configured: true, capacity: 10 * mbit, load: 0.2},
	} {
		cfg := islandtest.Config()
		if tc.configured {
			cfg = cabled(diamond())
		}
		cfg.Monitor.LinkCapacity = tc.fallback
		s := islandtest.New(t, 1, cfg, diamond())
		s.Tell(1, 0, openflow.Report{})
		tc.radio.Addr, tc.radio.Port = meshtest.Addr(0), 1
		s.Tell(0, 0, openflow.Report{
			Radios: []openflow.RadioReport{tc.radio}, Links: []openflow.LinkReport{{Addr: meshtest.Addr(1), Port: 1, BitRate: tc.bitRate}},
		})
		kinds[api.Inside](s, 0, 2*mbit)
		s.Wait(5 * time.Second)
		if l := link(s, 0, 1); l.Capacity != tc.capacity || !about(l.Load, tc.load) {
			t.Errorf("%s: %+v, want a capacity of %g and a load of %g", name, l, tc.capacity, tc.load)
		}
	}
}
