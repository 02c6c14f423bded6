package lab

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

func examples(t testing.TB) []string {
	t.Helper()
	files, _ := filepath.Glob("topologies/*.yaml")
	var texts []string
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		texts = append(texts, string(text))
	}
	if len(texts) == 0 {
		t.Fatal("no example topologies")
	}
	return texts
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestExamplesReadAlikeHoweverSaved(t *testing.T) {
	for _, text := range examples(t) {
		want, err := Parse("t.yaml", []byte(text))
		if err != nil {
			t.Fatal(err)
		}
		crlf := strings.ReplaceAll(text, "\n", "\r\n")
		for name, saved := range map[string]string{
			"quoted number": strings.ReplaceAll(text, "1400", `"1400"`),
			"CRLF":          crlf, "BOM": "\ufeff" + text, "no last newline": strings.TrimSpace(text),
			"UTF-16LE": inUTF16(crlf, binary.LittleEndian), "UTF-16BE": inUTF16(text, binary.BigEndian),
		} {
			if got, err := Parse("t.yaml", []byte(saved)); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("%s: got %+v, %v", name, got, err)
			}
		}
	}
}

func TestValuesAndDefaults(t *testing.T) {
	parsed, err := Load("topologies/gateways.yaml", Import{})
	if err != nil {
		t.Fatal(err)
	}
	r, err := parsed.resolve()
	if err != nil {
		t.Fatal(err)
	}
	got := []string{r.Nodes[3].Radios[1].Address.String(), r.Nodes[5].Address.String(), r.Nodes[6].Address.String(), r.Hello.String()}
	if want := "10.1.0.4/16 192.168.1.2 198.51.100.1 1s"; strings.Join(got, " ") != want {
		t.Errorf("got %v, want %s", got, want)
	}
	if r.Links[1].Loss != 5 || r.Links[3].Rate != 20*Mbit || *r.Nodes[2].Uplink != (Uplink{Rate: 4 * Mbit, NAT: true}) {
		t.Errorf("links %+v, uplink %+v", r.Links, r.Nodes[2].Uplink)
	}
	if parsed.Nodes[3].Radios[1].Address.IsValid() {
		t.Error("resolve changed the caller's topology")
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	const two = "nodes:\n- name: a\n- name: b\n"
	for text, want := range map[string]string{
		"":                         "t.yaml:1: nodes: there are 0",
		"hello":                    "t.yaml:1: must be keys with values",
		"nodes:\n\t- name: a":      "t.yaml:2: found character that cannot start any token; indent with spaces",
		"# caf\xe9\n" + two:        "save the file as UTF-8",
		"routing: static":          "t.yaml:1: nodes: there are 0",
		two + "---\n" + two:        "t.yaml:4: a second document",
		two + "link: []":           `t.yaml:4: unknown key "link"; the keys here are routing,`,
		two + "nodes: []":          `t.yaml:4: key "nodes" appears twice`,
		two + "routing: bird":      `t.yaml:4: routing: "bird" must be speaker,`,
		two + "hello: 2x":          `t.yaml:4: hello: "2x" must be a time such as`,
		two + "validity: 0.1s":     "t.yaml:4: validity: 100ms must be from twice hello",
		two + "- name: a":          `t.yaml:4: nodes[2].name: there is a node "a" already`,
		two + "- name: ../x":       `t.yaml:4: nodes[2].name: "../x" must be`,
		two + "- kind: legacy":     `t.yaml:4: nodes[2].name: "" must be`,
		two + "  lan: 10.1.1.1":    `t.yaml:4: nodes[1].lan: "10.1.1.1" must be an address with a prefix length`,
		two + "  lan: 10.1.1.0/24": "t.yaml:4: nodes[1].lan: 10.1.1.0/24 must be the router's own address",
		two + "  lan: fd00::1/64":  "t.yaml:4: nodes[1].lan: fd00::1 must be an IPv4",
		two + "  uplink: {}":       "t.yaml:4: nodes[1].uplink: leads nowhere",
		two + "  uplink:":          "t.yaml:4: nodes[1].uplink: is empty",
		two + "  kind: host":       `t.yaml:3: nodes[1].router: "" must name a router that has a lan`,

		two + "  radios: [{address: 10.0.0.1/32}]":                  "t.yaml:4: nodes[1].radios[0].address: 10.0.0.1 belongs to a already",
		two + "  radios: [{channel: x}]":                            `t.yaml:4: nodes[1].radios[0].channel: "x" is not listed`,
		two + "options: {hold: \"1\\n2\"}":                          "t.yaml:4: options.hold: must be one line",
		two + "channels: [{name: x, mtu: 1400.5}]":                  `t.yaml:4: channels[0].mtu: "1400.5" must be a whole number`,
		two + "links:\n- {a: a, b: c}":                              `t.yaml:5: links[0].b: there is no node "c"`,
		two + "links:\n- {a: a, b: a}":                              "t.yaml:5: links[0]: a cannot be linked to itself",
		two + "links:\n- {a: a, b: b}\n- {a: b, b: a}":              "t.yaml:6: links[1]: b and a are linked already",
		two + "links:\n- {a: a, b: b, loss: 0.1}":                   `t.yaml:5: links[0].loss: "0.1" must be a percentage`,
		two + "links:\n- {a: a, b: b, loss: NaN%}":                  `t.yaml:5: links[0].loss: "NaN%" must be from 0% to 100%`,
		two + "links:\n- {a: a, b: b, rate: 4mb}":                   `t.yaml:5: links[0].rate: "4mb" must be a number above 0 with kbit`,
		two + "links:\n- {a: a, b: b, rate: 1e30gbit}":              `t.yaml:5: links[0].rate: "1e30gbit" must be from 8kbit`,
		two + "tunnels: [{a: a, b: c}]":                             `t.yaml:4: tunnels[0].b: there is no router "c"`,
		two + "tunnels: [{a: a, b: b, mtu: 9000}]":                  "t.yaml:4: tunnels[0].mtu: 9000 must be from 576 to 1500",
		two + "  masquerade: true":                                  "t.yaml:4: nodes[1].masquerade: needs a lan",
		two + "  routes: [{to: 0.0.0.0/0}]":                         "t.yaml:4: nodes[1].routes[0]: needs either via or unreachable",
		two + "  routes: [{to: 0.0.0.0/0, via: a}]":                 `t.yaml:4: nodes[1].routes[0].via: b has no link to "a"`,
		two + "  routes: [{unreachable: true}]":                     "t.yaml:4: nodes[1].routes[0].to: must be an IPv4 network",
		two + "trial: {clients: [{host: a}]}":                       `t.yaml:4: trial.clients[0].host: "a" must name a host`,
		two + "  uplink: {fair: true}\n- {name: i, kind: internet}": "t.yaml:4: nodes[1].uplink.fair: needs a rate",
		two + "links:\n- &l {a: a, b: b}\n- *l":                     "t.yaml:6: links[1]: aliases are not supported",

		"nodes:\n" + strings.Repeat("- {}\n", maxNodes+1): "t.yaml:2: nodes: there are 10002; a lab takes 1 to 10001",
		strings.Repeat("#", 1<<20+1):                      "t.yaml: larger than the limit",
	} {
		if _, err := Parse("t.yaml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.80q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range examples(f) {
		f.Add([]byte(text))
	}
	f.Add([]byte("nodes: [{name: a, lan: 10.1.1.1/30}, {name: b, kind: host, router: a}]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		parsed, err := Parse("t.yaml", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "t.yaml:") || strings.HasPrefix(err.Error(), "t.yaml:0:") {
				t.Errorf("the error does not say where: %v", err)
			}
			return
		}
		once, err := parsed.resolve()
		if err != nil {
			t.Fatal(err)
		}
		if again, err := Parse("t.yaml", []byte(parsed.YAML())); err != nil || again.YAML() != parsed.YAML() {
			t.Errorf("it does not read as it is written: %v\n%s", err, parsed.YAML())
		}
		if twice, err := once.resolve(); err != nil || !reflect.DeepEqual(once, twice) {
			t.Errorf("the defaults do not pass their own checks: %v", err)
		}
	})
}
