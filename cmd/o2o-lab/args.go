package main

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"o2o/internal/usage"
)

// flagsFirst moves a command's flags before its arguments, since the parser stops at the first
// argument and people write "run demo --json". It leaves exec alone, whose flags are another program's.
func flagsFirst(app *cli.App, args []string) []string {
	if len(args) < 3 || args[1] == "exec" || app.Command(args[1]) == nil {
		return args
	}
	var flags, words []string
	for rest := args[2:]; len(rest) > 0; rest = rest[1:] {
		switch arg := rest[0]; {
		case arg == "--":
			return slices.Concat(args[:2], flags, []string{"--"}, words, rest[1:])
		case len(arg) < 2 || arg[0] != '-':
			words = append(words, arg)
		case !takesValue(app.Command(args[1]), strings.TrimLeft(arg, "-")):
			flags = append(flags, arg)
		case len(rest) == 1:
			return slices.Concat(args[:2], flags, rest) // the parser says that the value is missing
		default:
			flags, rest = append(flags, arg, rest[1]), rest[1:]
		}
	}
	return slices.Concat(args[:2], flags, words)
}

func takesValue(c *cli.Command, name string) bool {
	return slices.ContainsFunc(c.Flags, func(f cli.Flag) bool {
		_, isSwitch := f.(*cli.BoolFlag)
		return !isSwitch && slices.Contains(f.Names(), name)
	})
}

// arguments checks that a command has from least to most arguments.
func arguments(least, most int) cli.BeforeFunc {
	return func(c *cli.Context) error {
		if c.NArg() < least || c.NArg() > most {
			return usage.Errorf(c, "usage: %s", strings.TrimSpace(c.Command.HelpName+" "+c.Command.ArgsUsage))
		}
		return nil
	}
}
