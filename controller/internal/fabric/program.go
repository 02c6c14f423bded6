package fabric

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"o2o/controller/internal/labels"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

const (
	// confirmWithin is how long a router may take to answer a barrier.
	confirmWithin = time.Second
	// linger lets the packets on an old path get to its end.
	linger = time.Second
)

// ErrSuperseded ends an Apply that another has overtaken.
var ErrSuperseded = errors.New("a later change took its place")

// A Failure is a router's fault in an Apply.
type Failure struct {
	Router netip.Addr
	what   string
}

func (f *Failure) Error() string { return f.Router.String() + " " + f.what }

// A Rule is one entry of one router's table.
type Rule struct {
	At       netip.Addr // as Net.Router gives it
	Priority uint16
	Match    openflow.Match
	Actions  []openflow.Action // with none, it drops
	// Idle is how long it lasts without traffic; 0 for ever. Only such rules can be evicted, or kept.
	Idle time.Duration
	// Keep has it outlast an emergency. No controller adopts it; see Spare.
	Keep bool
	// Entry marks a rule that turns packets onto a path. It goes as soon as it is not wanted; others linger for a second.
	Entry bool
	// Counts marks the one rule whose counters measure the program's stream.
	Counts bool
}

// Slot returns the place that the rule takes.
func (r Rule) Slot() Slot { return Slot{r.At, r.Priority, r.Match.String()} }

func (r Rule) same(o Rule) bool {
	return r.Idle == o.Idle && r.Keep == o.Keep && reflect.DeepEqual(r.Actions, o.Actions)
}

func bySerial(a, b *entry) int { return cmp.Compare(a.cookie<<1, b.cookie<<1) }

// OneByOne gives each rule a step of its own. In the order of Tree.Hops, no packet then meets a rule before those behind it.
func OneByOne(rules []Rule) [][]Rule { return slices.Collect(slices.Chunk(rules, 1)) }

// A Program is the rules of one owner.
type Program struct {
	// OnPacket gets the packets that its rules send to the controller.
	OnPacket func(at netip.Addr, m openflow.PacketIn)
	// OnLost hears of a wanted rule that has idled out, was evicted, or whose router has disconnected.
	OnLost func(r Rule, idle bool)
	// Gauge measures its stream, if it has one.
	Gauge *monitor.Gauge

	fabric  *Fabric
	entries map[Slot]*entry
	change  *change
}

// NewProgram returns a program with no rules. With a stream, which may be nil, it has a Gauge and must be closed.
func (f *Fabric) NewProgram(s monitor.Stream) *Program {
	p := &Program{fabric: f, entries: map[Slot]*entry{}}
	if s != nil {
		p.Gauge = f.Monitor.NewGauge(s)
	}
	return p
}

// A change is an Apply that is under way.
type change struct {
	program  *Program
	xid      uint32
	wanted   map[Slot]bool
	steps    [][]Rule
	sent     []*entry // of the current step
	waiting  []netip.Addr
	deadline time.Time
	done     func(error)
}

// Apply makes the program's rules those of steps. It sends a step once the routers have confirmed the
// one before, leaves out what is already in place, and at last removes the rules that are not in steps.
//
// It calls done, which may be nil, exactly once, and perhaps before it returns. If the rules do not fit,
// or another program has one of them, nothing has changed. After any other error the program has some
// old rules and some new ones, until the next Apply.
func (p *Program) Apply(steps [][]Rule, done func(error)) {
	f := p.fabric
	c := &change{program: p, xid: xidOf(f.next()), steps: steps, wanted: map[Slot]bool{}, done: done}
	rules := slices.Concat(steps...)
	if err := p.Fits(rules); err != nil {
		c.report(err)
		return
	}
	old := p.change
	if old != nil {
		delete(f.changes, old.xid)
	}
	for _, r := range rules {
		s := r.Slot()
		if c.wanted[s] = true; p.entries[s] != nil {
			p.entries[s].leaves = time.Time{}
		}
	}
	p.change, f.changes[c.xid] = c, c
	if c.advance(); old != nil {
		old.report(ErrSuperseded)
	}
}

// Fits reports why the program cannot have these rules beside those that it has, if it cannot.
func (p *Program) Fits(rules []Rule) error {
	f, need := p.fabric, map[netip.Addr]int{}
	for _, r := range rules {
		switch e := f.slots[r.Slot()]; {
		case !r.At.IsValid() || f.Router(f.View().Node(r.At)) != r.At:
			return errors.New("a router on the path is not connected")
		case e == nil && r.Priority == PriorityQuarantine: // it evicts another, or a flood could keep it out
		case e == nil:
			need[r.At]++
		case e.program != p && e.leaves.IsZero():
			return fmt.Errorf("%s already has a rule for %s", r.At, r.Match)
		}
	}
	for _, at := range slices.SortedFunc(maps.Keys(need), netip.Addr.Compare) {
		if room := max(0, f.Room(at)); need[at] > room {
			_, size := f.Table(at)
			return fmt.Errorf("the TCAM of %s has room for %d more of its %d rules, and %d are needed", at, room, size, need[at])
		}
	}
	return nil
}

