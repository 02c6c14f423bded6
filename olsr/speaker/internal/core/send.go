package core

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/internal/olsr/wire"
)

const (
	// maxPacket is the room for messages in one packet at an MTU of 1280.
	maxPacket = 1280 - 20 - 8 - 4
	// networksPerHNA keeps an HNA message within maxPacket.
	networksPerHNA = 128
	floodTTL       = 255
)

func (r *Router) message(t wire.Type, ttl uint8, validity time.Duration, body []byte) wire.Message {
	r.messageSeq++
	return wire.Message{Type: t, Validity: validity, Originator: r.main, TTL: ttl, Seq: r.messageSeq, Body: body}
}

func (r *Router) flooded(t wire.Type, body []byte) wire.Message {
	return r.message(t, floodTTL, r.cfg.TCValidity, body)
}

// enqueue holds m back for a moment, so that messages share packets.
func (r *Router) enqueue(now time.Time, m wire.Message) {
	if len(r.queue) == 0 {
		r.flush.setBy(now.Add(r.jitter(r.cfg.HelloInterval)))
	}
	if len(r.queue) < maxQueue {
		r.queue = append(r.queue, m)
	}
}

// updateAdvertised lists every neighbour for the TC, not only the MPR
// selectors: shortest paths by ETX need all links.
func (r *Router) updateAdvertised(now time.Time) {
	var list []wire.Neighbour
	for a, l := range r.neighbours() {
		list = append(list, l.entry(a))
	}
	slices.SortFunc(list, func(a, b wire.Neighbour) int { return a.Addr.Compare(b.Addr) })
	if !slices.EqualFunc(list, r.advertised, func(a, b wire.Neighbour) bool { return a.Addr == b.Addr }) {
		r.hurry(&r.tc, now, r.cfg.TCInterval)
	}
	if !slices.Equal(list, r.advertised) {
		r.ansn++
		r.advertised = list
	}
}

// originate queues the router's own TC, MID and HNA.
func (r *Router) originate(now time.Time) {
	if len(r.advertised) == 0 {
		return
	}
	r.enqueue(now, r.flooded(wire.TypeTC, wire.TC{ANSN: r.ansn, Borders: wire.Whole, Neighbours: r.advertised}.Marshal()))
	if aliases := r.aliases(); len(aliases) > 0 {
		r.enqueue(now, r.flooded(wire.TypeMID, wire.MID(aliases).Marshal()))
	}
	for prefixes := range slices.Chunk(r.cfg.HNA, networksPerHNA) {
		var hna wire.HNA
		for _, p := range prefixes {
			hna = append(hna, wire.NetworkOf(p))
		}
		r.enqueue(now, r.flooded(wire.TypeHNA, hna.Marshal()))
	}
}

func (r *Router) aliases() []netip.Addr {
	var aliases []netip.Addr
	for _, in := range r.interfaces {
		if in.Addr != r.main && !slices.Contains(aliases, in.Addr) {
			aliases = append(aliases, in.Addr)
		}
	}
	return aliases
}

// withdrawal is the empty TC that makes the mesh forget our main address.
func (r *Router) withdrawal() wire.Message {
	r.ansn++
	return r.flooded(wire.TypeTC, wire.TC{ANSN: r.ansn, Borders: wire.Whole}.Marshal())
}

// Leave returns the packets that tell the mesh that the router is going away.
// The router must not be used afterwards.
func (r *Router) Leave() []Datagram {
	r.queue = append(r.queue, r.withdrawal())
	out := r.transmit(false) // while neighbours still relay for us
	for _, l := range r.links {
		l.state = wire.LinkLost
	}
	return append(out, r.transmit(true)...)
}

// transmit empties the queue onto every interface, behind a HELLO if asked.
func (r *Router) transmit(hello bool) []Datagram {
	var out []Datagram
	for _, in := range r.interfaces {
		messages := r.queue
		if hello {
			m := r.message(wire.TypeHello, 1, r.cfg.HelloValidity, r.helloFor(in).Marshal())
			messages = append([]wire.Message{m}, messages...)
		}
		for len(messages) > 0 {
			n := fitting(messages)
			r.packetSeq[in.Name]++
			out = append(out, Datagram{in.Name, wire.Packet{Seq: r.packetSeq[in.Name], Messages: messages[:n]}.Marshal()})
			messages = messages[n:]
		}
	}
	r.queue, r.flush = nil, timer{}
	return out
}

// fitting returns how many of the messages go into the next packet: at least one.
func fitting(messages []wire.Message) int {
	size := 0
	for i, m := range messages {
		if size += m.Len(); size > maxPacket && i > 0 {
			return i
		}
	}
	return len(messages)
}

// helloFor lists the links on in, and the neighbours that only other
// interfaces reach (RFC 3626, section 6.2).
func (r *Router) helloFor(in Interface) wire.Hello {
	h := wire.Hello{Interval: r.cfg.HelloInterval, Willingness: willDefault}
	symmetric := map[netip.Addr]bool{}
	for _, l := range r.links {
		symmetric[l.main] = symmetric[l.main] || l.state == wire.LinkSymmetric
	}
	add := func(l *link, state wire.LinkType, a netip.Addr) {
		kind := wire.NeighbourNone
		if symmetric[l.main] {
			kind = wire.NeighbourSymmetric
			if r.mprs[l.main] {
				kind = wire.NeighbourMPR
			}
		}
		i := slices.IndexFunc(h.Groups, func(g wire.Group) bool { return g.Link == state && g.Neighbour == kind })
		if i < 0 {
			i = len(h.Groups)
			h.Groups = append(h.Groups, wire.Group{Link: state, Neighbour: kind})
		}
		h.Groups[i].Neighbours = append(h.Groups[i].Neighbours, l.entry(a))
	}
	elsewhere := r.neighbours()
	for _, l := range r.links {
		if l.local == in {
			add(l, l.state, l.remote)
			if elsewhere[l.main] == l {
				delete(elsewhere, l.main)
			}
		}
	}
	for _, a := range slices.SortedFunc(maps.Keys(elsewhere), netip.Addr.Compare) {
		add(elsewhere[a], wire.LinkUnspecified, a)
	}
	// olsrd takes a link's quality from the first entry with its address.
	slices.SortStableFunc(h.Groups, func(a, b wire.Group) int { return cmp.Compare(b.Link, a.Link) })
	return h
}
