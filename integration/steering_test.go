package integration_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

func verdictOn(n *lab.Node, up bool) func(of.Neighbours) bool {
	return func(list of.Neighbours) bool {
		return slices.Contains(list, of.Neighbour{Addr: n.Addr(), Port: 1, Up: up})
	}
}

func TestOSKenExampleSteers(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	f.listener.Close()
	f.waitWay(f.source, farAddr, f.near)
	example, err := filepath.Abs("../examples/steer.py")
	labtest.Must(t, err)
	app, err := f.source.Start("env", "PYTHONDONTWRITEBYTECODE=1", "ROUTER="+f.router.Addr().String(), "PREFIX="+farLAN,
		"NEIGHBOUR="+f.other.Addr().String(), "osken-manager", example)
	labtest.Must(t, err)
	f.waitWay(f.source, farAddr, f.other)
	labtest.Must(t, app.Kill())
	f.waitWay(f.source, farAddr, f.near)
}

func TestNeighbourGroups(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	// The neighbour to steer to is no route's next hop.
	labtest.Must(t, f.router.SetRoute(netip.PrefixFrom(f.other.Addr(), 32), f.near.Addr(), 0))
	labtest.Must(t, f.router.SetRoute(netip.PrefixFrom(f.far.Addr(), 32), f.near.Addr(), 0))
	p := f.connect()
	answer[of.Extras](p, of.ExtraNeighbours)

	p.do(flow(1, ipv4To(farLAN), via(f.other)))
	event(p, verdictOn(f.other, true))
	f.waitWay(f.source, farAddr, f.other)
	f.waitWay(f.router, farAddr, f.other)

	t.Log("a silent neighbour is passed over, and taken back")
	labtest.Must(t, f.Cut("router", "other"))
	event(p, verdictOn(f.other, false))
	f.waitWay(f.source, farAddr, f.near)
	labtest.Must(t, f.Restore("router", "other"))
	event(p, verdictOn(f.other, true))
	f.waitWay(f.source, farAddr, f.other)

	t.Log("so are one that does not exist, and the one that the packet came from")
	for _, action := range []of.Action{of.Group(0x0a000063), via(f.source)} {
		p.do(flow(1, ipv4To(farLAN), action))
		f.waitWay(f.source, farAddr, f.near)
		p.do(flow(1, ipv4To(farLAN), via(f.other)))
		f.waitWay(f.source, farAddr, f.other)
	}

	t.Log("the router's own packet, sent back by a neighbour that disagrees, goes on by OLSR")
	labtest.Must(t, f.other.SetRoute(netip.MustParsePrefix(farLAN), f.router.Addr(), 0))
	f.waitWay(f.router, farAddr, f.near)
	labtest.Must(t, f.other.SetRoute(netip.MustParsePrefix(farLAN), f.far.Addr(), 0))

	t.Log("metadata marks what only a default route covers")
	internet := netip.MustParseAddr("198.51.100.7")
	labtest.Run(t, f.far, "ip", "addr", "add", internet.String()+"/32", "dev", "lo")
	for n, gateway := range map[*lab.Node]*lab.Node{f.source: f.router, f.router: f.near, f.near: f.far, f.other: f.far} {
		labtest.Must(t, n.SetRoute(netip.MustParsePrefix("0.0.0.0/0"), gateway.Addr(), 0))
	}
	p.do(of.FlowMod{Command: of.FlowDelete}, flow(1, of.Match{of.FieldMetadata.Masked(1, 1)}, via(f.other)))
	f.waitWay(f.source, internet, f.other)
	f.waitWay(f.router, internet, f.other)
	f.waitWay(f.source, farAddr, f.near)

	t.Log("NORMAL routes by a rewritten destination")
	labtest.Must(t, f.router.SetRoute(netip.MustParsePrefix(farLAN), f.other.Addr(), 0))
	p.do(of.FlowMod{Command: of.FlowDelete})
	f.waitWay(f.source, internet, f.near)
	p.do(flow(1, ipv4To("198.51.100.7/32"), of.SetField(of.FieldIPv4Dst.Is(0xc0a80401)), of.Output(of.PortNormal)))
	f.waitWay(f.source, internet, f.other)
}

