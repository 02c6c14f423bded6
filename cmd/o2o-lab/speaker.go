package main

import (
	"fmt"
	"net/netip"

	"github.com/urfave/cli/v2"

	"o2o/olsr/speaker"
)

// speakerCommand is how a lab starts OLSR inside a router's namespace.
func speakerCommand() *cli.Command {
	return &cli.Command{
		Name:   "speaker",
		Hidden: true,
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "interface", Required: true},
			&cli.StringSliceFlag{Name: "hna"},
			&cli.DurationFlag{Name: "hello"},
			&cli.DurationFlag{Name: "validity"},
			&cli.DurationFlag{Name: "tc"},
			&cli.DurationFlag{Name: "tc-validity"},
			&cli.StringFlag{Name: "jsoninfo"},
		},
		Action: func(c *cli.Context) error {
			cfg := speaker.Config{
				Interfaces:    c.StringSlice("interface"),
				HelloInterval: c.Duration("hello"), HelloValidity: c.Duration("validity"),
				TCInterval: c.Duration("tc"), TCValidity: c.Duration("tc-validity"),
				JSONInfo: c.String("jsoninfo"),
			}
			for _, text := range c.StringSlice("hna") {
				prefix, err := netip.ParsePrefix(text)
				if err != nil {
					return fmt.Errorf("--hna: %w", err)
				}
				cfg.HNA = append(cfg.HNA, prefix)
			}
			ctx, stop := untilSignal(c.Context)
			defer stop()
			return speaker.Run(ctx, cfg)
		},
	}
}
