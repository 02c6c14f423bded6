package status

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"
	"time"
)

func TestAgesOutlastAStepOfTheClock(t *testing.T) {
	now := time.Now()
	s := sample()
	s.Since, s.Changes[1].At, s.Controllers[0].HeldUntil = now.Add(-time.Minute), now.Add(-time.Minute), now.Add(4*time.Second)
	s.TCAM.Kept, s.TCAM.KeptUntil = 1, now.Add(9*time.Second)
	if got := s.onClock(now.Round(0), now); !reflect.DeepEqual(got, s) {
		t.Errorf("with no step: %+v", got)
	}
	for _, step := range []time.Duration{400 * 24 * time.Hour, -time.Hour} {
		wall := now.Round(0).Add(step)
		var received Status
		if sent, err := json.Marshal(s.onClock(wall, now)); err != nil || json.Unmarshal(sent, &received) != nil {
			t.Fatal(string(sent), err)
		}
		var text strings.Builder
		if err := received.WriteText(&text, wall); err != nil {
			t.Fatal(err)
		}
		for _, want := range []string{"sdn for 1m00s", "held off for 4s", "for 9s at most", "1m00s ago"} {
			if !strings.Contains(text.String(), want) || !received.Controllers[1].HeldUntil.IsZero() {
				t.Errorf("after a step of %s, no %q in\n%s", step, want, &text)
			}
		}
	}
}
