package lab

import (
	"fmt"
	"net/netip"
)

// peerIndex starts the ifindexes of one end of every veth. If both ends had the same index,
// the kernel would take up to a second to report their carrier.
const peerIndex = 1000

// cables returns the ip commands that make the node's LAN or uplink cable.
func (n *Node) cables() []string {
	const cable = "link add name %s index %d netns %s type veth peer name %s netns %s"
	switch {
	case n.Kind == Host:
		return []string{fmt.Sprintf(cable, n.farEnd(), peerIndex+n.index, n.lab.named[n.Router].name, "eth0", n.name)}
	case n.Uplink != nil:
		for _, far := range n.lab.Nodes {
			if far.Kind == Internet {
				return []string{fmt.Sprintf(cable, n.farEnd(), peerIndex+n.index, far.name, "wan", n.name)}
			}
		}
	}
	return nil
}

// farEnd names the other end of a host's or a gateway's cable.
func (n *Node) farEnd() string { return fmt.Sprintf("to%d", n.index+1) }

// uplinkAddrs returns the two ends of a gateway's /30.
func (n *Node) uplinkAddrs() (provider, gateway netip.Addr) {
	a := uplinkNet.Addr().As4()
	a[2], a[3] = byte(n.index/64), byte(n.index%64*4+1)
	provider = netip.AddrFrom4(a)
	return provider, provider.Next()
}

// wiring collects the commands that set up a node's interfaces.
type wiring struct{ ip, tc, nft []string }

func (w *wiring) up(device string, addr netip.Addr, bits int) {
	w.ip = append(w.ip, fmt.Sprintf("address add %s/%d dev %s", addr, bits, device), "link set "+device+" up")
}

func (w *wiring) limit(device string, rate Rate) {
	if rate > 0 {
		w.tc = append(w.tc, fmt.Sprintf("qdisc add dev %s root tbf rate %dbit burst %d limit %d", device, rate, rate.burst(), rate.queue()))
	}
}

// burst is 10 ms of traffic in bytes, so that a late timer costs no throughput, and at least two frames.
func (r Rate) burst() int64 { return max(int64(r)/8/100, 3200) }

// queue is 50 ms of traffic in bytes, and at least ten frames.
func (r Rate) queue() int64 { return max(int64(r)/8/20, 16000) }

// wire sets up everything but the mesh addresses.
func (n *Node) wire() error {
	w := wiring{ip: []string{"link set lo up"}}
	switch n.Kind {
	case Host:
		lan := n.lab.named[n.Router].LAN
		w.up("eth0", n.Address, lan.Bits())
		w.ip = append(w.ip, "route add default via "+lan.Addr().String())
	case Internet:
		n.wireInternet(&w)
	case Hybrid, Legacy:
		n.wireRouter(&w)
	}
	for i := range n.Radios {
		// A veth leaves checksums to hardware that is not there, and the userspace datapath passes that on.
		if _, err := n.Run("ethtool", "-K", n.device(i), "tx", "off"); err != nil {
			return err
		}
	}
	if err := n.batch("ip", w.ip...); err != nil {
		return err
	}
	if err := n.batch("tc", w.tc...); err != nil {
		return err
	}
	return n.batch("nft", w.nft...)
}

func (n *Node) wireInternet(w *wiring) {
	w.up("lo", n.Address, 32)
	for _, g := range n.lab.Nodes {
		if g.Uplink == nil {
			continue
		}
		provider, gateway := g.uplinkAddrs()
		w.up(g.farEnd(), provider, 30)
		w.limit(g.farEnd(), g.Uplink.Rate)
		if !g.Uplink.NAT {
			w.ip = append(w.ip, fmt.Sprintf("route add default via %s src %s metric %d", gateway, n.Address, g.index))
		}
	}
}

func (n *Node) wireRouter(w *wiring) {
	for i := range n.Radios {
		w.ip = append(w.ip, "link set "+n.device(i)+" up")
	}
	if n.Service.IsValid() {
		w.up("lo", n.Service, 32)
	}
	if n.LAN.IsValid() {
		w.ip = append(w.ip, "link add br-lan type bridge")
		for _, host := range n.lab.Nodes {
			if host.Router == n.Name {
				w.ip = append(w.ip, "link set "+host.farEnd()+" master br-lan up")
			}
		}
		w.up("br-lan", n.LAN.Addr(), n.LAN.Bits())
	}
	if n.Uplink == nil {
		return
	}
	provider, gateway := n.uplinkAddrs()
	w.up("wan", gateway, 30)
	w.ip = append(w.ip, "route add default via "+provider.String()+" proto static")
	w.limit("wan", n.Uplink.Rate)
	if n.Uplink.NAT {
		w.nft = []string{
			"add table ip nat",
			"add chain ip nat out { type nat hook postrouting priority 100; }",
			`add rule ip nat out oifname "wan" masquerade`,
		}
	}
}

// UntrackTransit keeps what a gateway relays on its first radio out of its connection tracking,
// as docs/gateways.md advises for NAT.
func (n *Node) UntrackTransit() error {
	return n.batch("nft", "add table inet transit",
		"add chain inet transit untrack { type filter hook prerouting priority raw; }",
		fmt.Sprintf("add rule inet transit untrack iifname %[1]q fib daddr oifname %[1]q notrack", meshInterface(0)))
}
