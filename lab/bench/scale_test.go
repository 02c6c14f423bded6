package bench

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"o2o/lab"
)

func TestVerdicts(t *testing.T) {
	for _, c := range []struct {
		figure
		met bool
		row string
	}{
		{growth([]float64{10, 11, 90}, []float64{80, 85, 900}), true, "7.7 x 7.7 x 8.0 x ok"},
		{growth([]float64{10}, []float64{81}), false, "8.1 x 8.0 x MISSED"},
		{figure{target: 5, floor: true, samples: []float64{9, 4, 8}}, false, "MISSED"},
		{figure{target: 5, floor: true, samples: []float64{9, 5, 8}}, true, "ok"},
		{figure{remark: "best 9", floor: true, samples: []float64{9, 5, 8}}, true, "3 8.0 5.0 best 9"},
	} {
		row, met := c.figure.row()
		if row = strings.Join(strings.Fields(row), " "); met != c.met || !strings.HasSuffix(row, c.row) {
			t.Errorf("got %q, %v; want %q, %v", row, met, c.row, c.met)
		}
	}
}

func TestAbsentMeshIsSkippedAloud(t *testing.T) {
	var out strings.Builder
	dir := t.TempDir()
	if err := Run(&out, Options{Data: dir}, []string{"leipzig"}); err != nil || !strings.Contains(out.String(), "SKIPPED: there is no "+dir) {
		t.Errorf("got %v and\n%s", err, out.String())
	}
}

func TestPairsStayWithinEachPartition(t *testing.T) {
	var topology lab.Topology
	for _, part := range []struct {
		name string
		size int
	}{{"alone", 1}, {"small", 2}, {"large", 30}} {
		var names []string
		for i := range part.size {
			names = append(names, fmt.Sprint(part.name, i))
			topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: names[i]})
		}
		topology.Links = append(topology.Links, lab.Chain(names...)...)
	}
	pairs := populate(&topology, rand.New(rand.NewPCG(1, 1)))
	partition := func(name string) string {
		if name == "internet" {
			return "large"
		}
		n := topology.Nodes[slices.IndexFunc(topology.Nodes, func(n lab.NodeSpec) bool { return n.Name == name })]
		return max(n.Router, n.Name)[:5] // a router's name sorts after a host's
	}
	count := map[string]int{}
	for _, p := range pairs {
		if count[partition(p.from)]++; p.from == p.to || partition(p.from) != partition(p.to) {
			t.Errorf("%v cannot connect, or need not", p)
		}
	}
	if count["large"] != 2*meshHosts+routerPairs || count["small"] != 4 {
		t.Errorf("pairs by partition: %v", count)
	}
}
