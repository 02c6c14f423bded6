package monitor

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

// oneRule is a router with one rule, and that rule's stream.
type oneRule struct {
	view  *mesh.View
	asked bool
}

func (r *oneRule) View() *mesh.View                          { return r.view }
func (r *oneRule) Send(netip.Addr, uint32, openflow.Message) { r.asked = true }
func (*oneRule) Table(netip.Addr) (used, size int)           { return 1, 100 }
func (*oneRule) Way() Way                                    { return Way{} }

// The time between polls depends on the traffic, and so does the time that a rate covers. Neither may bias it.
func TestTheMeanRateOfABurstyStreamIsTrue(t *testing.T) {
	const step, warmUp, lasts = 0.05, 20, 120
	worst := 0.0
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		period, duty, byteRate := 1+7*rng.Float64(), 0.1+0.9*rng.Float64(), 1e4*math.Pow(100, rng.Float64())
		counter := func(at float64) uint64 {
			at = math.Floor(at/0.501) * 0.501 // as Open vSwitch last updated it
			return uint64(byteRate * (math.Floor(at/period)*period*duty + min(math.Mod(at, period), period*duty)))
		}
		r, router, start := &oneRule{view: mesh.NewView(mesh.New(info.Graph{}))}, netip.MustParseAddr("10.0.0.1"), time.Unix(1e9, 0)
		m := New(Config{MinInterval: time.Second, MaxInterval: 10 * time.Second}, r, nil)
		m.Tick(start)
		g, shown := m.NewGauge(r), 0.0
		g.Follow(router, 1, true)
		for at := step; at < warmUp+lasts; at += step {
			age := time.Duration(at * float64(time.Second))
			if m.Tick(start.Add(age)); r.asked {
				r.asked = false
				stats := []openflow.FlowStats{{Cookie: 1, Age: age, Bytes: counter(at)}}
				m.Handle(start.Add(age), router, labels.XIDCounters, openflow.With(openflow.Multipart{Topic: openflow.TopicFlow}, stats)[0])
			}
			if at >= warmUp {
				shown += g.Rate() / 8 * step / lasts
			}
		}
		off := shown/(byteRate*duty) - 1
		if worst = max(worst, math.Abs(off)); math.Abs(off) > 0.08 {
			t.Errorf("seed %d: bursts of %.0f B/s for %.0f%% of %.1f s are shown %+.0f%% off", seed, byteRate, 100*duty, period, 100*off)
		}
	}
	t.Logf("the worst is %.1f%% off", 100*worst)
}
