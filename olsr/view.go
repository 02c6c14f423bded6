// Package olsr learns what the routing daemon knows, from where every daemon
// puts it: the kernel's routes and rules. It finds next hops' MACs by ARP.
package olsr

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
)

// A View is the kernel's IPv4 forwarding state. Its slices are never changed
// once it is handed out.
type View struct {
	// Generation grows when anything but Neighbours may have changed.
	Generation uint64
	Links      []Link
	Rules      []Rule  // in the order that the kernel tries them
	Routes     []Route // in the order of CompareRoutes
	IPsec      []Selector
	Neighbours map[Hop]Resolved
}

// Link returns the interface with the given name.
func (v View) Link(name string) (Link, bool) {
	i := slices.IndexFunc(v.Links, func(l Link) bool { return l.Name == name })
	if i < 0 {
		return Link{}, false
	}
	return v.Links[i], true
}

// Table returns the routes of one table.
func (v View) Table(id uint32) []Route {
	from, _ := slices.BinarySearchFunc(v.Routes, id, func(r Route, id uint32) int { return cmp.Compare(r.Table, id) })
	to := from
	for to < len(v.Routes) && v.Routes[to].Table == id {
		to++
	}
	return v.Routes[from:to]
}

// MAC is an Ethernet address. The zero value means unknown.
type MAC [6]byte

func (m MAC) String() string { return net.HardwareAddr(m[:]).String() }

// toMAC returns the zero MAC for anything but a unicast Ethernet address.
func toMAC(b []byte) MAC {
	if len(b) != len(MAC{}) || b[0]&1 != 0 {
		return MAC{}
	}
	return MAC(b)
}

// A Link is a network interface.
type Link struct {
	Index       int
	Name        string
	MAC         MAC
	MTU         int
	Up          bool // administratively
	Carrier     bool
	Promiscuous bool
	Tunnel      bool
	Addrs       []netip.Prefix // IPv4, with host bits; the primary one first
	Forwards    bool           // the kernel routes packets that arrive here
	StrictRPF   bool           // and only those whose source it would route back here
}

// RuleAction is what a matching "ip rule" does.
type RuleAction uint8

// The rule actions. Reject stands for unreachable, prohibit and blackhole.
const (
	Reject RuleAction = iota
	Lookup
	Goto
	Nop
)

// A Rule is one line of "ip rule".
type Rule struct {
	Priority uint32
	Action   RuleAction
	Table    uint32 // for Lookup
	MinBits  int    // for Lookup: shorter routes are suppressed
	Target   uint32 // for Goto: a priority

	From, To netip.Prefix // 0.0.0.0/0 for all
	In, Out  string       // interface names; empty for any
	Invert   bool
	// Opaque rules also depend on something else, such as a firewall mark or a port.
	Opaque bool
}

// RouteKind says how much of a route's behaviour its fields describe.
type RouteKind uint8

const (
	// Special is any route that does more than the other kinds: local, broadcast,
	// unreachable, multipath, encapsulating, for one TOS, with an IPv6 next hop.
	Special RouteKind = iota
	// Plain is a unicast route to one next hop, or to a link.
	Plain
	// Throw ends the lookup in its table.
	Throw
)

// A Route is one IPv4 route.
type Route struct {
	Dst     netip.Prefix
	Gateway netip.Addr // invalid when Dst is on the link
	Table   uint32
	Metric  uint32
	Link    int32
	MTU     uint16 // 0 unless the route sets one
	TOS     uint8
	Kind    RouteKind
	Static  bool // from the operator or DHCP, and not from a routing daemon
}

// CompareRoutes orders routes by table, then with each prefix before those
// inside it, then with the route that the kernel tries first before the others.
func CompareRoutes(a, b Route) int {
	return cmp.Or(
		cmp.Compare(a.Table, b.Table), ComparePrefixes(a.Dst, b.Dst),
		cmp.Compare(b.TOS, a.TOS), cmp.Compare(a.Metric, b.Metric),
	)
}

// ComparePrefixes orders prefixes by address, and each before those inside it.
func ComparePrefixes(a, b netip.Prefix) int {
	return cmp.Or(a.Addr().Compare(b.Addr()), cmp.Compare(a.Bits(), b.Bits()))
}

// A Hop is a neighbour's address on one interface. The same address may be a
// neighbour on several.
type Hop struct {
	Link int
	Addr netip.Addr
}

// Resolved is a usable entry of the kernel's neighbour table.
type Resolved struct {
	MAC    MAC
	Static bool // set by the operator, and so never checked
}
