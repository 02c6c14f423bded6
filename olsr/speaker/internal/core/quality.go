package core

import "time"

// Cost is ETX in olsrd's fixed point, in which 1024 is a link without loss.
type Cost int64

const (
	costUnit Cost = 1024
	// Broken is the cost of a link that carries no routes.
	Broken Cost = 1 << 22
)

// ETX returns c as an expected number of transmissions.
func (c Cost) ETX() float64 { return float64(c) / float64(costUnit) }

const (
	perfect = 255
	// minUseful is a delivery rate of a tenth, below which olsrd gives a link up.
	minUseful = perfect / 10
)

func linkCost(lq, nlq uint8) Cost {
	if lq < minUseful || nlq < minUseful {
		return Broken
	}
	return costUnit * perfect * perfect / (Cost(lq) * Cost(nlq))
}

const (
	// windowSeconds is how long olsrd's etx_ff remembers a loss.
	windowSeconds = 32
	// maxGap is the largest step in packet numbers that is taken for loss and
	// not for a restart.
	maxGap = 256
	// credit is the number of received packets that a new link starts with.
	// It makes the link usable at once, and one early loss moves no route.
	credit = 16
)

// lossMeter measures a link's delivery rate from gaps in packet numbers.
type lossMeter struct {
	start   time.Time
	second  int64 // of the newest bucket, counted from start
	buckets [windowSeconds]bucket
	lastSeq uint16
	heard   time.Time
	full    bool // a whole window has passed
}

type bucket struct{ received, sent int64 }

func newLossMeter(now time.Time, seq uint16) lossMeter {
	return lossMeter{start: now, heard: now, lastSeq: seq, buckets: [windowSeconds]bucket{{credit, credit}}}
}

// slide empties the buckets that have left the window, and returns the newest.
func (m *lossMeter) slide(now time.Time) *bucket {
	second := int64(now.Sub(m.start) / time.Second)
	for s := max(m.second, second-windowSeconds) + 1; s <= second; s++ {
		m.buckets[s%windowSeconds] = bucket{}
	}
	m.second = max(m.second, second)
	return &m.buckets[m.second%windowSeconds]
}

func (m *lossMeter) count(now time.Time, seq uint16) {
	gap := seq - m.lastSeq
	if gap == 0 {
		return
	}
	if gap > maxGap {
		gap = 1
	}
	b := m.slide(now)
	b.received++
	b.sent += int64(gap)
	m.lastSeq, m.heard = seq, now
}

// quality returns the delivery rate. Silence shows no gap yet, so once two
// HELLOs are overdue it counts as loss for its share of the window.
func (m *lossMeter) quality(now time.Time, helloInterval time.Duration) uint8 {
	const window = windowSeconds * time.Second
	m.slide(now)
	var sum bucket
	for _, b := range m.buckets {
		sum.received += b.received
		sum.sent += b.sent
	}
	if sum.sent == 0 {
		return 0
	}
	q := perfect * sum.received / sum.sent
	if silence := now.Sub(m.heard); silence > helloInterval*5/2 {
		q = q * int64(max(window-silence, 0)) / int64(window)
	}
	return uint8(q)
}

// damp returns the quality to announce after old. It ignores a change of less
// than a tenth, so that routes hold still. That would leave a lossy link looking
// better than it is, so its first full window is taken as measured.
func (m *lossMeter) damp(old, measured uint8) uint8 {
	firstFull := !m.full && m.second >= windowSeconds
	m.full = m.full || firstFull
	if measured == perfect || firstFull && old != perfect || max(old, measured)-min(old, measured) > old/10 {
		return measured
	}
	return old
}
