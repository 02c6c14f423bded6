package controller

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/ovs/openflow"
)

// pairTopology has the router 10.0.0.1 next to the gateway 10.0.0.2.
const pairTopology = `{"type": "NetworkGraph", "protocol": "olsr", "version": "1", "metric": "ETX",
	"nodes": [{"id": "10.0.0.1"}, {"id": "10.0.0.2", "properties": {"networks": ["0.0.0.0/0"]}}],
	"links": [{"source": "10.0.0.1", "target": "10.0.0.2", "cost": 1}]}`

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testConfig(t *testing.T) Config {
	cfg := DefaultConfig()
	cfg.Listen, cfg.HTTP, cfg.Topology = "127.0.0.1:0", "127.0.0.1:0", filepath.Join(t.TempDir(), "topology.json")
	cfg.DataDir = t.TempDir()
	must(t, os.WriteFile(cfg.Topology, []byte(pairTopology), 0o600))
	return cfg
}

func listen(ctx context.Context, cfg Config) (*Controller, error) {
	log := logrus.New()
	log.SetOutput(io.Discard)
	return Listen(ctx, cfg, "test", log)
}

// start runs a controller until stop is called or the test ends.
func start(t *testing.T, cfg Config) (c *Controller, stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	c, err := listen(ctx, cfg)
	must(t, err)
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := c.Run(ctx); err != nil {
			t.Error(err)
		}
	}()
	stop = func() { cancel(); <-done }
	t.Cleanup(stop)
	return c, stop
}

func await(t *testing.T, c *Controller, what string, ok func(api.Status) bool) api.Status {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(5 * time.Millisecond) {
		s, err := api.FetchStatus(t.Context(), c.api.Addr().String(), "")
		if err == nil && ok(s) {
			return s
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited for %s: %+v, %v", what, s, err)
		}
	}
}

type peer struct {
	net.Conn
	t      *testing.T
	in     *bufio.Reader
	cookie uint64 // of the rule that asks about Internet traffic
}

func dial(t *testing.T, c *Controller) peer {
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", c.openflow.Addr().String())
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	return peer{Conn: conn, t: t, in: bufio.NewReader(conn)}
}

// connect plays a router with an empty table up to the controller's rule for new flows.
func connect(t *testing.T, c *Controller, datapath uint64) peer {
	p := dial(t, c)
	for _, m := range []openflow.Message{openflow.Hello{}, openflow.Features{DatapathID: datapath}, openflow.Multipart{Reply: true, Topic: openflow.TopicFlow}} {
		must(t, openflow.Write(p, 0, m))
	}
	for p.cookie == 0 {
		if m := p.until(openflow.TypeFlowMod).(openflow.FlowMod); m.Priority == 1 {
			p.cookie = m.Cookie
		}
	}
	return p
}

func (p peer) until(want openflow.Type) openflow.Message {
	p.t.Helper()
	for {
		frame, err := openflow.ReadFrame(p.in)
		must(p.t, err)
		if frame.Type() == want {
			m, err := openflow.Decode(frame)
			must(p.t, err)
			return m
		}
	}
}

func (p peer) closed() {
	p.t.Helper()
	if _, err := io.Copy(io.Discard, p.in); errors.Is(err, os.ErrDeadlineExceeded) {
		p.t.Fatal("the controller keeps the connection open")
	}
}

// openFlow sends a SYN from 192.168.1.2 to 198.51.100.1, and returns what the controller does with it.
func (p peer) openFlow() string {
	frame := make([]byte, 54)
	frame[12], frame[14], frame[17], frame[23], frame[47] = 8, 0x45, 40, 6, 2
	copy(frame[26:], []byte{192, 168, 1, 2, 198, 51, 100, 1})
	must(p.t, openflow.Write(p, 0, openflow.PacketIn{Cookie: p.cookie, Match: openflow.Match{openflow.FieldInPort.Is(2)}, Data: frame}))
	return fmt.Sprint(p.until(openflow.TypePacketOut).(openflow.PacketOut).Actions)
}

