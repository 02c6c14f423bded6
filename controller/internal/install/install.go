// Package install puts rules on the routers. An owner says what its Program should be, and the installer gets
// there in a safe order. It also reads what a router has kept from an earlier connection.
package install

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/inventory"
	"o2o/controller/internal/labels"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

// Installer holds all programs.
type Installer struct {
	*inventory.Inventory
	Monitor *monitor.Monitor
	// Counters are the controller's. Each part adds to its own.
	Counters api.Counters
	// OnKept is offered each rule of a flow to the Internet that a router has kept, and reports whether it has adopted it.
	OnKept func(Kept) bool
	// OnStray must release each packet that was handed over by a rule that has gone since.
	OnStray func(Packet)
	// OnThrash hears of a router whose table is so full that a rule has made way just after it came.
	OnThrash func(router netip.Addr)
	// OnReady hears of each router that can take rules from now on.
	OnReady []func(router netip.Addr)

	log       logrus.FieldLogger
	ticked    time.Time
	serial    uint64
	tables    map[netip.Addr]*table
	changes   map[uint32]*change
	lingering []lingerer
	spared    map[uint16]time.Duration
}

// A table is what is known of one connected router's.
type table struct {
	slots     map[string]*entry // by Key
	cookies   map[uint64]*entry
	found     []openflow.FlowStats // the parts of its first listing so far
	leftovers []leftover
	evictable []*entry // oldest first; some may be gone
}

// An entry is a rule that has been sent.
type entry struct {
	compile.Rule
	program   *Program
	index     int    // among the program's entries; -1 once it is gone
	wanted    uint32 // the xid of the last Apply that had it
	serial    uint64
	cookie    uint64
	step      int  // in the last Apply that had it; a later step has a greater number
	fresh     bool // it has replaced none
	confirmed bool
	sent      time.Time
	leaves    time.Time // zero while it is wanted
}

// A lingerer is the rules that one change has made needless, those of later steps first.
type lingerer struct {
	entries []*entry
	until   time.Time
}

// New returns an installer with no programs.
func New(i *inventory.Inventory, m *monitor.Monitor, log logrus.FieldLogger) *Installer {
	return &Installer{
		Inventory: i, Monitor: m, log: log, serial: uint64(i.Now.Unix()) << 24, // apart from the rules that an earlier controller has left
		tables: map[netip.Addr]*table{}, changes: map[uint32]*change{}, spared: map[uint16]time.Duration{},
	}
}

func (in *Installer) next() uint64 {
	in.serial++
	return in.serial
}

func xidOf(serial uint64) uint32 { return uint32(serial) | labels.XIDInstall }

// Connect takes a router that has completed the handshake, and asks for its rules.
func (in *Installer) Connect(router netip.Addr, conn inventory.Conn) {
	in.Inventory.Connect(router, conn)
	in.tables[router] = &table{slots: map[string]*entry{}, cookies: map[uint64]*entry{}}
	in.Send(router, labels.XIDTable, openflow.FlowStatsRequest{})
}

// A Packet is one that a router has handed over.
type Packet struct {
	At netip.Addr
	openflow.PacketIn
}

// Release sends a packet to a neighbour or, for the zero Addr, as OLSR would. It does not go through the table.
func (in *Installer) Release(p Packet, neighbour netip.Addr) {
	in.Send(p.At, 0, openflow.PacketOut{InPort: p.InPort(), Actions: []openflow.Action{compile.Forward(neighbour)}, Data: p.Data})
}

// Handle takes a router's message.
func (in *Installer) Handle(router netip.Addr, xid uint32, m openflow.Message) {
	t := in.tables[router]
	switch m := m.(type) {
	case openflow.PacketIn:
		if e := t.cookies[m.Cookie]; e != nil && e.program.OnPacket != nil {
			e.program.OnPacket(Packet{router, m})
		} else if m.Cookie&tagMask != tagSample {
			in.OnStray(Packet{router, m})
		}
	case openflow.FlowRemoved:
		t.found = slices.DeleteFunc(t.found, func(s openflow.FlowStats) bool { return s.Cookie == m.Cookie })
		if e := t.cookies[m.Cookie]; e != nil {
			in.forget(e)
			e.tell(m.Reason == openflow.RemovedIdle)
		}
	case openflow.Error:
		in.refused(router, xid, m.Fault)
	case openflow.Multipart:
		if m.Reply && m.Topic == openflow.TopicFlow && in.Connected(router) == nil {
			in.takeTable(router, m)
		}
	case openflow.Raw:
		if c := in.changes[xid]; c != nil && m.Type == openflow.TypeBarrierReply {
			c.confirm(router)
		}
	}
}

func (in *Installer) refused(router netip.Addr, xid uint32, fault openflow.Fault) {
	log := in.log.WithField("router", router).WithError(fault)
	if fault == openflow.FaultBufferEmpty {
		in.Counters.Late++
	} else {
		in.Counters.Errors++
		log.Debug("router refused a request")
	}
	failure := &Failure{router, "refuses a rule: " + fault.Error(), fault}
	e, c := in.tables[router].sentAs(xid), in.changes[xid]
	switch {
	case xid == labels.XIDTable:
		log.Warn("router does not list its rules, and is left to OLSR")
	case c != nil && slices.Contains(c.waiting, router):
		c.end(failure)
	case e != nil:
		in.delete(e) // the rule that it was to replace
		if c := e.program.change; c != nil && c.xid == e.wanted {
			c.end(failure)
		} else {
			e.tell(false)
		}
	}
}

