package main

import (
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestHelpIsTheLibrarys(t *testing.T) {
	lines := []string{"", "--help", "help", "help setup", "flow"}
	for _, c := range app().Commands {
		lines = append(lines, c.Name+" --help")
		for _, sub := range c.Subcommands {
			lines = append(lines, c.Name+" "+sub.Name+" --help")
		}
	}
	library := cli.HelpPrinter
	t.Cleanup(func() { cli.HelpPrinter = library })
	help := func(line string) string {
		var out strings.Builder
		o2o := app()
		o2o.Writer = &out
		if err := o2o.Run(strings.Fields("o2o " + line)); err != nil || out.Len() == 0 {
			t.Fatalf("o2o %s: printed %q, error %v", line, out.String(), err)
		}
		return out.String()
	}
	for _, line := range lines {
		cli.HelpPrinter = library
		want := help(line)
		cli.HelpPrinter = printHelp
		if got := help(line); got != want {
			t.Errorf("o2o %s prints\n%s\nand not\n%s", line, got, want)
		}
	}
}
