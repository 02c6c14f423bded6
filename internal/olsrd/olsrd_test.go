package olsrd

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

// generated is in the form that OpenWrt's init script writes.
const generated = `
IpVersion 4
LoadPlugin "olsrd_jsoninfo.so.1.1"
{
	PlParam "originator" "10.9.9.9"
}

LoadPlugin "olsrd_filtergw.so.0.0.1"
{
	PlParam "allowlist" "1"
	PlParam "originator" "10.0.0.2"
	PlParam "originator" "10.0.0.4"
}

Interface "mesh0"
{
}
`

var configs = map[string]string{
	generated: "{false true {true [10.0.0.2 10.0.0.4]}}",
	strings.ReplaceAll(generated, "\n", "\r\n"): "{false true {true [10.0.0.2 10.0.0.4]}}",
	"": "{false false {false []}}",
	`LoadPlugin"/a #b/olsrd_filtergw.so"{PlParam"Originator""10.0.0.4"#PlParam "allowlist" "1"` + "\n}": "{false true {false [10.0.0.4]}}",
	`LoadPlugin "olsrd_filtergw" { PlParam "allowlist" "0x1" PlParam "allowlist" "0" }`:                 "{false true {false []}}",
	"# LoadPlugin \"olsrd_filtergw.so\" {\n":                                                            "{false false {false []}}",
	`LoadPlugin "olsrd_nameservice.so" { PlParam "LoadPlugin" "olsrd_filtergw" }`:                       "{false false {false []}}",
	`IpVersion 6 LoadPlugin "olsrd_filtergw" { PlParam "originator" "fd00::1" }`:                        "{true true {false []}}",
	`LoadPlugin "olsrd_filtergw" { PlParam "allowlist" "yes" }`:                                         `allowlist "yes" is not a number`,
	`LoadPlugin "olsrd_filtergw" { PlParam "originator" "gw.olsr" }`:                                    `originator "gw.olsr" is not an address`,
}

func TestConfig(t *testing.T) {
	for text, want := range configs {
		var c config
		err := c.read(text)
		got := fmt.Sprintf("{%v %v %v}", c.ipv6, c.filtered, c.filter)
		if err != nil {
			got = err.Error()
		}
		if got != want {
			t.Errorf("%s\ngot %s, want %s", text, got, want)
		}
	}
}

func FuzzConfig(f *testing.F) {
	for text := range configs {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var c config
		_ = c.read(text)
		if !c.filtered && (c.filter.Allow || c.filter.Originators != nil) || slices.ContainsFunc(c.filter.Originators, netip.Addr.Is6) {
			t.Fatalf("got %+v", c)
		}
	})
}

const sockets = `  sl  local_address rem_address   st tx_queue rx_queue
 1: 0A00000A:02BA 00000000:0000 07 00000000:00000000
 2: 00000000:02BA 00000000:0000 07 00000000:00000000
 3: 0B00000B:0035 0C00000C:02BA 07 00000000:00000000
`

func TestSockets(t *testing.T) {
	if got := fmt.Sprint(boundToOLSR(sockets)); got != "[10.0.0.10]" {
		t.Error(got)
	}
}

func FuzzSockets(f *testing.F) {
	f.Add(sockets)
	f.Fuzz(func(t *testing.T, text string) {
		if got := boundToOLSR(text); slices.ContainsFunc(got, netip.Addr.IsUnspecified) {
			t.Fatal(got)
		}
	})
}
