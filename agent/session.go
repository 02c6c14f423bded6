package agent

import (
	"net/netip"
	"time"

	"o2o/agent/config"
	"o2o/agent/relay"
	"o2o/emergency"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// routeGrace rides out daemons that change a route by deleting and adding it.
const routeGrace = 40 * time.Millisecond

// control is the state of the control channel.
type control struct {
	machine *emergency.Machine
	session *relay.Session // nil unless one is being dialled or is open
	self    netip.Addr     // the datapath id that it was given
	tcam    tcam

	// The route to the controller.
	generation uint64 // of the view when it was looked up
	best       olsr.Reach
	lostAt     time.Time
}

func machineSettings(cfg config.Config) emergency.Settings {
	return emergency.Settings{Controllers: cfg.Controllers, ProbeInterval: cfg.ProbeInterval, DeadAfter: cfg.DeadAfter}
}

// self returns the router's address on its first mesh interface, if it has one.
func (a *agent) self() netip.Addr {
	if l, _ := a.view.Link(a.cfg.Radios[0].Interface); len(l.Addrs) > 0 {
		return l.Addrs[0].Addr()
	}
	return netip.Addr{}
}

// steerSession tells the state machine what happened, and does what it says.
func (a *agent) steerSession() {
	c := &a.control
	var state relay.State
	if c.session != nil {
		switch state = c.session.State(); {
		case state.Ended != "":
			c.machine.Lost(state.Ended, time.Now())
			a.endSession()
		case a.self() != c.self:
			a.abandon("was hung up on, because the router's address changed")
		case state.Established && a.routeLost():
			c.machine.Lost("has no route", time.Now())
			a.endSession()
		case state.Established:
			c.machine.Established(time.Now())
			if state.Extras&of.ExtraKeep != 0 {
				c.tcam = tcam{} // it has adopted what was kept
			}
		}
	}
	// A new session must find a whole pipeline and a tidy TCAM.
	if c.session == nil && (a.sw == nil || a.sw.doubt != nil || c.tcam.littered || !a.self().IsValid()) {
		return
	}
	action, next := c.machine.Step(state.Heard, time.Now())
	a.passAt(next)
	switch action {
	case emergency.Dial:
		c.self, c.generation, c.best, c.lostAt = a.self(), 0, olsr.Unreachable, time.Time{}
		c.session = a.sw.relay.Connect(c.machine.Current(), uint64(of.NeighbourGroup(c.self)))
	case emergency.Probe:
		c.session.Probe()
	case emergency.HangUp:
		a.endSession()
	case emergency.Wait:
	}
}

// routeLost reports whether the route to the controller has been withdrawn. The
// kernel then often still has a default route or a subnet to try, in vain.
func (a *agent) routeLost() bool {
	c := &a.control
	if c.generation == a.view.Generation && c.lostAt.IsZero() {
		return false
	}
	reach := olsr.ReachOf(c.machine.Current().Addr())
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
	c.session = nil
	keep := state.Established && state.Extras&of.ExtraKeep != 0
	c.tcam.littered = c.tcam.littered || state.Wrote || keep
	if keep {
		c.tcam.keepUntil, c.tcam.keepFrom = time.Now().Add(a.cfg.Grace), time.Time{}
	}
	a.wake()
}

func (a *agent) gateOpen() bool {
	return a.control.machine.Latest().Mode == emergency.SDN || !a.control.tcam.keepUntil.IsZero()
}
