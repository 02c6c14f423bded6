package netfilter

import (
	"net/netip"
	"os/exec"
	"strings"
	"sync"
	"testing"
)

var testRouter = Router{Mesh: []string{"mesh0", "mesh1"}, Own: []netip.Prefix{netip.MustParsePrefix("10.0.0.2/32"), netip.MustParsePrefix("192.168.1.0/24")}}

// zones has the shape of what OpenWrt's firewall loads for a mesh zone that forwards, a LAN and a masqueraded uplink.
const zones = `table inet fw4 {
	chain input { type filter hook input priority filter; policy drop; }
	chain forward {
		type filter hook forward priority filter; policy drop;
		ct state vmap { established : accept, related : accept }
		iifname "br-lan" accept
		iifname { "mesh0", "mesh1" } jump from_mesh comment "zone"
		jump refuse
	}
	chain from_mesh { ip6 saddr fe80::/10 drop; meta l4proto ipv6-icmp drop; jump to_wan; jump to_mesh; }
	chain to_wan { meta nfproto ipv4 oifname "wan" ct state invalid counter drop; oifname "wan" accept; }
	chain to_mesh { oifname "mesh*" counter log accept; }
	chain refuse { meta l4proto tcp reject with tcp reset; reject; }
	chain dstnat { type nat hook prerouting priority dstnat; iifname "wan" tcp dport 80 dnat ip to 10.0.0.9; }
	chain srcnat { type nat hook postrouting priority srcnat; oifname "wan" masquerade; ip saddr 192.168.1.0/24 masquerade; }
	chain raw { type filter hook prerouting priority raw; fib daddr oifname "mesh0" notrack; }
	chain mangle { type filter hook forward priority mangle; oifname "wan" tcp flags syn tcp option maxseg size set rt mtu; }
	set banned { type ipv4_addr; }
	map verdicts { type ipv4_addr : verdict; }
}
`

// listed has the kernel take rules, in a namespace of their own, and returns the tool's listing of them.
func listed(t *testing.T, script, rules string) []byte {
	t.Helper()
	var complaint strings.Builder
	cmd := exec.CommandContext(t.Context(), "unshare", "--net", "sh", "-ec", `PATH=$PATH:/usr/sbin:/sbin; `+script)
	cmd.Stdin, cmd.Stderr = strings.NewReader(rules), &complaint
	out, err := cmd.Output()
	if err != nil {
		t.Errorf("%s: %v: %s", rules, err, &complaint)
	}
	return out
}

func wantDeed(t *testing.T, rules string, r *Ruleset, want string) {
	t.Helper()
	if got := r.ActsOnTransit(testRouter); !strings.Contains(got, want) || want == "" && got != "" {
		t.Errorf("%s\ngot %q, want %q", rules, got, want)
	}
}

