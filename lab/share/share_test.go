package share

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/lab"
)

func mustWorld(t *testing.T, routers int, seed uint64) *world {
	t.Helper()
	w, err := newWorld(routers, seed)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func TestSharesDifferOnlyInTheirHybridRouters(t *testing.T) {
	for _, routers := range append(Full().Routers, minRouters, maxRouters) {
		alone, smaller := mustWorld(t, routers, 1).topology(0, paperRadio), map[string]bool{}
		if degree := 2 * float64(len(alone.Links)) / float64(routers); degree < 3.5 || degree > 7 || len(alone.Partitions()) != 1 || alone.ControllerNode() == "" {
			t.Errorf("%d routers hear %.1f others, in %d partitions", routers, degree, len(alone.Partitions()))
		}
		if reflect.DeepEqual(alone, mustWorld(t, routers, 2).topology(0, paperRadio)) {
			t.Errorf("%d routers: two seeds give one mesh", routers)
		}
		for _, percent := range []int{0, 10, 25, 50, 100} {
			topology, hybrids := mustWorld(t, routers, 1).topology(percent, paperRadio), 0
			for i, n := range topology.Nodes {
				if n.Kind == lab.Hybrid {
					hybrids, smaller[n.Name], topology.Nodes[i].Kind = hybrids+1, true, lab.Legacy
				}
			}
			if want := (routers*percent + 99) / 100; hybrids != want || len(smaller) != want || !reflect.DeepEqual(topology, alone) {
				t.Errorf("%d routers at %d%%: %d hybrid, %d with the smaller shares', or another mesh", routers, percent, hybrids, len(smaller))
			}
		}
	}
}

func TestLinksFollowTheWalk(t *testing.T) {
	set := func(into map[[2]string]bool, links []lab.Link) map[[2]string]bool {
		for _, l := range links {
			if into[[2]string{l.A, l.B}] = true; l.Loss == 100 {
				delete(into, [2]string{l.A, l.B})
			}
		}
		return into
	}
	w, twin, changes := mustWorld(t, 50, 1), mustWorld(t, 50, 1), 0
	medium := set(map[[2]string]bool{}, w.links())
	for step := range 300 {
		before := append([]point{}, w.at...)
		changed := w.step()
		if changes += len(changed); !reflect.DeepEqual(changed, twin.step()) || !maps.Equal(set(medium, changed), set(map[[2]string]bool{}, w.links())) {
			t.Fatalf("step %d: the changes %v differ between runs, or do not lead to the links in range", step, changed)
		}
		for i, p := range w.at {
			if moved := math.Hypot(p.x-before[i].x, p.y-before[i].y); moved == 0 || moved > maxSpeed+1e-9 || min(p.x, p.y) < 0 || max(p.x, p.y) > w.side {
				t.Fatalf("step %d: a router went from %v to %v", step, before[i], p)
			}
		}
	}
	if changes < 100 {
		t.Errorf("only %d links changed", changes)
	}
}

func TestSum(t *testing.T) {
	const ms = time.Millisecond
	got := sum([]lab.Delivery{{Sent: 2, Delays: []time.Duration{ms, 2 * ms}}, {Sent: 2, Lost: 1, Delays: []time.Duration{6 * ms}}}, 2*lab.Mbit)
	if want := (Sample{Throughput: 3, Loss: 25, Delay: 3}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// around returns three samples whose standard deviations are 1.
func around(throughput, loss, delay float64) (samples []Sample) {
	for _, d := range []float64{-1, 0, 1} {
		samples = append(samples, Sample{Throughput: throughput + d, Loss: loss + d, Delay: delay + d})
	}
	return samples
}

func TestWorseIsTrialByTrial(t *testing.T) {
	for _, c := range []struct {
		samples       []Sample
		gained, worse string
	}{
		{around(15, 5, 5), "+50.0 ± 0.0", ""},
		{around(9.96, 10.4, 14), "-0.4 ± 0.0", ""},
		{around(9.9, 10, 10), "-1.0 ± 0.0", "throughput"}, // a tenth of the spread between trials
		{around(10, 10.6, 16), "+0.0 ± 0.0", "loss, delay"},
		// With differences that spread by 1, chance explains a mean of 1.69.
		{slices.Repeat(around(8.4, 11.6, 10)[1:2], 3), "-16.0 ± 10.0", ""},
		{slices.Repeat(around(8.3, 11.7, 10)[1:2], 3), "-17.0 ± 10.0", "throughput, loss"},
	} {
		r := Results{{50, 0, true, around(1, 99, 99)}, {50, 0, false, around(10, 10, 10)}, {50, 25, false, c.samples}}
		if gained, worse := r.verdict(r[2]); gained != c.gained || worse != c.worse || len(r.Comparisons()) != 3 {
			t.Errorf("%+v: gained %q and is worse in %q", c.samples[1], gained, worse)
		}
	}
}

func TestRunOutlivesAFailedMesh(t *testing.T) {
	p := Full()
	p.Out = filepath.Join(t.TempDir(), "new")
	var progress strings.Builder
	r, err := p.run(&progress, func(routers, percent int, done func(Cell)) error {
		if routers == 100 && percent == 0 {
			return errors.New("no lab")
		}
		done(Cell{routers, percent, false, around(5, 5, float64(routers))})
		return nil
	})
	if fmt.Sprint(err) != "100 routers, OLSR alone: no lab" || len(r) != 19 || len(r.Comparisons()) != 4*3*3 {
		t.Errorf("got %d cells, %d comparisons and %v", len(r), len(r.Comparisons()), err)
	}
	if want := "250, 50% hybrid, static: throughput 5.00 ± 1.00 Mbit/s"; !strings.Contains(progress.String(), want) {
		t.Errorf("no %q in:\n%s", want, &progress)
	}
	plots, _ := filepath.Glob(filepath.Join(p.Out, "*.svg"))
	if len(plots) != 4 {
		t.Fatalf("the plots are %v", plots)
	}
	for _, file := range plots {
		text, err := os.ReadFile(file)
		if err == nil {
			err = xml.Unmarshal(text, new(struct{}))
		}
		if bars := strings.Count(string(text), "stroke-width") - 4; err != nil || bars != 19 || strings.Contains(string(text), "NaN") {
			t.Errorf("%s has %d bars (%v), or no numbers", file, bars, err)
		}
	}
}

func TestBadPlansAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Plan){
		"numbers of routers, [23]":    func(p *Plan) { p.Routers = []int{23} },
		"numbers of routers, [50 50]": func(p *Plan) { p.Routers = []int{50, 50} },
		"hybrid routers, [0]":         func(p *Plan) { p.Percents = []int{0} },
		"hybrid routers, []":          func(p *Plan) { p.Percents = nil },
		"trials":                      func(p *Plan) { p.Trials = 1 },
		"divisor":                     func(p *Plan) { p.Divisor = 17 },
		"span":                        func(p *Plan) { p.Span = time.Hour },
	} {
		p := Full()
		spoil(&p)
		if _, err := Run(p, lab.Programs{}, io.Discard); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
