package islandtest

import (
	"net/netip"
	"slices"
	"time"

	"o2o/internal/ipproto"
	"o2o/ovs/openflow"
)

// A Rule is an entry of a table.
type Rule struct {
	openflow.FlowMod
	Packets uint64

	value, mask key
	actions     []openflow.Action
	names       []netip.Addr // neighbours
	added, used time.Time
	bytes       float64
}

// A key holds all fields of a packet that rules can match.
type key [4]uint64

// A place is where a key has a field, and which protocol a match must name to use it.
type place struct {
	word, shift, bits int
	protocol          ipproto.Number
}

var places = map[openflow.FieldID]place{
	openflow.FieldIPv4Src: {0, 32, 32, 0}, openflow.FieldIPv4Dst: {0, 0, 32, 0},
	openflow.FieldTCPSrc: {1, 48, 16, ipproto.TCP}, openflow.FieldTCPDst: {1, 32, 16, ipproto.TCP},
	openflow.FieldUDPSrc: {1, 48, 16, ipproto.UDP}, openflow.FieldUDPDst: {1, 32, 16, ipproto.UDP},
	openflow.FieldIPProto: {1, 24, 8, 0}, openflow.FieldDSCP: {1, 16, 8, 0},
	openflow.FieldICMPType: {1, 8, 8, ipproto.ICMP}, openflow.FieldICMPType + 1: {1, 0, 8, ipproto.ICMP},
	openflow.FieldEthSrc: {2, 16, 48, 0}, openflow.FieldEthType: {2, 0, 16, 0},
	openflow.FieldEthDst: {3, 16, 48, 0}, openflow.FieldInPort: {3, 8, 8, 0}, openflow.FieldMetadata: {3, 0, 8, 0},
}

func number(b []byte) (n uint64) {
	for _, v := range b {
		n = n<<8 | uint64(v)
	}
	return n
}

func (h hop) key(internet bool) key {
	src, dst, from, to := h.Src.As4(), h.Dst.As4(), MAC(h.from), MAC(h.to)
	k := key{
		number(src[:])<<32 | number(dst[:]),
		uint64(h.SrcPort)<<48 | uint64(h.DstPort)<<32 | uint64(h.Proto)<<24 | uint64(h.DSCP)<<16 | uint64(h.kind)<<8 | uint64(h.code),
		number(from[:])<<16 | openflow.EthTypeIPv4,
		number(to[:])<<16 | uint64(uint8(h.port))<<8,
	}
	if internet {
		k[3] |= 1
	}
	return k
}

// compile fails the test for a match that Open vSwitch would refuse.
func (s *Sim) compile(m openflow.Match) (value, mask key) {
	for i, f := range m {
		p, known := places[f.ID]
		protocol, _ := m[:i].Get(openflow.FieldIPProto)
		_, isIP := m[:i].Get(openflow.FieldEthType)
		if !known || p.word < 2 && !isIP || p.protocol != 0 && protocol.Uint() != uint64(p.protocol) {
			s.Fatalf("in the match %v, %v is unknown or lacks its prerequisite", m, f)
		}
		bits := uint64(1)<<p.bits - 1
		if f.Mask != nil {
			bits &= number(f.Mask)
		}
		value[p.word] |= number(f.Value) & bits << p.shift
		mask[p.word] |= bits << p.shift
	}
	return value, mask
}

func (k key) and(mask key) key {
	return key{k[0] & mask[0], k[1] & mask[1], k[2] & mask[2], k[3] & mask[3]}
}

// pair returns the two addresses that a rule matches, or 0 if it matches more.
func (x *Rule) pair() uint64 {
	if x.mask[0] != 1<<64-1 {
		return 0
	}
	return x.value[0]
}

func (r *Router) lookUp(k key) (best *Rule) {
	for _, pair := range []uint64{0, k[0]} {
		for _, x := range r.byPair[pair] {
			if k.and(x.mask) == x.value && (best == nil || x.Priority > best.Priority) {
				best = x
			}
		}
	}
	return best
}

// drop removes rules without a word.
func (r *Router) drop(gone func(*Rule) bool) {
	r.Table = slices.DeleteFunc(r.Table, func(x *Rule) bool {
		if !gone(x) {
			return false
		}
		r.byPair[x.pair()] = slices.DeleteFunc(r.byPair[x.pair()], func(y *Rule) bool { return y == x })
		return true
	})
}

// Wipe empties the table, and tells nobody.
func (r *Router) Wipe() { r.drop(func(*Rule) bool { return true }) }

func (x *Rule) within(value, mask key) bool {
	return x.mask.and(mask) == mask && x.value.and(mask) == value
}

func (x *Rule) kept() bool {
	return x.Cookie&openflow.CookieKeep != 0 && x.IdleTimeout > 0 && slices.ContainsFunc(x.actions, forwards)
}

func forwards(a openflow.Action) bool {
	return a.Type == openflow.ActionGroup || a.Type == openflow.ActionOutput && a.Target != openflow.PortController
}

func (x *Rule) instruct(instructions []openflow.Instruction) {
	x.Instructions, x.actions, x.names = instructions, nil, nil
	for _, in := range instructions {
		x.actions = append(x.actions, in.Actions...)
	}
	for _, a := range x.actions {
		if a.Type == openflow.ActionGroup {
			x.names = append(x.names, openflow.Address(a.Target))
		}
	}
}

