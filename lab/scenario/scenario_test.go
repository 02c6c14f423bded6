package scenario

import (
	"errors"
	"io"
	"strings"
	"testing"

	"o2o/lab"
)

func TestPassesOnlyWhenEveryCheckHolds(t *testing.T) {
	for _, c := range []struct {
		name   string
		play   func(*trial) error
		passed bool
	}{
		{"on the limits", func(t *trial) error { t.atMost("a", 1, 1, "s"); t.atLeast("b", 1, 1, "s"); return nil }, true},
		{"too high", func(t *trial) error { t.atMost("a", 2, 1, "s"); t.atLeast("b", 1, 1, "s"); return nil }, false},
		{"too low", func(t *trial) error { t.atLeast("b", 0, 1, "s"); return nil }, false},
		{"broke off", func(t *trial) error { t.atMost("a", 1, 1, "s"); return errors.New("no lab") }, false},
		{"checked nothing", func(*trial) error { return nil }, false},
	} {
		r := Scenario{play: c.play}.Run(lab.Programs{}, io.Discard)
		if r.Passed != c.passed || (r.Err() == nil) != c.passed {
			t.Errorf("%s: got %+v, error %v", c.name, r, r.Err())
		}
		if failed := strings.Contains(r.String(), "FAILED"); failed != strings.HasPrefix(c.name, "too") {
			t.Errorf("%s: the table reads\n%s", c.name, r)
		}
	}
}
