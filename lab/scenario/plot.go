package scenario

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
	"time"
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

// colours are Okabe and Ito's, which colour-blind readers can tell apart.
var colours = [...]string{"#0072b2", "#e69f00", "#56b4e9", "#d55e00", "#009e73", "#cc79a7"}

// canvas draws on one panel.
type canvas struct {
	*strings.Builder
	top               float64
	seconds, megabits float64 // the ends of the axes
}

func (c canvas) x(seconds float64) float64 {
	return marginLeft + seconds/c.seconds*(plotWidth-marginLeft-marginRight)
}
func (c canvas) y(megabits float64) float64 { return c.top + panelHeight*(1-megabits/c.megabits) }

func (c canvas) text(x, y float64, style, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, style, html.EscapeString(text))
}

func (c canvas) line(x1, y1, x2, y2 float64, style string) {
	fmt.Fprintf(c, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`+"\n", x1, y1, x2, y2, style)
}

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
	c, flows := canvas{Builder: &strings.Builder{}, seconds: 1, megabits: 2}, 0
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
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`+"\n", plotWidth, height)
	fmt.Fprintf(c, "<title>%s</title>\n"+`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", html.EscapeString(p.title))
	c.text(marginLeft, 22, `font-size="15" font-weight="bold"`, p.title)
	for i := range flows {
		x := float64(marginLeft + 76*i)
		c.line(x, 42, x+14, 42, `stroke-width="10" stroke="`+colours[i%len(colours)]+`"`)
		c.text(x+19, 46, "", fmt.Sprint("flow ", i+1))
	}
	for i, panel := range p.panels {
		c.top = float64(headHeight + i*pitch + panelHead)
		c.draw(panel)
	}
	c.text(c.x(c.seconds/2), float64(height-10), `text-anchor="middle"`, "time (s)")
	return c.String() + "</svg>\n"
}

func (c canvas) draw(p panel) {
	c.text(marginLeft, c.top-8, `font-weight="bold"`, p.title)
	c.text(-c.y(c.megabits/2), 20, `transform="rotate(-90)" text-anchor="middle"`, "goodput (Mbit/s)")
	for m := 0.0; m <= c.megabits; m += 2 {
		c.line(c.x(0), c.y(m), c.x(c.seconds), c.y(m), `stroke="#ddd"`)
		c.text(marginLeft-8, c.y(m)+4, `text-anchor="end"`, fmt.Sprint(m))
	}
	for s := 0.0; s <= c.seconds; s += 2 {
		c.line(c.x(s), c.y(0), c.x(s), c.y(0)+4, `stroke="#000"`)
		c.text(c.x(s), c.y(0)+17, `text-anchor="middle"`, fmt.Sprint(s))
	}
	for i, sums := range slices.Backward(p.stacked()) {
		fmt.Fprintf(c, `<path fill="%s" d="M%.1f %.1f`, colours[i%len(colours)], c.x(0), c.y(0))
		for step, sum := range sums {
			fmt.Fprintf(c, "V%.1fH%.1f", c.y(sum), c.x(float64(step+1)*plotStep.Seconds()))
		}
		fmt.Fprintf(c, `V%.1fz"/>`+"\n", c.y(0))
	}
	c.line(c.x(0), c.y(0), c.x(c.seconds), c.y(0), `stroke="#000"`)
	for _, e := range p.events {
		x := c.x(e.at.Seconds())
		c.line(x, c.top-18, x, c.y(0), `stroke="#000" stroke-dasharray="4 3"`)
		c.text(x+4, c.top-8, "", e.label)
	}
}
