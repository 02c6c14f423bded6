package agent

import (
	"testing"
	"time"
)

func TestOnlyABusyControlChannelCountsAsTraffic(t *testing.T) {
	for name, c := range map[string]struct {
		packetsIn func(second int) uint64
		busy      bool
	}{
		"an idle agent":                {func(s int) uint64 { return []uint64{0: 3, 20: 1, 30: 2, 40: 1, 59: 0}[s%60] }, false},
		"calls to a frozen controller": {func(s int) uint64 { return []uint64{0: 3, 3: 2, 29: 0}[s%30] }, false},
		"the answers to a busy agent":  {func(int) uint64 { return 1 }, true},
		"a download":                   {func(int) uint64 { return 1000 }, true},
	} {
		var r relayed
		var packets, counted uint64
		for second := range 300 {
			if second == 20 {
				counted = packets - r.idle
			}
			packets += c.packetsIn(second)
			r = r.next(packets, time.Unix(int64(1000+second), 0))
		}
		if (counted > 0) != c.busy || (packets-r.idle > counted) != c.busy {
			t.Errorf("%s: %d packets counted in 20 s, and %d in 300 s", name, counted, packets-r.idle)
		}
	}
}
