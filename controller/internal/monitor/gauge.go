package monitor

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
)

// The constants of adaptive polling: a rule that has counted fewer than quietBytes in its interval
// is polled slowDown times less often, and one with more than busyBytes speedUp times more.
const (
	quietBytes, busyBytes = 32 << 10, 256 << 10
	slowDown, speedUp     = 2, 4
)

const (
	// lag is by how much a counter may be behind: Open vSwitch updates them every 500 ms.
	lag = 550 * time.Millisecond
	// So a rate is taken over window at least, and over steadyWindow if it has not changed.
	window, steadyWindow = 2500 * time.Millisecond, 10 * time.Second
	// lastWords is how long a closed gauge waits for the removal of its rule.
	lastWords = 2 * time.Second
)

// A Stream is one direction of a flow.
type Stream interface {
	// Way says where the packets go in the current view. The zero Way leaves the stream uncounted.
	Way() Way
}

// A Way describes a stream.
type Way struct {
	Kind                api.Kind
	Source, Destination string
	Gateway             netip.Addr
	Steered             bool
	// Steps holds each link that the packets may cross. The first one starts at the source.
	Steps []mesh.Step
	// Copied says that the way is a tree, in which each step carries all the packets.
	Copied bool

	// Src and Dst are addresses that its packets may have, for a probe. With none, it is not probed.
	Src, Dst netip.Addr
}

// A Gauge measures a stream by the counters of one rule at a time.
type Gauge struct {
	Stream Stream
	// Delay is what a probe found at Probed.
	Delay  time.Duration
	Probed time.Time
	// Detours counts its moves off congested links, and its rest from them runs from Moved.
	Detours int
	Moved   time.Time
	// Read is when its counter was last read. Packets last passed between Began and Ended, which are zero if none has.
	Read, Began, Ended time.Time

	monitor *Monitor
	id      uint64
	since   time.Time
	closed  bool
	shares  []share  // of the links that it crossed last
	carried *Carried // nil unless it is in the load
	counts  bool     // the load's pass has it among the fastest

	poller   *poller // nil without a rule
	cookie   uint64
	interval time.Duration
	due      time.Time

	samples        []sample // of the current rule, oldest first
	counter, total uint64
	inherits       bool // the rule may have begun with the counters of one that was never read
	rate, expected float64
}

type sample struct {
	age   time.Duration
	bytes uint64
}

func (s sample) rateTo(later sample) float64 {
	return float64(later.bytes-s.bytes) / (later.age - s.age).Seconds()
}

// NewGauge returns a gauge that follows no rule yet. It must be closed.
func (m *Monitor) NewGauge(s Stream) *Gauge {
	m.lastID++
	return &Gauge{Stream: s, monitor: m, id: m.lastID, since: m.now, Read: m.now}
}

// Follow names the rule that counts the stream from now on. Fresh says that it counts from zero;
// a rule that replaces another goes on with that one's counters.
func (g *Gauge) Follow(router netip.Addr, cookie uint64, fresh bool) {
	m := g.monitor
	if g.poller != nil && g.poller.router == router && g.cookie == cookie {
		return
	}
	rate, continues := g.rate, g.poller != nil && g.poller.router == router && !fresh
	g.detach()
	g.samples = g.samples[:0]
	if !continues {
		g.counter, g.inherits = 0, !fresh
	}
	if fresh {
		g.samples = append(g.samples, sample{})
	}
	// A rate takes two polls, so the first comes soon.
	if m.pollers[router] == nil {
		m.pollers[router] = &poller{router: router, gauges: map[uint64]*Gauge{}, next: m.now.Add(m.cfg.MinInterval / 4)}
	}
	g.poller, g.cookie, g.interval, g.due = m.pollers[router], cookie, m.cfg.MinInterval, m.now.Add(m.cfg.MinInterval/2)
	g.poller.gauges[cookie] = g
	g.setRate(rate) // until the new rule has told its own
}

// Expect has the stream load its links with at least a rate, in bit/s.
func (g *Gauge) Expect(rate float64) {
	g.expected = rate
	g.setRate(g.rate)
}

// Hurry has the rule polled in its router's next round.
func (g *Gauge) Hurry() {
	if !g.closed {
		g.due, g.interval = g.monitor.now, g.monitor.cfg.MinInterval
	}
}

// Rate returns the measured rate in bit/s.
func (g *Gauge) Rate() float64 { return g.rate }

// Total returns the bytes that have been counted.
func (g *Gauge) Total() uint64 { return g.total }

// Close ends the measurement. Call it while the stream still has its Way.
func (g *Gauge) Close() {
	if g.closed {
		return
	}
	g.expected = 0
	g.setRate(0)
	if g.poller != nil {
		g.locate()
		g.due = g.monitor.now.Add(lastWords)
		g.monitor.closed = append(g.monitor.closed, g)
	}
	g.closed = true
}

