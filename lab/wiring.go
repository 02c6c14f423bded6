package lab

import (
	"fmt"
	"net/netip"
)

// peerIndex starts the ifindexes of one end of every veth. If both ends had the same index,
// the kernel would take up to a second to report their carrier.
const peerIndex = 1000

const vlanTag = 4

// cables returns the ip commands that make the node's LAN or uplink cable.
func (n *Node) cables() []string {
	const cable = "link add name %s index %d netns %s type veth peer name %s netns %s"
	switch {
	case n.Kind == Host:
		return []string{fmt.Sprintf(cable, n.farEnd(), peerIndex+n.index, n.lab.named[n.Router].name, "eth0", n.name)}
	case n.Uplink != nil:
		return []string{fmt.Sprintf(cable, n.farEnd(), peerIndex+n.index, n.lab.internet().name, "wan", n.name)}
	}
	return nil
}

// farEnd names the other end of a host's or a gateway's cable.
func (n *Node) farEnd() string { return fmt.Sprintf("to%d", n.index+1) }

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

func (w *wiring) masquerade(match string) {
	w.nft = append(w.nft, "add table ip nat", "add chain ip nat out { type nat hook postrouting priority 100; }",
		"add rule ip nat out "+match+" masquerade")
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

func (n *Node) wireRouter(w *wiring) {
	for i, radio := range n.Radios {
		if radio.Tagged {
			w.ip = append(w.ip, fmt.Sprintf("link set %s mtu %d", n.device(i), n.mtu(i)-vlanTag))
		}
		w.ip = append(w.ip, "link set "+n.device(i)+" up")
	}
	if n.ClampMSS {
		w.nft = append(w.nft, "add table inet clamp", "add chain inet clamp mangle { type filter hook forward priority mangle; }",
			"add rule inet clamp mangle tcp flags syn tcp option maxseg size set rt mtu")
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
	if n.Masquerade {
		w.masquerade(fmt.Sprintf(`ip saddr %s oifname != { "br-lan", "wan", "lo" }`, n.LAN.Masked()))
	}
	for _, end := range n.lab.topology.tunnelEnds(n.Name) {
		w.ip = append(w.ip, fmt.Sprintf("link set %s mtu %d", end.device, end.mtu))
		w.up(end.device, end.addr, 30)
	}
	if n.Uplink != nil {
		n.wireUplink(w)
	}
}

// UntrackTransit keeps what a gateway relays on its first radio out of its connection tracking,
// as docs/gateways.md advises for NAT.
func (n *Node) UntrackTransit() error {
	return n.batch("nft", "add table inet transit",
		"add chain inet transit untrack { type filter hook prerouting priority raw; }",
		fmt.Sprintf("add rule inet transit untrack iifname %[1]q fib daddr oifname %[1]q notrack", meshInterface(0)))
}
