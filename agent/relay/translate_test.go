package relay

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

var (
	normal, punt, toNeighbour = of.Output(of.PortNormal), of.Output(of.PortController), of.Group(0x0a000002)
	intoAlias                 = of.FieldIPv4Dst.In(netip.MustParsePrefix("198.18.0.0/23"))
	byOLSR                    = of.Group(o2o.GroupOLSR)
)

func rule(instructions ...of.Instruction) of.FlowMod { return of.FlowMod{Instructions: instructions} }

func write(actions ...of.Action) of.Instruction {
	return of.Instruction{Type: of.InstructionWrite, Actions: actions}
}

func inTCAM(m of.FlowMod) of.FlowMod {
	m.Table = o2o.TableTCAM
	return m
}

func group(kind of.GroupType, buckets ...[]of.Action) of.GroupMod {
	m := of.GroupMod{ID: 1, Type: kind}
	for _, actions := range buckets {
		m.Buckets = append(m.Buckets, of.Bucket{Actions: actions})
	}
	return m
}

func portGroup(port uint32) of.GroupMod {
	g, _ := o2o.PortGroup(port)
	return g
}

var translations = []struct {
	request of.Message
	want    []of.Message
}{
	{rule(of.Apply(punt)), []of.Message{inTCAM(rule(of.Apply(append(o2o.SkipIfFlooded(0), punt)...)))}},
	{rule(write(normal)), []of.Message{inTCAM(rule(write(byOLSR)))}},
	{rule(of.Apply(punt), write(normal)), []of.Message{inTCAM(rule(of.Apply(o2o.MarkCopy(), punt), write(byOLSR)))}},
	{rule(of.Apply(toNeighbour)), []of.Message{o2o.NeighbourGroup(of.Address(0x0a000002)), inTCAM(rule(of.Apply(toNeighbour)))}},
	{rule(of.Apply(of.SetField(intoAlias))), []of.Message{inTCAM(rule(of.Apply(o2o.MarkRewritten(), o2o.MarkAddressed(), of.Load(intoAlias))))}},
	{of.FlowMod{Command: of.FlowDelete, Table: of.TableAll}, []of.Message{inTCAM(of.FlowMod{Command: of.FlowDelete})}},
	{of.GroupMod{Command: of.GroupDelete, ID: of.GroupAll}, nil},
	{group(1, []of.Action{punt}, []of.Action{normal}), []of.Message{group(1, []of.Action{punt}, []of.Action{byOLSR})}},
	{group(of.GroupTypeAll, []of.Action{punt}, []of.Action{normal}), []of.Message{group(of.GroupTypeAll, []of.Action{o2o.MarkCopy(), punt}, []of.Action{byOLSR})}},
	{of.PacketOut{Actions: []of.Action{punt}}, []of.Message{of.PacketOut{Actions: []of.Action{o2o.MarkCopy(), punt}}}},
	{rule(of.Apply(of.DecTTL(), of.Output(1))), []of.Message{portGroup(1), inTCAM(rule(of.Apply(o2o.MarkLowered(), of.DecTTL(), of.Group(portGroup(1).ID))))}},
	{rule(write(of.Group(7), normal)), []of.Message{inTCAM(rule(write(of.Group(7), normal)))}}, // the group overrides the output
	{of.PacketOut{Actions: []of.Action{of.Output(of.PortFlood)}}, []of.Message{
		portGroup(of.PortFlood), of.PacketOut{Actions: []of.Action{o2o.StartOutputs(), of.Group(portGroup(of.PortFlood).ID)}},
	}},
	{of.PacketOut{InPort: of.PortAny}, []of.Message{of.PacketOut{InPort: of.PortController}}},
	{of.FlowStatsRequest{Table: of.TableAll}, []of.Message{of.FlowStatsRequest{Table: o2o.TableTCAM}}},
}

func TestTranslations(t *testing.T) {
	for _, c := range translations {
		if got, _, err := newTranslator().toSwitch(c.request, time.Time{}); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%+v became %+v, %v; want %+v", c.request, got, err, c.want)
		}
	}
}

func TestOnlyTheRelayWritesLoads(t *testing.T) {
	if _, _, err := newTranslator().toSwitch(rule(of.Apply(of.Load(intoAlias))), time.Time{}); !errors.Is(err, of.FaultBadActionExp) {
		t.Errorf("got %v", err)
	}
}

func TestNamingANeighbourAfterAPauseIsNews(t *testing.T) {
	tr := newTranslator()
	for _, c := range []struct {
		second int64
		news   bool
	}{{100, true}, {100, false}, {120, true}} {
		if _, news, err := tr.toSwitch(group(0, []of.Action{toNeighbour}), time.Unix(c.second, 0)); news != c.news || err != nil || len(tr.groups[1]) != 1 {
			t.Errorf("%+v: got %v, %v, with %v", c, news, err, tr.groups)
		}
	}
}

