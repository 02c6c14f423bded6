package health

import (
	"errors"
	"time"
)

const (
	// A path is down when so many probes in a row have not arrived, and up when at least so many have.
	missesToFail, hitsToRise = 3, 3
	// After restAfter misses, probes go out restFactor times less often.
	restAfter, restFactor = 20, 4
	// A path that fails again within steadyAfter of rising is held down, twice as long each time.
	steadyAfter, minHold, maxHold = time.Minute, time.Second, 64 * time.Second
)

var (
	// ErrNoProbe is the Fault of a path that has fallen silent.
	ErrNoProbe   = errors.New("no probe gets along the path")
	errSomeProbe = errors.New("only some probes get along the path")
	errHeldDown  = errors.New("the path keeps failing, and is held down")
)

// A Streak judges a path by its probes. It counts probes and not time, so a controller that
// has stood still does not blame the path.
type Streak struct {
	Up    bool
	Fault error // why it is not up; nil if it is too soon to say

	sent, heard uint32 // serials
	streak      int
	due         time.Time

	failed     bool // at any time
	rose, held time.Time
	hold       time.Duration
}

// Next returns the serial of a probe to send, if one is due.
func (s *Streak) Next(now time.Time, interval time.Duration) (uint32, bool) {
	if now.Before(s.due) {
		return 0, false
	}
	if s.Silent() {
		s.fail(now)
	}
	if s.misses() >= restAfter {
		interval *= restFactor
	}
	s.sent, s.due = s.sent+1, now.Add(interval)
	return s.sent, true
}

// Silent reports whether enough probes are missing for the path to be down.
func (s *Streak) Silent() bool { return s.misses() >= missesToFail }

func (s *Streak) misses() uint32 { return s.sent - s.heard }

func (s *Streak) fail(now time.Time) {
	if s.Up {
		s.hold = min(max(2*s.hold, minHold), maxHold)
		if !s.failed || now.Sub(s.rose) > steadyAfter {
			s.hold = 0
		}
		s.failed, s.held = true, now.Add(s.hold)
	}
	s.Up, s.streak, s.Fault = false, 0, ErrNoProbe
}

// Arrived takes a probe. To rise, a path needs at least need of them in a row.
func (s *Streak) Arrived(now time.Time, serial uint32, need int) {
	if !s.awaits(serial) {
		return
	}
	inTurn := serial == s.heard+1
	if !inTurn {
		s.streak = 0
	}
	s.heard, s.streak = serial, s.streak+1
	switch {
	case s.Up:
	case !inTurn:
		s.Fault = errSomeProbe
	case s.streak < max(need, hitsToRise):
		s.due = now
	case now.Before(s.held):
		s.Fault = errHeldDown
	default:
		s.Up, s.Fault, s.rose = true, nil, now
	}
}

func (s *Streak) awaits(serial uint32) bool { return serial-s.heard-1 < s.sent-s.heard }

// Reset forgets the probes so far, since the path is being changed.
func (s *Streak) Reset() { s.Up, s.streak, s.heard, s.due = false, 0, s.sent, time.Time{} }
