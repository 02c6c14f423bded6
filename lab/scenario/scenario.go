// Package scenario holds the stories that "o2o-lab run" plays and checks.
package scenario

import (
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"o2o/lab"
	"o2o/lab/share"
)

// scenarios is the table that a new scenario joins.
func scenarios() []Scenario {
	return []Scenario{
		{"demo", "the controller is frozen, killed and brought back under traffic; then a link dies", ownDemo},
		{"demo-stock", "the same with ovs-testcontroller, which knows nothing of o2o", stockDemo},
		{linkFailureName, "a link dies in silence, under o2o, OLSR alone, babeld and batmand", linkFailure(defaultPace(), LinkFailureRows())},
		{"gateway-balancing", "TCP flows share two uplinks", gatewayBalancing},
		{"gateway-fault", "a gateway's radio goes off under traffic", gatewayFault},
		{"controller-fault", "TCP flows behind NAT outlast the controller", controllerFault},
		{"partition", "a mesh with two controllers splits and merges", partition},
		{"chaos", "seeded faults strike a mixed mesh of 30 routers", chaos(ChaosSeed, ChaosKinds, strict)},
		{"monitoring", "adaptive polling beside fixed polling, and link rates beside the truth", monitoring(16*time.Second, 12*burstPeriod)},
		{"congestion", "two TCP flows share a bottleneck that has a spare path", congestion(reliefWithin, 20*time.Second)},
		{"priorities", "flows of several kinds fill one link, under each policy of priorities", priorities},
		{"multicast", "one UDP stream reaches four receivers, and its branch falls back", multicast},
		{"battery", "traffic leaves a relay whose battery runs low, and returns", battery},
		{"quarantine", "a relay is cut off and avoided, across a restart of the controller", quarantine},
		{"policy-paths", "two TCP ports take two paths across a legacy core", policyPaths},
		{neverWorseName, "untidy meshes carry the same traffic with OLSR alone and with o2o", neverWorseFrom(1, NeverWorseMeshes)},
		{shareName, "the benchmark of that name, which takes half an hour", hybridShare(share.Full())},
	}
}

// Scenario is a story with checks.
type Scenario struct {
	name, summary string
	play          func(*trial) error
}

// List describes the scenarios, one on each line.
func List() string {
	var lines []string
	for _, s := range scenarios() {
		lines = append(lines, fmt.Sprintf("   %-20s %s", s.name, s.summary))
	}
	return strings.Join(lines, "\n")
}

// Find returns the scenario of that name.
func Find(name string) (Scenario, error) {
	for _, s := range scenarios() {
		if s.name == name {
			return s, nil
		}
	}
	return Scenario{}, fmt.Errorf("there is no scenario %q; there are:\n%s", name, List())
}

// Report is what a scenario measured.
type Report struct {
	Scenario string  `json:"scenario"`
	Passed   bool    `json:"passed"`
	Checks   []Check `json:"checks"`
	// Error says why the scenario could not be played to its end.
	Error string `json:"error,omitempty"`
	// SVG is a plot of goodput over time, if the scenario has drawn one.
	SVG string `json:"-"`
}

// Check is a measurement and the range in which it must lie.
type Check struct {
	Name  string   `json:"name"`
	Value float64  `json:"value"`
	Unit  string   `json:"unit"`
	Min   *float64 `json:"min,omitempty"`
	Max   *float64 `json:"max,omitempty"`
	OK    bool     `json:"ok"`
	// Alone is the same measurement with OLSR alone, and Paper what the wmSDN paper reports.
	Alone *float64 `json:"olsr_alone,omitempty"`
	Paper string   `json:"paper,omitempty"`
}

// Err says why the scenario did not pass, if it did not.
func (r Report) Err() error {
	switch {
	case r.Passed:
		return nil
	case r.Error != "":
		return fmt.Errorf("%s: %s", r.Scenario, r.Error)
	default:
		return fmt.Errorf("%s: a check failed", r.Scenario)
	}
}

func (r Report) String() string {
	if len(r.Checks) == 0 {
		return ""
	}
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	compared := slices.ContainsFunc(r.Checks, func(c Check) bool { return c.Alone != nil })
	row := func(name, value, alone, paper, limit, result string) {
		if compared {
			value += "\t" + alone + "\t" + paper
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", name, value, limit, result)
	}
	row("CHECK", "MEASURED", "OLSR ALONE", "PAPER", "MUST BE", "RESULT")
	for _, c := range r.Checks {
		limit, result := "", "FAILED"
		if c.Min != nil {
			limit = fmt.Sprintf("at least %.6g", *c.Min)
		} else if c.Max != nil {
			limit = fmt.Sprintf("at most %.6g", *c.Max)
		}
		if c.OK {
			result = "ok"
		}
		show := func(v float64) string { return fmt.Sprintf("%g %s", math.Round(1000*v)/1000, c.Unit) }
		alone := ""
		if c.Alone != nil {
			alone = show(*c.Alone)
		}
		row(c.Name, show(c.Value), alone, c.Paper, limit, result)
	}
	_ = w.Flush() // a strings.Builder does not fail
	return b.String()
}

// Run plays the scenario, and tells progress what happens. It must be called inside a sandbox.
func (s Scenario) Run(programs lab.Programs, progress io.Writer) Report {
	t := &trial{programs: programs, progress: progress, began: time.Now(), checks: []Check{}}
	err := s.play(t)
	r := Report{Scenario: s.name, Passed: err == nil && len(t.checks) > 0, Checks: t.checks}
	for _, c := range r.Checks {
		r.Passed = r.Passed && c.OK
	}
	if len(t.plot.panels) > 0 {
		r.SVG = t.plot.svg()
	}
	for _, l := range t.labs {
		if !r.Passed {
			t.say("The logs end:\n%s", l.Logs(8))
		}
		err = errors.Join(err, l.Close())
	}
	if err != nil {
		r.Passed, r.Error = false, err.Error()
	}
	return r
}

// trial is one run of a scenario.
type trial struct {
	programs lab.Programs
	progress io.Writer
	began    time.Time
	labs     []*lab.Lab
	checks   []Check
	plot     plot
}

// patience is how long a scenario waits for any one thing.
const patience = 30 * time.Second

// start starts a lab that ends with the trial, and waits until it is ready.
func (t *trial) start(topology lab.Topology) (*lab.Lab, error) {
	l, err := lab.Start(topology, t.programs)
	if err != nil {
		return nil, err
	}
	t.labs = append(t.labs, l)
	return l, l.WaitReady(patience)
}

func (t *trial) say(format string, args ...any) {
	_, _ = fmt.Fprintf(t.progress, "%5.1f s  %s\n", time.Since(t.began).Seconds(), fmt.Sprintf(format, args...))
}

func (t *trial) atMost(name string, value, limit float64, unit string) {
	t.checks = append(t.checks, Check{Name: name, Value: value, Unit: unit, Max: &limit, OK: value <= limit})
}

func (t *trial) atLeast(name string, value, limit float64, unit string) {
	t.checks = append(t.checks, Check{Name: name, Value: value, Unit: unit, Min: &limit, OK: value >= limit})
}

// beside adds to the latest check what OLSR alone gave, and the paper's figure if it has one.
func (t *trial) beside(alone float64, paper string) {
	c := &t.checks[len(t.checks)-1]
	c.Alone, c.Paper = &alone, paper
}
