package page_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"o2o/controller/api"
	"o2o/lab/labtest"
)

const (
	token   = "0123456789abcdef"
	hostile = `<img src=x onerror=alert(1)>`
)

// A controller is the real program, with a file for its topology and no router connected.
type controller struct {
	t    *testing.T
	dir  string
	port int32
	cmd  *exec.Cmd
}

// started gives each controller ports of its own: the tests mostly wait for the page's next round, so they run side by side.
var started atomic.Int32

func (c *controller) addr() string { return fmt.Sprint("127.0.0.1:", c.port) }
func (c *controller) url() string  { return "http://" + c.addr() + "/" }

func startController(t *testing.T, routers int, links [][2]int) *controller {
	t.Helper()
	c := &controller{t: t, dir: t.TempDir(), port: 8000 + started.Add(1)}
	c.write("token", token)
	c.write("policies.yaml", `policies: [{name: ssh, source: 192.168.2.0/24, destination: 192.168.4.0/24, protocol: tcp, ports: [22, 830],
  path: [10.0.0.2, 10.0.0.3, 10.0.0.4]}]`)
	c.write("config.yaml", fmt.Sprintf(`{poll: 1s, listen: ':1%[2]d', http: ':%[2]d', topology: %[1]s/mesh.json, token_file: %[1]s/token, data_dir: %[1]s,
  policies: {file: %[1]s/policies.yaml}}`, c.dir, c.port))
	c.setMesh(routers, links)
	c.start()
	t.Cleanup(c.kill)
	return c
}

func (c *controller) start() {
	c.t.Helper()
	c.cmd = exec.CommandContext(c.t.Context(), labtest.Binary("o2o-controller"), "run", "--config", filepath.Join(c.dir, "config.yaml"))
	c.cmd.Stderr = c.t.Output()
	labtest.Must(c.t, c.cmd.Start())
	labtest.Eventually(c.t, "the controller to answer", func() error {
		_, err := api.FetchStatus(c.t.Context(), c.addr(), "")
		return err
	})
}

func (c *controller) kill() {
	_ = c.cmd.Process.Kill() // the end of the test may have done that
	_ = c.cmd.Wait()
}

func (c *controller) write(name, text string) {
	c.t.Helper()
	path := filepath.Join(c.dir, name)
	labtest.Must(c.t, os.WriteFile(path+".new", []byte(text), 0o600))
	labtest.Must(c.t, os.Rename(path+".new", path))
}

// setMesh gives router N the address 10.0.0.N and the LAN 192.168.N.0/24. Router 1 is the gateway, and the first link is poor.
func (c *controller) setMesh(routers int, links [][2]int) {
	c.t.Helper()
	nodes, edges := []string{`{"id": "10.0.0.1", "properties": {"networks": ["0.0.0.0/0"]}}`}, []string{}
	for n := 2; n <= routers; n++ {
		nodes = append(nodes, fmt.Sprintf(`{"id": "10.0.0.%d", "properties": {"networks": ["192.168.%[1]d.0/24"]}}`, n))
	}
	for i, l := range links {
		edges = append(edges, fmt.Sprintf(`{"source": "10.0.0.%d", "target": "10.0.0.%d", "cost": %d}`, l[0], l[1], max(1, 3-2*i)))
	}
	c.write("mesh.json", fmt.Sprintf(`{"type": "NetworkGraph", "nodes": [%s], "links": [%s]}`, strings.Join(nodes, ","), strings.Join(edges, ",")))
}

var square = [][2]int{{1, 2}, {2, 3}, {3, 4}, {4, 1}}

func TestMapFollowsTheMesh(t *testing.T) {
	t.Parallel()
	c := startController(t, 4, square)
	b := open(t, c.url())
	b.onMap("node.legacy", "10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4")
	b.onMap(".gateway", "10.0.0.1")
	b.onMap(".poor", "10.0.0.1-10.0.0.2")
	b.see("#events", "topology read")
	b.clickOnMap("10.0.0.1-10.0.0.2")
	b.see("#details-panel", "Link 10.0.0.1 – 10.0.0.2", "3.00")
	b.clickOnMap("10.0.0.3")
	b.see("#details-panel", "Router 10.0.0.3", "192.168.3.0/24")

	// A change keeps the places, the selection, and the link that has the focus.
	places := cy + `.nodes().slice(0, 4).map(n => JSON.stringify(n.position()))`
	before := evaluate[string](b, "String("+places+")")
	b.do(chromedp.Focus(chromedp.CSS(`#details a[href$="10.0.0.4"]`)))
	c.setMesh(5, [][2]int{{1, 2}, {3, 4}, {4, 1}, {3, 5}})
	b.onMap("edge", "10.0.0.1-10.0.0.2", "10.0.0.3-10.0.0.4", "10.0.0.1-10.0.0.4", "10.0.0.3-10.0.0.5")
	b.see("#details", "10.0.0.5")
	b.onMap(".marked", "10.0.0.3")
	b.expect(places, before)
	b.press(kb.Enter)
	b.see("#details-panel", "Link 10.0.0.3 – 10.0.0.4")
	b.do(chromedp.Reload())
	b.onMap(".marked", "10.0.0.3-10.0.0.4")
	b.expect(places, before)

	b.do(chromedp.EmulateViewport(360, 700))
	b.expect(`document.documentElement.scrollWidth <= innerWidth`, "true")
	b.expect(`document.getElementById('details-head').getBoundingClientRect().bottom < innerHeight`, "true")
}

