package usage

import (
	"slices"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestFlagsFirst(t *testing.T) {
	flags := []cli.Flag{&cli.BoolFlag{Name: "json"}, &cli.StringFlag{Name: "http"}}
	app := &cli.App{Commands: []*cli.Command{
		{Name: "run", Flags: flags}, {Name: "exec", Flags: flags},
		{Name: "flow", Flags: flags, Subcommands: []*cli.Command{{Name: "add", Flags: flags}}},
	}}
	for line, want := range map[string]string{
		"p":                            "p",
		"p flow":                       "p flow",
		"p nonsense a --json":          "p nonsense a --json",
		"p run a --json b":             "p run --json a b",
		"p run a --http=x -- --json":   "p run --http=x -- a --json",
		"p run a --http":               "p run --http",
		"p exec a ping -c 1":           "p exec a ping -c 1",
		"p flow add - --http x --json": "p flow add --http x --json -",
		"p flow --http x add a --json": "p flow --http x add --json a",
		"p flow --http":                "p flow --http",
	} {
		if got := strings.Join(FlagsFirst(app, strings.Fields(line), "exec"), " "); got != want {
			t.Errorf("%s: got %s", line, got)
		}
	}
}

func FuzzFlagsFirst(f *testing.F) {
	f.Add("run a --http x -- --json")
	app := &cli.App{Commands: []*cli.Command{{Name: "run", Flags: []cli.Flag{&cli.BoolFlag{Name: "json"}, &cli.StringFlag{Name: "http"}}}}}
	f.Fuzz(func(t *testing.T, line string) {
		args := append(strings.Fields("p "+line), "last") // so that no flag lacks its value
		if got := FlagsFirst(app, slices.Clone(args)); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(args))) {
			t.Errorf("%q has become %q", args, got)
		}
	})
}
