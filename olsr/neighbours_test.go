package olsr

import (
	"math/rand/v2"
	"testing"
	"time"
)

var (
	hop            = Hop{Link: 1, Addr: gateway}
	oldMAC, newMAC = MAC{2, 1}, MAC{2, 2}
)

// A wire is one neighbour at the end of a link.
type wire struct {
	neighbours
	now                time.Time
	rng                *rand.Rand
	mac                MAC
	loss               float64 // each way
	probes, broadcasts int
}

func newWire(use Use, kernel Resolved) *wire {
	w := &wire{neighbours: neighbours{}, now: time.Unix(1000, 0), rng: rand.New(rand.NewPCG(1, 2)), mac: oldMAC}
	w.want(map[Hop]Use{hop: use}, map[Hop]Resolved{hop: kernel}, w.now)
	return w
}

// until returns how long it takes the neighbour to be as wanted, or more than limit.
func (w *wire) until(limit time.Duration, state State, mac MAC) time.Duration {
	start := w.now
	for w.now.Sub(start) <= limit {
		probes, _, _ := w.step(w.now)
		for _, p := range probes {
			if w.probes++; p.to == (MAC{}) {
				w.broadcasts++
			}
			if (p.to == w.mac || p.to == MAC{}) && w.rng.Float64() >= w.loss && w.rng.Float64() >= w.loss {
				w.heard(hop, w.mac, true, w.now)
			}
		}
		if n := w.neighbours[hop]; n.State == state && n.MAC == mac {
			break
		}
		_, w.now, _ = w.step(w.now)
	}
	return w.now.Sub(start)
}

func TestSteeredNeighbourFallsSilentWithinASecondAndReturns(t *testing.T) {
	w := newWire(Steered, Resolved{})
	if took := w.until(time.Minute, Up, oldMAC); took != 0 {
		t.Errorf("resolved after %s", took)
	}
	w.loss = 1
	if took := w.until(time.Minute, Silent, oldMAC); took > 750*time.Millisecond {
		t.Errorf("silent after %s", took)
	}
	if w.heard(hop, oldMAC, false, w.now); w.neighbours[hop].State != Silent {
		t.Error("hearing a neighbour that does not hear us revived it")
	}
	w.loss = 0
	if took := w.until(time.Minute, Up, oldMAC); took > 1200*time.Millisecond {
		t.Errorf("back after %s", took)
	}
}

func TestTenPercentLossIsNoSilence(t *testing.T) {
	w := newWire(Steered, Resolved{MAC: oldMAC})
	w.loss = 0.1
	if took := w.until(24*time.Hour, Silent, oldMAC); took <= 24*time.Hour {
		t.Errorf("silent after %s", took)
	}
}

func TestANewMACIsFound(t *testing.T) {
	w := newWire(Busy, Resolved{MAC: oldMAC})
	w.mac = newMAC
	if took := w.until(time.Minute, Up, newMAC); took > 1300*time.Millisecond {
		t.Errorf("found after %s", took)
	}
	// The kernel's old entry must not come back; a newer one counts.
	for kernel, want := range map[MAC]MAC{oldMAC: newMAC, {2, 3}: {2, 3}} {
		w := newWire(Busy, Resolved{MAC: oldMAC})
		w.heard(hop, newMAC, false, w.now)
		if w.want(map[Hop]Use{hop: Busy}, map[Hop]Resolved{hop: {MAC: kernel}}, w.now); w.list()[0].MAC != want {
			t.Errorf("with %s in the kernel: %s, want %s", kernel, w.list()[0].MAC, want)
		}
	}
}

func TestAMACThatAnswersIsKept(t *testing.T) {
	proxy := MAC{2, 9}
	if w := newWire(Idle, Resolved{MAC: oldMAC}); !w.neighbours[hop].doubts(proxy, w.now) {
		t.Error("a reply replaces the kernel's MAC before that has been tried")
	}
	for mac, within := range map[MAC]time.Duration{oldMAC: time.Minute, newMAC: 200 * time.Millisecond} {
		w := newWire(Idle, Resolved{})
		w.until(time.Minute, Up, oldMAC)
		w.mac = mac
		w.want(map[Hop]Use{hop: Idle}, map[Hop]Resolved{hop: {MAC: proxy}}, w.now)
		if got := w.list()[0].MAC; got != oldMAC || w.until(time.Minute, Up, mac) > within {
			t.Errorf("the kernel has the proxy's MAC and %s answers: first %s, then %+v", mac, got, w.list())
		}
	}
}

func TestProbesCostLittleAirtime(t *testing.T) {
	for name, c := range map[string]struct {
		use                Use
		kernel             Resolved
		loss               float64
		probes, broadcasts int
	}{
		"idle": {Idle, Resolved{MAC: oldMAC}, 0, 20, 0}, "busy": {Busy, Resolved{MAC: oldMAC}, 0, 601, 0},
		"static": {Steered, Resolved{MAC: oldMAC, Static: true}, 1, 0, 0}, "absent": {Steered, Resolved{}, 1, 50, 50},
		"gone": {Idle, Resolved{MAC: oldMAC}, 1, 55, 14},
	} {
		w := newWire(c.use, c.kernel)
		w.loss = c.loss
		if w.until(10*time.Minute, Up, newMAC); w.probes > c.probes || w.probes < c.probes*3/4 || w.broadcasts > c.broadcasts {
			t.Errorf("%s: %d probes in ten minutes, %d of them broadcasts", name, w.probes, w.broadcasts)
		}
	}
}
