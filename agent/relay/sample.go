package relay

import (
	"maps"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	of "o2o/ovs/openflow"
)

const (
	// sampleLen holds the Ethernet, IPv4 and transport headers.
	sampleLen = 128
	// sampleRate, a second and in a burst, is apart from the packet-in rate: samples must not push new flows out.
	sampleRate  = 50
	sampleEvery = time.Second
	// A pair is sampled from its packet number worthSampling on, and counted anew after a pause. A sample and
	// the rule that follows it take about as many frames, on each hop to the controller and for each router on the way.
	worthSampling = 8
	samplePause   = 2 * time.Second
	// maxSampled bounds the pairs that are counted. Further ones are sampled from their first packet,
	// so that the controller learns of the crowd, and can stop the copies.
	maxSampled = 1024
)

// A sampler thins out the packet-ins that are copies. It reads no clock.
type sampler struct {
	pairs map[addressPair]tally
	swept time.Time
	pace  *rate.Limiter
}

// An addressPair is an IPv4 source and destination. All other frames share the zero value.
type addressPair struct{ src, dst netip.Addr }

type tally struct {
	packets    int // up to worthSampling
	seen, sent time.Time
}

// take returns the headers of a frame that is to be sent, and else nil.
func (s *sampler) take(frame []byte, now time.Time) []byte {
	if s.pairs == nil {
		s.pairs, s.pace = map[addressPair]tally{}, rate.NewLimiter(sampleRate, sampleRate)
	}
	if now.Sub(s.swept) >= samplePause {
		maps.DeleteFunc(s.pairs, func(_ addressPair, t tally) bool { return now.Sub(t.seen) >= samplePause })
		s.swept = now
	}
	pair := pairOf(frame)
	t, known := s.pairs[pair]
	if now.Sub(t.seen) >= samplePause {
		t = tally{}
	}
	t.packets, t.seen = min(t.packets+1, worthSampling), now
	crowded := !known && len(s.pairs) >= maxSampled
	due := (crowded || t.packets == worthSampling) && now.Sub(t.sent) >= sampleEvery && s.pace.AllowN(now, 1)
	if due {
		t.sent = now
	}
	if !crowded {
		s.pairs[pair] = t
	}
	if !due {
		return nil
	}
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