func (g *Gauge) detach() {
	if p := g.poller; p != nil {
		delete(p.gauges, g.cookie)
		if len(p.gauges) == 0 {
			delete(g.monitor.pollers, p.router)
		}
	}
	g.poller = nil
	g.setRate(0)
}

func (g *Gauge) setRate(rate float64) {
	m := g.monitor
	g.rate = rate
	if rate > 0 || g.expected > 0 {
		m.busy[g] = true
	} else {
		delete(m.busy, g)
	}
}

func (g *Gauge) locate() {
	if g.carried != nil {
		g.shares = g.carried.shares
	} else {
		g.shares = g.monitor.shares(g.monitor.net.View(), g.Stream.Way())
	}
}

// read takes the rule's counter, and adapts the interval.
func (g *Gauge) read(age time.Duration, bytes uint64) {
	m := g.monitor
	if bytes < g.counter { // the rule was lost and put back
		g.counter, g.samples = 0, g.samples[:0]
	}
	if !g.inherits && bytes > g.counter {
		if !g.closed {
			g.locate()
		}
		g.total, g.Began, g.Ended = g.total+bytes-g.counter, g.Read.Add(-lag), m.now
		for _, s := range g.shares {
			s.bytes += uint64(s.part * float64(bytes-g.counter))
		}
	}
	g.counter, g.inherits, g.Read = bytes, false, m.now
	if g.closed {
		return
	}
	g.samples = slices.DeleteFunc(g.samples, func(s sample) bool { return s.age >= age })
	if n := len(g.samples); n > 0 {
		last := g.samples[n-1]
		// The counter of a rule that has just begun lags, so its start is a mark only while there is no other.
		for len(g.samples) > 1 && (age-g.samples[1].age >= steadyWindow || g.samples[0].age == 0 && age-g.samples[1].age >= window/3) {
			g.samples = g.samples[1:]
		}
		g.setRate(8 * byteRate(g.samples, sample{age, bytes}))
		if age-last.age > lag || last.age > 0 {
			// A pause between bursts is no reason to look less often: the low rate would be shown for longer than the high one.
			latest := sample{age, bytes}
			g.interval = m.cfg.adapt(g.interval, max(last.rateTo(latest), g.samples[0].rateTo(latest)))
		}
	}
	// A router that answers more often than it is asked must not make this grow.
	const mostSamples = 64
	g.samples = append(g.samples[max(0, len(g.samples)-mostSamples):], sample{age, bytes})
	g.due = m.now.Add(g.interval)
}

// byteRate returns the rate up to the latest sample, from as far back as the lag explains all that differs from it.
func byteRate(earlier []sample, latest sample) (rate float64) {
	for i, from := range earlier {
		rate = from.rateTo(latest)
		changed := slices.ContainsFunc(earlier[i+1:], func(s sample) bool {
			return math.Abs(float64(s.bytes-from.bytes)-rate*(s.age-from.age).Seconds()) > rate*lag.Seconds()
		})
		if !changed || latest.age-earlier[i+1].age < window {
			break
		}
	}
	return rate
}

// adapt returns the interval that follows one in which a rule counted so many bytes a second.
func (c Config) adapt(interval time.Duration, byteRate float64) time.Duration {
	switch bytes := byteRate * interval.Seconds(); {
	case bytes < quietBytes:
		interval *= slowDown
	case bytes > busyBytes:
		interval /= speedUp
	}
	return min(max(interval, c.MinInterval), c.MaxInterval)
}

// A share is the part of a stream to expect on a link.
type share struct {
	*tally
	part float64
}

func (m *Monitor) shares(v *mesh.View, way Way) []share {
	shares := make([]share, len(way.Steps))
	for i, part := range split(way.Steps, way.Copied) {
		shares[i] = share{m.tally(v.ID(way.Steps[i].From), v.ID(way.Steps[i].To)), part}
	}
	return shares
}

// split returns the part of a stream on each of its steps. Where OLSR has a tie, each branch is as likely as another.
func split(steps []mesh.Step, copied bool) []float64 {
	parts := slices.Repeat([]float64{1}, len(steps))
	if copied {
		return parts
	}
	branches, before := map[mesh.Node]float64{}, map[mesh.Node][]mesh.Node{}
	for _, s := range steps {
		branches[s.From]++
		before[s.To] = append(before[s.To], s.From)
	}
	sends := make(map[mesh.Node]float64, len(branches)) // on each branch
	var each func(mesh.Node) float64
	each = func(n mesh.Node) float64 {
		if _, known := sends[n]; !known {
			sends[n] = 0 // what a loop brings back
			arrives := 1.0
			if n != steps[0].From {
				arrives = 0
				for _, previous := range before[n] {
					arrives += each(previous)
				}
			}
			sends[n] = min(arrives, 1) / branches[n]
		}
		return sends[n]
	}
	for i, s := range steps {
		parts[i] = each(s.From)
	}
	return parts
}
