package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"

	"github.com/urfave/cli/v2"

	"o2o/lab/bench"
	"o2o/lab/scenario"
)

func measureCommands() []*cli.Command {
	const category = "Labs that run by themselves"
	return []*cli.Command{
		{
			Name: "run", ArgsUsage: "SCENARIO", Usage: "play a scenario; exit 0 only if its checks hold",
			Description: "Scenarios:\n" + scenario.List(), Category: category, Before: arguments(1, 1), Action: run,
			Flags: []cli.Flag{
				&cli.BoolFlag{Name: "json", Usage: "print the report as JSON, and progress to standard error"},
				&cli.StringFlag{Name: "svg", Usage: "write a plot of goodput over time to `FILE`; for the gateway and controller scenarios"},
				olsrdFlag(),
				&cli.Uint64Flag{Name: "seed", Value: scenario.ChaosSeed, Usage: "`NUMBER` from which chaos draws its mesh and its faults"},
				&cli.IntFlag{Name: "faults", Value: scenario.ChaosFaults, Usage: "`NUMBER` of faults that chaos plays"},
			},
		},
		{
			Name: "bench", ArgsUsage: "[NAME...]", Usage: "measure the agent and the controller against their targets; exit 0 only if all are met",
			Description: "Benchmarks (default: all):\n" + bench.List(), Category: category, Before: arguments(0, math.MaxInt),
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "data", Usage: "`FOLDER` with leipzig.json and ninux-roma.netjson.json"},
			},
			Action: func(c *cli.Context) error {
				programs, err := enterSandbox(c)
				if err != nil {
					return err
				}
				return bench.Run(os.Stdout, bench.Options{Programs: programs, Data: c.String("data")}, c.Args().Slice())
			},
		},
	}
}

func run(c *cli.Context) error {
	s, err := scenario.Find(c.Args().First())
	if err == nil && (c.IsSet("seed") || c.IsSet("faults")) {
		s, err = s.Seeded(c.Uint64("seed"), c.Int("faults"))
	}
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