func TestStaleData(t *testing.T) {
	t.Parallel()
	c := startController(t, 4, square)
	b := open(t, c.url(), "net::ERR_")
	b.see("#freshness", "live")

	c.write("mesh.json", fmt.Sprintf(`{"type": "NetworkGraph", "nodes": [{"id": %q}], "links": []}`, hostile))
	b.see("#banner", "topology is stale", hostile)
	b.see("#events", hostile)
	b.expect(`document.querySelector('img[src=x]')`, "null")
	c.setMesh(4, square)

	labtest.Must(t, c.cmd.Process.Signal(syscall.SIGSTOP))
	b.see("#banner", "does not answer", "What you see is from")
	c.kill()
	b.see("#freshness", "stale for")
	b.expect(cy+`.nodes().length`, "4")
	c.start()
	b.see("#freshness", "live")
	b.expect(`document.getElementById('banner').checkVisibility()`, "false")
}

// A proxy adds to the status what a controller without routers cannot know.
func TestUnusedGatewayAndWarnings(t *testing.T) {
	t.Parallel()
	c := startController(t, 4, square)
	var down atomic.Bool
	down.Store(true)
	rest := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: c.addr()})
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/api/v1/status" {
			rest.ServeHTTP(w, r)
			return
		}
		s, err := api.FetchStatus(r.Context(), c.addr(), "")
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		g := api.Gateway{ID: netip.MustParseAddr("10.0.0.1"), State: api.UplinkUp, Capacity: 2.5}
		if s.Warnings = nil; down.Load() {
			g.State, g.Why, g.Capacity, g.CapacityIsRate = api.UplinkDown, "no answer "+hostile, 50e6, true
			s.Warnings = []string{"probes are lost " + hostile}
		}
		s.Gateways = []api.Gateway{g}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(s)
	}))
	t.Cleanup(proxy.Close)

	b := open(t, proxy.URL+"/")
	b.see("#warnings", "Gateway 10.0.0.1 is not used: no answer "+hostile, "Warning: probes are lost "+hostile)
	b.click("#warnings a")
	b.see("#details", "Uplink down", "Not used no answer "+hostile, "Capacity 50 Mbit/s")
	b.expect(`document.querySelector('img[src=x]')`, "null")
	down.Store(false)
	b.see("#details", "Uplink up", "Capacity weight 2.5")
	b.expect(`document.getElementById('warnings').checkVisibility()`, "false")
}

func TestTokenAndForms(t *testing.T) {
	t.Parallel()
	// A connection to this address comes from it too, so the controller takes the browser for a stranger.
	out, err := exec.CommandContext(t.Context(), "ip", "address", "replace", "192.0.2.1/32", "dev", "lo").CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	c := startController(t, 4, square)
	client := api.Client{Addr: c.addr()}
	b := open(t, fmt.Sprintf("http://192.0.2.1:%d/", c.port), "status of 401", "status of 400")
	b.fill("[name=token]", "wrong"+kb.Enter)
	b.see("#token-dialog", "not the token")
	b.onMap("node")
	b.fill("[name=token]", token+kb.Enter)
	b.see("#summary", "4 routers")

	b.clickOnMap("10.0.0.3")
	b.click("[data-quarantine]")
	b.fill("[name=reason]", hostile+kb.Enter)
	b.onMap(".quarantined", "10.0.0.3")
	b.see("#details", hostile)
	b.click("[data-release]")
	b.onMap(".quarantined")

	b.click("[value=requests]")
	b.click("#new-request")
	b.fill("[name=source]", "192.168.2.9")
	b.fill("[name=receivers]", "192.168.3.9, 192.168.4.9")
	b.fill("[name=destination_port]", "5004")
	b.fill("[name=duration]", "90"+kb.Enter)
	b.see("#request-dialog .error", "a port needs the protocol")
	rounds := b.rounds()
	b.fill("[name=protocol]", "ud")
	labtest.Eventually(t, "an update in the middle of a word", func() error { return atLeast(b.rounds(), rounds+2) })
	b.press("p" + kb.Enter)
	b.see("#requests", "192.168.2.9 → 192.168.3.9:5004 and 1 more")
	requests, err := client.Requests(t.Context())
	if err != nil || len(requests) != 1 || requests[0].Duration != 90*60 || requests[0].Protocol.String() != "udp" {
		t.Errorf("the controller has %+v, %v", requests, err)
	}
	b.click("[data-remove]")
	b.see("#requests", "No requests")

	b.click("#change-priority")
	b.click("[value=mf-mp]")
	b.click("#priority-dialog .primary")
	b.see("#priority", "MF-MP")

	b.click("[value=requests]")
	b.press(kb.ArrowRight)
	b.click("#policies a")
	b.see("#details", "waiting", "ports 22 830")
	b.onMap(".forward", "10.0.0.2-10.0.0.3", "10.0.0.3-10.0.0.4")
}

