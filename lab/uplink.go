package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
)

// Uplink is a gateway's line to the Internet node, on the interface wan.
type Uplink struct {
	Rate Rate `yaml:"rate"`
	NAT  bool `yaml:"nat"`
	// Fair shares Rate evenly, as SQM does, among 16 queues. The last four bits of the Internet address pick the queue.
	Fair bool `yaml:"fair"`
	MTU  int  `yaml:"mtu"` // default 1500
	// Loss is that of packets. At 100% the uplink is dead, though it keeps its carrier and stays announced.
	Loss Loss `yaml:"loss"`
	// BlockedPort is a TCP and UDP destination port that the provider drops, or with Reject refuses by ICMP.
	BlockedPort int  `yaml:"blocked_port"`
	Reject      bool `yaml:"reject"`
	// Private is a further address of the Internet node, which only this uplink reaches.
	Private netip.Addr `yaml:"private"`
	// Halves announces 0.0.0.0/1 and 128.0.0.0/1 beside the default route.
	Halves bool `yaml:"halves"`
}

const (
	fairQueues = 16
	// fairQueueSize holds the whole window of a Transfer, in bytes, so that it loses nothing.
	fairQueueSize = 2 * transferWindow
)

func defaultHalves() []netip.Prefix {
	return []netip.Prefix{netip.MustParsePrefix("0.0.0.0/1"), netip.MustParsePrefix("128.0.0.0/1")}
}

func (r *resolver) uplink(n NodeSpec, path string) {
	u := n.Uplink
	r.accept(u.Rate.check(), path+".rate")
	r.accept(u.Loss.check(), path+".loss")
	r.require(!u.Fair || u.Rate > 0, path+".fair", "needs a rate to share")
	r.require(u.MTU == 0 || u.MTU >= 576 && u.MTU <= 1500, path+".mtu", "%d must be from 576 to 1500", u.MTU)
	r.require(u.BlockedPort >= 0 && u.BlockedPort <= 65535, path+".blocked_port", "%d must be from 1 to 65535", u.BlockedPort)
	r.require(!u.Reject || u.BlockedPort > 0, path+".reject", "needs a blocked_port")
	if u.Private.IsValid() {
		r.claim(u.Private, n.Name, path+".private")
	}
}

// uplinkAddrs returns the two ends of a gateway's /30.
func (n *Node) uplinkAddrs() (provider, gateway netip.Addr) {
	a := uplinkNet.Addr().As4()
	a[2], a[3] = byte(n.index/64), byte(n.index%64*4+1)
	provider = netip.AddrFrom4(a)
	return provider, provider.Next()
}

// internet returns the Internet node, or nil.
func (l *Lab) internet() *Node {
	if i := slices.IndexFunc(l.Nodes, func(n *Node) bool { return n.Kind == Internet }); i >= 0 {
		return l.Nodes[i]
	}
	return nil
}

// GatewayOf returns the gateway whose uplink has the public address, or nil.
func (l *Lab) GatewayOf(public netip.Addr) *Node {
	for _, g := range l.Nodes {
		if _, outside := g.uplinkAddrs(); outside == public {
			return g
		}
	}
	return nil
}

// Where an IPv4 header has its addresses.
const (
	sourceOffset      = 12
	destinationOffset = 16
)

// shape sets up one end of an uplink. What that end sends has the Internet's address at offset.
func (w *wiring) shape(device string, u Uplink, offset int) {
	if u.MTU > 0 {
		w.ip = append(w.ip, fmt.Sprintf("link set %s mtu %d", device, u.MTU))
	}
	if !u.Fair {
		w.limit(device, u.Rate)
		return
	}
	w.ip = append(w.ip, "link set "+device+" gso_max_segs 1") // or a turn would be up to 64 kB
	w.tc = append(w.tc, "qdisc add dev "+device+" root handle 1: htb",
		fmt.Sprintf("class add dev %s parent 1: classid 1:1 htb rate %dbit burst %[3]d cburst %[3]d quantum 1514", device, u.Rate, u.Rate.burst()))
	for i := range fairQueues {
		class := fmt.Sprintf("1:%x", fairQueues+i)
		w.tc = append(w.tc,
			fmt.Sprintf("class add dev %s parent 1:1 classid %s htb rate %dbit ceil %dbit cburst %d quantum 1514",
				device, class, u.Rate/fairQueues, u.Rate, u.Rate.burst()),
			fmt.Sprintf("qdisc add dev %s parent %s bfifo limit %d", device, class, fairQueueSize),
			fmt.Sprintf("filter add dev %s parent 1: protocol ip prio 1 u32 match u32 %#x %#x at %d flowid %s", device, i, fairQueues-1, offset, class))
	}
}

