package broker

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/ovs/openflow"
)

// maxLeftovers is as many requests as a controller can have had.
const maxLeftovers = 4096

// leftovers are the rules of requests that a router has kept through an emergency. The fabric does not know them,
// and traffic would keep them from idling out, long after their requests have ended.
type leftovers struct {
	reading bool // the router has connected, and its table is yet to come in full
	deletes []openflow.FlowMod
	due     time.Time
}

// takeTable reads a part of the table that the core asks each router for when it connects.
func (b *Broker) takeTable(from netip.Addr, m openflow.Multipart) {
	l := &b.router(from).leftovers
	if !l.reading {
		return
	}
	found, _ := m.Flows() // those that could be read
	for _, s := range found {
		if fabric.Owns(s.Cookie) && s.Priority >= fabric.PriorityRequest && s.Priority < priorityEntry && len(l.deletes) < maxLeftovers {
			l.deletes = append(l.deletes, openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: s.Priority, Match: s.Match})
		}
	}
	// For up to Idle the core doubts a pair's gateway, and only these rules hold its connections there.
	l.reading, l.due = m.More, b.now().Add(b.cfg.Idle+2*reviewEvery)
}

// sweep deletes the leftovers that no request has replaced in time.
func (b *Broker) sweep() {
	for addr, r := range b.routers {
		l := &r.leftovers
		if len(l.deletes) == 0 || b.now().Before(l.due) {
			continue
		}
		wanted := map[slot]bool{}
		for _, j := range b.jobs {
			for _, rule := range slices.Concat(j.rules...) {
				if rule.At == addr {
					wanted[slotOf(rule.Priority, rule.Match)] = true
				}
			}
		}
		for _, m := range l.deletes {
			if !wanted[slotOf(m.Priority, m.Match)] {
				b.fabric.Send(addr, 0, m)
			}
		}
		l.deletes = nil
	}
}

// A slot is what makes one rule replace another.
type slot struct {
	priority uint16
	match    string
}

// slotOf sorts the fields, since a switch lists them in an order of its own.
func slotOf(priority uint16, m openflow.Match) slot {
	byID := func(a, b openflow.Field) int { return cmp.Compare(a.ID, b.ID) }
	return slot{priority, openflow.Match(slices.SortedFunc(slices.Values(m), byID)).String()}
}
