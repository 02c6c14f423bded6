package island_test

import (
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
)

// Flows inside the mesh may take a quarter of a table. Those that find room go round the low battery, and none is lost.
func TestInsideFlowsKeepToTheirShare(t *testing.T) {
	s := islandtest.New(t, 1, islandtest.Config(), diamond(), 0)
	s.Routers[0].Size = 100
	s.Connect(0)
	idle := len(s.Routers[0].Table)
	var flows []*islandtest.Flow
	for n := range 50 {
		flows = append(flows, s.Start(0, tcp(host(0, n), host(3, 0)), mbit))
	}
	s.Wait(2 * time.Second)
	battery(s, 1, 10)
	s.Wait(3 * time.Second)
	moved := 0
	for _, f := range flows {
		if slices.Equal(f.Latest.Path(), long) {
			moved++
		} else {
			expectPath(t, "with no room", f, short)
		}
	}
	if rules := len(s.Routers[0].Table) - idle; moved < 20 || rules > 25 {
		t.Errorf("%d of 50 flows have moved, with %d rules in a table of 100", moved, rules)
	}
}

// Two diamonds in a row. The flow is steered in the second, and then the first has a quarantine.
func TestSteeringStartsAtTheFirstRouter(t *testing.T) {
	m := meshOf(7, []int{6}, [][3]float64{{0, 1, 1}, {1, 3, 1}, {0, 2, 1}, {2, 3, 2}, {3, 4, 1}, {4, 6, 1}, {3, 5, 1}, {5, 6, 2}})
	bad := 0
	for seed := range uint64(20) {
		s := islandtest.New(t, seed, islandtest.Config(), m)
		battery(s, 4, 10)
		x := s.Start(0, tcp(host(0, 0), host(6, 0)), mbit)
		s.Wait(2 * time.Second)
		battery(s, 1, 10)
		s.Wait(30 * time.Second)
		frail := slices.Contains(x.Latest.Path(), 1)
		quarantine(s, 1)
		s.Wait(5 * time.Second)
		if frail || x.Latest.Path() == nil || slices.Contains(x.Latest.Path(), 1) {
			bad++
			t.Logf("seed %d: through the frail router %v; 5 s after quarantine %v", seed, frail, x.Latest.Path())
		}
	}
	if bad > 0 {
		t.Errorf("%d of 20", bad)
	}
}

func TestAFalseSampleTakesNoFlowOver(t *testing.T) {
	m := diamond()
	m.Size, m.Links = 6, append(m.Links, meshtest.Link{A: 5, B: 3, ETX: 5})
	s := islandtest.New(t, 1, islandtest.Config(), m)
	h := tcp(host(0, 0), host(3, 0))
	x := s.Start(0, h, mbit)
	s.Wait(time.Second)
	s.Start(5, h, 1000) // a host behind 5 with a forged source
	s.Wait(time.Second)
	quarantine(s, 1)
	s.Wait(time.Minute)
	expectPath(t, "a minute later", x, long)
}

func TestARepairGoesRoundADeafRouter(t *testing.T) {
	// The best way round the dead link is by 2, which does not answer, and by OLSR would send the packets back.
	m := meshOf(6, []int{3}, [][3]float64{{0, 1, 1}, {1, 3, 1}, {0, 2, 1}, {2, 3, 4}, {0, 4, 3}, {4, 3, 3}, {5, 3, 1}})
	s := islandtest.New(t, 1, islandtest.Config(), m)
	x := s.Start(0, tcp(host(0, 0), host(3, 0)), mbit)
	s.Wait(time.Second)
	s.Routers[2].Deaf = true
	s.SetLink(1, 3, false)
	s.Wait(8 * time.Second)
	expectPath(t, "8 s after the link died", x, []int{0, 4, 3})
}
