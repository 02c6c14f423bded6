package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"o2o/controller"
	"o2o/controller/api"
	"o2o/internal/usage"
	"o2o/internal/yamlfile"
)

func policyCommands() []*cli.Command {
	uci := &cli.BoolFlag{Name: "uci", Usage: "print static routes as uci commands, not ip commands"}
	return []*cli.Command{{
		Name: "policy", Usage: "send chosen traffic along chosen paths",
		Subcommands: []*cli.Command{
			{Name: "check", Usage: "exit 0 if a policy file is valid; needs no controller", ArgsUsage: "FILE", Action: checkPolicies},
			{
				Name: "plan", Usage: "show what a policy file would change; exit 0 if each policy could start", ArgsUsage: "FILE",
				Action: planPolicies, Flags: apiFlags(jsonFlag(), uci),
			},
			{Name: "list", Usage: "show the state of each policy", Action: listPolicies, Flags: apiFlags(jsonFlag())},
			{Name: "routes", Usage: "print the static routes that legacy routers need", Action: listRoutes, Flags: apiFlags(jsonFlag(), uci)},
		},
	}}
}

func draft(c *cli.Context) (api.PolicyDraft, error) {
	if c.NArg() != 1 {
		return api.PolicyDraft{}, usage.Errorf(c, "name one policy file")
	}
	text, err := yamlfile.Read(c.Args().First())
	return api.PolicyDraft{Name: c.Args().First(), Text: text}, err
}

func checkPolicies(c *cli.Context) error {
	d, err := draft(c)
	if err != nil {
		return err
	}
	count, err := controller.CheckPolicies(d)
	if err == nil {
		_, err = fmt.Printf("%s is valid; policies: %d\n", d.Name, count)
	}
	return err
}

func planPolicies(c *cli.Context) error {
	d, err := draft(c)
	if err != nil {
		return err
	}
	running, err := client(c)
	if err != nil {
		return err
	}
	plan, err := running.PlanPolicies(c.Context, d)
	if err != nil {
		return err
	}
	if err := show(c, plan, plan.Text(c.Bool("uci"))); err != nil {
		return err
	}
	return plan.Err(d.Name)
}

func fetchPolicies(c *cli.Context) (api.Policies, error) {
	running, err := client(c)
	if err != nil {
		return api.Policies{}, err
	}
	return running.Policies(c.Context)
}

func listPolicies(c *cli.Context) error {
	p, err := fetchPolicies(c)
	if err != nil {
		return err
	}
	return show(c, p, p.Text())
}

func listRoutes(c *cli.Context) error {
	p, err := fetchPolicies(c)
	if err != nil {
		return err
	}
	if p.File == "" {
		fmt.Fprint(c.App.ErrWriter, p.Text())
	}
	return show(c, p.Routes, p.Routes.Text(c.Bool("uci")))
}
