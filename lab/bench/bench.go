// Package bench measures the agent and the controller from outside and holds them to their targets.
package bench

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"o2o/lab"
	"o2o/lab/share"
)

// The agent's defaults, which the benchmarks leave as they are.
const (
	deadAfter = 3 * time.Second
	hold      = 500 * time.Millisecond
)

// patience is how long a benchmark waits for any one thing before it gives up.
const patience = 30 * time.Second

// Options are what the benchmarks need to be told.
type Options struct {
	Programs lab.Programs
	// Data is the folder with the topologies of real meshes.
	Data string
	// Share is the part of hybrid-share to run; nil for all.
	Share *share.Plan
}

type benchmark struct {
	name, summary string
	measure       func(Options) ([]figure, error)
}

// benchmarks is the table that a new benchmark joins.
func benchmarks() []benchmark {
	return []benchmark{
		{"closed", "emergency mode after the controller's connection closes", closed},
		{"silence", "emergency mode after the controller freezes", silence},
		{"hold", "a new flow's first packet under a frozen controller", heldPacket},
		{"return", "SDN mode after the controller's first return", comeback},
		{"airtime", "frames of an idle agent and its controller, alive or dead, beside OLSR's", airtime},
		{"handover", "SDN mode under the next controller after a loss", handOver},
		{"flips", "needless emergencies on a control path with 10% loss", flips},
		{"recovery", "forwarding after faults of the switch, the radio and netlink", recovery},
		{"routes", "at 1,000 routes: a change's way to the switch, memory and forks", routes},
		{"churn", "20 route changes a second among 1,000 and 10,000: CPU, and how soon packets follow", churn},
		{"scale", "up to 19,900 routes: loading, one change, peak memory and idle CPU", scale},
		{"listener", "link repair at 1,000 routers: memory and CPU", listener},
		{"overflow", "more routes than the SRAM holds", overflow},
		{"transit", "TCP through SRAM, through the kernel pass-through and with no OVS", transit},
		{"setups", "o2o-controller's flow set-ups a second, with 250 switches on Leipzig, from --data", setups},
		{"first", "a new flow's first packet under o2o-controller, on six routers", firstPacket},
		{"leipzig", "Freifunk Leipzig, half hybrid, from --data", realMesh("Leipzig", "leipzig.json")},
		{"ninux", "Ninux Roma, half hybrid, from --data", realMesh("Ninux", "ninux-roma.netjson.json")},
		{"policy", "TCAM rules and path stretch of policies, on the paper's TP1 to TP6", policyRules},
		{"hybrid-share", "UDP across 50 to 250 routers, 10 to 50% of them hybrid, beside OLSR alone; half an hour", hybridShare},
	}
}

// List describes the benchmarks, one on each line.
func List() string {
	var lines []string
	for _, b := range benchmarks() {
		lines = append(lines, fmt.Sprintf("   %-10s %s", b.name, b.summary))
	}
	return strings.Join(lines, "\n")
}

// figure is a set of samples, of which the worst may not exceed the target.
type figure struct {
	name    string
	unit    string
	target  float64
	floor   bool   // the target is the least that a sample may be
	remark  string // takes the place of a target and a verdict
	samples []float64
}

// noTarget is the remark of a figure that is only reported.
const noTarget = "-"

func median(samples []float64) float64 {
	sorted, n := slices.Sorted(slices.Values(samples)), len(samples)
	return (sorted[(n-1)/2] + sorted[n/2]) / 2
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func timing(name string, target time.Duration, samples []time.Duration) figure {
	f := figure{name: name, unit: "ms", target: milliseconds(target)}
	for _, d := range samples {
		f.samples = append(f.samples, milliseconds(d))
	}
	return f
}

const rowFormat = "%-44s %7v %12s %12s %12s  %s\n"

// row returns the figure's line in the table, and whether it meets its target.
func (f figure) row() (string, bool) {
	n := len(f.samples)
	if n == 0 {
		return fmt.Sprintf(rowFormat, f.name, 0, "", "", "", cmp.Or(f.remark, "MISSED")), f.remark != ""
	}
	show := func(v float64) string { return strings.TrimSpace(fmt.Sprintf("%.1f %s", v, f.unit)) }
	worst := slices.Max(f.samples)
	met, target, result := worst <= f.target, show(f.target), "ok"
	if f.floor {
		worst = slices.Min(f.samples)
		met, target = worst >= f.target, ">= "+target
	}
	if f.remark != "" {
		met, target, result = true, "", f.remark
	} else if !met {
		result = "MISSED"
	}
	return fmt.Sprintf(rowFormat, f.name, n, show(median(f.samples)), show(worst), target, result), met
}

// Run runs the named benchmarks, or all, and prints a table to w as it goes. It fails if a
// measurement does or a target is missed. It must be called inside a sandbox.
func Run(w io.Writer, o Options, names []string) error {
	return run(w, o, benchmarks(), names)
}

func run(w io.Writer, o Options, all []benchmark, names []string) error {
	for _, name := range names {
		if !slices.ContainsFunc(all, func(b benchmark) bool { return b.name == name }) {
			return fmt.Errorf("there is no benchmark %q; there are:\n%s", name, List())
		}
	}
	var failures []error
	_, _ = fmt.Fprintf(w, rowFormat, "MEASUREMENT", "SAMPLES", "MEDIAN", "WORST", "TARGET", "RESULT")
	for _, b := range all {
		if len(names) > 0 && !slices.Contains(names, b.name) {
			continue
		}
		figures, err := b.measure(o)
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", b.name, err))
			continue
		}
		for _, f := range figures {
			row, ok := f.row()
			if _, _ = io.WriteString(w, row); !ok {
				failures = append(failures, fmt.Errorf("%s: target missed: %s", b.name, f.name))
			}
		}
	}
	return errors.Join(failures...)
}
