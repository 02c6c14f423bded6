package main

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/urfave/cli/v2"

	"o2o/agent/config"
	"o2o/agent/status"
)

// fetchStatus works with a faulty file too: the agent that refused it still runs.
func fetchStatus(c *cli.Context) (status.Status, error) {
	s, err := status.Fetch(c.Context, config.Socket(c.String("config")))
	_, faults := loadConfig(c)
	if err != nil {
		return s, errors.Join(err, faults)
	}
	if faults != nil {
		s.Warnings = append(s.Warnings, "The configuration file has faults, so the agent will not reload or start with it. Run `o2o check`.")
	}
	return s, nil
}

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:        "status",
		Usage:       "show the mode, the controller, radios, neighbours and warnings",
		Description: "Exits 0 when the agent answers, in either mode.",
		Flags:       []cli.Flag{configFlag(), &cli.BoolFlag{Name: "json", Usage: "print JSON"}},
		Action: func(c *cli.Context) error {
			s, err := fetchStatus(c)
			if err != nil {
				return err
			}
			if !c.Bool("json") {
				return s.WriteText(c.App.Writer, time.Now())
			}
			out := json.NewEncoder(c.App.Writer)
			out.SetIndent("", "  ")
			return out.Encode(s)
		},
	}
}

func metricsCommand() *cli.Command {
	return &cli.Command{
		Name:        "metrics",
		Usage:       "print the status as Prometheus metrics",
		Description: "If the agent does not answer, that is the metric: o2o_up 0.",
		Flags:       []cli.Flag{configFlag()},
		Action: func(c *cli.Context) error {
			if s, err := fetchStatus(c); err == nil {
				return status.WriteMetrics(c.App.Writer, &s)
			}
			return status.WriteMetrics(c.App.Writer, nil)
		},
	}
}
