package usage

import (
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// FlagsFirst moves a command's flags before its arguments, since the parser stops at the first
// argument and people write "run demo --json". It leaves alone the commands that it is told to.
func FlagsFirst(app *cli.App, args []string, except ...string) []string {
	c, words := &cli.Command{Subcommands: app.Commands}, 1
	for ; len(c.Subcommands) > 0; words++ {
		if words >= len(args) || slices.Contains(except, args[words]) {
			return args
		}
		name, isFlag := strings.CutPrefix(args[words], "--")
		switch {
		case isFlag && takesValue(c, name):
			words++
		case isFlag:
		case c.Command(name) == nil:
			return args
		default:
			c = c.Command(name)
		}
	}
	return slices.Concat(args[:words], reorder(c, args[words:]))
}

func reorder(c *cli.Command, args []string) []string {
	var flags, words []string
	for ; len(args) > 0; args = args[1:] {
		switch arg := args[0]; {
		case arg == "--":
			return slices.Concat(flags, []string{"--"}, words, args[1:])
		case len(arg) < 2 || arg[0] != '-':
			words = append(words, arg)
		case !takesValue(c, strings.TrimLeft(arg, "-")):
			flags = append(flags, arg)
		case len(args) == 1:
			return append(flags, arg) // the parser says that the value is missing
		default:
			flags, args = append(flags, arg, args[1]), args[1:]
		}
	}
	return append(flags, words...)
}

func takesValue(c *cli.Command, name string) bool {
	return slices.ContainsFunc(c.Flags, func(f cli.Flag) bool {
		_, isSwitch := f.(*cli.BoolFlag)
		return !isSwitch && slices.Contains(f.Names(), name)
	})
}
