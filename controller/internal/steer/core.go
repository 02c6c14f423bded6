// Package steer is the controller's logic: which gateway each flow gets, which rules take it there,
// and what to do when the mesh changes. Events and the time come in as arguments, and messages go
// out through Conn. A Core is not safe for concurrent use.
package steer

import (
	"container/list"
	"net/netip"
	"reflect"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

const (
	// TickEvery is how often Tick wants to be called.
	TickEvery = 50 * time.Millisecond
	// reviewEvery bounds how long a flow waits for what no event announces, such as the end of its patience.
	reviewEvery = 5 * time.Second
	// reviewBatch keeps a review of all flows from holding up packets for more than a few milliseconds.
	reviewBatch = 50
	// patience is how long a flow keeps its gateway while the controller merely cannot see a way there.
	// It covers routers reconnecting one by one, and a restarted olsrd learning the mesh again.
	patience = 30 * time.Second
)

// Config is the operator's policy.
type Config struct {
	// NAT says that moving a connection to another gateway breaks it.
	NAT bool
	// MaxDetour is by how much ETX the path to a gateway may be worse than the best path to any.
	MaxDetour float64
	// Capacity weighs gateways, by any of their addresses. Others have DefaultCapacity.
	Capacity        map[netip.Addr]float64
	DefaultCapacity float64
	// Idle is how long a rule lasts without traffic.
	Idle time.Duration
	// Remember is how long after that a flow still has its gateway.
	Remember time.Duration
	// Learn is how long after a router connects its traffic may belong to connections that began unseen.
	Learn time.Duration
	// MaxFlows bounds the active and the remembered flows together.
	MaxFlows int
}

// Conn is the way to one router. Send must not block or call back.
type Conn interface {
	Send(xid uint32, m openflow.Message)
}

// Core holds all of the controller's state.
type Core struct {
	cfg Config
	log logrus.FieldLogger
	now time.Time

	topology      *mesh.Map
	routers       map[netip.Addr]*router // by the address in the datapath id
	monitor       *monitor.Monitor       // nil if nothing is measured
	cached        *view                  // nil after a change
	frail, banned []netip.Addr

	flows          map[Key]*flow
	connections    map[Key][]*flow // the narrow flows of a pair, oldest first
	active, asleep list.List       // of *flow, oldest first
	restored       account         // of the flows from the state file
	load           map[netip.Addr]int
	shares         map[share]int

	updates         map[uint32]*update // by xid
	lastXID         uint32
	retirees        []retiree
	unreviewed      []*flow
	nextReview      time.Time
	watched, ticked time.Time

	// inherited is set once there is a sign of traffic from a time when the controller was not looking.
	inherited bool
	// stopped is when the previous controller last saved its memory, if that is known.
	stopped  time.Time
	counters api.Counters
}

// New returns a core that knows no topology and no router.
func New(cfg Config, log logrus.FieldLogger) *Core {
	return &Core{
		cfg: cfg, log: log, topology: mesh.New(info.Graph{}), routers: map[netip.Addr]*router{},
		flows: map[Key]*flow{}, connections: map[Key][]*flow{}, load: map[netip.Addr]int{}, shares: map[share]int{},
		updates: map[uint32]*update{},
	}
}

// SetTopology replaces the topology.
func (c *Core) SetTopology(now time.Time, g info.Graph) {
	c.now = now
	if reflect.DeepEqual(g, c.topology.Graph()) {
		return
	}
	if 2*len(g.Nodes) < c.topology.Len() || c.topology.Len() == 0 {
		for f := range all(&c.active) {
			f.patientUntil = now.Add(patience)
		}
	}
	c.topology = mesh.New(g)
	c.changed()
}

// changed has every flow looked at again.
func (c *Core) changed() { c.cached, c.nextReview = nil, time.Time{} }

// Tick does what is due.
func (c *Core) Tick(now time.Time) {
	c.now = now
	c.expireUpdates()
	c.deleteRetired()
	c.expireRouters()
	c.watchGateways()
	for f := range all(&c.asleep) {
		if now.Sub(f.since) < c.cfg.Remember {
			break
		}
		c.forget(f)
	}
	if !c.Busy() && !now.Before(c.nextReview) {
		c.nextReview = now.Add(reviewEvery)
		for f := range all(&c.active) {
			c.unreviewed = append(c.unreviewed, f)
		}
	}
}

// Busy reports whether Work has anything to do.
func (c *Core) Busy() bool { return len(c.unreviewed) > 0 }

// Work checks some of the flows against the mesh as it is now, the newest first.
func (c *Core) Work(now time.Time) {
	c.now = now
	for range min(reviewBatch, len(c.unreviewed)) {
		last := len(c.unreviewed) - 1
		f := c.unreviewed[last]
		c.unreviewed[last], c.unreviewed = nil, c.unreviewed[:last]
		c.review(f)
	}
}

// Heard notes that a connected router has spoken, to whichever part of the controller.
func (c *Core) Heard(now time.Time, addr netip.Addr) {
	c.now = now
	r := c.routers[addr]
	if r.suspected(now) {
		c.changed()
	}
	r.doubted = time.Time{}
}

// Handle takes a message from a connected router.
func (c *Core) Handle(now time.Time, addr netip.Addr, xid uint32, m openflow.Message) {
	c.Heard(now, addr)
	r := c.routers[addr]
	switch m := m.(type) {
	case openflow.EchoRequest:
		// Answered from here, so that routers fall back if this logic hangs.
		r.send(xid, openflow.EchoReply(m))
	case openflow.PacketIn:
		c.packetIn(r, m)
	case openflow.FlowRemoved:
		c.removed(r, m)
	case openflow.Neighbours:
		c.setNeighbours(r, m)
	case openflow.Extras:
		r.extras = m
	case openflow.Multipart:
		if xid != labels.XIDCounters {
			c.statistics(r, m)
		}
	case openflow.Error:
		c.refused(r, xid, m.Fault)
	case openflow.Raw:
		if m.Type == openflow.TypeBarrierReply {
			c.confirmed(r, xid)
		}
	}
}
