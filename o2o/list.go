package o2o

import (
	"cmp"
	"net/netip"
	"slices"

	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// A Listing is a dump of the switch, sorted for people.
type Listing struct {
	Leased, GateOpen bool
	Control, TCAM    []of.FlowStats
	SRAM             []Mirrored
}

// Mirrored is a rule of the SRAM.
type Mirrored struct {
	of.FlowStats
	Dst       netip.Prefix
	Hop       NextHop
	Alternate Alternate
	View      uint32 // the only radio that it holds for, by port; 0 for all
}

// List picks the rules that people ask about out of a dump of all tables.
func List(flows []of.FlowStats) (l Listing) {
	for _, f := range flows {
		switch {
		case f.Table == tableEntry && f.Priority == priorityLease:
			l.Leased = true
		case f.Table == tableClassify && (f.Priority == priorityControl || f.Priority == priorityChannel):
			l.Control = append(l.Control, f)
		case f.Table == tableGate:
			l.GateOpen = slices.ContainsFunc(f.Instructions, func(in of.Instruction) bool { return in.Type == of.InstructionApply })
		case f.Table == TableTCAM:
			l.TCAM = append(l.TCAM, f)
		case f.Table == tableSRAM && f.Priority > 0:
			l.SRAM = append(l.SRAM, mirrored(f))
		}
	}
	byPriority := func(a, b of.FlowStats) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Match.String(), b.Match.String()))
	}
	slices.SortFunc(l.Control, byPriority)
	slices.SortFunc(l.TCAM, byPriority)
	slices.SortFunc(l.SRAM, func(a, b Mirrored) int {
		return cmp.Or(olsr.ComparePrefixes(a.Dst, b.Dst), cmp.Compare(a.View, b.View))
	})
	return l
}

func mirrored(f of.FlowStats) Mirrored {
	var written of.Match
	for _, in := range f.Instructions {
		for _, a := range in.Actions {
			written = append(written, a.Field)
		}
	}
	view, _ := f.Match.Get(regView)
	m := Mirrored{FlowStats: f, Dst: everywhere, View: uint32(view.Uint())}
	if dst, ok := f.Match.Get(of.FieldIPv4Dst); ok {
		m.Dst = netip.PrefixFrom(netip.AddrFrom4([4]byte(dst.Value)), int(f.Priority)-1)
	}
	addr, _ := written.Get(regAlternate)
	how, _ := written.Get(regAlternateHow)
	m.Hop, m.Alternate = hopIn(written), Alternate{hopAt(addr.Uint(), how.Uint()&0xff), AlternateKind(how.Uint() >> 8)}
	return m
}

// HopOf returns the neighbour that a rule of TableNextHop sends to, if any.
func HopOf(f of.FlowStats) (NextHop, bool) {
	hop := hopIn(f.Match)
	return hop, hop != NextHop{}
}

func hopIn(fields of.Match) NextHop {
	addr, _ := fields.Get(regHopAddr)
	port, _ := fields.Get(regHopPort)
	return hopAt(addr.Uint(), port.Uint())
}

func hopAt(addr, port uint64) NextHop {
	if addr == 0 {
		return NextHop{}
	}
	return NextHop{Port: uint32(port), Addr: of.Address(uint32(addr))}
}
