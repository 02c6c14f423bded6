// Package netfilter keeps the agent's two nftables tables. Both outlast the agent,
// because the kernel forwards all the more without it.
package netfilter

import (
	"fmt"
	"strconv"
	"strings"

	"o2o/internal/ipproto"
)

// The tables, in the family ip.
const (
	radiosTable  = "o2o_radios"
	repliesTable = "o2o_replies"
)

// Wanted is what the tables depend on.
type Wanted struct {
	// Radios are the indexes of the devices that the userspace datapath reads.
	Radios []int
	// Zone, unless it is 0, is the conntrack zone for replies that a NAT gateway relays.
	Zone int
	// Mesh and Uplinks are interface names. Uplinks is empty unless the router is a gateway.
	Mesh, Uplinks []string
}

// radios drops the kernel's own copy of each frame on a radio. rp_filter does so too, but only after
// connection tracking has mixed the copy's fragments with the real ones, and only if there is a route:
// without one the kernel answers "network unreachable".
// The rule lets go of a radio that has routes again, and lets OLSR in to make them.
func (w Wanted) radios() string {
	if len(w.Radios) == 0 {
		return ""
	}
	return fmt.Sprintf(`chain copies {
	type filter hook prerouting priority -450
	udp dport %d accept
	iif %s fib saddr . iif oif missing drop
}`, ipproto.OLSRPort, set(w.Radios, strconv.Itoa))
}

// replies tracks what comes from the Internet through another gateway in a zone of its own. In the common
// zone it would stand for a connection without NAT, and if that flow later moved here it would leave
// with its private address. Being tracked, the replies still pass a stateful firewall as before.
//
// They stay in the common zone if this kernel has forwarded the other direction untranslated,
// for then they belong to its connection. TCP and ICMP replies start no connection.
func (w Wanted) replies() string {
	if w.Zone == 0 || len(w.Mesh) == 0 || len(w.Uplinks) == 0 {
		return ""
	}
	return fmt.Sprintf(`set untranslated {
	type ipv4_addr . ipv4_addr
	flags dynamic, timeout
	timeout 10m
	size 8192
}
chain separate {
	type filter hook prerouting priority -250
	iifname %[1]s ip protocol != { tcp, icmp } ct state != untracked fib saddr oifname %[2]s fib daddr oifname %[1]s ip daddr . ip saddr != @untranslated ct zone set %[3]d
}
chain learn {
	type filter hook postrouting priority 250
	iifname %[1]s ip protocol != { tcp, icmp } ct direction original ct zone != %[3]d ct status & (snat | dnat) == 0 update @untranslated { ip saddr . ip daddr }
}`, set(w.Mesh, quote), set(w.Uplinks, quote), w.Zone)
}

// quote cannot escape, as nft has no way to. A name with a quotation mark becomes one that matches nothing.
func quote(name string) string { return `"` + strings.ReplaceAll(name, `"`, "/") + `"` }

func set[T any](items []T, format func(T) string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = format(item)
	}
	return "{ " + strings.Join(words, ", ") + " }"
}
