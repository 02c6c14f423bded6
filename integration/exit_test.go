package integration_test

import (
	"crypto/tls"
	"fmt"
	"net/netip"
	"os"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
	"o2o/pki"
)

// ipCommands runs commands of ip that are separated by semicolons.
func ipCommands(t *testing.T, n *lab.Node, commands string) {
	t.Helper()
	for command := range strings.SplitSeq(commands, ";") {
		labtest.Run(t, n, "ip", strings.Fields(command)...)
	}
}

func (p *peer) wantExit(want of.Exit) {
	p.t.Helper()
	event(p, func(got of.Exit) bool {
		p.t.Logf("the exit is %+v", got)
		return reflect.DeepEqual(got, want)
	})
}

func TestExitFollowsTheDefaultRoute(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	near, other := f.near.Addr(), f.other.Addr()
	labtest.Must(t, f.router.SetRoute(netip.MustParsePrefix("0.0.0.0/0"), near, 0))
	p := f.connect()
	if len(p.events) > 0 {
		t.Errorf("unasked, the agent sent %+v", <-p.events)
	}
	p.want(of.ExtraExit)
	p.wantExit(of.Exit{NextHop: near})
	if got := answer[of.Error](p, of.Exit{}); got.Fault != of.FaultBadExpType {
		t.Errorf("an exit from the controller got %v", got.Fault)
	}
	labtest.Must(t, f.router.SetRoute(netip.MustParsePrefix("192.168.9.0/24"), other, 0))
	select {
	case m := <-p.events:
		t.Errorf("with no change, the agent sent %+v", m)
	case <-time.After(200 * time.Millisecond):
	}

	words := strings.NewReplacer("OTHER", "via "+other.String()+" dev mesh0")
	ipCommands(t, f.router, "tuntap add vpn mode tun; link set vpn up")
	for _, c := range []struct {
		do, undo string
		want     of.Exit
	}{
		{"route add 0.0.0.0/1 OTHER onlink; route add 128.0.0.0/1 OTHER onlink", "route del 0.0.0.0/1; route del 128.0.0.0/1", of.Exit{NextHop: other}},
		{"route add default OTHER", "route del default OTHER", of.Exit{NextHop: other, Choice: of.ChoiceRouted}},
		{"route add default OTHER onlink table 7; rule add from 192.168.1.0/24 lookup 7", "rule del lookup 7", of.Exit{Choice: of.ChoiceRouted}},
		{"route add default dev vpn", "route del default dev vpn", of.Exit{Choice: of.ChoiceRouted}},
	} {
		t.Log(c.do)
		ipCommands(t, f.router, words.Replace(c.do))
		p.wantExit(c.want)
		ipCommands(t, f.router, words.Replace(c.undo))
		p.wantExit(of.Exit{NextHop: near})
	}
	ipCommands(t, f.router, "route del default")
	p.wantExit(of.Exit{})
}

func TestHalvesOfTheDefaultRouteAreInternet(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	for _, dst := range []string{"0.0.0.0/0", "0.0.0.0/1", "128.0.0.0/1"} {
		labtest.Must(t, f.router.SetRoute(netip.MustParsePrefix(dst), f.near.Addr(), 0))
	}
	labtest.Must(t, f.source.SetRoute(netip.MustParsePrefix("0.0.0.0/0"), f.router.Addr(), 0))
	p := f.connect()
	p.do(flow(1, of.Match{of.FieldEthType.Is(of.EthTypeIPv4), of.FieldMetadata.Masked(1, 1)}, of.Output(of.PortController)))
	for _, dst := range []string{"100.128.0.1", "198.51.100.1"} {
		text := f.send(f.source, netip.MustParseAddr(dst))
		event(p, func(in of.PacketIn) bool { return strings.Contains(string(in.Data), text) })
	}
}

