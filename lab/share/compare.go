package share

import (
	"math"
	"slices"
)

// A metric is one figure of a Sample.
type metric struct {
	name, unit string
	digits     int
	of         func(Sample) float64
}

var (
	throughput = metric{"throughput", "Mbit/s", 2, func(s Sample) float64 { return s.Throughput }}
	settled    = metric{"settled", "Mbit/s", 2, func(s Sample) float64 { return s.Settled }}
	loss       = metric{"loss", "%", 1, func(s Sample) float64 { return s.Loss }}
	delay      = metric{"delay", "ms", 1, func(s Sample) float64 { return s.Delay }}
	control    = metric{"control", "B/s per router", 0, func(s Sample) float64 { return s.OLSR + s.OpenFlow + s.ARP }}
	olsr       = metric{"OLSR", "B/s", 0, func(s Sample) float64 { return s.OLSR }}
	openFlow   = metric{"OpenFlow", "B/s", 0, func(s Sample) float64 { return s.OpenFlow }}
	arp        = metric{"ARP", "B/s", 0, func(s Sample) float64 { return s.ARP }}
	cpu        = metric{"CPU", "%", 0, func(s Sample) float64 { return s.CPU }}
	detours    = metric{"detours", "", 1, func(s Sample) float64 { return s.Detours }}
	connected  = metric{"connected", "%", 0, func(s Sample) float64 { return s.Connected }}
)

// A summary is the mean and the sample standard deviation of two or more values.
type summary struct{ mean, spread float64 }

func summarise(values []float64) (s summary) {
	n := float64(len(values))
	for _, v := range values {
		s.mean += v / n
	}
	for _, v := range values {
		s.spread += (v - s.mean) * (v - s.mean) / (n - 1)
	}
	s.spread = math.Sqrt(s.spread)
	return s
}

func (m metric) in(c Cell) summary {
	var values []float64
	for _, s := range c.Samples {
		values = append(values, m.of(s))
	}
	return summarise(values)
}

func (r Results) find(routers, percent int, mobile bool) (Cell, bool) {
	i := slices.IndexFunc(r, func(c Cell) bool { return c.Routers == routers && c.Percent == percent && c.Mobile == mobile })
	if i < 0 {
		return Cell{}, false
	}
	return r[i], true
}

// baseline returns OLSR alone on the same trials as a cell with hybrid routers.
func (r Results) baseline(c Cell) (Cell, bool) {
	alone, found := r.find(c.Routers, 0, c.Mobile)
	return alone, found && c.Percent > 0
}

// gain returns by how many percent of its mean each trial's figure is above that of OLSR alone.
func (m metric) gain(c, alone Cell) summary {
	var gains []float64
	for i, s := range c.Samples {
		gains = append(gains, 100*(m.of(s)-m.of(alone.Samples[i]))/max(m.in(alone).mean, 1e-9))
	}
	return summarise(gains)
}

// A Comparison sets a mean of one cell beside that of OLSR alone.
type Comparison struct {
	Cell         Cell
	Metric, Unit string
	Value, Alone float64
	// Limit is Alone, made worse by the larger of the two standard deviations. Floor says that Value must not be below it, else not above.
	Limit float64
	Floor bool
}

// Worse reports whether o2o is worse than OLSR alone by more than the spread.
func (c Comparison) Worse() bool {
	if c.Floor {
		return c.Value < c.Limit
	}
	return c.Value > c.Limit
}

// Comparisons holds the throughput, the loss and the delay of every cell with hybrid routers against OLSR alone.
// Control traffic is not among them: o2o adds to OLSR's by design, and pays for it in airtime.
func (r Results) Comparisons() (all []Comparison) {
	for _, c := range r {
		all = append(all, r.compare(c)...)
	}
	return all
}

func (r Results) compare(c Cell) (all []Comparison) {
	alone, found := r.baseline(c)
	if !found {
		return nil
	}
	for _, m := range []metric{throughput, loss, delay} {
		ours, theirs := m.in(c), m.in(alone)
		margin, floor := max(ours.spread, theirs.spread), m.name == throughput.name
		if floor {
			margin = -margin
		}
		all = append(all, Comparison{c, m.name, m.unit, ours.mean, theirs.mean, theirs.mean + margin, floor})
	}
	return all
}
