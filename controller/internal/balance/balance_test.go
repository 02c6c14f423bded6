package balance

import (
	"testing"
	"time"

	"o2o/controller/internal/monitor"
)

func TestCongestionOutlastsALowReading(t *testing.T) {
	for name, c := range map[string]struct {
		readings []float64 // one a second
		want     bool
	}{
		"full throughout": {[]float64{0.9, 0.9, 0.9}, true},
		"not for long":    {[]float64{0.8, 0.9, 0.9}, false},
		"a dip":           {[]float64{0.9, 0.75, 0.9}, true},
		"a pause":         {[]float64{0.9, 0.6, 0.9}, false},
		"full no more":    {[]float64{0.9, 0.9, 0.8}, false},
	} {
		var medium monitor.Medium
		b := New(nil, nil)
		for _, part := range c.readings {
			b.now = b.now.Add(time.Second)
			b.watch(monitor.Use{medium: part})
		}
		if got := b.congested(medium); got != c.want {
			t.Errorf("%s: %t", name, got)
		}
	}
}
