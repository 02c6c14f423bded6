package main

import (
	"fmt"
	"math"
	"os"
	"os/exec"
	"time"

	"github.com/urfave/cli/v2"

	"o2o/lab"
	"o2o/lab/kept"
	"o2o/lab/sandbox"
)

const keptCategory = "A lab to work in"

// readyTimeout allows for a few hundred routers with olsrd's default timers.
const readyTimeout = 3 * time.Minute

func labFlag() cli.Flag {
	return &cli.StringFlag{Name: "lab", Value: "default", Usage: "`NAME` of the lab, if you keep several up"}
}

// onLab completes a command that acts on a kept lab.
func onLab(c *cli.Command, action func(*cli.Context, *kept.Client) error) *cli.Command {
	c.Category, c.Flags = keptCategory, append(c.Flags, labFlag())
	c.Action = func(c *cli.Context) error {
		client, err := kept.Find(c.String("lab"))
		if err != nil {
			return err
		}
		return action(c, client)
	}
	return c
}

func keepCommands() []*cli.Command {
	return []*cli.Command{
		{
			Name: "check", ArgsUsage: "FILE", Usage: "check a topology file, without root",
			Category: keptCategory, Before: arguments(1, 1), Flags: meshFlags(), Action: check,
		},
		{
			Name: "up", ArgsUsage: "FILE", Usage: "start the lab of a topology file and keep it up until Ctrl-C",
			Category: keptCategory, Before: arguments(1, 1), Flags: append(meshFlags(), labFlag(), olsrdFlag()), Action: up,
		},
		onLab(&cli.Command{Name: "down", Usage: "end the lab", Before: arguments(0, 0)},
			func(_ *cli.Context, k *kept.Client) error { return k.Down() }),
		onLab(&cli.Command{Name: "nodes", Usage: "list the nodes with their addresses", Before: arguments(0, 0)},
			func(_ *cli.Context, k *kept.Client) error {
				table, err := k.Nodes()
				fmt.Print(table)
				return err
			}),
		onLab(&cli.Command{Name: "shell", ArgsUsage: "NODE", Usage: "open a shell on a node", Before: arguments(1, 1)}, shell),
		onLab(&cli.Command{Name: "exec", ArgsUsage: "NODE COMMAND...", Usage: "run a command on a node", Before: arguments(2, math.MaxInt)},
			func(c *cli.Context, k *kept.Client) error {
				command := c.Args().Tail()
				if len(command) > 1 && command[0] == "--" {
					command = command[1:]
				}
				return k.Exec(c.Args().First(), command)
			}),
		pageCommand(),
	}
}

func up(c *cli.Context) error {
	name := c.String("lab")
	if !sandbox.Inside() {
		if _, err := kept.Find(name); err == nil {
			return fmt.Errorf("a lab named %q is up already; end it with o2o-lab down, or give this one --lab NAME", name)
		}
	}
	programs, err := enterSandbox(c)
	if err != nil {
		return err
	}
	t, err := loadTopology(c)
	if err != nil {
		return err
	}
	listener, err := kept.Listen(c.Context, name)
	if err != nil {
		return err
	}
	l, err := lab.Start(t, programs)
	if err != nil {
		return err
	}
	fmt.Print(kept.Describe(l), remarks(t))
	go func() {
		if err := l.WaitReady(readyTimeout); err != nil {
			fmt.Fprintf(os.Stderr, "o2o-lab: %v\nThe lab stays up for you to look at. Ctrl-C ends it.\n", err)
			return
		}
		fmt.Printf("\nThe lab is ready. In another terminal: o2o-lab shell %s. Ctrl-C ends it.\n", l.Nodes[0].Name)
	}()
	ctx, stop := untilSignal(c.Context)
	defer stop()
	return kept.Serve(ctx, listener, l) // the sandbox takes the lab with it
}

func shell(c *cli.Context, k *kept.Client) error {
	node := c.Args().First()
	command := []string{"PS1=" + node + "# ", "sh"}
	if _, err := exec.LookPath("bash"); err == nil {
		command = []string{command[0], "bash", "--norc"} // an rc file would replace the prompt
	}
	return k.Exec(node, command)
}
