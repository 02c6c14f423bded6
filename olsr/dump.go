package olsr

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// dump reads the whole state. Its routes are in the kernel's order. An
// interrupted dump is an error, never a shorter list.
func dump() (View, error) {
	// Links go first: that dump waits for the lock under which the kernel
	// announces a link's end and only then flushes its routes.
	links, err := dumpLinks()
	if err != nil {
		return View{}, err
	}
	v := View{Links: links, Neighbours: map[Hop]Resolved{}}
	if v.Rules, err = dumpAll(unix.RTM_GETRULE, unix.RTM_NEWRULE, v.parseRule); err != nil {
		return View{}, fmt.Errorf("list rules: %w", err)
	}
	if v.Routes, err = dumpAll(unix.RTM_GETROUTE, unix.RTM_NEWROUTE, parseRoute); err != nil {
		return View{}, fmt.Errorf("list routes: %w", err)
	}
	if v.IPsec, err = dumpIPsec(); err != nil {
		return View{}, err
	}
	err = dumpEach(unix.RTM_GETNEIGH, unix.RTM_NEWNEIGH, func(b []byte) {
		if hop, entry, ok := parseNeighbour(b); ok && entry.MAC != (MAC{}) {
			v.Neighbours[hop] = entry
		}
	})
	if err != nil {
		return View{}, fmt.Errorf("list neighbours: %w", err)
	}
	return v, nil
}

func dumpEach(request int, reply uint16, each func([]byte)) error {
	req := nl.NewNetlinkRequest(request, unix.NLM_F_DUMP)
	req.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET}})
	return req.ExecuteIter(unix.NETLINK_ROUTE, reply, func(b []byte) bool {
		each(b)
		return true
	})
}

func dumpAll[T any](request int, reply uint16, parse func([]byte) (T, bool)) (items []T, err error) {
	err = dumpEach(request, reply, func(b []byte) {
		if item, ok := parse(b); ok {
			items = append(items, item)
		}
	})
	return items, err
}

func dumpLinks() ([]Link, error) {
	all, err := netlink.LinkList()
	if err != nil {
		return nil, fmt.Errorf("list links: %w", err)
	}
	addrs, err := netlink.AddrList(nil, netlink.FAMILY_V4)
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	links := make([]Link, len(all))
	for i, link := range all {
		a := link.Attrs()
		inVRF := slices.ContainsFunc(all, func(m netlink.Link) bool { return m.Attrs().Index == a.MasterIndex && m.Type() == "vrf" })
		links[i] = Link{
			Index: a.Index, Name: a.Name, MAC: toMAC(a.HardwareAddr), MTU: a.MTU,
			Up: a.Flags&net.FlagUp != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0, Promiscuous: a.RawFlags&unix.IFF_PROMISC != 0,
			Tunnel:    isTunnel(link),
			Forwards:  sysctl(a.Name, "forwarding") == "1" && !inVRF,
			StrictRPF: max(sysctl("all", "rp_filter"), sysctl(a.Name, "rp_filter")) == "1",
		}
		for _, addr := range addrs {
			if bits, _ := addr.Mask.Size(); addr.LinkIndex == a.Index {
				links[i].Addrs = append(links[i].Addrs, netip.PrefixFrom(ipv4(addr.IP.To4()), bits))
			}
		}
	}
	return links, nil
}

func isTunnel(link netlink.Link) bool {
	if tun, ok := link.(*netlink.Tuntap); ok {
		return tun.Mode == netlink.TUNTAP_MODE_TUN // a tap may be a port of Open vSwitch's
	}
	return slices.Contains([]string{"ipip", "ip6tnl", "sit", "gre", "gretap", "ip6gre", "ip6gretap", "vti", "vti6", "xfrm", "vxlan", "wireguard", "ovpn", "ovpn-dco"}, link.Type())
}

// sysctl returns an interface's IPv4 setting, or "" if the interface just went.
func sysctl(link, name string) string {
	b, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + link + "/" + name)
	return strings.TrimSpace(string(b))
}

// Reach ranks how directly the kernel can send to an address.
type Reach int

const (
	// Unreachable means that there is no route.
	Unreachable Reach = iota
	// Guessed means a default route, or half of one, or a subnet on a link: what
	// is left of a destination that the routing daemon has withdrawn.
	Guessed
	// Routed means any other route.
	Routed
)

// ReachOf looks up the route that this router's own packets to addr take.
func ReachOf(addr netip.Addr) Reach {
	routes, err := netlink.RouteGetWithOptions(addr.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
	if err != nil || len(routes) == 0 {
		return Unreachable
	}
	r, bits := routes[0], 0
	if r.Dst != nil {
		bits, _ = r.Dst.Mask.Size()
	}
	if bits <= 1 || bits < 32 && r.Type == unix.RTN_UNICAST && r.Scope == netlink.SCOPE_LINK {
		return Guessed
	}
	return Routed
}
