package main

import (
	"fmt"

	"github.com/urfave/cli/v2"
)

// exitDisabled tells the init script that the config is valid, but that the agent is not to run.
const exitDisabled = 3

func checkCommand() *cli.Command {
	return &cli.Command{
		Name:        "check",
		Usage:       "validate the config file",
		Description: "Reads the file and nothing else. Exits 0 if it is valid, and else lists every fault with its line.",
		Flags: []cli.Flag{
			configFlag(),
			&cli.BoolFlag{Name: "enabled", Usage: "exit 3 if the file is valid but has option enabled '0'"},
		},
		Action: func(c *cli.Context) error {
			cfg, err := loadConfig(c)
			if err != nil {
				return err
			}
			if cfg.Enabled {
				fmt.Fprintf(c.App.Writer, "%s is valid.\n", c.String("config"))
				return nil
			}
			fmt.Fprintf(c.App.Writer, "%s is valid. The service is disabled (option enabled).\n", c.String("config"))
			if c.Bool("enabled") {
				return cli.Exit("", exitDisabled)
			}
			return nil
		},
	}
}
