package core

import "time"

// timer is a deadline that the caller's clock drives.
type timer struct {
	at   time.Time // zero while stopped
	last time.Time // when it last fired
}

// setBy makes the timer fire no later than at.
func (t *timer) setBy(at time.Time) {
	if t.at.IsZero() || at.Before(t.at) {
		t.at = at
	}
}

// fire reports whether the timer is due, and stops it if so.
func (t *timer) fire(now time.Time) bool {
	if t.at.IsZero() || now.Before(t.at) {
		return false
	}
	t.at, t.last = time.Time{}, now
	return true
}

// jitter keeps neighbours from sending in step (RFC 3626, section 3.5).
func (r *Router) jitter(interval time.Duration) time.Duration {
	return time.Duration(r.rng.Int64N(int64(interval/4) + 1))
}

// hurry brings a periodic message forward because it has news, but never to
// more than four times its usual rate.
func (r *Router) hurry(t *timer, now time.Time, interval time.Duration) {
	t.setBy(latest(now.Add(r.jitter(r.cfg.HelloInterval)), t.last.Add(interval/4)))
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
