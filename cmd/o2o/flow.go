package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"o2o/agent/config"
	"o2o/agent/status"
	"o2o/request"
)

// flowCommand takes --config before its subcommand too, as after the name of any other command.
func flowCommand() *cli.Command {
	flags := func() []cli.Flag { return []cli.Flag{configFlag()} }
	command := request.Command(flags, func(c *cli.Context) (request.Service, error) {
		path := config.DefaultPath
		for _, level := range c.Lineage() {
			if level.IsSet("config") {
				path = level.String("config")
				break
			}
		}
		return request.Caller(func(ctx context.Context, call []byte) ([]byte, error) {
			reply, err := status.Call(ctx, config.Socket(path), call)
			if err != nil && !errors.Is(err, status.ErrNotPassed) && c.Command.Name != "list" {
				err = fmt.Errorf("%w; `o2o flow list` shows whether the change was made", err)
			}
			return reply, err
		}), nil
	})
	command.Flags = flags()
	return command
}
