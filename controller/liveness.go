package controller

import (
	"time"

	"o2o/ovs/openflow"
)

const (
	// A router in use that has been silent for probeAfter gets an echo request, and has answerWithin.
	probeAfter   = 3 * time.Second
	answerWithin = 7 * time.Second
	// Any other gets one after idleProbeAfter, which is longer than an agent's time between reports.
	idleProbeAfter = 25 * time.Second
)

// liveness decides when to probe a router, and when to give it up. A router is in use if it has been
// sent something since it last spoke, or if it was probing us in quick succession, as it does under traffic.
type liveness struct {
	heardAt, echoAt    time.Time // its latest message, and its latest echo request
	usedAt             time.Time // since when it is in use and silent; zero while it is not
	probedAt, failedAt time.Time // our latest probe, and when the first unanswered one runs out
}

func (l *liveness) heard(m openflow.Message, now time.Time) {
	previous := l.echoAt
	*l = liveness{heardAt: now, echoAt: previous}
	if _, isEcho := m.(openflow.EchoRequest); isEcho {
		l.echoAt = now
	}
	if l.echoAt.Equal(now) && now.Sub(previous) < probeAfter {
		l.usedAt = now
	}
}

func (l *liveness) sent(m openflow.Message, now time.Time) {
	if _, isAnswer := m.(openflow.EchoReply); !isAnswer && l.usedAt.IsZero() {
		l.usedAt = now
	}
}

// probe reports whether to send an echo request now.
func (l *liveness) probe(now time.Time) bool {
	due := now.Sub(l.heardAt) > idleProbeAfter || !l.usedAt.IsZero() && now.Sub(l.usedAt) > probeAfter
	if !due || now.Sub(l.probedAt) <= probeAfter {
		return false
	}
	if l.probedAt.IsZero() {
		l.failedAt = now.Add(answerWithin)
	}
	l.probedAt = now
	return true
}

func (l *liveness) dead(now time.Time) bool { return !l.failedAt.IsZero() && now.After(l.failedAt) }
