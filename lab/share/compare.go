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

// excess returns by how much each trial's figure is above that of the same trial with OLSR alone.
func (m metric) excess(c, alone Cell) summary {
	var differences []float64
	for i, s := range c.Samples {
		differences = append(differences, m.of(s)-m.of(alone.Samples[i]))
	}
	return summarise(differences)
}

// gain returns the excess in percent of the mean of OLSR alone.
func (m metric) gain(c, alone Cell) summary {
	excess, percent := m.excess(c, alone), max(m.in(alone).mean, 1e-9)/100
	return summary{excess.mean / percent, excess.spread / percent}
}

// chance returns how far above zero the mean of so many differences comes by chance in one case of twenty, by Student's t.
func (s summary) chance(count int) float64 {
	t := [...]float64{6.314, 2.920, 2.353, 2.132, 2.015, 1.943, 1.895, 1.860, 1.833, 1.812} // from one degree of freedom
	return t[min(count-1, len(t))-1] * s.spread / math.Sqrt(float64(count))
}

// A Comparison sets a mean of one cell beside that of OLSR alone.
type Comparison struct {
	Cell         Cell
	Metric, Unit string
	Value, Alone float64
	// Limit is Alone, made worse by what chance or the lab's resolution explains. Floor says that Value must not be below it, else not above.
	Limit float64
	Floor bool
}

func (c Comparison) worse() bool {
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
	// The trials differ far more from each other than o2o does from OLSR alone, so each is set beside its own twin.
	// A resolution is about how closely two runs of OLSR alone agree, at rest.
	for _, m := range []struct {
		metric
		resolution float64
	}{{throughput, 0.005 * throughput.in(alone).mean}, {loss, 0.5}, {delay, 5}} {
		margin, floor := max(m.excess(c, alone).chance(len(c.Samples)), m.resolution), m.name == throughput.name
		if floor {
			margin = -margin
		}
		theirs := m.in(alone).mean
		all = append(all, Comparison{c, m.name, m.unit, m.in(c).mean, theirs, theirs + margin, floor})
	}
	return all
}
