package repair

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/internal/olsr/wire"
	"o2o/o2o"
	"o2o/olsr"
)

func macOf(router int) olsr.MAC { return olsr.MAC{2, 0, 0, 0, 0, byte(router + 1)} }

// A bench is router 0 of a mesh in simulated time. Its routes to far, and any default route, go by router 1.
type bench struct {
	*Repairer
	mesh *testMesh
	now  time.Time
	rng  *rand.Rand
	plan o2o.Snapshot

	far     int
	rate    float64 // of packets to router 1
	loss    float64 // on the link to it, each way
	deaf    bool    // it does not hear us, though we hear it
	replies bool    // it sends us data
	alive   bool    // its TCs reach us by another way

	probes   int
	lostFor  time.Duration
	told     []wire.Packet
	lastSeq  uint16
	toOthers []arpPacket
}

func newBench(mesh *testMesh, far int) *bench {
	b := &bench{Repairer: New(func() {}), mesh: mesh, now: start, rng: rand.New(rand.NewPCG(1, 2)), far: far, rate: 100, alive: true}
	b.machine = newMachine(start)
	mesh.tell(b.machine.topology, 0, start)
	radio := o2o.Radio{Port: 1, MTU: 1500, Link: olsr.Link{Index: 1, Name: "mesh0", MAC: macOf(0), Carrier: true, Forwards: true, Addrs: []netip.Prefix{host(addrOf(0))}}}
	view := olsr.View{Rules: []olsr.Rule{{Action: olsr.Lookup, From: everywhere, To: everywhere}}}
	for _, dst := range []netip.Prefix{everywhere, host(addrOf(far))} {
		view.Routes = append(view.Routes, olsr.Route{Dst: dst, Gateway: addrOf(1), Link: 1, Kind: olsr.Plain})
	}
	b.plan = o2o.Snapshot{Radios: []o2o.Radio{radio}, SRAM: o2o.Mirror(view, []o2o.Radio{radio})}
	b.run(3 * time.Second)
	b.probes = 0
	return b
}

func (b *bench) through() bool { return b.rng.Float64() >= b.loss }

func (b *bench) run(d time.Duration) {
	const tick = 10 * time.Millisecond
	m := b.machine
	for end := b.now.Add(d); b.now.Before(end); b.now = b.now.Add(tick) {
		if b.now.Sub(start)%(2*time.Second) == 0 {
			b.olsr()
		}
		if m.news || b.now.Sub(start)%time.Second == 0 {
			m.news = false
			b.pass()
		}
		if b.replies && b.through() {
			m.links[hopTo(1)].frame(b.now)
		}
		m.step(b.now)
		for _, f := range m.toAir {
			p, to, _ := parseARP(f.data)
			if to != macOf(1) {
				b.toOthers = append(b.toOthers, p)
				continue
			}
			b.probes++
			if there, back := b.through() && !b.deaf, b.through(); there && back {
				b.hear(arpPacket{opReply, macOf(1), macOf(0), addrOf(1), addrOf(0)})
			}
		}
		for _, f := range m.toKernel {
			if _, _, isARP := parseARP(f.data); !isARP {
				p, _ := wire.ParsePacket(f.data[42:])
				b.told = append(b.told, p)
			}
		}
		if m.toAir, m.toKernel = nil, nil; len(b.plan.Repair.Lost) > 0 {
			b.lostFor += tick
		}
	}
}

func (b *bench) hear(p arpPacket) { b.machine.hearARP(1, p.frame(macOf(0)), b.now) }

