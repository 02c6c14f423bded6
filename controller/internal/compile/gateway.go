package compile

import (
	"net/netip"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	of "o2o/ovs/openflow"
)

// A Flow is all packets from Src to an Internet address or, with Proto, one connection of that pair.
// A TCP connection has both ports, and a UDP one only DstPort. Fragments have the ports 0.
type Flow struct {
	Src     netip.Addr `json:"source"`
	Dst     netip.Addr `json:"destination"`
	Proto   uint8      `json:"protocol,omitzero"`
	SrcPort uint16     `json:"source_port,omitzero"`
	DstPort uint16     `json:"destination_port,omitzero"`
}

// Pair returns the flow of all packets between the same addresses.
func (f Flow) Pair() Flow { return Flow{Src: f.Src, Dst: f.Dst} }

// TCP reports whether the flow is one TCP connection.
func (f Flow) TCP() bool { return ipproto.Number(f.Proto) == ipproto.TCP }

// transport returns the fields beyond the addresses, for the flow or for its replies.
func (f Flow) transport(replies bool) []of.Field {
	p := ipproto.Number(f.Proto)
	client, server := portFields(p)
	if replies {
		client, server = server, client
	}
	switch p {
	case 0:
		return nil
	case ipproto.TCP:
		return []of.Field{protocol(p), client.Is(uint64(f.SrcPort)), server.Is(uint64(f.DstPort))}
	case ipproto.UDP:
		return []of.Field{protocol(p), server.Is(uint64(f.DstPort))}
	}
	return []of.Field{protocol(p)}
}

// Outbound returns the flow's packets.
func (f Flow) Outbound() *Traffic {
	m := between(f.Src, f.Dst, append(f.transport(false), toInternet)...)
	if f.Proto != 0 {
		return traffic(priorityConnection, m)
	}
	return traffic(priorityPair, m)
}

// Replies returns all packets back to the flow's source from its destination.
func (f Flow) Replies() *Traffic { return traffic(priorityPair, between(f.Dst, f.Src)) }

// Answers returns the rule that hands the flow's replies to the controller.
func (f Flow) Answers(at netip.Addr) Rule {
	return watch(at, PriorityWatch+1, between(f.Dst, f.Src, f.transport(true)...))
}

// Sequel returns the rule that hands over the flow's own next packets.
func (f Flow) Sequel(at netip.Addr) Rule { return watch(at, PriorityWatch+1, f.Outbound().Match) }

// Refusals returns the rule that hands over the ICMP errors that would end a client's new connection.
func Refusals(at, client netip.Addr) Rule {
	return watch(at, PriorityWatch+2, to(host(client), protocol(ipproto.ICMP), of.FieldICMPType.Is(ipv4.ICMPUnreachable)))
}

// Errors returns the rule that hands over ICMP errors for the Internet, so that each can follow the flow that it quotes.
func Errors(at netip.Addr) Rule {
	return watch(at, priorityErrors, of.Match{isIPv4, protocol(ipproto.ICMP), of.FieldICMPType.Is(ipv4.ICMPUnreachable), toInternet})
}

// Ask returns the rule that sends Internet traffic that has no other to the controller.
func Ask(at netip.Addr) Rule {
	r := traffic(priorityAsk, of.Match{isIPv4, toInternet}).Rule(at, ask)
	r.Claim, r.Entry = Reserved, true
	return r
}

// ReadFlow is the inverse of Outbound, for a rule in a router's table. It also returns the rule's neighbour.
// Exact is false for a rule of an earlier release that Outbound would write otherwise.
func ReadFlow(s of.FlowStats) (f Flow, next netip.Addr, exact, ok bool) {
	field := func(id of.FieldID) of.Field {
		found, _ := s.Match.Get(id)
		return found
	}
	f.Proto = uint8(field(of.FieldIPProto).Uint())
	src, dst := portFields(ipproto.Number(f.Proto))
	f.SrcPort, f.DstPort = uint16(field(src).Uint()), uint16(field(dst).Uint())
	f.Src, _ = netip.AddrFromSlice(field(of.FieldIPv4Src).Value)
	f.Dst, _ = netip.AddrFromSlice(field(of.FieldIPv4Dst).Value)
	if !f.Src.Is4() || !f.Dst.Is4() || len(s.Instructions) != 1 || len(s.Instructions[0].Actions) != 1 {
		return f, next, false, false
	}
	ok = true
	if a := s.Instructions[0].Actions[0]; a.Type == of.ActionGroup {
		next, ok = of.GroupNeighbour(a.Target)
	}
	t := f.Outbound()
	return f, next, len(t.Match) == len(s.Match) && t.Priority == s.Priority, ok
}