func TestNoPacketWaitsPastHold(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"hold": "1s", "dead_after": "60"})
	p := f.connect()
	answer[of.Extras](p, of.ExtraLate)
	f.waitWay(f.source, farAddr, f.near)
	packetIn := func(text string) of.PacketIn {
		t.Helper()
		return event(p, func(in of.PacketIn) bool { return bytes.Contains(in.Data, []byte(text)) })
	}
	release := func(in of.PacketIn, action of.Action) of.PacketOut {
		return of.PacketOut{InPort: in.InPort(), Actions: []of.Action{action}, Data: in.Data}
	}
	// A second, unused address keeps the switch's cached flows out of the picture.
	dst := farAddr.Next()
	labtest.Run(t, f.far, "ip", "addr", "add", dst.String()+"/32", "dev", "lo")
	p.do(flow(0, nil, of.Output(of.PortController)))
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")

	t.Log("a controller that has seen a packet may drop it, or send it on")
	packetIn(f.send(f.source, dst))
	for _, action := range []of.Action{of.Output(of.PortNormal), via(f.near)} {
		text := f.send(f.source, dst)
		in := packetIn(text)
		if in.Table != 0 || in.Reason != 0 || in.Match.String() != "in_port=1" {
			t.Errorf("the packet-in is %+v", in)
		}
		p.do(release(in, action))
		f.wantNext(text)
	}

	t.Log("a frozen one's packet goes by OLSR, and only once")
	p.frozen.Lock()
	text := f.send(f.source, dst)
	f.wantNext(text) // and not the dropped one, whose hold has passed by now
	p.frozen.Unlock()
	if got := answer[of.Error](p, release(packetIn(text), of.Output(of.PortNormal))); got.Fault != of.FaultBufferEmpty {
		t.Errorf("a late packet-out: %v", got.Fault)
	}

	t.Log("a copy is never forwarded")
	p.do(flow(0, nil, of.Output(of.PortController), of.Output(of.PortNormal)))
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	p.frozen.Lock()
	f.wantNext(f.send(f.source, dst))
	if again := f.receive(1500 * time.Millisecond); again != "" {
		t.Errorf("%q came twice", again)
	}
	p.frozen.Unlock()

	t.Log("output:TABLE runs the table again")
	text = f.send(f.source, dst)
	f.wantNext(text)
	in := packetIn(text)
	p.do(flow(0, nil, of.Output(of.PortNormal)), release(in, of.Output(of.PortTable)))
	f.wantNext(text)
	in.Match = of.Match{of.FieldInPort.Is(uint64(of.PortController))}
	p.do(release(in, of.Output(of.PortNormal)))
	f.wantNext(text)
}

func TestPacketInsPastTheRateGoByOLSR(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"packet_in_rate": "5", "dead_after": "60"})
	p := f.connect()
	f.waitWay(f.source, farAddr, f.near)
	p.do(flow(0, nil, of.Output(of.PortController))) // and it drops all that it gets
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	const sent = 40
	for range sent {
		f.send(f.source, farAddr)
	}
	arrived := 0
	labtest.Eventually(t, "each datagram to reach the controller or the LAN", func() error {
		for f.receive(time.Millisecond) != "" {
			arrived++
		}
		if asked := len(p.events); asked+arrived != sent || asked < 5 || arrived == 0 {
			return fmt.Errorf("%d reached the controller and %d the LAN", asked, arrived)
		}
		return nil
	})
}

