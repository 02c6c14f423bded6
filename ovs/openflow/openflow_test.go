package openflow

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"
)

var (
	toLAN = Match{FieldEthType.Is(EthTypeIPv4), FieldIPv4Dst.In(netip.MustParsePrefix("192.168.4.0/22"))}
	frame = append([]byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 0x88, 0xb5}, make([]byte, 46)...)
	rule  = FlowStats{Table: 3, Age: 1500 * time.Millisecond, Priority: 9, IdleTimeout: 30, Cookie: 7, Packets: 5, Bytes: 420,
		Match: toLAN, Instructions: []Instruction{Apply(Output(PortNormal))}}
)

var (
	queues = Queues{{DSCP: 35, Rank: 1, Weight: 1024}}
	exit   = Exit{NextHop: Address(0x0a000002), Uplink: UplinkDown, Choice: ChoiceListed, Gateways: []netip.Addr{Address(0x0a000004), Address(0x0a000005)}}
	report = Report{
		Uptime: time.Second + 2, CPU: 3, Memory: 4,
		Radios: []RadioReport{{
			Addr: netip.MustParseAddr("10.0.0.1"), Port: 1, Wireless: true, Rate: 4000, RxBytes: 1, TxBytes: 2, RxPackets: 3, TxPackets: 4, Drops: 5, Errors: 6,
		}},
		Links: []LinkReport{{Addr: netip.MustParseAddr("10.0.0.2"), MAC: [6]byte{2, 5: 7}, Port: 1, Weak: true, Signal: -81, BitRate: 6500}},
	}
)

func reply[T Entry](topic Topic, entries ...T) Multipart {
	return With(Multipart{Topic: topic}, entries)[0]
}