// Busy reports whether an Apply is under way.
func (p *Program) Busy() bool { return p.change != nil }

// Close removes the rules, and ends the measurement.
func (p *Program) Close() {
	if p.Gauge != nil {
		p.Gauge.Close()
	}
	p.Apply(nil, nil)
}

func (c *change) advance() {
	p, f := c.program, c.program.fabric
	for len(c.waiting) == 0 {
		if len(c.steps) == 0 {
			p.retire(c.wanted)
			c.end(nil)
			return
		}
		step := c.steps[0]
		c.steps, c.sent, c.deadline = c.steps[1:], nil, f.Now.Add(confirmWithin)
		for _, r := range step {
			if err := p.Fits([]Rule{r}); err != nil {
				c.end(err)
				return
			}
			e := p.put(r)
			if e.step = -len(c.steps); !e.confirmed {
				if c.sent = append(c.sent, e); !slices.Contains(c.waiting, r.At) {
					c.waiting = append(c.waiting, r.At)
				}
			}
		}
		c.await()
	}
}

func (c *change) await() {
	for _, at := range c.waiting {
		c.program.fabric.Send(at, c.xid, openflow.Raw{Type: openflow.TypeBarrierRequest})
	}
}

// put sends a rule unless it is in place.
func (p *Program) put(r Rule) *entry {
	f, s := p.fabric, r.Slot()
	e := f.slots[s]
	if e == nil || e.program != p || !e.same(r) {
		if e != nil {
			f.forget(e)
		}
		e = &entry{slot: s, program: p, cookie: uint64(labels.Fabric) | f.next(), fresh: e == nil}
		if r.Keep {
			e.cookie |= openflow.CookieKeep
		}
		f.slots[s], f.cookies[e.cookie], f.pending[xidOf(e.cookie)], p.entries[s] = e, e, e, e
		f.Occupy(r.At, 1)
		m := openflow.FlowMod{
			Priority: r.Priority, Cookie: e.cookie, IdleTimeout: uint16(r.Idle / time.Second), Flags: openflow.FlagSendRemoved, Match: r.Match,
		}
		if len(r.Actions) > 0 {
			m.Instructions = []openflow.Instruction{openflow.Apply(r.Actions...)}
		}
		f.Send(r.At, xidOf(e.cookie), m)
	}
	if e.Rule = r; r.Counts {
		p.Gauge.Follow(r.At, e.cookie, e.fresh && !e.confirmed)
	}
	return e
}

func (p *Program) retire(wanted map[Slot]bool) {
	f := p.fabric
	l := lingerer{until: f.Now.Add(linger)}
	lastFirst := func(a, b *entry) int { return cmp.Or(cmp.Compare(b.step, a.step), bySerial(a, b)) }
	for _, e := range slices.SortedFunc(maps.Values(p.entries), lastFirst) {
		switch {
		case wanted[e.slot] || !e.leaves.IsZero():
		case e.Entry:
			f.delete(e)
		default:
			e.leaves, l.entries = l.until, append(l.entries, e)
		}
	}
	if len(l.entries) > 0 {
		f.lingering = append(f.lingering, l)
	}
}

func (c *change) confirm(router netip.Addr) {
	if !slices.Contains(c.waiting, router) {
		return
	}
	for _, e := range c.sent {
		if e.At == router {
			e.confirmed = true
			delete(c.program.fabric.pending, xidOf(e.cookie))
		}
	}
	c.waiting = slices.DeleteFunc(c.waiting, func(at netip.Addr) bool { return at == router })
	c.advance()
}

func (c *change) end(err error) {
	c.program.change = nil
	delete(c.program.fabric.changes, c.xid)
	c.report(err)
}

func (c *change) report(err error) {
	if c.done != nil {
		c.done(err)
	}
}

// awaits returns an error if the change is waiting for a router.
func (c *change) awaits(router netip.Addr, which string) error {
	if slices.Contains(c.waiting, router) {
		return &Failure{router, which}
	}
	return nil
}

// failChanges ends those for which check finds an error.
func (f *Fabric) failChanges(check func(*change) error) {
	for _, xid := range slices.Sorted(maps.Keys(f.changes)) {
		if c := f.changes[xid]; c != nil { // an owner may have ended it meanwhile
			if err := check(c); err != nil {
				c.end(err)
			}
		}
	}
}

func (f *Fabric) refused(e *entry, fault openflow.Fault) {
	f.delete(e) // the rule that it was to replace
	if c := e.program.change; c != nil && c.wanted[e.slot] {
		c.end(&Failure{e.At, "refuses a rule: " + fault.Error()})
	} else {
		e.tell(false)
	}
}
