package relay

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"o2o/internal/ipv4"
	"o2o/o2o"
	of "o2o/ovs/openflow"
)

var isIPv4 = of.FieldEthType.Is(of.EthTypeIPv4)

func toHost(n byte) of.Match { return of.Match{isIPv4, of.FieldIPv4Dst.Is(0xc0a80400 + uint64(n))} }

func packetTo(n byte) of.PacketIn {
	frame := ipv4.ProbeFrame(netip.AddrFrom4([4]byte{192, 168, 1, n}), netip.AddrFrom4([4]byte{192, 168, 4, n}), 64, nil)
	return of.PacketIn{Match: of.Match{of.FieldInPort.Is(1), o2o.SkipIfFlooded(0)[0].Field}, Data: frame}
}

func TestOnlyPacketsThatKeepComingCountAsIgnored(t *testing.T) {
	const patience = 3 * time.Second
	start := time.Unix(1000, 0)
	for name, c := range map[string]struct {
		atMS []int
		act  func(*ignored) bool
		want time.Duration // 0: never
	}{
		"one packet":                     {[]int{0}, nil, 0},
		"a burst that a rule was behind": {[]int{0, 5, 900}, nil, 0},
		"a ping":                         {[]int{0, 1000, 2000}, nil, patience},
		"a slow ping":                    {[]int{0, 10_000}, nil, 11500 * time.Millisecond},
		"a packet-out":                   {[]int{0, 1000}, func(g *ignored) bool { return g.packetOut(packetTo(1).Data) }, 0},
		"a rule":                         {[]int{0, 1000}, func(g *ignored) bool { return g.rule(toHost(1)) }, 0},
		"link discovery":                 {[]int{0, 1000}, func(g *ignored) bool { return g.packetOut(make([]byte, 60)) }, patience},
		"a probe of its own":             {[]int{0, 1000}, func(g *ignored) bool { return g.packetOut(packetTo(2).Data) }, patience},
		"a rule for other packets":       {[]int{0, 1000}, func(g *ignored) bool { return g.rule(toHost(2)) }, patience},
	} {
		var g ignored
		for i, ms := range c.atMS {
			g.add(packetTo(1), uint32(i+1))
			g.settle(uint32(i+1), patience, start.Add(time.Duration(ms)*time.Millisecond))
		}
		if c.act != nil && c.act(&g) != (c.want == 0) {
			t.Errorf("%s: the action was misjudged", name)
		}
		if got := g.deadline(patience); got.IsZero() != (c.want == 0) || c.want != 0 && got.Sub(start) != c.want {
			t.Errorf("%s: unfit at %s, want after %s", name, got, c.want)
		}
	}
}

func TestARefusedRuleIsUnfitOnlyAboveADefaultDrop(t *testing.T) {
	forwards := []of.Instruction{of.Apply(normal)}
	refused := of.FlowMod{Priority: 10, Match: toHost(1), Instructions: forwards}
	start := time.Unix(1000, 0)
	for name, c := range map[string]struct {
		refused of.FlowMod
		held    []of.FlowStats
		after   time.Duration
		unfit   bool
	}{
		"a table-miss drop":       {refused, []of.FlowStats{{}}, adaptWithin, true},
		"one for IPv4 and a port": {refused, []of.FlowStats{{Priority: 1, Match: of.Match{of.FieldInPort.Is(1), isIPv4}}}, adaptWithin, true},
		"a drop in a later table": {of.FlowMod{Table: 1}, []of.FlowStats{{}}, adaptWithin, true},
		"too soon":                {refused, []of.FlowStats{{}}, adaptWithin - 1, false},
		"long ago":                {refused, []of.FlowStats{{}}, refusedFor + 1, false},
		"no rule":                 {refused, nil, adaptWithin, false},
		"a drop of that host":     {refused, []of.FlowStats{{Match: toHost(1)}}, adaptWithin, false},
		"a drop above it":         {refused, []of.FlowStats{{Priority: 11}}, adaptWithin, false},
		"written another way":     {refused, []of.FlowStats{{}, {Priority: 1, Match: of.Match{isIPv4}, Instructions: forwards}}, adaptWithin, false},
		"a refused drop":          {of.FlowMod{Priority: 10, Match: toHost(1)}, []of.FlowStats{{}}, adaptWithin, false},
		"a refused rule for ARP":  {of.FlowMod{Priority: 10, Match: of.Match{of.FieldEthType.Is(0x806)}, Instructions: forwards}, []of.FlowStats{{}}, adaptWithin, false},
	} {
		p := program{auditedAt: start.Add(c.after)}
		p.refuse(c.refused, "why", start)
		if got := p.audit(c.held, o2o.Snapshot{Pairs: 1}); (got != "") != c.unfit {
			t.Errorf("%s: the verdict is %q", name, got)
		}
	}
}

// bench is a session with neither a switch nor a controller.
type bench struct {
	*Session
	t *testing.T
}