func TestAPI(t *testing.T) {
	c, _ := start(t, testConfig(t))
	await(t, c, "the topology", func(s api.Status) bool { return s.Nodes == 2 })
	if got := connect(t, c, 0x0a000001).openFlow(); got != "[output:NORMAL]" {
		t.Fatalf("the packet went to %s", got)
	}
	for _, tc := range []struct {
		method, path, host string
		code               int
		has                string
	}{
		{"GET", "/api/v1/nodes", "", 200, `"id":"10.0.0.1","addresses":["10.0.0.1"],"networks":[],"gateway":false,"state":"connected","rules":1`},
		{"GET", "/api/v1/links", "", 200, `{"from":"10.0.0.2","to":"10.0.0.1","etx":1,"up":true,`},
		{"GET", "/api/v1/gateways", "localhost", 200, `[{"id":"10.0.0.2","capacity":1,"flows":1,"suspect":false,`},
		{"GET", "/api/v1/flows?limit=1", "", 200, `"destination":"198.51.100.1","gateway":"10.0.0.2","steered":false,"path":["10.0.0.1","10.0.0.2"]`},
		{"GET", "/metrics", "", 200, `o2o_controller_gateway_flows{gateway="10.0.0.2"} 1`},
		{"GET", "/api/v1/flows?limit=0", "", 400, "from 1 to 10000"},
		{"GET", "/api/v1/flow", "", 404, "no such route"},
		{"POST", "/api/v1/flows", "", 405, ""},
		{"GET", "/api/v1/flows", "rebound.example", 403, "localhost"},
	} {
		req, err := http.NewRequestWithContext(t.Context(), tc.method, "http://"+c.api.Addr().String()+tc.path, nil)
		must(t, err)
		req.Host = tc.host
		resp, err := http.DefaultClient.Do(req)
		must(t, err)
		body, err := io.ReadAll(resp.Body)
		must(t, errors.Join(err, resp.Body.Close()))
		if resp.StatusCode != tc.code || !strings.Contains(string(body), tc.has) {
			t.Errorf("%s %s: %d %s", tc.method, tc.path, resp.StatusCode, body)
		}
	}
	text := await(t, c, "the status", func(api.Status) bool { return true }).Text(time.Now())
	if !strings.Contains(text, "2, 1 connected") || strings.Contains(text, "Warning") {
		t.Errorf("the status reads:\n%s", text)
	}
}

func TestBadTopologyKeepsTheLastGoodOne(t *testing.T) {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) == 1 {
			_, _ = io.WriteString(w, pairTopology)
		} else {
			_, _ = io.WriteString(w, pairTopology[:100])
		}
	}))
	defer server.Close()
	cfg := testConfig(t)
	cfg.Topology, cfg.Poll = strings.Replace(server.URL, "//", "//me:secret@", 1), time.Second
	c, _ := start(t, cfg)
	s := await(t, c, "a failed poll", func(s api.Status) bool { return s.Topology.Error != "" })
	if text := s.Text(time.Now()); s.Nodes != 2 || !strings.Contains(text, "stale") || strings.Contains(text, "secret") {
		t.Errorf("the status reads:\n%s", text)
	}
	if got := connect(t, c, 0x0a000001).openFlow(); got != "[output:NORMAL]" {
		t.Errorf("the packet went to %s", got)
	}
	await(t, c, "the flow to have the gateway", func(s api.Status) bool { return len(s.Gateways) == 1 && s.Gateways[0].Flows == 1 })
}

func TestWithoutTopologyPacketsGoByOLSR(t *testing.T) {
	cfg := testConfig(t)
	cfg.Topology += ".absent"
	c, _ := start(t, cfg)
	if got := connect(t, c, 0x0a000001).openFlow(); got != "[output:NORMAL]" {
		t.Errorf("the packet went to %s", got)
	}
}

func TestRouterThatNeverReadsHarmsOnlyItself(t *testing.T) {
	c, _ := start(t, testConfig(t))
	good, bad := connect(t, c, 0x0a000001), connect(t, c, 0x0a000002)
	var err error
	for i := 0; err == nil && i < 2000; i++ {
		if err = openflow.Write(bad, 0, openflow.EchoRequest{Data: make([]byte, 60_000)}); i%10 == 0 {
			must(t, openflow.Write(good, 0, openflow.EchoRequest{}))
			good.until(openflow.TypeEchoReply)
		}
	}
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("the router that does not read got %v", err)
	}
	await(t, c, "one router to be left", func(s api.Status) bool { return s.Connected == 1 })
	good.openFlow()
}

func TestBadPeersAreClosed(t *testing.T) {
	c, _ := start(t, testConfig(t))
	noAddress, _ := openflow.Append(nil, 0, openflow.Features{DatapathID: 1})
	for _, greeting := range [][]byte{{1, 0, 0, 8, 0, 0, 0, 0}, {4, 0, 0, 2, 0, 0, 0, 0}, noAddress} {
		p := dial(t, c)
		_, err := p.Write(greeting)
		must(t, err)
		p.closed()
	}
	first := connect(t, c, 0x0a000001)
	second := connect(t, c, 0x0a000001)
	first.closed()
	second.openFlow()
	must(t, openflow.Write(second, 0, openflow.Raw{Type: openflow.TypePacketIn}))
	second.closed()
	await(t, c, "no router to be left", func(s api.Status) bool { return s.Connected == 0 })
}

func TestStateFile(t *testing.T) {
	cfg := testConfig(t)
	cfg.State = filepath.Join(t.TempDir(), "state.json")
	c, stop := start(t, cfg)
	connect(t, c, 0x0a000001).openFlow()
	stop()
	c, stop = start(t, cfg)
	await(t, c, "the flow to be remembered", func(s api.Status) bool { return s.RememberedFlows == 1 })
	stop()

	must(t, os.WriteFile(cfg.State, []byte(pairTopology), 0o600))
	_, err := listen(t.Context(), cfg)
	if kept, _ := os.ReadFile(cfg.State); err == nil || string(kept) != pairTopology {
		t.Errorf("someone else's file gave %v, and now holds %s", err, kept)
	}
	cfg.State = filepath.Join(cfg.State+".absent", "state.json")
	if _, err := listen(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), cfg.State) {
		t.Errorf("a folder that does not exist gave %v", err)
	}
}
