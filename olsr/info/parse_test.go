package info

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
)

// Router .1 was asked. It and router .2 have two interfaces; .3 is the gateway.
const (
	newForm = `{"links":[
 {"localIP":"10.0.1.1","remoteIP":"10.0.1.2","currentLinkStatus":"SYMMETRIC","linkCost":1.500000},
 {"localIP":"10.0.0.1","remoteIP":"10.0.0.2","currentLinkStatus":"SYMMETRIC","linkCost":3.000000},
 {"localIP":"10.0.0.1","remoteIP":"10.0.0.3","currentLinkStatus":"LOST","linkCost":1.000000}],
"topology":[
 {"lastHopIP":"10.0.0.1","destinationIP":"10.0.0.2","pathCost":0,"tcEdgeCost":1.5},
 {"lastHopIP":"10.0.0.2","destinationIP":"10.0.0.1","pathCost":1.5,"tcEdgeCost":2},
 {"lastHopIP":"10.0.0.1","destinationIP":"10.0.0.3","pathCost":0,"tcEdgeCost":1},
 {"lastHopIP":"10.0.0.3","destinationIP":"10.0.0.1","pathCost":2.5,"tcEdgeCost":1},
 {"lastHopIP":"10.0.0.2","destinationIP":"10.0.0.3","pathCost":1.5,"tcEdgeCost":1},
 {"lastHopIP":"10.0.0.3","destinationIP":"10.0.0.2","pathCost":2.5,"tcEdgeCost":1}],
"hna":[{"gateway":"10.0.0.3","destination":"0.0.0.0","genmask":0}],
"mid":[{"main":{"ipAddress":"10.0.0.2"},"aliases":[{"ipAddress":"10.0.1.2"}]}]}`
	oldForm = `{"links":[
 {"localIP":"10.0.1.1","remoteIP":"10.0.1.2","linkCost":1536},
 {"localIP":"10.0.0.1","remoteIP":"10.0.0.3","linkCost":4194304}],
"topology":[
 {"lastHopIP":"10.0.0.1","destinationIP":"10.0.0.2","tcEdgeCost":1536,"validityTime":0},
 {"lastHopIP":"10.0.0.2","destinationIP":"10.0.0.1","tcEdgeCost":2048,"validityTime":900},
 {"lastHopIP":"10.0.0.2","destinationIP":"10.0.0.3","tcEdgeCost":1024,"validityTime":900},
 {"lastHopIP":"10.0.0.3","destinationIP":"10.0.0.2","tcEdgeCost":1024,"validityTime":900}],
"hna":[{"gateway":"10.0.0.3","destination":"0.0.0.0","genmask":0}],
"mid":[{"ipAddress":"10.0.0.2","aliases":[{"ipAddress":"10.0.1.2"}]}]}`
	networkGraph = `{"type":"NetworkGraph","metric":"ETX","nodes":[
 {"id":"10.0.0.1","local_addresses":["10.0.1.1","02:00:00:00:00:01"]},
 {"id":"roof","local_addresses":["fe80::2","10.0.0.2","10.0.1.2"]},
 {"id":"10.0.0.3","properties":{"networks":["0.0.0.0/0","::/0"]}}],
"links":[
 {"source":"10.0.1.1","target":"10.0.1.2","cost":1.5},
 {"source":"roof","target":"10.0.0.1","cost":2},
 {"source":"roof","target":"10.0.0.3","cost":1},
 {"source":"10.0.0.1","target":"10.0.0.3","cost":4096}]}`
	txtInfo = `Table: Links
Local IP	Remote IP	Hyst.	LQ	NLQ	Cost
10.0.1.1	10.0.1.2	0.000	1.000	0.667	1.500
10.0.0.1	10.0.0.3	0.000	1.000	0.000	INFINITE

Table: Neighbors
IP address	SYM	MPR	MPRS	Will.	2-hop count
10.0.0.2	YES	YES	NO	3	1

Table: Topology
Dest. IP	Last hop IP	LQ	NLQ	Cost
10.0.0.2	10.0.0.1	1.000	0.667	1.500
10.0.0.1	10.0.0.2	0.500	1.000	2.000
10.0.0.3	10.0.0.2	1.000	1.000	1.000
10.0.0.2	10.0.0.3	1.000	1.000	1.000

Table: HNA
Destination	Gateway
0.0.0.0/0	10.0.0.3

Table: MID
IP address	(Alias)+
10.0.0.2		10.0.1.2

`
	threeRouters = `[0.1 1.1] []; [0.2 1.2] []; [0.3] [0.0.0.0/0]; ` +
		`0.1(1.1)>0.2(1.2) 1.5; 0.2(1.2)>0.1(1.1) 2; 0.2(?)>0.3(0.3) 1; 0.3(0.3)>0.2(?) 1`
)

