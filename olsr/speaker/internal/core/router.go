// Package core is the OLSR protocol as a state machine: packets and the time
// go in, packets and routes come out. It does no I/O and reads no clock.
package core

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"o2o/internal/olsr/wire"
)

// Limits on what a router keeps. Whatever exceeds one is ignored.
const (
	maxLinks   = 128 // so that a HELLO or a TC always fits one packet
	maxOrigins = 4096
	maxEntries = 1024 // edges, and networks, of one originator
	maxQueue   = 4096
)

// Config holds a router's settings, all of them given and valid.
type Config struct {
	// Primary names the interface that gives the main address.
	Primary                      string
	HNA                          []netip.Prefix
	HelloInterval, HelloValidity time.Duration
	TCInterval, TCValidity       time.Duration
}

// Interface is an interface that is up and has an address.
type Interface struct {
	Name string
	Addr netip.Addr
}

// Datagram is a packet to broadcast on an interface.
type Datagram struct {
	Interface string
	Payload   []byte
}

// Router is one OLSR router. It is not safe for concurrent use.
type Router struct {
	cfg Config
	rng *rand.Rand

	main       netip.Addr
	interfaces []Interface
	links      []*link
	mprs       map[netip.Addr]bool
	origins    map[netip.Addr]*origin

	packetSeq  map[string]uint16 // outlives the interface, or its return would look like loss
	messageSeq uint16
	ansn       uint16
	advertised []wire.Neighbour
	queue      []wire.Message

	hello, tc, flush, settle timer

	neighboursChanged bool

	paths  map[netip.Addr]path
	routes []Route
}

// New returns a router with no interfaces. All its randomness comes from rng.
func New(cfg Config, rng *rand.Rand, now time.Time) *Router {
	r := &Router{
		cfg:        cfg,
		rng:        rng,
		origins:    map[netip.Addr]*origin{},
		packetSeq:  map[string]uint16{},
		messageSeq: uint16(rng.Uint32()),
		ansn:       uint16(rng.Uint32()),
	}
	r.hello.setBy(now)
	r.tc.setBy(now)
	return r
}

// SetInterfaces replaces the usable interfaces. Links on the others end at once.
func (r *Router) SetInterfaces(now time.Time, interfaces []Interface) {
	if slices.Equal(interfaces, r.interfaces) {
		return
	}
	r.interfaces = slices.Clone(interfaces)
	r.links = slices.DeleteFunc(r.links, func(l *link) bool { return !slices.Contains(interfaces, l.local) })
	for _, in := range interfaces {
		if _, ok := r.packetSeq[in.Name]; !ok {
			r.packetSeq[in.Name] = uint16(r.rng.Uint32())
		}
	}
	r.chooseMain(now)
	r.noteNeighbours(now)
	r.hurry(&r.hello, now, r.cfg.HelloInterval)
	r.hurry(&r.tc, now, r.cfg.TCInterval)
}

// chooseMain keeps the main address while the primary interface is away. If
// that interface has never been there, another one stands in.
func (r *Router) chooseMain(now time.Time) {
	for _, in := range r.interfaces {
		if !r.main.IsValid() || in.Name == r.cfg.Primary && in.Addr != r.main {
			if len(r.advertised) > 0 {
				r.enqueue(now, r.withdrawal())
			}
			r.main = in.Addr
		}
	}
}

func (r *Router) isLocal(a netip.Addr) bool {
	return a == r.main || slices.ContainsFunc(r.interfaces, func(in Interface) bool { return in.Addr == a })
}

// Receive handles a datagram heard on the named interface, and keeps no
// reference to it. A malformed message ends the handling of its packet.
func (r *Router) Receive(now time.Time, name string, from netip.Addr, payload []byte) error {
	i := slices.IndexFunc(r.interfaces, func(in Interface) bool { return in.Name == name })
	if i < 0 || r.isLocal(from) || !isHost(from) {
		return nil
	}
	p, err := wire.ParsePacket(payload)
	if err != nil {
		return err
	}
	in := r.interfaces[i]
	l := r.findLink(in, from)
	if l != nil {
		l.loss.count(now, p.Seq)
	}
	for _, m := range p.Messages {
		switch {
		case m.TTL == 0 || r.isLocal(m.Originator) || !isHost(m.Originator):
		case m.Type == wire.TypeHello:
			err = r.receiveHello(now, in, from, p.Seq, m)
			l = r.findLink(in, from)
		case l != nil && l.state == wire.LinkSymmetric:
			err = r.receiveFlooded(now, l, m)
		}
		if err != nil {
			return fmt.Errorf("message from %s: %w", m.Originator, err)
		}
	}
	return nil
}

func isHost(a netip.Addr) bool { return a.Is4() && (a.IsGlobalUnicast() || a.IsLinkLocalUnicast()) }

// Next returns when Advance has work to do. Every other call may bring it forward.
func (r *Router) Next() time.Time {
	next := r.hello.at
	for _, t := range []*timer{&r.tc, &r.flush, &r.settle} {
		if !t.at.IsZero() && t.at.Before(next) {
			next = t.at
		}
	}
	return next
}

// Advance does what is due. It returns the packets to send, and whether the
// routes were computed anew.
func (r *Router) Advance(now time.Time) (out []Datagram, rerouted bool) {
	hello := r.hello.fire(now)
	if hello {
		r.hello.setBy(now.Add(r.cfg.HelloInterval - r.jitter(r.cfg.HelloInterval)))
		r.ageLinks(now)
		r.ageOrigins(now)
	}
	if rerouted = r.settle.fire(now); rerouted {
		r.recompute(now)
	}
	if r.tc.fire(now) {
		r.tc.setBy(now.Add(r.cfg.TCInterval - r.jitter(r.cfg.TCInterval)))
		r.originate(now)
	}
	if hello || r.flush.fire(now) {
		out = r.transmit(hello)
	}
	return out, rerouted
}

// Routes returns the routing table, sorted by prefix. The caller must not change it.
func (r *Router) Routes() []Route { return r.routes }

// noteNeighbours records a change within two hops.
func (r *Router) noteNeighbours(now time.Time) {
	r.neighboursChanged = true
	r.noteTopology(now)
}

// noteTopology records a change that may move a route. A burst of them costs
// one computation.
func (r *Router) noteTopology(now time.Time) {
	r.settle.setBy(latest(now, r.settle.last.Add(r.cfg.HelloInterval/4)))
}

func (r *Router) recompute(now time.Time) {
	if r.neighboursChanged {
		r.neighboursChanged = false
		r.updateMPRs(now)
		r.updateAdvertised(now)
	}
	r.paths = r.shortestPaths()
	r.routes = r.routingTable()
}
