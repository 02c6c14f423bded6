// Package share repeats the Soft-Mesh paper's experiment: UDP flows across meshes of several
// sizes with several shares of hybrid routers, at rest and in motion, beside OLSR alone.
package share

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"o2o/lab"
)

const minRouters, maxRouters = 25, 500

// A Plan says which part of the experiment to run.
type Plan struct {
	Routers  []int // the sizes of mesh
	Percents []int // the shares of hybrid routers
	// Each cell has so many trials, each with flows of its own that last for Span.
	Trials int
	Span   time.Duration
	Seed   uint64
	// Divisor divides the paper's rates of flows and radios, so that one machine can carry them. Zero means 16.
	Divisor int
	// OutOfBand has OpenFlow and ARP take no airtime, as in the paper.
	OutOfBand bool
	// Out is a folder for the table, the samples and the plots, if it is not empty.
	Out string
}

// Full returns the plan of the whole experiment.
func Full() Plan {
	return Plan{Routers: []int{50, 100, 150, 200, 250}, Percents: []int{10, 25, 50}, Trials: 3, Span: 8 * time.Second, Seed: 1, Divisor: maxDivisor}
}

// Check says what is wrong with the plan.
func (p Plan) Check() error {
	within := func(list []int, low, high int) bool {
		return len(list) > 0 && slices.Min(list) >= low && slices.Max(list) <= high && len(sortedSet(list)) == len(list)
	}
	switch {
	case !within(p.Routers, minRouters, maxRouters):
		return fmt.Errorf("the numbers of routers, %v, must differ and be from %d to %d", p.Routers, minRouters, maxRouters)
	case !within(p.Percents, 1, 100):
		return fmt.Errorf("the percentages of hybrid routers, %v, must differ and be from 1 to 100", p.Percents)
	case p.Trials < 2 || p.Trials > 100:
		return fmt.Errorf("the number of trials, %d, must be from 2 to 100", p.Trials)
	case p.Span < time.Second || p.Span > 10*time.Minute:
		return fmt.Errorf("the span of a trial, %s, must be from 1s to 10m", p.Span)
	case p.Divisor < 0 || p.Divisor > maxDivisor:
		return fmt.Errorf("the divisor of the rates, %d, must be from 1 to %d", p.Divisor, maxDivisor)
	}
	return nil
}

func sortedSet(list []int) []int { return slices.Compact(slices.Sorted(slices.Values(list))) }

// A Cell holds the trials of one mesh, at rest or in motion. With no hybrid routers it is OLSR alone.
type Cell struct {
	Routers int      `json:"routers"`
	Percent int      `json:"percent"`
	Mobile  bool     `json:"mobile"`
	Samples []Sample `json:"samples"`
}

func (c Cell) String() string {
	return fmt.Sprintf("%d, %s, %s", c.Routers, shareName(c.Percent), mobilityName(c.Mobile))
}

func shareName(percent int) string {
	if percent == 0 {
		return "OLSR alone"
	}
	return fmt.Sprintf("%d%% hybrid", percent)
}

func mobilityName(mobile bool) string {
	if mobile {
		return "mobile"
	}
	return "static"
}

// Results are the cells that were measured.
type Results []Cell

// Run carries the plan out, and prints each cell to progress as it goes. A mesh that fails does not
// end the run: the error names them all, beside the results of the others. It must be called inside a sandbox.
func Run(p Plan, programs lab.Programs, progress io.Writer) (Results, error) {
	return p.run(progress, func(routers, percent int, done func(Cell)) error {
		return measure(p, programs, progress, routers, percent, done)
	})
}

func (p Plan) run(progress io.Writer, measure func(routers, percent int, done func(Cell)) error) (r Results, err error) {
	if err := p.Check(); err != nil {
		return nil, err
	}
	if p.Out != "" {
		if err := os.MkdirAll(p.Out, 0o755); err != nil {
			return nil, err
		}
	}
	var saveErr error
	began := time.Now()
	say := func(text string) { _, _ = fmt.Fprintf(progress, "%5.0f s  %s\n", time.Since(began).Seconds(), text) }
	for _, routers := range p.Routers {
		for _, percent := range slices.Concat([]int{0}, p.Percents) {
			if failure := measure(routers, percent, func(c Cell) {
				r = append(r, c)
				say(r.line(c))
				saveErr = r.save(p.Out) // so that a run that is cut short leaves what it has
			}); failure != nil {
				failure = fmt.Errorf("%d routers, %s: %w", routers, shareName(percent), failure)
				say(failure.Error())
				err = errors.Join(err, failure)
			}
		}
	}
	_, _ = fmt.Fprintf(progress, "\n%s\n", r.tables())
	return r, errors.Join(err, saveErr)
}

func (r Results) save(dir string) error {
	if dir == "" {
		return nil
	}
	samples, err := json.Marshal(r)
	files := map[string]string{"hybrid-share.json": string(samples) + "\n", "hybrid-share.md": r.tables()}
	for _, m := range []metric{throughput, loss, delay, control} {
		files["hybrid-share-"+m.name+".svg"] = r.plot(m)
	}
	for name, text := range files {
		err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	return err
}
