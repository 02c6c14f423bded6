package request

import (
	"fmt"
	"net/netip"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
)

// printable keeps another host's text from giving orders to a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return '?'
		}
		return r
	}, s)
}

func join[T fmt.Stringer](items []T, separator string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = item.String()
	}
	return strings.Join(words, separator)
}

func withPort(addresses string, port uint16) string {
	if port == 0 {
		return addresses
	}
	return fmt.Sprintf("%s:%d", addresses, port)
}

// From returns the source and its port for a person to read.
func (s Spec) From() string { return withPort(s.Source.String(), s.SourcePort) }

// To returns the receivers and their port for a person to read.
func (s Spec) To() string { return withPort(join(s.Receivers, ","), s.DestinationPort) }

// End returns when a Spec with a Start is over, or the zero Time if it never is.
func (s Spec) End() time.Time {
	if s.Duration == 0 {
		return time.Time{}
	}
	return s.Start.Add(time.Duration(s.Duration) * time.Second)
}

// way writes the links as chains of routers.
func (r Request) way() string {
	if len(r.Links) == 0 {
		return join(r.Path, " ")
	}
	var b strings.Builder
	var last netip.Addr
	for i, l := range r.Links {
		if i > 0 && l[0] != last {
			b.WriteString(", ")
		}
		if l[0] != last {
			b.WriteString(l[0].String())
		}
		last = l[1]
		b.WriteString(" > " + last.String())
	}
	return b.String()
}

func (r Request) state() string {
	if r.Why == "" {
		return string(r.State)
	}
	return fmt.Sprintf("%s: %s", r.State, r.Why)
}

func (r Request) until() string {
	if r.Duration == 0 {
		return "further notice"
	}
	return r.End().UTC().Format(time.RFC3339)
}

// table aligns rows of cells.
func table(rows [][]string) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = printable(row[i])
		}
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush() // a strings.Builder does not fail
	return b.String()
}

func (r Request) text() string {
	priority := fmt.Sprintf("%d (%s)", r.Priority, r.Kind)
	if r.DSCP != 0 {
		priority += fmt.Sprintf(", DSCP %d", r.DSCP)
	}
	rows := [][]string{
		{"Request", fmt.Sprint(r.ID)}, {"State", r.state()},
		{"Traffic", fmt.Sprintf("%s from %s to %s", r.Protocol, r.From(), r.To())}, {"Priority", priority},
	}
	if len(r.Path) > 0 {
		rows = append(rows, []string{"Path", fmt.Sprintf("%s (by %s)", r.way(), r.Choice)})
	}
	if len(r.Branches) > 0 {
		rows = append(rows, []string{"Copied at", join(r.Branches, " ")})
	}
	if r.Rate != 0 {
		rows = append(rows, []string{"Rate", r.Rate.String()})
	}
	return table(append(rows, []string{"Time", fmt.Sprintf("from %s until %s", r.Start.UTC().Format(time.RFC3339), r.until())}))
}

func listText(list []Request) string {
	if len(list) == 0 {
		return "There are no requests.\n"
	}
	rows := [][]string{{"ID", "PROTO", "FROM", "TO", "PRIORITY", "UNTIL", "STATE", "PATH"}}
	notes := ""
	for _, r := range list {
		rows = append(rows, []string{
			fmt.Sprint(r.ID), r.Protocol.String(), r.From(), r.To(), fmt.Sprintf("%d %s", r.Priority, r.Kind), r.until(), string(r.State), r.way(),
		})
		if r.Why != "" {
			notes += fmt.Sprintf("%d: %s\n", r.ID, printable(r.Why))
		}
	}
	if notes != "" {
		notes = "\n" + notes
	}
	return table(rows) + notes
}
