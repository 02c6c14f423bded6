package share

import (
	"fmt"
	"strings"
)

func (m metric) mean(c Cell) string { return fmt.Sprintf("%.*f", m.digits, m.in(c).mean) }
func (m metric) show(c Cell) string {
	return fmt.Sprintf("%s ± %.*f", m.mean(c), m.digits, m.in(c).spread)
}

// gained returns a cell's gain over OLSR alone, if that is known.
func (r Results) gained(m metric, c Cell) string {
	alone, found := r.baseline(c)
	if !found {
		return ""
	}
	g := m.gain(c, alone)
	return fmt.Sprintf("%+.1f ± %.1f", g.mean, g.spread)
}

// verdict returns a cell's gain in throughput, and the metrics in which it is worse than OLSR alone.
func (r Results) verdict(c Cell) (gained, worse string) {
	var names []string
	for _, comparison := range r.compare(c) {
		if comparison.worse() {
			names = append(names, comparison.Metric)
		}
	}
	return r.gained(throughput, c), strings.Join(names, ", ")
}

// line tells of one cell.
func (r Results) line(c Cell) string {
	text := c.String() + ":"
	for _, m := range []metric{throughput, loss, delay, olsr, openFlow, cpu} {
		text += fmt.Sprintf(" %s %s %s;", m.name, m.show(c), m.unit)
	}
	gained, worse := r.verdict(c)
	if gained != "" {
		text += fmt.Sprintf(" %s detours; gain %s %%;", detours.mean(c), gained)
	}
	if worse != "" {
		text += " WORSE in " + worse
	}
	return strings.TrimSuffix(text, ";")
}

// tables returns all cells in Markdown.
func (r Results) tables() string {
	var b strings.Builder
	row := func(fields ...string) { b.WriteString("| " + strings.Join(fields, " | ") + " |\n") }
	for _, mobile := range []bool{false, true} {
		fmt.Fprintf(&b, "### Routers %s\n\n", map[bool]string{false: "at rest", true: "in motion"}[mobile])
		row("Routers", "Hybrid", "Throughput (Mbit/s)", "Gain (%)", "In the second half (%)", "Loss (%)", "Delay (ms)",
			"OLSR (B/s)", "OpenFlow (B/s)", "ARP (B/s)", "Detours", "Connected (%)", "CPU (%)", "Worse in")
		b.WriteString(strings.Repeat("|--:", 13) + "|---|\n")
		for _, c := range r {
			if c.Mobile != mobile {
				continue
			}
			ours := func(text string) string {
				if c.Percent == 0 {
					return ""
				}
				return text
			}
			gained, worse := r.verdict(c)
			row(fmt.Sprint(c.Routers), fmt.Sprint(c.Percent, "%"), throughput.show(c), gained, r.gained(settled, c), loss.show(c), delay.show(c),
				olsr.show(c), ours(openFlow.show(c)), arp.mean(c), ours(detours.mean(c)), ours(connected.mean(c)), cpu.mean(c), worse)
		}
		b.WriteString("\n")
	}
	return strings.TrimSuffix(b.String(), "\n")
}
