package mesh

import (
	"net/netip"
	"strings"
	"testing"

	"o2o/controller/internal/meshtest"
)

func TestOwner(t *testing.T) {
	g := meshtest.Mesh{Size: 4, Gateways: []int{3}}.Graph()
	for n, prefixes := range [][]string{
		{"172.16.0.0/16", "172.16.1.0/24", "172.31.0.0/24"},
		{"172.16.9.0/24", "172.31.0.0/24", "172.31.0.128/25"},
		{"10.0.0.0/24", "198.51.100.0/24"},
	} {
		for _, p := range prefixes {
			g.Nodes[n].Networks = append(g.Nodes[n].Networks, netip.MustParsePrefix(p))
		}
	}
	for _, c := range []struct {
		prefix string
		owner  Node
		why    string
	}{
		{"10.0.0.2/32", 1, ""}, // though 2 announces a network around it
		{"192.168.1.0/24", 1, ""},
		{"192.168.1.128/25", 1, ""},
		{"172.16.0.0/21", 0, ""}, // its own more specific network is no obstacle
		{"172.16.9.9/32", 1, ""},
		{"172.31.0.200/32", 1, ""},
		{"198.51.100.7/32", 2, ""},
		{"203.0.113.0/24", None, ""},
		{"0.0.0.0/0", None, ""},
		{"172.16.0.0/16", None, "10.0.0.2 announces 172.16.9.0/24"},
		{"172.31.0.1/32", None, "both 10.0.0.1 and 10.0.0.2"},
		{"10.0.0.0/24", None, "holds the address 10.0.0.1"},
		{"192.168.0.0/23", None, "not one router's"},
		{"198.0.0.0/8", None, "not one router's"},
		{"192.168.77.1/32", None, "no router announces 192.168.77.1"},
	} {
		owner, err := New(g).Owner(netip.MustParsePrefix(c.prefix))
		if owner != c.owner || (err == nil) != (c.why == "") || err != nil && !strings.Contains(err.Error(), c.why) {
			t.Errorf("%s: got %d and %v, want %d and %q", c.prefix, owner, err, c.owner, c.why)
		}
	}
}
