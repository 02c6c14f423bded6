package fabric

import (
	"net/netip"
	"slices"
	"time"

	"o2o/ovs/openflow"
)

// maxLeftovers is as many rules as requests and policies together can keep on one router.
const maxLeftovers = 8192

// A leftover is a rule that a router has kept through an emergency. No program knows it, and
// traffic would keep it from idling out.
type leftover struct {
	deletion openflow.FlowMod
	due      time.Time
}

// Spare has the kept rules of one band of priorities stay for a time after their router has connected,
// in which their owner can replace them. Those of other bands are deleted at once.
func (f *Fabric) Spare(band uint16, d time.Duration) { f.spared[band] = d }

// takeTable reads a part of the table that each router is asked for when it connects.
func (f *Fabric) takeTable(router netip.Addr, m openflow.Multipart) {
	found, _ := m.Flows() // none, if the reply is garbled
	for _, r := range found {
		if !Owns(r.Cookie) || f.cookies[r.Cookie] != nil || len(f.leftovers[router]) >= maxLeftovers {
			continue
		}
		var band uint16
		for _, b := range []uint16{PriorityInside, PriorityRequest, PriorityPolicy, PriorityProbe, PriorityQuarantine} {
			if b <= r.Priority {
				band = b
			}
		}
		// The cookie spares a rule that a program has put in its place meanwhile.
		deletion := openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: r.Priority, Match: r.Match, Cookie: r.Cookie, CookieMask: ^uint64(0)}
		f.leftovers[router] = append(f.leftovers[router], leftover{deletion, f.Now.Add(f.spared[band])})
	}
}

func (f *Fabric) deleteLeftovers() {
	for router, rules := range f.leftovers {
		f.leftovers[router] = slices.DeleteFunc(rules, func(l leftover) bool {
			if f.Now.Before(l.due) {
				return false
			}
			f.Send(router, 0, l.deletion)
			return true
		})
		if len(f.leftovers[router]) == 0 {
			delete(f.leftovers, router)
		}
	}
}
