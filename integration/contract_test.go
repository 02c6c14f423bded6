package integration_test

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"

	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

func TestControllerSeesOneTable(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	labtest.Run(t, f.source, "nft", "add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c tcp dport 6653 ip dscp != cs6 drop")
	p := f.connect() // so the channel is marked as network control
	if got := p.features; got.DatapathID != 0x0a000002 || got.Tables != 1 {
		t.Errorf("features are %+v", got)
	}
	ports := stats(p, of.Multipart{Topic: of.TopicPortDesc}, of.Multipart.Ports)
	for number, name := range map[uint32]string{1: "wlan0", 2: "mesh0"} {
		if !slices.ContainsFunc(ports, func(port of.Port) bool { return port.Number == number && port.Name == name }) {
			t.Errorf("port %d is not %s: %+v", number, name, ports)
		}
	}
	if got := p.flows(); len(got) != 0 {
		t.Errorf("a new connection sees rules: %+v", got)
	}

	// What comes back is what was written, with none of the agent's translation.
	group := of.GroupDesc{ID: 7, Buckets: []of.Bucket{
		{Actions: []of.Action{of.Output(of.PortNormal)}}, {Actions: []of.Action{of.Output(of.PortController)}},
	}}
	rule := flow(5, ipv4To(farLAN), of.SetField(of.FieldIPv4Dst.Is(1)), of.Output(of.PortController), via(f.other), of.Group(7), of.Output(of.PortNormal))
	p.do(of.GroupMod{ID: group.ID, Buckets: group.Buckets}, rule)
	if got := p.flows(); len(got) != 1 || got[0].Table != 0 || !reflect.DeepEqual(got[0].Instructions, rule.Instructions) {
		t.Errorf("wrote %+v, read %+v", rule, got)
	}
	if got := stats(p, of.Multipart{Topic: of.TopicGroupDesc}, of.Multipart.Groups); !reflect.DeepEqual(got, []of.GroupDesc{group}) {
		t.Errorf("wrote %+v, read %+v", group, got)
	}
	for id, want := range map[uint32]uint32{of.GroupAll: 7, via(f.other).Target: via(f.other).Target} {
		if got := stats(p, of.GroupStatsRequest{ID: id}, of.Multipart.GroupStats); len(got) != 1 || got[0].ID != want {
			t.Errorf("statistics of group %#x are %+v", id, got)
		}
	}
	p.do(of.FlowMod{Command: of.FlowDelete, Table: of.TableAll, Filter: of.Using(of.PortNormal, of.GroupAny)})
	if got := p.flows(); len(got) != 0 {
		t.Errorf("a delete by output port left %+v", got)
	}
}

func TestStatisticsAreThoseOfOneTable(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"tcam_size": "1500"})
	p := f.connect()
	// Enough for a reply in several parts, sent without waiting.
	var many []of.Message
	for i := range 1400 {
		many = append(many, flow(1, ipv4To(fmt.Sprintf("172.16.%d.%d/32", i/256, i%256)), of.Output(of.PortNormal)))
	}
	p.do(many...)
	if got := len(p.flows()); got != 1400 {
		t.Errorf("read %d rules, want 1400", got)
	}
	if got := stats(p, of.Multipart{Topic: of.TopicTable}, of.Multipart.Tables); len(got) != 1 || got[0].Table != 0 || got[0].Rules != 1400 {
		t.Errorf("table statistics are %+v", got)
	}
	for request, want := range map[*of.Message]string{
		new(of.Message(of.FlowStatsRequest{Aggregate: true, Table: of.TableAll})): "flow_count=1400",
		new(of.Message(of.Multipart{Topic: of.TopicTableFeatures})):               `table 0 ("tcam"): metadata: match=0xffffffffffffffff write=0xffffffffffffffff max_entries=1500`,
		new(of.Message(of.Multipart{Topic: of.TopicMeterFeatures})):               "max_meter:1024",
		new(of.Message(of.Multipart{Topic: of.TopicGroupFeatures})):               "fast failover group: max_groups=0x400 ",
		new(of.Message(of.Multipart{Topic: of.TopicDesc})):                        "Open vSwitch",
	} {
		frame, _ := of.Append(nil, 1, answer[of.Multipart](p, *request))
		printed := strings.Join(strings.Fields(labtest.Run(t, f.router, "ovs-ofctl", "ofp-print", hex.EncodeToString(frame))), " ")
		if !strings.Contains(printed, want) || strings.Contains(printed, "table 1") {
			t.Errorf("%+v: got %s, want %s", *request, printed, want)
		}
	}
	if s, err := f.router.Status(); err != nil || s.TCAM.Used != 1400 || s.TCAM.Size != 1500 || s.Controller.Address != "10.0.0.1:6653" {
		t.Errorf("status is %+v, %v", s, err)
	}
}

