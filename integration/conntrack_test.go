package integration_test

import (
	"net/netip"
	"os"
	"strings"
	"testing"

	"o2o/lab"
	"o2o/lab/labtest"
)

// On the userspace datapath the kernel gets each frame twice: from the radio, and from the internal port.
func TestKernelIgnoresItsCopyOfARadiosFrames(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	waitTable(t, f.router, "o2o_radios")
	t.Run("it does not answer for a packet that a rule forwards", func(t *testing.T) {
		alias := netip.MustParseAddr("198.19.0.1") // the router has no route there
		labtest.Run(t, f.near, "ip", "address", "add", alias.String(), "dev", "lo")
		labtest.Must(t, f.source.SetRoute(netip.PrefixFrom(alias, 32), f.router.Addr(), 0))
		f.connect().do(flow(1, ipv4To("198.19.0.1/32"), via(f.near)))
		labtest.Run(t, f.router, "nft", "add table ip count; add chain ip count out { type filter hook output priority 0; };",
			"add rule ip count out icmp type destination-unreachable counter")
		out, err := f.source.Run("ping", "-c3", "-i0.01", "-w20", "-I", f.source.LAN.Addr().String(), alias.String())
		if err != nil {
			t.Error(out, err)
		}
		if out := labtest.Run(t, f.router, "nft", "list table ip count"); !strings.Contains(out, "packets 0 ") {
			t.Errorf("the router called the network unreachable:\n%s", out)
		}
	})
	t.Run("connection tracking reassembles the right fragments", func(t *testing.T) {
		labtest.Run(t, f.router, "nft", "add table ip fw; add chain ip fw in { type filter hook input priority 0; }; add rule ip fw in ct state invalid counter")
		labtest.Must(t, f.SetLinks(lab.Link{A: "source", B: "router", Rate: 2 * lab.Mbit}))
		out, _ := f.source.Run("ping", "-c40", "-i0.03", "-s6000", "-W2", f.router.Addr().String())
		if !strings.Contains(out, " 40 received, 0% packet loss") {
			t.Error(out[strings.LastIndex(out, "---"):])
		}
	})
}

// waitTable waits for one of the agent's tables. The kernel datapath needs none for the radios.
func waitTable(t *testing.T, n *lab.Node, name string) {
	t.Helper()
	if name == "o2o_radios" && os.Getenv("O2O_LAB_DATAPATH") == "system" {
		return
	}
	labtest.Eventually(t, "the table "+name, func() error {
		_, err := n.Run("nft", "list", "table", "ip", name)
		return err
	})
}
