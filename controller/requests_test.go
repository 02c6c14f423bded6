package controller

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"

	"o2o/controller/api"
	"o2o/internal/ipproto"
	"o2o/ovs/openflow"
	"o2o/request"
)

func startBroker(t *testing.T, cfg Config) (c *Controller, client api.Client, stop func()) {
	c, stop = start(t, cfg)
	await(t, c, "the topology", func(s api.Status) bool { return s.Nodes == 2 })
	return c, api.Client{Addr: c.api.Addr().String()}, stop
}

func upload(port uint16) request.Spec {
	return request.Spec{
		Source: request.Host(netip.MustParseAddr("10.0.0.1")), Receivers: []request.Network{request.Host(netip.MustParseAddr("198.51.100.1"))},
		Protocol: ipproto.TCP, DestinationPort: port, Rate: 1_500_000, After: 600, Duration: 60,
	}
}

func TestRequestsOutlastTheController(t *testing.T) {
	cfg, ctx := testConfig(t), t.Context()
	cfg.DataDir = t.TempDir()
	_, client, stop := startBroker(t, cfg)
	var adding sync.WaitGroup
	for port := range uint16(10) {
		adding.Go(func() {
			if _, err := client.AddRequest(ctx, upload(port+1)); err != nil {
				t.Error(err)
			}
		})
	}
	adding.Wait()
	_, err := client.RemoveRequest(ctx, 10)
	must(t, err)
	_, err = client.SetPriorities(ctx, api.Priorities{Policy: api.MFSP})
	must(t, err)
	before, err := client.Requests(ctx)
	must(t, err)
	stop()

	_, client, _ = startBroker(t, cfg)
	after, err := client.Requests(ctx)
	if must(t, err); len(after) != 9 {
		t.Fatalf("after a restart: %+v", after)
	}
	for i, r := range after {
		if r.ID != before[i].ID || !reflect.DeepEqual(r.Spec, before[i].Spec) || r.State != request.Scheduled {
			t.Errorf("%+v has become %+v", before[i], r)
		}
	}
	if p, err := client.Priorities(ctx); err != nil || p.Policy != api.MFSP {
		t.Errorf("the policy is %+v, %v", p, err)
	}
	if r, err := client.AddRequest(ctx, upload(99)); err != nil || r.ID != 11 {
		t.Errorf("the next request is %+v, %v; an id must not be used twice", r, err)
	}
}

func TestNothingChangesIfItCannotBeSaved(t *testing.T) {
	cfg, ctx := testConfig(t), t.Context()
	cfg.DataDir = filepath.Join(t.TempDir(), "data")
	_, client, _ := startBroker(t, cfg)
	_, err := client.AddRequest(ctx, upload(1))
	must(t, errors.Join(err, os.RemoveAll(cfg.DataDir), os.WriteFile(cfg.DataDir, nil, 0o600)))
	_, added := client.AddRequest(ctx, upload(2))
	_, removed := client.RemoveRequest(ctx, 1)
	_, switched := client.SetPriorities(ctx, api.Priorities{Policy: api.SFSP})
	for _, err := range []error{added, removed, switched} {
		if err == nil || !strings.Contains(err.Error(), "nothing was changed") || !strings.Contains(err.Error(), cfg.DataDir) {
			t.Errorf("got %v", err)
		}
	}
	list, err := client.Requests(ctx)
	if p, _ := client.Priorities(ctx); err != nil || len(list) != 1 || list[0].ID != 1 || p.Policy != api.MFMP {
		t.Errorf("there is %+v under %s, %v", list, p.Policy, err)
	}
}

func TestDamagedRequestsAreNotOverwritten(t *testing.T) {
	for _, text := range []string{`{"version":1,"data":{"requests":[{"id":1}]}}`, `{"version":1,"data":{"policy":"x"}}`, `{"version":1,"da`} {
		cfg := testConfig(t)
		cfg.DataDir = t.TempDir()
		path := filepath.Join(cfg.DataDir, "requests.json")
		must(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := listen(t.Context(), cfg)
		if left, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), path) || string(left) != text {
			t.Errorf("%s: got %v, and the file holds %s", text, err, left)
		}
	}
}

func TestRoutersCall(t *testing.T) {
	cfg := testConfig(t)
	cfg.DataDir = t.TempDir()
	c, _, _ := startBroker(t, cfg)
	caller := func(datapath uint64) request.Caller {
		p := connect(t, c, datapath)
		return func(_ context.Context, call []byte) ([]byte, error) {
			must(t, openflow.Write(p, 77, openflow.Call(call)))
			return p.until(openflow.TypeExperimenter).(openflow.Call), nil
		}
	}
	owner, other := caller(0x0a000001), caller(0x0a000002)
	if r, err := owner.AddRequest(t.Context(), upload(1)); err != nil || r.By != netip.MustParseAddr("10.0.0.1") || r.Priority != 3 {
		t.Errorf("the owner gets %+v, %v", r, err)
	}
	if _, err := other.AddRequest(t.Context(), upload(2)); err == nil || !strings.Contains(err.Error(), "belongs to 10.0.0.1") {
		t.Errorf("another router gets %v", err)
	}
	if reply, _ := other(t.Context(), []byte(`{"add":`)); !strings.Contains(string(reply), `"error":"the call: `) {
		t.Errorf("half a call gets %s", reply)
	}
}

func TestRequestLimitsOfZero(t *testing.T) {
	for _, text := range []string{"requests: {max: 0}", "requests: {max: 0, max_per_router: 0}"} {
		if _, err := parseConfig("f", []byte(text)); err == nil || !strings.Contains(err.Error(), "requests.max: 0 must be from 1") {
			t.Errorf("%s: got %v", text, err)
		}
	}
	cfg := testConfig(t)
	cfg.Requests = RequestConfig{} // as a program has it that does not start from DefaultConfig
	_, client, _ := startBroker(t, cfg)
	_, err := client.AddRequest(t.Context(), upload(1))
	must(t, err)
}

func TestOneRouterCannotTakeAllCalls(t *testing.T) {
	var working callers
	router := func(n byte) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, n}) }
	for n := range byte(maxCalls / maxCallsOfOne) {
		admitted := 0
		for range maxCalls {
			if working.admit(router(n)) == nil {
				admitted++
			}
		}
		if admitted != maxCallsOfOne {
			t.Fatalf("router %d has %d calls", n, admitted)
		}
	}
	if working.admit(router(99)) == nil {
		t.Error("a call past the limit of all is admitted")
	}
	working.release(router(0))
	must(t, working.admit(router(0)))
}
