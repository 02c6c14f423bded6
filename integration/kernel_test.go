package integration_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
)

func TestRulesThatHideTheirInterfaceAreLeftToTheKernel(t *testing.T) {
	t.Parallel()
	m := startMirror(t)
	targets := []netip.Addr{netip.MustParseAddr("100.64.0.1"), netip.MustParseAddr("100.64.0.2")} // one for each radio
	m.ip(neighbourCommand(0, netip.MustParseAddr("10.9.0.1")), neighbourCommand(0, netip.MustParseAddr("10.9.0.2")),
		"route add 100.64.0.0/10 via 10.9.0.1 dev mesh0 onlink", "route add 100.64.0.0/10 via 10.9.0.2 dev mesh0 onlink table 7",
		"link property add dev mesh0 altname roof")
	for _, rule := range []string{"iif roof lookup 7", "not iif roof lookup 7", "not l3mdev prohibit"} {
		m.compare("no rule", transitSources, targets, neverExcused)
		m.ip("rule add pref 100 " + rule)
		m.compare(rule, transitSources, targets, func(_, _ netip.Addr) bool { return true })
		m.ip("rule del pref 100")
	}
	m.ip("rule add pref 100 iif absent lookup 7", "rule add pref 101 l3mdev", "route replace 100.64.0.0/10 via 10.9.0.2 dev mesh0 onlink")
	m.compare("rules that match nothing", transitSources, targets, neverExcused)
}

// The random routes and rules are compared by packets that differ only in their addresses and mark.
func TestWhatGoesByMoreThanAddressesIsLeftToTheKernel(t *testing.T) {
	t.Parallel()
	m := startMirror(t)
	src, dst := transitSources[0], netip.MustParseAddr("100.64.0.1")
	const first, second = "via 10.9.0.1 dev mesh0 onlink", "via 10.9.0.2 dev mesh0 onlink"
	m.ip(neighbourCommand(0, netip.MustParseAddr("10.9.0.1")), neighbourCommand(0, netip.MustParseAddr("10.9.0.2")),
		"route add 100.64.0.0/10 "+first, "route add 100.64.0.0/10 table 7 "+second, "link set mesh0 group 3")
	for _, c := range []struct{ object, spec, packet string }{
		{"rule", "tos 0x10 lookup 7", "tos 0x10"},
		{"rule", "ipproto udp sport 53 lookup 7", "ipproto udp sport 53"},
		{"rule", "dport 5000-6000 lookup 7", "ipproto tcp dport 5060"},
		{"rule", "not dport 80 lookup 7", "ipproto tcp dport 81"},
		{"rule", "fwmark 0x10/0xf0 goto 32767", "mark 0x11"},
		{"rule", "uidrange 0-0 lookup 7", ""},
		{"rule", "not tun_id 5 blackhole", ""},
		{"rule", "lookup 7 suppress_ifgroup 4", ""},
		{"route", "100.64.0.0/10 tos 0x10 " + second, "tos 0x10"},
		{"route", "100.64.0.0/24 via inet6 fe80::1 dev mesh0", ""},
		{"route", "100.64.0.0/24 " + first + " mtu lock 1000", ""},
	} {
		m.compare("the plain route", []netip.Addr{src}, []netip.Addr{dst}, neverExcused)
		get := strings.Fields(fmt.Sprintf("route get %s from %s iif mesh0 %s", dst, src, c.packet))
		before := labtest.Run(t, m.Node, "ip", get...)
		m.ip(c.object + " add " + c.spec)
		if after, _ := m.Run("ip", get...); after == before {
			t.Errorf("%s makes no difference to the kernel: %s", c.spec, after)
		}
		labtest.Eventually(t, c.spec+" to be left to the kernel", func() error {
			if got := m.bySwitch(0, src, dst); got != "kernel" {
				return errors.New("the switch says " + got)
			}
			return nil
		})
		m.ip(c.object + " del " + c.spec)
	}
}

