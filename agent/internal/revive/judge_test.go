package revive

import (
	"strings"
	"testing"
)

// A world is the two daemons as a judge finds them. A start brings up what its fields say.
type world struct {
	*judge
	vswitchd, database sighting
	started            sighting // what becomes of the switch
	looks, pids        int
	ends, starts       []int // the looks at which they came
}

var well = sighting{pid: 1, answer: serving}

func newWorld() *world {
	w := &world{judge: newJudge(true), vswitchd: well, database: sighting{pid: 2}, started: well, pids: 2}
	w.run(1)
	w.looks = 0
	return w
}

func (w *world) run(looks int) {
	for range looks {
		w.looks++
		v := w.look(w.vswitchd, w.database, false)
		if v.endSwitch {
			w.vswitchd, w.ends = sighting{killed: true, answer: bridgeless}, append(w.ends, w.looks)
		}
		if v.endDatabase {
			w.database, w.ends = sighting{killed: true}, append(w.ends, w.looks)
		}
		if !v.start {
			continue
		}
		w.starts, w.pids = append(w.starts, w.looks), w.pids+1
		if w.database.pid == 0 {
			w.database = sighting{pid: w.pids}
		}
		if w.vswitchd.pid == 0 {
			w.vswitchd = w.started
			w.vswitchd.pid *= w.pids
		}
	}
}

func TestWhenADaemonIsEnded(t *testing.T) {
	for name, c := range map[string]struct {
		harm func(*world)
		want int // looks; 0 for never
	}{
		"silent and idle":       {func(w *world) { w.vswitchd.answer = silent }, idleFor},
		"silent and busy":       {func(w *world) { w.vswitchd.answer, w.vswitchd.working = silent, true }, busyFor},
		"without its bridge":    {func(w *world) { w.vswitchd.answer = bridgeless }, 0},
		"stopped on purpose":    {func(w *world) { w.vswitchd = sighting{answer: bridgeless} }, 0},
		"nothing to start it":   {func(w *world) { w.vswitchd.answer, w.mayStart = silent, false }, 0},
		"spinning, no database": {func(w *world) { w.vswitchd.answer, w.vswitchd.working, w.database.pid = silent, true, 9 }, orphanFor},
		"has found a new one":   {func(w *world) { w.database.pid = 9 }, 0},
		"a hung database":       {func(w *world) { w.vswitchd.answer, w.database.answer = bridgeless, silent }, idleFor},
	} {
		w := newWorld()
		c.harm(w)
		w.run(100 * second)
		if c.want == 0 && len(w.ends)+len(w.starts) > 0 || c.want > 0 && (len(w.ends) != 1 || w.ends[0] != c.want || len(w.starts) != 1 || w.starts[0] != c.want+1) {
			t.Errorf("%s: ended at %v and started at %v; want %d", name, w.ends, w.starts, c.want)
		}
	}
}

func TestASlowSwitchIsLeftAlone(t *testing.T) {
	w := newWorld()
	for i := range 600 * second { // it gets a processor every 3 s, and answers every 25
		w.vswitchd = sighting{pid: 1, answer: silent, working: i%(3*second) == 0}
		if i%(25*second) == 0 {
			w.vswitchd = well
		}
		w.run(1)
	}
	if len(w.ends) > 0 || w.plain {
		t.Errorf("ended at %v; plain: %t", w.ends, w.plain)
	}
}

func TestASwitchThatCannotStartIsTriedAgain(t *testing.T) {
	w := newWorld()
	w.vswitchd, w.started = sighting{killed: true, answer: bridgeless}, sighting{answer: bridgeless} // it leaves no pidfile
	w.run(3600 * second)
	if s := w.state(); len(w.starts) < 115 || len(w.starts) > 130 || !s.Plain || !strings.Contains(s.Outlook, "cannot be started") {
		t.Errorf("%d starts in an hour; %+v", len(w.starts), s)
	}
	w.started = well
	if w.run(maxMissPause + 1); w.state().Plain {
		t.Errorf("still %+v", w.state())
	}
}

func TestASwitchThatKeepsHangingCostsLittle(t *testing.T) {
	w, cutOff := newWorld(), 0
	const looks = 6 * 3600 * second
	for age := 0; w.looks < looks; w.run(1) {
		if age++; w.vswitchd.pid == 0 {
			age = 0
		} else if age > 10*second {
			w.vswitchd.answer = silent
			cutOff++
		}
	}
	if cutOff > looks/100 || len(w.starts) < 30 || w.starts[freeRelapses-1] != w.ends[freeRelapses-1]+1 {
		t.Errorf("cut off for %d of %d looks; ended at %v, started at %v", cutOff, looks, w.ends, w.starts)
	}

	t.Log("and is forgiven")
	w.vswitchd = well
	w.run(6 * 3600 * second)
	w.vswitchd, w.starts = sighting{killed: true, answer: bridgeless}, nil
	if w.run(deadAfter); len(w.starts) != 1 {
		t.Errorf("started at %v", w.starts)
	}
}

func FuzzParseStat(f *testing.F) {
	for _, name := range []string{"ovs-vswitchd", "a) R (b", ""} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		parseStat([]byte(name))
		if got, want := parseStat([]byte("7 ("+name+") T 6 1 1 0 -1 0 0 0 0 0 30 12 0")), (stat{7, 6, 'T', 42}); got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
