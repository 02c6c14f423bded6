package policy

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	of "o2o/ovs/openflow"
)

// An Alias stands for one destination on one path.
type Alias struct {
	Prefix      netip.Prefix `json:"prefix"`
	Destination netip.Prefix `json:"destination"`
	Path        []netip.Addr `json:"path"`
	// Routers may have a static route to it. Each is listed, and saved, before it gets one.
	Routers []netip.Addr `json:"routers,omitzero"`
	// Retired says that it has clashed or left the pool, and is never used again.
	Retired bool `json:"retired,omitzero"`
}

func (a Alias) same(o Alias) bool {
	return a.Prefix == o.Prefix && a.Destination == o.Destination && a.Retired == o.Retired && slices.Equal(a.Path, o.Path) && slices.Equal(a.Routers, o.Routers)
}

// A Book holds the aliases that are in use or have yet to be cleaned up. It outlasts the controller.
type Book struct {
	Aliases []Alias `json:"aliases"`
	// Last is the alias that was given out last. The search for room goes on from there, so that
	// routes and rules which someone forgot to remove meet a new alias as late as possible.
	Last netip.Prefix `json:"last,omitzero"`
}

// Check finds what no controller would have written.
func (b Book) Check() error {
	seen := map[netip.Prefix]bool{}
	for _, a := range b.Aliases {
		if checkNetwork("", a.Prefix) != nil || checkNetwork("", a.Destination) != nil || seen[a.Prefix] || a.Prefix.Bits() != a.Destination.Bits() ||
			slices.ContainsFunc(a.Routers, func(r netip.Addr) bool { return !r.Is4() }) {
			return fmt.Errorf("the alias %s of %s is damaged", a.Prefix, a.Destination)
		}
		seen[a.Prefix] = true
	}
	return nil
}

func first(p netip.Prefix) uint64 { return uint64(of.NeighbourGroup(p.Addr())) }
func size(p netip.Prefix) uint64  { return 1 << (32 - p.Bits()) }

// inOrder puts a prefix after those that begin before it, and after those around it.
func inOrder(a, b netip.Prefix) int {
	return cmp.Or(a.Addr().Compare(b.Addr()), cmp.Compare(a.Bits(), b.Bits()))
}

// findRoom returns the first prefix of a length that lies in the pool and overlaps nothing taken,
// which is inOrder. It begins after last, and wraps around.
func findRoom(pool netip.Prefix, bits int, last netip.Prefix, taken []netip.Prefix) (netip.Prefix, bool) {
	step := uint64(1) << (32 - bits)
	after := func(p netip.Prefix) uint64 { return (first(p) + size(p) + step - 1) / step * step }
	starts := []uint64{first(pool)}
	if pool.Contains(last.Addr()) {
		starts = []uint64{after(last), first(pool)}
	}
	for _, at := range starts {
		for _, t := range taken {
			if first(t) >= at+step {
				break
			}
			at = max(at, after(t))
		}
		if bits >= pool.Bits() && at < after(pool) {
			return netip.PrefixFrom(of.Address(uint32(at)), bits), true
		}
	}
	return netip.Prefix{}, false
}

// translate moves an address into a prefix, and keeps its host bits.
func translate(addr netip.Addr, into netip.Prefix) netip.Addr {
	return of.Address(uint32(first(into) | uint64(of.NeighbourGroup(addr))&(size(into)-1)))
}