func (b *bench) olsr() {
	t := b.machine.topology
	own := b.mesh.packet(0, b.mesh.hello(0))
	own.own = true
	signed := t.signed
	t.hear(own, b.now)
	t.signed = signed
	for _, n := range b.mesh.neighbours(0) {
		if from := routerAt(n.Addr); from != 1 && b.alive {
			t.hear(b.mesh.packet(from, b.mesh.hello(from), b.mesh.tc(1)), b.now)
		} else if from != 1 {
			t.hear(b.mesh.packet(from, b.mesh.hello(from)), b.now)
		} else if b.through() {
			t.hear(b.mesh.packet(1, b.mesh.hello(1)), b.now)
			b.lastSeq = b.mesh.seq
		}
	}
}

// pass is the agent's.
func (b *bench) pass() {
	router := Router{Radios: []Radio{{Radio: b.plan.Radios[0]}}}
	for _, n := range b.mesh.neighbours(0) {
		known := Neighbour{Neighbour: olsr.Neighbour{Hop: hopTo(routerAt(n.Addr)), MAC: macOf(routerAt(n.Addr)), State: olsr.Up}}
		if known.Hop == hopTo(1) {
			known.Rate = b.rate
		}
		router.Neighbours = append(router.Neighbours, known)
	}
	b.paths = newPaths(b.machine.topology.graph(), b.machine.troubles(), always)
	b.follow(&b.plan, router, b.now)
	b.machine.installed(b.paths.troubles)
}

// until returns how long it takes for done to hold, or a minute.
func (b *bench) until(done func() bool) time.Duration {
	from := b.now
	for !done() && b.now.Sub(from) < time.Minute {
		b.run(10 * time.Millisecond)
	}
	return b.now.Sub(from)
}

func (b *bench) isLost() bool  { return len(b.plan.Repair.Lost) > 0 }
func (b *bench) wasTold() bool { return len(b.told) > 0 }

func (b *bench) fade(d time.Duration) {
	b.loss = 1
	b.run(d)
	b.loss = 0
}

func TestADeadLinkIsLostThenToldThenTakenBack(t *testing.T) {
	for _, replies := range []bool{false, true} {
		b := newBench(ring(5), 2)
		b.replies = replies
		b.run(time.Second)
		b.loss = 1
		if took := b.until(b.isLost); took > 630*time.Millisecond {
			t.Errorf("lost after %s", took)
		}
		if took := b.until(b.wasTold); took < time.Second || took > 1500*time.Millisecond {
			t.Fatalf("told %s later", took)
		}
		b.run(10 * time.Second)
		hello, _ := wire.ParseHello(b.told[0].Messages[0].Body)
		if p := b.told[0]; len(b.told) != 1 || p.Seq != b.lastSeq || p.Messages[0].Originator != addrOf(1) ||
			len(hello.Groups) != 1 || hello.Groups[0].Link != wire.LinkLost || hello.Groups[0].Neighbours[0].Addr != addrOf(0) {
			t.Errorf("told %+v, with %+v; the last true packet was %d", b.told, hello, b.lastSeq)
		}
		b.loss = 0
		if took := b.until(func() bool { return !b.isLost() }); took > 700*time.Millisecond {
			t.Errorf("back after %s", took)
		}
		if s, _ := b.Status(); s.Total != 1 || s.Recent[0].Outcome != status.Returned || !s.Recent[0].Told {
			t.Errorf("%+v", s)
		}
	}
}

func TestTheDaemonGetsTheLinkBackAtOnce(t *testing.T) {
	b := newBench(ring(6), 1)
	b.run(1100 * time.Millisecond) // a HELLO has just come
	b.fade(2300 * time.Millisecond)
	b.run(200 * time.Millisecond)
	if len(b.told) != 2 {
		t.Fatalf("told %d times", len(b.told))
	}
	if hello, _ := wire.ParseHello(b.told[1].Messages[0].Body); hello.Groups[0].Link != wire.LinkSymmetric {
		t.Errorf("then told %+v", hello)
	}
}

