// Package svg has what the lab's plots have in common.
package svg

import (
	"fmt"
	"html"
	"strings"
)

// A Drawing is an SVG document that is being written. Its coordinates are pixels.
type Drawing struct{ strings.Builder }

// New begins a drawing on white, with a title that starts at left.
func New(width, height int, left float64, title string) *Drawing {
	d := &Drawing{}
	fmt.Fprintf(d, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	fmt.Fprintf(d, "<title>%s</title>\n"+`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", html.EscapeString(title))
	d.Text(left, 22, `font-size="15" font-weight="bold"`, title)
	return d
}

// Text writes a label. Style holds attributes.
func (d *Drawing) Text(x, y float64, style, text string) {
	fmt.Fprintf(d, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, style, html.EscapeString(text))
}

// Line draws a line. Style holds attributes.
func (d *Drawing) Line(x1, y1, x2, y2 float64, style string) {
	fmt.Fprintf(d, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`+"\n", x1, y1, x2, y2, style)
}

// Key adds an item to the legend, which is under the title.
func (d *Drawing) Key(x float64, colour, label string) {
	d.Line(x, 42, x+14, 42, `stroke-width="10" stroke="`+colour+`"`)
	d.Text(x+19, 46, "", label)
}

// End returns the document.
func (d *Drawing) End() string { return d.String() + "</svg>\n" }

// Colour returns the colour of a series, counted from 0. They are Okabe and Ito's, which colour-blind readers can tell apart.
func Colour(series int) string {
	colours := [...]string{"#0072b2", "#e69f00", "#56b4e9", "#d55e00", "#009e73", "#cc79a7"}
	return colours[series%len(colours)]
}
