package main

import (
	"strings"

	"github.com/urfave/cli/v2"

	"o2o/internal/usage"
)

// arguments checks that a command has from least to most arguments.
func arguments(least, most int) cli.BeforeFunc {
	return func(c *cli.Context) error {
		if c.NArg() < least || c.NArg() > most {
			return usage.Errorf(c, "usage: %s", strings.TrimSpace(c.Command.HelpName+" "+c.Command.ArgsUsage))
		}
		return nil
	}
}
