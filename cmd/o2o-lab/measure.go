package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"o2o/lab/bench"
	"o2o/lab/scenario"
	"o2o/lab/share"
)

func measureCommands() []*cli.Command {
	const category = "Labs that run by themselves"
	return []*cli.Command{
		{
			Name: "run", ArgsUsage: "SCENARIO", Usage: "play a scenario; exit 0 only if its checks hold",
			Description: "Scenarios:\n" + scenario.List(), Category: category, Before: arguments(1, 1), Action: run,
			Flags: append([]cli.Flag{
				&cli.BoolFlag{Name: "json", Usage: "print the report as JSON, and progress to standard error"},
				&cli.StringFlag{Name: "svg", Usage: "write a plot of goodput over time to `FILE`; for the link, gateway, controller and congestion scenarios"},
				olsrdFlag(),
				&cli.Uint64Flag{Name: "seed", Value: scenario.ChaosSeed, Usage: "`NUMBER` from which chaos, never-worse and hybrid-share draw their meshes and what happens in them"},
				&cli.IntFlag{Name: "faults", Value: scenario.ChaosKinds, Usage: "`NUMBER` of faults that chaos plays"},
				&cli.IntFlag{Name: "meshes", Value: scenario.NeverWorseMeshes, Usage: "`NUMBER` of meshes that never-worse plays, each from the next seed"},
				&cli.StringFlag{Name: "replay", Usage: "never-worse: play the topology `FILE` that a failure has printed"},
				&cli.StringSliceFlag{Name: "rows", Usage: "link-failure: play only this `LIST` of " + strings.Join(scenario.LinkFailureRows(), ", ") + " and leipzig"},
				&cli.StringFlag{Name: "data", Usage: "link-failure: `FOLDER` with leipzig.json"},
				&cli.BoolFlag{Name: "untrack", Usage: "chaos: keep mesh transit out of the gateways' connection tracking"},
			}, shareFlags()...),
		},
		{
			Name: "bench", ArgsUsage: "[NAME...]", Usage: "measure the agent and the controller against their targets; exit 0 only if all are met",
			Description: "Benchmarks (default: all):\n" + bench.List(), Category: category, Before: arguments(0, math.MaxInt),
			Flags: append([]cli.Flag{
				&cli.StringFlag{Name: "data", Usage: "`FOLDER` with leipzig.json and ninux-roma.netjson.json"},
				olsrdFlag(),
				&cli.Uint64Flag{Name: "seed", Value: share.Full().Seed, Usage: "hybrid-share: `NUMBER` from which it draws meshes, flows and walks"},
			}, shareFlags()...),
			Action: func(c *cli.Context) error {
				plan := sharePlan(c)
				if err := plan.Check(); err != nil {
					return err
				}
				programs, err := enterSandbox(c)
				if err != nil {
					return err
				}
				return bench.Run(os.Stdout, bench.Options{Programs: programs, Data: c.String("data"), Share: &plan}, c.Args().Slice())
			},
		},
	}
}

func shareFlags() []cli.Flag {
	full := share.Full()
	return []cli.Flag{
		&cli.IntSliceFlag{Name: "routers", Value: cli.NewIntSlice(full.Routers...), Usage: "hybrid-share: the sizes of mesh, as a `LIST` with commas"},
		&cli.IntSliceFlag{Name: "shares", Value: cli.NewIntSlice(full.Percents...), Usage: "hybrid-share: the percentages of hybrid routers, as a `LIST`"},
		&cli.IntFlag{Name: "trials", Value: full.Trials, Usage: "hybrid-share: `NUMBER` of trials in each cell"},
		&cli.DurationFlag{Name: "span", Value: full.Span, Usage: "hybrid-share: the `TIME` that a trial lasts"},
		&cli.IntFlag{Name: "divisor", Value: full.Divisor, Usage: "hybrid-share: divide the paper's rates of flows and radios by `NUMBER`"},
		&cli.BoolFlag{Name: "out-of-band", Usage: "hybrid-share: let OpenFlow and ARP take no airtime, as in the paper"},
		&cli.StringFlag{Name: "out", Usage: "hybrid-share: write the table, the samples and the plots to `FOLDER`"},
	}
}

func sharePlan(c *cli.Context) share.Plan {
	return share.Plan{
		Routers: c.IntSlice("routers"), Percents: c.IntSlice("shares"), Divisor: c.Int("divisor"), OutOfBand: c.Bool("out-of-band"),
		Trials: c.Int("trials"), Span: c.Duration("span"), Seed: c.Uint64("seed"), Out: c.String("out"),
	}
}

// chooseScenario returns the scenario as the flags have it. Each of its methods refuses a scenario that the flag is not for.
func chooseScenario(c *cli.Context) (scenario.Scenario, error) {
	name := c.Args().First()
	s, err := scenario.Find(name)
	planned := name == "hybrid-share" || slices.ContainsFunc(shareFlags(), func(f cli.Flag) bool { return c.IsSet(f.Names()[0]) })
	drawn := name == "never-worse" || c.IsSet("meshes")
	if err == nil && planned {
		s, err = s.Planned(sharePlan(c))
	}
	if err == nil && (c.IsSet("rows") || c.IsSet("data")) {
		s, err = s.Rows(c.StringSlice("rows"), c.String("data"))
	}
	if err == nil && drawn {
		s, err = s.Drawn(c.Uint64("seed"), c.Int("meshes"))
	}
	if err == nil && c.IsSet("replay") {
		if c.IsSet("seed") || c.IsSet("meshes") {
			return s, errors.New("--replay plays one file, and takes neither --seed nor --meshes")
		}
		s, err = s.Replayed(c.String("replay"))
	}
	if err == nil && c.Bool("untrack") {
		s, err = s.SeededUntracked(c.Uint64("seed"), c.Int("faults"))
	} else if err == nil && (c.IsSet("seed") && !planned && !drawn || c.IsSet("faults")) {
		s, err = s.Seeded(c.Uint64("seed"), c.Int("faults"))
	}
	return s, err
}

func run(c *cli.Context) error {
	s, err := chooseScenario(c)
	if err != nil {
		return err
	}
	programs, err := enterSandbox(c)
	if err != nil {
		return err
	}
	var report scenario.Report
	if c.Bool("json") {
		report = s.Run(programs, os.Stderr)
		out := json.NewEncoder(os.Stdout)
		out.SetIndent("", "  ")
		err = out.Encode(report)
	} else {
		report = s.Run(programs, os.Stdout)
		_, err = fmt.Print("\n", report)
	}
	switch {
	case !c.IsSet("svg"):
	case report.SVG == "":
		err = errors.Join(err, errors.New("--svg: the scenario has drawn no plot"))
	default:
		err = errors.Join(err, os.WriteFile(c.String("svg"), []byte(report.SVG), 0o644))
	}
	return errors.Join(err, report.Err())
}
