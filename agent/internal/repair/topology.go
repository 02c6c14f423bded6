package repair

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/internal/olsr/wire"
	"o2o/olsr"
)

// Limits on what neighbours can make the listener keep. What exceeds one is ignored, and has no alternate.
const (
	maxLinks     = 64 // of this router
	maxRouters   = 4096
	maxPerRouter = 512   // links, addresses and networks
	maxFacts     = 65536 // the same, of all routers together
)

const (
	// linkMemory keeps a link that our daemon no longer lists: other routers still count on it, and it may return.
	linkMemory = 30 * time.Second
	// reorderWindow is how far a sequence number may be behind and still be a late message, not a restart.
	reorderWindow = 256
	// splitGrace is how long the other parts of a split TC have to arrive.
	splitGrace = 2 * time.Second
	// typeSignature is the message that olsrd's secure plugin adds to each packet.
	typeSignature wire.Type = 10
)

// A datagram is an OLSR packet that the kernel delivered to the routing daemon, or that the daemon sent.
type datagram struct {
	olsr.Hop // the interface and the sender
	own      bool
	payload  []byte
}

// topology is what OLSR's messages say of the mesh. It does no I/O.
type topology struct {
	epoch   time.Time
	self    netip.Addr // our main address
	signed  bool       // our daemon signs its packets
	links   map[olsr.Hop]*adjacency
	routers map[netip.Addr]*router
	facts   int
	changed bool // since the flag was last cleared
	full    time.Time
}

// An adjacency is a link that our own daemon has called symmetric. Nothing is believed from any other sender.
type adjacency struct {
	local     netip.Addr // our address on it
	cost      cost
	keepUntil time.Time

	main     netip.Addr // the neighbour's; invalid until its first HELLO
	hello    wire.Message
	interval time.Duration // of its HELLOs
	seq      uint16        // of its latest packet
	heard    time.Time
	fresh    bool // heard within a few HELLO intervals
}

type router struct {
	facts []fact
	seq   [kinds]uint16 // of the latest message of each kind
	known [kinds]bool
	ansn  uint16
	heard time.Time
}

type factKind uint8

const (
	factLink factKind = iota
	factAlias
	factNetwork
	kinds
)

// A fact is one entry of a TC, MID or HNA. It holds no pointer, so the garbage collector skips it.
type fact struct {
	addr  [4]byte
	bits  uint8
	kind  factKind
	cost  cost
	until int32 // seconds from the epoch
}

func newTopology(now time.Time) *topology {
	return &topology{epoch: now, links: map[olsr.Hop]*adjacency{}, routers: map[netip.Addr]*router{}}
}

func (t *topology) second(at time.Time) int32 { return int32(at.Sub(t.epoch) / time.Second) }

// hear keeps no reference to the payload. What is malformed it ignores, as the daemon will.
func (t *topology) hear(d datagram, now time.Time) {
	p, err := wire.ParsePacket(d.payload)
	if err != nil {
		return
	}
	if d.own {
		t.hearOwn(d, p, now)
		return
	}
	link := t.links[d.Hop]
	if link == nil {
		return
	}
	link.seq, link.heard = p.Seq, now
	for _, m := range p.Messages {
		switch {
		case m.TTL == 0 || m.Originator == t.self:
		case m.Type == wire.TypeHello:
			if h, err := wire.ParseHello(m.Body); err == nil {
				t.changed = t.changed || link.main != m.Originator || !link.fresh
				m.Body = bytes.Clone(m.Body)
				link.main, link.hello, link.interval, link.fresh = m.Originator, m, h.Interval, true
			}
		case m.Type == wire.TypeTC:
			t.hearFlooded(factLink, m, now)
		case m.Type == wire.TypeMID:
			t.hearFlooded(factAlias, m, now)
		case m.Type == wire.TypeHNA:
			t.hearFlooded(factNetwork, m, now)
		}
	}
}

func (t *topology) hearOwn(d datagram, p wire.Packet, now time.Time) {
	for _, m := range p.Messages {
		if m.Type != wire.TypeHello {
			continue
		}
		h, err := wire.ParseHello(m.Body)
		if err != nil {
			return
		}
		t.changed = t.changed || t.self != m.Originator
		t.self, t.signed = m.Originator, p.Messages[len(p.Messages)-1].Type == typeSignature
		for _, g := range h.Groups {
			for _, n := range g.Neighbours {
				if g.Link == wire.LinkSymmetric {
					t.noteLink(olsr.Hop{Link: d.Link, Addr: n.Addr}, d.Addr, costOf(n), now.Add(max(linkMemory, 3*h.Interval)))
				}
			}
		}
	}
}

