package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"o2o/openwrt/doctor"
)

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name:        "doctor",
		Usage:       "look for common faults on this router, and say how to mend them",
		Description: "Changes nothing. Exits 0 if it finds no problem.",
		Flags:       []cli.Flag{configFlag(), rootFlag()},
		Action: func(c *cli.Context) error {
			cfg, err := loadConfig(c)
			if err != nil {
				return err
			}
			report := doctor.Examine(c.Context, c.String("root"), cfg)
			fmt.Fprint(c.App.Writer, report)
			if n := report.Problems(); n > 0 {
				return fmt.Errorf("problems found: %d", n)
			}
			return nil
		},
	}
}
