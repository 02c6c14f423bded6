package install

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/inventory"
	"o2o/ovs/openflow"
)

// Routers keep rules across a restart or an upgrade of the controller, so the layout of a cookie must not change:
//
//	bit 63      keep
//	bits 59-62  tag
//	bits 0-58   serial; or with tagFlow, all that is needed to adopt the rule beyond its match and action:
//	bits 53-58  depth
//	bits 32-52  serial
//	bits 0-31   gateway
const (
	tagMask   uint64 = 0xf << 59
	tagFlow   uint64 = 0xa << 59
	tagOther  uint64 = 0xb << 59
	tagSample uint64 = 0xc << 59 // its packet-ins are copies

	depthShift, maxDepth    = 53, 1<<6 - 1
	serialShift, serialMask = 32, 1<<21 - 1
)

func cookieOf(r compile.Rule, serial uint64) uint64 {
	cookie := tagOther | serial&(1<<59-1)
	if r.Gateway.IsValid() {
		cookie = tagFlow | uint64(min(r.Depth, maxDepth))<<depthShift | serial&serialMask<<serialShift | uint64(openflow.NeighbourGroup(r.Gateway))
	} else if last := len(r.Actions) - 1; last > 0 && r.Actions[last].Type == openflow.ActionOutput && r.Actions[last].Target == openflow.PortController {
		cookie = cookie&^tagMask | tagSample
	}
	if r.Keep {
		cookie |= openflow.CookieKeep
	}
	return cookie
}

// Kept is a rule of a flow to the Internet that a router has taken through an emergency.
type Kept struct {
	compile.Rule
	Flow compile.Flow
	Next netip.Addr
	// Written is when it was installed. Exact is as for compile.ReadFlow.
	Written time.Time
	Exact   bool

	cookie uint64
}

// Adopt makes a kept rule the program's.
func (p *Program) Adopt(k Kept) {
	in := p.installer
	e := &entry{Rule: k.Rule, program: p, serial: in.next(), cookie: k.cookie, confirmed: true}
	for _, old := range []*entry{in.tables[k.At].slots[e.Key], in.tables[k.At].cookies[e.cookie]} {
		if old != nil && !old.gone() {
			in.forget(old)
		}
	}
	in.remember(e)
}

// A leftover is a kept rule that no program knows. Traffic would keep it from idling out.
type leftover struct {
	deletion openflow.FlowMod
	due      time.Time
}

// Spare has the kept rules of requests or of policies, named by their first priority, stay for a time after their
// router has connected, in which their owner can replace them. Other rules that are not adopted are deleted at once.
func (in *Installer) Spare(band uint16, d time.Duration) { in.spared[band] = d }

// takeTable reads a part of a router's first listing. Only after the last does the router ask about new
// flows, so that no flow is taken for new while its rule is yet to be adopted.
func (in *Installer) takeTable(router netip.Addr, m openflow.Multipart) {
	t := in.tables[router]
	found, err := m.Flows()
	if err != nil {
		in.log.WithField("router", router).WithError(err).Warn("cannot read some of the router's rules")
	}
	t.found = append(t.found, found[:min(len(found), inventory.MaxRules-len(t.found))]...)
	if m.More {
		return
	}
	in.Ready(router)
	adopted := 0
	for _, s := range t.found {
		if k, ok := in.read(router, s); ok && in.OnKept(k) {
			adopted++
			continue
		}
		// The cookie spares a rule that a program has put in its place meanwhile.
		l := leftover{openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: s.Priority, Match: s.Match, Cookie: s.Cookie, CookieMask: ^uint64(0)}, in.Now}
		if s.Cookie&tagMask == tagOther && s.Priority >= compile.PriorityPolicy {
			l.due = in.Now.Add(in.spared[compile.PriorityPolicy])
		} else if s.Cookie&tagMask == tagOther && s.Priority >= compile.PriorityRequest {
			l.due = in.Now.Add(in.spared[compile.PriorityRequest])
		}
		t.leftovers = append(t.leftovers, l)
	}
	t.found = nil
	in.Counters.Adopted += uint64(adopted)
	for _, ready := range in.OnReady {
		ready(router)
	}
	in.log.WithFields(logrus.Fields{"router": router, "adopted": adopted}).Info("router connected")
}

func (in *Installer) read(router netip.Addr, s openflow.FlowStats) (Kept, bool) {
	flow, next, exact, ok := compile.ReadFlow(s)
	gateway, named := openflow.GroupNeighbour(uint32(s.Cookie))
	if !ok || !named || s.Cookie&openflow.CookieKeep == 0 || s.Cookie&tagMask != tagFlow {
		return Kept{}, false
	}
	r := flow.Outbound().Rule(router, compile.Forward(next))
	r.Keep, r.Gateway, r.Depth, r.Idle = true, gateway, int(s.Cookie>>depthShift&maxDepth), time.Duration(s.IdleTimeout)*time.Second
	return Kept{Rule: r, Flow: flow, Next: next, Written: in.Now.Add(-s.Age), Exact: exact, cookie: s.Cookie}, true
}

func (in *Installer) deleteLeftovers() {
	for router, t := range in.tables {
		t.leftovers = slices.DeleteFunc(t.leftovers, func(l leftover) bool {
			if in.Now.Before(l.due) {
				return false
			}
			in.Send(router, 0, l.deletion)
			return true
		})
	}
}
