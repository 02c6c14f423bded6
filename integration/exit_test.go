package integration_test

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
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
