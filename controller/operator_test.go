package controller

import (
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/policy"
)

func TestValuesAsPeopleTypeThem(t *testing.T) {
	clean, err := parseConfig("f", []byte("default_capacity: 10\nmax_detour: 2.5\nremember: 24h\nidle: 45s\nnat: false\nlink_capacity: 20mbit\n"+
		"gateways: [{address: 10.0.0.2, capacity: 10}]\npolicies: {pool: 10.99.0.0/16}\n"))
	must(t, err)
	typed, err := parseConfig("f", []byte("default_capacity: 010\nmax_detour: \"2.5\"\nremember: 1d\nidle: 45\nnat: \"No\"\nlink_capacity: 20Mbps\n"+
		"gateways: [{address: 10.0.0.2, capacity: 010}]\npolicies: {pool: 10.99.0.0 255.255.0.0}\n"))
	if err != nil || typed.String() != clean.String() {
		t.Errorf("%v\ngot\n%swant\n%s", err, typed, clean)
	}
	if _, err := parseConfig("f", []byte("nat: true\nidle:\u00a030s\n")); err == nil || !strings.Contains(err.Error(), "line 2 has a non-breaking space") {
		t.Errorf("with a non-breaking space: %v", err)
	}
	for ports, want := range map[string]string{"22": "[22]", "8000-8002": "[8000 8001 8002]", "[22, 80-81]": "[22 80 81]", "22, 80": "[22 80]"} {
		policies, err := policy.Parse("f", []byte("policies:\n- name: a\n  source: 10.1.0.0/24\n  destination: 10.2.0.0/24\n  path: [10.0.0.1, 10.0.0.2]\n  protocol: TCP\n  ports: "+ports))
		if err != nil || fmt.Sprint(policies[0].Ports) != want {
			t.Errorf("ports: %s gives %v, %v", ports, policies, err)
		}
	}
}

func TestVerifyFindsMissingFilesAndSettingsWithNoEffect(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, "mesh.json"), []byte(pairTopology), 0o600))
	for text, want := range map[string]string{
		"gateways: [{address: 10.0.0.2, capacity: 1}]":                    "[] <nil>",
		"gateways: [{address: 10.0.0.55, capacity: 1}]":                   "gateways[0] has no effect: the topology has no router 10.0.0.55",
		"gateways: [{address: 10.0.0.1, capacity: 1}]":                    "10.0.0.1 announces no default route",
		"links: [{a: 10.0.0.1, b: 10.0.0.3, capacity: 1mbit}]":            "links[0] has no effect",
		"policies: {routers: [{address: 10.0.0.9}], file: policies.yaml}": "No policy would be in force",
		"tls: controller.pem":                                             "[] tls: open controller.pem: no such file",
		"token_file: mesh.json":                                           "must hold one word",
		"revoked: revoked.pem":                                            "unless tls is set",
	} {
		path := filepath.Join(dir, "controller.yaml")
		must(t, os.WriteFile(path, []byte("topology: mesh.json\n"+text), 0o600))
		cfg, err := LoadConfig(path)
		must(t, err)
		if got := fmt.Sprintln(cfg.Verify(t.Context())); !strings.Contains(got, want) {
			t.Errorf("%s:\ngot  %swant %s", text, got, want)
		}
	}
}

func TestStatusTellsWhatTheTopologyAndTheSettingsLose(t *testing.T) {
	cfg := testConfig(t)
	cfg.Gateways = []Gateway{{Address: netip.MustParseAddr("10.0.0.55"), Capacity: 1}}
	must(t, os.WriteFile(cfg.Topology, []byte(strings.Replace(pairTopology, `"cost": 1`, `"cost": 1024`, 1)), 0o600))
	c, _ := start(t, cfg)
	text := await(t, c, "the topology", func(s api.Status) bool { return s.Nodes == 2 }).Text(time.Now())
	if !strings.Contains(text, "1024ths of an ETX: 1") || !strings.Contains(text, "no router 10.0.0.55") {
		t.Error(text)
	}
}

func TestItListensOnAnAddressThatIsYetToCome(t *testing.T) {
	cfg := testConfig(t)
	cfg.Listen = "192.0.2.77:0"
	c, _ := start(t, cfg)
	if !strings.HasPrefix(c.openflow.Addr().String(), "192.0.2.77:") || !slices.ContainsFunc(c.journal.latest(10), func(e api.Event) bool { return e.Fields["address"] == cfg.Listen }) {
		t.Errorf("it listens on %s, and has logged %v", c.openflow.Addr(), c.journal.latest(10))
	}
}

func TestAnswersAndOrdersOverHTTP(t *testing.T) {
	cfg := testConfig(t)
	cfg.Origins = []string{"HTTP://Mesh.example:80/o2o/"}
	c, _ := start(t, cfg)
	await(t, c, "the topology", func(s api.Status) bool { return s.Nodes == 2 })
	const order = `{"source": "10.0.0.1", "receivers": ["10.0.0.2"], "kind": "Realtime", "typo": 1}`
	for _, tc := range []struct {
		name, path, body string
		headers          []string
		code             int
		want             string
	}{
		{"compressed", "status", "", []string{"Accept-Encoding", "br, gzip;q=0.5"}, 200, "gzip"},
		{"gzip declined", "status", "", []string{"Accept-Encoding", "gzip;q=0"}, 200, `"version"`},
		{"a proxy that keeps the host", "status", "", []string{"Host", "mesh.example"}, 200, `"version"`},
		{"another host", "status", "", []string{"Host", "other.example"}, 403, "origins"},
		{"a proxy's page", "requests", order, []string{"Origin", "http://mesh.example"}, 400, "typo"},
		{"another page", "requests", order, []string{"Origin", "http://other.example"}, 403, "origins"},
		{"a byte-order mark", "requests", "\ufeff" + order, nil, 400, "typo"},
		{"a stray brace", "requests", "{}}", nil, 400, "something follows"},
	} {
		method := map[bool]string{true: http.MethodGet, false: http.MethodPost}[tc.body == ""]
		r, err := http.NewRequestWithContext(t.Context(), method, "http://"+c.api.Addr().String()+"/api/v1/"+tc.path, strings.NewReader(tc.body))
		must(t, err)
		for header := range slices.Chunk(tc.headers, 2) {
			r.Header.Set(header[0], header[1])
		}
		r.Host = r.Header.Get("Host")
		resp, err := (&http.Transport{DisableCompression: true, DisableKeepAlives: true}).RoundTrip(r)
		must(t, err)
		var body io.Reader = resp.Body
		coding := resp.Header.Get("Content-Encoding")
		if coding == "gzip" {
			body, err = gzip.NewReader(body)
			must(t, err)
		}
		text, err := io.ReadAll(body)
		must(t, err)
		must(t, resp.Body.Close())
		if resp.StatusCode != tc.code || !json.Valid(text) || (coding == "gzip") != (tc.want == "gzip") || !strings.Contains(coding+string(text), tc.want) {
			t.Errorf("%s: %d %q %s", tc.name, resp.StatusCode, coding, text)
		}
	}
}