func TestProbesCostLittle(t *testing.T) {
	line := newTestMesh(3, [2]int{0, 1}, [2]int{0, 2})
	for name, c := range map[string]struct {
		mesh    *testMesh
		rate    float64
		replies bool
		probes  int // in a minute
	}{
		"idle": {ring(5), 0, false, 0}, "a packet a second": {ring(5), 1, false, 60}, "busy both ways": {ring(5), 100, true, 60},
		"busy one way": {ring(5), 100, false, 300}, "no other path": {line, 100, false, 0},
	} {
		b := newBench(c.mesh, 1)
		b.rate, b.replies = c.rate, c.replies
		b.run(time.Second)
		b.probes = 0
		if b.run(time.Minute); b.probes > c.probes || b.probes < c.probes*9/10 {
			t.Errorf("%s: %d probes, want %d", name, b.probes, c.probes)
		}
	}
}

func TestALossyLinkIsNotADeadOne(t *testing.T) {
	for _, loss := range []float64{0.1, 0.2, 0.4} {
		b := newBench(ring(5), 2)
		b.loss = loss
		if b.run(time.Hour); b.wasTold() || b.machine.repairs > 3 || b.lostFor > 5*time.Second {
			t.Errorf("%v: in an hour it was lost %d times, for %s, and the daemon was told %d times", loss, b.machine.repairs, b.lostFor, len(b.told))
		}
		if b.loss = 1; b.until(b.isLost) > 2300*time.Millisecond {
			t.Errorf("%v: its death goes unnoticed", loss)
		}
	}
}

func TestFadesDoNotMakeTheMeshFlap(t *testing.T) {
	for fade, told := range map[time.Duration]int{1500 * time.Millisecond: 0, 3 * time.Second: 1, 10 * time.Second: 1} {
		b := newBench(ring(6), 1)
		for range 50 {
			b.fade(fade)
			b.run(3300 * time.Millisecond)
		}
		lost := slices.DeleteFunc(b.told, func(p wire.Packet) bool { return wire.LinkType(p.Messages[0].Body[4]&3) != wire.LinkLost })
		if len(lost) != told || b.machine.repairs != 50 {
			t.Errorf("50 fades of %s: %d noticed, %d told", fade, b.machine.repairs, len(lost))
		}
	}
}

func TestWhenTheDaemonIsNotTold(t *testing.T) {
	// The cheapest way round the link still passes router 1, and the alternate, 3, does not.
	kite := func() *testMesh {
		m := newTestMesh(6, [2]int{0, 1}, [2]int{1, 4}, [2]int{0, 2}, [2]int{2, 1}, [2]int{3, 5}, [2]int{5, 4})
		m.join(0, 3, 220)
		return m
	}
	for name, c := range map[string]struct {
		mesh *testMesh
		far  int
		harm func(*bench)
		told bool
	}{
		"no other path":          {newTestMesh(3, [2]int{0, 1}, [2]int{0, 2}), 1, func(b *bench) { b.loss = 1; b.machine.stationGone(1, macOf(1), b.now) }, false},
		"no radio has a carrier": {ring(5), 2, func(b *bench) { b.loss, b.plan.Radios[0].Link.Carrier = 1, false }, false},
		"it signs its packets":   {ring(5), 2, func(b *bench) { b.loss, b.machine.topology.signed = 1, true }, false},
		"its HELLOs still come":  {ring(5), 2, func(b *bench) { b.deaf, b.replies = true, true }, false},
		"the same, with no data": {ring(5), 2, func(b *bench) { b.deaf = true }, false},
		"the relay may be dead":  {kite(), 4, func(b *bench) { b.loss, b.alive = 1, false }, false},
		"the relay lives":        {kite(), 4, func(b *bench) { b.loss = 1 }, true},
	} {
		b := newBench(c.mesh, c.far)
		c.harm(b)
		if b.run(15 * time.Second); !b.isLost() || b.wasTold() != c.told {
			t.Errorf("%s: lost %v, told %v", name, b.isLost(), b.wasTold())
		}
	}
}

