package core

import (
	"bytes"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/internal/olsr/wire"
)

const (
	// duplicateHold is DUP_HOLD_TIME of RFC 3626.
	duplicateHold = 30 * time.Second
	// maxSeen bounds the duplicate set of one originator.
	maxSeen = 64
	// reorderWindow is how far a sequence number may be behind and still be a
	// late message. Beyond it, the originator has restarted.
	reorderWindow = 256
	// splitGrace is how long the other parts of a split TC have to arrive.
	splitGrace = 2 * time.Second
)

// origin is what one router has flooded.
type origin struct {
	seen []seenMessage // oldest first

	ansn, tcSeq uint16
	edges       map[netip.Addr]edge

	aliases      []netip.Addr
	aliasesUntil time.Time

	networks map[netip.Prefix]time.Time
}

type seenMessage struct {
	seq       uint16
	forwarded bool
	until     time.Time
}

type edge struct {
	lq, nlq uint8
	until   time.Time
}

// behind reports whether sequence number a is shortly before b, across the wrap.
func behind(a, b uint16) bool { return a != b && b-a <= reorderWindow }

// receiveFlooded processes m once, and forwards it once if a neighbour that
// chose us as MPR sent it, whatever its type (RFC 3626, section 3.4).
func (r *Router) receiveFlooded(now time.Time, l *link, m wire.Message) error {
	o := r.origins[m.Originator]
	if o == nil {
		if len(r.origins) == maxOrigins {
			return nil
		}
		o = &origin{edges: map[netip.Addr]edge{}, networks: map[netip.Prefix]time.Time{}}
		r.origins[m.Originator] = o
	}
	i := slices.IndexFunc(o.seen, func(s seenMessage) bool { return s.seq == m.Seq })
	if i < 0 {
		if err := r.process(now, o, m); err != nil {
			return err
		}
		if len(o.seen) == maxSeen {
			o.seen = slices.Delete(o.seen, 0, 1)
		}
		i = len(o.seen)
		o.seen = append(o.seen, seenMessage{seq: m.Seq, until: now.Add(duplicateHold)})
	}
	if !o.seen[i].forwarded && l.selectedUs && m.TTL > 1 {
		o.seen[i].forwarded = true
		m.TTL--
		m.Hops++
		m.Body = bytes.Clone(m.Body)
		r.enqueue(now, m)
	}
	return nil
}

func (r *Router) process(now time.Time, o *origin, m wire.Message) error {
	until := now.Add(m.Validity)
	switch m.Type {
	case wire.TypeTC:
		tc, err := wire.ParseTC(m.Body)
		if err != nil {
			return err
		}
		if o.applyTC(now, until, m.Seq, tc) {
			r.noteTopology(now)
		}
	case wire.TypeMID:
		mid, err := wire.ParseMID(m.Body)
		if err != nil {
			return err
		}
		if o.applyMID(until, mid) {
			r.noteNeighbours(now)
		}
	case wire.TypeHNA:
		hna, err := wire.ParseHNA(m.Body)
		if err != nil {
			return err
		}
		if o.applyHNA(until, hna) {
			r.noteTopology(now)
		}
	default:
	}
	return nil
}

func (o *origin) applyTC(now, until time.Time, seq uint16, tc wire.TC) (changed bool) {
	whole := tc.Borders == wire.Whole
	if len(o.edges) > 0 && behind(seq, o.tcSeq) && (behind(tc.ANSN, o.ansn) || whole && tc.ANSN == o.ansn) {
		return false
	}
	switch {
	case whole && len(tc.Neighbours) == 0: // how olsrd takes its leave
		*o = origin{seen: o.seen, edges: map[netip.Addr]edge{}, networks: map[netip.Prefix]time.Time{}}
		return true
	case whole:
		o.expireEdgesBy(now)
	case tc.ANSN != o.ansn:
		o.expireEdgesBy(now.Add(splitGrace))
	}
	o.ansn, o.tcSeq = tc.ANSN, seq
	for _, n := range tc.Neighbours {
		old, known := o.edges[n.Addr]
		if known || len(o.edges) < maxEntries && isHost(n.Addr) {
			o.edges[n.Addr] = edge{lq: n.LQ, nlq: n.NLQ, until: until}
			changed = changed || !known || old.lq != n.LQ || old.nlq != n.NLQ
		}
	}
	return o.age(now) || changed
}

func (o *origin) expireEdgesBy(t time.Time) {
	for a, e := range o.edges {
		if e.until.After(t) {
			e.until = t
			o.edges[a] = e
		}
	}
}

func (o *origin) applyMID(until time.Time, mid wire.MID) (changed bool) {
	aliases := slices.DeleteFunc(mid, func(a netip.Addr) bool { return !isHost(a) })
	changed = !slices.Equal(o.aliases, aliases)
	o.aliases, o.aliasesUntil = aliases, until
	return changed
}

func (o *origin) applyHNA(until time.Time, hna wire.HNA) (changed bool) {
	for _, n := range hna {
		p, ok := n.Prefix()
		if _, known := o.networks[p]; ok && (known || len(o.networks) < maxEntries) {
			o.networks[p] = until
			changed = changed || !known
		}
	}
	return changed
}

// age drops what has expired, and reports whether a route may depend on it.
func (o *origin) age(now time.Time) (changed bool) {
	before := o.size()
	maps.DeleteFunc(o.edges, func(_ netip.Addr, e edge) bool { return !now.Before(e.until) })
	maps.DeleteFunc(o.networks, func(_ netip.Prefix, until time.Time) bool { return !now.Before(until) })
	if !now.Before(o.aliasesUntil) {
		o.aliases = nil
	}
	for len(o.seen) > 0 && !now.Before(o.seen[0].until) {
		o.seen = o.seen[1:]
	}
	return o.size() != before
}

func (o *origin) size() int { return len(o.edges) + len(o.aliases) + len(o.networks) }

func (r *Router) ageOrigins(now time.Time) {
	for a, o := range r.origins {
		if o.age(now) {
			r.noteNeighbours(now)
		}
		if o.size()+len(o.seen) == 0 {
			delete(r.origins, a)
		}
	}
}
