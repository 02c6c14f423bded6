package integration_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// startTwoRadios starts a fork whose router has a second radio, to other. Its two radios hear each other.
func startTwoRadios(t *testing.T) *fork {
	t.Helper()
	both := []lab.Radio{{Channel: "a"}, {Channel: "b"}}
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static, Options: map[string]string{"controller": "10.0.0.1", "dead_after": "60", "hold": "20s"},
		Channels: []lab.Channel{{Name: "a"}, {Name: "b"}},
		Nodes: []lab.NodeSpec{
			{Name: "source", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "router", Radios: both, LAN: netip.MustParsePrefix("192.168.2.1/24")},
			{Name: "near", Kind: lab.Legacy}, {Name: "other", Kind: lab.Legacy, Radios: both[1:]},
			{Name: "far", Kind: lab.Legacy, Radios: both, LAN: netip.PrefixFrom(farAddr, 24)},
		},
		Links: append(lab.Chain("source", "router", "near", "far"), lab.Chain("router", "other", "far")...),
	})
	f := newFork(t, l)
	for _, pair := range [][2]string{{"wlan0", "wlan1"}, {"wlan1", "wlan0"}} {
		_, _ = f.router.Run("tc", "qdisc", "add", "dev", pair[0], "clsact") // it may be there
		labtest.Run(t, f.router, "tc", strings.Fields(fmt.Sprintf(
			"filter add dev %s egress protocol ip u32 match ip dport 7000 0xffff action mirred ingress mirror dev %s", pair[0], pair[1]))...)
	}
	waitStatus(t, f.router, "the neighbours", func(s status.Status) bool {
		return len(s.Neighbours) >= 3 && !slices.ContainsFunc(s.Neighbours, func(n status.Neighbour) bool { return n.State != "up" })
	})
	return f
}

// An airTap sees the frames that a router's radios send.
type airTap struct {
	fd     int
	radios map[int]string
}

func tapRadios(t *testing.T, n *lab.Node) airTap {
	t.Helper()
	tap := airTap{radios: map[int]string{}}
	labtest.Must(t, n.Do(func() (err error) {
		for i := range n.Radios {
			link, err := net.InterfaceByName(fmt.Sprint("wlan", i))
			if err != nil {
				return err
			}
			tap.radios[link.Index] = link.Name
		}
		all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
		tap.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, int(all))
		return err
	}))
	t.Cleanup(func() { unix.Close(tap.fd) })
	labtest.Must(t, unix.SetsockoptInt(tap.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20))
	return tap
}

// sent returns the radio, destination MAC and TTL of each frame since the last call that has text in it, also inside a packet-in.
func (a airTap) sent(text string) (frames []string) {
	const atTTL, most = 22, 10_000
	b := make([]byte, 1<<16)
	for range most {
		n, from, err := unix.Recvfrom(a.fd, b, 0)
		if err != nil {
			break
		}
		link := from.(*unix.SockaddrLinklayer)
		if radio := a.radios[link.Ifindex]; radio != "" && link.Pkttype == unix.PACKET_OUTGOING && bytes.Contains(b[:n], []byte(text)) {
			frames = append(frames, onAir(radio, b[:6], b[atTTL]))
		}
	}
	return frames
}

func onAir(radio string, to net.HardwareAddr, ttl uint8) string {
	return fmt.Sprintf("%s to %s, TTL %d", radio, to, ttl)
}

func setMAC(id of.FieldID, mac net.HardwareAddr) of.Action {
	return of.SetField(of.Field{ID: id, Value: mac})
}

func toPorts(ports ...uint32) (actions []of.Action) {
	for _, port := range ports {
		actions = append(actions, of.Output(port))
	}
	return actions
}

// drain returns once the router has forwarded what was sent before, or would have.
func (f *fork) drain() {
	f.t.Helper()
	for range 2 {
		labtest.Must(f.t, f.source.WaitReach(f.near.Addr(), labtest.Patience))
	}
}

