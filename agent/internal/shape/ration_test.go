package shape

import (
	"math/rand/v2"
	"testing"
	"time"

	"o2o/internal/bitrate"
	of "o2o/ovs/openflow"
)

// levels returns the queues of the policy mf-mp.
func levels() (queues of.Queues) {
	for i, dscps := range [][]uint8{{11, 15, 19, 23}, {0}, {27, 31}, {35, 39, 43, 47}} {
		for _, dscp := range dscps {
			queues = append(queues, of.Queue{DSCP: dscp, Weight: 1 << i})
		}
	}
	return queues
}

func TestUsedQueuesKeepToTheRoomOfAllRadios(t *testing.T) {
	rng, now := rand.New(rand.NewPCG(8, 8)), time.Unix(1000, 0)
	for range 2000 {
		w, plans, usedPart := Wanted{Userspace: rng.IntN(2) == 0, Queues: randomQueues(rng)}, []plan{}, rng.Float64()
		for range 1 + rng.IntN(8) {
			r := Radio{MTU: []int{1280, 1500, 1532, 2304, 9000}[rng.IntN(1+rng.IntN(5))], Rate: 8 * bitrate.Kbit << rng.IntN(21)}
			p := plan{r, w.tree(r), map[uint16]usage{}}
			for _, c := range p.tree.classes {
				if c.id == p.tree.unmarked || rng.Float64() < usedPart {
					p.usage[c.id] = usage{usedAt: now}
				}
			}
			plans = append(plans, p)
		}
		w.ration(plans, now)
		var queues, used, next uint32
		for _, p := range plans {
			for i, c := range p.tree.classes {
				if whole := w.tree(p.radio).classes[i].limit; c.limit == 0 || c.limit > whole || !isData(c.id) && c.limit != whole {
					t.Fatalf("%v: class %+v", w, c)
				}
				if !isData(c.id) {
					continue
				}
				if queues++; p.usage[c.id].usedAt.IsZero() {
					next = max(next, c.limit)
				} else {
					used += c.limit
				}
			}
		}
		if room := w.room(plans); used+next > max(room, queues) {
			t.Fatalf("%v: %d packets in used queues and %d in one more, with room for %d", w, used, next, room)
		}
	}
}

func TestAQueueGrowsOnlyAsFastAsAnotherSheds(t *testing.T) {
	high, rest := of.Queue{DSCP: 39, Weight: 1}, of.Queue{Rank: 1, Weight: 1}
	w, r, now := Wanted{Userspace: true, Queues: of.Queues{high, rest}}, Radio{MTU: 1500, Rate: 50 * bitrate.Mbit}, time.Unix(1000, 0)
	const draining = 0x700
	for _, c := range []struct {
		class      uint16
		held, want uint32
	}{{dataClass(rest), 0, 22}, {dataClass(rest), 42, 22}, {dataClass(rest), 47, 17}, {dataClass(rest), 64, 12}, {draining, 5, 17}} {
		p := plan{r, w.tree(r), map[uint16]usage{dataClass(high): {usedAt: now}, c.class: {counters{held: c.held}, now}}}
		w.ration([]plan{p}, now)
		for _, got := range p.tree.classes {
			if got.id == dataClass(high) && got.limit != c.want {
				t.Errorf("%d packets in class %x: the limit is %d, want %d", c.held, c.class, got.limit, c.want)
			}
		}
	}
}
