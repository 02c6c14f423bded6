package health

import (
	"net/netip"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
)

const (
	// An uplink is alive for aliveFor after it has carried an answer, and proven for provenFor.
	aliveFor, provenFor = 2500 * time.Millisecond, time.Minute
	// After doubtAfter without an answer it is put to the test, so that new connections avoid it within 3 s of its death.
	doubtAfter = 2 * time.Second
	// After a connection has tried an uplink in vain, the next waits minWait, and twice as long each time.
	minWait, maxWait = 2 * time.Second, 64 * time.Second
	// filterFor is how long new clients avoid a live uplink that has not answered a connection which another did.
	filterFor = 10 * time.Minute
)

// An Uplink is what is known of one gateway's.
type Uplink struct {
	// Trials counts the connections that are waiting for their first answer from it, and Tried is when the latest began.
	Trials int
	Tried  time.Time
	// Since is when it went down or came back.
	Since time.Time

	health   *Health
	id       netip.Addr
	answered time.Time
	strikes  int // connections since then that only another gateway has answered
	filtered time.Time
	wait     time.Duration
	retryAt  time.Time
	down     bool // as last logged
}

// Uplink returns that of the gateway with a main address.
func (h *Health) Uplink(id netip.Addr) *Uplink {
	if h.uplinks[id] == nil {
		h.uplinks[id] = &Uplink{health: h, id: id}
	}
	return h.uplinks[id]
}

// tracked returns the result of the gateway's own probes.
func (u *Uplink) tracked() openflow.UplinkState {
	in := u.health.in
	if r := in.Connected(in.Router(in.View().Node(u.id))); r != nil {
		return r.Exit.Uplink
	}
	return openflow.UplinkUntracked
}

// Answered notes that the uplink has carried an answer at or after a time.
func (u *Uplink) Answered(at time.Time) {
	if at.After(u.answered) {
		u.answered = at
		if at.After(u.retryAt.Add(-u.wait)) {
			u.strikes, u.wait, u.retryAt = 0, 0, time.Time{}
		}
	}
}

// Unanswered notes that a connection has tried the uplink in vain. That may be its server's fault.
func (u *Uplink) Unanswered() {
	u.wait = min(max(2*u.wait, minWait), maxWait)
	u.retryAt = u.health.in.Now.Add(u.wait)
}

// Outdone notes that another gateway has answered such a connection. It takes two of them to leave
// OLSR's own gateway or one that has just worked, since one may have met a filter or bad luck.
func (u *Uplink) Outdone(olsrs bool) {
	switch {
	case u.Alive():
		u.filtered = u.health.in.Now
	case olsrs, u.State() == api.UplinkUp:
		u.strikes++
	default:
		u.strikes += 2
	}
	if u.strikes >= 2 { // what looked like a filter was its first moments down
		u.filtered = time.Time{}
	}
}

// Alive reports whether the uplink has just carried an answer.
func (u *Uplink) Alive() bool { return u.health.in.Now.Sub(u.answered) < aliveFor }

// InDoubt reports whether the uplink could have died unnoticed.
func (u *Uplink) InDoubt() bool {
	return u.health.in.Now.Sub(u.answered) >= doubtAfter && u.tracked() == openflow.UplinkUntracked
}

// JustAnswered reports whether another connection's answer would tell nothing new.
func (u *Uplink) JustAnswered() bool { return u.health.in.Now.Sub(u.answered) < time.Second }

// Filters reports whether the uplink has lately lost a connection while it carried others.
func (u *Uplink) Filters() bool { return u.health.in.Now.Sub(u.filtered) < filterFor }

// State sums up the evidence. Answers outweigh the gateway's probes, whose targets may be at fault.
func (u *Uplink) State() api.UplinkState {
	switch tracked := u.tracked(); {
	case u.strikes >= 2, tracked == openflow.UplinkDown && !u.Alive():
		return api.UplinkDown
	case tracked == openflow.UplinkUp, u.health.in.Now.Sub(u.answered) < provenFor:
		return api.UplinkUp
	}
	return api.UplinkUnknown
}

// MayTry reports whether a new connection may try an uplink that is not up, now or once the one before has its result.
func (u *Uplink) MayTry() bool {
	return u.tracked() != openflow.UplinkDown && !u.health.in.Now.Before(u.retryAt)
}

// WhyDown says what shows that the uplink is down.
func (u *Uplink) WhyDown() string {
	if u.strikes >= 2 {
		return "its uplink is down: connections got no answer through it, and did through another gateway"
	}
	return "its uplink is down: the gateway's own probes get no answer"
}

func (h *Health) reviewUplinks() {
	v := h.in.View()
	for _, n := range v.Gateways() {
		u := h.Uplink(v.ID(n))
		if down := u.State() == api.UplinkDown; down != u.down {
			u.down, u.Since = down, h.in.Now
			if down {
				h.log.WithField("gateway", u.id).WithField("cause", u.WhyDown()).Warn("uplink is down")
			} else {
				h.log.WithField("gateway", u.id).Info("uplink is back")
			}
		}
	}
	for id, u := range h.uplinks {
		if v.Node(id) == mesh.None && u.Trials == 0 && h.in.Now.Sub(u.answered) > provenFor {
			delete(h.uplinks, id)
		}
	}
}
