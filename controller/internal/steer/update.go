package steer

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/labels"
	"o2o/ovs/openflow"
)

const (
	// confirmWithin is how long a router may take to answer a barrier. It is half the agent's default hold.
	confirmWithin = 250 * time.Millisecond
	// retireAfter lets the packets on an old path get to its end.
	retireAfter = time.Second
)

// An update puts a route in place step by step, so that a packet never meets a rule before the rules behind it.
type update struct {
	flow  *flow
	route route
	held  []packet
	// fresh is set if no packet of the flow has gone on yet, so that it can still be left to OLSR.
	fresh bool
	// claims is set until the first router has confirmed that it has not sent the first packet on by itself.
	claims bool
	// detour is set if the route goes round congestion, which is no repair.
	detour bool

	xid      uint32
	steps    [][]rule
	waiting  []*router
	deadline time.Time
	failed   bool
	outdated bool // the mesh has changed since the route was chosen
}

type retiree struct {
	flow *flow
	due  time.Time
}

// apply starts an update of a flow that has none.
func (c *Core) apply(f *flow, r route, u *update) {
	r = c.listen(f, r, u)
	u.flow, u.route, u.steps = f, r, steps(f, r)
	f.outDetoured, f.backDetoured = f.outDetoured && u.detour, f.backDetoured && u.detour
	if u.detour { // the old path works, so there is time
		u.steps = slices.Collect(slices.Chunk(slices.DeleteFunc(slices.Clone(r.rules), f.needsNot), 1))
	}
	if !u.fresh && f.gateway.IsValid() && f.gateway != r.gateway {
		c.counters.Moves++
		c.log.WithFields(logrus.Fields{"source": f.key.Src, "destination": f.key.Dst, "from": f.gateway, "to": r.gateway}).
			Debug("flow changes gateway")
	} else if len(u.held) == 0 && !u.detour && slices.ContainsFunc(r.rules, f.reroutes) {
		c.counters.Repairs++
	}
	c.bind(f, r)
	if c.lastXID++; c.lastXID <= xidTable || c.lastXID >= labels.XIDCounters {
		c.lastXID = xidTable + 1
	}
	u.xid, f.update, c.updates[c.lastXID] = c.lastXID, u, u
	if u.claims {
		// A packet-out with no action sends nothing, but draws an error if the packet has gone by OLSR.
		// No rule may be in place before that is known: it could catch the packet on its way.
		p := u.held[0]
		p.at.send(u.xid, openflow.PacketOut{InPort: p.port, Data: p.frame})
		c.await(u, p.at)
	}
	c.advance(u)
}

// reroutes reports whether x sends the flow to another neighbour than the rule that it replaces.
func (f *flow) reroutes(x rule) bool {
	old, has := f.rule(x.at, x.forward())
	return has && old.next != x.next
}

// needsNot reports whether a rule is in place already, or cannot be sent.
func (f *flow) needsNot(x rule) bool {
	old, has := f.rule(x.at, x.forward())
	return has && old.same(x) || !x.at.ready
}

// steps orders the rules that a flow lacks: together those that divert no packet yet, then one by
// one from the far end those that do, and last those of the routers at which packets are waiting.
func steps(f *flow, r route) [][]rule {
	var first, last []rule
	var turns [][]rule
	for _, x := range r.rules {
		_, has := f.rule(x.at, x.forward())
		switch {
		case f.needsNot(x):
		case x.forward() && f.reroutes(x):
			turns = append(turns, []rule{x})
		case x.forward() && !has && slices.Contains(f.entries, x.at):
			last = append(last, x)
		default:
			first = append(first, x)
		}
	}
	return slices.DeleteFunc(slices.Concat([][]rule{first}, turns, [][]rule{last}), func(s []rule) bool { return len(s) == 0 })
}

func (c *Core) await(u *update, r *router) {
	if r.steerable() && !slices.Contains(u.waiting, r) {
		r.send(u.xid, openflow.Raw{Type: openflow.TypeBarrierRequest})
		u.waiting, u.deadline = append(u.waiting, r), c.now.Add(confirmWithin)
	}
}

// advance takes the steps that nothing holds up.
func (c *Core) advance(u *update) {
	f := u.flow
	for len(u.waiting) == 0 {
		if u.fresh && u.failed && !u.route.follows {
			c.abandon(u)
			continue
		}
		if u.claims = false; len(u.steps) == 0 {
			c.finish(u)
			return
		}
		step := u.steps[0]
		u.steps = u.steps[1:]
		for _, x := range step {
			c.install(f, x)
		}
		for _, x := range step {
			// After a failure the packets have waited long enough.
			if len(u.steps) > 0 && !u.failed {
				c.await(u, x.at)
			}
		}
	}
}

