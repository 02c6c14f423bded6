package emergency

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"
)

type health int

const (
	alive  health = iota
	dead          // refuses at once
	frozen        // says nothing
	stalls        // says hello and no more
)

type controller struct {
	addr      netip.AddrPort
	health    health
	roundTrip time.Duration
	calls     int
}

// A world runs a machine as the agent does: it steps it only after an event or
// when it asked to be, so a missing timer shows.
type world struct {
	*Machine
	t           *testing.T
	now, next   time.Time
	heard       time.Time
	controllers []*controller
	master      *controller
	session     int
	events      []timed
	probes      int
}

type timed struct {
	at time.Time
	do func()
}

func newWorld(t *testing.T, byRoundTrip bool, healths ...health) *world {
	w, s := &world{t: t, now: time.Unix(1000, 0)}, Settings{ByRoundTrip: byRoundTrip, ProbeInterval: time.Second, DeadAfter: 3 * time.Second, Rescan: 30 * time.Second}
	for i, h := range healths {
		c := &controller{addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, byte(i)}), 6653), health: h, roundTrip: 10 * time.Millisecond}
		w.controllers, s.Controllers = append(w.controllers, c), append(s.Controllers, c.addr)
	}
	w.Machine, w.next = New(s, w.now), w.now
	return w
}

func (w *world) after(d time.Duration, do func()) {
	w.events = append(w.events, timed{w.now.Add(d), do})
}

func (w *world) reach(addr netip.AddrPort, answered func(*controller)) {
	c := w.controllers[addr.Addr().As4()[3]]
	c.calls++
	switch c.health {
	case dead:
		w.after(c.roundTrip, func() { w.Failed(addr, "refuses", false, w.now) })
	case frozen:
		w.after(3*time.Second, func() { w.Failed(addr, "does not answer", false, w.now) })
	default:
		w.after(2*c.roundTrip, func() { answered(c) })
	}
}

// exchange is a round trip to the master.
func (w *world) exchange(then func()) {
	c, session := w.master, w.session
	w.after(c.roundTrip, func() {
		if w.session == session && c.health == alive {
			w.heard = w.now
			then()
		}
	})
}

func (w *world) step() {
	if w.master != nil && w.master.health == dead {
		w.Lost("closed", w.now)
		w.master, w.session = nil, w.session+1
	}
	o := w.Step(w.heard, w.now)
	if w.next = o.Next; o.HangUp {
		w.master, w.session = nil, w.session+1
	}
	if o.Probe {
		w.probes++
		w.exchange(func() {})
	}
	for _, addr := range o.Scout {
		w.reach(addr, func(c *controller) { w.Measured(addr, c.roundTrip) })
	}
	for _, addr := range o.Call {
		w.reach(addr, func(c *controller) {
			if !w.Answered(addr, w.now) {
				return
			}
			if w.master != nil {
				w.t.Fatal("two masters at once")
			}
			w.master = c
			w.exchange(func() { w.Established(w.now) })
		})
	}
}

// until runs for limit at most, and returns how long it took for done to hold.
func (w *world) until(limit time.Duration, done func() bool) time.Duration {
	start := w.now
	for range 1_000_000 {
		if w.step(); done() {
			return w.now.Sub(start)
		}
		slices.SortStableFunc(w.events, func(a, b timed) int { return a.at.Compare(b.at) })
		e := timed{w.next, func() {}}
		if len(w.events) > 0 && !w.events[0].at.After(w.next) {
			e = w.events[0]
		}
		if e.at.Sub(start) > limit {
			w.now = start.Add(limit)
			return limit + 1
		}
		if len(w.events) > 0 && e.at.Equal(w.events[0].at) {
			w.events = w.events[1:]
		}
		w.now = e.at
		e.do()
	}
	w.t.Fatal("the machine spins")
	return 0
}

func (w *world) wait(d time.Duration) { w.until(d, func() bool { return false }) }

