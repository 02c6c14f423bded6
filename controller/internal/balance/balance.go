// Package balance moves streams off links that stay congested. Time is an argument, and nothing
// here is safe for concurrent use.
package balance

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
)

const (
	// A medium is congested while it is full, if it became so this long ago and has stayed busy. The switch's
	// counters lag, so early readings of a new flow can be a quarter too low. They must not start the wait anew.
	full, busy, lasting = 0.85, 0.7, 2 * time.Second
	// relief is the most that the fullest medium of a stream may keep of its load. As every move
	// lowers the peak by that much, moves cannot go round in a circle while the rates stay.
	relief = 0.8
	// negligible is the part of a medium below which moving a stream would not help.
	negligible = 0.05
	// rest is how long a stream stays after its first move. It doubles with each, up to maxRest.
	rest, maxRest = 10 * time.Second, 10 * time.Minute

	roundEvery = 200 * time.Millisecond
	retryAfter = 2 * time.Second
	// maxSearches bounds the streams that one round looks for a way for, and maxTries the ways for each.
	maxSearches, maxTries = 8, 4
)

// A Movable is a monitor.Stream that can take another way.
type Movable interface {
	// Detour returns the cheapest sure way by a metric, if the stream may take it.
	// Take moves it there once that way is proven, and back if less than atLeast bit/s then arrive.
	Detour(mesh.Metric) (steps []mesh.Step, take func(atLeast float64), ok bool)
}

// Balancer watches the load.
type Balancer struct {
	// Moves counts the moves so far.
	Moves uint64

	monitor *monitor.Monitor
	log     logrus.FieldLogger
	now     time.Time // of the last round
	used    monitor.Use
	since   map[monitor.Medium]time.Time // when it became full
	tried   map[*monitor.Gauge]time.Time
}

// New returns a balancer.
func New(m *monitor.Monitor, log logrus.FieldLogger) *Balancer {
	return &Balancer{monitor: m, log: log, since: map[monitor.Medium]time.Time{}, tried: map[*monitor.Gauge]time.Time{}}
}

func (b *Balancer) congested(m monitor.Medium) bool {
	return b.used[m] >= full && b.now.Sub(b.since[m]) >= lasting
}

// Congested reports whether a link of the current view has a medium that stays full.
func (b *Balancer) Congested(s mesh.Step) bool {
	load := b.monitor.Load()
	return load.Capacity(s) > 0 && slices.ContainsFunc(load.Media(s), b.congested)
}

// Tick does what is due.
func (b *Balancer) Tick(now time.Time) {
	if now.Sub(b.now) < roundEvery {
		return
	}
	b.now = now
	load := b.monitor.Load()
	b.watch(load.Used())
	maps.DeleteFunc(b.tried, func(_ *monitor.Gauge, at time.Time) bool { return now.Sub(at) >= retryAfter })
	searches := 0
	for _, c := range load.Streams {
		stream, movable := c.Gauge.Stream.(Movable)
		if searches == maxSearches || !movable || !b.wantsOut(c) {
			continue
		}
		searches++
		b.tried[c.Gauge] = now
		if steps, take, peak := search(load, c, stream); take != nil {
			load.Move(c, steps)
			b.watch(load.Used())                // or the next round could see the old way still, and move a second stream off it
			take(c.Gauge.Rate() / max(1, peak)) // what arrives of it now
			c.Gauge.Detours, c.Gauge.Moved, b.Moves = c.Gauge.Detours+1, now, b.Moves+1
			b.log.WithFields(logrus.Fields{"source": c.Way.Src, "destination": c.Way.Dst, "kbit/s": int(c.Rate / 1000)}).
				Info("flow moved off a congested link")
		}
	}
}

func (b *Balancer) watch(used monitor.Use) {
	b.used = used
	maps.DeleteFunc(b.since, func(m monitor.Medium, _ time.Time) bool { return used[m] < busy })
	for m, part := range used {
		if _, known := b.since[m]; part >= full && !known {
			b.since[m] = b.now
		}
	}
}

// wantsOut reports whether a stream matters to a congested medium, and has rested.
func (b *Balancer) wantsOut(c *monitor.Carried) bool {
	if _, tried := b.tried[c.Gauge]; tried || b.now.Sub(c.Gauge.Moved) < min(rest<<min(c.Gauge.Detours, 16)/2, maxRest) {
		return false
	}
	for m, part := range c.Use {
		if part >= negligible && b.congested(m) {
			return true
		}
	}
	return false
}

// search looks for a way on which the stream fills nothing past its capacity, and meets a lower peak.
func search(load *monitor.Load, c *monitor.Carried, stream Movable) (steps []mesh.Step, take func(float64), peak float64) {
	used := load.Used()
	for m := range c.Use {
		peak = max(peak, used[m])
	}
	// tooFull judges a medium by the part of it that the stream would take.
	tooFull := func(m monitor.Medium, part float64) bool {
		return used[m]-c.Use[m]+part > relief*peak || part > c.Use[m]+1e-9 && part > load.Room(m, c)
	}
	// A relay receives and sends a stream, which no link alone shows. Such media are found by trial.
	overfilled := map[monitor.Medium]bool{}
	metric := func(s mesh.Step, etx float64) float64 {
		capacity, current := load.Capacity(s), slices.Contains(c.Way.Steps, s)
		switch {
		case !current && (capacity == 0 || load.Weak(s)):
			return math.Inf(1)
		case capacity == 0:
			return etx
		case slices.ContainsFunc(load.Media(s), func(m monitor.Medium) bool { return overfilled[m] || tooFull(m, c.Rate/capacity) }):
			return math.Inf(1)
		}
		return etx * (1 + load.Fullness(s))
	}
	for range maxTries {
		steps, take, ok := stream.Detour(metric)
		if !ok {
			break
		}
		for m, part := range load.MostUse(steps, c.Rate) {
			if tooFull(m, part) {
				overfilled[m], ok = true, false
			}
		}
		if ok {
			return steps, take, peak
		}
	}
	return nil, nil, peak
}
