package bench

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestTheWorstSampleDecides(t *testing.T) {
	fixed := func(name string, err error, samples ...float64) benchmark {
		return benchmark{name: name, measure: func(Options) ([]figure, error) {
			return []figure{{name: name, unit: "ms", target: 10, samples: samples}}, err
		}}
	}
	all := []benchmark{
		fixed("met", nil, 10, 1, 2, 3), fixed("outlier", nil, 1, 11, 1), fixed("empty", nil), fixed("broken", errors.New("no lab"), 1),
	}
	for _, c := range []struct{ name, row, err string }{
		{"met", "met 4 2.5 ms 10.0 ms 10.0 ms ok", ""},
		{"outlier", "outlier 3 1.0 ms 11.0 ms 10.0 ms MISSED", "target missed"},
		{"empty", "empty 0 MISSED", "target missed"},
		{"broken", "RESULT", "broken: no lab"},
		{"misspelt", "", `no benchmark "misspelt"`},
	} {
		var out strings.Builder
		err := run(&out, Options{}, all, []string{c.name})
		if table := strings.Join(strings.Fields(out.String()), " "); !strings.HasSuffix(table, c.row) {
			t.Errorf("%s: the table is %q, want it to end in %q", c.name, table, c.row)
		}
		if (err == nil) != (c.err == "") || (err != nil && !strings.Contains(err.Error(), c.err)) {
			t.Errorf("%s: got error %v, want %q", c.name, err, c.err)
		}
	}
}

func TestUsageSeesEveryChild(t *testing.T) {
	last, err := readUsage(os.Getpid())
	if err != nil || last.resident < 1e6 {
		t.Fatalf("got %+v, %v", last, err)
	}
	child := exec.CommandContext(t.Context(), "true")
	nothing := func() error { return nil }
	for i, step := range []struct {
		do    func() error
		forks int
	}{{nothing, 0}, {child.Start, 1}, {child.Wait, 1}, {nothing, 0}} {
		stepErr := step.do()
		now, err := readUsage(os.Getpid())
		if err := errors.Join(stepErr, err); err != nil || now.forksSince(last) != step.forks {
			t.Errorf("step %d: %d forks (%v), want %d", i, now.forksSince(last), err, step.forks)
		}
		last = now
	}
}