// sentAs returns the rule whose flow-mod had an xid, or nil. Errors are too rare to keep an index for.
func (t *table) sentAs(xid uint32) *entry {
	if xid&labels.XIDInstall == labels.XIDInstall {
		for _, e := range t.slots {
			if xidOf(e.serial) == xid {
				return e
			}
		}
	}
	return nil
}

// Disconnect notes that a router's connection has ended, and with it the rules that it does not keep.
func (in *Installer) Disconnect(router netip.Addr) {
	in.Inventory.Disconnect(router)
	lost := slices.SortedFunc(maps.Values(in.tables[router].slots), bySerial)
	for _, e := range lost { // all of them, before any owner hears of it
		in.forget(e)
	}
	delete(in.tables, router)
	for _, e := range lost {
		e.tell(false)
	}
	in.failChanges(func(c *change) bool { return slices.Contains(c.waiting, router) }, func(*change) error {
		return &Failure{Router: router, what: "has disconnected"}
	})
}

// Tick does what is due.
func (in *Installer) Tick() {
	// Time in which the controller itself stood still is not the routers' fault: their answers may be waiting.
	if in.Now.Sub(in.ticked) > confirmHeld/2 {
		for _, c := range in.changes {
			c.deadline = c.deadline.Add(min(in.Now.Sub(in.ticked)-confirmHeld/2, in.Now.Add(confirmWithin).Sub(c.deadline)))
		}
	}
	in.ticked = in.Now
	in.deleteLeftovers()
	for len(in.lingering) > 0 && !in.Now.Before(in.lingering[0].until) {
		in.sweep(in.lingering[0])
		in.lingering = in.lingering[1:]
	}
	in.failChanges(func(c *change) bool { return len(in.late(c)) > 0 }, func(c *change) error {
		late := in.late(c)
		for _, router := range late {
			in.Slow(router)
		}
		return &Failure{Router: append(late, c.waiting...)[0], what: "does not answer"}
	})
}

// late returns the routers that a change has waited too long for. One whose answer may be in the controller's own
// queue gets more time: calling it slow would have all paths planned again, which makes that queue longer still.
func (in *Installer) late(c *change) []netip.Addr {
	over := in.Now.Sub(c.deadline)
	if over <= 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(c.waiting), func(router netip.Addr) bool { return over < confirmWithin && in.Unread(router) })
}

// failChanges ends the changes that have failed, in a stable order.
func (in *Installer) failChanges(failed func(*change) bool, why func(*change) error) {
	var xids []uint32
	for xid, c := range in.changes {
		if failed(c) {
			xids = append(xids, xid)
		}
	}
	slices.Sort(xids)
	for _, xid := range xids {
		if c := in.changes[xid]; c != nil { // an owner may have ended it meanwhile
			c.end(why(c))
		}
	}
}

// sweep deletes rules step by step, from the start of their path. OLSR may still take packets
// onto that path, and what is left of it must lead to its end.
func (in *Installer) sweep(l lingerer) {
	l.entries = slices.DeleteFunc(l.entries, func(e *entry) bool { return e.gone() || !e.leaves.Equal(l.until) })
	var waiting []netip.Addr
	for _, e := range l.entries {
		if e.step != l.entries[0].step {
			in.await(in.newChange(in.NewProgram(nil), func(error) { in.sweep(l) }), waiting, confirmWithin)
			return
		}
		in.delete(e)
		if !slices.Contains(waiting, e.At) {
			waiting = append(waiting, e.At)
		}
	}
}

func (in *Installer) remember(e *entry) {
	t, p := in.tables[e.At], e.program
	t.slots[e.Key], t.cookies[e.cookie] = e, e
	e.index, p.entries = len(p.entries), append(p.entries, e)
	in.count(e, 1)
	if e.Claim == compile.Evictable {
		t.evictable = append(t.evictable, e)
		if len(t.evictable) > 2*len(t.slots) {
			t.evictable = slices.DeleteFunc(t.evictable, (*entry).gone)
		}
	}
}

// makeRoom deletes the oldest evictable rule of a full table. The switch would evict the one that is next to idle out, which a path may need.
func (in *Installer) makeRoom(router netip.Addr) {
	t := in.tables[router]
	for used, size := in.Table(router); used+inventory.Reserved >= size && len(t.evictable) > 0; {
		e := t.evictable[0]
		t.evictable = t.evictable[1:]
		if !e.gone() && e.program.change == nil {
			in.delete(e)
			e.tell(false)
			if in.Now.Sub(e.sent) < linger {
				in.OnThrash(router)
			}
			return
		}
	}
}

func (in *Installer) forget(e *entry) {
	t, p := in.tables[e.At], e.program
	delete(t.slots, e.Key)
	delete(t.cookies, e.cookie)
	last := len(p.entries) - 1
	p.entries[last].index, p.entries[e.index] = e.index, p.entries[last]
	e.index, p.entries = -1, slices.Delete(p.entries, last, last+1)
	in.count(e, -1)
}

func (e *entry) gone() bool { return e.index < 0 }

func (in *Installer) count(e *entry, n int) {
	if e.Claim == compile.Evictable {
		in.Occupy(e.At, 0, n)
	} else if e.Claim != compile.Reserved {
		in.Occupy(e.At, n, 0)
	}
}

func (in *Installer) delete(e *entry) {
	in.forget(e)
	in.Send(e.At, 0, openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: e.Priority, Match: e.Match})
}

func (e *entry) tell(idle bool) {
	if e.leaves.IsZero() && e.program.OnLost != nil {
		e.program.OnLost(e.Rule, idle)
	}
}
