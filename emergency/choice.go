package emergency

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"
)

const (
	// Controllers are called in turn, each headStart after the one before and
	// without waiting for it, so that a silent one delays nobody. The first to
	// answer is the master.
	headStart    = 150 * time.Millisecond
	maxHeadStart = 4 * headStart
	// maxCalls bounds the connections being made at once.
	maxCalls = 8
	// The pause between calls to one controller bounds how late its return is
	// noticed. It doubles after quickCalls failures, to spare the mesh.
	callEvery  = 500 * time.Millisecond
	quickCalls = 20
	// refusedPause follows a failure that will not mend by itself, and that
	// costs a router much to repeat: a TLS handshake with the wrong peer.
	refusedPause = 10 * time.Second

	// To take over by round trip, a controller must be this much closer, both in
	// proportion and in time, at looksToWin looks in a row.
	closerFactor = 0.7
	closerBy     = 2 * time.Millisecond
	looksToWin   = 2
)

// A Candidate is a controller and its record.
type Candidate struct {
	Addr      netip.AddrPort
	Problem   string        // why the last call or session ended
	HeldUntil time.Time     // not called before this, because it flapped
	RoundTrip time.Duration // at the last look; 0 if it was not measured
	Unfit     string        // why it was found so, unless it has served since
}

type record struct {
	Candidate
	calling          bool
	callAt, calledAt time.Time
	failures         int  // calls in a row
	served           bool // has been a master that answered
	losses           int
	lostAt, listedAt time.Time
	newsAt           time.Time // when it, or a route to it, last appeared
	portClosed       bool      // at the last call
	// Until shunnedUntil, one that said hello and no more, or did not take over when it was
	// given way to, is called last, and no working master is given up for it.
	shunnedUntil time.Time
	verdicts     int // times in a row that it was found unfit
}

// look is one round of scouting for a better controller.
type look struct {
	at      time.Time
	open    bool
	waiting []*record // not yet scouted
	rival   *record   // better than the master at the last looks
	wins    int
}

// Candidates returns the controllers in the order of the settings.
func (m *Machine) Candidates() []Candidate {
	list := make([]Candidate, len(m.settings.Controllers))
	for i, addr := range m.settings.Controllers {
		list[i] = m.records[addr].Candidate
	}
	return list
}

// ranked returns the controllers, best first.
func (m *Machine) ranked() []*record {
	list := make([]*record, len(m.settings.Controllers))
	for i, addr := range m.settings.Controllers {
		list[i] = m.records[addr]
	}
	if m.settings.ByRoundTrip {
		slices.SortStableFunc(list, func(a, b *record) int {
			return cmp.Compare(cmp.Or(a.RoundTrip, math.MaxInt64), cmp.Or(b.RoundTrip, math.MaxInt64))
		})
	}
	return list
}

// others returns the controllers but one, best first.
func (m *Machine) others(but *record) []*record {
	return slices.DeleteFunc(m.ranked(), func(r *record) bool { return r == but })
}

// headStart returns how long the controller in a place of the line waits. With
// no round trip to go by, a level race finds the closest.
func (m *Machine) headStart(place int, best time.Duration) time.Duration {
	if m.settings.ByRoundTrip && best == 0 {
		return 0
	}
	return min(time.Duration(place)*headStart, maxHeadStart)
}

// lineUp sets when to call each, after a session has ended.
func (m *Machine) lineUp(line []*record, now time.Time) {
	shunned := slices.DeleteFunc(slices.Clone(line), func(r *record) bool { return !now.Before(r.shunnedUntil) })
	slices.SortFunc(shunned, func(a, b *record) int { return a.shunnedUntil.Compare(b.shunnedUntil) })
	for place, r := range line {
		r.callAt = now.Add(m.headStart(place, line[0].RoundTrip))
		if turn := slices.Index(shunned, r); turn >= 0 && len(line) > 1 {
			r.callAt = now.Add(maxHeadStart + time.Duration(turn+1)*headStart)
		}
		if again := r.calledAt.Add(callEvery); r.lostAt.Equal(now) && again.After(r.callAt) {
			r.callAt = again
		}
	}
}

func (m *Machine) calls() (n int) {
	for _, r := range m.records {
		if r.calling {
			n++
		}
	}
	return n
}

