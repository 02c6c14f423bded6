// Package compile writes the controller's rules. No other package makes a match or picks a priority, so
// the table below is all there is to know about what shadows what.
package compile

import (
	"net/netip"
	"slices"
	"time"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	of "o2o/ovs/openflow"
)

// The priorities, each up to the next. Routers keep rules across a restart or an upgrade of the controller,
// so those of pairs, connections, requests and policies must not change.
const (
	prioritySample     = 0
	priorityAsk        = 1
	priorityLAN        = 50
	priorityPair       = 100
	priorityConnection = 200
	priorityErrors     = 300 // an error about a connection is no packet of the pair that its addresses make
	// PriorityRequest is the first of the requests'.
	PriorityRequest   = 1000
	priorityMulticast = PriorityRequest + 10_000
	// PriorityWatch is the first of the rules that hand answers and probes to the controller. No traffic that is
	// steered by its addresses can hide them. A policy's rules are for other networks, or hand them over too.
	PriorityWatch = 19_000
	// PriorityPolicy is the first of the policies'.
	PriorityPolicy     = 20_000
	priorityQuarantine = 60_000
)

// A Claim is what a rule asks of a router's table.
type Claim uint8

// The claims.
const (
	Firm      Claim = iota // it needs room
	Evictable              // it needs none, since it changes no path and may go at any time
	Reserved               // a place is kept for it
	Evicting               // it takes another's place if need be, or a flood could keep it out
)

// A Rule is one entry of one router's table.
type Rule struct {
	At netip.Addr // the address under which the router is connected
	*Traffic
	Actions []of.Action // with none, it drops
	// Idle is how long it lasts without traffic; 0 for ever. Only such rules can be evicted, or kept.
	Idle time.Duration
	// Keep has it outlast an emergency. With a Gateway, which goes into its cookie with Depth, the next controller adopts it.
	Gateway netip.Addr
	Depth   int
	Keep    bool
	Claim   Claim
	// Entry marks a rule that turns packets onto a path. It goes as soon as it is not wanted; others linger for a second.
	Entry bool
	// Counts marks the one rule whose counters measure the traffic.
	Counts bool
}

// A Slot is what makes one rule replace another.
type Slot struct {
	At  netip.Addr
	Key string
}

// Slot returns the place that the rule takes.
func (r Rule) Slot() Slot { return Slot{r.At, r.Key} }

// Traffic is a set of packets, and its rank among other sets. Its rules share it, so it must not be changed.
type Traffic struct {
	Priority uint16
	Match    of.Match
	// Key stands for both.
	Key string
}

func traffic(priority uint16, m of.Match) *Traffic {
	key := append(make([]byte, 0, 96), byte(priority>>8), byte(priority))
	for _, f := range m {
		key = append(append(append(key, byte(f.ID>>8), byte(f.ID), byte(len(f.Mask))), f.Value...), f.Mask...)
	}
	return &Traffic{priority, m, string(key)}
}

// Rule returns a rule for the traffic.
func (t *Traffic) Rule(at netip.Addr, actions ...of.Action) Rule {
	return Rule{At: at, Traffic: t, Actions: actions}
}

var (
	isIPv4     = of.FieldEthType.Is(of.EthTypeIPv4)
	toInternet = of.FieldMetadata.Masked(1, 1)
	byOLSR     = of.Output(of.PortNormal)
	ask        = of.Output(of.PortController)
)

func host(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, 32) }

func protocol(p ipproto.Number) of.Field { return of.FieldIPProto.Is(uint64(p)) }

func portFields(p ipproto.Number) (src, dst of.FieldID) {
	if p == ipproto.TCP {
		return of.FieldTCPSrc, of.FieldTCPDst
	}
	return of.FieldUDPSrc, of.FieldUDPDst
}

func to(p netip.Prefix, more ...of.Field) of.Match {
	return append(of.Match{isIPv4, of.FieldIPv4Dst.In(p)}, more...)
}

func between(src, dst netip.Addr, more ...of.Field) of.Match {
	return slices.Concat(of.Match{isIPv4, of.FieldIPv4Src.In(host(src)), of.FieldIPv4Dst.In(host(dst))}, more)
}

// Forward returns the action that sends a packet to a neighbour or, for the zero Addr, as OLSR would.
func Forward(neighbour netip.Addr) of.Action {
	if neighbour.IsValid() {
		return of.Group(of.NeighbourGroup(neighbour))
	}
	return byOLSR
}

// setDSCP leaves the ECN bits as they are.
func setDSCP(dscp uint8) of.Action { return of.SetField(of.FieldDSCP.Is(uint64(dscp))) }

