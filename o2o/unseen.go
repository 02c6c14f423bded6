package o2o

import (
	"fmt"
	"net/netip"
	"slices"

	"o2o/internal/ipproto"
	of "o2o/ovs/openflow"
)

// Unseen says why no packet that a rule of the TCAM matches ever comes there. It returns "" if one may.
func (s Snapshot) Unseen(match of.Match) string {
	const groupBit, tagged = 1 << 40, 0x1000
	within := func(f of.Field) bool { return of.Match{f}.Covers(match) }
	switch {
	case !match.Overlaps(of.Match{isIPv4}):
		return "the table sees only IPv4"
	case within(of.FieldVLAN.Masked(tagged, tagged)):
		return "the table sees no VLAN tags"
	case within(of.FieldEthDst.Masked(groupBit, groupBit)), within(of.FieldIPv4Dst.In(netip.MustParsePrefix("224.0.0.0/4"))), within(of.FieldIPv4Dst.Is(1<<32 - 1)):
		return "the table sees no broadcast or multicast"
	case within(of.FieldUDPDst.Is(ipproto.OLSRPort)):
		return "the table does not see OLSR"
	}
	port, named := match.Get(of.FieldInPort)
	if named && port.Uint() != uint64(of.PortController) && (port.Uint() == 0 || port.Uint() > uint64(2*s.Pairs)) {
		return fmt.Sprintf("the table sees only ports 1 to %d", 2*s.Pairs)
	}
	for _, p := range slices.Concat(s.ControlSubnets, s.Controllers) {
		if within(of.FieldIPv4Dst.In(p)) {
			return fmt.Sprintf("packets for %s are control traffic, which passes the table by", p)
		}
	}
	return ""
}
