// Package emergency decides when a router has a controller, and which: whom to
// call, when to probe, when to give up, when to change to a better one, and how
// long to hold off one that flaps. It does no I/O and reads no clock.
package emergency

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// Mode says who steers data traffic.
type Mode string

// The two modes.
const (
	SDN       Mode = "sdn"
	Emergency Mode = "emergency"
)

const (
	// A session that ends within stableAfter is a flap. The first loss is free;
	// each flap after it doubles the hold-off from firstHoldOff.
	stableAfter  = time.Minute
	firstHoldOff = time.Second
	maxHoldOff   = 64 * time.Second
	// forgetAfter without a session wipes a controller's record.
	forgetAfter = 5 * time.Minute
	// An unanswered probe is repeated this many times an interval. Each new
	// segment shows TCP a loss sooner than its timer would.
	retriesPerInterval = 4
	keptChanges        = 8
)

// Settings are the operator's choices, and the controllers that were discovered.
type Settings struct {
	Controllers              []netip.AddrPort // in order of preference
	ByRoundTrip              bool             // instead of by that order
	ProbeInterval, DeadAfter time.Duration
	Rescan                   time.Duration // between looks for a better controller; 0 for never
}

// A Change is one entry into a mode.
type Change struct {
	At     time.Time
	Mode   Mode
	Reason string
}

// Orders are what the caller must do now.
type Orders struct {
	// Call connects to each and exchanges hellos; Scout also measures the round
	// trip, and hangs up. Report each with Answered, Measured or Failed.
	Call, Scout []netip.AddrPort
	Probe       bool // send the master an echo request
	HangUp      bool // close the master's session; the machine has already let go of it
	Next        time.Time
}

func (o *Orders) at(t, now time.Time) bool {
	if t.After(now) && t.Before(o.Next) {
		o.Next = t
	}
	return !t.After(now)
}

// A Machine is the state of one router. It starts in Emergency, and has at most
// one master: the only controller that is given a session.
type Machine struct {
	settings               Settings
	records                map[netip.AddrPort]*record
	master                 *record // nil unless a session is open
	masterAt               time.Time
	probedAt, unansweredAt time.Time // the latest probe, and the first since the master was heard
	look                   look
	// heir is the controller that the last master gave way to. It alone is called, once:
	// in a race it could lose to a closer one, and be given way to again and again.
	heir    *record
	changes []Change

	trafficKnown bool
	trafficAt    time.Time
}

// New returns a machine that has yet to reach a controller.
func New(s Settings, now time.Time) *Machine {
	m := &Machine{
		records: map[netip.AddrPort]*record{},
		changes: []Change{{At: now, Mode: Emergency, Reason: "no controller has answered since the agent started"}},
	}
	m.Configure(s, now)
	return m
}

// Configure takes new settings. A controller that leaves and comes back finds
// its record. The next Step hangs up on a master that is no longer listed.
func (m *Machine) Configure(s Settings, now time.Time) {
	if s.Rescan != m.settings.Rescan {
		m.look.at = now.Add(s.Rescan)
	}
	before := m.settings.Controllers
	m.settings = s
	fresh := 0
	for _, addr := range s.Controllers {
		if m.records[addr] == nil {
			m.records[addr] = &record{Candidate: Candidate{Addr: addr}, callAt: now.Add(m.headStart(fresh, 0))}
			fresh++
		}
		m.records[addr].listedAt = now
		if !slices.Contains(before, addr) {
			m.records[addr].newsAt = now
		}
	}
	for addr, r := range m.records {
		if now.Sub(r.listedAt) >= forgetAfter && r != m.master && !r.calling {
			delete(m.records, addr)
		}
	}
}

// Latest returns the mode, since when it holds, and why.
func (m *Machine) Latest() Change { return m.changes[len(m.changes)-1] }

// Changes returns the recent mode changes, oldest first.
func (m *Machine) Changes() []Change { return slices.Clone(m.changes) }

