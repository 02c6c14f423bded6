package router

import (
	"strings"
	"testing"

	"o2o/openwrt/uci"
)

func withFirewall(t *testing.T, text string) Config {
	t.Helper()
	const defaults = "config defaults; option input 'REJECT'; option output 'ACCEPT'; option forward 'REJECT'\n"
	firewall, err := uci.Parse("firewall", []byte(defaults+text))
	if err != nil {
		t.Fatal(err)
	}
	return Config{Firewall: firewall}
}

func expect(t *testing.T, text, got, want string) {
	t.Helper()
	if !strings.Contains(got, want) || want == "" && got != "" {
		t.Errorf("%s\ngot %q, want %q", text, got, want)
	}
}

const meshZone = "config zone\noption name mesh\noption network 'a b'\n"

func TestBlocksOLSR(t *testing.T) {
	const (
		open   = meshZone + "option input ACCEPT\n"
		accept = "config rule\noption src mesh\noption target ACCEPT\n"
		drop   = "config rule\noption name no\noption src '*'\noption target DROP\n"
		policy = `the input policy for zone "mesh" (REJECT)`
	)
	for text, want := range map[string]string{
		open:                        "",
		meshZone:                    policy,
		"":                          "outside any zone",
		open + "option output drop": "the output policy",

		"config zone\noption name z\nlist device 'mesh+'\noption input ACCEPT": "",

		meshZone + accept + "option proto udp\noption dest_port 698":    "",
		meshZone + accept + "option dest_port '22 600:700'":             "",
		meshZone + accept + "option dest_port '!22'":                    "",
		meshZone + accept + "option src_ip 10.0.0.0/8":                  "",
		meshZone + accept + drop:                                        "",
		meshZone + accept + "option dest_port '!698'":                   policy,
		meshZone + accept + "option dest_port 699-700":                  policy,
		meshZone + accept + "option proto tcp":                          policy,
		meshZone + accept + "option family ipv6":                        policy,
		meshZone + accept + "option enabled 0":                          policy,
		meshZone + accept + "option dest mesh":                          policy,
		open + drop + "option dest_port 698\n" + accept:                 `rule "no"`,
		open + drop + "option dest_port 698\noption src_ip '10.0.0.66'": "",
	} {
		c := withFirewall(t, text)
		expect(t, text, c.BlocksOLSR(c.Zone("mesh0", []string{"a"})), want)
	}
	expect(t, "no firewall", Config{}.BlocksOLSR(uci.Section{}), "")
}

func TestTransitFilters(t *testing.T) {
	const (
		open     = meshZone + "option forward ACCEPT\n"
		twoZones = "config zone\noption name x\nlist network a\noption forward ACCEPT\nconfig zone\noption name y\nlist network b\noption forward ACCEPT\n"
	)
	for text, want := range map[string]string{
		open:     "",
		meshZone: `the forward policy for zone "mesh" is REJECT`,

		meshZone + "config forwarding\noption src mesh\noption dest mesh":           "",
		twoZones + "config forwarding\noption src x\noption dest y":                 `no forwarding leads from zone "y" to zone "x"`,
		open + "config rule\noption src mesh\noption dest '*'\noption target DROP":  `rule "@rule[0]" has the target DROP`,
		open + "config rule\noption src mesh\noption dest lan\noption target DROP":  "",
		open + "config rule\noption src mesh\noption target DROP":                   "",
		open + "config rule\noption src '*'\noption dest '*'\noption target ACCEPT": "",
		open + "config redirect\noption name web\noption src mesh":                  `redirect "web"`,
		open + "option masq 1":                               "masquerades",
		open + "option masq 1\nlist masq_src 192.168.1.0/24": "",

		open + "option mtu_fix 1":                                                  "mtu_fix",
		open + "config defaults\noption drop_invalid 1":                            "drop_invalid",
		open + "config rule\noption src mesh\noption dest '*'\noption target MARK": "the target MARK",
		open + "config nat\noption src mesh\noption target MASQUERADE":             `nat "@nat[0]"`,
		open + "config nat\noption src mesh\noption src_ip 192.168.1.0/24":         "",
		open + "config nat\noption src wan":                                        "",
	} {
		c := withFirewall(t, text)
		zones := uci.File{c.Zone("mesh0", []string{"a"}), c.Zone("mesh1", []string{"b"})}
		expect(t, text, strings.Join(c.TransitFilters(zones), "; "), want)
	}
}

// FuzzPorts checks that negating a port or a range gives the opposite answer.
func FuzzPorts(f *testing.F) {
	for _, item := range []string{"698", "1-1024", "700:600", "-", ""} {
		f.Add(item)
	}
	f.Fuzz(func(t *testing.T, item string) {
		if !strings.HasPrefix(item, "!") && hasOLSRPort([]string{item}) == hasOLSRPort([]string{"!" + item}) {
			t.Errorf("%q and its negation agree", item)
		}
	})
}
