package relay

import (
	"bytes"
	"hash/maphash"
	"slices"
	"time"

	"golang.org/x/time/rate"

	of "o2o/ovs/openflow"
)

const (
	maxHeldBytes = 256 << 10
	// maxLate bounds the memory of packets that went by OLSR. It spans a silence
	// of dead_after at the default rate five times over.
	maxLate = 8192
	// justSpoke is how long a controller's message outweighs a neighbour's word that it is late.
	justSpoke = 250 * time.Millisecond
	// lateFor is how long after the controller's echo reply its packet-out may
	// still come: frameworks answer echoes ahead of their applications.
	lateFor = 2 * time.Second
)

// holds keeps the packets that the controller has been sent and has not yet
// shown to have seen. It reads no clock.
type holds struct {
	held  []held // oldest first
	bytes int
	late  []late // oldest first
	timer *time.Timer
	pace  *rate.Limiter
}

type held struct {
	packet   of.PacketIn
	echo     uint32 // the reply to this request settles it
	deadline time.Time
}

// late is a packet that went by OLSR, and that the controller may yet send too.
type late struct {
	hash   uint64
	echo   uint32
	forget time.Time // zero until the echo is answered
}

var hashSeed = maphash.MakeSeed()

// admit applies the limits: perSecond, in bursts of as many, and maxHeldBytes.
func (h *holds) admit(size, perSecond int, now time.Time) bool {
	if h.pace == nil || h.pace.Burst() != perSecond {
		h.pace = rate.NewLimiter(rate.Limit(perSecond), perSecond)
	}
	return h.bytes+size <= maxHeldBytes && h.pace.AllowN(now, 1)
}

func (h *holds) add(p of.PacketIn, echo uint32, deadline time.Time) {
	h.held, h.bytes = append(h.held, held{p, echo, deadline}), h.bytes+len(p.Data)
}

// pop removes packets from the front while they satisfy due.
func (h *holds) pop(due func(held) bool) []held {
	n := 0
	for ; n < len(h.held) && due(h.held[n]); n++ {
		h.bytes -= len(h.held[n].packet.Data)
	}
	popped := slices.Clone(h.held[:n])
	h.held = slices.Delete(h.held, 0, n)
	return popped
}

// settle leaves the packets sent before an answered echo to the controller.
func (h *holds) settle(echo uint32, now time.Time) {
	h.pop(func(p held) bool { return int32(echo-p.echo) >= 0 })
	for i, l := range h.late {
		if l.forget.IsZero() && int32(echo-l.echo) >= 0 {
			h.late[i].forget = now.Add(lateFor)
		}
	}
}

// expire returns the packets whose time is up, and remembers them as late.
func (h *holds) expire(now time.Time) []held {
	expired := h.pop(func(p held) bool { return !now.Before(p.deadline) })
	for _, p := range expired {
		h.gone(p.packet.Data, p.echo)
	}
	return expired
}

// gone remembers a frame that the controller must not send again.
func (h *holds) gone(frame []byte, echo uint32) {
	h.late = append(h.late, late{hash: maphash.Bytes(hashSeed, frame), echo: echo})
	h.late = h.late[max(0, len(h.late)-maxLate):]
}

// taken stops holding a frame that the controller has sent on.
func (h *holds) taken(frame []byte) {
	if i := slices.IndexFunc(h.held, func(p held) bool { return bytes.Equal(p.packet.Data, frame) }); i >= 0 {
		h.held, h.bytes = slices.Delete(h.held, i, i+1), h.bytes-len(frame)
	}
}

// alreadySent reports, once for each time that it was, whether a frame went by OLSR.
func (h *holds) alreadySent(frame []byte, now time.Time) bool {
	for len(h.late) > 0 && !h.late[0].forget.IsZero() && now.After(h.late[0].forget) {
		h.late = h.late[1:]
	}
	if len(h.late) == 0 {
		return false
	}
	hash := maphash.Bytes(hashSeed, frame)
	i := slices.IndexFunc(h.late, func(l late) bool { return l.hash == hash })
	if i >= 0 {
		h.late = slices.Delete(h.late, i, i+1)
	}
	return i >= 0
}

// arm sets the timer for the oldest packet on hold.
func (s *Session) arm() {
	if len(s.holds.held) == 0 {
		return
	}
	wait := time.Until(s.holds.held[0].deadline)
	if s.holds.timer != nil {
		s.holds.timer.Reset(wait)
		return
	}
	s.holds.timer = time.AfterFunc(wait, func() {
		defer s.lock()()
		s.expire(time.Now())
		s.arm()
	})
}

// expire forwards the packets that are due by then, and has the neighbours told.
func (s *Session) expire(by time.Time) {
	packets := s.holds.expire(by)
	if s.release(packets); len(packets) > 0 && time.Since(s.toldAt) >= s.relay.settings.Hold/2 {
		s.toldAt = time.Now()
		go s.relay.late()
	}
}

// Hurry takes a neighbour's word that the controller is late, unless it has just
// spoken, and until it speaks. Else a packet would wait hold at each router on its way.
func (r *Relay) Hurry() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if s := r.session; s != nil && s.state.Established && !s.hurried && time.Since(s.state.Heard) >= min(r.settings.Hold/2, justSpoke) {
		s.hurried = true
		s.probe()
		s.expire(time.Now().Add(r.settings.Hold))
	}
}

func (s *Session) releaseAll() { s.release(s.holds.pop(func(held) bool { return true })) }

func (s *Session) release(packets []held) {
	for _, p := range packets {
		s.relay.counters.Late++
		s.relay.byOLSR(p.packet)
	}
}
