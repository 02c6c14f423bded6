package integration_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
)

// download fails unless a TCP transfer from server to pc gets well under way.
func download(t *testing.T, l *lab.Lab) {
	t.Helper()
	server, err := l.Node("server").Serve(80)
	labtest.Must(t, err)
	defer server.Close()
	transfer, err := l.Node("pc").StartTransfer(netip.AddrPortFrom(l.Node("server").Addr(), 80), false, labtest.Patience)
	labtest.Must(t, err)
	defer transfer.Close()
	labtest.Eventually(t, "the download", func() error {
		got, err := transfer.Progress()
		if err == nil && got < 100_000 {
			return fmt.Errorf("%d bytes have arrived", got)
		}
		return err
	})
}

func TestMSSIsClampedOnTheWayFromANarrowLinkToAWideOne(t *testing.T) {
	t.Parallel()
	topology := meshLineOnTwoChannels(lab.Speaker, 1500)
	topology.Channels[0].MTU, topology.Nodes[0].Kind, topology.Nodes[2].Kind = 1400, lab.Legacy, lab.Legacy
	l := labtest.Start(t, topology)
	b := l.Node("b")
	labtest.Run(t, l.Node("server"), "nft", "add table ip deaf; add chain ip deaf in { type filter hook input priority 0; };",
		"add rule ip deaf in icmp type destination-unreachable drop")
	labtest.Run(t, b, "nft", "add table inet fw; add chain inet fw mangle { type filter hook forward priority mangle; };",
		"add rule inet fw mangle oifname mesh* tcp flags syn tcp option maxseg size set 1360")
	waitStatus(t, b, "both radios and the firewall", func(s status.Status) bool {
		return s.Radios[0].State == status.RadioUp && s.Radios[1].State == status.RadioUp && s.Transit.Kernel && strings.Contains(s.Transit.Firewall, "clamps")
	})
	labtest.Must(t, l.Node("pc").WaitReach(l.Node("server").Addr(), labtest.Patience))
	waitTransitInKernel(t, l, b)
	download(t, l)
}

// A VLAN tag leaves 1496 bytes, and the device still takes the 1500 that the neighbours send.
func TestFramesLargerThanTheRadiosMTU(t *testing.T) {
	t.Parallel()
	l, b := revivingLine(t)
	pc, server := l.Node("pc"), l.Node("server").Addr().String()
	labtest.Run(t, b, "ip", "link", "set", "wlan0", "mtu", "1496")
	labtest.Eventually(t, "the switch to measure frames", func() error {
		if rules := ofctl(t, b, "dump-flows", "table=1"); !strings.Contains(rules, "check_pkt_larger(1510)") {
			return fmt.Errorf("it has\n%s", rules)
		}
		return nil
	})
	waitTransitInOVS(t, l, b)
	waitOutput(t, b, "explain "+server, "The switch sends it to 10.0.0.3 on wlan0. Decided by table sram: route 192.168.3.0/24.")
	labtest.Eventually(t, "a packet that just fits to stay in the switch", func() error {
		before, err := b.Forwarded()
		labtest.Run(t, pc, "ping", "-c1", "-w20", "-Mdo", "-s1468", server)
		if after, _ := b.Forwarded(); after != before {
			return fmt.Errorf("the kernel forwarded %d", after-before)
		}
		return err
	})
	if kernelDatapath() { // which drops them on the way to the internal port too
		_, _ = pc.Run("ping", "-c1", "-w1", "-Mdont", "-s1472", server)
		waitWarning(t, b, "larger than the MTU 1496 of wlan0")
		return
	}
	labtest.Run(t, pc, "ping", "-c1", "-w20", "-Mdont", "-s1472", server)
	download(t, l)
}

func TestOperatorIsToldThatAnIngressQdiscCannotWork(t *testing.T) {
	t.Parallel()
	b := labtest.Start(t, lab.Topology{Routing: lab.NoRouting, Nodes: []lab.NodeSpec{{Name: "b"}}}).Node("b")
	const warning = "deletes the ingress qdisc of wlan0"
	waitQuiet := func() {
		t.Helper()
		waitStatus(t, b, "no warning", func(s status.Status) bool { return len(s.Warnings) == 0 })
	}
	restart := func(processes ...*lab.Process) {
		t.Helper()
		for _, p := range processes {
			labtest.Must(t, p.Kill())
			labtest.Must(t, p.Start())
		}
	}
	waitQuiet()
	labtest.Run(t, b, "tc", "qdisc", "add", "dev", "wlan0", "ingress")
	waitWarning(t, b, warning)

	t.Log("SQM's device tells of one that went before the agent started")
	labtest.Must(t, b.Agent.Kill())
	restart(b.Switch)
	labtest.Eventually(t, "Open vSwitch to delete it", func() error {
		if qdiscs := labtest.Run(t, b, "tc", "qdisc", "show", "dev", "wlan0"); strings.Contains(qdiscs, "ingress") {
			return fmt.Errorf("wlan0 has %s", qdiscs)
		}
		return nil
	})
	labtest.Run(t, b, "ip", "link", "add", "ifb4wlan0", "up", "type", "ifb")
	restart(b.Agent)
	waitWarning(t, b, warning)
	labtest.Run(t, b, "ip", "link", "delete", "ifb4wlan0")
	waitQuiet()
}