func TestOutputToPortsPutsOneCopyOnTheAir(t *testing.T) {
	t.Parallel()
	f := startTwoRadios(t)
	p, tap := f.connect(), tapRadios(t, f.router)
	const perPort, nested = 10, 11
	flood := of.GroupMod{ID: perPort}
	chain := of.GroupMod{ID: nested}
	for port := uint32(1); port <= 4; port++ {
		p.do(of.GroupMod{ID: port, Type: of.GroupTypeIndirect, Buckets: []of.Bucket{{Actions: toPorts(port)}}})
		flood.Buckets = append(flood.Buckets, of.Bucket{Actions: toPorts(port)})
		chain.Buckets = append(chain.Buckets, of.Bucket{Actions: []of.Action{of.Group(port)}})
	}
	const spread = 12
	p.do(flood, chain, of.GroupMod{ID: spread, Type: of.GroupTypeSelect, Buckets: []of.Bucket{
		{Weight: 1, Actions: []of.Action{of.Group(perPort)}}, {Weight: 1, Actions: []of.Action{of.Group(nested)}},
	}})
	address := func(radio int, to net.HardwareAddr, then ...of.Action) []of.Action {
		return append([]of.Action{setMAC(of.FieldEthSrc, f.router.MAC(radio)), setMAC(of.FieldEthDst, to)}, then...)
	}
	toSelf := func(radio int, ports ...uint32) []of.Action {
		return append([]of.Action{setMAC(of.FieldEthDst, f.router.MAC(radio))}, toPorts(ports...)...)
	}
	near, other := f.near.MAC(0), f.other.MAC(0)
	cases := []struct {
		actions []of.Action
		to      net.HardwareAddr
		// The TTLs on the air, of transit and of the router's own packet. 0: not tried.
		transit, own uint8
	}{
		{toPorts(of.PortFlood), near, 63, 64},
		{toPorts(of.PortAll), near, 63, 64},
		{toPorts(of.PortInPort), near, 63, 64},
		{toPorts(1), near, 63, 64},
		{toPorts(2), near, 63, 64},
		{toPorts(3), near, 63, 64},
		{toPorts(4), near, 63, 64},
		{toPorts(2, 3, 4, 1, of.PortFlood, of.PortFlood), near, 63, 64},
		{[]of.Action{of.Group(perPort)}, near, 63, 64},
		{[]of.Action{of.Group(nested), of.Output(of.PortAll)}, near, 63, 64},
		{[]of.Action{of.Group(spread)}, near, 63, 64},
		{address(0, near, of.Output(1)), near, 63, 64},
		{address(0, near, of.Output(of.PortInPort)), near, 63, 0},
		{address(0, near, of.DecTTL(), of.Output(1)), near, 63, 63},
		{address(1, other, of.Output(3)), other, 63, 64},
		{address(1, other, of.Output(of.PortFlood)), other, 63, 64},
		{toSelf(1, 1), near, 63, 63},
		{toSelf(1, 3), near, 63, 63},
		{toSelf(0, of.PortFlood), near, 63, 63},
		{toSelf(0, 2), near, 62, 63},
		{toSelf(0, of.PortInPort, of.PortInPort), near, 0, 63},
		{toSelf(1, of.PortNormal), near, 0, 63},
	}
	radio := func(to net.HardwareAddr) string {
		return map[bool]string{true: "wlan0", false: "wlan1"}[bytes.Equal(to, near)]
	}
	for _, c := range cases {
		rule := flow(1, ipv4To(farLAN), c.actions...)
		p.do(rule)
		if got := p.flows(); len(got) != 1 || !reflect.DeepEqual(got[0].Instructions, rule.Instructions) {
			t.Errorf("wrote %v, read %+v", c.actions, got)
		}
		labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
		for from, ttl := range map[*lab.Node]uint8{f.source: c.transit, f.router: c.own} {
			if ttl == 0 {
				continue
			}
			text := f.send(from, farAddr)
			arrived := f.receive(5 * time.Second)
			f.drain()
			if got, want := tap.sent(text), onAir(radio(c.to), c.to, ttl); arrived != text || !slices.Equal(got, []string{want}) {
				t.Fatalf("%v, from %s: %q arrived; the air had %d frames, %q, want %q", c.actions, from.Name, arrived, len(got), got[:min(len(got), 4)], want)
			}
		}
	}

	t.Log("the same holds for packet-outs")
	p.do(flow(1, ipv4To(farLAN), of.Output(of.PortController)))
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	text := f.send(f.source, farAddr)
	in := event(p, func(in of.PacketIn) bool { return bytes.Contains(in.Data, []byte(text)) })
	waitOutput(t, f.router, "explain "+farAddr.String(), "says CONTROLLER:65535.")
	tap.sent(text)
	for _, c := range cases {
		if c.transit != 63 {
			continue
		}
		p.do(of.PacketOut{InPort: in.InPort(), Actions: c.actions, Data: in.Data})
		f.wantNext(text)
		f.drain()
		// By port 2 it goes through the kernel, and asks again.
		got := slices.DeleteFunc(tap.sent(text), func(frame string) bool { return strings.Contains(frame, f.source.MAC(0).String()) })
		if want := onAir(radio(c.to), c.to, 63); !slices.Equal(got, []string{want}) {
			t.Fatalf("a packet-out with %v: the air had %q, want %q", c.actions, got, want)
		}
		p.do(of.FlowMod{Command: of.FlowDelete})
	}

	t.Log("what only the kernel can route does not multiply between it and the switch")
	labtest.Run(t, f.router, "ip", "route", "add", "192.168.4.128/25", "nexthop", "via", f.near.Addr().String(), "nexthop", "via", f.other.Addr().String())
	waitOutput(t, f.router, "rules", "192.168.4.128/25 the kernel")
	p.do(flow(1, ipv4To(farLAN), toSelf(0, of.PortInPort, of.PortInPort)...))
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	labtest.Run(t, f.router, "sysctl", "-w", "net.ipv4.conf.all.accept_local=1")
	before, err := f.router.Forwarded()
	labtest.Must(t, err)
	f.send(f.router, netip.MustParseAddr("192.168.4.200"))
	labtest.Eventually(t, "the TTL to end one packet", func() error {
		f.drain()
		after, err := f.router.Forwarded()
		if err == nil && after-before != 63 {
			err = fmt.Errorf("the kernel has forwarded %d", after-before)
		}
		return err
	})

	t.Log("a rule is found by its port, and explained")
	p.do(flow(2, ipv4To(farLAN), address(1, other, of.Output(3))...))
	waitOutput(t, f.router, "explain "+farAddr.String(), "The controller's rule has the last word", "->eth_dst, output:3.")
	p.do(flow(1, ipv4To(farLAN), of.Output(3)), flow(2, ipv4To(farLAN), of.Output(1)))
	waitOutput(t, f.router, "explain "+farAddr.String(), "The switch sends it to 10.0.0.3 on wlan0")
	p.do(of.FlowMod{Command: of.FlowDelete, Filter: of.Using(1, of.GroupAny)})
	if got := p.flows(); len(got) != 1 || got[0].Does() != "output:3" {
		t.Errorf("a delete by port left %+v", got)
	}

	t.Log("a hub's rule that also tells the controller does so once")
	p.do(flow(1, ipv4To(farLAN), toPorts(2, 3, 4, of.PortController)...))
	f.waitOnlyDataOnTheAir(tap, f.source)
}