func atLeast(got, want int) error {
	if got < want {
		return fmt.Errorf("%d of %d", got, want)
	}
	return nil
}

func TestCity(t *testing.T) {
	t.Parallel()
	const routers = 210
	rng := rand.New(rand.NewPCG(1, 2))
	var links [][2]int
	for n := 2; n <= routers; n++ {
		links = append(links, [2]int{1 + rng.IntN(n-1), n})
		// Every eighth router hears a second one.
		if other := 1 + rng.IntN(n-1); n%8 == 0 && other != links[len(links)-1][0] {
			links = append(links, [2]int{other, n})
		}
	}
	c := startController(t, routers, links)
	b := open(t, c.url())
	b.expect(cy+`.nodes().length`, fmt.Sprint(routers))
	const overlaps = `((list, box) => list.map(box).filter((a, i, all) =>
		all.slice(0, i).some(b => a.x1 < b.x2 && b.x1 < a.x2 && a.y1 < b.y2 && b.y1 < a.y2)).length)`
	b.expect(overlaps+`(`+cy+`.nodes('.labelled'), n => {
		const {x, y} = n.renderedPosition(), half = 3 * n.id().length;
		return {x1: x - half, x2: x + half, y1: y, y2: y + 9} })`, "0")
	b.expect(cy+`.nodes().filter(n => { const p = n.renderedPosition(); return p.x < 0 || p.y < 0 || p.x > n.cy().width() || p.y > n.cy().height() }).length`, "0")
	b.onMap(".gateway.labelled", "10.0.0.1")
	labelled := evaluate[int](b, cy+`.nodes('.labelled').length`)

	// By keyboard alone: find a router by its LAN, and zoom in.
	b.press("/" + kb.Backspace) // unlike a keyboard, chromedp also types a key that the page has taken
	b.press("192.168.177." + kb.Enter)
	b.see("#details-panel", "Router 10.0.0.177")
	b.onMap(".marked.labelled", "10.0.0.177")
	b.do(chromedp.Focus(chromedp.CSS("#map")))
	b.press("++")
	b.expect(fmt.Sprintf(`%s.nodes('.labelled').length > %d`, cy, labelled), "true")

	// A hidden tab asks for nothing, and catches up when it shows again.
	b.expect(`(() => {
		const real = fetch;
		let asked = 0;
		Object.defineProperty(document, 'hidden', {value: true, configurable: true});
		window.fetch = (...args) => { asked++; return real(...args) };
		document.dispatchEvent(new Event('visibilitychange'));
		const hidden = asked;
		delete document.hidden;
		document.dispatchEvent(new Event('visibilitychange'));
		window.fetch = real;
		return [hidden, asked];
	})()`, "0,1")
}

func TestWithoutTheGraphLibrary(t *testing.T) {
	t.Parallel()
	c := startController(t, 4, square)
	mux := http.NewServeMux()
	mux.Handle("/mesh/", http.StripPrefix("/mesh", httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: c.addr()})))
	mux.Handle("/mesh/page/lib/", http.NotFoundHandler())
	proxy := httptest.NewServer(mux)
	defer proxy.Close()
	b := open(t, proxy.URL+"/mesh/", "graph.js")
	b.see("#no-map", "make build")
	b.click("[value=routers]")
	b.click(`#routers a[href$="10.0.0.2"]`)
	b.see("#details-panel", "Router 10.0.0.2")
}

func TestFiles(t *testing.T) {
	t.Parallel()
	c := startController(t, 4, square)
	get := func(path, tag string, want int) http.Header {
		t.Helper()
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, c.url()+path, nil)
		labtest.Must(t, err)
		req.Header.Set("If-None-Match", tag)
		resp, err := http.DefaultClient.Do(req)
		labtest.Must(t, err)
		defer resp.Body.Close()
		if resp.StatusCode != want || (want == http.StatusOK && !resp.Uncompressed) {
			t.Errorf("/%s: status %d, want %d; compressed: %t", path, resp.StatusCode, want, resp.Uncompressed)
		}
		return resp.Header
	}
	h := get("", "", http.StatusOK)
	if policy := h.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the policy is %q", policy)
	}
	get("", h.Get("ETag"), http.StatusNotModified)
	get("page/lib/licences.txt", h.Get("ETag"), http.StatusOK)
	get("page/", "", http.StatusNotFound)
	get("api/v1/nothing", "", http.StatusNotFound)
}
