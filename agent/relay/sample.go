package relay

import (
	"maps"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"o2o/internal/ipv4"
	of "o2o/ovs/openflow"
)

const (
	// sampleLen holds the Ethernet, IPv4 and transport headers.
	sampleLen = 128
	// sampleRate, a second and in a burst, is apart from the packet-in rate: samples must not push new flows out.
	sampleRate  = 50
	sampleEvery = time.Second
	// maxSampled is more than sampleRate admits within sampleEvery, so a sweep always makes room.
	maxSampled = 4 * sampleRate
)

// A sampler thins out the packet-ins that are copies. It reads no clock.
type sampler struct {
	sent map[addressPair]time.Time
	pace *rate.Limiter
}

// An addressPair is an IPv4 source and destination. All other frames share the zero value.
type addressPair struct{ src, dst netip.Addr }

// take returns the headers of a frame that is to be sent, and else nil.
func (s *sampler) take(frame []byte, now time.Time) []byte {
	if s.sent == nil {
		s.sent, s.pace = map[addressPair]time.Time{}, rate.NewLimiter(sampleRate, sampleRate)
	}
	var pair addressPair
	pair.src, pair.dst, _ = ipv4.Addresses(frame)
	if now.Sub(s.sent[pair]) < sampleEvery || !s.pace.AllowN(now, 1) {
		return nil
	}
	if len(s.sent) >= maxSampled {
		maps.DeleteFunc(s.sent, func(_ addressPair, at time.Time) bool { return now.Sub(at) >= sampleEvery })
	}
	s.sent[pair] = now
	return frame[:min(len(frame), sampleLen)]
}

// sample sends a copy's headers, or nothing: the packet itself has gone on.
func (s *Session) sample(p of.PacketIn, now time.Time) {
	if s.out.size() > maxHeldBytes {
		return
	}
	if p.Data = s.sampler.take(p.Data, now); p.Data != nil {
		s.send(0, shownPacketIn(p))
	}
}
