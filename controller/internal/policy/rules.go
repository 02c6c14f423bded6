package policy

import (
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	of "o2o/ovs/openflow"
)

const (
	priorityGuard = fabric.PriorityPolicy + iota
	priorityAlias
	priorityProbe
	priorityErrors
	// priorityEntry is that of a policy which overlaps no earlier one.
	priorityEntry = priorityErrors + maxPolicies
)

func to(p netip.Prefix, more ...of.Field) of.Match {
	return append(of.Match{of.FieldEthType.Is(of.EthTypeIPv4), of.FieldIPv4Dst.In(p)}, more...)
}

func rewrite(into netip.Prefix) of.Action { return of.SetField(of.FieldIPv4Dst.In(into)) }
func via(neighbour netip.Addr) of.Action  { return of.Group(of.NeighbourGroup(neighbour)) }

func ask(at netip.Addr, priority uint16, m of.Match) fabric.Rule {
	return fabric.Rule{At: at, Priority: priority, Match: m, Actions: []of.Action{of.Output(of.PortController)}}
}

// aliasRule handles an alias at the egress or at a hybrid router of the core. It outlasts an emergency,
// since the ingress may go on sending for a while.
func aliasRule(at netip.Addr, alias netip.Prefix, idle time.Duration, actions ...of.Action) fabric.Rule {
	return fabric.Rule{At: at, Priority: priorityAlias, Match: to(alias), Actions: actions, Idle: idle, Keep: true}
}

// deliver restores the destination.
func deliver(a Alias) []of.Action {
	return []of.Action{rewrite(a.Destination), of.Output(of.PortNormal)}
}

func egressRules(at netip.Addr, a Alias, idle time.Duration) []fabric.Rule {
	return []fabric.Rule{
		aliasRule(at, a.Prefix, idle, deliver(a)...),
		ask(at, priorityProbe, to(netip.PrefixFrom(a.Prefix.Addr(), 32), of.FieldIPProto.Is(ipv4.ProbeProtocol))),
	}
}

// guardRule drops an aliased packet that has left its path, and would follow default routes out of the mesh.
func guardRule(at netip.Addr, pool netip.Prefix) fabric.Rule {
	return fabric.Rule{At: at, Priority: priorityGuard, Match: to(pool, of.FieldMetadata.Masked(1, 1))}
}

// errorRules hand over the ICMP errors for a source, since they may quote an alias.
func errorRules(at netip.Addr, source netip.Prefix) (rules []fabric.Rule) {
	for _, kind := range []uint64{icmpUnreachable, icmpExpired} {
		rules = append(rules, ask(at, priorityErrors, to(source, of.FieldIPProto.Is(uint64(ipproto.ICMP)), of.FieldICMPType.Is(kind))))
	}
	return rules
}

// entryRules turn a policy's traffic onto a course.
func entryRules(p Policy, depth int, c *course) (rules []fabric.Rule) {
	matches := []of.Match{to(p.Destination, of.FieldIPv4Src.In(p.Source))}
	if p.Protocol != 0 {
		matches[0] = append(matches[0], of.FieldIPProto.Is(uint64(p.Protocol)))
	}
	src, dst := of.FieldTCPSrc, of.FieldTCPDst
	if p.Protocol == ipproto.UDP {
		src, dst = of.FieldUDPSrc, of.FieldUDPDst
	}
	for _, m := range eachPort(eachPort(matches, dst, p.Ports), src, p.SourcePorts) {
		rules = append(rules, fabric.Rule{
			At: c.ingress, Priority: uint16(priorityEntry - depth), Match: m, Actions: []of.Action{rewrite(c.alias), via(c.next)}, Entry: true, Counts: true,
		})
	}
	return rules
}

func eachPort(matches []of.Match, field of.FieldID, ports []int) (narrowed []of.Match) {
	if ports == nil {
		return matches
	}
	for _, m := range matches {
		for _, port := range ports {
			narrowed = append(narrowed, append(slices.Clip(m), field.Is(uint64(port))))
		}
	}
	return narrowed
}
