package o2o

import (
	"cmp"
	"math"
	"math/bits"
	"net/netip"
	"slices"

	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// MaxSRAM bounds the SRAM. Destinations past it go through the kernel.
const MaxSRAM = 20000

// A Radio is one that is ready: in the bridge, and with an address.
type Radio struct {
	Port uint32
	Link olsr.Link // its internal port
	MTU  int       // the smaller of the radio's and the internal port's
}

// A NextHop is a neighbour on a radio. The zero value stands for the kernel.
type NextHop struct {
	Port uint32
	Addr netip.Addr
}

// An entry is one rule of the SRAM.
type entry struct {
	dst       span
	via       via
	alternate alternate
	view      uint8 // the only radio that it holds for, by port; 0 for all
	internet  bool  // only a default route covers dst
}

// An SRAM is the kernel's forwarding of packets from the mesh, as one
// longest-prefix table. Whatever that cannot express exactly is left to the kernel.
type SRAM struct {
	entries []entry        // by view, then by prefix
	sources []netip.Prefix // transit from these goes to the kernel
	own     []netip.Addr   // and so does a packet of our own that has come back
	ipsec   []olsr.Selector

	// Hops has every next hop: true for one that the route to its own address uses.
	Hops map[NextHop]bool
	// Overflow counts the entries past MaxSRAM.
	Overflow int
}

// Len returns the number of rules.
func (s *SRAM) Len() int { return len(s.entries) }

// martians are addresses that the kernel treats in ways of its own.
var martians = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("224.0.0.0/3"),
}

var everywhere = netip.MustParsePrefix("0.0.0.0/0")

// Mirror works out, for packets that arrive on the radios, what the kernel's
// rules and routes would do. It takes time linear in the number of routes.
func Mirror(v olsr.View, radios []Radio) *SRAM {
	s := &SRAM{sources: slices.Clone(martians), ipsec: v.IPsec, Hops: map[NextHop]bool{}}
	for _, l := range v.Links {
		for _, a := range l.Addrs {
			s.own = append(s.own, a.Addr())
		}
	}
	var views [][]entry
	hops := map[via]bool{}
	alike := true
	for _, r := range radios {
		claims, sources := follow(v, r.Link.Name, radios)
		views, s.sources = append(views, resolve(claims)), append(s.sources, sources...)
		alike = alike && slices.Equal(views[0], views[len(views)-1])
	}
	if alike && len(views) > 0 {
		views = views[:1]
	}
	for i, entries := range views {
		entries, over := truncate(entries, MaxSRAM/len(views))
		for j, e := range entries {
			if !alike {
				entries[j].view = uint8(radios[i].Port)
			}
			if direct := e.dst == spanAt(e.via.addr, 32); direct || j == 0 || e.via != entries[j-1].via {
				hops[e.via] = hops[e.via] || direct
			}
		}
		if s.Overflow += over; i == 0 {
			s.entries = entries
		} else {
			s.entries = append(s.entries, entries...)
		}
	}
	delete(hops, via{})
	for v, direct := range hops {
		s.Hops[v.hop()] = direct
	}
	slices.SortFunc(s.sources, olsr.ComparePrefixes)
	s.sources = slices.Compact(s.sources)
	return s
}

// A claim is what one ip rule says about one prefix.
type claim struct {
	entry
	rank int32 // the rule's place in the list: the lowest that covers a packet wins
	// maybe says that the rule holds for some packets only. If it outranks the
	// winner, only the kernel can tell.
	maybe bool
}

// follow walks the ip rules as a packet that arrives on iif would. It returns
// their claims by prefix, and the sources that some rule treats differently.
func follow(v olsr.View, iif string, radios []Radio) (claims []claim, sources []netip.Prefix) {
	for _, p := range martians {
		claims = append(claims, claim{entry: entry{dst: spanOf(p)}, rank: -1})
	}
	var skipBelow uint32
	for i, r := range v.Rules {
		r, applies := narrow(r, iif)
		whole := claim{entry: entry{dst: spanOf(r.To)}, rank: int32(i), maybe: r.Opaque || r.Action == olsr.Goto}
		switch {
		case !applies || r.Priority < skipBelow:
		case r.From.Bits() > 0:
			sources = append(sources, r.From)
		case r.Action == olsr.Lookup:
			claims = merge(claims, lookup(v.Table(r.Table), r, whole.rank, radios))
		case r.Action == olsr.Goto && !r.Opaque && r.To.Bits() == 0:
			// The kernel ignores a goto whose target is missing.
			if slices.ContainsFunc(v.Rules, func(t olsr.Rule) bool { return t.Priority == r.Target }) {
				skipBelow = r.Target
			}
		default:
			claims = merge(claims, []claim{whole})
		}
	}
	return claims, sources
}

// narrow settles the parts of a rule that depend only on the interface, and
// any inversion. It reports false if the rule cannot matter.
func narrow(r olsr.Rule, iif string) (olsr.Rule, bool) {
	// A forwarded packet has no output interface yet, so "oif" never matches.
	onInterface := (r.In == "" || r.In == iif) && r.Out == ""
	if r.Action == olsr.Nop || !r.Invert {
		return r, onInterface && r.Action != olsr.Nop
	}
	selective := r.Opaque || r.From.Bits() > 0 || r.To.Bits() > 0
	r.From, r.To, r.Opaque = everywhere, everywhere, onInterface
	return r, !onInterface || selective
}

