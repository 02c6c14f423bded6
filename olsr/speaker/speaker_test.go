package speaker

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"o2o/olsr/speaker/internal/core"
)

var everywhere = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}

func via(gateway, dev string, destinations ...string) (routes []string) {
	for _, dst := range destinations {
		routes = append(routes, dst+" via "+gateway+" dev "+dev+" metric 2 onlink")
	}
	return routes
}

func TestLineOfThree(t *testing.T) {
	a, b, c := newNode(t), newNode(t), newNode(t)
	const sysctls = "cd /proc/sys/net/ipv4; cat ip_forward conf/all/rp_filter conf/all/send_redirects conf/east/send_redirects"
	a.sh("cd /proc/sys/net/ipv4; echo 0 >ip_forward; echo 1 | tee conf/all/rp_filter conf/all/send_redirects conf/default/send_redirects")
	stopA := a.speak(Config{Interfaces: []string{"east"}, JSONInfo: "127.0.0.1:9090"})
	b.speak(Config{Interfaces: []string{"west", "east"}})
	c.speak(Config{Interfaces: []string{"west"}, HNA: everywhere})
	a.cable("10.0.0.1/32", b, "10.0.0.2/32")
	b.cable("10.0.1.2/24", c, "10.0.1.3/24")

	routes := via("10.0.0.2", "east", "default", "10.0.0.2", "10.0.1.2", "10.0.1.3")
	a.await("ip route", routes...)
	c.await("ip route show proto boot", via("10.0.1.2", "west", "10.0.0.1", "10.0.0.2", "10.0.1.2")...)
	a.await(sysctls, "1", "0", "0", "0")
	a.await(fetchEnv+"=http://127.0.0.1:9090 "+os.Args[0],
		"{[{10.0.0.1 [10.0.0.1] [] 0 0} {10.0.0.2 [10.0.0.2 10.0.1.2] [] 0 0} {10.0.1.3 [10.0.1.3] [0.0.0.0/0] 0 0}] "+
			"[{10.0.0.1 10.0.0.2 10.0.0.1 10.0.0.2 1} {10.0.0.2 10.0.0.1 10.0.0.2 10.0.0.1 1} "+
			"{10.0.0.2 10.0.1.3 invalid IP 10.0.1.3 1} {10.0.1.3 10.0.0.2 10.0.1.3 invalid IP 1}]}")

	for _, upset := range []func(){
		func() { a.sh("printf 'link set east down\\nlink set east up\\n' | ip -batch -") },
		func() { a.sh("ip addr flush dev east; ip addr add 10.0.0.1/32 dev east") },
		func() { a.sh("ip link del east"); a.cable("10.0.0.1/32", b, "10.0.0.2/32") },
	} {
		upset()
		a.await("ip route", routes...)
		a.await("ping -c1 -W1 10.0.1.3 >/dev/null && echo answered", "answered")
	}

	if out, err := stopA(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	a.await("ip route")
	a.await(sysctls, "0", "1", "1", "1")
	c.await("ip route show 10.0.0.1")
}

func TestChangedRouteIsReplaced(t *testing.T) {
	far, a, near := newNode(t), newNode(t), newNode(t)
	far.cable("10.0.0.9/32", a, "10.0.0.5/32")
	a.cable("10.0.0.5/32", near, "10.0.0.1/32")
	events := filepath.Join(t.TempDir(), "events")
	a.start(a.command("sh", "-c", "exec ip -4 monitor route >"+events))
	a.await("ip route add blackhole 192.0.2.0/24; ip route del 192.0.2.0/24; grep -q blackhole "+events+" && echo listening", "listening")

	a.speak(Config{Interfaces: []string{"west", "east"}, Table: 300})
	far.speak(Config{Interfaces: []string{"east"}, HNA: everywhere})
	a.await("ip route show table 300 default", via("10.0.0.9", "west", "default")...)
	near.speak(Config{Interfaces: []string{"west"}, HNA: everywhere})
	a.await("grep default "+events,
		"default via 10.0.0.9 dev west table 300 metric 2 onlink",
		"default via 10.0.0.1 dev east table 300 metric 2 onlink")
	a.await("ip route")
	near.await("ip route", via("10.0.0.5", "west", "10.0.0.5", "10.0.0.9")...)
}

func TestJSONInfoPaths(t *testing.T) {
	handler := jsonInfoHandler(func(context.Context) (core.View, error) { return core.View{}, nil })
	for path, want := range map[string]string{
		"/links":                  "links",
		"/mid/":                   "mid",
		"/links/topology/hna/mid": "hna links mid topology",
		"/all":                    "hna links mid routes topology",
		"/links/nonsense":         "",
	} {
		w := httptest.NewRecorder()
		handler(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, nil))
		if want == "" {
			if w.Code != http.StatusNotFound {
				t.Errorf("%s: status %d, want 404", path, w.Code)
			}
			continue
		}
		var doc map[string]json.RawMessage
		if err := json.Unmarshal(w.Body.Bytes(), &doc); err != nil {
			t.Fatal(err)
		}
		maps.DeleteFunc(doc, func(_ string, v json.RawMessage) bool { return string(v) != "[]" })
		if got := strings.Join(slices.Sorted(maps.Keys(doc)), " "); got != want {
			t.Errorf("%s: sections %q, want %q", path, got, want)
		}
	}
}