// wireUplink sets up the gateway's end.
func (n *Node) wireUplink(w *wiring) {
	provider, gateway := n.uplinkAddrs()
	w.up("wan", gateway, 30)
	w.ip = append(w.ip, "route add default via "+provider.String()+" proto static")
	if n.Uplink.Halves {
		for _, half := range defaultHalves() {
			w.ip = append(w.ip, fmt.Sprintf("route add %s via %s proto static", half, provider))
		}
	}
	w.shape("wan", *n.Uplink, destinationOffset)
	if n.Uplink.NAT {
		w.masquerade(`oifname "wan"`)
	}
}

// wireInternet sets up the providers' ends.
func (n *Node) wireInternet(w *wiring) {
	w.up("lo", n.Address, 32)
	for _, g := range n.lab.Nodes {
		if g.Uplink == nil {
			continue
		}
		provider, gateway := g.uplinkAddrs()
		w.up(g.farEnd(), provider, 30)
		w.shape(g.farEnd(), *g.Uplink, sourceOffset)
		if !g.Uplink.NAT {
			w.ip = append(w.ip, fmt.Sprintf("route add default via %s src %s metric %d", gateway, n.Address, g.index))
		} else if g.Uplink.MTU > 0 { // a real server does not know of the small MTU
			w.ip = append(w.ip, fmt.Sprintf("route add %s dev %s advmss 1460", gateway, g.farEnd()))
		}
		if g.Uplink.Private.IsValid() {
			w.up("lo", g.Uplink.Private, 32)
		}
		if u := *g.Uplink; u.Loss > 0 || u.BlockedPort > 0 || u.Private.IsValid() {
			w.nft = append(w.nft, g.providerRules(u.Loss)...)
		}
	}
}

// providerRules returns the nft commands that replace the filter at the far end of a gateway's uplink.
func (n *Node) providerRules(loss Loss) []string {
	u, table := n.Uplink, "ip "+n.farEnd()
	in, out := fmt.Sprintf("add rule %s in iifname %q ", table, n.farEnd()), fmt.Sprintf("add rule %s out oifname %q ", table, n.farEnd())
	rules := []string{
		"add table " + table, "flush table " + table,
		"add chain " + table + " in { type filter hook input priority 0; }",
		"add chain " + table + " out { type filter hook postrouting priority 0; }",
	}
	if loss == 100 {
		rules = append(rules, in+"drop", out+"drop")
	} else if loss > 0 {
		drop := fmt.Sprintf("numgen random mod 1000000 < %.0f drop", loss*10_000)
		rules = append(rules, in+drop, out+drop)
	}
	if u.BlockedPort > 0 {
		verdict := "drop"
		if u.Reject {
			verdict = "reject with icmp type admin-prohibited"
		}
		rules = append(rules, fmt.Sprintf("%smeta l4proto { tcp, udp } th dport %d %s", in, u.BlockedPort, verdict))
	}
	if u.Private.IsValid() {
		rules = append(rules, fmt.Sprintf("add rule %s in iifname != %q ip daddr %s drop", table, n.farEnd(), u.Private))
	}
	return rules
}

// SetUplinkLoss changes the loss of a gateway's uplink.
func (n *Node) SetUplinkLoss(loss Loss) error {
	if n.Uplink == nil {
		return fmt.Errorf("%s has no uplink", n.Name)
	}
	if err := loss.check(); err != nil {
		return fmt.Errorf("the loss of %s's uplink %w", n.Name, err)
	}
	return n.lab.internet().batch("nft", n.providerRules(loss)...)
}

// Carried returns how many bytes a gateway's fair uplink has carried, both ways, in the queue of an Internet address.
func (n *Node) Carried(server netip.Addr) (bytes uint64, err error) {
	if n.Uplink == nil || !n.Uplink.Fair {
		return 0, fmt.Errorf("%s has no fair uplink", n.Name)
	}
	queue := netlink.MakeHandle(1, fairQueues+uint16(server.As4()[3]%fairQueues))
	for device, end := range map[string]*Node{"wan": n, n.farEnd(): n.lab.internet()} {
		link, linkErr := end.Netlink.LinkByName(device)
		if linkErr != nil {
			return 0, linkErr
		}
		classes, listErr := end.Netlink.ClassList(link, 0)
		err = errors.Join(err, listErr)
		for _, c := range classes {
			if c.Attrs().Handle == queue {
				bytes += c.Attrs().Statistics.Basic.Bytes
			}
		}
	}
	return bytes, err
}
