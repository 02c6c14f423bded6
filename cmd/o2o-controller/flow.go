package main

import (
	"strings"

	"github.com/urfave/cli/v2"

	"o2o/controller/api"
	"o2o/internal/usage"
	"o2o/request"
)

func flowCommands() []*cli.Command {
	return []*cli.Command{
		request.Command(func() []cli.Flag { return apiFlags() }, func(c *cli.Context) (request.Service, error) { return client(c) }),
		{
			Name: "priorities", Usage: "show or switch the policy of priorities", ArgsUsage: "[sf-sp|mf-sp|mf-mp|off]",
			Action: priorities, Flags: apiFlags(jsonFlag()),
		},
	}
}

func priorities(c *cli.Context) error {
	if c.NArg() > 1 {
		return usage.Errorf(c, "give one policy")
	}
	controller, err := client(c)
	if err != nil {
		return err
	}
	var p api.Priorities
	if c.Args().Present() {
		p, err = controller.SetPriorities(c.Context, api.Priorities{Policy: api.PriorityPolicy(strings.ToLower(c.Args().First()))})
	} else {
		p, err = controller.Priorities(c.Context)
	}
	if err != nil {
		return err
	}
	return show(c, p, p.Text())
}
