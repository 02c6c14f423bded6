package monitor

import (
	"cmp"
	"net/netip"
	"slices"

	"o2o/controller/internal/mesh"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

// efficiency is the part of its bit rate that an 802.11 link is taken to carry. Preambles,
// acknowledgements and contention take the rest.
const efficiency = 0.5

// A Medium is what links share: the air time of one radio, or one direction of a cable.
type Medium struct {
	// Router has the radio with the address Interface, or sends on the cable to Peer.
	Router, Interface, Peer netip.Addr
}

// A link is one direction of a link, with what is known of its capacity.
type link struct {
	capacity float64 // what it carries alone, in bit/s; 0 if unknown
	media    []Medium
	weak     bool
	signal   int
	bitRate  float64

	rate  float64
	flows int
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
	if e.said, known = r.link(v.Addrs(peer)); known {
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
// of what its two routers report, then the default.
func (m *Monitor) describe(v *mesh.View, s mesh.Step, configured LinkConfig) *link {
	from, to := m.end(v, s.From, s.To), m.end(v, s.To, s.From)
	l := &link{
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
	l.capacity = cmp.Or(configured.Capacity, l.capacity, m.cfg.LinkCapacity)
	return l
}
