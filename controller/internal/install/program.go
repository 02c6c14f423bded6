package install

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

const (
	// confirmWithin is how long a router may take to answer a barrier, and confirmHeld how long while a packet
	// waits. That is half the agent's default hold.
	confirmWithin, confirmHeld = time.Second, 250 * time.Millisecond
	// linger lets the packets on an old path get to its end.
	linger = time.Second
)

// ErrSuperseded ends an Apply that another has overtaken.
var ErrSuperseded = errors.New("a later change took its place")

// A Failure is a router's fault in an Apply.
type Failure struct {
	Router netip.Addr
	what   string
	fault  error // the cause, if there is more to it
}

func (f *Failure) Unwrap() error { return f.fault }

func (f *Failure) Error() string { return f.Router.String() + " " + f.what }

func bySerial(a, b *entry) int { return cmp.Compare(a.serial, b.serial) }

// A Program is the rules of one owner.
type Program struct {
	// OnPacket gets the packets that its rules send to the controller.
	OnPacket func(Packet)
	// OnLost hears of a wanted rule that has idled out, was evicted or refused, or whose router has disconnected.
	OnLost func(r compile.Rule, idle bool)
	// Gauge measures its stream, if it has one.
	Gauge *monitor.Gauge
	// Hurried says that packets are waiting. Routers then have less time to answer, and the last step is not waited for.
	Hurried bool
	// Harmless says that the rules change no path, so that their order does not matter and none is waited for.
	Harmless bool

	installer *Installer
	entries   []*entry
	change    *change
}

// NewProgram returns a program with no rules. With a stream, which may be nil, it has a Gauge and must be closed.
func (in *Installer) NewProgram(s monitor.Stream) *Program {
	p := &Program{installer: in}
	if s != nil {
		p.Gauge = in.Monitor.NewGauge(s)
	}
	return p
}

// Put installs a rule that stays until its router disconnects, or until the program is closed. It waits for no barrier.
func (in *Installer) Put(r compile.Rule, onPacket func(Packet)) *Program {
	p := in.NewProgram(nil)
	p.OnPacket, p.Harmless = onPacket, true
	p.Apply([][]compile.Rule{{r}}, nil)
	return p
}

// A change is an Apply that is under way.
type change struct {
	program  *Program
	xid      uint32
	steps    [][]compile.Rule
	sent     []*entry // of the current step
	waiting  []netip.Addr
	deadline time.Time
	done     func(error)
}

func (in *Installer) newChange(p *Program, done func(error)) *change {
	p.change = &change{program: p, xid: xidOf(in.next()), done: done}
	in.changes[p.change.xid] = p.change
	return p.change
}

// Sync calls done once all that a router has sent so far has been handled, or with an error if that takes too long.
func (in *Installer) Sync(router netip.Addr, done func(error)) {
	in.await(in.newChange(in.NewProgram(nil), done), []netip.Addr{router}, confirmWithin)
}

// Claim finds out whether a packet is still the controller's to send. It is not if its router has given up waiting,
// and has sent it by OLSR. A packet-out with no action sends nothing, but then draws an error.
func (in *Installer) Claim(p Packet, done func(error)) {
	c := in.newChange(in.NewProgram(nil), done)
	in.Send(p.At, c.xid, openflow.PacketOut{InPort: p.InPort(), Data: p.Data})
	in.await(c, []netip.Addr{p.At}, confirmHeld)
}

// Apply makes the program's rules those of steps. It sends a step once the routers have confirmed the
// one before, leaves out what is already in place, and at last removes the rules that are not in steps.
//
// It calls done, which may be nil, exactly once, and perhaps before it returns. If the rules do not fit,
// or another program has one of them, nothing has changed. After any other error the program has some
// old rules and some new ones, until the next Apply.
func (p *Program) Apply(steps [][]compile.Rule, done func(error)) {
	if done == nil {
		done = func(error) {}
	}
	if _, err := p.Fits(steps...); err != nil {
		done(err)
		return
	}
	old := p.change
	if old != nil {
		delete(p.installer.changes, old.xid)
	}
	c := p.installer.newChange(p, done)
	c.steps = steps
	if len(p.entries) > 0 {
		for r := range each(steps) {
			if e := p.installer.tables[r.At].slots[r.Key]; e != nil && e.program == p {
				e.wanted, e.leaves = c.xid, time.Time{}
			}
		}
	}
	c.advance()
	if old != nil {
		old.done(ErrSuperseded)
	}
}

