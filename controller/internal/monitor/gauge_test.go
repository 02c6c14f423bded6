package monitor

import (
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/mesh"
)

func TestAdapt(t *testing.T) {
	cfg := Config{MinInterval: time.Second, MaxInterval: 10 * time.Second}
	for _, tc := range []struct{ seconds, byteRate, want float64 }{
		{1, 0, 2}, {8, 0, 10}, {10, 0, 10}, {1, 32<<10 - 1, 2}, {1, 32 << 10, 1}, {4, 64 << 10, 4}, {8, 64 << 10, 2}, {2, 1e6, 1},
	} {
		if got := cfg.adapt(time.Duration(tc.seconds)*time.Second, tc.byteRate); got.Seconds() != tc.want {
			t.Errorf("%+v gives %s", tc, got)
		}
	}
}

func TestByteRate(t *testing.T) {
	for name, tc := range map[string]struct {
		counters []uint64 // a second apart
		want     float64
	}{
		"two samples":           {[]uint64{0, 100}, 100},
		"steady, the last late": {[]uint64{0, 100, 200, 300, 400, 500, 600, 700, 800, 900, 950}, 95},
		"a rise":                {[]uint64{0, 10, 20, 30, 40, 50, 60, 70, 370, 670, 970}, 300},
		"an end":                {[]uint64{0, 100, 200, 300, 400, 500, 600, 600, 600, 600, 600}, 0},
	} {
		var samples []sample
		for i, bytes := range tc.counters {
			samples = append(samples, sample{time.Duration(i) * time.Second, bytes})
		}
		if got := byteRate(samples[:len(samples)-1], samples[len(samples)-1]); got != tc.want {
			t.Errorf("%s: %g, want %g", name, got, tc.want)
		}
	}
}

func TestSplit(t *testing.T) {
	for name, tc := range map[string]struct {
		links [][2]int
		want  []float64
	}{
		"none":         {nil, []float64{}},
		"a line":       {[][2]int{{0, 1}, {1, 2}}, []float64{1, 1}},
		"a tie":        {[][2]int{{0, 1}, {1, 3}, {3, 4}, {0, 2}, {2, 3}}, []float64{.5, .5, 1, .5, .5}},
		"a tie in one": {[][2]int{{0, 1}, {1, 3}, {1, 4}, {0, 2}}, []float64{.5, .25, .25, .5}},
		"a loop":       {[][2]int{{0, 1}, {1, 2}, {2, 1}}, []float64{1, 1, 0}},
	} {
		var steps []mesh.Step
		for _, l := range tc.links {
			steps = append(steps, mesh.Step{From: mesh.Node(l[0]), To: mesh.Node(l[1])})
		}
		if got := split(steps, false); !slices.Equal(got, tc.want) {
			t.Errorf("%s: %v", name, got)
		}
	}
}
