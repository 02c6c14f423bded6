package main

import (
	"fmt"
	"os"

	"github.com/urfave/cli/v2"

	"o2o/lab"
)

func meshFlags() []cli.Flag {
	const category = "For a real mesh, as NetJSON, jsoninfo, txtinfo, meshviewer or meshnet-lab:"
	return []cli.Flag{
		&cli.StringFlag{Name: "hybrid", Value: "100%", Usage: "`SHARE` of routers that run the agent", Category: category},
		&cli.Uint64Flag{Name: "seed", Usage: "`NUMBER` that picks them", Category: category},
		&cli.BoolFlag{Name: "loss", Usage: "lose frames as the file's link quality says", Category: category},
		&cli.StringFlag{Name: "controller", Usage: "`NODE` on which the agents expect a controller", DefaultText: "the most central", Category: category},
	}
}

// loadTopology reads the file that is the command's argument.
func loadTopology(c *cli.Context) (lab.Topology, error) {
	var percent lab.Loss
	if err := percent.UnmarshalText([]byte(c.String("hybrid"))); err != nil {
		return lab.Topology{}, fmt.Errorf("--hybrid %q %w", c.String("hybrid"), err)
	}
	return lab.Load(c.Args().First(), lab.Import{
		Legacy: 1 - float64(percent)/100, Seed: c.Uint64("seed"), Loss: c.Bool("loss"), Controller: c.String("controller"),
	})
}

func check(c *cli.Context) error {
	t, err := loadTopology(c)
	if err != nil {
		return err
	}
	fmt.Printf("valid: %d nodes, %d links\n%s", len(t.Nodes), len(t.Links), remarks(t))
	if err := t.CheckHost(); err != nil { // no fault of the file's
		fmt.Fprintln(os.Stderr, "o2o-lab:", err)
	}
	return nil
}

// remarks tells what one cannot see at a glance in a large file.
func remarks(t lab.Topology) (text string) {
	for _, note := range t.Notes {
		text += "Note: " + note + "\n"
	}
	if parts := t.Partitions(); len(parts) > 1 {
		text += fmt.Sprintf("The mesh is in %d partitions; the largest has %d routers.\n", len(parts), len(parts[0]))
	}
	if name := t.ControllerNode(); name != "" {
		text += fmt.Sprintf("The agents expect a controller on node %s.\n", name)
	}
	return text
}