// Master returns the controller that has the session, or the zero address.
func (m *Machine) Master() netip.AddrPort {
	if m.master == nil {
		return netip.AddrPort{}
	}
	return m.master.Addr
}

// Step returns what is due. heard is when the master's last message came.
func (m *Machine) Step(heard, now time.Time) Orders {
	o := Orders{Next: now.Add(maxHoldOff)}
	s := m.settings
	switch {
	case m.master == nil:
		m.call(&o, now)
		return o
	case !slices.Contains(s.Controllers, m.master.Addr):
		m.Abandon("was removed from the configuration", now)
	case m.Latest().Mode == Emergency:
		// Chatter does not extend a handshake: it would starve the other controllers.
		if o.at(m.masterAt.Add(s.DeadAfter), now) {
			m.Lost(fmt.Sprintf("did not complete the handshake within %s", s.DeadAfter), now)
		}
	// Silence counts only once it has been probed: the stall may have been our own.
	case m.probedAt.After(heard) && o.at(m.unansweredAt.Add(s.DeadAfter-s.ProbeInterval), now):
		m.Lost(fmt.Sprintf("was silent for %s", s.DeadAfter), now)
	default:
		retry, due := s.ProbeInterval/retriesPerInterval, m.probeDue(heard)
		if m.probedAt.After(heard) {
			due = m.probedAt.Add(retry)
		}
		if o.Probe = o.at(due, now); o.Probe {
			if !m.probedAt.After(heard) {
				m.unansweredAt = now
			}
			m.probedAt = now
			o.at(now.Add(min(retry, s.DeadAfter-s.ProbeInterval)), now)
		}
		m.lookAround(&o, now)
	}
	if m.master == nil {
		return Orders{HangUp: true, Next: now}
	}
	return o
}

// Established reports that the master completed the handshake and answers.
func (m *Machine) Established(now time.Time) {
	if m.master == nil || m.Latest().Mode == SDN {
		return
	}
	if now.Sub(m.master.lostAt) >= forgetAfter {
		m.master.losses = 0
	}
	m.master.Problem, m.master.served, m.master.failures, m.master.shunnedUntil = "", true, 0, time.Time{}
	m.master.Unfit, m.look = "", look{at: now.Add(m.settings.Rescan)}
	m.enter(SDN, "answers", now)
}

// Lost reports that the session ended through the controller or the path to it.
// why continues a sentence that begins with its address.
func (m *Machine) Lost(why string, now time.Time) {
	r := m.master
	if r == nil {
		return
	}
	if latest := m.Latest(); latest.Mode == SDN {
		if now.Sub(latest.At) >= stableAfter {
			r.losses = 0
		}
		if r.losses > 0 {
			r.HeldUntil = now.Add(min(firstHoldOff<<min(r.losses-1, 16), maxHoldOff))
		}
		r.losses++
	} else {
		r.shunnedUntil = now.Add(forgetAfter)
	}
	r.lostAt, r.Problem = now, why
	m.release(why, now)
	m.lineUp(append(m.others(r), r), now)
}

// Abandon is Lost for a cause on our side: the controller keeps its place and its record.
func (m *Machine) Abandon(why string, now time.Time) {
	if m.master != nil {
		m.yield(m.master, why, now)
	}
}

// yield lets go of a master that has done no wrong, and calls next first.
func (m *Machine) yield(next *record, why string, now time.Time) {
	m.release(why, now)
	m.lineUp(append([]*record{next}, m.others(next)...), now)
}

func (m *Machine) release(why string, now time.Time) {
	if m.Latest().Mode == SDN {
		m.enter(Emergency, why, now)
	}
	m.master = nil
}

func (m *Machine) enter(mode Mode, why string, now time.Time) {
	m.changes = append(m.changes, Change{At: now, Mode: mode, Reason: fmt.Sprintf("controller %s %s", m.master.Addr, why)})
	m.changes = slices.Delete(m.changes, 0, max(0, len(m.changes)-keptChanges))
}
