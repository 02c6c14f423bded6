package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"

	"o2o/lab/sandbox"
)

const (
	meshnetSample = `{"nodes": [{"id": "far"}, {"id": 1, "name": "Café"}], "links": [
{"source": 1, "target": "b", "source_tq": 0.9, "target_tq": 0.4, "type": "wifi"},
{"source": "b", "target": "1", "source_tq": 0.8, "target_tq": 0.8},
{"source": "b", "target": "c"}, {"source": "c", "target": "c"}, {"source": "c", "target": "far", "target_tq": 0}]}`
	netJSONSample = `{"type": "NetworkGraph", "metric": "ETX", "nodes": [
{"id": "10.1.0.1"}, {"id": "172.16.0.2", "properties": {"networks": ["0.0.0.0/0"]}}, {"id": "10.1.0.3"}], "links": [
{"source": "10.1.0.1", "target": "172.16.0.2", "cost": 4}, {"source": "10.1.0.3", "target": "172.16.0.2", "cost": 1},
{"source": "10.1.0.1", "target": "10.1.0.3", "cost": 4096}]}`
)

func sketch(t Topology) string {
	var words []string
	for _, n := range t.Nodes {
		if words = append(words, n.Name+":"+string(n.Kind)); n.Uplink != nil {
			words = append(words, "(gateway)")
		}
	}
	for _, l := range t.Links {
		words = append(words, fmt.Sprintf("%s-%s:%.0f%%", l.A, l.B, l.Loss))
	}
	return fmt.Sprint(strings.Join(words, " "), " ", t.Partitions(), " ", t.ControllerNode(), "=", t.Options["controller"])
}

func lineOf(routers int) []byte {
	var links []string
	for i := 1; i < routers; i++ {
		links = append(links, fmt.Sprintf(`{"source": %d, "target": %d}`, i-1, i))
	}
	return []byte(`{"links": [` + strings.Join(links, ",") + `]}`)
}

func TestMeshBecomesATopology(t *testing.T) {
	for _, c := range []struct {
		text string
		how  Import
		want string
	}{
		{meshnetSample, Import{}, "far:hybrid 1:hybrid b:hybrid c:hybrid 1-b:0% b-c:0% [[1 2 3] [0]] b=10.0.0.3"},
		{
			meshnetSample, Import{Legacy: 1, Loss: true, Controller: "far"},
			"far:legacy 1:legacy b:legacy c:legacy 1-b:20% b-c:0% [[1 2 3] [0]] far=10.0.0.1",
		},
		{
			netJSONSample, Import{Loss: true},
			"10.1.0.1:hybrid 10.1.0.3:hybrid 172.16.0.2:hybrid (gateway) internet:internet " +
				"10.1.0.1-172.16.0.2:50% 10.1.0.3-172.16.0.2:0% [[0 2 1]] 172.16.0.2=172.16.0.2",
		},
		{
			`{"nodes": [{"node_id": "a1", "hostname": "one"}, {"node_id": "a2", "is_gateway": true}], "links": [
{"type": "wifi", "source": "a1", "target": "a2", "source_tq": 0.81, "target_tq": 1}]}`, Import{Loss: true},
			"a1:hybrid a2:hybrid (gateway) internet:internet a1-a2:10% [[0 1]] a1=10.0.0.1",
		},
		{
			strings.Replace(netJSONSample, "NetworkGraph", "networkgraph", 1), Import{},
			"10.1.0.1:hybrid 10.1.0.3:hybrid 172.16.0.2:hybrid (gateway) internet:internet " +
				"10.1.0.1-172.16.0.2:0% 10.1.0.3-172.16.0.2:0% [[0 2 1]] 172.16.0.2=172.16.0.2",
		},
		{
			"Table: Topology\nDest. IP\tLast hop IP\tLQ\tNLQ\tCost\n10.1.0.1\t10.1.0.2\t0.5\t0.5\t4.000\n", Import{Loss: true},
			"10.1.0.1:hybrid 10.1.0.2:hybrid 10.1.0.1-10.1.0.2:50% [[0 1]] 10.1.0.1=10.1.0.1",
		},
		{`{"nodes": [{"name": "own", "kind": "legacy"}]}`, Import{}, "own:legacy [[0]] ="},
	} {
		crlf := strings.ReplaceAll(c.text, "\n", "\r\n")
		for _, saved := range []string{c.text, "\ufeff\n" + crlf, inUTF16(crlf, binary.LittleEndian), inUTF16(c.text, binary.BigEndian)} {
			if got, err := c.how.parse("m.json", []byte(saved)); err != nil || sketch(got) != c.want {
				t.Errorf("%.40q: %v\n got %s\nwant %s", saved, err, sketch(got), c.want)
			}
		}
	}
}