func TestMarkedRulesOutlastTheController(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	wantRules := func(mode string, n int) {
		t.Helper()
		_, err := f.router.WaitStatus(labtest.Patience, fmt.Sprint(n, " rules in mode ", mode), func(s lab.Status) bool { return s.Mode == mode && s.TCAM.Used == n })
		labtest.Must(t, err)
	}
	marked := func(m of.FlowMod, idle uint16) of.FlowMod {
		m.Cookie, m.IdleTimeout = of.CookieKeep|1, idle
		return m
	}
	kept := marked(flow(1, ipv4To(farLAN), via(f.other)), 600)
	lose := func(p *peer) {
		t.Helper()
		f.listener.Close()
		p.conn.Close()
		_, err := f.router.WaitMode(lab.Emergency, labtest.Patience)
		labtest.Must(t, err)
	}
	regain := func() *peer {
		t.Helper()
		f.listener = listenOn(t, f.source, 6653)
		return f.connect()
	}

	p := f.connect()
	answer[of.Extras](p, of.ExtraKeep)
	p.do(kept, flow(2, ipv4To("172.16.0.1/32"), via(f.other)), marked(flow(2, ipv4To("172.16.0.2/32"), via(f.other)), 0),
		marked(flow(2, ipv4To("172.16.0.3/32")), 600), marked(flow(2, ipv4To("172.16.0.4/32"), via(f.near)), 2))
	f.waitWay(f.source, farAddr, f.other)
	lose(p)
	wantRules(lab.Emergency, 1) // once the last has idled out
	f.waitWay(f.source, farAddr, f.other)

	t.Log("a controller that does not ask finds it too, and its own marks mean nothing")
	p = regain()
	p.do(marked(flow(2, ipv4To("172.16.0.1/32"), via(f.other)), 600))
	wantRules(lab.SDN, 2)
	lose(p)
	wantRules(lab.Emergency, 1)

	t.Log("it goes with its neighbour")
	f.waitWay(f.source, farAddr, f.other)
	labtest.Must(t, f.Cut("router", "other"))
	wantRules(lab.Emergency, 0)
	labtest.Must(t, f.Restore("router", "other"))

	t.Log("or when it makes packets circle")
	p = regain()
	answer[of.Extras](p, of.ExtraKeep)
	p.do(kept)
	f.waitWay(f.source, farAddr, f.other)
	lose(p)
	wantRules(lab.Emergency, 1)
	labtest.Must(t, f.SetLinks(lab.Link{A: "other", B: "source"}))
	labtest.Must(t, f.other.SetRoute(netip.MustParsePrefix(farLAN), f.source.Addr(), 0))
	labtest.Run(t, f.source, "sysctl", "-w", "net.ipv4.conf.all.accept_local=1")
	f.wantNext(f.send(f.source, farAddr))
	wantRules(lab.Emergency, 0)
	labtest.Must(t, f.other.SetRoute(netip.MustParsePrefix(farLAN), f.far.Addr(), 0))

	t.Log("or when grace ends")
	labtest.Must(t, f.router.Agent.Stop())
	labtest.Must(t, f.router.Configure(map[string]string{"grace": "2s"}))
	labtest.Must(t, f.router.Agent.Start())
	p = regain()
	answer[of.Extras](p, of.ExtraKeep)
	p.do(kept)
	f.waitWay(f.source, farAddr, f.other)
	lose(p)
	wantRules(lab.Emergency, 0)
	f.waitWay(f.source, farAddr, f.near)
}

func TestControllersAreTriedInTurn(t *testing.T) {
	t.Parallel()
	// The first is not there, the second accepts and says nothing, the third works.
	f := startFork(t, map[string]string{"controller": "10.0.0.3:7 10.0.0.1 10.0.0.5:6633", "dead_after": "2s"})
	third := listenOn(t, f.far, 6633)
	p := acceptPeer(t, third)
	s, err := f.router.WaitMode(lab.SDN, labtest.Patience)
	if err != nil || s.Controller.Address != "10.0.0.5:6633" {
		t.Fatalf("status is %+v, %v", s, err)
	}

	t.Log("a withdrawn route ends the connection, though the subnet's route remains")
	labtest.Run(t, f.router, "ip", "route", "del", "10.0.0.5/32")
	labtest.Must(t, f.router.Agent.WaitLog(`mode changed to emergency reason="controller 10.0.0.5:6633 has no route"`, labtest.Patience))
	p.conn.Close()
}

func TestAPacketWaitsOnlyAtTheFirstRouter(t *testing.T) {
	t.Parallel()
	// Were b to hold the packet too, that would outlast the test's patience.
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static, Options: map[string]string{"controller": "10.0.0.1", "dead_after": "200"},
		Nodes: []lab.NodeSpec{
			{Name: "k", Kind: lab.Legacy}, {Name: "a"}, {Name: "b", Options: map[string]string{"hold": "60"}},
			{Name: "c", Kind: lab.Legacy, LAN: netip.PrefixFrom(farAddr, 24)},
		},
		Links: lab.Chain("k", "a", "b", "c"),
	})
	labtest.Must(t, l.Node("a").WaitReach(farAddr, labtest.Patience))
	listener := listenOn(t, l.Node("k"), 6653)
	peers := []*peer{acceptPeer(t, listener), acceptPeer(t, listener)}
	for _, p := range peers {
		p.do(flow(0, nil, of.Output(of.PortController)))
	}
	for _, name := range []string{"a", "b"} {
		_, err := l.Node(name).WaitMode(lab.SDN, labtest.Patience)
		labtest.Must(t, err)
		labtest.Run(t, l.Node(name), "ovs-appctl", "revalidator/purge")
	}
	for _, p := range peers {
		p.frozen.Lock()
		defer p.frozen.Unlock()
	}
	labtest.Must(t, l.Node("a").WaitReach(farAddr, labtest.Patience))
	waitStatus(t, l.Node("b"), "b to have passed a packet on as late", func(s status.Status) bool { return s.PacketIn.Late > 0 })
}