func TestWhatReachesOutsideTheTableIsRefused(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	p := f.connect()
	const badPrerequisite of.Fault = 4<<16 | 9 // the switch's own finding
	for _, c := range []struct {
		request of.Message
		want    of.Fault
	}{
		{of.FlowMod{Table: 5}, of.FaultBadFlowTable},
		{of.FlowMod{Table: of.TableAll}, of.FaultBadFlowTable},
		{of.FlowMod{Command: of.FlowDelete, Table: 1}, of.FaultBadFlowTable},
		{of.FlowMod{Instructions: []of.Instruction{of.Goto(8)}}, of.FaultBadGotoTable},
		{flow(1, nil, of.Resubmit(8)), of.FaultBadActionExp},
		{flow(1, nil, of.Output(of.PortTable)), of.FaultBadOutPort},
		{flow(1, nil, of.SetField(of.FieldReg0.Is(1))), of.FaultBadSetType},
		{flow(1, nil, of.Group(0xe0000001)), of.FaultBadOutGroup},
		{flow(1, nil, of.Group(99)), of.FaultBadOutGroup},
		{flow(1, of.Match{of.FieldReg0.Is(1)}), of.FaultBadField},
		{flow(1, of.Match{of.FieldIPv4Dst.Is(1)}, of.Output(of.PortNormal)), badPrerequisite},
		{of.PacketOut{InPort: 1, Actions: []of.Action{of.Resubmit(8)}, Data: make([]byte, 60)}, of.FaultBadActionExp},
		{of.GroupMod{Command: of.GroupDelete, ID: via(f.near).Target}, of.FaultGroupDenied},
		{of.GroupMod{Command: of.GroupPut, ID: 1}, of.FaultBadGroupCommand},
		{of.MeterMod{ID: 0xfffffffe}, of.FaultInvalidMeter},
		{of.Raw{Type: of.TypePortMod, Body: make([]byte, 32)}, of.FaultPortModDenied},
		{of.TableMod{Table: 3}, of.FaultBadTableMod},
		{of.SwitchConfig{Flags: 1}, of.FaultBadConfigFlags},
		{of.FlowStatsRequest{Table: 5}, of.FaultBadRequestTable},
		{of.Multipart{Topic: of.TopicTableFeatures, Body: make([]byte, 64)}, of.FaultFeaturesDenied},
		{of.Multipart{Topic: of.TopicExperimenter, Body: make([]byte, 8)}, of.FaultBadExperimenter},
		{of.Experimenter{ID: 0x2320, Subtype: 13}, of.FaultBadExperimenter},
		{of.BundleOpen, of.FaultBadExperimenter},
		{of.Raw{Type: 77}, of.FaultBadType},
	} {
		got := answer[of.Error](p, c.request)
		sent, _ := of.Append(nil, p.xid, c.request)
		if got.Fault != c.want || !bytes.Equal(got.Data, sent[:min(64, len(sent))]) {
			t.Errorf("%+v: got %v quoting %x, want %v quoting %x", c.request, got.Fault, got.Data, c.want, sent)
		}
	}

	twice := of.FlowMod{Instructions: []of.Instruction{of.Apply(of.Output(1)), of.Apply(of.Output(2))}}
	if got := answer[of.Error](p, twice); !bytes.HasPrefix(got.Data, []byte("ONF\x00\x04\x0e")) {
		t.Errorf("an experimenter's error is %v, %x", got.Fault, got.Data)
	}
	if got := p.ask(of.Raw{Type: of.TypeBarrierRequest}, of.TableMod{Table: 1}); len(got) != 2 || !reflect.DeepEqual(got[0], of.Raw{Type: of.TypeBarrierReply}) {
		t.Errorf("a barrier was overtaken: %+v", got)
	}
	answer[of.Role](p, of.Role{Role: of.RoleSlave, Generation: 5})
	if got := answer[of.Error](p, flow(1, nil)); got.Fault != of.FaultIsSlave {
		t.Errorf("a slave's rule: %v", got.Fault)
	}
	if got := answer[of.Error](p, of.Role{Role: of.RoleMaster, Generation: 4}); got.Fault != of.FaultStaleRole {
		t.Errorf("a stale role request: %v", got.Fault)
	}
	if got := p.flows(); len(got) != 0 {
		t.Errorf("refused requests left %+v", got)
	}

	// A malformed message costs the connection and its rules, and nothing else.
	pid := f.router.Agent.PID()
	ping, err := f.source.StartPing(farAddr, 5e6)
	labtest.Must(t, err)
	for _, garbage := range []string{"040e000400000001", "040e001000000001ffffffffffffffff"} {
		b, _ := hex.DecodeString(garbage)
		_, err := p.conn.Write(b)
		labtest.Must(t, err)
		p.waitEnded()
		p = f.connect()
		if got := p.flows(); len(got) != 0 {
			t.Errorf("the last connection left %+v", got)
		}
		p.do(flow(1, nil, of.Output(of.PortNormal)))
	}
	labtest.Must(t, ping.Stop().Err())
	if f.router.Agent.PID() != pid {
		t.Error("the agent ended")
	}
}

