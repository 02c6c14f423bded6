package monitor

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

// efficiency is the part of its bit rate that an 802.11 link is taken to carry. Preambles,
// acknowledgements and contention take the rest.
const efficiency = 0.5

// recordLasts is how long a link is taken to carry what it once did.
const recordLasts = time.Hour

// A Medium is what links share: the air time of one radio, or one direction of a cable.
type Medium struct {
	// Router has the radio with the address Interface, or sends on the cable to Peer.
	Router, Interface, Peer netip.Addr
}

// A link is one direction of a link, with what is known of its capacity.
type link struct {
	*tally
	capacity float64 // what it carries alone, in bit/s; 0 if unknown
	estimate float64 // the same, before its record is considered
	media    []Medium
	sender   Medium
	heard    bool // the receiving radio reports its counters
	weak     bool
	signal   int
	bitRate  float64
}

// A tally is what has been measured on one direction of a link. It outlasts views.
type tally struct {
	bytes  uint64
	rate   float64
	flows  int
	record record
}

// A record is the most that a link has carried, by a radio's counters.
type record struct {
	rate, estimate float64
	at             time.Time
}

// holds returns the rate, or 0 if it is old or the link has been reported slower since.
func (r record) holds(now time.Time, estimate float64) float64 {
	if now.Sub(r.at) > recordLasts || estimate < r.estimate {
		return 0
	}
	return r.rate
}

func (m *Monitor) tally(from, to netip.Addr) *tally {
	t := m.tallies[[2]netip.Addr{from, to}]
	if t == nil {
		t = &tally{}
		m.tallies[[2]netip.Addr{from, to}] = t
	}
	return t
}

// An end is one router's side of a link.
type end struct {
	medium Medium
	radio  openflow.RadioReport
	said   openflow.LinkReport
}

func (m *Monitor) end(v *mesh.View, at, peer mesh.Node) end {
	r := m.reportOf(v.Addrs(at))
	e := end{medium: Medium{Router: v.ID(at), Interface: v.Interface(peer, at)}}
	var known bool
	e.said, known = r.link(v.Addrs(peer))
	if known {
		e.radio, known = r.radio(e.said.Port)
	}
	if known {
		e.medium.Interface = e.radio.Addr
		return e
	}
	if !e.medium.Interface.IsValid() {
		e.medium.Interface = facing(v.Addrs(at), v.Addrs(peer))
	}
	if r != nil {
		if i := slices.IndexFunc(r.Radios, func(radio openflow.RadioReport) bool { return radio.Addr == e.medium.Interface }); i >= 0 {
			e.radio = r.Radios[i]
		}
	}
	return e
}

// facing guesses which of its addresses a router has on the link to a neighbour: they share a subnet.
func facing(own, theirs []netip.Addr) netip.Addr {
	return slices.MaxFunc(own, func(a, b netip.Addr) int { return cmp.Compare(ipv4.CommonBits(a, theirs), ipv4.CommonBits(b, theirs)) })
}

// describe works a link's capacity out. The operator's word for it comes first, then the least
// of what its two routers report, then the default. Neither of these may be less than the link's record:
// some drivers report 6 Mbit/s whatever the radio does.
func (m *Monitor) describe(v *mesh.View, s mesh.Step, configured LinkConfig) *link {
	from, to := m.end(v, s.From, s.To), m.end(v, s.To, s.From)
	l := &link{
		tally: m.tally(v.ID(s.From), v.ID(s.To)), sender: from.medium, heard: to.radio.Addr.IsValid(),
		media: []Medium{from.medium, to.medium}, weak: from.said.Weak || to.said.Weak,
		signal: int(from.said.Signal), bitRate: 1000 * float64(from.said.BitRate),
	}
	for _, kbit := range []float64{efficiency * float64(cmp.Or(from.said.BitRate, to.said.BitRate)), float64(from.radio.Rate), float64(to.radio.Rate)} {
		if kbit > 0 && (l.capacity == 0 || 1000*kbit < l.capacity) {
			l.capacity = 1000 * kbit
		}
	}
	switch {
	case configured.Cable:
		l.media = []Medium{{Router: v.ID(s.From), Peer: v.ID(s.To)}}
	case configured.Capacity == 0 && l.capacity > 0 && !from.radio.Wireless && !to.radio.Wireless:
		l.media = l.media[:1] // a wired port receives while it sends
	}
	l.estimate = cmp.Or(configured.Capacity, l.capacity, m.cfg.LinkCapacity)
	l.capacity = l.estimate
	if configured.Capacity == 0 && l.estimate > 0 {
		back := m.tally(v.ID(s.To), v.ID(s.From))
		l.capacity = max(l.estimate, l.record.holds(m.now, l.estimate), back.record.holds(m.now, l.estimate))
	}
	return l
}

// credit raises the records of a radio's links to the part of its rates that each has surely carried.
// A sender's counter may include what never arrives, so it serves only where the receiver has none.
func (m *Monitor) credit(r *radioRate, in, out []*link) {
	if r.credited {
		return
	}
	r.credited = true
	credit := func(l *link, all []*link, carried float64) {
		if len(all) > 1 { // only the streams tell the links apart
			for _, other := range all {
				if other != l {
					carried -= r.peak.links[other.tally]
				}
			}
			carried = min(carried, r.peak.links[l.tally])
		}
		if carried > max(l.estimate, l.record.holds(m.now, l.estimate)) {
			l.record = record{carried, l.estimate, m.now}
		}
	}
	for _, l := range in {
		credit(l, in, r.rx)
	}
	for _, l := range out {
		if !l.heard && !r.dropped {
			credit(l, out, r.tx)
		}
	}
}
