package main

import "github.com/urfave/cli/v2"

func flowCommands() []*cli.Command { return nil }
