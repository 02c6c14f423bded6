package emergency

import (
	"strings"
	"testing"
	"time"
)

func (w *world) judgeUnfit() {
	w.Unfit("has taken the role SLAVE", w.now)
	w.master, w.session = nil, w.session+1
}

func TestAnUnfitControllerGivesWayAndIsTriedEverMoreRarely(t *testing.T) {
	w := newWorld(t, false, alive, alive)
	w.want("the first", time.Second, w.under(0))
	for _, shunned := range []float64{1, 2, 4, 8, 16, 32, 32} {
		w.judgeUnfit()
		if got := w.Latest(); got.Mode != Emergency || !strings.HasSuffix(got.Reason, "is unfit: it has taken the role SLAVE") {
			t.Fatalf("the mode is %+v", got)
		}
		w.want("the second", 100*time.Millisecond, w.under(1))
		if w.Candidates()[0].Unfit == "" {
			t.Error("the verdict is forgotten")
		}
		if took := w.want("the first again", time.Hour, w.under(0)); took.Minutes() < shunned || took.Minutes() > shunned+2 {
			t.Errorf("it was given way to after %s, want %g minutes and two looks", took, shunned)
		}
		if got := w.Candidates()[0]; got.Unfit != "" {
			t.Errorf("in SDN mode it is %+v", got)
		}
	}
}

func TestTheOnlyControllerIsTriedAgainWithinHalfAMinute(t *testing.T) {
	w := newWorld(t, false, alive)
	w.want("SDN", time.Second, w.under(0))
	for i, seconds := range []float64{1, 2, 4, 8, 16, 30, 30, 1} {
		if i == 7 { // good service wipes its record
			w.wait(stableAfter)
		}
		w.judgeUnfit()
		if took := w.want("another try", time.Minute, w.under(0)); took.Truncate(time.Second).Seconds() != seconds {
			t.Errorf("try %d came after %s, want %g s", i+1, took, seconds)
		}
	}
}