func describe(g Graph) string {
	var parts []string
	for _, n := range g.Nodes {
		parts = append(parts, fmt.Sprint(n.Addrs, n.Networks))
	}
	for _, l := range g.Links {
		parts = append(parts, fmt.Sprintf("%s(%s)>%s(%s) %g", l.From, l.FromAddr, l.To, l.ToAddr, l.ETX))
	}
	return strings.NewReplacer("10.0.", "", "invalid IP", "?").Replace(strings.Join(parts, "; "))
}

// checkPromises checks what the documentation of Graph says.
func checkPromises(t *testing.T, g Graph) {
	t.Helper()
	if len(g.Nodes) == 0 || !slices.IsSortedFunc(g.Nodes, func(a, b Node) int { return a.ID.Compare(b.ID) }) {
		t.Fatalf("nodes are empty or unsorted: %v", g.Nodes)
	}
	owner := map[netip.Addr]netip.Addr{}
	for _, n := range g.Nodes {
		for _, a := range n.Addrs {
			if owner[a].IsValid() || !a.Is4() || n.Addrs[0] != n.ID {
				t.Fatalf("address %s of node %v is shared, not IPv4, or ahead of the ID", a, n)
			}
			owner[a] = n.ID
		}
	}
	count := map[pair]int{}
	for _, l := range g.Links {
		count[l.ends()]++
	}
	for _, l := range g.Links {
		if count[l.ends()] != 1 || count[l.ends().reversed()] != 1 || l.From == l.To || math.IsNaN(l.ETX) || l.ETX <= 0 || l.ETX >= 4096 {
			t.Fatalf("link %v is repeated, one-way, a loop or broken", l)
		}
		for id, a := range map[netip.Addr]netip.Addr{l.From: l.FromAddr, l.To: l.ToAddr} {
			if owner[id] != id || a.IsValid() && owner[a] != id {
				t.Fatalf("link %v has an end that is not its node's", l)
			}
		}
	}
}

func TestSpeeds(t *testing.T) {
	withTable := func(doc, table string) string { return `{"gateways":` + table + "," + doc[1:] }
	withProperties := func(text string) string { return strings.Replace(networkGraph, `"networks"`, text+`,"networks"`, 1) }
	for name, c := range map[string]struct {
		in       string
		up, down float64
	}{
		"new form": {withTable(newForm, `{"ipv4":[{"originator":"10.0.0.3","uplink":2000,"downlink":16000}],"ipv6":[]}`), 2e6, 16e6},
		"old form": {withTable(oldForm, `[{"ipv4":true,"ipAddress":"10.0.0.3","uplinkSpeed":128,"downlinkSpeed":1000}]`), 128e3, 1e6},
		"txtinfo":  {txtInfo + "Table: Gateways\nStatus Gateway IP ETX Hopcnt Uplink Downlnk IPv4 IPv6 Prefix\ns- 10.0.0.3 2.500 2 2000 16000 ipv4(n) - -\n\n", 2e6, 16e6},
		"NetJSON":  {withProperties(`"uplink":2e6,"downlink":16000000`), 2e6, 16e6},
		"only in the table": {withTable(strings.Replace(newForm, `{"gateway":"10.0.0.3","destination":"0.0.0.0","genmask":0}`, "", 1),
			`{"ipv4":[{"originator":"10.0.0.3","uplink":2000,"downlink":16000}]}`), 2e6, 16e6},

		"for IPv6 only":         {in: withTable(oldForm, `[{"ipv4":false,"ipAddress":"10.0.0.2","uplinkSpeed":128,"downlinkSpeed":1000}]`)},
		"no table":              {in: newForm},
		"SmartGateway is off":   {in: withTable(newForm, `{"ipv4":[],"ipv6":[]}`)},
		"unknown form":          {in: withTable(newForm, `"none"`)},
		"gateway that has gone": {in: withTable(newForm, `{"ipv4":[{"originator":"10.0.0.9","uplink":1,"downlink":1}]}`)},
		"impossible speeds":     {in: withTable(newForm, `{"ipv4":[{"originator":"10.0.0.3","uplink":-1,"downlink":1e308}]}`)},
		"others' properties":    {in: withProperties(`"uplink":true,"downlink":"DSL"`)},
	} {
		g, err := Parse([]byte(c.in))
		if err != nil || describe(g) != threeRouters {
			t.Errorf("%s: got %s, %v", name, describe(g), err)
		} else if n := g.Nodes[2]; n.Uplink != c.up || n.Downlink != c.down {
			t.Errorf("%s: %g up and %g down, want %g and %g", name, n.Uplink, n.Downlink, c.up, c.down)
		}
	}
}

