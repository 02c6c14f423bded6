package monitor

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
)

const (
	// The streams are summed in passes. After one, the load holds for loadLasts, and for perStream longer for each stream.
	loadLasts, perStream = 100 * time.Millisecond, 250 * time.Microsecond
	// A pass pauses for turnEvery after each stepsPerTurn, which take some milliseconds.
	turnEvery, stepsPerTurn = 25 * time.Millisecond, 2500
	// maxStreams keeps a pass short. The slowest streams are left out.
	maxStreams = 2000
)

// Load is how full the mesh is. It is a running sum: a stream counts as a pass last found it,
// which in a large mesh may be seconds ago. Its nodes are those of the View at the last call of Monitor.Load.
type Load struct {
	// Streams holds those that carry traffic or are expected to, the fastest first.
	Streams []*Carried

	monitor    *Monitor
	view       *mesh.View
	configured map[mesh.Step]LinkConfig
	links      map[mesh.Step]*link
	used, most Use // to be expected; and if every tie of OLSR falls the worst way
	unseen     Use // the part of both that is no stream's

	passing bool
	fastest []*Gauge // those that the pass sums
	queue   []*Gauge // what it has yet to sum or take off
	due     time.Time
}

// Use gives for each medium the part of its time that is taken.
type Use map[Medium]float64

func (u Use) add(other Use, sign float64) {
	for medium, part := range other {
		if sum := u[medium] + sign*part; sum > 1e-12 {
			u[medium] = sum
		} else {
			delete(u, medium) // only rounding is left
		}
	}
}

// Carried is a stream as a part of a Load.
type Carried struct {
	Gauge *Gauge
	// Way has no Steps from a change of the view until a pass comes to the stream.
	Way Way
	// Rate is the measured one, or the expected one if that is more.
	Rate float64
	Use  Use

	most     Use
	measured float64
	shares   []share
}

// Load returns the current load.
func (m *Monitor) Load() *Load {
	l := m.load
	if v := m.net.View(); v != l.view {
		l.setView(v)
	} else if m.now.Before(l.due) {
		return l
	}
	work := 0
	if !l.passing {
		l.startPass()
		work = len(m.busy) / 4 // for sorting them
	}
	l.used = maps.Clone(l.used) // callers keep what Used returned
	for ; len(l.queue) > 0 && work < stepsPerTurn; l.queue = l.queue[1:] {
		work += l.sum(l.queue[0])
	}
	l.Streams = make([]*Carried, 0, len(l.fastest))
	for _, g := range l.fastest {
		if g.carried != nil {
			l.Streams = append(l.Streams, g.carried)
		}
	}
	l.due = m.now.Add(turnEvery)
	if len(l.queue) == 0 && work < stepsPerTurn/2 {
		l.addUnseen()
		l.passing, l.due = false, m.now.Add(loadLasts+time.Duration(len(l.Streams))*perStream)
	}
	return l
}

// setView drops what holds the old view's nodes. The sums go by address, and stay.
func (l *Load) setView(v *mesh.View) {
	l.view, l.configured, l.links = v, map[mesh.Step]LinkConfig{}, map[mesh.Step]*link{}
	for _, c := range l.monitor.cfg.Links {
		a, b := v.Node(c.A), v.Node(c.B)
		l.configured[mesh.Step{From: a, To: b}], l.configured[mesh.Step{From: b, To: a}] = c, c
	}
	for _, c := range l.Streams {
		c.Way.Steps = nil
	}
}

// startPass queues the streams that have to go, and then the fastest.
func (l *Load) startPass() {
	busy := slices.SortedFunc(maps.Keys(l.monitor.busy), fastestFirst)
	l.fastest = busy[:min(len(busy), maxStreams)]
	for _, c := range l.Streams {
		c.Gauge.counts = false
	}
	for _, g := range l.fastest {
		g.counts = true
	}
	for _, c := range l.Streams {
		if !c.Gauge.counts {
			l.queue = append(l.queue, c.Gauge)
		}
	}
	l.passing, l.queue = true, append(l.queue, l.fastest...)
	clear(l.links)
}

