package integration_test

import (
	"bytes"
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

func TestTransitFollowsTheFirewall(t *testing.T) {
	t.Parallel()
	l, b := mixedLine(t)
	pc, server := l.Node("pc"), l.Node("server").Addr()
	labtest.Run(t, b, "nft", "add table inet fw; add chain inet fw f { type filter hook forward priority 0; policy drop; };",
		"add rule inet fw f iifname mesh0 oifname mesh0 accept")
	labtest.Run(t, b, "nft", "insert rule inet fw f ip daddr", server.String(), "drop")
	waitOutput(t, b, "status", "Transit through the kernel, because the firewall drops transit in chain f of table inet fw")
	labtest.Eventually(t, "the firewall to stop pings", func() error {
		if pc.WaitReach(server, 300*time.Millisecond) == nil {
			return fmt.Errorf("they reach %s", server)
		}
		return nil
	})

	t.Log("the operator has the last word, and is warned")
	reload := func(transit string) {
		labtest.Must(t, b.Configure(map[string]string{"transit": transit}))
		labtest.Must(t, b.Agent.Signal(syscall.SIGHUP))
	}
	reload("switch")
	waitTransitInOVS(t, l, b)
	waitWarning(t, b, "takes transit past the firewall, though the firewall drops transit")
	if out, _ := b.Command(t.Context(), labtest.Binary("o2o"), "doctor", "--config", b.ConfigPath()).Output(); !strings.Contains(string(out), "PROBLEM  firewall, transit") {
		t.Errorf("the doctor says\n%s", out)
	}

	t.Log("a firewall that lets all transit pass costs nothing")
	reload("auto")
	waitStatus(t, b, "transit in the kernel", func(s status.Status) bool { return s.Transit.Kernel })
	labtest.Run(t, b, "nft", "flush chain inet fw f; add rule inet fw f iifname mesh0 oifname mesh0 accept")
	waitTransitInOVS(t, l, b)
}

func TestSteeredTransitMeetsTheFirewall(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	p := f.connect()
	p.do(flow(1, ipv4To(farLAN), via(f.other)))
	f.waitWay(f.source, farAddr, f.other)
	labtest.Run(t, f.router, "nft", "add table inet fw; add chain inet fw f { type filter hook forward priority 0; }; add rule inet fw f udp length 19 drop")
	waitOutput(t, f.router, "status", "Transit through the kernel")
	f.serial = 100
	f.waitWay(f.source, farAddr, f.other)

	// The firewall takes the datagrams numbered 10 to 99, whose text has 11 bytes.
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	f.drain()
	f.serial = 98
	f.send(f.source, farAddr)
	f.wantNext(f.send(f.source, farAddr))

	t.Log("so does a packet that the controller sends on")
	p.do(flow(2, append(of.Match{of.FieldInPort.Is(1)}, ipv4To(farLAN)...), of.Output(of.PortController)))
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	f.serial = 98
	var passes string
	for range 2 {
		passes = f.send(f.source, farAddr)
		in := event(p, func(in of.PacketIn) bool { return bytes.Contains(in.Data, []byte(passes)) })
		p.do(of.PacketOut{InPort: in.InPort(), Actions: []of.Action{via(f.other)}, Data: in.Data})
	}
	f.wantNext(passes)
}
