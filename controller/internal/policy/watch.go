package policy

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
	errNoProbe   = errors.New("no probe gets along the path")
	errSomeProbe = errors.New("only some probes get along the path")
	errHeldDown  = errors.New("the path keeps failing, and is held down")
)

// A watch judges a path by its probes. It counts probes and not time, so a controller that
// has stood still does not blame the path.
type watch struct {
	up    bool
	fault error // why it is not up; nil if it is too soon to say

	sent, heard uint32 // serials
	streak      int
	due         time.Time

	failed     bool // at any time
	rose, held time.Time
	hold       time.Duration
}

// next returns the serial of a probe to send, if one is due.
func (w *watch) next(now time.Time, interval time.Duration) (uint32, bool) {
	if now.Before(w.due) {
		return 0, false
	}
	if w.silent() {
		w.fail(now)
	}
	if w.sent-w.heard >= restAfter {
		interval *= restFactor
	}
	w.sent, w.due = w.sent+1, now.Add(interval)
	return w.sent, true
}

func (w *watch) silent() bool { return w.sent-w.heard >= missesToFail }

func (w *watch) fail(now time.Time) {
	if w.up {
		if w.hold = min(max(2*w.hold, minHold), maxHold); !w.failed || now.Sub(w.rose) > steadyAfter {
			w.hold = 0
		}
		w.failed, w.held = true, now.Add(w.hold)
	}
	w.up, w.streak, w.fault = false, 0, errNoProbe
}

// arrived takes a probe. To rise, a path needs at least need of them in a row.
func (w *watch) arrived(now time.Time, serial uint32, need int) {
	if !w.awaits(serial) {
		return
	}
	inTurn := serial == w.heard+1
	if !inTurn {
		w.streak = 0
	}
	switch w.heard, w.streak = serial, w.streak+1; {
	case w.up:
	case !inTurn:
		w.fault = errSomeProbe
	case w.streak < max(need, hitsToRise):
		w.due = now
	case now.Before(w.held):
		w.fault = errHeldDown
	default:
		w.up, w.fault, w.rose = true, nil, now
	}
}

func (w *watch) awaits(serial uint32) bool { return serial-w.heard-1 < w.sent-w.heard }

// reset forgets the probes so far, since the path is being changed.
func (w *watch) reset() { w.up, w.streak, w.heard, w.due = false, 0, w.sent, time.Time{} }