func TestALostCarrierIsToldAtOnce(t *testing.T) {
	b := newBench(ring(6), 1)
	dead := b.machine.links[hopTo(1)]
	dead.radio.Link.Carrier = false // as if it were on a radio of its own
	b.machine.lose(dead, "", b.now)
	if b.machine.step(b.now); len(b.machine.toKernel) != 1 || !dead.repair.lasting {
		t.Errorf("olsrd alone would have left the link by now: %+v", dead.repair)
	}
}

func TestAChangeOfGatewayWaitsLonger(t *testing.T) {
	m := newTestMesh(4, [2]int{0, 1}, [2]int{0, 2}, [2]int{2, 3})
	m.gateways = []int{1, 3}
	b := newBench(m, 1)
	b.loss = 1
	if b.run(3500 * time.Millisecond); !b.isLost() || b.wasTold() || b.plan.Repair.Lost[0].Lasting {
		t.Errorf("too soon: told %v, %+v", b.wasTold(), b.plan.Repair)
	}
	if b.run(time.Second); !b.wasTold() || !b.plan.Repair.Lost[0].Lasting {
		t.Errorf("too late: told %v, %+v", b.wasTold(), b.plan.Repair)
	}
}

func TestAUTurnNeedsAnAgreementThatLapses(t *testing.T) {
	b := newBench(ring(6), 1)
	b.loss = 1
	b.until(func() bool { return len(b.toOthers) > 0 })
	asked, _ := b.toOthers[0].ask()
	if b.toOthers[0].op != opAsk || asked.fault != (fault{addrOf(0), addrOf(1)}) || len(b.plan.Repair.Agreed) > 0 {
		t.Fatalf("sent %+v; %+v", b.toOthers, b.plan.Repair)
	}
	b.hear(asked.packet(opAgree, macOf(5), addrOf(5)))
	if b.run(20 * time.Millisecond); len(b.plan.Repair.Agreed) != 1 {
		t.Errorf("after an agreement: %+v", b.plan.Repair)
	}
	if b.run(askLasts + 20*time.Millisecond); len(b.plan.Repair.Agreed) > 0 {
		t.Errorf("after silence: %+v", b.plan.Repair)
	}
}

func TestAsksAreBounded(t *testing.T) {
	b := newBench(ring(6), 2)
	for far := range 100 {
		b.hear(ask{fault{addrOf(1), addrOf(2 + far)}, 255}.packet(opAsk, macOf(1), addrOf(1)))
	}
	b.hear(ask{fault{addrOf(3), addrOf(4)}, 5}.packet(opAsk, macOf(3), addrOf(3))) // not a neighbour
	if b.run(20 * time.Millisecond); len(b.paths.troubles) != maxAsked || len(b.plan.Repair.Turning) != 1 {
		t.Errorf("%d troubles; %+v", len(b.paths.troubles), b.plan.Repair)
	}
	if b.run(askLasts + 20*time.Millisecond); len(b.plan.Repair.Turning) > 0 {
		t.Errorf("after silence: %+v", b.plan.Repair)
	}
	b.plan.KernelTransit = true
	b.pass()
	b.hear(ask{fault{addrOf(1), addrOf(2)}, 5}.packet(opAsk, macOf(1), addrOf(1)))
	if b.run(20 * time.Millisecond); len(b.plan.Repair.Turning) > 0 {
		t.Error("a neighbour can make packets skip the firewall")
	}
}

func TestADroppedStationIsLostAtOnceAndProbesCorrectIt(t *testing.T) {
	b := newBench(ring(5), 2)
	b.machine.stationGone(1, macOf(1), b.now)
	if b.run(10 * time.Millisecond); !b.isLost() {
		t.Error("not lost")
	}
	if b.run(200 * time.Millisecond); b.isLost() || b.wasTold() {
		t.Errorf("though it answers: lost %v, told %v", b.isLost(), b.wasTold())
	}
}
