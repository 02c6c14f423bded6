package telemetry

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	of "o2o/ovs/openflow"
)

// play runs a teller for a minute, a second at a time, on a router with one radio of 4 Mbit/s.
// It returns the seconds at which reports went.
func play(change func(second int, r *Reading)) (sent []int) {
	t, start := teller{}, time.Unix(1000, 0)
	t.follow(nil)
	var txBytes uint64
	for second := range 60 {
		r := Reading{
			Report: of.Report{
				Uptime: time.Duration(second) * time.Second, Battery: 80, HasBattery: true, Radios: []of.RadioReport{{Port: 1, Rate: 4000}},
				Links: []of.LinkReport{{Addr: netip.MustParseAddr("10.0.0.2"), Port: 1}},
			},
			Loads: map[uint16]Load{},
		}
		change(second, &r)
		txBytes += uint64(r.Loads[1].Tx / 8)
		r.Radios[0].TxBytes = txBytes
		if due, _ := t.due(r, start.Add(r.Uptime)); due {
			t.told(r, start.Add(r.Uptime))
			sent = append(sent, second)
		}
	}
	return sent
}

// steps gives each value from its second on.
func steps(values map[int]int, set func(*Reading, int)) func(int, *Reading) {
	return func(second int, r *Reading) {
		for s := second; s >= 0; s-- {
			if v, ok := values[s]; ok {
				set(r, v)
				return
			}
		}
	}
}

func TestReportsGoWhenThereIsNews(t *testing.T) {
	battery := func(r *Reading, v int) { r.Battery, r.HasBattery = uint8(max(v, 0)), v >= 0 }
	kbit := func(r *Reading, v int) { r.Loads[1] = Load{Tx: 1000 * float64(v)} }
	for name, c := range map[string]struct {
		values map[int]int
		set    func(*Reading, int)
		want   []int
	}{
		"nothing happens":      {nil, nil, []int{0, 20, 40}},
		"battery":              {map[int]int{2: 25, 4: 24, 5: 25, 6: 24, 7: 29, 9: 30, 10: 29}, battery, []int{0, 4, 9, 29, 49}},
		"battery between, up":  {map[int]int{0: 27, 5: 30}, battery, []int{0, 5, 25, 45}},
		"battery between, low": {map[int]int{0: 27, 5: 24}, battery, []int{0, 5, 25, 45}},
		"battery goes":         {map[int]int{5: -1}, battery, []int{0, 5, 25, 45}},
		"processor":            {map[int]int{2: 89, 3: 90, 4: 70, 5: 95, 8: 69}, func(r *Reading, v int) { r.CPU = uint8(v) }, []int{0, 3, 8, 28, 48}},
		"a restless processor": {map[int]int{3: 95, 8: 5, 13: 95, 18: 5, 23: 95, 33: 5}, func(r *Reading, v int) { r.CPU = uint8(v) }, []int{0, 3, 8, 28, 48}},
		"memory":               {map[int]int{3: 90, 4: 80, 8: 79}, func(r *Reading, v int) { r.Memory = uint8(v) }, []int{0, 3, 8, 28, 48}},
		"a trickle":            {map[int]int{5: 150}, kbit, []int{0, 20, 40}},
		"a flow starts":        {map[int]int{2: 2000}, kbit, []int{0, 2, 3, 23, 43}},
		"a full radio empties": {map[int]int{1: 3900, 15: 100}, kbit, []int{0, 1, 15, 16, 36, 56}},
		"a new MAC":            {map[int]int{7: 1}, func(r *Reading, v int) { r.Links[0].MAC[5] = byte(v) }, []int{0, 7, 27, 47}},
		"a weak link":          {map[int]int{7: 1, 9: 0}, func(r *Reading, v int) { r.Links[0].Weak = v == 1 }, []int{0, 7, 9, 29, 49}},
		"a neighbour goes":     {map[int]int{7: 0}, func(r *Reading, _ int) { r.Links = nil }, []int{0, 20, 40}},
	} {
		if got := play(steps(c.values, c.set)); !slices.Equal(got, c.want) {
			t.Errorf("%s: reports at %v, want %v", name, got, c.want)
		}
	}
}

func TestNoiseIsRationedAndNeverDelaysTheBattery(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		lowAt := 1 + rng.IntN(59)
		sent := play(func(second int, r *Reading) {
			r.CPU, r.Links[0].MAC[0], r.Loads[1] = uint8(rng.IntN(101)), byte(second), Load{Tx: 4e6 * rng.Float64()}
			if second >= lowAt {
				r.Battery = 10
			}
		})
		if len(sent) > 2+newsBurst+int(time.Minute/newsEvery) || !slices.Contains(sent, lowAt) {
			t.Errorf("seed %d: the battery was low at %d; reports at %v", seed, lowAt, sent)
		}
	}
}

func TestAskingAgainAndAgainGetsNoFloodOfReports(t *testing.T) {
	teller, start, sent := teller{}, time.Unix(1000, 0), 0
	for now := start; now.Sub(start) < time.Second; now = now.Add(time.Millisecond) {
		teller.follow(nil)
		if due, _ := teller.due(Reading{}, now); due {
			teller.told(Reading{}, now)
			sent++
		}
	}
	if want := int(time.Second / minGap); sent != want {
		t.Errorf("%d reports in a second, want %d", sent, want)
	}
}

func TestNewsRightAfterAReportWaits(t *testing.T) {
	teller, now := teller{}, time.Unix(1000, 0)
	teller.follow(nil)
	teller.told(Reading{}, now)
	low := Reading{Report: of.Report{HasBattery: true}}
	due, wait := teller.due(low, now.Add(time.Millisecond))
	if later, _ := teller.due(low, now.Add(time.Millisecond+wait)); due || !later {
		t.Errorf("due at once: %t; after %s: %t", due, wait, later)
	}
}
