// Package usage gives the three programs the same answers to a wrong command line.
package usage

import (
	"fmt"

	"github.com/urfave/cli/v2"
)

// Errorf returns an error that points to the command's help.
func Errorf(c *cli.Context, format string, args ...any) error {
	return fmt.Errorf("%w; see %s --help", fmt.Errorf(format, args...), c.Command.HelpName)
}

// Strict makes an unknown command or flag, at any depth, an error of one line.
func Strict(app *cli.App) *cli.App {
	app.OnUsageError, app.Action = badFlag, orHelp(cli.ShowAppHelp)
	strict(app.Commands)
	return app
}

func strict(commands []*cli.Command) {
	for _, c := range commands {
		c.OnUsageError, c.HideHelpCommand = badFlag, true // or "h" could not be an argument
		if c.Action == nil {
			c.Action = orHelp(cli.ShowSubcommandHelp)
		}
		strict(c.Subcommands)
	}
}

func badFlag(c *cli.Context, err error, _ bool) error { return Errorf(c, "%w", err) }

func orHelp(help cli.ActionFunc) cli.ActionFunc {
	return func(c *cli.Context) error {
		if c.Args().Present() {
			return Errorf(c, "there is no command %q", c.Args().First())
		}
		return help(c)
	}
}
