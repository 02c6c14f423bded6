package api

import (
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"
)

func joined[T any](items []T, separator string) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, separator)
}

const policyHeads = "NAME\tSOURCE\tDESTINATION\tTRAFFIC\tPATH\tALIAS"

func (p Policy) row() string {
	traffic, alias := p.Protocol, "-"
	if len(p.SourcePorts) > 0 {
		traffic += " from " + joined(p.SourcePorts, ",")
	}
	if len(p.Ports) > 0 {
		traffic += " to " + joined(p.Ports, ",")
	}
	if p.Alias.IsValid() {
		alias = p.Alias.String()
	}
	return fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s", p.Name, p.Source, p.Destination, traffic, joined(p.Path, " "), alias)
}

// Text returns the policies for a person to read.
func (p Policies) Text() string {
	if p.File == "" {
		return "There is no policy file. Name one under policies in the controller's settings.\n"
	}
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "STATE\t%s\n", policyHeads)
	for _, policy := range p.Policies {
		fmt.Fprintf(w, "%s\t%s\n", policy.State, policy.row())
	}
	_ = w.Flush() // a strings.Builder does not fail
	for _, policy := range p.Policies {
		if policy.Reason != "" {
			fmt.Fprintln(&b, policy.fault(p.File))
		}
	}
	if p.Error != "" {
		fmt.Fprintf(&b, "\nWarning: the file has not been taken, so the policies stay as they were.\n%s\n", p.Error)
	}
	return b.String()
}

func (p Policy) fault(file string) error {
	return fmt.Errorf("%s:%d: %s: %s", file, p.Line, p.Name, p.Reason)
}

// Text returns the routes as shell commands, under a comment that names each router.
func (routes StaticRoutes) Text(uci bool) string {
	var b strings.Builder
	for i, r := range routes {
		if i == 0 || r.Router != routes[i-1].Router {
			fmt.Fprintf(&b, "# On %s\n", r.Router)
		}
		if !uci {
			fmt.Fprintln(&b, r.IP)
			continue
		}
		if fmt.Fprintln(&b, r.UCI); i == len(routes)-1 || r.Router != routes[i+1].Router {
			fmt.Fprintln(&b, "uci commit network; /etc/init.d/network reload")
		}
	}
	return b.String()
}

// Text returns the plan for a person to read.
func (p PolicyPlan) Text(uci bool) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "CHANGE\t%s\n", policyHeads)
	for _, change := range p.Policies {
		fmt.Fprintf(w, "%s\t%s\n", change.Change, change.row())
	}
	if len(p.Tables) > 0 {
		fmt.Fprint(w, "\nROUTER\tRULES NOW\tTHEN\n")
	}
	for _, t := range p.Tables {
		fmt.Fprintf(w, "%s\t%d\t%d\n", t.Router, t.Before, t.After)
	}
	_ = w.Flush() // a strings.Builder does not fail
	if len(p.Routes) > 0 {
		b.WriteString("\nThese static routes would change. If they are not pushed, run this once the file is in place.\n" + p.Routes.Text(uci))
	}
	return b.String()
}

// Err names the policies of a file that could not start, each with its line.
func (p PolicyPlan) Err(file string) (err error) {
	for _, change := range p.Policies {
		if change.Reason != "" {
			err = errors.Join(err, change.fault(file))
		}
	}
	return err
}