func (r *Router) flowMod(xid uint32, m openflow.FlowMod) {
	r.FlowMods++
	added := &Rule{FlowMod: m, added: r.sim.Now, used: r.sim.Now}
	added.value, added.mask = r.sim.compile(m.Match)
	added.instruct(m.Instructions)
	r.nameAll(added.actions)
	if at, _ := added.expiry(); !at.IsZero() && at.Before(r.calm) {
		r.calm = at
	}
	same := func(x *Rule) bool { return x.value == added.value && x.mask == added.mask && x.Priority == m.Priority }
	selected := func(x *Rule) bool {
		strict := m.Command == openflow.FlowDeleteStrict || m.Command == openflow.FlowModifyStrict
		return (x.Cookie^m.Cookie)&m.CookieMask == 0 && (same(x) || !strict && x.within(added.value, added.mask))
	}
	alike := r.byPair[added.pair()]
	switch i := slices.IndexFunc(alike, same); {
	case m.Command >= openflow.FlowDelete:
		r.remove(openflow.RemovedDelete, selected)
	case m.Command != openflow.FlowAdd:
		for _, x := range r.Table {
			if selected(x) {
				x.instruct(m.Instructions)
			}
		}
	case i >= 0:
		added.Packets, added.bytes = alike[i].Packets, alike[i].bytes
		*alike[i] = *added
	case len(r.Table) >= r.Size && !r.evictOne():
		r.tell(xid, openflow.Error{Fault: openflow.FaultTableFull})
	default:
		r.Table, r.byPair[added.pair()] = append(r.Table, added), append(r.byPair[added.pair()], added)
	}
}

func (r *Router) flowStats(xid uint32, m openflow.FlowStatsRequest) {
	var stats []openflow.FlowStats
	value, mask := r.sim.compile(m.Match)
	for _, x := range r.Table {
		if (x.Cookie^m.Cookie)&m.CookieMask == 0 && x.within(value, mask) {
			stats = append(stats, openflow.FlowStats{
				Age: r.sim.Now.Sub(x.added), Priority: x.Priority, IdleTimeout: x.IdleTimeout, HardTimeout: x.HardTimeout, Flags: x.Flags,
				Cookie: x.Cookie, Packets: x.Packets, Bytes: uint64(x.bytes), Match: x.Match, Instructions: x.Instructions,
			})
		}
	}
	for _, part := range openflow.With(openflow.Multipart{Reply: true, Topic: openflow.TopicFlow}, stats) {
		r.tell(xid, part)
	}
}

// expiry returns when the rule will go and why, or the zero Time.
func (x *Rule) expiry() (time.Time, uint8) {
	if x.HardTimeout == 0 && x.IdleTimeout == 0 {
		return time.Time{}, 0
	}
	idle, hard := x.used.Add(time.Duration(x.IdleTimeout)*time.Second), x.added.Add(time.Duration(x.HardTimeout)*time.Second)
	if x.IdleTimeout == 0 || x.HardTimeout > 0 && hard.Before(idle) {
		return hard, openflow.RemovedHard
	}
	return idle, openflow.RemovedIdle
}

// evictOne removes the rule that would expire first, if any would.
func (r *Router) evictOne() bool {
	var victim *Rule
	var first time.Time
	for _, x := range r.Table {
		if at, _ := x.expiry(); !at.IsZero() && (victim == nil || at.Before(first)) {
			victim, first = x, at
		}
	}
	r.remove(openflow.RemovedDelete, func(x *Rule) bool { return x == victim })
	return victim != nil
}

// Evict removes all rules that have a timeout, as a flood of others would.
func (r *Router) Evict() {
	r.remove(openflow.RemovedDelete, func(x *Rule) bool { return x.IdleTimeout > 0 || x.HardTimeout > 0 })
}

func (r *Router) expire() {
	now := r.sim.Now
	if !r.fellBack.IsZero() { // nobody would repair these rules
		r.drop(func(x *Rule) bool {
			return x.added.Compare(r.fellBack) <= 0 && (now.Sub(r.fellBack) > grace || slices.ContainsFunc(x.names, func(addr netip.Addr) bool {
				_, up := r.usable(addr)
				return !up
			}))
		})
	}
	if now.Before(r.calm) {
		return
	}
	r.calm = now.Add(time.Hour)
	for _, x := range slices.Clone(r.Table) {
		if at, reason := x.expiry(); !at.IsZero() && now.After(at) {
			r.remove(reason, func(y *Rule) bool { return y == x })
		} else if !at.IsZero() && at.Before(r.calm) {
			r.calm = at
		}
	}
}

func (r *Router) remove(reason uint8, gone func(*Rule) bool) {
	r.drop(func(x *Rule) bool {
		if !gone(x) {
			return false
		}
		if x.Flags&openflow.FlagSendRemoved != 0 {
			r.tell(0, openflow.FlowRemoved{
				Cookie: x.Cookie, Priority: x.Priority, Reason: reason, Age: r.sim.Now.Sub(x.added), IdleTimeout: x.IdleTimeout, HardTimeout: x.HardTimeout,
				Packets: x.Packets, Bytes: uint64(x.bytes), Match: x.Match,
			})
		}
		return true
	})
}
