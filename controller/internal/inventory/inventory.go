// Package inventory knows the routers: which are connected, what they say of their links, and how much room
// their tables have. With the topology it makes the view that all planning reads.
//
// Here and in the packages built on it, nothing does I/O or is safe for concurrent use.
package inventory

import (
	"encoding/binary"
	"net/netip"
	"reflect"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/mesh"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

const (
	// defaultTableSize is the agent's default, for a router that does not tell its own.
	defaultTableSize = 2000
	// Reserved is how many places of a table are kept for the rules that ask and that catch probes.
	Reserved = 2
	// MaxRules bounds what one router can make the controller read and hold.
	MaxRules = 200_000
	// forgetAfter is twice the agent's default grace. By then a router's rules are gone.
	forgetAfter = 10 * time.Minute
	// slowFor is the least time for which a router counts as slow. Each change has all paths worked out again.
	slowFor = time.Second
	// extras are those that any part of the controller uses.
	extras = openflow.ExtraKeep | openflow.ExtraNeighbours | openflow.ExtraLate | openflow.ExtraReports |
		openflow.ExtraSamples | openflow.ExtraQueues | openflow.ExtraCalls | openflow.ExtraMasks | openflow.ExtraExit
)

// Conn is the way to one router. Send must not block or call back.
type Conn interface {
	Send(xid uint32, m openflow.Message)
	// Unread reports whether messages from the router are waiting for the controller.
	Unread() bool
}

// A Router is a hybrid node that is connected, or was a short while ago.
type Router struct {
	// Addr is the one in its datapath id.
	Addr netip.Addr
	// Since and Left are when it last became ready, and last ceased to be.
	Since, Left time.Time
	Exit        openflow.Exit

	conn   Conn // nil while it is away
	extras openflow.Extras
	ready  bool // its table has been read

	// Slow says that it has let a barrier wait too long.
	Slow      bool
	behind    bool // it has not answered one since
	slowSince time.Time

	size, firm, evictable int // of its table, and the two kinds of rule in it

	neighbours map[netip.Addr]verdict
	doubted    time.Time // when a neighbour lost it, unless it has spoken since
}

// Inventory holds the routers and the topology.
type Inventory struct {
	// Now is the time of the event that is being handled.
	Now time.Time
	// Alarmed collects the routers that have lost a link, for the paths through them to be looked at first.
	Alarmed []netip.Addr

	log      logrus.FieldLogger
	topology *mesh.Map
	read     time.Time     // when the topology last was
	lasts    time.Duration // how long it is fresh after that; 0 for ever
	routers  map[netip.Addr]*Router

	frail, banned []netip.Addr
	distrusted    map[distrust]time.Time // until when

	view   *mesh.View // nil after a change
	byNode []*Router
}

// New returns an inventory with no topology and no router.
func New(now time.Time, topologyLasts time.Duration, log logrus.FieldLogger) *Inventory {
	return &Inventory{
		Now: now, log: log, lasts: topologyLasts, topology: mesh.New(info.Graph{}),
		routers: map[netip.Addr]*Router{}, distrusted: map[distrust]time.Time{},
	}
}

// SetTopology takes the result of each read of the topology that succeeds.
func (i *Inventory) SetTopology(g info.Graph) {
	i.read = i.Now
	if !reflect.DeepEqual(g, i.topology.Graph()) {
		i.topology, i.view = mesh.New(g), nil
	}
	if i.view != nil && i.view.Stale {
		i.view = nil
	}
}

func (i *Inventory) stale() bool { return i.lasts > 0 && i.Now.Sub(i.read) > i.lasts }

// Connect takes a router that has completed the handshake. Any earlier connection must have been disconnected.
func (i *Inventory) Connect(addr netip.Addr, conn Conn) {
	if i.routers[addr] == nil {
		i.routers[addr] = &Router{Addr: addr}
	}
	i.routers[addr].conn, i.routers[addr].size = conn, defaultTableSize
	conn.Send(0, extras)
	conn.Send(0, openflow.Multipart{Topic: openflow.TopicTableFeatures})
}

// Ready notes that a router's table has been read, so that it can be steered.
func (i *Inventory) Ready(addr netip.Addr) {
	i.routers[addr].ready, i.routers[addr].Since, i.view = true, i.Now, nil
}

// Disconnect notes that a router's connection has ended.
func (i *Inventory) Disconnect(addr netip.Addr) {
	r := i.routers[addr]
	if r.ready || r.Left.IsZero() {
		r.Left = i.Now
	}
	r.conn, r.ready, r.Slow, r.extras, r.Exit = nil, false, false, 0, openflow.Exit{}
	i.setNeighbours(r, nil)
	i.view = nil
}

// Handle takes a message from a connected router.
func (i *Inventory) Handle(addr netip.Addr, xid uint32, m openflow.Message) {
	r := i.routers[addr]
	if r.suspected(i.Now) {
		i.view = nil
	}
	r.doubted = time.Time{}
	switch m := m.(type) {
	case openflow.EchoRequest:
		// Answered from here, so that routers fall back if the controller's logic hangs.
		i.Send(addr, xid, openflow.EchoReply(m))
	case openflow.Extras:
		r.extras = m
	case openflow.Neighbours:
		i.setNeighbours(r, m)
	case openflow.Exit:
		const maxListed = 256
		m.Gateways = m.Gateways[:min(len(m.Gateways), maxListed)]
		if !reflect.DeepEqual(m, r.Exit) {
			r.Exit, i.view = m, nil
		}
	case openflow.Multipart:
		const maxEntriesAt = 60 // in the first table's features
		if m.Reply && !r.ready && m.Topic == openflow.TopicTableFeatures && len(m.Body) >= maxEntriesAt+4 {
			r.size = int(min(binary.BigEndian.Uint32(m.Body[maxEntriesAt:]), MaxRules))
		}
	case openflow.Raw:
		r.behind = r.behind && m.Type != openflow.TypeBarrierReply
	}
}

// Tick does what is due.
func (i *Inventory) Tick() {
	for addr, r := range i.routers {
		i.expireVerdicts(r)
		if r.Slow && !r.behind && i.Now.Sub(r.slowSince) >= slowFor {
			r.Slow, i.view = false, nil
		}
		if r.conn == nil && i.Now.Sub(r.Left) > forgetAfter {
			delete(i.routers, addr)
			i.view = nil
		}
	}
	for d, until := range i.distrusted {
		if i.Now.After(until) {
			delete(i.distrusted, d)
			i.view = nil
		}
	}
	if i.view != nil && i.view.Stale != i.stale() {
		i.view = nil
	}
}

// Slow has a router count as legacy until it answers a barrier.
func (i *Inventory) Slow(addr netip.Addr) {
	if r := i.routers[addr]; r != nil && r.ready && !r.Slow {
		r.Slow, r.behind, r.slowSince, i.view = true, true, i.Now, nil
		i.log.WithField("router", addr).Warn("router is slow to answer; planning without it")
	}
}

// Send queues a message for a router, if that is connected.
func (i *Inventory) Send(addr netip.Addr, xid uint32, m openflow.Message) {
	if r := i.routers[addr]; r != nil && r.conn != nil {
		r.conn.Send(xid, m)
	}
}

// Unread reports whether messages from a router are waiting for the controller.
func (i *Inventory) Unread(addr netip.Addr) bool {
	r := i.routers[addr]
	return r != nil && r.conn != nil && r.conn.Unread()
}

// Connected returns the router with a datapath address if it is ready, and else nil.
func (i *Inventory) Connected(addr netip.Addr) *Router {
	if r := i.routers[addr]; r != nil && r.ready {
		return r
	}
	return nil
}

// Extras returns what a router has granted.
func (i *Inventory) Extras(addr netip.Addr) openflow.Extras {
	if r := i.routers[addr]; r != nil {
		return r.extras
	}
	return 0
}

// Table returns how many rules a router has for traffic, and how many rules it can have.
func (i *Inventory) Table(addr netip.Addr) (used, size int) {
	if r := i.routers[addr]; r != nil {
		return r.firm + r.evictable, r.size
	}
	return 0, 0
}

// Room returns for how many more firm rules a router has room. A tenth of the table is kept for evictable rules.
func (i *Inventory) Room(addr netip.Addr) int {
	if r := i.routers[addr]; r != nil {
		return r.size - Reserved - max(1, r.size/10) - r.firm
	}
	return 0
}

// Occupy counts rules in a router's table, or with negative numbers counts them out.
func (i *Inventory) Occupy(addr netip.Addr, firm, evictable int) {
	if r := i.routers[addr]; r != nil {
		r.firm, r.evictable = r.firm+firm, r.evictable+evictable
	}
}
