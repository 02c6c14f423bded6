package main

import (
	"encoding"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"o2o/lab"
	"o2o/lab/kept"
)

func linkCommands() []*cli.Command {
	channel := &cli.StringFlag{Name: "channel", Usage: "only on the channel `NAME`, not on all that the two share"}
	return []*cli.Command{
		onLab(&cli.Command{
			Name: "cut", ArgsUsage: "A B", Usage: "make two routers deaf to each other",
			Before: arguments(2, 2), Flags: []cli.Flag{channel},
		}, func(c *cli.Context, k *kept.Client) error {
			return k.SetLink(lab.Link{A: c.Args().Get(0), B: c.Args().Get(1), Channel: c.String("channel"), Loss: 100})
		}),
		onLab(&cli.Command{
			Name: "impair", ArgsUsage: "A B", Usage: "set a link's loss and rate; what is not given is perfect",
			Before: arguments(2, 2), Flags: []cli.Flag{
				&cli.StringFlag{Name: "loss", Usage: "lose `PERCENT` of the frames each way, such as 10%"},
				&cli.StringFlag{Name: "rate", Usage: "limit each way to `RATE`, such as 4mbit"},
				channel,
			},
		}, impair),
		onLab(&cli.Command{Name: "restore", ArgsUsage: "A B", Usage: "put a link back as the topology has it", Before: arguments(2, 2)},
			func(c *cli.Context, k *kept.Client) error { return k.Restore(c.Args().Get(0), c.Args().Get(1)) }),
		onLab(&cli.Command{
			Name: "radio", ArgsUsage: "NODE on|off", Usage: "switch a router's radio on or off",
			Before: arguments(2, 2), Flags: []cli.Flag{&cli.IntFlag{Name: "number", Usage: "which radio, counted from 0"}},
		}, func(c *cli.Context, k *kept.Client) error {
			state := c.Args().Get(1)
			if state != "on" && state != "off" {
				return fmt.Errorf("%q: must be on or off", state)
			}
			return k.SetRadio(c.Args().First(), c.Int("number"), state == "on")
		}),
	}
}

func impair(c *cli.Context, k *kept.Client) error {
	read := func(flag string, into encoding.TextUnmarshaler) error {
		if !c.IsSet(flag) {
			return nil
		}
		if err := into.UnmarshalText([]byte(c.String(flag))); err != nil {
			return fmt.Errorf("--%s %q: %w", flag, c.String(flag), err)
		}
		return nil
	}
	link := lab.Link{A: c.Args().Get(0), B: c.Args().Get(1), Channel: c.String("channel")}
	if err := errors.Join(read("loss", &link.Loss), read("rate", &link.Rate)); err != nil {
		return err
	}
	return k.SetLink(link)
}
