package scenario

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"o2o/lab"
)

var quickTimers = timers{"quick timers", 200 * time.Millisecond, 2 * time.Second, 500 * time.Millisecond}

func TestLinkFailure(t *testing.T) {
	quick := pace{olsr: []timers{quickTimers}, babeld: quickTimers.hello, batmand: quickTimers.hello, warmUp: time.Second, watch: 3 * time.Second}
	r := playUntimed(t, linkFailure(quick, []string{"alternate"}), "longest gap")
	if len(r.Checks) != 3 || !strings.Contains(r.SVG, "batmand") || *r.Checks[0].Alone < 1 {
		t.Errorf("want a gap with OLSR alone, and o2o beside babeld and batmand in table and plot:\n%s", r)
	}
}

func TestRandomCuts(t *testing.T) {
	mesh := lab.Topology{Links: lab.Chain("r0", "r1", "r2", "r3", "r4", "r0", "r2")}
	for i := range 5 {
		mesh.Nodes = append(mesh.Nodes, lab.NodeSpec{Name: fmt.Sprint("r", i), Kind: []lab.Kind{lab.Hybrid, lab.Legacy}[i%2]})
	}
	r := playUntimed(t, func(t *trial) error { return randomCuts(t, mesh, quickTimers, 1) }, "quartile", "median", "longest", "router", "interval")
	if len(r.Checks) == 0 || *r.Checks[0].Alone < 0.5 {
		t.Errorf("a cut has missed its stream:\n%s", r)
	}
}

func TestRowsAreChecked(t *testing.T) {
	for _, c := range []struct{ scenario, row, data, want string }{
		{linkFailureName, "ring", "", `no row "ring"`},
		{linkFailureName, leipzigRow, "", "needs --data"},
		{linkFailureName, leipzigRow, t.TempDir(), "leipzig.json"},
		{"demo", "tell", "", "takes no rows"},
	} {
		s, _ := Find(c.scenario)
		if _, err := s.Rows([]string{c.row}, c.data); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
