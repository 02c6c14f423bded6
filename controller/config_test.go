package controller

import (
	"maps"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"
)

const sample = `nat: false
idle: 1m
gateways:
  - {address: 10.0.0.4, capacity: 2.5}
`

func TestConfig(t *testing.T) {
	want := DefaultConfig()
	for _, empty := range []string{"", "# nothing yet\n", "---\n"} {
		if got, err := parseConfig("f", []byte(empty)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, %v", empty, got, err)
		}
	}
	want.NAT, want.Idle, want.Gateways = false, time.Minute, []Gateway{{Address: netip.MustParseAddr("10.0.0.4"), Capacity: 2.5}}
	for _, text := range []string{sample, "\uFEFF" + strings.ReplaceAll(sample, "\n", "\r\n"), want.String()} {
		if got, err := parseConfig("f", []byte(text)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q gives %+v, %v", text, got, err)
		}
	}
}

const rates = `gateways:
  - {address: 10.0.0.4, capacity: 50mbit}
`

func TestCapacityIsAWeightOrARate(t *testing.T) {
	type capacities = map[netip.Addr]float64
	gateway := netip.MustParseAddr("10.0.0.4")
	for _, c := range []struct {
		text           string
		sticky         bool
		weights, rates capacities
	}{
		{"", true, nil, nil},
		{"sticky: false", false, nil, nil},
		{sample, true, capacities{gateway: 2.5}, nil},
		{strings.Replace(sample, "2.5", "50_000_000", 1), true, capacities{gateway: 50e6}, nil},
		{rates, true, nil, capacities{gateway: 50e6}},
		{strings.Replace(rates, "50mbit", "1.2345 Mbit/s", 1), true, nil, capacities{gateway: 1_234_500}},
	} {
		text := c.text
		for range 2 { // as written, then as check prints it
			cfg, err := parseConfig("f", []byte(text))
			must(t, err)
			if got := cfg.island(); got.Sticky != c.sticky || !maps.Equal(got.Weights, c.weights) || !maps.Equal(got.Rates, c.rates) {
				t.Errorf("%q gives sticky %v, weights %v and rates %v", text, got.Sticky, got.Weights, got.Rates)
			}
			text = cfg.String()
		}
	}
}

func TestExampleConfigSurvivesBeingPrinted(t *testing.T) {
	want, err := LoadConfig("../examples/controller.yaml")
	must(t, err)
	if got, err := parseConfig("f", []byte(want.String())); err != nil || !reflect.DeepEqual(got, want) || len(got.Links) == 0 {
		t.Errorf("%s gives %+v, %v", want, got, err)
	}
}

func TestConfigErrors(t *testing.T) {
	for text, want := range map[string]string{
		"nat: true\nNAT: false":                             `f:2: unknown key "NAT"`,
		"nat: true\nnat: false":                             `f:2: key "nat" appears twice`,
		"nat: maybe":                                        `f:1: nat: "maybe" must be true or false`,
		"\nidle: soon":                                      `f:2: idle: "soon" must be a time such as`,
		"idle: 2500ms":                                      "f:1: idle: 2.5s must be whole seconds",
		"poll: 100ms":                                       "f:1: poll: 100ms must be from 1s",
		"max_detour: 1,5":                                   `f:1: max_detour: "1,5" must be a number`,
		"max_detour: .nan":                                  "f:1: max_detour: NaN must be from 0",
		"listen: 6653":                                      `f:1: listen: "6653" must be HOST:PORT`,
		"topology: 127.0.0.1:9090":                          `f:1: topology: "127.0.0.1:9090" must be a path or a URL`,
		"topology: ftp://me:secret@host":                    `f:1: topology: "ftp://host" must be`,
		"gateways:\n- capacity: 1":                          "f:2: gateways[0]: address must be given",
		"gateways:\n- address: 10.0.0.1":                    "f:2: gateways[0].capacity: 0 must be from 0.001",
		"gateways:\n- address: ::1":                         "f:2: gateways[0].address: ::1 must be an IPv4 address",
		sample + "  - {address: 10.0.0.4}":                  "f:5: gateways[1].address: 10.0.0.4 must be listed only once",
		"nat: true\n---\nnat: false":                        "f:2: a second document",
		"stats_min: 0s\nstats_max: 0s":                      "f:1: stats_min: 0s must be from 500ms",
		"stats_min: 20s":                                    "f:1: stats_max: 10s must be from 20s",
		"link_capacity: 20":                                 `f:1: link_capacity: "20" must be a number above 0 with kbit`,
		"links:\n- {a: 10.0.0.1, capacity: 1mbit}":          "f:2: links[0]: a and b must be the IPv4 addresses of two routers",
		"links:\n- {a: 10.0.0.1, b: 10.0.0.2}":              "f:2: links[0]: capacity must be given",
		rates + "  - {address: 10.0.0.5, capacity: 2}":      "f:3: gateways[1].capacity: 2 must be a rate",
		sample + "  - {address: 10.0.0.5, capacity: 2mbit}": "f:5: gateways[1].capacity: 2mbit must be a plain number",
		rates + "default_capacity: 10":                      "f:3: default_capacity: this weight must be left out",
		"gateways:\n- capacity: 50MB":                       `f:2: gateways[0].capacity: "50MB" must be a weight, such as 2.5, or a rate`,
		"gateways:\n- capacity: 50gbit":                     `f:2: gateways[0].capacity: "50gbit" must be from 8kbit to 10gbit`,
		"gateways:\n- rate: 5mbit":                          `f:2: gateways[0]: unknown key "rate"; the keys here are address, capacity`,
		"a: [":                                              "f:1:",
		strings.Repeat("# filler\n", 120_000):               "f: larger than the limit",
	} {
		if _, err := parseConfig("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%.40q gives %v, want %s", text, err, want)
		}
	}
}

func FuzzConfig(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(rates))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := parseConfig("f", data)
		if err == nil {
			err = c.check()
		} else if strings.HasPrefix(err.Error(), "f:") {
			return
		}
		if err != nil {
			t.Errorf("%q: %v", data, err)
		}
	})
}