func TestWhatNFTablesDoToTransit(t *testing.T) {
	var cases sync.WaitGroup
	defer cases.Wait()
	const first, last = "insert rule inet fw4 ", "add rule inet fw4 "
	for change, want := range map[string]string{
		"":                                    "",
		"flush chain inet fw4 to_mesh":        "drops transit in chain refuse of table inet fw4",
		"flush chain inet fw4 forward":        "drops transit by the policy of chain forward",
		last + "to_mesh drop":                 "",
		first + "to_mesh udp dport 53 drop":   "drops",
		first + "to_mesh udp dport 53 return": "chain refuse",
		first + "to_mesh udp dport 53 accept": "",
		first + "from_mesh goto to_mesh":      "",
		first + "from_mesh goto to_wan":       "chain refuse",

		first + "forward ct state invalid drop":                      "drops",
		first + "forward ct state vmap { invalid : drop }":           "drops",
		first + "forward ip saddr @banned drop":                      "drops",
		first + "forward ip saddr vmap @verdicts":                    "acts on",
		first + "forward iifname vmap { wan : drop }":                "",
		first + "forward iifname mesh1 oifname mesh0 drop":           "drops",
		first + "forward iifname != \"mesh*\" drop":                  "",
		first + "forward iifname != mesh0 drop":                      "drops",
		first + "forward iifname . oifname { mesh0 . mesh0 } drop":   "drops",
		first + "forward meta nfproto ipv6 drop":                     "",
		first + "forward ip daddr { 192.168.1.7, 224.0.0.0/4 } drop": "",
		first + "forward ip daddr 192.168.0.0/16 drop":               "drops",
		first + "forward ip daddr != 192.168.1.0/24 drop":            "drops",
		first + "forward limit rate over 10/second drop":             "drops",
		first + "raw oifname mesh0 drop":                             "",
		first + "raw fib saddr . iif oif missing drop":               "drops",

		last + "mangle oifname mesh1 tcp flags syn tcp option maxseg size set rt mtu": "clamps the MSS of transit in chain mangle",
		last + "mangle iifname mesh0 meta mark set 1":                                 "marks",
		last + "mangle udp dport 5060 ip dscp set ef accept":                          "marks",
		last + "mangle ct mark set 1":                                                 "",
		last + "mangle tcp dport 1 synproxy":                                          "acts on",

		last + "srcnat oifname mesh0 masquerade":                             "translates",
		last + "dstnat iifname mesh0 udp dport 53 redirect":                  "translates",
		last + "dstnat fib daddr type local udp dport 53 redirect":           "",
		last + "dstnat ip daddr 10.0.0.2 tcp dport 1 dnat ip to 192.168.1.9": "",
		last + "dstnat ip daddr 10.0.0.2 tcp dport 1 dnat ip to 10.0.0.9":    "translates",

		"table ip6 six { chain f { type filter hook forward priority 0; policy drop; }; }":        "",
		"table ip o2o_radios { chain f { type filter hook prerouting priority 0; drop; }; }":      "",
		"table ip later { chain f { type filter hook forward priority 9; tcp dport 25 drop; }; }": "table ip later",
	} {
		cases.Go(func() { // each mostly waits for the kernel
			var r Ruleset
			if err := r.addNFT(listed(t, "nft -f -; nft --json --terse list ruleset", zones+change+"\n")); err != nil {
				t.Error(err)
			}
			wantDeed(t, change, &r, want)
		})
	}
}

const iptablesZones = `*nat
:POSTROUTING ACCEPT [0:0]
:PREROUTING ACCEPT [0:0]
-A POSTROUTING -s 192.168.1.0/24 -j MASQUERADE
-A PREROUTING -d 10.0.0.2/32 -p tcp -m tcp --dport 80 -j DNAT --to-destination 192.168.1.9:80
COMMIT
*filter
:INPUT DROP [0:0]
:FORWARD DROP [0:0]
:mesh - [0:0]
-A FORWARD -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
-A FORWARD -i mesh+ -m comment --comment "not \" -j DROP" -j mesh
RULE
-A mesh -o mesh+ -m comment --comment "!fw3" -j ACCEPT
COMMIT
`

func TestWhatIPTablesDoToTransit(t *testing.T) {
	for rule, want := range map[string]string{
		"":                                    "",
		"-A mesh -j LOG":                      "",
		"-A mesh ! -o mesh+ -j REJECT":        "",
		"-A mesh -p udp -m udp --dport 53":    "",
		"-A mesh ! -s 192.168.1.0/24 -j DROP": "drops transit in chain mesh of table filter",
		"-A mesh -p tcp -j RETURN":            "by the policy of chain FORWARD",
		"-A mesh -j NFQUEUE --queue-num 1":    "acts on",

		"-A mesh -p tcp -m tcp --tcp-flags SYN,RST SYN -j TCPMSS --clamp-mss-to-pmtu": "clamps",
	} {
		var r Ruleset
		r.addIPTables(strings.Replace(iptablesZones, "RULE", rule, 1))
		wantDeed(t, rule, &r, want)
	}
}

func FuzzRuleset(f *testing.F) {
	f.Add(iptablesZones)
	f.Add(`{"nftables": [{"chain": {"family": "ip", "table": "t", "name": "c", "hook": "forward"}}, {"rule": {"family": "ip", "table": "t", "chain": "c", "expr": [
		{"match": {"op": "!=", "left": {"meta": {"key": "iifname"}}, "right": {"set": ["a*"]}}}, {"vmap": {"data": {"set": [[1, {"jump": {"target": "c"}}]]}}}]}}]}`)
	f.Fuzz(func(t *testing.T, listing string) {
		var r Ruleset
		_ = r.addNFT([]byte(listing))
		r.addIPTables(listing)
		r.ActsOnTransit(testRouter)
		if deed := r.ActsOnTransit(Router{}); deed != "" {
			t.Errorf("with no mesh interface, %s", deed)
		}
	})
}