func newBench(t *testing.T, r *Relay) bench {
	if r == nil {
		r = &Relay{
			wake: func() {}, late: func() {}, toSwitch: &queue{}, verdicts: map[string]verdict{}, plan: o2o.Snapshot{Pairs: 1},
			settings: Settings{Hold: time.Hour, PacketInRate: 1000, DeadAfter: 6 * time.Hour},
		}
	}
	s := &Session{relay: r, out: &queue{conn: idle{}}, translator: newTranslator(), described: true, async: of.Async{PacketIn: [2]uint32{0b11}}}
	s.beginTrial(time.Now())
	b := bench{s, t}
	s.probe()
	b.say(of.EchoReply{})
	return b
}

func (b bench) say(messages ...of.Message) {
	for _, m := range messages {
		frame, _ := of.Append(nil, b.echo.sent, m)
		b.handle(frame)
	}
}

// ignore has the controller read packets for three hours.
func (b bench) ignore() {
	for hour := range 4 {
		b.offer(packetTo(1))
		b.echoed(b.echo.sent, time.Now().Add(time.Duration(hour)*time.Hour))
	}
	b.review(time.Now().Add(6 * time.Hour))
}

func TestAControllerThatAsksForLateAnswersForItsPackets(t *testing.T) {
	b := newBench(t, nil)
	b.say(of.ExtraLate)
	if b.ignore(); b.state.Ended != "" {
		t.Errorf("the state is %+v", b.state)
	}
}

func TestPacketsGoOnWhileAControllerIsInDoubt(t *testing.T) {
	b := newBench(t, nil)
	for hour := range 3 {
		b.offer(packetTo(1))
		b.echoed(b.echo.sent, time.Now().Add(time.Duration(hour)*time.Hour))
		if late := b.relay.counters.Late; late != 0 {
			t.Fatalf("%d packets went on in hour %d", late, hour)
		}
	}
	if b.offer(packetTo(1)); b.relay.counters.Late != 1 || b.state.Ended != "" {
		t.Errorf("the counts are %+v, and the state is %+v", b.relay.counters, b.state)
	}
}

func TestAGotoAloneIsNoPipeline(t *testing.T) {
	b := newBench(t, nil)
	if b.say(rule(of.Goto(1)), of.FlowMod{Table: 2}, of.FlowMod{Table: 1, Command: of.FlowDelete}); b.state.Ended != "" {
		t.Fatalf("the state is %+v", b.state)
	}
	if b.say(of.FlowMod{Table: 1}); !strings.Contains(b.state.Unfit, "several tables") || b.relay.refusals.Total != 4 {
		t.Errorf("the state is %+v, after %+v", b.state, b.relay.refusals)
	}
}

func TestAnOldVerdictLapsesAtNoCost(t *testing.T) {
	b := newBench(t, nil)
	if b.ignore(); b.state.Unfit != ignoresPackets {
		t.Fatalf("the state is %+v", b.state)
	}
	r := b.relay
	try := func() {
		b = newBench(t, r)
		b.say(rule(of.Apply(punt)))
		b.review(time.Now().Add(maxTrial / 2))
	}
	if try(); b.state.Established {
		t.Fatal("it has passed without acting")
	}
	v := r.verdicts[""]
	v.at = v.at.Add(-exhibitsLast)
	r.verdicts[""] = v
	if try(); !b.state.Established {
		t.Fatal("the exhibits are used for ever")
	}
	late := r.counters.Late
	if b.offer(packetTo(1)); len(b.holds.held) > 0 || r.counters.Late != late+1 {
		t.Errorf("a packet waits for it; the counts are %+v", r.counters)
	}
	b.say(of.PacketOut{Data: packetTo(1).Data})
	if b.offer(packetTo(1)); len(b.holds.held) != 1 {
		t.Error("it has acted, and is not given the next packet")
	}
}

func TestFloodedPairsGiveWayToOneRuleForTheirMACs(t *testing.T) {
	var f flooded
	now, byAddress, byMAC := time.Unix(1000, 0), 0, 0
	if _, due := f.answer(packetTo(1).Data, now); due {
		t.Error("a frame of the controller's own making got a rule")
	}
	for n := range byte(200) {
		f.ask(packetTo(n / 2))
		m, due := f.answer(packetTo(n/2).Data, now)
		if _, narrow := m.Match.Get(of.FieldIPv4Dst); narrow {
			byAddress++
		} else if due {
			byMAC++
		}
	}
	if byAddress != maxFloodedPairs || byMAC != 1 {
		t.Errorf("%d rules for addresses and %d for MACs", byAddress, byMAC)
	}
}

// FuzzPacket has a frame go to the controller, and come back flooded.
func FuzzPacket(f *testing.F) {
	f.Add(packetTo(1).Data)
	f.Fuzz(func(t *testing.T, frame []byte) {
		b, p := newBench(t, nil), packetTo(1)
		p.Data = frame[:min(len(frame), 2000)]
		b.offer(p)
		b.say(of.FlowMod{Match: toHost(2)}, of.PacketOut{Actions: []of.Action{of.Output(of.PortFlood)}, Data: p.Data})
		if m := fields(p); !m.Overlaps(m) || len(b.holds.held) > 0 {
			t.Errorf("the fields are %s; %d packets are held", m, len(b.holds.held))
		}
		decodeAll(t, b.relay.toSwitch.waiting)
	})
}
