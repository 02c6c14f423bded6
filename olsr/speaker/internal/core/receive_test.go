package core

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/internal/olsr/wire"
)

func tcOf(ansn, borders uint16, nodes ...int) wire.TC {
	tc := wire.TC{ANSN: ansn, Borders: borders}
	for _, n := range nodes {
		tc.Neighbours = append(tc.Neighbours, wire.Neighbour{Addr: mainOf(n), LQ: perfect, NLQ: perfect})
	}
	return tc
}

func TestTCOrder(t *testing.T) {
	type numbered struct {
		seq uint16
		tc  wire.TC
	}
	for name, c := range map[string]struct {
		tcs  []numbered
		want []int
	}{
		"newer replaces":        {[]numbered{{1, tcOf(1, wire.Whole, 1, 2)}, {2, tcOf(2, wire.Whole, 2)}}, []int{2}},
		"late is ignored":       {[]numbered{{2, tcOf(2, wire.Whole, 2)}, {1, tcOf(1, wire.Whole, 1)}}, []int{2}},
		"newer across the wrap": {[]numbered{{65535, tcOf(65535, wire.Whole, 1)}, {0, tcOf(0, wire.Whole, 2)}}, []int{2}},
		"late across the wrap":  {[]numbered{{0, tcOf(0, wire.Whole, 2)}, {65535, tcOf(65535, wire.Whole, 1)}}, []int{2}},
		"restart":               {[]numbered{{9000, tcOf(9, wire.Whole, 1)}, {5, tcOf(8, wire.Whole, 2)}}, []int{2}},
		"split, out of order": {
			[]numbered{{1, tcOf(1, wire.Whole, 1, 2)}, {3, tcOf(2, 0x03ff, 4)}, {2, tcOf(2, 0xff03, 1)}}, []int{1, 4},
		},
	} {
		o := &origin{edges: map[netip.Addr]edge{}}
		for _, n := range c.tcs {
			o.applyTC(epoch, epoch.Add(time.Minute), n.seq, n.tc)
		}
		o.age(epoch.Add(splitGrace))
		got := slices.SortedFunc(maps.Keys(o.edges), netip.Addr.Compare)
		if !slices.EqualFunc(got, c.want, func(a netip.Addr, n int) bool { return a == mainOf(n) }) {
			t.Errorf("%s: edges to %v, want nodes %v", name, got, c.want)
		}
	}
}

func TestUnknownTypesAreFloodedWithinTheirTTL(t *testing.T) {
	const nameService = 130
	m := simpleMesh(t, 1, fast, line...)
	m.run(2 * time.Second)
	var senders []int
	m.sent = func(from int, p wire.Packet) {
		for _, msg := range p.Messages {
			if msg.Type == nameService && string(msg.Body) == "roof" {
				senders = append(senders, from)
			}
		}
	}
	m.routers[0].enqueue(m.now, m.routers[0].message(nameService, 3, time.Minute, []byte("roof")))
	m.run(time.Second)
	if !slices.Equal(senders, []int{0, 1, 2}) {
		t.Errorf("sent by %v, want 0, 1 and 2", senders)
	}
}

func TestSilenceLowersQuality(t *testing.T) {
	meter := newLossMeter(epoch, 0)
	for _, c := range []struct {
		silence time.Duration
		want    uint8
	}{{4 * time.Second, 255}, {16 * time.Second, 127}, {time.Hour, 0}} {
		if got := meter.quality(epoch.Add(c.silence), 2*time.Second); got != c.want {
			t.Errorf("after %s: %d, want %d", c.silence, got, c.want)
		}
	}
}

func TestSteadyLossSettlesOnItsRate(t *testing.T) {
	meter := newLossMeter(epoch, 0)
	var lq uint8
	for seq := range uint16(400) {
		if now := epoch.Add(time.Duration(seq) * 100 * time.Millisecond); seq%4 != 3 {
			meter.count(now, seq)
			lq = meter.damp(lq, meter.quality(now, time.Second))
		}
	}
	if etx := linkCost(lq, perfect).ETX(); etx < 1.32 || etx > 1.35 {
		t.Errorf("ETX %.3f with every fourth packet lost, want 4/3", etx)
	}
}

func TestCrowdStaysWithinLimits(t *testing.T) {
	m := simpleMesh(t, 1, fast, line[:1]...)
	m.run(time.Second)
	r := m.routers[0]
	hear := func(from, originator int, kind wire.Type, body []byte) {
		msg := wire.Message{Type: kind, Validity: time.Minute, Originator: mainOf(originator), TTL: 1, Body: body}
		if err := r.Receive(m.now, "mesh0", mainOf(from), wire.Packet{Messages: []wire.Message{msg}}.Marshal()); err != nil {
			t.Fatal(err)
		}
	}
	for i := 2; i < maxOrigins+100; i++ {
		hear(i, i, wire.TypeHello, wire.Hello{}.Marshal())
		hear(1, i, wire.TypeTC, tcOf(1, wire.Whole, 1).Marshal())
	}
	m.run(time.Second)
	if len(r.links) != maxLinks || len(r.origins) != maxOrigins {
		t.Errorf("%d links and %d originators, want %d and %d", len(r.links), len(r.origins), maxLinks, maxOrigins)
	}
	m.wantVia(0, 1, 1)
}

// FuzzReceive lets a symmetric neighbour say anything.
func FuzzReceive(f *testing.F) {
	start := func(tb testing.TB) *mesh {
		m := simpleMesh(tb, 1, fast, line[:2]...)
		m.boot(2, 2, fast, defaultRoute)
		m.run(time.Second)
		return m
	}
	m := start(f)
	m.sent = func(_ int, p wire.Packet) { f.Add(p.Marshal()) }
	m.run(fast.TCInterval)
	f.Fuzz(func(t *testing.T, b []byte) {
		m := start(t)
		r := m.routers[0]
		_ = r.Receive(m.now, "mesh0", mainOf(1), b)
		r.Advance(m.now.Add(fast.HelloInterval))
		for _, route := range r.View(m.now).Routes {
			if route.Gateway != mainOf(1) || route.Prefix == host(mainOf(0)) || route.Prefix != route.Prefix.Masked() {
				t.Fatalf("route %+v", route)
			}
		}
	})
}
