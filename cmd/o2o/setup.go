package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"o2o/openwrt/setup"
)

// rootFlag lets tests put a router's /etc in a folder.
func rootFlag() cli.Flag {
	return &cli.StringFlag{Name: "root", Value: "/", Hidden: true}
}

func setupCommand() *cli.Command {
	return &cli.Command{
		Name:  "setup",
		Usage: "turn this OpenWrt router with olsrd into a hybrid node, or back",
		Description: "Prints the uci changes that move each mesh address to an internal port of Open vSwitch.\n" +
			"With --apply it makes them, and rolls back unless every link and routing daemon returns, also if\n" +
			"the session drops or the router restarts.",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "apply", Usage: "make the changes"},
			&cli.BoolFlag{Name: "undo", Usage: "make this a plain OLSR router again"},
			&cli.StringSliceFlag{Name: "controller", Usage: "use the controller at `ADDRESS[:PORT]`"},
			&cli.StringSliceFlag{Name: "control-subnet", Usage: "keep the controller from steering traffic to `SUBNET`"},
			&cli.StringSliceFlag{Name: "interface", Usage: "convert only this olsrd interface `NAME`"},
			&cli.StringFlag{Name: "transit", Usage: "`WHERE` OLSR transit goes: switch, kernel, or auto for the kernel while the firewall acts on it"},
			&cli.DurationFlag{Name: "timeout", Value: 3 * time.Minute, Usage: "the `TIME` that the neighbours have to return"},
			&cli.BoolFlag{Name: "force", Usage: "apply even if there is no neighbour to wait for"},
			// For the o2o-rollback init script.
			&cli.BoolFlag{Name: "recover", Hidden: true},
			&cli.BoolFlag{Name: "booting", Hidden: true},
			rootFlag(),
		},
		Action: runSetup,
	}
}

func runSetup(c *cli.Context) error {
	wishes := setup.Wishes{
		Interfaces: c.StringSlice("interface"), Controllers: c.StringSlice("controller"),
		ControlSubnets: c.StringSlice("control-subnet"), Transit: c.String("transit"),
	}
	var work func(context.Context, setup.Setup) error
	switch {
	case c.Bool("undo") && (c.Bool("apply") || len(wishes.Interfaces) > 0):
		return errors.New("--undo reverts the whole router; it does not go with --apply or --interface")
	case c.Bool("undo"):
		work = func(ctx context.Context, s setup.Setup) error { return s.Undo(ctx) }
	case c.Bool("apply"):
		work = func(ctx context.Context, s setup.Setup) error {
			return s.Apply(ctx, wishes, c.Duration("timeout"), c.Bool("force"))
		}
	case c.Bool("recover"):
		work = func(ctx context.Context, s setup.Setup) error {
			if c.IsSet("timeout") {
				s.Patience = c.Duration("timeout")
			}
			return s.Recover(ctx, c.Bool("booting"))
		}
	default:
		text, err := setup.Setup{Root: c.String("root")}.Describe(c.Context, wishes)
		fmt.Fprint(c.App.Writer, text)
		return err
	}
	return setup.Session(c.Context, c.String("root"), c.App.Writer, work)
}