func (m *Machine) call(o *Orders, now time.Time) {
	// Anyone can announce addresses. Those that have served go first, then those
	// that waited longest, so that a crowd of impostors only slows a search down.
	line := m.ranked()
	if slices.Contains(line, m.heir) {
		line = []*record{m.heir}
	}
	slices.SortStableFunc(line, func(a, b *record) int {
		if a.served != b.served {
			if a.served {
				return -1
			}
			return 1
		}
		return a.callAt.Compare(b.callAt)
	})
	room := maxCalls - m.calls()
	for _, r := range line {
		if !r.calling && o.at(r.HeldUntil, now) && o.at(m.callDue(r), now) && (len(o.Call) < room || r.served) {
			r.calling, r.calledAt, o.Call = true, now, append(o.Call, r.Addr)
		}
	}
}

func (m *Machine) called(addr netip.AddrPort) *record {
	r := m.records[addr]
	if r == nil { // not one that we ordered
		return &record{}
	}
	r.calling, r.portClosed, r.callAt = false, false, r.calledAt.Add(callEvery)
	return r
}

// Answered reports a call that was answered. It returns true if that controller
// is now the master; otherwise, hang up on it.
func (m *Machine) Answered(addr netip.AddrPort, now time.Time) bool {
	r := m.called(addr)
	if r.Problem = ""; m.master != nil || !slices.Contains(m.settings.Controllers, addr) {
		return false
	}
	m.master, m.masterAt, m.heir = r, now, nil
	return true
}

// Measured reports a scout's result.
func (m *Machine) Measured(addr netip.AddrPort, roundTrip time.Duration) {
	r := m.called(addr)
	r.Problem, r.RoundTrip, r.callAt = "", max(roundTrip, 1), time.Time{}
}

// Failed reports a call or a scout that failed. refused says that the controller
// is there, but that it and we do not accept each other.
func (m *Machine) Failed(addr netip.AddrPort, why string, refused bool, now time.Time) {
	r := m.called(addr)
	r.Problem, r.RoundTrip = why, 0
	if r.failures++; r.failures > quickCalls {
		r.callAt = r.callAt.Add(callEvery)
	}
	if r == m.heir {
		m.heir, r.shunnedUntil = nil, now.Add(forgetAfter)
		m.lineUp(append(m.others(r), r), now)
	}
	if refused {
		r.callAt = now.Add(refusedPause)
	}
}

// lookAround scouts now and then, and lets go of the master for a better one.
func (m *Machine) lookAround(o *Orders, now time.Time) {
	l := &m.look
	if m.settings.Rescan == 0 || !l.open && !o.at(m.lookDue(), now) {
		return
	}
	if !l.open {
		l.open, l.waiting = true, m.worthScouting(now)
	}
	for len(l.waiting) > 0 && m.calls() < maxCalls {
		if r := l.waiting[0]; !r.calling && m.records[r.Addr] == r {
			r.calling, r.calledAt, o.Scout = true, now, append(o.Scout, r.Addr)
		}
		l.waiting = l.waiting[1:]
	}
	if m.calls() > 0 {
		return
	}
	rival := m.better(now)
	if rival != l.rival {
		l.rival, l.wins = rival, 0
	}
	l.open, l.at = false, now.Add(m.settings.Rescan)
	o.at(l.at, now)
	if l.wins++; rival != nil && l.wins >= looksToWin {
		m.yield(rival, fmt.Sprintf("gave way to %s", rival.Addr), now)
		m.heir = rival
	}
}

func (r *record) eligible(now time.Time) bool {
	return !now.Before(r.HeldUntil) && !now.Before(r.shunnedUntil)
}

// worthScouting returns those that could beat the master and, for round trips, the master too.
func (m *Machine) worthScouting(now time.Time) (list []*record) {
	for _, r := range m.ranked() {
		if r == m.master && !m.settings.ByRoundTrip {
			break
		}
		if r != m.master && r.eligible(now) {
			list = append(list, r)
		} else {
			r.RoundTrip = 0
		}
	}
	if m.settings.ByRoundTrip && len(list) > 0 {
		list = append(list, m.master)
	}
	return list
}

func (m *Machine) better(now time.Time) *record {
	for _, r := range m.ranked() {
		ours := m.master.RoundTrip
		switch {
		case r == m.master:
			return nil
		case r.RoundTrip == 0 || !r.eligible(now):
		case !m.settings.ByRoundTrip, float64(r.RoundTrip) < closerFactor*float64(ours) && ours-r.RoundTrip >= closerBy:
			return r
		}
	}
	return nil
}
