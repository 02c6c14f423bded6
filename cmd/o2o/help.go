package main

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"
)

// printHelp writes what the cli library's templates would. Packages are built without those,
// since text/template keeps the linker from dropping unused methods.
func printHelp(out io.Writer, _ string, subject any) {
	w := tabwriter.NewWriter(out, 1, 8, 2, ' ', 0)
	var sections []string
	section := func(title string, lines ...string) {
		if text := strings.Join(lines, "\n"); text != "" {
			sections = append(sections, title+":"+strings.ReplaceAll("\n"+text, "\n", "\n   ")+"\n")
		}
	}
	switch s := subject.(type) {
	case *cli.App:
		section("NAME", s.HelpName+" - "+s.Usage)
		section("USAGE", s.HelpName+" [global options] command [command options]")
		section("VERSION", s.Version)
		section("DESCRIPTION", s.Description)
		section("COMMANDS", commandLines(s.VisibleCommands())...)
		section("GLOBAL OPTIONS", flagLines(s.VisibleFlags())...)
	case *cli.Command:
		synopsis := s.HelpName
		if len(s.VisibleFlags()) > 0 {
			synopsis += " [command options]"
		}
		section("NAME", s.HelpName+" - "+s.Usage)
		section("USAGE", strings.TrimSpace(synopsis+" "+s.ArgsUsage))
		section("DESCRIPTION", s.Description)
		section("COMMANDS", commandLines(s.VisibleCommands())...)
		section("OPTIONS", flagLines(s.VisibleFlags())...)
	}
	fmt.Fprint(w, strings.Join(sections, "\n"))
	_ = w.Flush() // nobody is left to tell
}

func commandLines(commands []*cli.Command) (lines []string) {
	for _, c := range commands {
		lines = append(lines, strings.Join(c.Names(), ", ")+"\t"+c.Usage)
	}
	return lines
}

func flagLines(flags []cli.Flag) (lines []string) {
	for _, f := range flags {
		lines = append(lines, f.String())
	}
	return lines
}
