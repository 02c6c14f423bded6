package steer

import (
	"net/netip"
	"time"

	"o2o/controller/internal/labels"
	"o2o/ovs/openflow"
)

const (
	priorityAsk        = 1
	priorityPair       = 100
	priorityConnection = 200
)

// A cookie holds all that a later controller needs to adopt the rule, beyond its match and action:
//
//	bit 63      keep
//	bits 59-62  labels.Steer
//	bits 53-58  depth
//	bits 32-52  serial
//	bits 0-31   gateway
const (
	depthShift, maxDepth    = 53, 1<<6 - 1
	serialShift, serialMask = 32, 1<<21 - 1
)

func serialOf(cookie uint64) uint32 { return uint32(cookie>>serialShift) & serialMask }

// ruleKind is what a rule is for.
type ruleKind uint8

const (
	outward   ruleKind = iota // steers the flow to its gateway; outlasts the controller
	following                 // leaves the flow to OLSR without asking again
	homeward                  // steers the replies
)

// A rule is one flow's entry in one router's table.
type rule struct {
	at      *router
	kind    ruleKind
	next    netip.Addr // the neighbour; zero for "as OLSR would"
	gateway netip.Addr // of an outward rule
	depth   int        // hops from the flow's first router

	serial  uint32 // names it in errors and removals; unique on the router
	sent    time.Time
	fresh   bool // it took the place of no other, so its counters began at zero
	missing bool // gone from the table, to be put back when a packet asks for it
	retired bool // off the path, and left only for the packets on their way
}

func (r rule) forward() bool { return r.kind != homeward }

// same reports whether a table that holds r needs no change to hold o.
func (r rule) same(o rule) bool {
	return r.kind == o.kind && r.next == o.next && r.gateway == o.gateway && r.depth == o.depth
}

func (r rule) action() openflow.Action {
	if r.next.IsValid() {
		return openflow.Group(openflow.NeighbourGroup(r.next))
	}
	return openflow.Output(openflow.PortNormal)
}

func (r rule) cookie() uint64 {
	c := uint64(labels.Steer) | uint64(r.depth)<<depthShift | uint64(r.serial)<<serialShift
	if r.kind == outward {
		c |= openflow.CookieKeep | uint64(openflow.NeighbourGroup(r.gateway))
	}
	return c
}

func internetOnly(m openflow.Match) openflow.Match {
	return append(m, openflow.FieldMetadata.Masked(1, 1))
}

// selector returns a flow-mod with the rule's match and priority.
func (r rule) selector(command openflow.FlowCommand, k Key) openflow.FlowMod {
	m := openflow.FlowMod{Command: command, Priority: priorityPair, Match: internetOnly(k.match())}
	if !r.forward() {
		m.Match = k.reversed().match()
	}
	if k.narrow() {
		m.Priority = priorityConnection
	}
	return m
}

func (r rule) add(k Key, idle time.Duration) openflow.FlowMod {
	if r.kind == following {
		// A full table evicts what expires first. These can go without harm.
		idle = max(idle/3, time.Second)
	} else if r.listens() {
		idle = min(idle, answerWithin)
	}
	m := r.selector(openflow.FlowAdd, k)
	m.Cookie, m.IdleTimeout, m.Flags = r.cookie(), uint16(idle/time.Second), openflow.FlagSendRemoved
	m.Instructions = []openflow.Instruction{openflow.Apply(r.action())}
	return m
}

// askRule sends Internet traffic that has no rule to the controller.
func askRule() openflow.FlowMod {
	return openflow.FlowMod{
		Priority: priorityAsk, Match: internetOnly(openflow.Match{openflow.FieldEthType.Is(openflow.EthTypeIPv4)}),
		Instructions: []openflow.Instruction{openflow.Apply(openflow.Output(openflow.PortController))},
	}
}

// readRule recognises an outward rule in a router's table.
func readRule(s openflow.FlowStats) (Key, rule, bool) {
	k, ok := keyOf(s.Match)
	gateway, named := openflow.GroupNeighbour(uint32(s.Cookie))
	if !ok || !named || s.Cookie&openflow.CookieKeep == 0 || labels.TagOf(s.Cookie) != labels.Steer ||
		len(s.Instructions) != 1 || len(s.Instructions[0].Actions) != 1 {
		return Key{}, rule{}, false
	}
	r := rule{kind: outward, gateway: gateway, depth: int(s.Cookie >> depthShift & maxDepth), serial: serialOf(s.Cookie)}
	if a := s.Instructions[0].Actions[0]; a.Type == openflow.ActionGroup {
		r.next, ok = openflow.GroupNeighbour(a.Target)
	}
	return k, r, ok
}
