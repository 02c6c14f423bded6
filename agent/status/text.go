package status

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"o2o/internal/bitrate"
)

// So much of each list fits one screen; the JSON has all.
const shownControllers, shownNeighbours, shownChanges = 4, 6, 4

// WriteText writes the status as one screen.
func (s Status) WriteText(out io.Writer, now time.Time) error {
	var b strings.Builder
	section := func(title string, rows ...string) {
		var table strings.Builder
		w := tabwriter.NewWriter(&table, 0, 0, 2, ' ', 0)
		fmt.Fprintln(w, strings.Join(rows, "\n"))
		_ = w.Flush() // into memory
		for row := range strings.Lines(table.String()) {
			fmt.Fprintf(&b, "%-12s%s\n", title, strings.TrimRight(row, " \n"))
			title = ""
		}
	}
	section("Mode", fmt.Sprintf("%s for %s: %s", s.Mode, span(now.Sub(s.Since)), s.Reason))
	section("Controller", s.controllerRows(now)...)
	section("Radios", rows(s.Radios, Radio.row)...)
	if len(s.Queues) > 0 {
		section("Queues", queueRow(s.Queues))
	}
	section("Neighbours", s.neighbourRows()...)
	if row := s.Exit.row(); row != "" {
		section("Internet", row)
	}
	tcam := fmt.Sprintf("%d of %d controller rules", s.TCAM.Used, s.TCAM.Size)
	if s.TCAM.Kept > 0 {
		tcam += fmt.Sprintf("; %d kept from a lost controller, for %s at most", s.TCAM.Kept, span(s.TCAM.KeptUntil.Sub(now)))
	}
	if s.Program.Unmatchable > 0 {
		tcam += fmt.Sprintf("; %d can never match", s.Program.Unmatchable)
	}
	section("TCAM", tcam)
	if s.Program.Refused > 0 {
		section("Refused", s.Program.refusalRows()...)
	}
	section("SRAM", fmt.Sprintf("%d of %d emergency rules", s.SRAM.Used, s.SRAM.Size))
	if s.Transit.Kernel && s.Transit.Firewall != "" {
		section("Transit", "through the kernel, because "+s.Transit.Firewall)
	}
	section("Repair", s.Repair.rows(now)...)
	if s.System != (System{}) {
		section("System", s.System.row())
	}
	if p := s.PacketIn; p != (PacketIn{}) {
		section("Packet-in", fmt.Sprintf("%d sent; by OLSR instead: %d unanswered, %d over the limit", p.Sent, p.Late, p.Limited))
	}
	if s.ModeChanges > 0 {
		recent := slices.Clone(s.Changes[max(0, len(s.Changes)-min(s.ModeChanges, shownChanges)):])
		slices.Reverse(recent)
		section("Changes", rows(recent, func(c Change) string { return fmt.Sprintf("%s ago\t%s\t%s", span(now.Sub(c.At)), c.Mode, c.Reason) })...)
	}
	for _, warning := range s.Warnings {
		fmt.Fprintf(&b, "\nWarning: %s\n", warning)
	}
	_, err := io.WriteString(out, b.String())
	return err
}

func (r Radio) row() string {
	row := fmt.Sprintf("%s\t%s\t%s\t%s", r.Device, r.Interface, cmp.Or(r.Address, "no address"), r.State)
	if r.Shaped {
		row += ", shaped to " + bitrate.Rate(r.Rate).String()
	}
	if r.RxRate+r.TxRate > 0 {
		row += fmt.Sprintf("; in %s, out %s", rounded(r.RxRate), rounded(r.TxRate))
	}
	return row
}

// rounded keeps whole kbit/s, or tenths of Mbit/s.
func rounded(rate int64) bitrate.Rate {
	r, step := bitrate.Rate(rate), bitrate.Kbit
	if r >= bitrate.Mbit {
		step = bitrate.Mbit / 10
	}
	return (r + step/2) / step * step
}

// queueRow goes from the best rank to the worst.
func queueRow(queues []Queue) string {
	queues = slices.SortedStableFunc(slices.Values(queues), func(a, b Queue) int { return cmp.Compare(a.Rank, b.Rank) })
	row := "DSCP "
	for i, q := range queues {
		if i > 0 && q.Rank != queues[i-1].Rank {
			row += "; then "
		} else if i > 0 {
			row += ", "
		}
		if row += fmt.Sprint(q.DSCP); q.Weight > 1 {
			row += fmt.Sprintf(" (weight %d)", q.Weight)
		}
	}
	return row
}

func (s System) row() string {
	row := fmt.Sprintf("CPU %d%%, memory %d%%", s.CPUPercent, s.MemoryPercent)
	if s.BatteryPercent != nil {
		row += fmt.Sprintf(", battery %d%%", *s.BatteryPercent)
	}
	return row
}

// controllerRows puts the master first.
func (s Status) controllerRows(now time.Time) []string {
	master := func(c Candidate) bool { return c.Address == s.Controller.Address }
	return atMost(shownControllers, rows(first(s.Controllers, master), func(c Candidate) string {
		state := cmp.Or(c.Problem, "standing by")
		if c.Problem == "" && c.Unfit != "" {
			state = "is on trial: it " + c.Unfit
		}
		switch {
		case master(c):
			state = fmt.Sprintf("round trip %.1f ms", s.Controller.RoundTripMS)
			if s.Controller.TLS {
				state += ", TLS"
			}
		case !c.HeldUntil.IsZero():
			state += "; held off for " + span(c.HeldUntil.Sub(now))
		case c.RoundTripMS > 0:
			state += fmt.Sprintf(", round trip %.1f ms", c.RoundTripMS)
		}
		if c.Discovered {
			state += " (discovered)"
		}
		return c.Address + "\t" + state
	}))
}

// neighbourRows puts the neighbours with a problem first.
func (s Status) neighbourRows() []string {
	return atMost(shownNeighbours, rows(first(s.Neighbours, func(n Neighbour) bool { return n.State != "up" || n.Weak }), func(n Neighbour) string {
		if n.Steered {
			n.State += ", steered to"
		}
		if n.SignalDBm != 0 {
			n.State += fmt.Sprintf(", %d dBm", n.SignalDBm)
		}
		if n.Weak {
			n.State += " (weak)"
		}
		if n.BitRate != 0 {
			n.State += ", " + rounded(n.BitRate).String()
		}
		return fmt.Sprintf("%s\t%s\t%s\t%s", n.Address, cmp.Or(n.MAC, "no MAC"), n.Interface, n.State)
	}))
}

// first returns items with the chosen ones moved to the front.
func first[T any](items []T, chosen func(T) bool) []T {
	front := slices.DeleteFunc(slices.Clone(items), func(item T) bool { return !chosen(item) })
	return append(front, slices.DeleteFunc(slices.Clone(items), chosen)...)
}

func atMost(n int, list []string) []string {
	if len(list) > n {
		return append(list[:n-1], fmt.Sprintf("and %d more; see --json", len(list)-n+1))
	}
	return list
}

func rows[T any](items []T, row func(T) string) (list []string) {
	for _, item := range items {
		list = append(list, row(item))
	}
	if list == nil {
		return []string{"none"}
	}
	return list
}

// span writes a duration in its two largest units.
func span(d time.Duration) string {
	switch s := int64(max(d, 0).Round(time.Second) / time.Second); {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	default:
		return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
	}
}
