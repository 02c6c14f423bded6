package compile

import (
	"net/netip"
	"slices"
	"time"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	of "o2o/ovs/openflow"
)

// MaxPolicies is how many policies there are priorities for.
const MaxPolicies = 1024

const (
	priorityStray = PriorityPolicy + iota
	priorityAlias
	priorityAliasProbe
	priorityAliasErrors
	// priorityIngress is that of a policy which overlaps no earlier one.
	priorityIngress = priorityAliasErrors + MaxPolicies
)

func rewrite(into netip.Prefix) of.Action { return of.SetField(of.FieldIPv4Dst.In(into)) }

// AliasRelay returns the rule for an alias at a hybrid router of the core. It outlasts an emergency,
// since the ingress may go on sending for a while.
func AliasRelay(at netip.Addr, alias netip.Prefix, idle time.Duration, next netip.Addr) Rule {
	return Rule{At: at, Traffic: traffic(priorityAlias, to(alias)), Actions: []of.Action{Forward(next)}, Idle: idle, Keep: true}
}

// AliasEgress returns the rule that restores an alias's destination, and the one that hands its probes over.
func AliasEgress(at netip.Addr, alias, destination netip.Prefix, idle time.Duration) []Rule {
	restore := AliasRelay(at, alias, idle, netip.Addr{})
	restore.Actions = []of.Action{rewrite(destination), byOLSR}
	return []Rule{restore, traffic(priorityAliasProbe, to(host(alias.Addr()), protocol(ipv4.ProbeProtocol))).Rule(at, ask)}
}

// AliasGuard returns the rule that drops an aliased packet that has left its path, and would follow default routes out of the mesh.
func AliasGuard(at netip.Addr, pool netip.Prefix) Rule {
	return traffic(priorityStray, to(pool, toInternet)).Rule(at)
}

// AliasErrors returns the rules that hand over the ICMP errors for a source, since they may quote an alias.
func AliasErrors(at netip.Addr, source netip.Prefix) (rules []Rule) {
	for _, kind := range []uint64{ipv4.ICMPUnreachable, ipv4.ICMPExpired} {
		rules = append(rules, traffic(priorityAliasErrors, to(source, protocol(ipproto.ICMP), of.FieldICMPType.Is(kind))).Rule(at, ask))
	}
	return rules
}

// A Policy is some traffic between two networks. Nil ports stand for all.
type Policy struct {
	Source, Destination netip.Prefix
	Protocol            ipproto.Number
	Ports, SourcePorts  []int
	// Depth ranks it below the policies that it overlaps and that come first.
	Depth int
}

// Ingress returns the rules that turn the traffic onto an alias's path.
func (p Policy) Ingress(at netip.Addr, alias netip.Prefix, next netip.Addr) (rules []Rule) {
	matches := []of.Match{to(p.Destination, of.FieldIPv4Src.In(p.Source))}
	if p.Protocol != 0 {
		matches[0] = append(matches[0], protocol(p.Protocol))
	}
	src, dst := portFields(p.Protocol)
	for _, m := range eachPort(eachPort(matches, dst, p.Ports), src, p.SourcePorts) {
		r := traffic(uint16(priorityIngress-p.Depth), m).Rule(at, rewrite(alias), Forward(next))
		r.Entry, r.Counts = true, true
		rules = append(rules, r)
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
