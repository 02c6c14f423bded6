package share

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"o2o/lab/internal/svg"
)

// The layout, in pixels.
const (
	plotWidth, plotHeight = 760, 330
	panelLeft, panelPitch = 62, 354
	panelTop, panelFoot   = 84, 284
	panelWidth            = 324
)

// plot draws a metric over the size of the mesh, as bars with one standard deviation each way: at rest on the left, in motion on the right.
func (r Results) plot(m metric) string {
	var sizes, percents []int
	highest := 0.0
	for _, c := range r {
		sizes, percents, highest = append(sizes, c.Routers), append(percents, c.Percent), max(highest, m.in(c).mean+m.in(c).spread)
	}
	sizes, percents = sortedSet(sizes), sortedSet(percents)
	tick := tickFor(highest)
	ticks := max(1, math.Ceil(highest/tick))
	y := func(v float64) float64 { return panelFoot - (panelFoot-panelTop)*max(v, 0)/(ticks*tick) }
	colour := func(percent int) string {
		if percent == 0 {
			return "#999"
		}
		return svg.Colour(max(0, slices.Index(percents, percent)-1))
	}

	d := svg.New(plotWidth, plotHeight, panelLeft, strings.ToUpper(m.name[:1])+m.name[1:]+" by the share of hybrid routers")
	for i, percent := range percents {
		d.Key(float64(panelLeft+110*i), colour(percent), shareName(percent))
	}
	d.Text(-(panelTop+panelFoot)/2, 16, `transform="rotate(-90)" text-anchor="middle"`, fmt.Sprintf("%s (%s)", m.name, m.unit))
	for panel, mobile := range []bool{false, true} {
		left := float64(panelLeft + panel*panelPitch)
		d.Text(left, panelTop-10, `font-weight="bold"`, mobilityName(mobile))
		d.Text(left+panelWidth/2, plotHeight-10, `text-anchor="middle"`, "routers")
		for i := range int(ticks) + 1 {
			v := float64(i) * tick
			if d.Line(left, y(v), left+panelWidth, y(v), `stroke="#ddd"`); panel == 0 {
				d.Text(left-8, y(v)+4, `text-anchor="end"`, fmt.Sprintf("%.6g", v))
			}
		}
		group := panelWidth / float64(len(sizes))
		bar := group / float64(len(percents)+1)
		for i, routers := range sizes {
			d.Text(left+(float64(i)+0.5)*group, panelFoot+17, `text-anchor="middle"`, fmt.Sprint(routers))
			for j, percent := range percents {
				if c, found := r.find(routers, percent, mobile); found {
					x, s := left+float64(i)*group+float64(j+1)*bar, m.in(c)
					d.Line(x, y(0), x, y(s.mean), fmt.Sprintf(`stroke-width="%.1f" stroke="%s"`, bar-1, colour(percent)))
					d.Line(x, y(s.mean-s.spread), x, y(s.mean+s.spread), `stroke="#000"`)
				}
			}
		}
		d.Line(left, y(0), left+panelWidth, y(0), `stroke="#000"`)
	}
	return d.End()
}

// tickFor returns 1, 2 or 5 times a power of ten, such that at most seven of them reach highest.
func tickFor(highest float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(max(highest, 0.01)/7)))
	for _, factor := range []float64{1, 2, 5} {
		if 7*factor*power >= highest {
			return factor * power
		}
	}
	return 10 * power
}
