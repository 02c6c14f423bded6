package main

import (
	"net/netip"
	"strings"

	"github.com/urfave/cli/v2"

	"o2o/controller/api"
	"o2o/internal/usage"
)

func quarantineCommand() *cli.Command {
	return &cli.Command{
		Name: "quarantine", Usage: "cut a router's data traffic off, and keep paths away from it",
		Subcommands: []*cli.Command{
			{
				Name: "add", Usage: "put a router in quarantine", ArgsUsage: "ADDRESS",
				Flags: apiFlags(jsonFlag(), &cli.StringFlag{Name: "reason", Usage: "a `NOTE` for other operators"}),
				Action: withNode(func(c *cli.Context, controller api.Client, node netip.Addr) error {
					q, err := controller.Quarantine(c.Context, api.Quarantine{Node: node, Reason: c.String("reason")})
					if err != nil {
						return err
					}
					return show(c, q, q.Text())
				}),
			},
			{Name: "list", Usage: "list the routers in quarantine", Flags: apiFlags(jsonFlag()), Action: listQuarantine},
			{
				Name: "release", Usage: "end a router's quarantine", ArgsUsage: "ADDRESS", Flags: apiFlags(jsonFlag()),
				Action: withNode(func(c *cli.Context, controller api.Client, node netip.Addr) error {
					q, err := controller.Release(c.Context, node)
					if err != nil {
						return err
					}
					return show(c, q, q.Node.String()+" is released.\n")
				}),
			},
		},
	}
}

func withNode(do func(*cli.Context, api.Client, netip.Addr) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		node, err := netip.ParseAddr(c.Args().First())
		if err != nil || c.NArg() != 1 {
			return usage.Errorf(c, "give one router's IPv4 address")
		}
		controller, err := client(c)
		if err != nil {
			return err
		}
		return do(c, controller, node)
	}
}

func listQuarantine(c *cli.Context) error {
	controller, err := client(c)
	if err != nil {
		return err
	}
	list, err := controller.Quarantined(c.Context)
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, q := range list {
		text.WriteString(q.Text())
	}
	if len(list) == 0 {
		text.WriteString("No router is in quarantine.\n")
	}
	return show(c, list, text.String())
}
