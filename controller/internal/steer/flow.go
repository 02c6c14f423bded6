package steer

import (
	"container/list"
	"iter"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/monitor"
)

// maxEntries bounds the routers at which one flow is picked up.
const maxEntries = 8

// A flow is active while it has rules. Afterwards it sleeps: its gateway is remembered, since a
// quiet connection may go on at any time.
type flow struct {
	key    Key
	active bool
	since  time.Time // when it last woke or fell asleep
	place  *list.Element

	account  *account
	ownPlace *list.Element // among its account's sleepers

	gateway netip.Addr // to which it is bound; zero until known
	follows bool       // it is left to OLSR
	exit    netip.Addr // whose load it is: its gateway, or the one that OLSR should pick
	latest  Key        // the connection that last asked

	entries      []*router // where its packets have turned up without a rule; the first is nearest the source
	local        bool      // they came out of the first one's kernel
	rules        []rule
	update       *update
	adopted      time.Time // when one of its rules was found on a router, until the others are complete
	patientUntil time.Time
	welcome      []netip.Addr // routers that paths no longer avoid, until its next review

	out, back *monitor.Gauge
	// These say which directions are steered round congestion.
	outDetoured, backDetoured bool
}

// all yields a list's flows in order. The loop may remove the current one.
func all(l *list.List) iter.Seq[*flow] {
	return func(yield func(*flow) bool) {
		for e := l.Front(); e != nil; {
			f := e.Value.(*flow)
			if e = e.Next(); !yield(f) {
				return
			}
		}
	}
}

func (f *flow) rule(at *router, forward bool) (rule, bool) {
	for _, x := range f.rules {
		if x.at == at && x.forward() == forward {
			return x, true
		}
	}
	return rule{}, false
}

func (f *flow) firstRule() (rule, bool) {
	if len(f.entries) == 0 {
		return rule{}, false
	}
	return f.rule(f.entries[0], true)
}

// asking reports whether one of the flow's entries has no rule yet.
func (f *flow) asking() bool {
	return slices.ContainsFunc(f.entries, f.lacksRule)
}

func (f *flow) lacksRule(at *router) bool {
	_, has := f.rule(at, true)
	return !has
}

// putRule and dropRules record what a table holds. They send nothing.
func (f *flow) putRule(x rule) {
	f.dropRules(func(old rule) bool { return old.at == x.at && old.forward() == x.forward() })
	f.rules = append(f.rules, x)
	x.at.flows[x.serial] = f
	if x.kind != following {
		x.at.steering++
	}
}

func (f *flow) dropRules(gone func(rule) bool) {
	f.rules = slices.DeleteFunc(f.rules, func(x rule) bool {
		if !gone(x) {
			return false
		}
		delete(x.at.flows, x.serial)
		if x.kind != following {
			x.at.steering--
		}
		return true
	})
}

// enter adds an entry, or moves it to the front. Past the limit, the last one makes way.
func (f *flow) enter(r *router, first bool) {
	if !first && slices.Contains(f.entries, r) {
		return
	}
	f.entries = slices.DeleteFunc(f.entries, func(e *router) bool { return e == r })
	f.entries = f.entries[:min(len(f.entries), maxEntries-1)]
	if first {
		f.entries, f.local = slices.Insert(f.entries, 0, r), false
	} else {
		f.entries = append(f.entries, r)
	}
}

// checkEntries drops the entries that have lost their rule. OLSR may still carry the flow to a rule
// further on, which then becomes the entry.
func (c *Core) checkEntries(f *flow) {
	if !f.active || f.update != nil {
		return
	}
	defer c.measure(f)
	_, hasFirst := f.firstRule()
	f.entries = slices.DeleteFunc(f.entries, f.lacksRule)
	if hasFirst {
		return
	}
	nearest := rule{depth: maxDepth + 1}
	for _, x := range f.rules {
		if x.kind == outward && !x.retired && !x.missing && x.depth < nearest.depth {
			nearest = x
		}
	}
	if nearest.at == nil {
		c.sleep(f)
	} else {
		f.enter(nearest.at, true)
	}
}

// An account holds the flows that one router has brought, so that a flood there cannot push out the others'.
type account struct {
	flows  int
	asleep list.List // of *flow, oldest first
}

// enrol adds a flow, asleep. At the limit for its router or for all, it forgets the one there that has slept
// longest, and fails if none sleeps.
func (c *Core) enrol(f *flow, by *account) bool {
	const alwaysAllowed = 1000
	var full *list.List
	if by != &c.restored && by.flows >= max(c.cfg.MaxFlows/2, alwaysAllowed) {
		full = &by.asleep
	} else if len(c.flows) >= c.cfg.MaxFlows {
		full = &c.asleep
	}
	if full != nil {
		if full.Len() == 0 {
			return false
		}
		c.forget(full.Front().Value.(*flow))
	}
	by.flows++
	c.flows[f.key], f.place, f.account, f.ownPlace = f, c.asleep.PushBack(f), by, by.asleep.PushBack(f)
	if f.key.narrow() {
		c.connections[f.key.pair()] = append(c.connections[f.key.pair()], f)
	}
	return true
}

// forget removes a flow that is asleep.
func (c *Core) forget(f *flow) {
	c.asleep.Remove(f.place)
	f.account.asleep.Remove(f.ownPlace)
	f.account.flows--
	delete(c.flows, f.key)
	if pair := f.key.pair(); f.key.narrow() {
		if c.connections[pair] = slices.DeleteFunc(c.connections[pair], func(o *flow) bool { return o == f }); len(c.connections[pair]) == 0 {
			delete(c.connections, pair)
		}
	}
}

func (c *Core) wake(f *flow) {
	if !f.active {
		c.asleep.Remove(f.place)
		f.account.asleep.Remove(f.ownPlace)
		f.active, f.since, f.place = true, c.now, c.active.PushBack(f)
	}
}

func (c *Core) sleep(f *flow) {
	for _, g := range []*monitor.Gauge{f.out, f.back} {
		if g != nil {
			g.Close()
		}
	}
	f.out, f.back = nil, nil
	c.deleteRules(f, func(rule) bool { return true })
	f.dropRules(func(rule) bool { return true })
	c.count(f, netip.Addr{})
	c.active.Remove(f.place)
	f.active, f.since, f.place, f.ownPlace = false, c.now, c.asleep.PushBack(f), f.account.asleep.PushBack(f)
	f.entries, f.local, f.rules = nil, false, nil
	if !c.cfg.NAT {
		c.forget(f)
	}
}

func (c *Core) bind(f *flow, r route) {
	f.gateway, f.follows = r.gateway, r.follows
	c.count(f, r.exit)
}

// A share is one pair's use of one gateway. However many connections it has, it is one unit of load.
type share struct {
	pair    Key
	gateway netip.Addr
}

// count moves a flow's load to another gateway, or to none.
func (c *Core) count(f *flow, exit netip.Addr) {
	if s := (share{f.key.pair(), f.exit}); f.exit.IsValid() {
		if c.shares[s]--; c.shares[s] == 0 {
			delete(c.shares, s)
			if c.load[f.exit]--; c.load[f.exit] == 0 {
				delete(c.load, f.exit)
			}
		}
	}
	f.exit = exit
	if s := (share{f.key.pair(), exit}); exit.IsValid() {
		if c.shares[s]++; c.shares[s] == 1 {
			c.load[exit]++
		}
	}
}