func each(steps [][]compile.Rule) iter.Seq[*compile.Rule] {
	return func(yield func(*compile.Rule) bool) {
		for _, step := range steps {
			for i := range step {
				if !yield(&step[i]) {
					return
				}
			}
		}
	}
}

// Fits returns the routers on which the program cannot have these rules beside those that it has, and why not on the first.
func (p *Program) Fits(steps ...[]compile.Rule) (routers []netip.Addr, first error) {
	in, need, all := p.installer, map[netip.Addr]int(nil), 0
	for _, step := range steps {
		all += len(step)
	}
	refuse := func(at netip.Addr, err error) { routers, first = append(routers, at), cmp.Or(first, err) }
	for r := range each(steps) {
		if in.Connected(r.At) == nil {
			refuse(r.At, errors.New("a router on the path is not connected"))
			continue
		}
		switch e := in.tables[r.At].slots[r.Key]; {
		case e != nil && e.program != p && e.leaves.IsZero():
			refuse(r.At, fmt.Errorf("%s already has a rule for %s", r.At, r.Match))
		case r.Claim == compile.Firm && (e == nil || e.Claim != compile.Firm) && in.Room(r.At) < all:
			if need == nil {
				need = map[netip.Addr]int{}
			}
			need[r.At]++
		}
	}
	if need == nil {
		return routers, first
	}
	for _, at := range slices.SortedFunc(maps.Keys(need), netip.Addr.Compare) {
		if room := max(0, in.Room(at)); need[at] > room {
			_, size := in.Table(at)
			refuse(at, fmt.Errorf("the TCAM of %s has room for %d more of its %d rules, and %d are needed", at, room, size, need[at]))
		}
	}
	return routers, first
}

// Busy reports whether an Apply is under way.
func (p *Program) Busy() bool { return p.change != nil }

// Has reports whether the program has a rule on a router, and wants it there.
func (p *Program) Has(router netip.Addr) bool {
	for _, e := range p.entries {
		if e.At == router && e.leaves.IsZero() {
			return true
		}
	}
	return false
}

// Confirmed reports whether a router has confirmed the program's rules, or needed not.
func (p *Program) Confirmed(router netip.Addr) bool {
	for _, e := range p.entries {
		if e.At == router && !e.confirmed && !e.Entry {
			return false
		}
	}
	return true
}

// Close removes the rules, and ends the measurement.
func (p *Program) Close() {
	if p.Gauge != nil {
		p.Gauge.Close()
	}
	p.Apply(nil, nil)
}

func (c *change) advance() {
	p, in := c.program, c.program.installer
	for len(c.waiting) == 0 {
		if len(c.steps) == 0 {
			p.retire(c.xid)
			c.end(nil)
			return
		}
		step := c.steps[0]
		c.steps, c.sent = c.steps[1:], nil
		var waiting []netip.Addr
		for _, r := range step {
			e := p.put(r)
			// A packet that is released to this router follows the rule on its connection. No plan relies on a slow one.
			e.step, e.wanted = -len(c.steps), c.xid
			if e.confirmed || p.Harmless || p.Hurried && len(c.steps) == 0 && r.Entry || in.Connected(r.At).Slow {
				continue
			}
			c.sent = append(c.sent, e)
			if !slices.Contains(waiting, r.At) {
				waiting = append(waiting, r.At)
			}
		}
		if p.Hurried {
			in.await(c, waiting, confirmHeld)
		} else {
			in.await(c, waiting, confirmWithin)
		}
	}
}

func (in *Installer) await(c *change, routers []netip.Addr, within time.Duration) {
	c.waiting, c.deadline = routers, in.Now.Add(within)
	for _, at := range routers {
		in.Send(at, c.xid, openflow.Raw{Type: openflow.TypeBarrierRequest})
	}
}