// A Hop is one router's part in a path.
type Hop struct {
	At   netip.Addr
	Next netip.Addr // the neighbour; zero for "as OLSR would"
	// First says that the path starts here, and Turns that packets go another way once it has its rule.
	First, Turns bool
	// Counts says that the traffic is measured here, and Leaves that it leaves the mesh for the Internet.
	Counts, Leaves bool
}

// A Path is all that the rules of some traffic depend on.
type Path struct {
	Traffic *Traffic
	// Hops has each router after those that it leads to.
	Hops []Hop
	// DSCP, unless it is 0, is set by each router, so that it does not matter which is the first that a packet meets.
	DSCP uint8
	// Idle is how long the first rule lasts without traffic; 0 for ever.
	Idle time.Duration
	// Evictable says that the rules change no path. They need an Idle.
	Evictable bool
	// Keep and Gateway are as in Rule. Keep needs an Idle.
	Keep    bool
	Gateway netip.Addr
}

// Equal reports whether two paths have the same rules.
func (p Path) Equal(o Path) bool {
	return slices.Equal(p.Hops, o.Hops) && (len(p.Hops) == 0 || p.Traffic.Key == o.Traffic.Key) &&
		p.DSCP == o.DSCP && p.Idle == o.Idle && p.Evictable == o.Evictable && p.Keep == o.Keep && p.Gateway == o.Gateway
}

// Steps returns the rules in an order in which no packet meets a rule before those behind it: together those
// that change nothing yet, then one by one from the far end those that do, and last the first routers'.
func (p Path) Steps() [][]Rule {
	// Rules further on outlast the first, whose end is the sign that the traffic has ended.
	const longer = 2 * time.Second
	steps := append(make([][]Rule, 0, 4), make([]Rule, 0, len(p.Hops)))
	var last []Rule
	for i, h := range p.Hops {
		r := p.Traffic.Rule(h.At)
		if p.DSCP != 0 && h.Leaves { // the value means nothing outside
			r.Actions = append(r.Actions, setDSCP(0))
		} else if p.DSCP != 0 {
			r.Actions = append(r.Actions, setDSCP(p.DSCP))
		}
		r.Actions, r.Entry, r.Counts = append(r.Actions, Forward(h.Next)), h.First, h.Counts
		r.Keep = p.Keep
		if p.Keep {
			r.Gateway, r.Depth = p.Gateway, len(p.Hops)-1-i
		}
		if p.Evictable {
			r.Claim = Evictable
		}
		// A rule that steers stays although unused: a legacy router's tie may fall its way at any time.
		if h.First {
			r.Idle = p.Idle
		} else if p.Idle > 0 && (p.Keep || p.Evictable || !h.Next.IsValid()) {
			r.Idle = p.Idle + longer
		}
		switch {
		case h.Turns:
			steps = append(steps, []Rule{r})
		case h.First:
			last = append(last, r)
		default:
			steps[0] = append(steps[0], r)
		}
	}
	return slices.DeleteFunc(append(steps, last), func(s []Rule) bool { return len(s) == 0 })
}

func watch(at netip.Addr, priority uint16, m of.Match) Rule {
	return Rule{At: at, Traffic: traffic(priority, m), Actions: []of.Action{ask}, Claim: Evicting, Entry: true}
}

// Probes returns the rule that hands probes to the controller.
func Probes(at netip.Addr) Rule {
	r := watch(at, PriorityWatch, of.Match{isIPv4, protocol(ipv4.ProbeProtocol)})
	r.Claim = Reserved
	return r
}

// ProbeErrors returns the rule that hands over what routers answer to probes from an address that no host has.
func ProbeErrors(at, source netip.Addr) Rule {
	return watch(at, PriorityWatch, to(host(source), protocol(ipproto.ICMP)))
}

// LANFlow is all packets from one address to another inside the mesh.
func LANFlow(src, dst netip.Addr) *Traffic { return traffic(priorityLAN, between(src, dst)) }

// Sample returns the rule that shows the controller traffic that has no other. It forwards that traffic by OLSR
// and sends samples, or with hold waits for the controller.
func Sample(at netip.Addr, hold bool) Rule {
	r := traffic(prioritySample, of.Match{isIPv4}).Rule(at, byOLSR, ask)
	r.Entry = true
	if hold {
		r.Actions = r.Actions[1:]
	}
	return r
}

// DropFrom returns a rule that drops the packets from some addresses.
func DropFrom(at netip.Addr, source netip.Prefix) Rule {
	return drop(at, of.Match{isIPv4, of.FieldIPv4Src.In(source)})
}

// DropMAC returns a rule that drops a neighbour's frames.
func DropMAC(at netip.Addr, mac [6]byte) Rule {
	return drop(at, of.Match{{ID: of.FieldEthSrc, Value: mac[:]}})
}

func drop(at netip.Addr, m of.Match) Rule {
	return Rule{At: at, Traffic: traffic(priorityQuarantine, m), Entry: true, Claim: Evicting}
}
