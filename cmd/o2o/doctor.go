package main

import (
	"encoding/json"
	"fmt"

	"github.com/urfave/cli/v2"

	"o2o/openwrt/doctor"
)

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name:        "doctor",
		Usage:       "look for common faults on this router, and say how to mend them",
		Description: "Changes nothing. Exits 0 if it finds no problem.",
		Flags:       []cli.Flag{configFlag(), rootFlag(), &cli.BoolFlag{Name: "json", Usage: "print JSON"}},
		Action: func(c *cli.Context) error {
			cfg, err := loadConfig(c)
			var report doctor.Report
			switch {
			case err == nil:
				report = doctor.Examine(c.Context, c.String("root"), cfg)
			case c.Bool("json"):
				report = doctor.Unreadable(err)
			default:
				return err
			}
			if !c.Bool("json") {
				fmt.Fprint(c.App.Writer, report)
			} else if err := json.NewEncoder(c.App.Writer).Encode(report); err != nil {
				return err
			}
			if n := report.Problems(); n > 0 {
				return fmt.Errorf("problems found: %d", n)
			}
			return nil
		},
	}
}