func (w *world) under(i int) func() bool {
	return func() bool { return w.Latest().Mode == SDN && w.master == w.controllers[i] }
}

func (w *world) inEmergency() bool { return w.Latest().Mode == Emergency }

func (w *world) want(what string, limit time.Duration, done func() bool) time.Duration {
	w.t.Helper()
	took := w.until(limit, done)
	if took > limit {
		w.t.Fatalf("%s: not within %s; %+v", what, limit, w.Changes())
	}
	return took
}

func TestSilenceEndsSDNAfterDeadAfter(t *testing.T) {
	w := newWorld(t, false, alive)
	w.want("SDN", 50*time.Millisecond, w.under(0))
	if w.wait(time.Minute); w.probes < 55 || w.probes > 60 || w.controllers[0].calls != 1 {
		t.Errorf("an idle minute took %d probes and %d calls", w.probes, w.controllers[0].calls)
	}
	w.wait(100 * time.Millisecond)
	for w.probes = 0; w.now.Unix() < 1100; w.wait(900 * time.Millisecond) {
		w.heard = w.now
	}
	if w.probes != 0 {
		t.Errorf("a busy channel was probed %d times", w.probes)
	}
	w.controllers[0].health = frozen
	if w.want("emergency", time.Minute, w.inEmergency); w.now.Sub(w.heard) != 3*time.Second {
		t.Errorf("gave up after %s of silence", w.now.Sub(w.heard))
	}
}

func TestOurOwnStallIsNotTheControllersSilence(t *testing.T) {
	w := newWorld(t, false, alive)
	w.want("SDN", time.Second, w.under(0))
	w.now = w.now.Add(10 * time.Second)
	if w.wait(time.Minute); len(w.Changes()) != 2 {
		t.Errorf("%+v", w.Changes())
	}
}

func TestFlappingIsHeldOffLongerEachTime(t *testing.T) {
	w := newWorld(t, false, alive)
	flap := func(holdOff time.Duration) {
		t.Helper()
		w.wait(time.Second)
		w.controllers[0].health = dead
		w.want("emergency", 0, w.inEmergency)
		w.controllers[0].health = alive
		if took := w.want("SDN", holdOff+600*time.Millisecond, w.under(0)); took < holdOff {
			t.Fatalf("back after %s, want %s", took, holdOff)
		}
	}
	for _, seconds := range []int{0, 1, 2, 4, 8, 16, 32, 64, 64} {
		flap(time.Duration(seconds) * time.Second)
	}
	w.wait(stableAfter)
	flap(0)
}

func TestHandoverDoesNotWaitForSilentControllers(t *testing.T) {
	for _, byRoundTrip := range []bool{false, true} {
		w := newWorld(t, byRoundTrip, alive, frozen, dead, frozen, frozen, frozen, alive)
		w.want("the first", time.Second, w.under(0))
		w.wait(40 * time.Second)
		w.controllers[0].health = frozen
		w.want("emergency", 3*time.Second, w.inEmergency)
		w.want("the last", time.Second, w.under(6))
	}
}

func TestOrderReturnsToThePreferredController(t *testing.T) {
	w := newWorld(t, false, dead, alive, alive)
	w.want("the second", time.Second, w.under(1))
	w.controllers[0].health = alive
	if took := w.want("the first", 61*time.Second, w.under(0)); took < 59*time.Second || w.controllers[2].calls != 0 {
		t.Errorf("changed after %s, and called the third %d times", took, w.controllers[2].calls)
	}
}

func TestAFarPreferredControllerTakesOverAtTheFirstTry(t *testing.T) {
	w := newWorld(t, false, alive, alive)
	w.controllers[0].roundTrip = 400 * time.Millisecond
	w.want("the closer one wins the race", time.Second, w.under(1))
	if w.wait(10 * time.Minute); !w.under(0)() || len(w.Changes()) != 4 {
		t.Errorf("%+v", w.Changes())
	}
}