func TestGateway(t *testing.T) {
	for networks, want := range map[string]bool{
		"": false, "0.0.0.0/0": true, "0.0.0.0/1 10.0.0.0/8 128.0.0.0/1": true, "0.0.0.0/1": false, "128.0.0.0/1": false, "0.0.0.0/1 128.0.0.0/2": false,
	} {
		var n Node
		for p := range strings.FieldsSeq(networks) {
			n.Networks = append(n.Networks, netip.MustParsePrefix(p))
		}
		if n.Gateway() != want {
			t.Errorf("%q: want %v", networks, want)
		}
	}
}

func TestParse(t *testing.T) {
	const plugin = `{"type":"NetworkGraph","revision":"olsr.org - 0.9.8","nodes":[],"links":[`
	for name, c := range map[string]struct{ in, want string }{
		"new jsoninfo":                {newForm, threeRouters},
		"old jsoninfo":                {oldForm, threeRouters},
		"NetJSON":                     {networkGraph, threeRouters},
		"HTTP header":                 {"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n\r\n" + newForm, threeRouters},
		"byte-order mark":             {"\ufeff" + strings.ReplaceAll(networkGraph, "\n", "\r\n"), threeRouters},
		"UTF-16":                      {"\xff\xfe" + strings.Join(strings.Split(newForm, ""), "\x00") + "\x00", threeRouters},
		"txtinfo":                     {txtInfo, threeRouters},
		"txtinfo, pasted":             {"\n" + strings.NewReplacer("\t", "   ", "\n", " \r\n").Replace(strings.TrimSpace(txtInfo)), threeRouters},
		"txtinfo with validity times": {strings.Replace(txtInfo, "\t\t10.0.1.2", "\t10.0.1.2:29.120;10.0.1.2\t29.120", 1), threeRouters},
		"type in lower case":          {strings.Replace(networkGraph, "NetworkGraph", "networkgraph", 1), threeRouters},
		"collection": {
			`{"type":"NetworkCollection","collection":[{"type":"NetworkRoutes"},{"type":"NetworkGraph","protocol":"batman-adv","metric":"TQ"},` +
				`{"protocol":"OLSR",` + networkGraph[1:] + `]}`,
			threeRouters,
		},
		"old cable cost": {
			`{"links":[{"localIP":"10.0.0.1","remoteIP":"10.0.0.2","linkCost":128}],"topology":[],"hna":[],"mid":[]}`,
			"[0.1] []; [0.2] []; 0.1(0.1)>0.2(0.2) 0.125; 0.2(0.2)>0.1(0.1) 0.125",
		},
		"edge that one end has withdrawn": {
			`{"links":[],"topology":[{"lastHopIP":"10.0.0.1","destinationIP":"10.0.0.2","tcEdgeCost":1.0}],"hna":[],"mid":[]}`,
			"[0.1] []; [0.2] []",
		},
		"plugin's one-way and broken links": {
			plugin + `{"source":"10.0.0.1","target":"10.0.0.2","cost":1},{"source":"10.0.0.1","target":"10.0.0.3","cost":1},
			{"source":"10.0.0.3","target":"10.0.0.1","cost":1,"cost_text":"INFINITE"}]}`,
			"[0.1] []; [0.2] []; [0.3] []",
		},
		"alias listed as a node": {
			`{"type":"NetworkGraph","links":[],"nodes":[{"id":"10.0.0.2","local_addresses":["10.0.0.1"]},
			{"id":"10.0.0.1","properties":{"networks":["10.0.9.9/24"]}}]}`,
			"[0.2 0.1] [9.0/24]",
		},
		"alias of two routers": {
			`{"type":"NetworkGraph","links":[],"nodes":[{"id":"10.0.0.2","local_addresses":["10.0.9.9"]},
			{"id":"10.0.0.1","local_addresses":["10.0.9.9"]}]}`,
			"[0.1 9.9] []; [0.2] []",
		},
	} {
		t.Run(name, func(t *testing.T) {
			g, err := Parse([]byte(c.in))
			if err != nil {
				t.Fatal(err)
			}
			checkPromises(t, g)
			if got := describe(g); got != c.want {
				t.Errorf("got  %s\nwant %s", got, c.want)
			}
		})
	}
}