// waitOnlyDataOnTheAir waits until the router sends each datagram once, and to no controller, and it stays so.
func (f *fork) waitOnlyDataOnTheAir(tap airTap, from *lab.Node) {
	f.t.Helper()
	const datagrams, most = 20, 200
	streak := 0
	for sent := 0; streak < datagrams; sent++ {
		text := f.send(from, farAddr)
		f.wantNext(text)
		f.drain()
		frames := tap.sent(text)
		if streak++; len(frames) != 1 {
			streak = 0
		}
		if sent > most {
			f.t.Fatalf("after %d datagrams from %s, one still puts %q on the air", sent, from.Name, frames)
		}
	}
}

func TestLearningSwitchesAndHubsTakeNoMoreAirThanOLSR(t *testing.T) {
	t.Parallel()
	f := startTwoRadios(t)
	f.listener.Close()
	tap := tapRadios(t, f.router)
	for _, c := range []struct {
		name  string
		start func() (*lab.Process, error)
	}{
		{"os-ken", func() (*lab.Process, error) { return startApp(f.source, t.TempDir()) }},
		{"ovs-testcontroller", func() (*lab.Process, error) { return f.source.StartTestController() }},
		{"ovs-testcontroller --hub", func() (*lab.Process, error) { return f.source.StartTestController("--hub", "--wildcards") }},
	} {
		t.Log(c.name)
		controller, err := c.start()
		labtest.Must(t, err)
		_, err = f.router.WaitStatus(labtest.Patience, "its first rule", func(s lab.Status) bool { return s.Mode == lab.SDN && s.TCAM.Used > 0 })
		labtest.Must(t, err)
		labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
		f.waitOnlyDataOnTheAir(tap, f.source) // one way only, so that it never learns the destination
		f.waitOnlyDataOnTheAir(tap, f.router)
		result, err := f.router.Ping(farAddr, 10, 5*time.Millisecond)
		labtest.Must(t, err)
		labtest.Must(t, result.Err())
		labtest.Must(t, controller.Kill())
		_, err = f.router.WaitMode(lab.Emergency, labtest.Patience)
		labtest.Must(t, err)
	}
}