func TestAMeshTooLargeToStartCanBeChecked(t *testing.T) {
	topology, err := Import{Controller: "0"}.parse("m.json", lineOf(3000))
	if err != nil || len(topology.Nodes) != 3000 {
		t.Fatalf("%d nodes, %v", len(topology.Nodes), err)
	}
	if err := topology.CheckHost(); err == nil || !strings.Contains(err.Error(), "cannot be started") {
		t.Errorf("CheckHost: %v", err)
	}
}

func TestDroppedLinksAreCounted(t *testing.T) {
	for text, want := range map[string]string{meshnetSample: "or end where they begin: 2]", netJSONSample: "or not above 0: 1]"} {
		if got, err := (Import{}).parse("m.json", []byte(text)); err != nil || !strings.HasSuffix(fmt.Sprint(got.Notes), want) {
			t.Errorf("%.40q: notes %q, %v", text, got.Notes, err)
		}
	}
}

func TestSeedAndSharePickTheHybrids(t *testing.T) {
	hybrids := func(how Import) map[string]bool {
		topology, err := how.parse("m.json", lineOf(40))
		if err != nil {
			t.Fatal(err)
		}
		set := map[string]bool{}
		for _, n := range topology.Nodes {
			if n.Kind == Hybrid {
				set[n.Name] = true
			}
		}
		return set
	}
	for seed := range uint64(10) {
		half, quarter := hybrids(Import{Legacy: 0.5, Seed: seed}), hybrids(Import{Legacy: 0.75, Seed: seed})
		if len(half) != 20 || len(quarter) != 10 || reflect.DeepEqual(half, hybrids(Import{Legacy: 0.5, Seed: seed + 1})) {
			t.Errorf("seed %d: %v and %v", seed, half, quarter)
		}
		for name := range quarter {
			if !half[name] {
				t.Errorf("seed %d: %s is hybrid only at the smaller share", seed, name)
			}
		}
	}
}

func TestMeshErrorsNameTheCause(t *testing.T) {
	for _, c := range []struct {
		text string
		how  Import
		want string
	}{
		{meshnetSample[:100], Import{}, "line 2: cut off or not JSON"},
		{netJSONSample[:100], Import{}, "line 2: cut off or not JSON"},
		{"// a comment\n" + netJSONSample, Import{}, "line 1: cut off or not JSON"},
		{`[{"source": 1, "target": 2}]`, Import{}, "must be one JSON object"},
		{`{"nodes": [{"id": 1}]}`, Import{}, `has no "links"`},
		{`{"type": "x", "links": []}`, Import{}, "nodes: there are 0"},
		{`{"links": [{"source": 1}]}`, Import{}, `links[0].target: "" must be 1 to 32`},
		{`{"links": [{"source": null, "target": 1}]}`, Import{}, `links[0].source: "" must be`},
		{`{"links": [{"source": "../x", "target": 1}]}`, Import{}, `links[0].source: "../x" must be`},
		{`{"links": [{"source": 1, "target": 2, "source_tq": 255}]}`, Import{}, "links[0]: the quality 255 must be from 0 to 1"},
		{`{"links": [{"source": 1, "target": 2, "source_tq": "0,5"}]}`, Import{}, "source_tq must not be a JSON string"},
		{`{"type": "NetworkCollection", "collection": []}`, Import{}, "has no NetworkGraph"},
		{strings.ReplaceAll(netJSONSample, "10.1.0.3", "127.0.0.1"), Import{}, "127.0.0.1 must be an IPv4 unicast address"},
		{string(lineOf(maxNodes + 1)), Import{}, "there are 10002; a lab takes 1 to 10001"},
		{meshnetSample + strings.Repeat(" ", maxMeshSize), Import{}, "larger than the limit of 16 MiB"},
		{meshnetSample, Import{Controller: "x"}, `no router "x" for the controller; the most central one is b`},
		{meshnetSample, Import{Legacy: 2}, "must be from 0 to 1"},
		{"nodes: [{name: a}]", Import{Loss: true}, "is in the lab's own format"},
	} {
		_, err := c.how.parse("m.json", []byte(c.text))
		if err == nil || !strings.HasPrefix(err.Error(), "m.json: ") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.80q:\n got %v\nwant %s", c.text, err, c.want)
		}
	}
}

