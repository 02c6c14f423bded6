package telemetry

import (
	"math"
	"slices"
	"time"

	"golang.org/x/time/rate"

	of "o2o/ovs/openflow"
)

const (
	reportEvery = 20 * time.Second
	// No two reports are closer than minGap. News other than the battery's also has a budget.
	minGap    = 250 * time.Millisecond
	newsEvery = 2 * time.Second
	newsBurst = 5
	// CPU and memory have a smaller one, since they come and go on an idle router too. The regular reports tell the rest.
	systemNewsEvery = time.Minute
	systemNewsBurst = 2
	// A load has risen sharply when it has doubled and gained minRise, in bit/s.
	minRise = 200_000
	// The load in a report is off when it differs by this part from that of the last second.
	offBy = 0.2
)

// A threshold is crossed upwards at high, and downwards below low.
type threshold struct{ low, high float64 }

// The thresholds, in percent. The battery's are those of the controller.
var (
	cpuBusy    = threshold{70, 90}
	memoryFull = threshold{80, 90}
	radioBusy  = threshold{60, 80}
	batteryOK  = threshold{25, 30}
)

// A side is where a value last was outside a threshold's band.
type side int8

const (
	unknown side = iota
	below
	above
)

func (t threshold) side(value float64, before side) side {
	switch {
	case value < t.low:
		return below
	case value >= t.high:
		return above
	}
	return before
}

func (t threshold) crossed(value float64, before side) bool { return t.side(value, before) != before }

// A teller decides when to report. It compares with what the listener was last told, so news that
// must wait is not lost. It reads no clock.
type teller struct {
	listener Listener
	budget   *rate.Limiter
	greeted  bool // this listener has had a report

	at                   time.Time // of the last report, to whichever listener
	last                 of.Report
	cpu, memory, battery side
	systemBudget         *rate.Limiter
	loads                map[uint16]Load // as the listener works them out: the mean between two reports
	busy                 map[uint16]side
	// A report for a change of load mixes the old load with the new, so it may need a second.
	mixed bool
}

// follow starts afresh with a new listener. The gap holds, since each request of a controller's is one.
func (t *teller) follow(l Listener) {
	*t = teller{listener: l, at: t.at, budget: rate.NewLimiter(rate.Every(newsEvery), newsBurst), busy: map[uint16]side{}}
	t.systemBudget = rate.NewLimiter(rate.Every(systemNewsEvery), systemNewsBurst)
}

// due reports whether to send r now, and else how long until a report that is held back may go.
func (t *teller) due(r Reading, now time.Time) (bool, time.Duration) {
	since := now.Sub(t.at)
	urgent := !t.greeted || since >= reportEvery || r.HasBattery != t.last.HasBattery || r.HasBattery && batteryOK.crossed(float64(r.Battery), t.battery)
	switch {
	case !urgent && !t.hasNews(r) && !t.hasSystemNews(r, now):
		return false, 0
	case since < minGap:
		return false, minGap - since
	}
	return urgent || t.budget.AllowN(now, 1), 0
}

func (t *teller) hasSystemNews(r Reading, now time.Time) bool {
	return t.systemBudget.TokensAt(now) >= 1 && (cpuBusy.crossed(float64(r.CPU), t.cpu) || memoryFull.crossed(float64(r.Memory), t.memory))
}

func (t *teller) hasNews(r Reading) bool {
	sameRadio := func(a, b of.RadioReport) bool {
		return a.Port == b.Port && a.Addr == b.Addr && a.Rate == b.Rate && a.Wireless == b.Wireless
	}
	newLink := func(l of.LinkReport) bool {
		return !slices.ContainsFunc(t.last.Links, func(old of.LinkReport) bool {
			return old.Addr == l.Addr && old.Port == l.Port && old.MAC == l.MAC && old.Weak == l.Weak
		})
	}
	return !slices.EqualFunc(r.Radios, t.last.Radios, sameRadio) || slices.ContainsFunc(r.Links, newLink) ||
		t.loadChanged(r) || t.mixed && t.loadIsOff(r)
}

func (t *teller) loadChanged(r Reading) bool {
	return slices.ContainsFunc(r.Radios, func(radio of.RadioReport) bool {
		load, told := r.Loads[radio.Port], t.loads[radio.Port]
		return load.Rx > 2*told.Rx+minRise || load.Tx > 2*told.Tx+minRise || radioBusy.crossed(share(radio, load), t.busy[radio.Port])
	})
}

func (t *teller) loadIsOff(r Reading) bool {
	return slices.ContainsFunc(r.Radios, func(radio of.RadioReport) bool {
		load, told := r.Loads[radio.Port], t.loads[radio.Port]
		return math.Abs(load.Rx+load.Tx-told.Rx-told.Tx) > max(offBy*(load.Rx+load.Tx), minRise)
	})
}

// share returns the percentage of its rate that a radio carries; 0 if it has none.
func share(radio of.RadioReport, load Load) float64 {
	carried := max(load.Rx, load.Tx)
	if radio.Wireless {
		carried = load.Rx + load.Tx
	}
	if radio.Rate == 0 {
		return 0
	}
	return 100 * carried / (1000 * float64(radio.Rate))
}

// told notes that r was sent.
func (t *teller) told(r Reading, now time.Time) {
	if t.greeted && t.hasSystemNews(r, now) {
		t.systemBudget.AllowN(now, 1)
	}
	t.greeted, t.mixed = true, t.loadChanged(r)
	t.cpu, t.memory = cpuBusy.side(float64(r.CPU), t.cpu), memoryFull.side(float64(r.Memory), t.memory)
	if t.battery = batteryOK.side(float64(r.Battery), t.battery); !r.HasBattery {
		t.battery = unknown
	}
	t.at, t.last, t.loads = now, r.Report, loadsBetween(t.last, r.Report)
	for _, radio := range r.Radios {
		t.busy[radio.Port] = radioBusy.side(share(radio, t.loads[radio.Port]), t.busy[radio.Port])
	}
}