// sum brings a stream's part of the load up to date, and returns the work that it took, in steps.
func (l *Load) sum(g *Gauge) (work int) {
	c := cmp.Or(g.carried, &Carried{Gauge: g})
	l.apply(c, -1)
	g.carried = nil
	if !g.counts || !l.monitor.busy[g] {
		return 1 + len(c.shares)/2
	}
	if c.Way.Steps == nil {
		work = l.view.Len() / 3 // the first way in a view may need a search of the whole mesh
	}
	*c = Carried{Gauge: g, Way: g.Stream.Way(), Rate: max(g.rate, g.expected)}
	if c.Way.Kind != "" {
		g.carried = c
		l.place(c)
	}
	return work + 1 + len(c.shares)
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

// place puts a stream on the links of its way.
func (l *Load) place(c *Carried) {
	c.measured, c.shares, c.most = c.Gauge.rate, l.monitor.shares(l.view, c.Way), l.MostUse(c.Way.Steps, c.Rate)
	c.Use = make(Use, len(c.most))
	for i, s := range c.Way.Steps {
		if link := l.link(s); link.capacity > 0 {
			for _, medium := range link.media {
				c.Use[medium] += c.shares[i].part * c.Rate / link.capacity
			}
		}
	}
	l.apply(c, 1)
}

// apply adds a stream to the sums or, with a sign of -1, takes it off.
func (l *Load) apply(c *Carried, sign int) {
	l.used.add(c.Use, float64(sign))
	l.most.add(c.most, float64(sign))
	for _, s := range c.shares {
		s.rate += float64(sign) * s.part * c.measured
		s.flows += sign
		if s.flows == 0 {
			s.rate = 0 // only rounding is left
		}
	}
}

// addUnseen adds what radios report beyond the streams, such as traffic for the routers' own addresses.
func (l *Load) addUnseen() {
	m, v, unseen := l.monitor, l.view, Use{}
	for router, r := range m.reports {
		n := v.Node(router)
		if n == mesh.None {
			continue
		}
		for _, radio := range r.Radios {
			medium, rate := Medium{Router: v.ID(n), Interface: radio.Addr}, r.rates[radio.Port]
			var known, capacity, reported float64
			var in, out []*link
			for _, neighbour := range v.Into(n) {
				sent, received := l.link(mesh.Step{From: n, To: neighbour.From}), l.link(mesh.Step{From: neighbour.From, To: n})
				if sent.capacity == 0 || sent.sender != medium {
					continue
				}
				in, out = append(in, received), append(out, sent)
				if slices.Contains(sent.media, medium) {
					known, capacity, reported = known+sent.rate, max(capacity, sent.capacity), max(reported, rate.tx)
				}
				if received.capacity > 0 && slices.Contains(received.media, medium) {
					known, capacity, reported = known+received.rate, max(capacity, received.capacity), rate.tx+rate.rx
				}
			}
			rate.next.raise(known, in, out)
			if m.now.Sub(r.received) < settle {
				rate.peak.raise(known, in, out)
			} else {
				rate.unseen = max(0, reported-rate.peak.total)
				m.credit(rate, in, out)
			}
			if capacity > 0 {
				unseen[medium] += rate.unseen / capacity
			}
		}
	}
	for _, sum := range []Use{l.used, l.most} {
		sum.add(l.unseen, -1)
		sum.add(unseen, 1)
	}
	l.unseen = unseen
}

// Used returns the part of each medium that is taken, which is above 1 if more is sent than it can carry.
// It must not be changed.
func (l *Load) Used() Use { return l.used }

// Room returns the part of a medium that is surely free, or taken by c alone.
func (l *Load) Room(m Medium, c *Carried) float64 { return 1 - l.most[m] + c.most[m] }

// MostUse returns what a rate on some links may take of each medium, whichever branch OLSR gives it at a tie.
func (l *Load) MostUse(steps []mesh.Step, rate float64) Use {
	sends, receives := make(Use, len(steps)/2), make(Use, len(steps)/2)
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
	if c.Gauge.carried == c {
		l.apply(c, -1)
		c.Way.Steps = steps
		l.place(c)
	}
}
