package emergency

import (
	"net/netip"
	"slices"
	"time"
)

// A controller matters only to data traffic. While there is none, probes, calls
// and looks for a better controller become rare, and the first packet brings them back.
const (
	// trafficLingers spans the time between two updates of the switch's counters.
	trafficLingers = 750 * time.Millisecond
	// The longest pauses, in probe intervals. A call to a port where nothing listens
	// costs two frames, and one that fails in another way up to eight.
	idleProbePause, idleCallPause, idleClosedPortPause = 30, 30, 8
	// Up to maxSharing controllers take turns within those pauses' airtime.
	maxSharing = 4
	// idleLookPause is the longest pause between looks, in rescan intervals.
	idleLookPause = 10
	// Calls are as quick as under traffic for restartWithin, and every
	// shortOutagePause until shortOutage, so that a return is noticed within 2 s.
	restartWithin    = 2 * time.Second
	shortOutage      = 15 * time.Second
	shortOutagePause = 1500 * time.Millisecond
)

// Traffic reports when the router was last seen to carry data traffic; the zero time for
// never. A machine that is not told takes the router for busy all the time.
func (m *Machine) Traffic(last time.Time) { m.trafficKnown, m.trafficAt = true, last }

// idleSince reports whether no traffic has been seen from t on.
func (m *Machine) idleSince(t time.Time) bool { return m.trafficKnown && m.trafficAt.Before(t) }

// RouteFound reports a better route to a controller than there was, which is a reason to call it soon.
func (m *Machine) RouteFound(addr netip.AddrPort, now time.Time) {
	if r := m.records[addr]; r != nil {
		r.newsAt = now
	}
}

// PortClosed is Failed for a call that the controller's host turned away, because nothing listens.
func (m *Machine) PortClosed(addr netip.AddrPort, why string, now time.Time) {
	m.Failed(addr, why, false, now)
	if r := m.records[addr]; r != nil {
		r.portClosed = true
	}
}

// probeDue returns when to probe a master that has answered all so far. An idle
// session's pause is as long as the session has lasted, up to the limit.
func (m *Machine) probeDue(heard time.Time) time.Time {
	interval := m.settings.ProbeInterval
	if !m.idleSince(heard.Add(min(0, interval-trafficLingers))) {
		return heard.Add(interval)
	}
	return heard.Add(min(max(heard.Sub(m.Latest().At), interval), idleProbePause*interval))
}

// callDue returns when to call a controller.
func (m *Machine) callDue(r *record) time.Time {
	outage := r.calledAt.Sub(latest(m.Latest().At, r.newsAt, r.HeldUntil))
	if r.calledAt.IsZero() || outage < restartWithin || !m.idleSince(r.calledAt) {
		return r.callAt
	}
	pause := shortOutagePause
	if outage >= shortOutage {
		longest := idleCallPause * m.settings.ProbeInterval
		if r.portClosed {
			longest = idleClosedPortPause * m.settings.ProbeInterval
		}
		sharing := min(len(m.settings.Controllers), maxSharing)
		pause = max(pause, time.Duration(sharing)*min(outage, longest))
	}
	return latest(r.callAt, r.calledAt.Add(pause))
}

// lookDue returns when to look for a better controller.
func (m *Machine) lookDue() time.Time {
	previous := m.look.at.Add(-m.settings.Rescan)
	if m.look.rival != nil || !m.idleSince(previous) {
		return m.look.at
	}
	return m.look.at.Add(min(max(previous.Sub(m.Latest().At), 0), (idleLookPause-1)*m.settings.Rescan))
}

func latest(times ...time.Time) time.Time { return slices.MaxFunc(times, time.Time.Compare) }