func TestTransitUnderAnIPsecPolicyNeverLeavesInClear(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	p := f.connect()
	waitBlocked := func() {
		t.Helper()
		labtest.Eventually(t, "the router to hold datagrams back", func() error {
			for range 3 {
				f.send(f.source, farAddr)
			}
			if got := f.receive(200 * time.Millisecond); got != "" {
				for f.receive(10*time.Millisecond) != "" { //nolint:revive // drains the others
				}
				return errors.New(got + " arrived")
			}
			return nil
		})
	}
	const policy = "src 192.168.1.0/24 dst " + farLAN
	const tunnel = " tmpl src 10.0.0.2 dst 10.0.0.5 proto esp mode tunnel" // with no keys yet
	for _, c := range []struct {
		do, undo string
		steered  bool
	}{
		{"add " + policy + " dir out" + tunnel, "flush", false},
		{"add " + policy + " dir fwd" + tunnel, "flush", true},
		{"setdefault fwd block", "setdefault fwd accept", true},
	} {
		t.Log(c.do)
		way := f.near
		if c.steered {
			way = f.other
			p.do(flow(1, ipv4To(farLAN), via(way)))
		}
		f.waitWay(f.source, farAddr, way)
		ipCommands(t, f.router, "xfrm policy "+c.do)
		waitBlocked()
		ipCommands(t, f.router, "xfrm policy "+c.undo)
	}
	ipCommands(t, f.router, "xfrm policy add src 192.168.2.0/24 dst "+farLAN+" dir out"+tunnel)
	f.waitWay(f.source, farAddr, f.other) // the policy is for others
	labtest.Eventually(t, "packets that no policy covers to stay in the switch", func() error {
		before, err := f.router.Forwarded()
		f.wantNext(f.send(f.source, farAddr))
		if after, _ := f.router.Forwarded(); after != before {
			return errors.Join(err, errors.New("the kernel has forwarded one"))
		}
		return err
	})
}

func TestProxyARPDoesNotTakeOverANeighbourThatAnswers(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	// The neighbour answers the probes that steering brings, and the agent then knows its MAC first-hand.
	f.connect().do(flow(1, ipv4To(farLAN), via(f.near)))
	ipCommands(t, f.router, "neighbour flush dev mesh0")
	labtest.Must(t, f.router.WaitReach(f.near.Addr(), labtest.Patience))
	near := func(s status.Status) bool {
		return slices.ContainsFunc(s.Neighbours, func(n status.Neighbour) bool {
			return n.Address == f.near.Addr().String() && n.MAC == f.near.MAC(0).String()
		})
	}
	labtest.Run(t, f.other, "sysctl", "-w", "net.ipv4.conf.mesh0.proxy_arp_pvlan=1", "net.ipv4.neigh.mesh0.proxy_delay=20")
	labtest.Must(t, f.other.SetRoute(netip.PrefixFrom(f.near.Addr(), 32), f.far.Addr(), 0))
	labtest.Run(t, f.router, "nft", "add table arp count; add chain arp count in { type filter hook input priority 0; };",
		"add rule arp count in iifname mesh0 arp saddr ip", f.near.Addr().String(), "arp saddr ether", f.other.MAC(0).String(), "counter")
	ipCommands(t, f.router, "neighbour flush dev mesh0")
	labtest.Must(t, f.router.WaitReach(f.near.Addr(), labtest.Patience)) // the kernel asks by broadcast
	labtest.Eventually(t, "the proxy's answer", func() error {
		if out := labtest.Run(t, f.router, "nft", "list table arp count"); strings.Contains(out, "packets 0 ") {
			return errors.New(out)
		}
		return nil
	})
	var last status.Status
	if lab.Until(500*time.Millisecond, "another MAC", func() error {
		if last = waitAgent(t, f.router, "a status", func(status.Status) bool { return true }); near(last) {
			return errors.New("it is kept")
		}
		return nil
	}) == nil {
		t.Errorf("the neighbours are %+v", last.Neighbours)
	}
}

// Wi-Fi takes a frame's class from its priority only if that is from 256 to 263.
func TestProbesAskForWiFisHighestClass(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	labtest.Run(t, f.router, "nft", fmt.Sprintf("add table netdev count; add chain netdev count out { type filter hook egress device mesh0 priority 0; };"+
		"add rule netdev count out ether type arp meta priority 0:%x counter", 263))
	f.connect().do(flow(1, ipv4To(farLAN), via(f.other)))
	labtest.Eventually(t, "a probe of that class", func() error {
		if out := labtest.Run(t, f.router, "nft", "list table netdev count"); strings.Contains(out, "packets 0 ") {
			return errors.New(out)
		}
		return nil
	})
}