func TestTCAMIsBounded(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"tcam_size": "3"})
	p := f.connect()
	rule := func(i int, idle uint16) of.FlowMod {
		m := flow(1, ipv4To(fmt.Sprintf("172.16.0.%d/32", i)))
		m.Cookie, m.IdleTimeout, m.Flags = uint64(i), idle, of.FlagSendRemoved
		return m
	}
	p.do(rule(1, 0), rule(2, 600), rule(3, 0), rule(4, 0))
	if got := event[of.FlowRemoved](p, nil); got.Cookie != 2 || got.Table != 0 || got.Reason != of.RemovedDelete {
		t.Errorf("the eviction was told as %+v", got)
	}
	if got := answer[of.Error](p, rule(5, 600)); got.Fault != of.FaultTableFull {
		t.Errorf("with nothing to evict: %v", got.Fault)
	}
	f.waitWay(f.source, farAddr, f.near)
	p.do(of.FlowMod{Command: of.FlowDelete, Cookie: 3, CookieMask: 0xff})
	if got := event[of.FlowRemoved](p, nil); got.Cookie != 3 || got.Table != 0 {
		t.Errorf("the deletion was told as %+v", got)
	}
}

func TestControllerThatDropsEverythingCutsOnlyData(t *testing.T) {
	t.Parallel()
	// The controller is on a LAN address, outside the control subnet, two hybrid hops away.
	l := labtest.Start(t, lab.Topology{
		Validity: 3e9, Options: map[string]string{"controller": "192.168.9.1"},
		Nodes: []lab.NodeSpec{
			{Name: "k", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.9.1/24")}, {Name: "a"}, {Name: "b"},
			{Name: "c", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.4.1/24")},
		},
		Links: lab.Chain("k", "a", "b", "c"),
	})
	listener := listenOn(t, l.Node("k"), 6653)
	peers := []*peer{acceptPeer(t, listener), acceptPeer(t, listener)}
	labtest.Must(t, l.Node("k").WaitReach(farAddr, labtest.Patience))
	var since []lab.Status
	for i, name := range []string{"a", "b"} {
		s, err := l.Node(name).WaitMode(lab.SDN, labtest.Patience)
		labtest.Must(t, err)
		since = append(since, s)
		peers[i].do(
			of.FlowMod{Command: of.FlowDelete, Table: of.TableAll}, of.GroupMod{Command: of.GroupDelete, ID: of.GroupAll},
			of.MeterMod{Command: of.MeterDelete, ID: of.MeterAll}, of.FlowMod{Priority: 0xffff})
	}
	labtest.Eventually(t, "data to be dropped", func() error {
		if _, err := l.Node("k").Run("ping", "-c1", "-W0.3", farAddr.String()); err == nil {
			return fmt.Errorf("%s answers", farAddr)
		}
		return nil
	})
	// Longer than both OLSR's validity and dead_after.
	result, err := l.Node("k").Ping(l.Node("c").Addr(), 80, 50e6)
	labtest.Must(t, err)
	labtest.Must(t, result.Err())
	for i, name := range []string{"a", "b"} {
		if s, err := l.Node(name).Status(); err != nil || s.Mode != lab.SDN || !s.Since.Equal(since[i].Since) || len(peers[i].flows()) != 1 {
			t.Errorf("%s did not keep its controller: %+v, %v", name, s, err)
		}
	}
	listener.Close()
	for _, p := range peers {
		p.conn.Close()
	}
	labtest.Must(t, l.Node("k").WaitReach(farAddr, labtest.Patience))
}
