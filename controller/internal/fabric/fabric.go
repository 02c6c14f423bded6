// Package fabric keeps sets of rules on the routers for everything but gateway flows, whose rules
// must be adopted and have packets waiting for them. An owner says what its Program should be, and
// the fabric gets there in a safe order. Time is an argument, and nothing here is safe for concurrent use.
package fabric

import (
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

// The bands of priorities, each up to the next. Gateway flows have 1, 100 and 200.
const (
	PriorityWatch      = 0
	PriorityInside     = 50
	PriorityRequest    = 1000
	PriorityPolicy     = 20_000
	PriorityProbe      = 50_000
	PriorityQuarantine = 60_000
)

// Owns reports whether a cookie is that of a Program's rule.
func Owns(cookie uint64) bool { return labels.TagOf(cookie) == labels.Fabric }

// Net is the mesh and its routers.
type Net interface {
	monitor.Net
	// Router returns the address under which a node is connected, or the zero Addr if it is not.
	Router(mesh.Node) netip.Addr
	// Neighbour returns the address by which a connected router names a neighbour, or the zero Addr if the link is dead.
	Neighbour(from, to mesh.Node) netip.Addr
	// Extras returns what a router has granted.
	Extras(router netip.Addr) openflow.Extras
	// Room returns for how many more rules a router has room, and Occupy takes or returns some of it.
	Room(router netip.Addr) int
	Occupy(router netip.Addr, rules int)
	// Slow has a router count as legacy until it answers a barrier.
	Slow(router netip.Addr)
}

// Fabric holds all programs.
type Fabric struct {
	Net
	Monitor *monitor.Monitor
	// Now is the time of the event that is being handled.
	Now time.Time

	ticked    time.Time
	serial    uint64
	slots     map[Slot]*entry
	cookies   map[uint64]*entry
	pending   map[uint32]*entry // not yet confirmed, by the xid of the flow-mod
	changes   map[uint32]*change
	lingering []lingerer
	leftovers map[netip.Addr][]leftover
	spared    map[uint16]time.Duration
}

// A Slot is what makes one rule replace another.
type Slot struct {
	at       netip.Addr
	priority uint16
	match    string
}

// An entry is a rule that has been sent.
type entry struct {
	Rule
	slot      Slot
	program   *Program
	cookie    uint64
	step      int  // in the last Apply that had it; a later step has a greater number
	fresh     bool // it has replaced none
	confirmed bool
	leaves    time.Time // zero while it is wanted
}

// A lingerer is the rules that one change has made needless, those of later steps first.
type lingerer struct {
	entries []*entry
	until   time.Time
}

// New returns a fabric with no programs.
func New(now time.Time, net Net, m *monitor.Monitor) *Fabric {
	return &Fabric{
		Net: net, Monitor: m, Now: now, serial: uint64(now.Unix()) << 24, // apart from the rules that an earlier controller has left
		slots: map[Slot]*entry{}, cookies: map[uint64]*entry{}, pending: map[uint32]*entry{}, changes: map[uint32]*change{},
		leftovers: map[netip.Addr][]leftover{}, spared: map[uint16]time.Duration{},
	}
}

// Forward returns the action that sends a packet on from a hop: to the neighbour, or at the end as OLSR would.
func (f *Fabric) Forward(h mesh.Hop) openflow.Action {
	if h.Next != mesh.None {
		if addr := f.Neighbour(h.At, h.Next); addr.IsValid() {
			return openflow.Group(openflow.NeighbourGroup(addr))
		}
	}
	return openflow.Output(openflow.PortNormal)
}

// Pair matches the packets from one address to another.
func Pair(src, dst netip.Addr) openflow.Match {
	return openflow.Match{
		openflow.FieldEthType.Is(openflow.EthTypeIPv4),
		openflow.FieldIPv4Src.In(netip.PrefixFrom(src, 32)), openflow.FieldIPv4Dst.In(netip.PrefixFrom(dst, 32)),
	}
}

func (f *Fabric) next() uint64 {
	f.serial = (f.serial + 1) & labels.BelowTag
	return f.serial
}

func xidOf(serial uint64) uint32 { return uint32(serial) | labels.XIDFabric }

// Handle takes a router's message, and reports whether it concerns nobody else.
func (f *Fabric) Handle(now time.Time, router netip.Addr, xid uint32, m openflow.Message) bool {
	f.Now = now
	known := func(cookie uint64) *entry {
		if e := f.cookies[cookie]; e != nil && e.At == router {
			return e
		}
		return nil
	}
	switch m := m.(type) {
	case openflow.PacketIn:
		if e := known(m.Cookie); e != nil && e.program.OnPacket != nil {
			e.program.OnPacket(router, m)
		}
		return Owns(m.Cookie)
	case openflow.FlowRemoved:
		if e := known(m.Cookie); e != nil {
			f.lose(e, m.Reason == openflow.RemovedIdle)
		}
		return Owns(m.Cookie)
	case openflow.Error:
		if e := f.pending[xid]; e != nil && e.At == router {
			f.refused(e, m.Fault)
		}
		return xid&labels.XIDFabric != 0
	case openflow.Multipart:
		if m.Reply && m.Topic == openflow.TopicFlow && xid != labels.XIDCounters {
			f.takeTable(router, m)
		}
	case openflow.Raw:
		if c := f.changes[xid]; c != nil && m.Type == openflow.TypeBarrierReply {
			c.confirm(router)
		}
	}
	return false
}

// Disconnect notes that a router has lost its rules. Call it once the Net knows.
func (f *Fabric) Disconnect(now time.Time, router netip.Addr) {
	f.Now = now
	delete(f.leftovers, router)
	var lost []*entry
	for _, e := range f.slots {
		if e.At == router {
			lost = append(lost, e)
		}
	}
	slices.SortFunc(lost, bySerial)
	for _, e := range lost { // all of them, before any owner hears of it
		f.forget(e)
	}
	f.failChanges(func(c *change) error { return c.awaits(router, "has disconnected") })
	for _, e := range lost {
		e.tell(false)
	}
}

// Tick does what is due.
func (f *Fabric) Tick(now time.Time) {
	// Time in which the controller itself stood still is not the routers' fault: their answers may be waiting.
	if now.Sub(f.ticked) > confirmWithin/2 {
		for _, c := range f.changes {
			c.deadline = now.Add(confirmWithin)
		}
	}
	f.Now, f.ticked = now, now
	f.deleteLeftovers()
	for len(f.lingering) > 0 && !now.Before(f.lingering[0].until) {
		f.sweep(f.lingering[0])
		f.lingering = f.lingering[1:]
	}
	f.failChanges(func(c *change) error {
		if now.After(c.deadline) {
			f.Slow(c.waiting[0])
			return c.awaits(c.waiting[0], "does not answer")
		}
		return nil
	})
}

// sweep deletes rules step by step, from the start of their path. OLSR may still take packets
// onto that path, and what is left of it must lead to its end.
func (f *Fabric) sweep(l lingerer) {
	l.entries = slices.DeleteFunc(l.entries, func(e *entry) bool { return f.slots[e.slot] != e || !e.leaves.Equal(l.until) })
	c := &change{program: f.NewProgram(nil), xid: xidOf(f.next()), deadline: f.Now.Add(confirmWithin), done: func(error) { f.sweep(l) }}
	for _, e := range l.entries {
		if e.step != l.entries[0].step {
			f.changes[c.xid] = c
			c.await()
			return
		}
		if f.delete(e); !slices.Contains(c.waiting, e.At) {
			c.waiting = append(c.waiting, e.At)
		}
	}
}

func (f *Fabric) forget(e *entry) {
	delete(f.slots, e.slot)
	delete(f.cookies, e.cookie)
	delete(f.pending, xidOf(e.cookie))
	delete(e.program.entries, e.slot)
	f.Occupy(e.At, -1)
}

func (f *Fabric) delete(e *entry) {
	f.forget(e)
	f.Send(e.At, 0, openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: e.Priority, Match: e.Match})
}

func (f *Fabric) lose(e *entry, idle bool) {
	f.forget(e)
	e.tell(idle)
}

func (e *entry) tell(idle bool) {
	if e.leaves.IsZero() && e.program.OnLost != nil {
		e.program.OnLost(e.Rule, idle)
	}
}