func TestAControllerThatFailsToTakeOverIsShunned(t *testing.T) {
	w := newWorld(t, false, dead, alive)
	w.want("the second", time.Second, w.under(1))
	w.controllers[0].health = alive
	w.want("giving way", 2*time.Minute, w.inEmergency)
	w.controllers[0].health = frozen
	w.want("the second again", 3100*time.Millisecond, w.under(1))
	w.controllers[0].health = alive
	if took := w.want("the first", 2*forgetAfter, w.under(0)); took < forgetAfter {
		t.Errorf("it was given way to again after %s", took)
	}
}

func TestAControllerThatOnlySaysHelloCostsLittle(t *testing.T) {
	w := newWorld(t, false, stalls, alive)
	w.want("the second", 4*time.Second, w.under(1))
	if w.wait(4 * time.Minute); len(w.Changes()) != 2 {
		t.Errorf("gave the working one up: %+v", w.Changes())
	}
}

func TestRoundTripHasHysteresis(t *testing.T) {
	for _, c := range []struct {
		ours, theirs time.Duration
		change       bool
	}{{20e6, 15e6, false}, {20e6, 13e6, true}, {2e6, 1e6, false}, {20e6, 40e6, false}} {
		w := newWorld(t, true, alive, dead)
		w.want("the first", time.Second, w.under(0))
		w.controllers[0].roundTrip, w.controllers[1].roundTrip, w.controllers[1].health = c.ours, c.theirs, alive
		if w.wait(10 * time.Minute); w.under(1)() != c.change || len(w.Changes()) > 4 {
			t.Errorf("%+v: %+v", c, w.Changes())
		}
	}
	w := newWorld(t, true, alive, alive)
	w.controllers[1].roundTrip = time.Millisecond
	w.want("the closer one from the start", time.Second, w.under(1))
}

func TestARemovedMasterIsHungUpOn(t *testing.T) {
	w := newWorld(t, false, alive, alive)
	w.want("the first", time.Second, w.under(0))
	s := w.settings
	s.Controllers = s.Controllers[1:]
	w.Configure(s, w.now)
	w.want("the second", time.Second, w.under(1))
}

func TestACrowdOfImpostorsIsCalledAFewAtATime(t *testing.T) {
	w := newWorld(t, true, append(slices.Repeat([]health{frozen}, 100), alive)...)
	w.want("the real one", time.Minute, func() bool {
		if w.calls() > maxCalls {
			t.Fatalf("%d calls at once", w.calls())
		}
		return w.under(100)()
	})
	w.controllers[100].health = dead
	w.wait(10 * time.Second)
	w.controllers[100].health = alive
	w.want("the real one again", 2*time.Second, w.under(100))
}

func TestAnyHistoryEndsInSDN(t *testing.T) {
	for seed := range uint64(2000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		w := newWorld(t, seed%2 == 0, make([]health, 1+rng.IntN(4))...)
		for range 30 {
			c := w.controllers[rng.IntN(len(w.controllers))]
			c.health, c.roundTrip = health(rng.IntN(4)), time.Duration(1+rng.IntN(50))*time.Millisecond
			if rng.IntN(10) == 0 && w.master != nil {
				w.Abandon("for the test", w.now)
				w.master, w.session = nil, w.session+1
			}
			w.until(time.Duration(rng.IntN(20_000))*time.Millisecond, func() bool {
				if w.Latest().Mode == SDN && (w.master == nil || w.now.Sub(w.heard) > 3*time.Second) {
					t.Fatalf("seed %d: SDN with a master that was last heard %s ago", seed, w.now.Sub(w.heard))
				}
				return false
			})
		}
		w.controllers[len(w.controllers)-1].health = alive
		w.wait(4 * time.Second)
		w.want("SDN", maxHoldOff+20*time.Second, func() bool { return !w.inEmergency() })
	}
}