func (t *topology) noteLink(hop olsr.Hop, local netip.Addr, c cost, until time.Time) {
	link := t.links[hop]
	switch {
	case c == unreachable:
		return
	case link != nil:
	case len(t.links) == maxLinks:
		t.full = until
		return
	default:
		link = &adjacency{}
		t.links[hop] = link
	}
	t.changed = t.changed || link.cost != c
	link.local, link.cost, link.keepUntil = local, c, until
}

func (t *topology) hearFlooded(kind factKind, m wire.Message, now time.Time) {
	r := t.routers[m.Originator]
	if r == nil {
		if len(t.routers) == maxRouters {
			t.full = now.Add(linkMemory)
			return
		}
		r = &router{}
		t.routers[m.Originator] = r
	}
	// Most messages are duplicates. A late TC would bring back links that are gone.
	if behind := r.seq[kind] - m.Seq; r.known[kind] && (behind == 0 || kind == factLink && behind <= reorderWindow && now.Sub(r.heard) < linkMemory) {
		return
	}
	r.seq[kind], r.known[kind], r.heard = m.Seq, true, now
	add := func(p netip.Prefix, c cost) {
		t.add(r, fact{addr: p.Addr().As4(), bits: uint8(p.Bits()), kind: kind, cost: c, until: t.second(now.Add(m.Validity)) + 1}, now)
	}
	switch kind {
	case factLink:
		tc, err := wire.ParseTC(m.Body)
		if err != nil {
			return
		}
		r.supersede(tc, t.second(now))
		for _, n := range tc.Neighbours {
			add(host(n.Addr), costOf(n))
		}
	case factAlias:
		mid, _ := wire.ParseMID(m.Body)
		for _, a := range mid {
			add(host(a), 0)
		}
	default:
		hna, _ := wire.ParseHNA(m.Body)
		for _, n := range hna {
			if p, ok := n.Prefix(); ok {
				add(p, 0)
			}
		}
	}
	t.expireFacts(r, t.second(now))
}

// supersede ends the links that tc replaces, unless it goes on to list them.
func (r *router) supersede(tc wire.TC, now int32) {
	for i := range r.facts {
		switch f := &r.facts[i]; {
		case f.kind != factLink:
		case tc.Borders == wire.Whole:
			f.until = now
		case tc.ANSN != r.ansn:
			f.until = min(f.until, now+int32(splitGrace/time.Second))
		}
	}
	r.ansn = tc.ANSN
}

func (t *topology) add(r *router, f fact, now time.Time) {
	for i, old := range r.facts {
		if old.addr == f.addr && old.bits == f.bits && old.kind == f.kind {
			r.facts[i], t.changed = f, t.changed || old.cost != f.cost
			return
		}
	}
	if len(r.facts) == maxPerRouter || t.facts == maxFacts {
		t.full = now.Add(linkMemory)
		return
	}
	r.facts, t.facts, t.changed = append(r.facts, f), t.facts+1, true
}

func (t *topology) expireFacts(r *router, now int32) {
	before := len(r.facts)
	if r.facts = slices.DeleteFunc(r.facts, func(f fact) bool { return f.until <= now }); len(r.facts) < before {
		// The copy gives the memory back.
		r.facts, t.facts, t.changed = append([]fact(nil), r.facts...), t.facts-before+len(r.facts), true
	}
}

// expire drops what has outlived its validity.
func (t *topology) expire(now time.Time) {
	const missedHellos = 5
	maps.DeleteFunc(t.links, func(_ olsr.Hop, link *adjacency) bool {
		fresh, over := link.main.IsValid() && now.Sub(link.heard) < max(missedHellos*link.interval, 5*time.Second), now.After(link.keepUntil)
		t.changed = t.changed || fresh != link.fresh || over
		link.fresh = fresh
		return over
	})
	second := t.second(now)
	maps.DeleteFunc(t.routers, func(_ netip.Addr, r *router) bool {
		t.expireFacts(r, second)
		return len(r.facts) == 0 && now.Sub(r.heard) > linkMemory
	})
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, 32) }
