package monitor

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
)

const (
	// A Load is used for loadLasts, and for perStream longer for each of its streams, before the rates are added up again.
	loadLasts, perStream = 100 * time.Millisecond, 250 * time.Microsecond
	// maxStreams keeps the adding to some tens of milliseconds. The slowest streams are left out.
	maxStreams = 2000
)

// Load is how full the mesh is at one moment. Its nodes are those of one View.
type Load struct {
	// Streams holds those that carry traffic or are expected to, the fastest first.
	Streams []*Carried

	monitor    *Monitor
	view       *mesh.View
	made       time.Time
	configured map[mesh.Step]LinkConfig
	links      map[mesh.Step]*link
	used, most Use // to be expected; and if every tie of OLSR falls the worst way
}

// Use gives for each medium the part of its time that is taken.
type Use map[Medium]float64

// Carried is a stream as a part of a Load.
type Carried struct {
	Gauge *Gauge
	Way   Way
	// Rate is the measured one, or the expected one if that is more.
	Rate float64
	Use  Use

	most Use
}

// Load returns the current load.
func (m *Monitor) Load() *Load {
	v := m.net.View()
	if m.load != nil && m.load.view == v && m.now.Sub(m.load.made) < loadLasts+time.Duration(len(m.load.Streams))*perStream {
		return m.load
	}
	l := &Load{
		monitor: m, view: v, made: m.now, configured: map[mesh.Step]LinkConfig{}, links: map[mesh.Step]*link{}, used: Use{}, most: Use{},
	}
	for _, c := range m.cfg.Links {
		a, b := v.Node(c.A), v.Node(c.B)
		l.configured[mesh.Step{From: a, To: b}], l.configured[mesh.Step{From: b, To: a}] = c, c
	}
	gauges := slices.SortedFunc(maps.Keys(m.busy), fastestFirst)
	for _, g := range gauges[:min(len(gauges), maxStreams)] {
		if way := g.Stream.Way(); way.Kind != "" {
			c := &Carried{Gauge: g, Way: way, Rate: max(g.rate, g.expected)}
			l.Streams = append(l.Streams, c)
			l.add(c, 1)
		}
	}
	l.addUnseen()
	m.load = l
	return l
}

func fastestFirst(a, b *Gauge) int {
	return cmp.Or(cmp.Compare(max(b.rate, b.expected), max(a.rate, a.expected)), cmp.Compare(a.id, b.id))
}

func (l *Load) link(s mesh.Step) *link {
	if l.links[s] == nil {
		l.links[s] = l.monitor.describe(l.view, s, l.configured[s])
	}
	return l.links[s]
}

// add puts a stream on its links or, with a sign of -1, takes it off.
func (l *Load) add(c *Carried, sign int) {
	pairs := make([][2]mesh.Node, len(c.Way.Steps))
	for i, s := range c.Way.Steps {
		pairs[i] = [2]mesh.Node{s.From, s.To}
	}
	c.Use, c.most = Use{}, l.MostUse(c.Way.Steps, c.Rate)
	for medium, part := range c.most {
		l.most[medium] += float64(sign) * part
	}
	for i, share := range shares(pairs, c.Way.Copied) {
		link := l.link(c.Way.Steps[i])
		link.rate += float64(sign) * share * c.Gauge.rate
		if link.flows += sign; link.capacity == 0 {
			continue
		}
		for _, medium := range link.media {
			c.Use[medium] += share * c.Rate / link.capacity
			l.used[medium] += float64(sign) * share * c.Rate / link.capacity
		}
	}
}

// addUnseen adds what radios report beyond the streams, such as traffic for the routers' own addresses.
func (l *Load) addUnseen() {
	m, v := l.monitor, l.view
	for router, r := range m.reports {
		n := v.Node(router)
		if n == mesh.None {
			continue
		}
		for _, radio := range r.Radios {
			medium, rate := Medium{Router: v.ID(n), Interface: radio.Addr}, r.rates[radio.Port]
			var known, capacity, reported float64
			for _, in := range v.Into(n) {
				for _, s := range []mesh.Step{{From: n, To: in.From}, {From: in.From, To: n}} {
					if link := l.link(s); link.capacity > 0 && slices.Contains(link.media, medium) {
						known, capacity = known+link.rate, max(capacity, link.capacity)
						if reported = max(reported, rate.tx); s.To == n {
							reported = rate.tx + rate.rx
						}
					}
				}
			}
			if rate.nextPeak = max(rate.nextPeak, known); m.now.Sub(r.received) < settle {
				rate.peak = max(rate.peak, known)
			} else {
				rate.unseen = max(0, reported-rate.peak)
			}
			if capacity > 0 {
				l.used[medium] += rate.unseen / capacity
				l.most[medium] += rate.unseen / capacity
			}
		}
	}
}

// Used returns the part of each medium that is taken, which is above 1 if more is sent than it can carry.
// It must not be changed.
func (l *Load) Used() Use { return l.used }

// Room returns the part of a medium that is surely free, or taken by c alone.
func (l *Load) Room(m Medium, c *Carried) float64 { return 1 - l.most[m] + c.most[m] }

// MostUse returns what a rate on some links may take of each medium, whichever branch OLSR gives it at a tie.
func (l *Load) MostUse(steps []mesh.Step, rate float64) Use {
	sends, receives := Use{}, Use{}
	for _, s := range steps {
		link := l.link(s)
		for _, m := range link.media {
			side := receives
			if m.Router == l.view.ID(s.From) {
				side = sends
			}
			if link.capacity > 0 {
				side[m] = max(side[m], rate/link.capacity)
			}
		}
	}
	for m, part := range receives {
		sends[m] += part
	}
	return sends
}

// Media returns what a link takes time of.
func (l *Load) Media(s mesh.Step) []Medium { return l.link(s).media }

// Capacity returns what a link carries alone, in bit/s, or 0 if that is not known.
func (l *Load) Capacity(s mesh.Step) float64 { return l.link(s).capacity }

// Rate returns the measured rate of the streams on a link, in bit/s.
func (l *Load) Rate(s mesh.Step) float64 { return max(0, l.link(s).rate) }

// Flows returns how many of the Streams may cross a link.
func (l *Load) Flows(s mesh.Step) int { return l.link(s).flows }

// Weak reports whether a router at either end says that a link is weak.
func (l *Load) Weak(s mesh.Step) bool { return l.link(s).weak }

// Fullness returns the use of the fullest medium of a link, or 0 if its capacity is not known.
func (l *Load) Fullness(s mesh.Step) (fullest float64) {
	if link := l.link(s); link.capacity > 0 {
		for _, medium := range link.media {
			fullest = max(fullest, l.used[medium])
		}
	}
	return fullest
}

// Move records that a stream now crosses other links.
func (l *Load) Move(c *Carried, steps []mesh.Step) {
	l.add(c, -1)
	c.Way.Steps = steps
	l.add(c, 1)
}
