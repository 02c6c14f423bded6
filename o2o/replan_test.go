package o2o

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestReplanIsPlan(t *testing.T) {
	rng, old, rules, spared := rand.New(rand.NewPCG(4, 0)), Snapshot{}, Rules{}, 0
	for i := range 100 {
		s := randomSnapshot(rng)
		if i%2 == 1 {
			entries := s.SRAM.entries
			s = old.withoutRoutes()
			s.SRAM.entries = entries
		}
		next := rules.Replan(old, s)
		if changes := slices.Collect(Plan(s).Diff(next)); len(changes) > 0 {
			t.Fatalf("step %d: it lacks %+v", i, changes)
		}
		if i > 0 && &next.rules[0] == &rules.rules[0] {
			spared++
		}
		old, rules = s, next
	}
	if spared < 50 {
		t.Errorf("the work was spared %d times, in 50 changes of routes alone", spared)
	}
}
