// Command o2o is the agent that makes an OLSR mesh router a hybrid SDN node,
// and the tools to inspect it.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"

	"o2o/agent/config"
	"o2o/internal/usage"
)

// version is set by the build.
var version = "unreleased"

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	cli.HelpPrinter = printHelp
	o2o := app()
	err := o2o.RunContext(ctx, usage.FlagsFirst(o2o, os.Args))
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "o2o:", strings.ReplaceAll(err.Error(), "\n", "\no2o: "))
		os.Exit(1)
	}
}

func app() *cli.App {
	commands := []*cli.Command{
		runCommand(),
		statusCommand(),
		rulesCommand(),
		explainCommand(),
		flowCommand(),
		metricsCommand(),
		checkCommand(),
		setupCommand(),
		doctorCommand(),
	}
	for _, c := range commands {
		if c.ArgsUsage == "" && c.Before == nil && len(c.Subcommands) == 0 {
			c.Before = noArguments
		}
	}
	return usage.Strict(&cli.App{
		Name:  "o2o",
		Usage: "make an OLSR mesh router a hybrid SDN node",
		Description: "The agent mirrors the kernel's routes into Open vSwitch, lets an OpenFlow controller steer\n" +
			"data traffic, and falls back to OLSR when the controller is lost. Start with `o2o status`.",
		Version:  fmt.Sprintf("%s (%s, %s/%s)", version, runtime.Version(), runtime.GOOS, runtime.GOARCH),
		Commands: commands,
	})
}

func noArguments(c *cli.Context) error {
	if c.Args().Present() {
		return usage.Errorf(c, "unexpected argument %q", c.Args().First())
	}
	return nil
}

func configFlag() cli.Flag {
	return &cli.StringFlag{Name: "config", Value: config.DefaultPath, Usage: "read the configuration from `FILE`", TakesFile: true}
}

func loadConfig(c *cli.Context) (config.Config, error) { return config.Load(c.String("config")) }