func sameTerms(a, b compile.Rule) bool {
	return a.Idle == b.Idle && a.Keep == b.Keep && a.Claim == b.Claim && a.Gateway == b.Gateway &&
		(a.Depth == 0) == (b.Depth == 0)
}

func sameAction(a, b openflow.Action) bool {
	return a.Type == b.Type && a.Target == b.Target && a.Field.ID == b.Field.ID && bytes.Equal(a.Field.Value, b.Field.Value) && bytes.Equal(a.Field.Mask, b.Field.Mask)
}

// put sends a rule unless it is in place.
func (p *Program) put(r compile.Rule) *entry {
	in := p.installer
	t := in.tables[r.At]
	e := t.slots[r.Key]
	forwardsAlike := e != nil && e.program == p && slices.EqualFunc(e.Actions, r.Actions, sameAction)
	if !forwardsAlike || !sameTerms(e.Rule, r) {
		if forwardsAlike && e.Claim == r.Claim { // no packet can tell the two apart, so it stays confirmed
			delete(t.cookies, e.cookie)
			e.serial, e.cookie = in.label(r)
			t.cookies[e.cookie] = e
		} else {
			e = p.replace(e, r)
		}
		m := openflow.FlowMod{
			Priority: r.Priority, Cookie: e.cookie, IdleTimeout: uint16(r.Idle / time.Second), Flags: openflow.FlagSendRemoved, Match: r.Match,
		}
		if len(r.Actions) > 0 {
			m.Instructions = []openflow.Instruction{openflow.Apply(r.Actions...)}
		}
		in.Send(r.At, xidOf(e.serial), m)
	}
	e.Rule = r
	if r.Counts {
		p.Gauge.Follow(r.At, e.cookie, e.fresh)
	}
	e.fresh = false
	return e
}

// replace returns a new entry for a rule, in place of one that may be nil.
func (p *Program) replace(old *entry, r compile.Rule) *entry {
	in := p.installer
	if old != nil {
		in.forget(old)
	} else if r.Claim != compile.Reserved {
		in.makeRoom(r.At)
	}
	e := &entry{Rule: r, program: p, fresh: old == nil, sent: in.Now}
	e.serial, e.cookie = in.label(r)
	in.remember(e)
	return e
}

// label returns a serial number for a rule, and a cookie that no other on its router has.
func (in *Installer) label(r compile.Rule) (serial, cookie uint64) {
	for {
		serial = in.next()
		cookie = cookieOf(r, serial)
		if in.tables[r.At].cookies[cookie] == nil {
			return serial, cookie
		}
	}
}

func (p *Program) retire(xid uint32) {
	in := p.installer
	l := lingerer{until: in.Now.Add(linger)}
	lastFirst := func(a, b *entry) int { return cmp.Or(cmp.Compare(b.step, a.step), bySerial(a, b)) }
	var needless []*entry
	for _, e := range p.entries {
		if e.wanted != xid && e.leaves.IsZero() {
			needless = append(needless, e)
		}
	}
	slices.SortFunc(needless, lastFirst)
	for _, e := range needless {
		if e.Entry {
			in.delete(e)
		} else {
			e.leaves, l.entries = l.until, append(l.entries, e)
		}
	}
	if len(l.entries) > 0 {
		in.lingering = append(in.lingering, l)
	}
}

func (c *change) confirm(router netip.Addr) {
	if !slices.Contains(c.waiting, router) {
		return
	}
	for _, e := range c.sent {
		e.confirmed = e.confirmed || e.At == router
	}
	c.waiting = slices.DeleteFunc(c.waiting, func(at netip.Addr) bool { return at == router })
	if len(c.waiting) > 0 {
		return
	}
	if routers, err := c.program.Fits(c.steps...); err != nil { // others may have taken the room meanwhile
		c.end(&Failure{routers[0], "takes no rule: " + err.Error(), err})
		return
	}
	c.advance()
}

func (c *change) end(err error) {
	c.program.change = nil
	delete(c.program.installer.changes, c.xid)
	c.done(err)
}