// lookup returns the claims of a table's routes, within the rule's "to" prefix.
func lookup(routes []olsr.Route, r olsr.Rule, rank int32, radios []Radio) []claim {
	claims := make([]claim, 0, len(routes))
	for i, route := range routes {
		suppressed := route.Dst.Bits() < r.MinBits
		switch {
		case i > 0 && route.Dst == routes[i-1].Dst: // the first for a prefix is the one in use
			continue
		case r.To.Bits() > 0 && !route.Dst.Overlaps(r.To), route.Kind == olsr.Plain && suppressed:
			continue
		case route.Kind == olsr.Throw && route.Dst.Bits() == 0: // the same as no route
			continue
		}
		c := claim{rank: rank, maybe: r.Opaque || suppressed}
		c.entry = entry{dst: spanOf(route.Dst), via: nextHop(route, radios), internet: isDefault(route.Dst)}
		if route.Dst.Bits() <= r.To.Bits() { // covers all of To, and better than any before it
			c.dst, claims = spanOf(r.To), claims[:0]
		}
		claims = append(claims, c)
	}
	return claims
}

func nextHop(route olsr.Route, radios []Radio) (hop via) {
	addr := route.Gateway
	if !addr.IsValid() && route.Dst.IsSingleIP() {
		addr = route.Dst.Addr()
	}
	if route.Kind != olsr.Plain || !addr.IsValid() {
		return via{}
	}
	for i := range radios {
		r := &radios[i]
		if route.MTU != 0 && int(route.MTU) < r.Link.MTU { // the kernel must fragment, or say why not
			return via{}
		}
		if int(route.Link) == r.Link.Index {
			hop = via{port: uint8(r.Port), addr: of.NeighbourGroup(addr)}
		}
	}
	return hop
}

// merge joins two lists that are sorted by prefix.
func merge(a, b []claim) []claim {
	if len(b) == 0 {
		return a
	}
	merged := make([]claim, 0, len(a)+len(b))
	for len(a) > 0 && len(b) > 0 {
		if a[0].dst <= b[0].dst {
			merged, a = append(merged, a[0]), a[1:]
		} else {
			merged, b = append(merged, b[0]), b[1:]
		}
	}
	return append(append(merged, a...), b...)
}

// resolve turns claims into entries in one sweep, with the prefixes that
// enclose the current one on a stack. A claim inside a better rule's is dropped.
func resolve(claims []claim) []entry {
	type scope struct {
		entry            // the winner's, for this prefix
		won, maybe int32 // the best ranks so far
	}
	stack := []scope{{won: math.MaxInt32, maybe: math.MaxInt32}}
	entries := make([]entry, 0, len(claims))
	for _, c := range claims {
		for !stack[len(stack)-1].dst.contains(c.dst.addr()) {
			stack = stack[:len(stack)-1]
		}
		s := stack[len(stack)-1]
		switch {
		case c.rank > s.won:
			continue
		case c.maybe:
			s.dst, s.maybe = c.dst, min(s.maybe, c.rank)
		default:
			s.entry, s.won = c.entry, c.rank
		}
		stack = append(stack, s)
		if s.maybe <= s.won && s.maybe != math.MaxInt32 {
			s.via = via{}
		}
		if n := len(entries); n > 0 && entries[n-1].dst == s.dst {
			entries = entries[:n-1]
		}
		entries = append(entries, s.entry)
	}
	return entries
}

// truncate keeps at most limit entries. It cuts at an address and sends all
// from there up to the kernel, so no shorter prefix can stand in for a lost one.
func truncate(entries []entry, limit int) (kept []entry, dropped int) {
	const coveringRules = 32
	if len(entries) <= limit {
		return entries, 0
	}
	cut := entries[limit-coveringRules].dst.addr()
	n, _ := slices.BinarySearchFunc(entries, cut, func(e entry, a uint32) int { return cmp.Compare(e.dst.addr(), a) })
	kept, dropped = entries[:n], len(entries)-n
	for at := cut; ; {
		size := bits.TrailingZeros32(at)
		kept = append(kept, entry{dst: spanAt(at, 32-size)})
		if at += uint32(uint64(1) << size); at == 0 {
			return kept, dropped
		}
	}
}

func compareEntries(a, b entry) int {
	return cmp.Or(cmp.Compare(a.view, b.view), cmp.Compare(a.dst, b.dst))
}

func (e entry) rule() of.FlowMod {
	match := of.Match{isIPv4}
	if e.dst.bits() > 0 {
		match = append(match, of.FieldIPv4Dst.In(e.dst.prefix()))
	}
	if e.view != 0 {
		match = append(match, regView.Is(uint64(e.view)))
	}
	return rule(tableSRAM, uint16(e.dst.bits()+1), match, e.answer())
}

// answer overwrites all that an earlier look-up may have left.
func (e entry) answer() of.Instruction {
	var internet uint64
	if e.internet {
		internet = 1
	}
	actions := []of.Action{set(regHopAddr, uint64(e.via.addr)), set(regHopPort, uint64(e.via.port)), set(of.FieldMetadata, internet)}
	return of.Apply(append(actions, e.alternate.actions()...)...)
}