// samples pairs messages with what Open vSwitch must read in them.
var samples = []struct {
	message Message
	printed string
}{
	{Hello{}, "version bitmap: 0x04"},
	{Error{Fault: FaultTableFull, Data: []byte{4, 5, 0, 8, 0, 0, 0, 1}}, "OFPFMFC_TABLE_FULL"},
	{EchoRequest{Data: []byte("abc")}, "OFPT_ECHO_REQUEST (OF1.3) (xid=0x2a): 3 bytes"},
	{EchoReply{}, "OFPT_ECHO_REPLY"},
	{Raw{Type: TypeBarrierRequest}, "OFPT_BARRIER_REQUEST"},
	{Features{DatapathID: 0x0a000001, Tables: 1, Capabilities: 1}, "dpid:000000000a000001 n_tables:1, n_buffers:0 capabilities: FLOW_STATS"},
	{SwitchConfig{MissSendLen: 128}, "OFPT_SET_CONFIG (OF1.3) (xid=0x2a): frags=normal miss_send_len=128"},
	{Role{Reply: true, Role: RoleSlave, Generation: 9}, "generation_id=9"},
	{Async{PacketIn: [2]uint32{2, 0}}, "PACKET_IN: action PORT_STATUS: (off)"},
	{PortStatus{Port: Port{Number: 3, MAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, Name: "wlan1"}}, "ADD: 3(wlan1): addr:02:00:00:00:00:01"},
	{PacketIn{Reason: 1, Cookie: 5, Match: Match{FieldInPort.Is(1), FieldMetadata.Is(1)}, Data: frame}, "cookie=0x5 total_len=60 metadata=0x1,in_port=1 (via action) data_len=60 (unbuffered)"},
	{PacketOut{InPort: 2, Actions: []Action{Output(PortTable)}, Data: frame}, "in_port=2 actions=TABLE data_len=60"},
	{
		FlowMod{Table: 7, Priority: 5, Cookie: 3, HardTimeout: 4, Flags: FlagSendRemoved, Match: append(Match{(FieldReg0 + 3).Masked(1, 1)}, toLAN...), Instructions: []Instruction{
			Apply(DecTTL(), SetField(FieldEthDst.Is(0x020000000009)), SetField(FieldNXInPort.Is(0)), Resubmit(5), Group(8)), Goto(8),
		}},
		"ADD table:7 priority=5,ip,reg3=0x1/0x1,nw_dst=192.168.4.0/22 cookie:0x3 hard:4 send_flow_rem " +
			"actions=dec_ttl,set_field:02:00:00:00:00:09->eth_dst,set_field:0->in_port,resubmit(,5),group:8,goto_table:8",
	},
	{
		FlowMod{Instructions: []Instruction{Apply(Push(FieldReg0), Pop(FieldReg0+15), OutputTo(FieldReg0+7), ExitActions())}},
		"actions=push:NXM_NX_REG0[],pop:NXM_NX_REG15[],output:NXM_NX_REG7[0..15],exit",
	},
	{FlowMod{Command: FlowDelete, Table: TableAll, Filter: Using(3, GroupAny)}, "DEL table:255 priority=0 out_port:3 actions=drop"},
	{FlowRemoved{Cookie: 1, Reason: RemovedHard, Age: 2 * time.Second, Packets: 3, Bytes: 4, Match: toLAN}, "nw_dst=192.168.4.0/22 reason=hard table_id=0 cookie:0x1 duration2s idle0 pkts3 bytes4"},
	{GroupMod{Command: GroupPut, Type: GroupTypeIndirect, ID: 9, Buckets: []Bucket{{Actions: []Action{Output(1)}}}}, "group_id=9,type=indirect,bucket=actions=output:1"},
	{MeterMod{Command: MeterDelete, ID: MeterAll}, "DEL meter=all"},
	{TableMod{Table: 2}, "table_id=2"},
	{FlowStatsRequest{Table: 3, Match: toLAN}, "table=3 ip,nw_dst=192.168.4.0/22"},
	{FlowStatsRequest{Aggregate: true, Table: TableAll}, "OFPST_AGGREGATE request"},
	{GroupStatsRequest{ID: 4}, "group_id=4"},
	{reply(TopicFlow, rule), "cookie=0x7, duration=1.500s, table=3, n_packets=5, n_bytes=420, idle_timeout=30, priority=9,ip,nw_dst=192.168.4.0/22 actions=NORMAL"},
	{reply(TopicTable, TableStats{Rules: 1, Lookups: 2, Matches: 3}), "active=1, lookup=2, matched=3"},
	{reply(TopicGroupDesc, GroupDesc{ID: 2, Buckets: []Bucket{{Actions: []Action{Group(3)}}}}), "group_id=2,type=all,bucket=actions=group:3"},
	{reply(TopicTableFeatures, TableFeatures{Name: "tcam", MaxRules: 77}), "max_entries=77 instructions (table miss and others): instructions: meter apply_actions clear_actions write_actions write_metadata Write-Actions"},
	{Extras(3), ""},
	{report, ""},
	{queues, ""},
	{Call("{}"), ""},
	{exit, ""},
	{Exit{}, ""},
	{Neighbours{{Addr: netip.MustParseAddr("10.0.0.2"), Port: 1, Up: true}, {Addr: netip.MustParseAddr("10.0.0.3")}}, ""},
}

func encoded(tb testing.TB, m Message) Frame {
	tb.Helper()
	b, err := Append(nil, 42, m)
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func wantPrinted(t *testing.T, m Message, want string) {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "ovs-ofctl", "ofp-print", hex.EncodeToString(encoded(t, m))).CombinedOutput()
	if err != nil {
		t.Fatalf("ovs-ofctl (package openvswitch-switch): %v: %s", err, out)
	}
	if got := strings.Join(strings.Fields(string(out)), " "); !strings.Contains(got, want) || strings.Contains(got, "***") {
		t.Errorf("%T: Open vSwitch reads\n%s\nwant\n%s", m, got, want)
	}
}

func TestOpenVSwitchReadsOurMessages(t *testing.T) {
	for _, s := range samples {
		if s.printed != "" {
			wantPrinted(t, s.message, s.printed)
		}
	}
	wantPrinted(t, BundleCommit, "type=COMMIT_REQUEST flags=atomic ordered")
	wantPrinted(t, BundleAdd{FlowMod{Priority: 3}}, "flags=atomic ordered OFPT_FLOW_MOD (OF1.3) (xid=0x2a): ADD priority=3")
}

