package policy

import (
	"net/netip"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/monitor"
	of "o2o/ovs/openflow"
)

// maxLeftovers is as many aliases as can pass one router: two for each policy.
const maxLeftovers = 2 * maxPolicies

// leftovers are the rules of aliases that a router has kept through an emergency. No lane may know them, and
// once such a prefix is announced, its traffic would keep them from idling out.
type leftovers struct {
	deletes []of.FlowMod
	due     time.Time
}

// Handle reads the table that the core asks each router for when it connects.
func (s *Service) Handle(now time.Time, router netip.Addr, xid uint32, message of.Message) {
	m, ok := message.(of.Multipart)
	if !ok || !m.Reply || m.Topic != of.TopicFlow || xid == monitor.XID {
		return
	}
	found, _ := m.Flows() // those that could be read
	for _, r := range found {
		if l := s.leftovers[router]; fabric.Owns(r.Cookie) && r.Priority == priorityAlias && len(l.deletes) < maxLeftovers {
			// The cookie spares a rule that a lane has put in its place meanwhile.
			deletion := of.FlowMod{Command: of.FlowDeleteStrict, Priority: r.Priority, Match: r.Match, Cookie: r.Cookie, CookieMask: ^uint64(0)}
			s.leftovers[router] = leftovers{append(l.deletes, deletion), now.Add(drain)}
		}
	}
}

// sweep deletes the leftovers that no ingress can be using any longer.
func (s *Service) sweep() {
	for router, l := range s.leftovers {
		if s.now.Before(l.due) {
			continue
		}
		for _, m := range l.deletes {
			s.fabric.Send(router, 0, m)
		}
		delete(s.leftovers, router)
	}
}
