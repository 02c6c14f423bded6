package health

import (
	"strings"
	"testing"
	"time"
)

// Each character is a probe, half a second after the last: + arrives, and - does not. Below it is the verdict.
func TestStreak(t *testing.T) {
	for _, c := range []struct {
		name, probes, want string
		radios             int
	}{
		{"losses", "+++--+--+----+++", "..UUUUUUUUUU...U", 1},
		{"one radio of four is too wide", "+++-+++-+++-", "............", 4},
		{"flapping", "+++----+++----+++----+++++", "..UUUU...UUUU...UUUU....UU", 1},
	} {
		var w Streak
		var got strings.Builder
		for i, fate := range c.probes {
			now := time.Unix(0, 0).Add(time.Duration(i) * time.Second / 2)
			if serial, _ := w.Next(now, time.Second/2); fate == '+' {
				w.Arrived(now, serial, c.radios)
				w.Arrived(now, serial, c.radios)
				w.Arrived(now, serial+1, c.radios)
			}
			got.WriteString(map[bool]string{true: "U", false: "."}[w.Up])
		}
		if got.String() != c.want {
			t.Errorf("%s:\n     %s\ngot  %s\nwant %s", c.name, c.probes, &got, c.want)
		}
	}
}
