package scenario

import (
	"fmt"
	"math"
	"slices"
	"time"

	"o2o/lab/internal/svg"
)

// plotStep is the time over which each point of a plot is averaged.
const plotStep = 250 * time.Millisecond

// A plot shows goodput over time, in panels on the same scales.
type plot struct {
	title  string
	panels []panel
}

type panel struct {
	title  string
	flows  [][]float64 // Mbit/s in each step, drawn stacked
	events []event
}

type event struct {
	at    time.Duration
	label string
}

// The layout, in pixels.
const (
	plotWidth, marginLeft, marginRight = 760, 56, 20
	headHeight, footHeight             = 56, 24
	panelHeight, panelHead, panelFoot  = 140, 26, 24
)

// canvas draws on one panel.
type canvas struct {
	*svg.Drawing
	top               float64
	seconds, megabits float64 // the ends of the axes
}

func (c canvas) x(seconds float64) float64 {
	return marginLeft + seconds/c.seconds*(plotWidth-marginLeft-marginRight)
}
func (c canvas) y(megabits float64) float64 { return c.top + panelHeight*(1-megabits/c.megabits) }

// stacked returns for each flow the sum of it and those before it.
func (p panel) stacked() (sums [][]float64) {
	for i, flow := range p.flows {
		sums = append(sums, slices.Clone(flow))
		for step := range flow {
			if i > 0 && step < len(sums[i-1]) {
				sums[i][step] += sums[i-1][step]
			}
		}
	}
	return sums
}

func (p plot) svg() string {
	c, flows := canvas{seconds: 1, megabits: 2}, 0
	for _, panel := range p.panels {
		flows = max(flows, len(panel.flows))
		for _, sums := range panel.stacked() {
			c.seconds = max(c.seconds, float64(len(sums))*plotStep.Seconds())
			for _, sum := range sums {
				c.megabits = max(c.megabits, 2*math.Ceil(sum/2))
			}
		}
	}
	const pitch = panelHead + panelHeight + panelFoot
	height := headHeight + len(p.panels)*pitch + footHeight
	c.Drawing = svg.New(plotWidth, height, marginLeft, p.title)
	for i := range flows {
		c.Key(float64(marginLeft+76*i), svg.Colour(i), fmt.Sprint("flow ", i+1))
	}
	for i, panel := range p.panels {
		c.top = float64(headHeight + i*pitch + panelHead)
		c.draw(panel)
	}
	c.Text(c.x(c.seconds/2), float64(height-10), `text-anchor="middle"`, "time (s)")
	return c.End()
}

func (c canvas) draw(p panel) {
	c.Text(marginLeft, c.top-8, `font-weight="bold"`, p.title)
	c.Text(-c.y(c.megabits/2), 20, `transform="rotate(-90)" text-anchor="middle"`, "goodput (Mbit/s)")
	for m := 0.0; m <= c.megabits; m += 2 {
		c.Line(c.x(0), c.y(m), c.x(c.seconds), c.y(m), `stroke="#ddd"`)
		c.Text(marginLeft-8, c.y(m)+4, `text-anchor="end"`, fmt.Sprint(m))
	}
	for s := 0.0; s <= c.seconds; s += 2 {
		c.Line(c.x(s), c.y(0), c.x(s), c.y(0)+4, `stroke="#000"`)
		c.Text(c.x(s), c.y(0)+17, `text-anchor="middle"`, fmt.Sprint(s))
	}
	for i, sums := range slices.Backward(p.stacked()) {
		fmt.Fprintf(c, `<path fill="%s" d="M%.1f %.1f`, svg.Colour(i), c.x(0), c.y(0))
		for step, sum := range sums {
			fmt.Fprintf(c, "V%.1fH%.1f", c.y(sum), c.x(float64(step+1)*plotStep.Seconds()))
		}
		fmt.Fprintf(c, `V%.1fz"/>`+"\n", c.y(0))
	}
	c.Line(c.x(0), c.y(0), c.x(c.seconds), c.y(0), `stroke="#000"`)
	for _, e := range p.events {
		x := c.x(e.at.Seconds())
		c.Line(x, c.top-18, x, c.y(0), `stroke="#000" stroke-dasharray="4 3"`)
		c.Text(x+4, c.top-8, "", e.label)
	}
}