// abandon leaves a new flow to OLSR. What it has of its first route must be gone before a packet is released.
func (c *Core) abandon(u *update) {
	f := u.flow
	c.counters.Abandoned++
	installed := slices.Clone(f.rules)
	c.deleteRules(f, func(rule) bool { return true })
	for _, x := range installed {
		c.await(u, x.at)
	}
	u.route, u.failed, u.claims = c.follow(f, netip.Addr{}), false, false
	u.steps = steps(f, u.route)
	c.bind(f, u.route)
}

func (c *Core) finish(u *update) {
	f := u.flow
	f.update = nil
	delete(c.updates, u.xid)
	unwanted := func(x rule) bool { return u.route.index(x.at, x.forward()) < 0 }
	c.deleteRules(f, func(x rule) bool { return unwanted(x) && !x.forward() })
	retires := false
	for i, x := range f.rules {
		f.rules[i].retired = unwanted(x) && x.at.ready
		retires = retires || f.rules[i].retired && !x.retired
	}
	if retires {
		c.retirees = append(c.retirees, retiree{f, c.now.Add(retireAfter)})
	}
	var strays []packet
	for _, p := range u.held {
		if u.route.index(p.at, true) >= 0 {
			p.release(u.route.rule(p.at))
		} else if p.at.ready {
			strays = append(strays, p)
		}
	}
	for _, p := range strays {
		c.dispatch(p)
	}
	c.checkEntries(f)
	if u.outdated {
		c.review(f)
	}
}

func (c *Core) install(f *flow, x rule) {
	if x.at.ready {
		old, had := f.rule(x.at, x.forward())
		x.serial, x.sent, x.missing, x.fresh = x.at.newSerial(), c.now, false, !had || old.missing
		f.putRule(x)
		x.at.send(x.serial, x.add(f.key, c.cfg.Idle))
	}
}

// deleteRules takes rules out of the tables that are within reach.
func (c *Core) deleteRules(f *flow, unwanted func(rule) bool) {
	f.dropRules(func(x rule) bool {
		if !x.at.ready || !unwanted(x) {
			return false
		}
		x.at.send(0, x.selector(openflow.FlowDeleteStrict, f.key))
		return true
	})
}

func (c *Core) deleteRetired() {
	for len(c.retirees) > 0 && !c.now.Before(c.retirees[0].due) {
		f := c.retirees[0].flow
		c.retirees = c.retirees[1:]
		if f.update != nil { // which may count on those rules
			c.retirees = append(c.retirees, retiree{f, c.now.Add(retireAfter)})
		} else {
			c.deleteRules(f, func(x rule) bool { return x.retired })
		}
	}
}

// confirmed takes the answer to a barrier.
func (c *Core) confirmed(r *router, xid uint32) {
	r.behind = false
	if u := c.updates[xid]; u != nil && slices.Contains(u.waiting, r) {
		u.waiting = slices.DeleteFunc(u.waiting, func(w *router) bool { return w == r })
		c.advance(u)
	}
}

// expireUpdates stops waiting for routers that do not answer. Until they do, they count as legacy routers.
func (c *Core) expireUpdates() {
	// Time in which the controller itself stood still is not the routers' fault: their answers may be waiting.
	stalled := max(0, c.now.Sub(c.ticked)-2*TickEvery)
	c.ticked = c.now
	var overdue []*update
	for _, u := range c.updates {
		if u.deadline = u.deadline.Add(min(stalled, c.now.Add(confirmWithin).Sub(u.deadline))); c.now.After(u.deadline) {
			overdue = append(overdue, u)
		}
	}
	slices.SortFunc(overdue, func(a, b *update) int { return a.deadline.Compare(b.deadline) })
	for _, u := range overdue {
		for _, r := range u.waiting {
			c.Slow(r.addr)
		}
		u.waiting, u.failed, u.flow.patientUntil = nil, true, c.now.Add(patience)
		c.advance(u)
	}
}

// Slow notes that a router has let a barrier wait too long.
func (c *Core) Slow(router netip.Addr) {
	if r := c.routers[router]; r != nil && r.steerable() {
		r.slow, r.behind, r.slowSince, c.cached = true, true, c.now, nil
		c.log.WithField("router", r.addr).Warn("router is slow to answer; planning without it")
	}
}

// refused takes an error message.
func (c *Core) refused(r *router, xid uint32, fault openflow.Fault) {
	log := c.log.WithField("router", r.addr).WithError(fault)
	if fault == openflow.FaultBufferEmpty {
		c.counters.Late++
		if u := c.updates[xid]; u != nil && u.claims && !u.failed {
			u.held, u.failed = u.held[1:], true
		}
		return
	}
	c.counters.Errors++
	if xid == xidTable && !r.ready {
		log.Warn("router does not list its rules, and is left to OLSR")
		return
	}
	log.Debug("router refused a request")
	if f := r.flows[xid]; f != nil {
		f.dropRules(func(x rule) bool { return x.at == r && x.serial == xid })
		if f.update != nil {
			f.update.failed = true
		}
		c.checkEntries(f)
	}
}