func TestOpenVSwitchNamesOurFaults(t *testing.T) {
	for fault, name := range map[Fault]string{
		faultBadVersion: "OFPBRC_BAD_VERSION", FaultBadType: "OFPBRC_BAD_TYPE", FaultBadMultipart: "OFPBRC_BAD_STAT",
		FaultBadExperimenter: "OFPBRC_BAD_VENDOR", FaultBadExpType: "OFPBRC_BAD_SUBTYPE", FaultBadLength: "OFPBRC_BAD_LEN",
		FaultBadRequestTable: "OFPBRC_BAD_TABLE_ID", FaultIsSlave: "OFPBRC_IS_S", FaultBadActionType: "OFPBAC_BAD_TYPE",
		faultBadActionLength: "OFPBAC_BAD_LEN", FaultBadActionExp: "OFPBAC_BAD_VENDOR", FaultBadOutPort: "OFPBAC_BAD_OUT_PORT",
		FaultTooManyActions: "OFPBAC_TOO_MANY", FaultBadOutGroup: "OFPBAC_BAD_OUT_GROUP", FaultBadSetType: "OFPBAC_BAD_SET_TYPE",
		faultBadSetLength: "OFPBAC_BAD_SET_LEN", FaultUnknownInstruction: "OFPBIC_UNKNOWN_INST", FaultBadGotoTable: "OFPBIC_BAD_TABLE_ID",
		FaultBadInstructionExp: "OFPBIC_BAD_EXPERIMENTER", faultBadInstructionLen: "OFPBIC_BAD_LEN", faultBadMatchType: "OFPBMC_BAD_TYPE",
		faultBadMatchLength: "OFPBMC_BAD_LEN", FaultBadField: "OFPBMC_BAD_FIELD", FaultBadFlowTable: "OFPFMFC_BAD_TABLE_ID",
		FaultBadFlowCommand: "OFPFMFC_BAD_COMMAND", FaultInvalidGroup: "OFPGMFC_INVALID_GROUP", FaultOutOfGroups: "OFPGMFC_OUT_OF_GROUPS",
		FaultBadGroupCommand: "OFPGMFC_BAD_COMMAND", faultBadBucket: "OFPGMFC_BAD_BUCKET", FaultGroupDenied: "OFPGMFC_EPERM",
		FaultPortModDenied: "OFPPMFC_EPERM", FaultBadTableMod: "OFPTMFC_BAD_TABLE", FaultBadConfigFlags: "OFPSCFC_BAD_FLAGS",
		FaultStaleRole: "OFPRRFC_STALE", FaultBadRole: "OFPRRFC_BAD_ROLE", FaultInvalidMeter: "OFPMMFC_INVALID_METER",
		FaultDenied: "OFPBRC_EPERM", FaultOverlap: "OFPFMFC_OVERLAP", FaultBadWatch: "OFPGMFC_BAD_WATCH",
		FaultFeaturesDenied: "OFPTFFC_EPERM", FaultIncompatible: "OFPHFC_INCOMPATIBLE", FaultBufferEmpty: "OFPBRC_BUFFER_EMPTY",
	} {
		wantPrinted(t, Error{Fault: fault, Data: encoded(t, EchoRequest{})}, name)
	}
}

func TestRoundTrip(t *testing.T) {
	for _, s := range samples {
		f, err := ReadFrame(bytes.NewReader(encoded(t, s.message)))
		if err != nil {
			t.Fatal(err)
		}
		if got, err := Decode(f); err != nil || f.XID() != 42 || !reflect.DeepEqual(got, s.message) {
			t.Errorf("got %+v, xid %d, %v; want %+v", got, f.XID(), err, s.message)
		}
	}
}

// Controllers in other languages go by the manual's tables.
func TestExtrasHaveTheirDocumentedLayout(t *testing.T) {
	for want, m := range map[string]Message{
		"006f326f 00000004 23 01 0400":                            queues,
		"006f326f 00000006 0a000002 02 01 0000 0a000004 0a000005": exit,
		"006f326f 00000003 00000001 00000002 03 04 ff 01 0a000001 0001 0001 00000fa0" +
			"0000000000000001 0000000000000002 0000000000000003 0000000000000004 0000000000000005 0000000000000006" +
			"0a000002 020000000007 0001 0000 01 af 00001964": report,
	} {
		if got := hex.EncodeToString(encoded(t, m)[8:]); got != strings.ReplaceAll(want, " ", "") {
			t.Errorf("%+v is %s", m, got)
		}
	}
}