func TestRealMeshesLoad(t *testing.T) {
	const dir = "../../shared/data/"
	if _, err := os.Stat(dir); errors.Is(err, os.ErrNotExist) {
		t.Skip("there is no", dir)
	}
	for file, want := range map[string]string{
		"leipzig.json":              "210 nodes, 413 links, 1 partitions",
		"ninux-roma.netjson.json":   "147 nodes, 190 links, 3 partitions",
		"olsrd-0.9.8.jsoninfo.json": "5 nodes, 3 links, 1 partitions",
	} {
		m, err := Load(dir+file, Import{Legacy: 0.5, Loss: true})
		if got := fmt.Sprintf("%d nodes, %d links, %d partitions", len(m.Nodes), len(m.Links), len(m.Partitions())); err != nil || got != want {
			t.Errorf("%s: got %s, %v; want %s", file, got, err, want)
		}
	}
}

func TestLowLimitsSayWhatToRaise(t *testing.T) {
	defaults := map[string]int{sandbox.ARPEntries: 1024, sandbox.NDEntries: 1024, sandbox.Backlog: 1000}
	limit := func(name string) (int, bool) { return defaults[name], defaults[name] > 0 }
	line := func(routers int) Topology {
		topology, err := Import{}.parse("m.json", lineOf(routers))
		if err != nil {
			t.Fatal(err)
		}
		return topology
	}
	if err := line(100).checkLimits(limit); err != nil {
		t.Errorf("a small lab: %v", err)
	}
	large := line(400)
	if err := large.checkLimits(func(string) (int, bool) { return 0, false }); err != nil {
		t.Errorf("hidden limits: %v", err)
	}
	err := large.checkLimits(limit)
	if err == nil {
		t.Fatal("400 routers fit the default limits")
	}
	_, settings, _ := strings.Cut(err.Error(), "sysctl -w ")
	for setting := range strings.FieldsSeq(settings) {
		name, value, _ := strings.Cut(setting, "=")
		var number int
		_, _ = fmt.Sscan(value, &number)
		defaults[name] = max(1, number)
	}
	if still := large.checkLimits(limit); still != nil || defaults[sandbox.Backlog] != 1000 {
		t.Errorf("after following %q: %v", err, still)
	}
}

func TestStartRefusesUnderLowLimits(t *testing.T) {
	t.Setenv("O2O_HOST_net_ipv4_neigh_default_gc_thresh3", "1") // as sandbox.Enter would pass it on
	l, err := Start(Topology{Routing: NoRouting, Nodes: []NodeSpec{{Name: "a", Kind: Legacy}}}, Programs{})
	if err == nil {
		err = l.Close()
	}
	if err == nil || !strings.Contains(err.Error(), sandbox.ARPEntries+"=") {
		t.Errorf("got %v", err)
	}
}

func FuzzMesh(f *testing.F) {
	f.Add([]byte(meshnetSample), uint8(50), true)
	f.Add([]byte(netJSONSample), uint8(0), true)
	f.Add([]byte(inUTF16(meshnetSample, binary.BigEndian)), uint8(100), false)
	f.Fuzz(func(t *testing.T, data []byte, legacy uint8, loss bool) {
		topology, err := Import{Legacy: float64(legacy%101) / 100, Loss: loss, Seed: 1}.parse("m.json", data)
		if err != nil {
			if !strings.HasPrefix(err.Error(), "m.json:") {
				t.Errorf("the error does not name the file: %v", err)
			}
			return
		}
		if _, err := topology.resolve(); err != nil || topology.ControllerNode() == "" {
			t.Errorf("%s: %v", sketch(topology), err)
		}
	})
}
