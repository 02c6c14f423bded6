package controller

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
)

// enterRelease makes a copy of a release's files the current directory. Their times are moved
// as if that controller had just stopped, since what has run out is rightly dropped.
func enterRelease(t *testing.T) {
	dir := t.TempDir()
	must(t, os.CopyFS(dir, os.DirFS("../testdata/4cf2f1e")))
	t.Chdir(dir)
	age := time.Since(readJSON[struct{ Saved time.Time }](t, "state.json").Saved)
	for _, name := range []string{"state.json", "requests.json"} {
		text, err := os.ReadFile(name)
		must(t, err)
		must(t, os.WriteFile(name, regexp.MustCompile(`\d{4}-[\d-]+T[\d:.]+Z`).ReplaceAllFunc(text, func(stamp []byte) []byte {
			at, err := time.Parse(time.RFC3339Nano, string(stamp))
			must(t, err)
			return at.Add(age).UTC().AppendFormat(nil, time.RFC3339Nano)
		}), 0o600))
	}
}

func readJSON[T any](t *testing.T, name string) (value T) {
	t.Helper()
	text, err := os.ReadFile(name)
	must(t, err)
	must(t, json.Unmarshal(text, &value))
	return value
}

// An object is a JSON object with its values unread, so that no field is lost in a test.
type object map[string]json.RawMessage

func objects[T any](t *testing.T, items []T) (list []object) {
	t.Helper()
	text, err := json.Marshal(items)
	must(t, err)
	must(t, json.Unmarshal(text, &list))
	return list
}

// wantAll checks that each wanted object's fields, less those to skip, are all in one of got.
func wantAll(t *testing.T, what string, got, want []object, count int, skip ...string) {
	t.Helper()
	if len(want) != count {
		t.Fatalf("%s: the file has %d, want %d", what, len(want), count)
	}
	for _, w := range want {
		if !slices.ContainsFunc(got, func(g object) bool {
			return !slices.ContainsFunc(slices.Collect(maps.Keys(w)), func(field string) bool {
				return !slices.Contains(skip, field) && string(g[field]) != string(w[field])
			})
		}) {
			t.Errorf("%s: %s is not among the %d", what, w, len(got))
		}
	}
}

func TestReleasedSettings(t *testing.T) {
	enterRelease(t)
	cfg, err := LoadConfig("controller.yaml")
	must(t, err)
	text, err := os.ReadFile("controller.yaml")
	must(t, err)
	printed := slices.Collect(strings.Lines(cfg.String()))
	for line := range strings.Lines(string(text)) {
		at := slices.Index(printed, line)
		if at < 0 {
			t.Fatalf("%q is lost from:\n%s", line, cfg)
		}
		printed = printed[at+1:]
	}
}

func TestReleasedFiles(t *testing.T) {
	enterRelease(t)
	type state struct{ Bindings []object }
	type requests struct{ Data struct{ Requests []object } }
	type aliases struct{ Data struct{ Aliases []object } }
	oldState, oldRequests, oldAliases := readJSON[state](t, "state.json"), readJSON[requests](t, "requests.json"), readJSON[aliases](t, "aliases.json")
	oldQuarantine := readJSON[struct{ Data []object }](t, "quarantine.json")

	cfg, err := LoadConfig("controller.yaml")
	must(t, err)
	cfg.Listen, cfg.HTTP, cfg.Topology, cfg.Policies.Push = "127.0.0.1:0", "127.0.0.1:0", "topology.json", nil
	c, stop := start(t, cfg)
	ctx, client := t.Context(), api.Client{Addr: c.api.Addr().String()}
	var policies api.Policies
	status := await(t, c, "the topology and the policies", func(s api.Status) bool {
		policies, err = client.Policies(ctx)
		return err == nil && s.Nodes == 9 && len(policies.Policies) == 2 && policies.Policies[1].Alias.IsValid()
	})
	if flows := status.ActiveFlows + status.RememberedFlows; flows != 14 {
		t.Errorf("%d flows are known, want 14", flows)
	}

	// The aliases were given out when the policies were in the other order, so new ones would differ.
	var shown []string
	for _, p := range policies.Policies {
		shown = append(shown, fmt.Sprint(p.Name, " ", p.Source, p.Destination, " ", p.Protocol, p.Ports, p.SourcePorts, p.Path, p.Alias))
	}
	if want := []string{
		"ssh-replies 192.168.4.0/24 192.168.1.64/26 tcp[] [22] [10.0.0.4 10.0.0.3 10.0.0.2 10.0.0.1] 198.19.65.0/26",
		"ssh 192.168.1.0/24 192.168.4.0/24 tcp[22 830] [] [10.0.0.1 10.0.0.2 10.0.0.3 10.0.0.4] 198.19.64.0/24",
	}; !slices.Equal(shown, want) {
		t.Errorf("the policies are %q, want %q", shown, want)
	}

	quarantined, err := client.Quarantined(ctx)
	must(t, err)
	wantAll(t, "quarantine", objects(t, quarantined), oldQuarantine.Data, 2)
	listed, err := client.Requests(ctx)
	must(t, err)
	wantAll(t, "requests", objects(t, listed), oldRequests.Data.Requests, 6, "begun", "gateway")
	if p, err := client.Priorities(ctx); err != nil || p.Policy != "mf-sp" {
		t.Errorf("the priorities are %+v, %v", p, err)
	}

	// What the API does not show must be in the files when they have been saved again.
	spec := listed[0].Spec
	spec.Source.Prefix = netip.MustParsePrefix("192.168.1.3/32")
	if r, err := client.AddRequest(ctx, spec); err != nil || r.ID != 10 {
		t.Errorf("the next request is %+v, %v, want the id 10", r, err)
	}
	stop()
	wantAll(t, "saved requests", readJSON[requests](t, "requests.json").Data.Requests, oldRequests.Data.Requests, 6)
	const ofRequest = 4 // the request for this pair renews it
	delete(oldState.Bindings[ofRequest], "seen")
	delete(oldState.Bindings[ofRequest], "latest")
	wantAll(t, "saved flows", readJSON[state](t, "state.json").Bindings, oldState.Bindings, 14)
	wantAll(t, "saved aliases", readJSON[aliases](t, "aliases.json").Data.Aliases, oldAliases.Data.Aliases, 2)
}
