// Command o2o-lab runs a mesh of o2o routers in network namespaces on one machine.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/urfave/cli/v2"

	"o2o/internal/usage"
	"o2o/lab"
	"o2o/lab/sandbox"
)

// version is set by the linker.
var version = "dev"

func main() {
	app := &cli.App{
		Name:    "o2o-lab",
		Usage:   "run a mesh of o2o routers in network namespaces on this machine",
		Version: version,
		Description: "A lab needs root. It has no link to the host's network and leaves nothing behind.\n\n" +
			"   o2o-lab run demo\n" +
			"   o2o-lab up lab/topologies/line.yaml\n" +
			"   o2o-lab exec a o2o status            (from another terminal)",
		Commands: slices.Concat(measureCommands(), keepCommands(), linkCommands(), []*cli.Command{speakerCommand()}),
	}
	// The flags after exec's arguments are another program's.
	if err := usage.Strict(app).Run(usage.FlagsFirst(app, os.Args, "exec")); err != nil {
		fmt.Fprintln(os.Stderr, "o2o-lab:", err)
		os.Exit(1)
	}
}

func olsrdFlag() cli.Flag {
	return &cli.StringFlag{Name: "olsrd", Usage: "run the real olsrd at `PATH` instead of the built-in OLSR speaker"}
}

// enterSandbox returns only inside the sandbox, with the binaries that lie beside this one.
func enterSandbox(c *cli.Context) (lab.Programs, error) {
	self, err := os.Executable()
	if err != nil {
		return lab.Programs{}, err
	}
	return lab.Programs{Dir: filepath.Dir(self), Olsrd: c.String("olsrd")}, sandbox.Enter()
}

func untilSignal(ctx context.Context) (context.Context, context.CancelFunc) {
	return signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
}