func TestLongRepliesAreSplit(t *testing.T) {
	rules := make([]FlowStats, 2000)
	for i := range rules {
		rules[i] = rule
		rules[i].Cookie = uint64(i)
	}
	var got []FlowStats
	parts := With(Multipart{Topic: TopicFlow}, rules)
	for i, part := range parts {
		encoded(t, part)
		flows, err := part.Flows()
		if err != nil || part.More != (i < len(parts)-1) {
			t.Fatalf("part %d of %d: more is %v, error %v", i, len(parts), part.More, err)
		}
		got = append(got, flows...)
	}
	if !reflect.DeepEqual(got, rules) {
		t.Errorf("the %d rules that came back differ from the %d sent", len(got), len(rules))
	}
	if _, err := Append(nil, 1, EchoRequest{Data: make([]byte, 1<<16)}); err == nil {
		t.Error("a message over 64 KiB was encoded")
	}
}

func TestHelloNegotiation(t *testing.T) {
	for hello, incompatible := range map[string]bool{
		"0100000800000001": true, "0400000800000001": false, "0600000800000001": false,
		"06000010000000010001000800000042": true, "06000010000000010001000800000052": false,
		"0400000b00000001ffffff": false,
	} {
		b, _ := hex.DecodeString(hello)
		if got, err := Decode(b); err != nil || got != (Hello{Incompatible: incompatible}) {
			t.Errorf("%s: got %+v, %v", hello, got, err)
		}
	}
}

func TestMalformedMessagesNameTheirFault(t *testing.T) {
	good := encoded(t, FlowMod{Match: toLAN, Instructions: []Instruction{Apply(Output(1))}})
	for _, c := range []struct {
		at    int
		value byte
		want  Fault
	}{
		{0, 1, faultBadVersion}, {49, 0, faultBadMatchType}, {51, 200, faultBadMatchLength}, {55, 3, faultBadMatchLength},
		{75, 0, faultBadInstructionLen}, {75, 12, faultBadInstructionLen}, {83, 0, faultBadActionLength}, {83, 8, faultBadActionLength},
	} {
		bad := bytes.Clone(good)
		bad[c.at] = c.value
		if _, err := Decode(bad); !errors.Is(err, ErrMalformed) || !errors.Is(err, c.want) {
			t.Errorf("byte %d set to %d: got %v, want %v", c.at, c.value, err, c.want)
		}
	}
}

func TestText(t *testing.T) {
	s := FlowStats{Match: append(Match{FieldMetadata.Masked(1, 1)}, toLAN...), Instructions: []Instruction{
		Apply(SetField(FieldEthSrc.Is(1)), DecTTL(), Group(0x0a000002), Group(5), Output(PortController)),
	}}
	want := "metadata=0x1/0x1,eth_type=0x800,ipv4_dst=192.168.4.0/22 set:eth_src=00:00:00:00:00:01,dec_ttl,neighbour:10.0.0.2,group:5,output:CONTROLLER"
	if got := s.Match.String() + " " + s.Does(); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// FuzzDecode checks that whatever decodes survives another round unchanged.
func FuzzDecode(f *testing.F) {
	for _, s := range samples {
		f.Add([]byte(encoded(f, s.message)))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		frame, err := ReadFrame(bytes.NewReader(b))
		if err != nil {
			return
		}
		m, err := Decode(frame)
		if err != nil {
			if !errors.Is(err, ErrMalformed) {
				t.Fatalf("%v does not wrap ErrMalformed", err)
			}
			return
		}
		if part, ok := m.(Multipart); ok {
			reencode(t, part, Multipart.Flows)
			reencode(t, part, Multipart.Tables)
			reencode(t, part, Multipart.Groups)
			reencode(t, part, Multipart.GroupStats)
			if ports, err := part.Ports(); err == nil && len(ports)*64 != len(part.Body) {
				t.Fatalf("%d ports in %d bytes", len(ports), len(part.Body))
			}
		}
		if mod, ok := m.(FlowMod); ok && (mod.Match.String() == "" || FlowStats{Instructions: mod.Instructions}.Does() == "") {
			t.Fatalf("%+v has no text", mod)
		}
		if again, err := Decode(encoded(t, m)); frame.Type() != TypeHello && (err != nil || !reflect.DeepEqual(again, m)) {
			t.Fatalf("%+v became %+v, %v", m, again, err)
		}
	})
}

func reencode[T Entry](t *testing.T, m Multipart, read func(Multipart) ([]T, error)) {
	t.Helper()
	first, err := read(m)
	if err != nil {
		return
	}
	if again, err := read(With(m, first)[0]); err != nil || !reflect.DeepEqual(again, first) {
		t.Fatalf("%+v became %+v, %v", first, again, err)
	}
}
