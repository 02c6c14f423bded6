package main

import (
	"fmt"
	"net"
	"os"

	"github.com/urfave/cli/v2"

	"o2o/lab/kept"
)

func pageCommand() *cli.Command {
	return onLab(&cli.Command{
		Name: "page", ArgsUsage: "[NODE]", Usage: "show a controller's web page in this machine's browser, until Ctrl-C", Before: arguments(0, 1),
		Flags: []cli.Flag{&cli.UintFlag{Name: "port", Value: 8653, Usage: "`PORT` on this machine's loopback; 0 takes a free one"}},
	}, page)
}

func page(c *cli.Context, k *kept.Client) error {
	node := c.Args().First()
	if node != "" {
		if err := k.Check(node); err != nil {
			return err
		}
	}
	listener, err := new(net.ListenConfig).Listen(c.Context, "tcp", fmt.Sprint("127.0.0.1:", c.Uint("port")))
	if err != nil {
		return fmt.Errorf("%w; choose another with --port", err)
	}
	if found, err := k.FindController(node); err != nil {
		fmt.Fprintln(os.Stderr, "o2o-lab:", err)
		fmt.Printf("Once it runs, its page is at http://%s/ until Ctrl-C.\n", listener.Addr())
	} else {
		fmt.Printf("The page of the controller on %s is at http://%s/ until Ctrl-C.\n", found, listener.Addr())
	}
	ctx, stop := untilSignal(c.Context)
	defer stop()
	return k.ServePage(ctx, listener, node)
}
