package o2o

import (
	"net/netip"
	"strings"
	"testing"

	of "o2o/ovs/openflow"
)

func TestRulesThatCanNeverMatch(t *testing.T) {
	s := Snapshot{Pairs: 1, ControlSubnets: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")}}
	to := func(dst string) of.Match { return of.Match{isIPv4, of.FieldIPv4Dst.In(netip.MustParsePrefix(dst))} }
	for _, c := range []struct {
		match of.Match
		want  string
	}{
		{nil, ""},
		{to("10.0.0.0/8"), ""},
		{to("0.0.0.0/0"), ""},
		{of.Match{inPort(2), of.FieldVLAN.Is(0), of.FieldEthDst.Is(0x020000000001)}, ""},
		{of.Match{inPort(of.PortController)}, ""},
		{of.Match{of.FieldEthType.Is(0x86dd)}, "only IPv4"},
		{of.Match{of.FieldVLAN.Is(0x1064)}, "VLAN"},
		{of.Match{of.FieldEthDst.Masked(0x333300000000, 0xffff00000000)}, "multicast"},
		{to("239.0.0.0/8"), "multicast"},
		{to("255.255.255.255/32"), "broadcast"},
		{of.Match{isIPv4, of.FieldIPProto.Is(17), of.FieldUDPDst.Is(698)}, "OLSR"},
		{of.Match{inPort(3)}, "ports 1 to 2"},
		{of.Match{inPort(of.PortLocal)}, "ports 1 to 2"},
		{to("10.0.3.0/24"), "10.0.0.0/16"},
	} {
		if got := s.Unseen(c.match); (got == "") != (c.want == "") || !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.match, got, c.want)
		}
	}
}
