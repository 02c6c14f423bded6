package agent

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"o2o/agent/relay"
	"o2o/emergency"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// routeGrace rides out daemons that change a route by deleting and adding it.
const routeGrace = 40 * time.Millisecond

// control is the state of the control channel.
type control struct {
	machine  *emergency.Machine
	outcomes chan outcome
	session  *relay.Session // nil unless there is a master
	tcam     tcam
	demand   demand
	// self is the router's address on its first mesh interface. It outlasts a
	// time without one, so that the other radios keep their controller.
	self       netip.Addr
	discovered uint64 // the generation of the view that was searched for controllers

	// The route to the master.
	generation uint64 // of the view when it was looked up
	best       olsr.Reach
	lostAt     time.Time
}

// An outcome is the end of a call or a scout.
type outcome struct {
	dialer    relay.Dialer
	addr      netip.AddrPort
	source    netip.Addr
	line      *relay.Line
	roundTrip time.Duration
	failure   *relay.Failure
}

func (a *agent) machineSettings() emergency.Settings {
	var found []netip.AddrPort
	for _, r := range a.view.Routes {
		if r.Dst.IsSingleIP() && a.discovers(r.Dst.Addr()) {
			found = append(found, netip.AddrPortFrom(r.Dst.Addr(), uint16(a.cfg.DiscoverPort)))
		}
	}
	// The end of a master's route is for routeLost to judge.
	if m := a.control.machine; m != nil && a.discovers(m.Master().Addr()) && int(m.Master().Port()) == a.cfg.DiscoverPort {
		found = append(found, m.Master())
	}
	slices.SortFunc(found, netip.AddrPort.Compare)
	found = slices.DeleteFunc(slices.Compact(found), func(c netip.AddrPort) bool { return slices.Contains(a.cfg.Controllers, c) })
	return emergency.Settings{
		Controllers: slices.Concat(a.cfg.Controllers, found), ByRoundTrip: a.cfg.ByRoundTrip,
		ProbeInterval: a.cfg.ProbeInterval, DeadAfter: a.cfg.DeadAfter, Rescan: a.cfg.Rescan,
	}
}

func (a *agent) discovers(addr netip.Addr) bool {
	return slices.ContainsFunc(a.cfg.Discover, func(p netip.Prefix) bool { return p.Contains(addr) })
}

func (a *agent) dialer() relay.Dialer {
	return relay.Dialer{Self: a.control.self, Identity: a.cfg.TLS, Patience: a.cfg.DeadAfter}
}

// mayAttach reports whether a new session would find a whole pipeline and a tidy TCAM.
func (a *agent) mayAttach() bool {
	return a.sw != nil && a.sw.doubt == nil && !a.control.tcam.littered && a.control.self.IsValid()
}

// steerSession tells the state machine what happened, and does what it says.
func (a *agent) steerSession(ctx context.Context) {
	c := &a.control
	if l, _ := a.view.Link(a.cfg.Radios[0].Interface); len(l.Addrs) > 0 && l.Addrs[0].Addr() != c.self {
		c.self = l.Addrs[0].Addr()
		a.abandon("was hung up on, because the router's address changed")
	}
	heard := a.watchSession()
	if len(a.cfg.Discover) > 0 && c.discovered != a.view.Generation {
		c.discovered = a.view.Generation
		c.machine.Configure(a.machineSettings(), time.Now())
	}
	if c.session == nil && !a.mayAttach() {
		return
	}
	c.machine.Traffic(c.demand.trafficAt)
	orders := c.machine.Step(heard, time.Now())
	a.passAt(orders.Next)
	if orders.Probe {
		c.session.Probe()
	}
	if orders.HangUp {
		a.endSession()
	}
	for i, addr := range slices.Concat(orders.Call, orders.Scout) {
		go c.call(ctx, outcome{dialer: a.dialer(), addr: addr, source: a.sourceFor(addr.Addr())}, i >= len(orders.Call))
	}
}

// watchSession returns when the master was last heard.
func (a *agent) watchSession() time.Time {
	c := &a.control
	if c.session == nil {
		return time.Time{}
	}
	state := c.session.State()
	if state.Ended == "" && state.Established && a.routeLost() {
		state.Ended = "has no route"
	}
	switch {
	case state.Unfit != "":
		c.machine.Unfit(state.Unfit, time.Now())
		a.endSession()
	case state.Ended != "":
		c.machine.Lost(state.Ended, time.Now())
		a.endSession()
	case state.Established:
		c.machine.Established(time.Now())
		if state.Extras&of.ExtraKeep != 0 {
			c.tcam = tcam{} // it has adopted what was kept
		}
	}
	return state.Heard
}

// call runs outside the loop.
func (c *control) call(ctx context.Context, o outcome, scout bool) {
	dialer := o.dialer
	dialer.Source = o.source
	if scout {
		o.roundTrip, o.failure = dialer.Scout(ctx, o.addr)
	} else {
		o.line, o.failure = dialer.Dial(ctx, o.addr)
	}
	select {
	case c.outcomes <- o:
	case <-ctx.Done():
		if o.line != nil {
			o.line.Close()
		}
	}
}

func (a *agent) called(o outcome) {
	c := &a.control
	switch {
	case o.failure != nil && o.failure.PortClosed:
		c.machine.PortClosed(o.addr, o.failure.Why, time.Now())
	case o.failure != nil:
		c.machine.Failed(o.addr, o.failure.Why, o.failure.Refused, time.Now())
	case o.line == nil:
		c.machine.Measured(o.addr, o.roundTrip)
	case !a.mayAttach() || o.dialer != a.dialer():
		c.machine.Failed(o.addr, "", false, time.Now()) // no problem of the controller's
		o.line.Close()
	case c.machine.Answered(o.addr, time.Now()):
		c.session, c.generation, c.best, c.lostAt = a.sw.relay.Attach(o.line), 0, olsr.Unreachable, time.Time{}
	default:
		o.line.Close()
	}
}

// routeLost reports whether the route to the controller has been withdrawn. The
// kernel then often still has a default route or a subnet to try, in vain.
func (a *agent) routeLost() bool {
	c := &a.control
	if c.generation == a.view.Generation && c.lostAt.IsZero() {
		return false
	}
	reach := olsr.ReachOf(c.machine.Master().Addr())
	c.generation, c.best = a.view.Generation, max(c.best, reach)
	if reach == c.best && reach != olsr.Unreachable {
		c.lostAt = time.Time{}
		return false
	}
	if c.lostAt.IsZero() {
		c.lostAt = time.Now()
	}
	return a.due(c.lostAt.Add(routeGrace))
}

// abandon ends the session for a reason that is not the controller's fault.
func (a *agent) abandon(why string) {
	a.control.machine.Abandon(why, time.Now())
	a.endSession()
}

func (a *agent) endSession() {
	c := &a.control
	if c.session == nil {
		return
	}
	c.session.HangUp()
	state := c.session.State()
	c.session, c.discovered = nil, 0
	keep := state.Established && state.Extras&of.ExtraKeep != 0
	c.tcam.littered = c.tcam.littered || state.Wrote || keep
	if keep {
		c.tcam.keepUntil, c.tcam.kept = time.Now().Add(a.cfg.Grace), nil
	}
	a.wake()
}

func (a *agent) gateOpen() bool {
	return a.control.machine.Latest().Mode == emergency.SDN || a.control.tcam.keeping()
}
