package repair

import (
	"math"
	"time"
)

const (
	// A neighbour is probed once nothing has been heard of it for as long as it takes to send it two packets,
	// within these bounds. Its frames do not show that it hears us, so it must answer once in slowest even so.
	fastest, slowest = 200 * time.Millisecond, time.Second
	retryAfter       = 50 * time.Millisecond
	// It is lost after minMisses probes in a row, 0.6 s in all. On a link that loses probes anyway it takes
	// so many that they are missed by chance once in rarely rounds, and at most maxMisses.
	minMisses, maxMisses = 8, 40
	rarely               = 1e6
	// answersToReturn end a loss, unless more than minMisses/2 probes are missed in between.
	answersToReturn = 3
	// After briskFor, a lost neighbour is probed less often.
	briskFor = 5 * time.Second
)

// liveness decides when to probe one neighbour, and when it is lost. It does no I/O.
type liveness struct {
	quiet     time.Duration // of silence before a probe; 0 while the neighbour is not watched
	heard     time.Time     // any frame, or an answer
	answered  time.Time
	probed    time.Time
	misses    int     // since the last answer; a probe counts as missed until it is answered
	unheard   int     // those of them with no other frame since
	answers   int     // since it was lost
	lossShare float64 // of probes, in rounds that ended with an answer

	lost time.Time // zero while it is not
}

// quietFor returns the silence to allow on a link that carries rate packets a second.
func quietFor(rate float64) time.Duration {
	return time.Duration(min(max(2/rate, fastest.Seconds()), slowest.Seconds()) * float64(time.Second))
}

func (l *liveness) isLost() bool { return !l.lost.IsZero() }

func (l *liveness) lose(now time.Time) {
	if !l.isLost() {
		l.lost = now
	}
	l.answers = 0
}

// frame notes that the neighbour sent something at or after a time.
func (l *liveness) frame(at time.Time) {
	if at.After(l.heard) {
		l.heard, l.unheard = at, 0
	}
}

func (l *liveness) answer(now time.Time) {
	const weight = 0.1
	if l.isLost() {
		if l.answers++; l.answers >= answersToReturn {
			l.lost = time.Time{}
		}
	} else {
		for miss := range l.misses {
			if l.lossShare *= 1 - weight; miss < l.misses-1 {
				l.lossShare += weight
			}
		}
	}
	l.heard, l.answered, l.misses, l.unheard = now, now, 0, 0
}

func (l *liveness) missesAllowed() int {
	// The share is of few probes, and a low guess costs more than a high one.
	share := min(1.25*l.lossShare, 0.9)
	return min(max(int(math.Ceil(math.Log(1/rarely)/math.Log(max(share, 0.01)))), minMisses), maxMisses)
}

// due returns when the next probe is, or the zero time for never.
func (l *liveness) due() time.Time {
	switch {
	case l.isLost() && l.answers == 0 && l.probed.Sub(l.lost) > briskFor:
		return l.probed.Add(slowest / 2)
	case l.isLost(), l.quiet > 0 && l.misses > 0:
		return l.probed.Add(retryAfter)
	case l.quiet == 0:
		return time.Time{}
	}
	return earlier(l.heard.Add(l.quiet), l.answered.Add(slowest))
}

// probe is for when one is due. Counting probes, not time, makes a stall of our own harmless.
func (l *liveness) probe(now time.Time) {
	switch {
	case l.isLost():
		if l.misses > minMisses/2 {
			l.answers = 0
		}
	case l.unheard >= l.missesAllowed(), l.misses >= maxMisses:
		l.lose(now)
	}
	l.misses, l.unheard, l.probed = l.misses+1, l.unheard+1, now
}

// earlier takes the zero time for never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