func TestFastFailoverSeesASilentNeighbour(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	p := f.connect()
	// OLSR's way, by near, is none of the buckets', so a fall back to it would show.
	labtest.Must(t, f.SetLinks(lab.Link{A: "router", B: "far"}))
	const absent = 0x0a000063
	group := of.GroupDesc{ID: 1, Type: of.GroupTypeFailover, Buckets: []of.Bucket{
		{Watch: of.Using(of.PortAny, absent), Actions: toPorts(of.PortNormal)},
		{Watch: of.Using(1, of.GroupAny), Actions: []of.Action{via(f.far)}},
		{Watch: of.Using(1, of.GroupAny), Actions: []of.Action{via(f.other)}},
	}}
	p.do(of.GroupMod{ID: group.ID, Type: group.Type, Buckets: group.Buckets}, flow(1, ipv4To(farLAN), of.Group(1)))
	if got := stats(p, of.Multipart{Topic: of.TopicGroupDesc}, of.Multipart.Groups); !reflect.DeepEqual(got, []of.GroupDesc{group}) {
		t.Errorf("wrote %+v, read %+v", group, got)
	}
	tap := tapRadios(t, f.router)
	waitNextHop := func(n *lab.Node) {
		t.Helper()
		labtest.Eventually(t, "datagrams to go to "+n.Name, func() error {
			text := f.send(f.source, farAddr)
			f.drain()
			if got := tap.sent(text); !slices.Equal(got, []string{onAir("wlan0", n.MAC(0), 63)}) {
				return fmt.Errorf("the air had %q", got)
			}
			return nil
		})
	}
	waitNextHop(f.far)
	labtest.Must(t, f.Cut("router", "far"))
	waitNextHop(f.other)
	labtest.Must(t, f.Cut("router", "other"))
	waitNextHop(f.near)
	labtest.Must(t, f.SetLinks(lab.Link{A: "router", B: "far"}))
	waitNextHop(f.far)
}