func TestUplinkIsTracked(t *testing.T) {
	t.Parallel()
	const silent, target = "198.51.100.9", "198.51.100.1"
	m := startTriangle(t, lab.NodeSpec{Options: map[string]string{"controller": "10.0.0.1", "track_ip": silent + " " + target}})
	gateway, internet := m.gw2, m.Node("internet")
	p := acceptPeer(t, listenOn(t, m.r, 6653))
	p.want(of.ExtraExit)
	p.wantExit(of.Exit{Uplink: of.UplinkUp})

	t.Log("the router's own pings go through the mesh, and only a table for the mesh has the uplink")
	provider := strings.Fields(labtest.Run(t, gateway, "ip", "route", "show", "default", "dev", "wan"))[2]
	ipCommands(t, gateway, "route add default via "+provider+" table 9; rule add iif mesh0 lookup 9; route del default dev wan")
	labtest.Must(t, gateway.SetRoute(netip.MustParsePrefix("0.0.0.0/0"), m.gw1.Addr(), 0))
	labtest.Must(t, gateway.WaitReach(internet.Addr(), labtest.Patience))
	labtest.Run(t, internet, "nft", "add table ip line; add chain ip line in { type filter hook prerouting priority 0; };",
		"add rule ip line in iifname != lo ip saddr", m.wan(gateway).String(), "numgen inc mod 5 0 drop")
	select {
	case e := <-p.events:
		t.Errorf("with every fifth probe lost, the agent sent %+v", e)
	case <-time.After(3 * time.Second):
	}

	t.Log("the line dies")
	labtest.Run(t, internet, "nft", "add rule ip line in ip saddr", m.wan(gateway).String(), "drop")
	cut := time.Now()
	p.wantExit(of.Exit{Uplink: of.UplinkDown})
	t.Log("down after", time.Since(cut))
	labtest.Must(t, gateway.WaitReach(internet.Addr(), labtest.Patience))
	waitAgent(t, gateway, "a warning", warnsOf("The uplink wan is down"))
	for command, want := range map[string]string{"status": "uplink wan is down", "metrics": "\no2o_uplink_up 0\n"} {
		if out, err := gateway.O2O(command); err != nil || !strings.Contains(out, want) {
			t.Errorf("no %q in %s (%v)", want, out, err)
		}
	}

	back := time.Now()
	labtest.Run(t, internet, "nft", "delete table ip line")
	p.wantExit(of.Exit{Uplink: of.UplinkUp})
	if waited := time.Since(back); waited < 5*time.Second {
		t.Errorf("up again after only %s", waited)
	}

	t.Log("the uplink loses its route")
	ipCommands(t, gateway, "route flush table 9")
	p.wantExit(of.Exit{NextHop: m.gw1.Addr(), Uplink: of.UplinkDown})
}

// speakOLSR binds a socket as olsrd does on each of its interfaces.
func speakOLSR(t *testing.T, n *lab.Node) {
	t.Helper()
	socket, err := n.ListenUDP(netip.AddrPortFrom(n.Addr(), 698))
	labtest.Must(t, err)
	t.Cleanup(socket.Close)
}

