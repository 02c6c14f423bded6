// Package info reads the topology of an OLSR mesh from olsrd's jsoninfo or
// txtinfo, old or new, or from NetJSON. It knows IPv4 only.
package info

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// Graph is a mesh at one moment. It has at least one node, and need not be
// connected: olsrd lists a dead router's networks until they expire.
type Graph struct {
	// Nodes is sorted by ID. No address belongs to two nodes.
	Nodes []Node
	// Links is sorted by From, then To. It holds the cheapest link between
	// two nodes, once in each direction, and no link that is broken in either.
	Links []Link
	// Notes says what the document lacks, and counts what was dropped from it or rescaled.
	Notes []string
}

// Node is a router.
type Node struct {
	// ID is the router's main address.
	ID netip.Addr
	// Addrs is all of its known addresses: ID, then the others in order.
	Addrs []netip.Addr
	// Networks is what it announces, sorted.
	Networks []netip.Prefix
	// Uplink and Downlink are the speeds to and from the Internet that it
	// announces by SmartGateway, in bit/s. They are 0 if unknown.
	Uplink, Downlink float64
}

// Gateway reports whether n announces a default route, whole or as its two halves.
func (n Node) Gateway() bool {
	announces := func(first byte, bits int) bool {
		return slices.Contains(n.Networks, netip.PrefixFrom(netip.AddrFrom4([4]byte{first}), bits))
	}
	return slices.ContainsFunc(n.Networks, func(p netip.Prefix) bool { return p.Bits() == 0 }) ||
		announces(0, 1) && announces(128, 1)
}

// maxSpeed is the most that SmartGateway can announce, in bit/s.
const maxSpeed = 320e9

// speeds are those of a gateway, in bit/s.
type speeds struct{ up, down float64 }

// Link is one direction of a link.
type Link struct {
	// From and To are node IDs.
	From, To netip.Addr
	// FromAddr and ToAddr are the addresses of the interfaces at the two ends.
	// One is the zero Addr if its node has several and the source does not say which.
	FromAddr, ToAddr netip.Addr
	// ETX is positive and finite. The two directions may differ.
	ETX float64
}

func (l Link) ends() pair { return pair{l.From, l.To} }

func (l Link) reversed() Link {
	return Link{From: l.To, To: l.From, FromAddr: l.ToAddr, ToAddr: l.FromAddr, ETX: l.ETX}
}

// olsrd counts in 1024ths of an ETX, and gives a broken link the cost 2^22.
// Some sources scale that cost and some do not.
const (
	costUnit  = 1024
	brokenETX = 1 << 22 / costUnit
)

func (l Link) usable() bool { return l.ETX > 0 && l.ETX < brokenETX && l.From != l.To }

type pair struct{ from, to netip.Addr }

func (p pair) reversed() pair { return pair{p.to, p.from} }

// links holds one link for each ordered pair of nodes.
type links map[pair]Link

// offer keeps l if it is the best so far; of equals, the first.
func (ls links) offer(l Link) {
	if old, ok := ls[l.ends()]; !ok || l.usable() && (!old.usable() || l.ETX < old.ETX) {
		ls[l.ends()] = l
	}
}

func (ls links) allOneWay() bool {
	for ends := range ls {
		if _, back := ls[ends.reversed()]; back {
			return false
		}
	}
	return true
}

// addReverses takes a link that is listed once to cost the same both ways.
func (ls links) addReverses() {
	for ends, l := range ls {
		if _, back := ls[ends.reversed()]; !back {
			ls[ends.reversed()] = l.reversed()
		}
	}
}

// builder merges addresses into nodes.
type builder struct {
	*reading
	owner    map[netip.Addr]netip.Addr
	networks map[netip.Addr][]netip.Prefix
	speeds   map[netip.Addr]speeds
	links    links
}

// newBuilder takes the further addresses of each main address. An address that
// two routers claim, usually by a slip in a config, goes to the lower one:
// making one node of them would invent links.
func newBuilder(r *reading, aliases map[netip.Addr][]netip.Addr) *builder {
	b := &builder{reading: r, owner: map[netip.Addr]netip.Addr{}, networks: map[netip.Addr][]netip.Prefix{}, speeds: map[netip.Addr]speeds{}, links: links{}}
	mains := slices.SortedFunc(maps.Keys(aliases), netip.Addr.Compare)
	for _, main := range mains {
		if slices.ContainsFunc(aliases[main], func(a netip.Addr) bool { return a != main }) {
			b.owner[main] = main
		}
	}
	for _, main := range mains {
		for _, a := range aliases[main] {
			if owner, taken := b.owner[a]; !taken && a != main {
				b.owner[a] = main
			} else if taken && owner != main {
				r.count(sharedAlias)
			}
		}
	}
	for _, main := range mains {
		b.node(main)
	}
	return b
}

// node returns the ID of the node that has a, adding one if need be.
func (b *builder) node(a netip.Addr) netip.Addr {
	if _, ok := b.owner[a]; !ok {
		b.owner[a] = a
	}
	return b.owner[a]
}

func (b *builder) announce(by netip.Addr, p netip.Prefix) {
	id := b.node(by)
	b.networks[id] = append(b.networks[id], p.Masked())
}

func (b *builder) setSpeeds(of netip.Addr, up, down float64) {
	plausible := func(speed float64) float64 {
		if speed < 0 || speed > maxSpeed {
			return 0
		}
		return speed
	}
	b.speeds[b.node(of)] = speeds{plausible(up), plausible(down)}
}

func (b *builder) graph() (Graph, error) {
	if b.err != nil {
		return Graph{}, b.err
	}
	if len(b.owner) == 0 {
		return Graph{}, errors.New("no router is listed")
	}
	addrs := map[netip.Addr][]netip.Addr{}
	for _, a := range slices.SortedFunc(maps.Keys(b.owner), netip.Addr.Compare) {
		if id := b.owner[a]; id == a {
			addrs[id] = slices.Insert(addrs[id], 0, a)
		} else {
			addrs[id] = append(addrs[id], a)
		}
	}
	if len(addrs) > MaxRouters {
		return Graph{}, fmt.Errorf("it has %d routers; the limit is %d", len(addrs), MaxRouters)
	}
	var g Graph
	for _, id := range slices.SortedFunc(maps.Keys(addrs), netip.Addr.Compare) {
		slices.SortFunc(b.networks[id], netip.Prefix.Compare)
		g.Nodes = append(g.Nodes, Node{
			ID: id, Addrs: addrs[id], Networks: slices.Compact(b.networks[id]),
			Uplink: b.speeds[id].up, Downlink: b.speeds[id].down,
		})
	}
	for _, l := range b.links {
		if b.drops(l) {
			continue
		}
		if len(addrs[l.From]) == 1 {
			l.FromAddr = l.From
		}
		if len(addrs[l.To]) == 1 {
			l.ToAddr = l.To
		}
		g.Links = append(g.Links, l)
	}
	slices.SortFunc(g.Links, func(a, b Link) int { return cmp.Or(a.From.Compare(b.From), a.To.Compare(b.To)) })
	g.Notes = b.notes()
	return g, nil
}

// drops reports whether a link is of no use, and counts each such pair of routers once.
func (b *builder) drops(l Link) bool {
	back, listed := b.links[l.ends().reversed()]
	switch {
	case l.usable() && back.usable():
		return false
	case l.From == l.To:
		b.count(selfLink)
	case !listed && l.usable():
		b.count(oneWayLink)
	case !listed || l.From.Less(l.To):
		b.count(brokenLink)
	}
	return true
}
