package controller

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"o2o/controller/api"
	"o2o/ovs/openflow"
)

func TestQuarantineOutlastsARestart(t *testing.T) {
	cfg, node := testConfig(t), netip.MustParseAddr("10.0.0.2")
	c, stop := start(t, cfg)
	await(t, c, "the topology", func(s api.Status) bool { return s.Nodes == 2 })
	client := api.Client{Addr: c.api.Addr().String()}
	q, err := client.Quarantine(t.Context(), api.Quarantine{Node: node, Reason: "<b>floods</b>"})
	if must(t, err); fmt.Sprint(q.Unguarded) != "[10.0.0.1]" {
		t.Errorf("with no router connected: %+v", q)
	}
	events := c.journal.latest(maxEvents)
	if !slices.ContainsFunc(events, func(e api.Event) bool { return e.Level == "warning" && e.Fields["reason"] == "<b>floods</b>" }) {
		t.Errorf("the events are %+v", events)
	}
	stop()

	c, stop = start(t, cfg)
	connect(t, c, 0x0a000001).until(openflow.TypeBarrierRequest) // after the rules that drop
	client.Addr = c.api.Addr().String()
	list, err := client.Quarantined(t.Context())
	if must(t, err); len(list) != 1 || list[0].Reason != q.Reason || !list[0].Since.Equal(q.Since) {
		t.Errorf("after a restart: %+v", list)
	}
	_, err = client.Release(t.Context(), node)
	must(t, err)
	stop()

	c, _ = start(t, cfg)
	client.Addr = c.api.Addr().String()
	_, err = client.Release(t.Context(), node)
	if refusal, ok := errors.AsType[*api.Refusal](err); !ok || refusal.Code != http.StatusNotFound {
		t.Errorf("a second release: %v", err)
	}
}

func TestBadOrdersChangeNothing(t *testing.T) {
	cfg := testConfig(t)
	cfg.DataDir = filepath.Join(cfg.DataDir, "later")
	c, _ := start(t, cfg)
	await(t, c, "the topology", func(s api.Status) bool { return s.Nodes == 2 })
	must(t, os.WriteFile(cfg.DataDir, nil, 0o600)) // so that nothing can be saved
	const good = `{"node": "10.0.0.2"}`
	for _, tc := range []struct {
		body, site string
		code       int
	}{
		{``, "", 400}, {`{}`, "", 400}, {`{"node": "::1"}`, "", 400}, {`{"node": "10.0.0.2", "nod": 1}`, "", 400}, {good + good, "", 400},
		{`{"node": "10.0.0.2", "reason": "a\u001b[2J"}`, "", 400}, {`{"node": "10.0.0.9"}`, "", 404},
		{`{"reason": "` + strings.Repeat("x", 2<<20) + `"}`, "", 413}, {good, "cross-site", 403}, {good, "", 500},
	} {
		req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+c.api.Addr().String()+"/api/v1/quarantine", strings.NewReader(tc.body))
		must(t, err)
		req.Header.Set("Sec-Fetch-Site", tc.site)
		resp, err := http.DefaultClient.Do(req)
		must(t, err)
		if must(t, resp.Body.Close()); resp.StatusCode != tc.code {
			t.Errorf("%.60s: %d, want %d", tc.body, resp.StatusCode, tc.code)
		}
	}
	if list, err := (api.Client{Addr: c.api.Addr().String()}).Quarantined(t.Context()); err != nil || len(list) > 0 {
		t.Errorf("in quarantine: %+v, %v", list, err)
	}
}