func TestLimits(t *testing.T) {
	for want, request := range map[of.Fault]func(i int) of.Message{
		of.FaultOutOfGroups:    func(i int) of.Message { return of.GroupMod{ID: uint32(i)} },
		of.FaultBadOutGroup:    func(i int) of.Message { return rule(of.Apply(of.Group(0x0a000000 + uint32(i)))) },
		of.FaultInvalidMeter:   func(i int) of.Message { return of.MeterMod{ID: uint32(i + 1)} },
		of.FaultTooManyActions: func(i int) of.Message { return rule(of.Apply(make([]of.Action, i/8+1)...)) },
	} {
		tr := newTranslator()
		for i := range 1025 {
			if _, _, err := tr.toSwitch(request(i), time.Time{}); i < 1024 && err != nil || i == 1024 && !errors.Is(err, want) {
				t.Fatalf("request %d: got %v, want %v at the last", i, err, want)
			}
		}
	}
}

// confined fails unless m can only read, or change what is the controller's.
func confined(t *testing.T, m of.Message) {
	t.Helper()
	var actions []of.Action
	ok := true
	switch m := m.(type) {
	case of.FlowMod:
		ok = m.Table == o2o.TableTCAM
		for _, in := range m.Instructions {
			ok, actions = ok && in.Type > of.InstructionGoto && in.Type <= of.InstructionMeter, append(actions, in.Actions...)
		}
	case of.GroupMod:
		if addr, neighbour := of.GroupNeighbour(m.ID); neighbour && reflect.DeepEqual(m, o2o.NeighbourGroup(addr)) {
			return
		}
		if port, toPort := o2o.GroupPort(m.ID); toPort && reflect.DeepEqual(m, portGroup(port)) {
			return
		}
		ok = m.ID < 1<<24 || m.ID-watchGroups < maxWatches && !slices.ContainsFunc(m.Buckets, func(b of.Bucket) bool { return len(b.Actions) > 0 })
		for _, b := range m.Buckets {
			actions = append(actions, b.Actions...)
		}
	case of.PacketOut:
		actions = m.Actions
	case of.MeterMod, of.FlowStatsRequest, of.GroupStatsRequest:
	case of.Multipart:
		ok = !m.Reply && m.Topic <= of.TopicPortDesc && m.Topic != of.TopicTableFeatures
	case of.Raw:
		ok = m.Type == of.TypeFeaturesRequest || m.Type == of.TypeBarrierRequest || m.Type == of.TypeQueueConfigRequest
	default:
		ok = false
	}
	if !ok || slices.ContainsFunc(actions, reachesOut) {
		t.Fatalf("the switch was sent %+v", m)
	}
}

func reachesOut(a of.Action) bool {
	if field, loads := a.Loaded(); loads {
		return field.ID != of.FieldIPv4Dst
	}
	marks := o2o.SkipIfFlooded(uint16(a.Field.Uint() - 1))
	marks = append(marks, o2o.MarkCopy(), o2o.MarkFloodedCopy(), o2o.MarkRewritten(), o2o.MarkAddressed(), o2o.MarkLowered(), o2o.StartOutputs())
	ours := slices.ContainsFunc(marks, func(mark of.Action) bool { return reflect.DeepEqual(a, mark) })
	return !ours && (!a.Type.Standard() || a.Type == of.ActionSetField && !a.Field.ID.Standard())
}

// FuzzSession feeds a session a controller's byte stream, and checks all that comes out on both sides.
func FuzzSession(f *testing.F) {
	var stream []byte
	for _, c := range translations {
		stream, _ = of.Append(stream, 1, c.request)
	}
	f.Add(stream)
	for _, m := range []of.Message{
		of.Role{Role: of.RoleMaster}, of.Async{}, of.SwitchConfig{}, of.Extras(7), of.TableMod{}, of.MeterMod{ID: 1}, of.EchoReply{},
		of.Multipart{Topic: of.TopicTableFeatures}, of.BundleOpen, rule(of.Goto(4), of.Apply(of.Resubmit(0), of.SetField(of.FieldIPv4Dst.Is(1)))),
	} {
		b, _ := of.Append(nil, 1, m)
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		r := &Relay{wake: func() {}, toSwitch: &queue{}, settings: Settings{TCAMSize: 1 << 20}, verdicts: map[string]verdict{}}
		s := &Session{relay: r, out: &queue{conn: idle{}}, translator: newTranslator()}
		for in := bytes.NewReader(stream); s.state.Ended == ""; {
			frame, err := of.ReadFrame(in)
			if err != nil {
				break
			}
			s.handle(frame)
		}
		for _, m := range decodeAll(t, r.toSwitch.waiting) {
			confined(t, m)
		}
		decodeAll(t, s.out.waiting)
	})
}

// idle is a connection that is never written to.
type idle struct{ net.Conn }

func (idle) SetWriteDeadline(time.Time) error { return nil }

func decodeAll(t *testing.T, b []byte) (messages []of.Message) {
	t.Helper()
	for r := bytes.NewReader(b); r.Len() > 0; {
		frame, err := of.ReadFrame(r)
		if err != nil {
			t.Fatal(err)
		}
		m, err := of.Decode(frame)
		if err != nil {
			t.Fatalf("the relay wrote %x: %v", []byte(frame), err)
		}
		messages = append(messages, m)
	}
	return messages
}