func TestParseNamesTheFault(t *testing.T) {
	edit := func(doc, old, with string) string { return strings.Replace(doc, old, with, 1) }
	for _, c := range []struct{ in, want string }{
		{" \n", "empty"},
		{"HTTP/1.1 200 OK\r\n\r\n", "empty"},
		{"HTTP/1.1 503 Busy\r\n\r\n" + newForm, "503"},
		{"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n" + newForm, "cut off"},
		{"\xff\xfe{\x00", "cut off"},
		{`{"type":"NetworkCollection","collection":[{"type":"NetworkRoutes"}]}`, "has no NetworkGraph"},
		{`{"nodes":[{"node_id":"aa01"}],"links":[]}`, "meshviewer"},
		{`{"type":"NetworkGraph","nodes":[],"links":[{}` + strings.Repeat(",{}", 5_000_000) + `]}`, "400000 items"},
		{edit(txtInfo, "\t2.000", ""), "line 13: cut off"},
		{edit(txtInfo, "2.000", "2,000"), `cost "2,000"`},
		{edit(txtInfo, "0.0.0.0/0", "default"), "line 19"},
		{edit(txtInfo, "10.0.1.2\n", "roof\n"), `alias "roof"`},
		{"\n<html>", "line 2"},
		{"[]", "JSON object"},
		{"{}", `"topology" is missing`},
		{`{"links":[],"topology":[],"hna":[],"mid":[]}`, "no router"},
		{`{"type":"NetworkGraph","nodes":[],"links":[]}`, "no router"},
		{`{"type":"NetworkGraph","nodes":[{"id":"10.0.0.1"}]}`, "nodes and links"},
		{`{"type":"NetworkRoutes"}`, "must be a NetworkGraph"},
		{newForm + strings.Repeat(" ", maxSize), "16 MiB"},
		{edit(newForm, `"genmask":0`, `"genmask":33`), "genmask"},
		{edit(newForm, `,"genmask":0`, ``), "genmask"},
		{edit(newForm, `"10.0.1.2"`, `"fd00::2"`), `remoteIP "fd00::2"`},
		{edit(newForm, `,"tcEdgeCost":2`, ``), "tcEdgeCost is missing"},
		{edit(newForm, `SYMMETRIC`, `symmetric`), `currentLinkStatus "symmetric"`},
		{edit(networkGraph, `"ETX"`, `"TQ"`), `metric "TQ"`},
		{edit(networkGraph, `1.5`, `"1.5"`), "line 6: links.cost"},
		{edit(networkGraph, `"source":"roof"`, `"source":"rof"`), `source "rof"`},
		{edit(networkGraph, `"id":"10.0.0.3"`, `"id":"mast"`), `node "mast"`},
		{edit(networkGraph, `0.0.0.0/0`, `default`), `network "default"`},
	} {
		if _, err := Parse([]byte(c.in)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.60q: error %v, want one with %q", c.in, err, c.want)
		}
	}
}

