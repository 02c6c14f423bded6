package integration_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
)

// meshLine is pc - a - b - c - server, with all three routers hybrid and on one channel.
func meshLine(routing lab.Routing) lab.Topology {
	return lab.Topology{
		Routing: routing,
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "b"},
			{Name: "c", LAN: netip.MustParsePrefix("192.168.3.1/24")},
			{Name: "pc", Kind: lab.Host, Router: "a"},
			{Name: "server", Kind: lab.Host, Router: "c"},
		},
		Links: lab.Chain("a", "b", "c"),
	}
}

// meshLineOnTwoChannels gives b a second radio, with that MTU, for its link to c.
func meshLineOnTwoChannels(routing lab.Routing, mtu int) lab.Topology {
	t := meshLine(routing)
	t.Channels = []lab.Channel{{Name: "one"}, {Name: "two", MTU: mtu}}
	t.Nodes[1].Radios = []lab.Radio{{Channel: "one"}, {Channel: "two"}}
	t.Nodes[2].Radios = []lab.Radio{{Channel: "two"}}
	return t
}

// pingThrough sends count pings from pc to server, and returns how many packets the kernel of via
// forwarded meanwhile. It fails unless each ping got exactly one reply.
func pingThrough(l *lab.Lab, via *lab.Node, count int) (int64, error) {
	before, err := via.Forwarded()
	if err != nil {
		return 0, err
	}
	result, err := l.Node("pc").Ping(l.Node("server").Addr(), count, 2*time.Millisecond)
	if err != nil {
		return 0, err
	}
	if err := result.Err(); err != nil {
		return 0, err
	}
	after, err := via.Forwarded()
	return after - before, err
}

// waitTransitInOVS waits until pings from pc to server pass via without its kernel.
func waitTransitInOVS(t *testing.T, l *lab.Lab, via *lab.Node) {
	t.Helper()
	labtest.Must(t, l.Node("pc").WaitReach(l.Node("server").Addr(), labtest.Patience))
	labtest.Eventually(t, "transit to stay in the switch of "+via.Name, func() error {
		forwarded, err := pingThrough(l, via, 10)
		if err == nil && forwarded > 0 {
			return fmt.Errorf("its kernel forwarded %d of 20 packets", forwarded)
		}
		return err
	})
}

func TestTransitStaysInOVSWithoutLossOrDuplicates(t *testing.T) {
	t.Parallel()
	hostRoutes, amongLegacy := meshLine(lab.Speaker), meshLine(lab.Speaker)
	for i, address := range []string{"10.1.1.1/32", "10.2.2.2/32", "10.3.3.3/32"} {
		hostRoutes.Nodes[i].Radios = []lab.Radio{{Address: netip.MustParsePrefix(address)}}
	}
	amongLegacy.Nodes[0].Kind, amongLegacy.Nodes[2].Kind = lab.Legacy, lab.Legacy
	for name, topology := range map[string]lab.Topology{
		"one radio":              meshLine(lab.Speaker),
		"two radios":             meshLineOnTwoChannels(lab.Speaker, 1500),
		"addresses of 32 bits":   hostRoutes,
		"between legacy routers": amongLegacy,
		"routes from babeld":     meshLine(lab.Babeld),
	} {
		t.Run(name, func(t *testing.T) {
			l := labtest.Start(t, topology)
			waitTransitInOVS(t, l, l.Node("b"))
			if forwarded, err := pingThrough(l, l.Node("b"), 300); err != nil || forwarded != 0 {
				t.Errorf("b's kernel forwarded %d of 600 packets; error: %v", forwarded, err)
			}
			// Between mesh addresses, packets take the control rules instead.
			result, err := l.Node("a").Ping(l.Node("c").Addr(), 100, 2*time.Millisecond)
			labtest.Must(t, err)
			labtest.Must(t, result.Err())
		})
	}
}

