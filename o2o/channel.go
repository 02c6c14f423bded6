package o2o

import (
	"slices"

	"o2o/internal/ipproto"
	of "o2o/ovs/openflow"
)

// These rules only count the control channels that pass through the router, for each next hop. An idle
// agent's heartbeat must not pass for traffic, or every router on its way would start to probe its neighbours.

// TableGate is the table that all data traffic meets once, in either mode.
const TableGate = tableGate

const (
	regChannel      = of.FieldReg0 + 15   // 1: TCP to or from a controller's host, not yet counted
	priorityChannel = priorityControl + 2 // in classify
	priorityCounted = 120                 // in next hop
)

func (s Snapshot) channel() (rules []of.FlowMod) {
	for _, c := range s.Controllers {
		for _, end := range []of.FieldID{of.FieldIPv4Src, of.FieldIPv4Dst} {
			match := of.Match{isIPv4, of.FieldIPProto.Is(uint64(ipproto.TCP)), end.In(c)}
			rules = append(rules, rule(tableClassify, priorityChannel, match, of.Apply(set(regChannel, 1)), of.Goto(tableRoute)))
		}
	}
	if len(rules) == 0 {
		return nil
	}
	for _, n := range s.Neighbours {
		match := slices.Concat(of.Match{isIPv4, regChannel.Is(1)}, n.isHop())
		rules = append(rules, rule(TableNextHop, priorityCounted, match, of.Apply(set(regChannel, 0), of.Resubmit(TableNextHop))))
	}
	return rules
}

// CountsChannel reports whether a rule of TableNextHop counts the part of a neighbour's packets
// that belongs to control channels. Its other rules count those packets too.
func CountsChannel(f of.FlowStats) bool { return f.Priority == priorityCounted }
