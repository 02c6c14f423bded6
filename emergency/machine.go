// Package emergency decides when a router has a controller: whom to dial, when
// to probe, when to give up, and how long to hold off one that flaps. It does no
// I/O and reads no clock.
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
	// redialEvery paces the attempts on one controller, and so bounds how late
	// its return is noticed.
	redialEvery = 500 * time.Millisecond
	// A connection that ends within stableAfter is a flap. The first loss is
	// free; each flap after it doubles the hold-off from firstHoldOff.
	stableAfter  = time.Minute
	firstHoldOff = time.Second
	maxHoldOff   = 64 * time.Second
	// forgetAfter without a connection wipes a controller's record.
	forgetAfter = 5 * time.Minute
	keptChanges = 8
)

// Settings are the operator's choices.
type Settings struct {
	Controllers              []netip.AddrPort
	ProbeInterval, DeadAfter time.Duration
}

// A Change is one entry into a mode.
type Change struct {
	At     time.Time
	Mode   Mode
	Reason string
}

// A Candidate is a configured controller and its record.
type Candidate struct {
	Addr      netip.AddrPort
	Problem   string    // why the last attempt or connection ended
	HeldUntil time.Time // not dialled before this, because it flapped

	nextDial, lostAt time.Time
	losses           int
}

// An Action is what the caller must do next.
type Action int

// The actions.
const (
	Wait   Action = iota
	Dial          // connect to Current; report with Established or Lost
	Probe         // send an echo request
	HangUp        // close the connection; the machine has already counted it as lost
)

// A Machine is the state of one router. It starts in Emergency.
type Machine struct {
	settings   Settings
	candidates []Candidate
	turn       int  // index of the controller in use, or of the next to try
	dialled    bool // an attempt or a connection is open
	dialledAt  time.Time
	probedAt   time.Time
	changes    []Change
}

// New returns a machine that has yet to reach a controller.
func New(s Settings, now time.Time) *Machine {
	m := &Machine{changes: []Change{{At: now, Mode: Emergency, Reason: "no controller has answered since the agent started"}}}
	m.Configure(s, now)
	return m
}

// Configure takes new settings, and keeps the records of controllers that stay.
// It returns HangUp if the controller in use is not among them.
func (m *Machine) Configure(s Settings, now time.Time) Action {
	action, turn := Wait, 0
	if m.dialled {
		if turn = slices.Index(s.Controllers, m.Current()); turn < 0 {
			m.Abandon("was removed from the configuration", now)
			action, turn = HangUp, 0
		}
	}
	candidates := make([]Candidate, len(s.Controllers))
	for i, addr := range s.Controllers {
		candidates[i].Addr = addr
		if old := slices.Index(m.settings.Controllers, addr); old >= 0 {
			candidates[i] = m.candidates[old]
		}
	}
	m.settings, m.candidates, m.turn = s, candidates, turn
	return action
}

// Latest returns the mode, since when it holds, and why.
func (m *Machine) Latest() Change { return m.changes[len(m.changes)-1] }

// Changes returns the recent mode changes, oldest first.
func (m *Machine) Changes() []Change { return slices.Clone(m.changes) }

// Candidates returns the controllers in the configured order.
func (m *Machine) Candidates() []Candidate { return slices.Clone(m.candidates) }

// Current returns the controller being dialled or used. Call it only after Dial.
func (m *Machine) Current() netip.AddrPort { return m.candidates[m.turn].Addr }

// Step returns the action that is due, and when to call it again at the latest.
// heard is when the open connection last brought a message.
func (m *Machine) Step(heard, now time.Time) (Action, time.Time) {
	if !m.dialled {
		return m.choose(now)
	}
	if m.Latest().Mode == Emergency {
		// Chatter does not extend a handshake: it would starve the other controllers.
		deadline := m.dialledAt.Add(m.settings.DeadAfter)
		if now.Before(deadline) {
			return Wait, deadline
		}
		m.Lost(fmt.Sprintf("did not complete the handshake within %s", m.settings.DeadAfter), now)
		return HangUp, now
	}
	dead := heard.Add(m.settings.DeadAfter)
	if !now.Before(dead) {
		m.Lost(fmt.Sprintf("was silent for %s", m.settings.DeadAfter), now)
		return HangUp, now
	}
	action, probe := Wait, later(heard, m.probedAt).Add(m.settings.ProbeInterval)
	if !now.Before(probe) {
		action, probe, m.probedAt = Probe, now.Add(m.settings.ProbeInterval), now
	}
	return action, earlier(probe, dead)
}

// choose dials the next controller in turn that may be dialled.
func (m *Machine) choose(now time.Time) (Action, time.Time) {
	next := now.Add(maxHoldOff)
	for i := range m.candidates {
		turn := (m.turn + i) % len(m.candidates)
		c := &m.candidates[turn]
		at := later(c.nextDial, c.HeldUntil)
		if !now.Before(at) {
			m.turn, m.dialled, m.dialledAt, c.nextDial = turn, true, now, now.Add(redialEvery)
			return Dial, now.Add(m.settings.DeadAfter)
		}
		next = earlier(next, at)
	}
	return Wait, next
}

// Established reports that the dialled controller completed the handshake and answers.
func (m *Machine) Established(now time.Time) {
	if !m.dialled || m.Latest().Mode == SDN {
		return
	}
	c := &m.candidates[m.turn]
	if now.Sub(c.lostAt) >= forgetAfter {
		c.losses = 0
	}
	c.Problem = ""
	m.enter(SDN, "answers", now)
}

// Lost reports that the attempt or connection ended through the controller or
// the path to it. why continues a sentence that begins with its address.
func (m *Machine) Lost(why string, now time.Time) {
	if !m.dialled {
		return
	}
	c := &m.candidates[m.turn]
	if latest := m.Latest(); latest.Mode == SDN {
		if now.Sub(latest.At) >= stableAfter {
			c.losses = 0
		}
		if c.losses > 0 {
			c.HeldUntil = now.Add(min(firstHoldOff<<min(c.losses-1, 16), maxHoldOff))
		}
		c.losses, c.lostAt = c.losses+1, now
	}
	m.Abandon(why, now)
	m.turn = (m.turn + 1) % len(m.candidates)
}

// Abandon is Lost for a cause on our side: the controller keeps its turn and its record.
func (m *Machine) Abandon(why string, now time.Time) {
	if !m.dialled {
		return
	}
	m.dialled, m.candidates[m.turn].Problem = false, why
	if m.Latest().Mode == SDN {
		m.enter(Emergency, why, now)
	}
}

func (m *Machine) enter(mode Mode, why string, now time.Time) {
	m.changes = append(m.changes, Change{At: now, Mode: mode, Reason: fmt.Sprintf("controller %s %s", m.Current(), why)})
	m.changes = slices.Delete(m.changes, 0, max(0, len(m.changes)-keptChanges))
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