// A medium floods a frame for a MAC that it has not learnt, as every radio in range hears one.
func TestOverheardFramesAreNotRelayed(t *testing.T) {
	t.Parallel()
	topology := meshLine(lab.Static)
	topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: "bystander"})
	topology.Links = append(topology.Links, lab.Chain("a", "bystander", "c")...)
	l := labtest.Start(t, topology)
	waitTransitInOVS(t, l, l.Node("b"))
	a, server := l.Node("a"), l.Node("server").Addr()
	labtest.Must(t, l.Node("bystander").WaitReach(server, labtest.Patience))
	labtest.Run(t, a, "ip", "neighbour", "replace", "10.0.9.9", "lladdr", "02:00:00:00:09:09", "dev", "mesh0")
	labtest.Must(t, a.SetRoute(netip.PrefixFrom(server, 32), netip.MustParseAddr("10.0.9.9"), 0))
	if a.WaitReach(server, 500*time.Millisecond) == nil {
		t.Error("a frame for a MAC that nobody has was relayed")
	}
}

func TestTracerouteShowsEveryHop(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, meshLine(lab.Speaker))
	waitTransitInOVS(t, l, l.Node("b"))
	out := labtest.Run(t, l.Node("pc"), "traceroute", "-n", "-q1", "-N1", "-m6", l.Node("server").Addr().String())
	var hops []string
	for _, line := range strings.Split(strings.TrimSpace(out), "\n")[1:] {
		hops = append(hops, strings.Fields(line)[1])
	}
	if want := []string{"192.168.1.1", "10.0.0.2", "10.0.0.3", "192.168.3.2"}; !slices.Equal(hops, want) {
		t.Errorf("want the hops %v, got\n%s", want, out)
	}
}

func TestPathMTUDiscoveryAcrossANarrowLink(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, meshLineOnTwoChannels(lab.Speaker, 1400))
	pc, server := l.Node("pc"), l.Node("server").Addr()
	labtest.Must(t, pc.WaitReach(server, labtest.Patience))
	// One direction, from the narrow link to the wide one, needs no kernel. Then the pipeline is in force.
	labtest.Eventually(t, "replies to stay in b's switch", func() error {
		forwarded, err := pingThrough(l, l.Node("b"), 10)
		if err == nil && forwarded > 10 {
			return fmt.Errorf("its kernel forwarded %d of 20 packets", forwarded)
		}
		return err
	})
	ping := func(discovery string, size int) (string, error) {
		return pc.Run("ping", "-n", "-c1", "-W10", "-M", discovery, "-s", fmt.Sprint(size-28), server.String())
	}
	if _, err := ping("dont", 1500); err != nil {
		t.Errorf("a packet that may be fragmented: %v", err)
	}
	if _, err := ping("do", 1400); err != nil {
		t.Errorf("a packet that just fits: %v", err)
	}
	if out, _ := ping("do", 1401); !strings.Contains(out, "From 10.0.0.2") || !strings.Contains(out, "mtu = 1400") {
		t.Errorf("a packet that is too big should bring an error from b:\n%s", out)
	}
	if route := labtest.Run(t, pc, "ip", "route", "get", server.String()); !strings.Contains(route, "mtu 1400") {
		t.Errorf("pc has not learnt the path MTU: %s", route)
	}
}

func TestIPv6PassesThroughTheKernel(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, meshLine(lab.Static))
	waitTransitInOVS(t, l, l.Node("b"))
	for node, commands := range map[string][]string{
		"a": {"address add fd00:1::a/64", "route add fd00:2::/64 via fd00:1::b"},
		"b": {"address add fd00:1::b/64", "address add fd00:2::b/64"},
		"c": {"address add fd00:2::c/64", "route add fd00:1::/64 via fd00:2::b"},
	} {
		for _, command := range commands {
			labtest.Run(t, l.Node(node), "ip", strings.Fields(command+" dev mesh0")...)
		}
	}
	a := l.Node("a")
	labtest.Run(t, a, "ping", "-c1", "-w20", "fd00:2::c")
	out := labtest.Run(t, a, "ping", "-c50", "-i0.005", "fd00:2::c")
	if !strings.Contains(out, " 50 received, 0% packet loss") || strings.Count(out, "ttl=63") != 50 {
		t.Errorf("want 50 replies over one router, each once:\n%s", out)
	}
}
