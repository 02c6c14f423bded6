// Command o2o-lab runs a mesh of o2o routers in network namespaces on one machine.
package main

import (
	"fmt"
	"os"

	"github.com/urfave/cli/v2"
)

// version is set by the linker.
var version = "dev"

func main() {
	app := &cli.App{
		Name:     "o2o-lab",
		Usage:    "run a mesh of o2o routers in network namespaces on this machine",
		Version:  version,
		Commands: []*cli.Command{speakerCommand()},
	}
	if err := app.Run(os.Args); err != nil {
		fmt.Fprintln(os.Stderr, "o2o-lab:", err)
		os.Exit(1)
	}
}
