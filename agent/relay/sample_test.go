package relay

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"
	"time"
)

func frameBetween(source, destination uint32) []byte {
	frame := make([]byte, 1500)
	frame[12] = 0x08
	binary.BigEndian.PutUint32(frame[26:], source)
	binary.BigEndian.PutUint32(frame[30:], destination)
	return frame
}

func TestSamplesAreHeadersOnceASecondForEachPair(t *testing.T) {
	var s sampler
	start := time.Unix(1000, 0)
	for _, c := range []struct {
		ms    int
		frame []byte
		want  int
	}{
		{0, frameBetween(1, 2), 128},
		{1, frameBetween(1, 2), 0},
		{2, frameBetween(2, 1)[:60], 60},
		{3, frameBetween(1, 3), 128},
		{4, frameBetween(1, 3)[:20], 20},
		{999, frameBetween(1, 2), 0},
		{1000, frameBetween(1, 2), 128},
	} {
		if got := len(s.take(c.frame, start.Add(time.Duration(c.ms)*time.Millisecond))); got != c.want {
			t.Errorf("at %d ms: %d bytes, want %d", c.ms, got, c.want)
		}
	}
}

func TestSamplesOfAScanAreBounded(t *testing.T) {
	var s sampler
	rng, now, sent := rand.New(rand.NewPCG(1, 2)), time.Unix(1000, 0), 0
	for range 20_000 { // 20 s
		now = now.Add(time.Millisecond)
		if s.take(frameBetween(1, rng.Uint32()), now) != nil {
			sent++
		}
		if len(s.sent) > maxSampled {
			t.Fatalf("%d pairs are remembered", len(s.sent))
		}
	}
	if sent < 20*sampleRate || sent > 21*sampleRate {
		t.Errorf("%d samples in 20 s", sent)
	}
}
