package emergency

import (
	"slices"
	"testing"
	"time"
)

func newIdleWorld(t *testing.T, healths ...health) *world {
	w := newWorld(t, false, healths...)
	w.Traffic(time.Time{})
	return w
}

// carry runs the world under traffic, which the agent sees twice a second, and returns how long it took for done to hold.
func (w *world) carry(limit time.Duration, done func() bool) time.Duration {
	start := w.now
	for w.now.Sub(start) < limit && !done() {
		w.Traffic(w.now)
		w.until(500*time.Millisecond, done)
	}
	return w.now.Sub(start)
}

func never() bool { return false }

func TestAnIdleMasterIsSeldomProbed(t *testing.T) {
	w := newIdleWorld(t, alive)
	w.wait(time.Minute)
	w.probes = 0
	if w.wait(10 * time.Minute); w.probes != 20 {
		t.Errorf("%d probes in ten minutes, want 20", w.probes)
	}
	w.wait(5 * time.Second)
	w.probes = 0
	w.Traffic(w.now)
	if w.wait(25 * time.Second); w.probes != 1 {
		t.Errorf("one packet cost %d probes", w.probes)
	}
	w.controllers[0].health = frozen
	w.want("emergency", 32*time.Second, w.inEmergency)
}

func TestTrafficBringsFailOverBack(t *testing.T) {
	for idle := time.Second; idle < 5*time.Minute; idle += 7300 * time.Millisecond {
		w := newIdleWorld(t, alive)
		w.wait(idle)
		w.controllers[0].health = frozen
		w.Traffic(w.now)
		w.want("emergency after one packet", 3*time.Second, w.inEmergency)

		w = newIdleWorld(t, alive)
		w.wait(idle)
		w.carry(10*time.Second+idle%time.Second, never)
		w.controllers[0].health = frozen
		if w.carry(time.Minute, w.inEmergency); w.now.Sub(w.heard) != 3*time.Second {
			t.Errorf("under traffic, gave up after %s of silence", w.now.Sub(w.heard))
		}
	}
}

func TestAReturnIsNoticedSoonAfterAShortOutageOrUnderTraffic(t *testing.T) {
	for outage := time.Duration(0); outage < 3*time.Minute; outage += 700 * time.Millisecond {
		w := newIdleWorld(t, alive)
		w.wait(2 * time.Minute)
		w.controllers[0].health = dead
		w.wait(outage)
		w.controllers[0].health = alive
		if outage > shortOutage {
			w.Traffic(w.now)
		}
		if took := w.until(time.Minute, w.under(0)); took > 2*time.Second {
			t.Errorf("back %s after an outage of %s", took, outage)
		}
	}
}

func TestCallsToDeadControllersAreRareWhenIdle(t *testing.T) {
	for _, h := range []health{dead, frozen, stalls} {
		for n := 1; n <= maxSharing; n++ {
			w := newIdleWorld(t, slices.Repeat([]health{h}, n)...)
			calls := func() (sum int) {
				for _, c := range w.controllers {
					sum += c.calls
				}
				return sum
			}
			w.wait(5 * time.Minute)
			before := calls()
			if w.wait(10 * time.Minute); calls()-before < 16 || calls()-before > 20+n {
				t.Errorf("%d controllers of health %d got %d calls in ten minutes", n, h, calls()-before)
			}
		}
	}
}

func TestAClosedPortIsTriedMoreOften(t *testing.T) {
	w := newIdleWorld(t, dead)
	addr, calls := w.controllers[0].addr, 0
	for end := w.now.Add(10 * time.Minute); w.now.Before(end); {
		o := w.Step(time.Time{}, w.now)
		if len(o.Call) == 0 {
			w.now = o.Next
			continue
		}
		if w.PortClosed(addr, "refuses", w.now); end.Sub(w.now) <= 80*time.Second {
			calls++
		}
	}
	if calls != 10 {
		t.Errorf("%d calls in 80 s, want 10", calls)
	}
}

func TestANewRouteOrAnnouncementIsCalledAtOnce(t *testing.T) {
	for name, news := range map[string]func(*world){
		"route": func(w *world) { w.RouteFound(w.controllers[0].addr, w.now) },
		"announcement": func(w *world) {
			listed, unlisted := w.settings, w.settings
			unlisted.Controllers = nil
			w.Configure(unlisted, w.now)
			w.Configure(listed, w.now)
		},
	} {
		w := newIdleWorld(t, dead)
		w.wait(2 * time.Minute)
		calls := w.controllers[0].calls
		w.until(time.Minute, func() bool { return w.controllers[0].calls > calls })
		news(w)
		w.wait(5 * time.Second) // a host's route comes before its controller has started
		w.controllers[0].health = alive
		w.want("SDN after a new "+name, 2*time.Second, w.under(0))
	}
}

func TestAnIdleRouterSeldomLooksForABetterController(t *testing.T) {
	w := newIdleWorld(t, dead, alive)
	w.wait(10 * time.Minute)
	w.controllers[0].calls = 0
	if w.wait(time.Hour); w.controllers[0].calls > 12 {
		t.Errorf("%d looks in an hour", w.controllers[0].calls)
	}
	w.controllers[0].health = alive
	if took := w.carry(time.Hour, w.under(0)); took > 61*time.Second {
		t.Errorf("under traffic, the preferred one took over after %s", took)
	}
}