func TestWhatIsDroppedOrRescaledIsNoted(t *testing.T) {
	const nodes = `{"type":"NetworkGraph","nodes":[{"id":"10.0.0.1","properties":{"networks":["0.0.0.0/0"]}}],"links":`
	link := func(from, to int, rest string) string {
		return fmt.Sprintf(`{"source":"10.0.0.%d","target":"10.0.0.%d","cost":%s}`, from, to, rest)
	}
	for _, c := range []struct {
		in, costs string
		notes     []string
	}{
		{nodes + "[" + link(1, 2, "1.5") + "]}", "[1.5 1.5]", nil},
		{nodes + "[" + link(1, 2, "1024") + "," + link(2, 3, "5120") + "]}", "[1 1 5 5]", []string{"1024ths of an ETX: 2"}},
		{nodes + "[" + link(1, 2, "1") + "," + link(2, 3, "1024") + "," + link(3, 4, "5120") + "]}", "[1 1 1024 1024]", []string{"not above 0: 1"}},
		{nodes + "[" + link(1, 2, `1,"properties":{"status":"up"}`) + "," + link(1, 3, `1,"properties":{"status":"Down"}`) + "]}", "[1 1]", []string{"status down: 1"}},
		{nodes + "[" + link(1, 1, "1") + "]}", "[]", []string{"where they begin: 1"}},
		{`{"type":"NetworkGraph","nodes":[{"id":"10.0.0.1"}],"links":[]}`, "[]", []string{"no gateway and no LAN is known"}},
		{networkGraph, "[1.5 2 1 1]", []string{"not above 0: 1", "not IPv4: 1"}},
		{
			`{"links":[],"topology":[{"lastHopIP":"10.0.0.1","destinationIP":"10.0.0.2","tcEdgeCost":1.5}],"hna":[],"mid":[]}`,
			"[]", []string{"only one end lists them: 1"},
		},
		{
			`{"topology":[{"lastHopIP":"10.0.0.1","destinationIP":"10.0.0.2","tcEdgeCost":2048}],"mid":[]}`,
			"[2 2]", []string{`"links" is missing`, `"hna" is missing`, "1024ths of an ETX: 1"},
		},
	} {
		g, err := Parse([]byte(c.in))
		costs := []float64{}
		for _, l := range g.Links {
			costs = append(costs, l.ETX)
		}
		if err != nil || fmt.Sprint(costs) != c.costs || !slices.EqualFunc(g.Notes, c.notes, strings.Contains) {
			t.Errorf("%s:\ncosts %v, notes %q, %v; want %s, %q", c.in, costs, g.Notes, err, c.costs, c.notes)
		}
	}
}

func TestEveryTruncationIsAnError(t *testing.T) {
	for _, doc := range []string{newForm, oldForm, networkGraph, "HTTP/1.0 200 OK\r\n\r\n" + newForm} {
		for n := range len(doc) {
			if g, err := Parse([]byte(doc[:n])); err == nil {
				t.Fatalf("%q gave %s", doc[:n], describe(g))
			}
		}
	}
}

func TestRealDocuments(t *testing.T) {
	for file, want := range map[string]struct {
		links, gateways, networks int
		worst                     float64
		merged                    string
	}{
		"olsrd-0.6.6.jsoninfo.json": {90, 5, 199, 30266.0 / 1024, "[172.19.64.1 172.19.64.2]"},
		"olsrd-0.9.8.jsoninfo.json": {6, 1, 4, 1, "[10.0.0.2]"},
		"olsrd-0.9.7.netjson.json":  {70, 0, 0, 10.16, "[10.0.4.1 10.0.4.2]"},
		"ninux-roma.netjson.json":   {2 * 190, 0, 0, 17.111328125, "[172.16.146.6]"},
	} {
		t.Run(file, func(t *testing.T) {
			b, err := os.ReadFile("../../../shared/data/" + file)
			if errors.Is(err, fs.ErrNotExist) {
				t.Skip("no sample data")
			}
			g, err := Parse(b)
			if err != nil {
				t.Fatal(err)
			}
			checkPromises(t, g)
			got := want
			got.links, got.gateways, got.networks, got.worst, got.merged = len(g.Links), 0, 0, 0, ""
			for _, n := range g.Nodes {
				got.networks += len(n.Networks)
				if n.Gateway() {
					got.gateways++
				}
				if fmt.Sprint(n.Addrs) == want.merged {
					got.merged = want.merged
				}
			}
			for _, l := range g.Links {
				got.worst = max(got.worst, l.ETX)
			}
			if got != want {
				t.Errorf("got %+v, want %+v", got, want)
			}
		})
	}
}

func FuzzParse(f *testing.F) {
	for _, doc := range []string{newForm, oldForm, networkGraph, txtInfo, "HTTP/1.0 200 OK\r\n\r\n" + oldForm} {
		f.Add([]byte(doc))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		g, err := Parse(b)
		if err != nil {
			return
		}
		checkPromises(t, g)
		if again, _ := Parse(b); describe(again) != describe(g) {
			t.Fatalf("one input gave both %s and %s", describe(g), describe(again))
		}
	})
}
