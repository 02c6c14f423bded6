package core

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"o2o/internal/olsr/wire"
)

// link is what is known of one neighbour interface, heard on one of ours
// (RFC 3626, section 7). Two-hop neighbours and MPR selection are kept with the
// link whose HELLO told of them, and so end with it.
type link struct {
	local  Interface
	remote netip.Addr
	linkFacts

	heardUntil, symmetricUntil, keepUntil time.Time

	helloInterval, validity time.Duration
	loss                    lossMeter
	selectedUs              bool
	twoHop                  []wire.Neighbour
}

// linkFacts is the part of a link that routes and MPRs depend on.
type linkFacts struct {
	main        netip.Addr
	state       wire.LinkType
	lq, nlq     uint8
	willingness uint8
}

func (l *link) cost() Cost {
	if l.state != wire.LinkSymmetric {
		return Broken
	}
	return linkCost(l.lq, l.nlq)
}

func (l *link) entry(a netip.Addr) wire.Neighbour {
	return wire.Neighbour{Addr: a, LQ: l.lq, NLQ: l.nlq}
}

func (r *Router) findLink(in Interface, remote netip.Addr) *link {
	for _, l := range r.links {
		if l.remote == remote && l.local == in {
			return l
		}
	}
	return nil
}

func (r *Router) receiveHello(now time.Time, in Interface, from netip.Addr, packetSeq uint16, m wire.Message) error {
	h, err := wire.ParseHello(m.Body)
	if err != nil {
		return err
	}
	l := r.findLink(in, from)
	if l == nil {
		if len(r.links) == maxLinks {
			return nil
		}
		l = &link{local: in, remote: from}
		r.links = append(r.links, l)
		slices.SortFunc(r.links, func(a, b *link) int {
			return cmp.Or(a.remote.Compare(b.remote), cmp.Compare(a.local.Name, b.local.Name))
		})
	}
	if !now.Before(l.heardUntil) {
		l.loss = newLossMeter(now, packetSeq)
	}
	before := l.linkFacts
	l.main, l.willingness = m.Originator, h.Willingness
	l.helloInterval, l.validity = h.Interval, m.Validity
	l.heardUntil = now.Add(m.Validity)
	// A lost link is announced as such for a while, in case the other end still hears us.
	l.keepUntil = l.heardUntil.Add(r.cfg.HelloValidity)
	if twoHop := r.readGroups(now, l, h.Groups); !slices.Equal(twoHop, l.twoHop) {
		l.twoHop = twoHop
		r.noteNeighbours(now)
	}
	r.refresh(now, l, before)
	return nil
}

// readGroups records in l what a HELLO says of us, and returns the sender's
// other symmetric neighbours.
func (r *Router) readGroups(now time.Time, l *link, groups []wire.Group) (twoHop []wire.Neighbour) {
	l.selectedUs = false
	for _, g := range groups {
		if g.Neighbour > wire.NeighbourMPR {
			continue
		}
		for _, n := range g.Neighbours {
			if n.Addr == l.local.Addr {
				l.readOwnEntry(now, g.Link, n)
			}
			if r.isLocal(n.Addr) {
				l.selectedUs = l.selectedUs || g.Neighbour == wire.NeighbourMPR
			} else if g.Neighbour != wire.NeighbourNone && g.Link != wire.LinkLost {
				twoHop = append(twoHop, n)
			}
		}
	}
	slices.SortStableFunc(twoHop, func(a, b wire.Neighbour) int { return a.Addr.Compare(b.Addr) })
	return twoHop
}

func (l *link) readOwnEntry(now time.Time, state wire.LinkType, n wire.Neighbour) {
	switch state {
	case wire.LinkSymmetric, wire.LinkAsymmetric:
		l.symmetricUntil, l.nlq = l.heardUntil, n.LQ
	case wire.LinkLost:
		l.symmetricUntil = now
	case wire.LinkUnspecified: // about a link on another of the sender's interfaces
	}
}

// refresh brings l's state and quality up to now, and acts on what differs from before.
func (r *Router) refresh(now time.Time, l *link, before linkFacts) {
	switch {
	case now.Before(l.symmetricUntil):
		l.state = wire.LinkSymmetric
	case now.Before(l.heardUntil):
		l.state = wire.LinkAsymmetric
	default:
		l.state = wire.LinkLost
	}
	l.lq = l.loss.damp(l.lq, l.loss.quality(now, l.helloInterval))
	if l.state != before.state {
		r.hurry(&r.hello, now, r.cfg.HelloInterval)
	}
	if l.linkFacts != before {
		r.noteNeighbours(now)
	}
}

func (r *Router) ageLinks(now time.Time) {
	for _, l := range r.links {
		r.refresh(now, l, l.linkFacts)
	}
	r.links = slices.DeleteFunc(r.links, func(l *link) bool { return !now.Before(l.keepUntil) })
}

// neighbours returns the cheapest usable link to each neighbour, by main
// address. Of equal links, the one to the lowest address wins.
func (r *Router) neighbours() map[netip.Addr]*link {
	best := make(map[netip.Addr]*link, len(r.links))
	for _, l := range r.links {
		if b := best[l.main]; l.cost() < Broken && (b == nil || l.cost() < b.cost()) {
			best[l.main] = l
		}
	}
	return best
}
