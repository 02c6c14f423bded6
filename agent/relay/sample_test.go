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

func TestSamplesAreHeadersOnceASecondForEachPairThatLasts(t *testing.T) {
	var s sampler
	start := time.Unix(1000, 0)
	for _, c := range []struct {
		ms, count int
		frame     []byte
		want      int // bytes
	}{
		{0, 7, frameBetween(1, 2), 0},
		{0, 1, frameBetween(1, 2), 128},
		{1, 100, frameBetween(1, 2), 0},
		{2, 7, frameBetween(2, 1), 0},
		{3, 8, frameBetween(1, 3)[:60], 60},
		{4, 20, make([]byte, 20), 20},
		{999, 1, frameBetween(1, 2), 0},
		{1000, 1, frameBetween(1, 2), 128},
		{2001, 1, frameBetween(2, 1), 128}, // a slow flow counts up too
		{3000, 7, frameBetween(1, 2), 0},   // after a pause
	} {
		got := 0
		for range c.count {
			got += len(s.take(c.frame, start.Add(time.Duration(c.ms)*time.Millisecond)))
		}
		if got != c.want {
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
		if len(s.pairs) > maxSampled {
			t.Fatalf("%d pairs are remembered", len(s.pairs))
		}
	}
	if sent < 19*sampleRate || sent > 21*sampleRate { // the first second only fills the table
		t.Errorf("%d samples in 20 s", sent)
	}
}
