package monitor

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/time/rate"

	"o2o/controller/api"
	"o2o/ovs/openflow"
)

const (
	// Silence is how long a router's report holds: three of its intervals.
	Silence = time.Minute
	// A router is frail with less battery than frailBelow, until it has frailUntil again.
	frailBelow, frailUntil = 25, 30
	// surge is the rise of a radio's rate, in bit/s, that has quiet rules polled at once.
	surge = 8 * busyBytes / 4
	// settle is how long after a radio has carried a stream the stream's gauge is sure to show it.
	settle = window + time.Second
	// The most that is kept of one report.
	maxRadios, maxLinks = 32, 256
)

// report is a router's latest, and what follows from it and the one before.
type report struct {
	openflow.Report
	received time.Time
	frail    bool
	logs     *rate.Limiter         // so that one router cannot fill the log
	rates    map[uint16]*radioRate // by port
}

type radioRate struct {
	rx, tx            float64
	dropped, credited bool
	// The streams that the controller knows explain a part of those rates: at most their peak from
	// the report before until this one has settled. The rest is traffic that bypasses its rules.
	peak, next peaks
	unseen     float64
}

// peaks are the highest rates of the streams on a radio, and on each of its links.
type peaks struct {
	total float64
	links map[*tally]float64
}

func (p *peaks) raise(total float64, in, out []*link) {
	p.total = max(p.total, total)
	if p.links == nil {
		p.links = map[*tally]float64{}
	}
	for _, l := range slices.Concat(in, out) {
		p.links[l.tally] = max(p.links[l.tally], l.rate)
	}
}

func (m *Monitor) takeReport(router netip.Addr, latest openflow.Report) {
	m.counted.Reports++
	// The copies let go of the rest of a long message.
	latest.Radios = slices.Clone(latest.Radios[:min(len(latest.Radios), maxRadios)])
	latest.Links = slices.Clone(latest.Links[:min(len(latest.Links), maxLinks)])
	old := m.reports[router]
	if old == nil {
		old = &report{logs: rate.NewLimiter(rate.Every(10*time.Second), 10)}
	}
	r := &report{Report: latest, received: m.now, logs: old.logs, rates: map[uint16]*radioRate{}}
	r.frail = r.HasBattery && (r.Battery < frailBelow || old.frail && r.Battery < frailUntil)
	m.reports[router] = r
	for _, radio := range r.Radios {
		rate, elapsed := &radioRate{}, (r.Uptime - old.Uptime).Seconds()
		r.rates[radio.Port] = rate
		before, ok := old.radio(radio.Port)
		if !ok || elapsed <= 0 || radio.RxBytes < before.RxBytes || radio.TxBytes < before.TxBytes {
			continue
		}
		was := old.rates[radio.Port]
		rate.rx, rate.tx = 8*float64(radio.RxBytes-before.RxBytes)/elapsed, 8*float64(radio.TxBytes-before.TxBytes)/elapsed
		rate.peak, rate.unseen, rate.dropped = was.next, min(was.unseen, rate.rx+rate.tx), radio.Drops > before.Drops
		if rate.tx > 2*was.tx+surge {
			m.hurry(router)
		}
	}
	m.logChanges(router, old, r)
}

func (r *report) radio(port uint16) (openflow.RadioReport, bool) {
	for _, radio := range r.Radios {
		if radio.Port == port {
			return radio, true
		}
	}
	return openflow.RadioReport{}, false
}

func (m *Monitor) logChanges(router netip.Addr, old, r *report) {
	log := m.log.WithField("router", router)
	if r.frail && !old.frail && r.logs.AllowN(m.now, 1) {
		log.WithField("battery", r.Battery).Warn("battery is low; paths avoid the router")
	} else if old.frail && !r.frail && r.logs.AllowN(m.now, 1) {
		log.Info("battery is no longer low")
	}
	for _, l := range r.Links {
		was := slices.ContainsFunc(old.Links, func(o openflow.LinkReport) bool { return o.Addr == l.Addr && o.Port == l.Port && o.Weak })
		if l.Weak && !was && r.logs.AllowN(m.now, 1) {
			log.WithFields(logrus.Fields{"neighbour": l.Addr, "signal": l.Signal}).Warn("link is weak")
		}
	}
}

func (m *Monitor) expireReports() {
	maps.DeleteFunc(m.reports, func(_ netip.Addr, r *report) bool { return m.now.Sub(r.received) > Silence })
}

// Frail returns the routers whose battery is low, in order.
func (m *Monitor) Frail() (routers []netip.Addr) {
	for addr, r := range m.reports {
		if r.frail {
			routers = append(routers, addr)
		}
	}
	slices.SortFunc(routers, netip.Addr.Compare)
	return routers
}

// Neighbours returns the links that a router has last reported.
func (m *Monitor) Neighbours(router netip.Addr) []openflow.LinkReport {
	if r := m.reports[router]; r != nil {
		return r.Links
	}
	return nil
}

// reportOf returns the report of the router that has one of addrs, or nil.
func (m *Monitor) reportOf(addrs []netip.Addr) *report {
	for _, addr := range addrs {
		if r := m.reports[addr]; r != nil {
			return r
		}
	}
	return nil
}

// link returns what the router says about the neighbour that has one of addrs.
func (r *report) link(addrs []netip.Addr) (openflow.LinkReport, bool) {
	if r != nil {
		for _, l := range r.Links {
			if slices.Contains(addrs, l.Addr) {
				return l, true
			}
		}
	}
	return openflow.LinkReport{}, false
}

func (r *report) shown() *api.Report {
	shown := &api.Report{Received: r.received, CPU: int(r.CPU), Memory: int(r.Memory), Radios: []api.Radio{}}
	if r.HasBattery {
		shown.Battery = new(int(r.Battery))
	}
	for _, radio := range r.Radios {
		shown.Radios = append(shown.Radios, api.Radio{
			Port: int(radio.Port), Capacity: 1000 * float64(radio.Rate), RxRate: r.rates[radio.Port].rx, TxRate: r.rates[radio.Port].tx,
			RxBytes: radio.RxBytes, TxBytes: radio.TxBytes, RxPackets: radio.RxPackets, TxPackets: radio.TxPackets,
			Drops: radio.Drops, Errors: radio.Errors,
		})
	}
	return shown
}