func TestOwnerChoosesTheGateways(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	p := f.connect()
	p.want(of.ExtraExit)
	p.wantExit(of.Exit{})
	dir := t.TempDir()
	labtest.Must(t, os.WriteFile(dir+"/olsrd", []byte("#!/bin/sh\nsleep 600\n"), 0o700)) //nolint:gosec // a program
	speakOLSR(t, f.router)
	serial := 0
	start := func(n *lab.Node, config string) *lab.Process {
		serial++
		file := fmt.Sprint(dir, "/", serial)
		labtest.Must(t, os.WriteFile(file, []byte(config), 0o600))
		daemon, err := n.Start(dir+"/olsrd", "-f", file, "-nofork")
		labtest.Must(t, err)
		labtest.Eventually(t, "olsrd to start", func() error {
			if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", daemon.PID())); string(name) != "olsrd\n" {
				return fmt.Errorf("it is %s", name)
			}
			return nil
		})
		ipCommands(t, n, fmt.Sprintf("route add 10.9.0.%d dev mesh0", serial))
		return daemon
	}
	const filter = `LoadPlugin "olsrd_filtergw.so.0.0.1" { PlParam "originator" "10.0.0.5" PlParam "allowlist" "%d" }`
	far := []netip.Addr{f.far.Addr()}
	start(f.near, fmt.Sprintf(filter, 0))                   // another router's
	start(f.router, "IpVersion 6\n"+fmt.Sprintf(filter, 0)) // and another family's
	for _, c := range []struct {
		config string
		want   of.Exit
	}{
		{fmt.Sprintf(filter, 1), of.Exit{Choice: of.ChoiceListed, Gateways: far}},
		{"", of.Exit{}},
		{fmt.Sprintf(filter, 0), of.Exit{Choice: of.ChoiceRouted}},
	} {
		daemon := start(f.router, c.config)
		p.wantExit(c.want)
		labtest.Must(t, daemon.Kill())
	}
	if out, err := f.router.O2O("status"); err != nil || !strings.Contains(out, "only where the routes lead, because of olsrd's filtergw plugin") {
		t.Errorf("while olsrd is away: %s (%v)", out, err)
	}
	for _, c := range []struct {
		option string
		want   of.Exit
	}{{"10.0.0.5", of.Exit{Choice: of.ChoiceListed, Gateways: far}}, {"any", of.Exit{}}, {"olsr", of.Exit{Choice: of.ChoiceRouted}}} {
		labtest.Must(t, f.router.Configure(map[string]string{"gateway": c.option}))
		labtest.Must(t, f.router.Agent.Signal(syscall.SIGHUP))
		p.wantExit(c.want)
	}
}

func TestRouterConnectsUnderOLSRsAddress(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]string{"in another subnet": "192.168.77.1/24", "in the same, with olsrd": "10.0.7.7/16"} {
		t.Run(name, func(t *testing.T) {
			self, dir := netip.MustParseAddr("10.0.0.2"), t.TempDir()
			_, err := pki.Issue(dir, []netip.Addr{self, netip.MustParsePrefix(first).Addr()})
			labtest.Must(t, err)
			controller, err := pki.Load(dir + "/controller.pem")
			labtest.Must(t, err)
			f := startFork(t, map[string]string{"controller": "", "tls": dir + "/10.0.0.2.pem"})
			labtest.Must(t, f.router.Agent.Stop())
			ipCommands(t, f.router, "address flush dev mesh0; address add "+first+" dev mesh0; address add 10.0.0.2/16 dev mesh0")
			labtest.Must(t, f.router.SetRoute(netip.PrefixFrom(f.source.Addr(), 32), f.source.Addr(), 0))
			if strings.Contains(name, "olsrd") {
				speakOLSR(t, f.router)
			}
			labtest.Must(t, f.router.Configure(map[string]string{"controller": "10.0.0.1"}))
			labtest.Must(t, f.router.Agent.Start())
			p := acceptPeer(t, tls.NewListener(f.listener, controller.Controller()))
			p.want(of.ExtraReports)
			report := event(p, func(r of.Report) bool { return len(r.Radios) > 0 })
			from := netip.MustParseAddrPort(p.conn.RemoteAddr().String()).Addr()
			if id := of.Address(uint32(p.features.DatapathID)); id != self || from != self || report.Radios[0].Addr != self {
				t.Errorf("the router calls from %s, as %s, and reports %s", from, id, report.Radios[0].Addr)
			}
			for file, want := range map[string]string{self.String(): "ok       TLS file", netip.MustParsePrefix(first).Addr().String(): "is not the file for 10.0.0.2"} {
				labtest.Must(t, f.router.Configure(map[string]string{"tls": dir + "/" + file + ".pem"}))
				if out, err := f.router.O2O("doctor"); !strings.Contains(fmt.Sprint(out, err), want) {
					t.Errorf("no %q in %s %v", want, out, err)
				}
			}
		})
	}
}
