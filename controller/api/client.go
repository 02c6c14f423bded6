package api

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"text/tabwriter"
	"time"
)

// FetchStatus asks the controller whose API is at HOST:PORT. The token may be empty.
func FetchStatus(ctx context.Context, addr, token string) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+addr+"/api/v1/status", nil)
	if err != nil || strings.Contains(addr, "/") {
		return Status{}, fmt.Errorf("%q must be HOST:PORT", addr)
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}} // and no proxy
	resp, err := client.Do(req)
	if err != nil {
		return Status{}, fmt.Errorf("no controller answers at %s: %w", addr, errors.Unwrap(err))
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode == http.StatusUnauthorized {
		return Status{}, fmt.Errorf("%s wants its token: give --token-file", addr)
	}
	var s Status
	if err := json.NewDecoder(io.LimitReader(resp.Body, 16<<20)).Decode(&s); err != nil || s.Started.IsZero() {
		return Status{}, fmt.Errorf("%s did not answer with a controller's status (HTTP %d)", addr, resp.StatusCode)
	}
	return s, nil
}

// Text returns the status for a person to read.
func (s Status) Text(now time.Time) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	ago := func(t time.Time) time.Duration { return now.Sub(t).Round(time.Second) }
	nat := "assumed: connections keep their gateway"
	if !s.NAT {
		nat = "off: flows are rebalanced"
	}
	read := "never read"
	if !s.Topology.Updated.IsZero() {
		read = fmt.Sprintf("read %s ago", ago(s.Topology.Updated))
	}
	fmt.Fprintf(w, "Controller\t%s, up %s\nNAT\t%s\nTopology\t%s, %s\n", s.Version, ago(s.Started), nat, s.Topology.Source, read)
	fmt.Fprintf(w, "Routers\t%d, %d connected\nLinks\t%d, %d down\n", s.Nodes, s.Connected, s.Links, s.LinksDown)
	fmt.Fprintf(w, "Flows\t%d active, %d remembered\n", s.ActiveFlows, s.RememberedFlows)
	fmt.Fprintf(w, "So far\t%d set up, %d repaired, %d moved to another gateway\n", s.Counters.Setups, s.Counters.Repairs, s.Counters.Moves)
	if len(s.Gateways) > 0 {
		fmt.Fprint(w, "\nGATEWAY\tCAPACITY\tFLOWS\tSTATE\n")
	}
	for _, g := range s.Gateways {
		state := "ok"
		if g.Suspect {
			state = "lost by a neighbour"
		}
		fmt.Fprintf(w, "%s\t%g\t%d\t%s\n", g.ID, g.Capacity, g.Flows, state)
	}
	_ = w.Flush() // a strings.Builder does not fail
	for _, warning := range s.warnings() {
		fmt.Fprintf(&b, "\nWarning: %s\n", warning)
	}
	return b.String()
}

func (s Status) warnings() (warnings []string) {
	switch {
	case s.Topology.Updated.IsZero():
		warnings = append(warnings, "there is no topology, so all traffic goes by OLSR. Is olsrd's jsoninfo plugin loaded?\n"+s.Topology.Error)
	case s.Topology.Error != "":
		warnings = append(warnings, "the topology is stale, so paths may be too.\n"+s.Topology.Error)
	case len(s.Gateways) == 0:
		warnings = append(warnings, "no router in the topology announces a default route, so there is nothing to balance.")
	}
	if s.Connected == 0 {
		warnings = append(warnings, "no router is connected. Add this host as a controller in /etc/config/o2o on the routers.")
	}
	if s.Counters.Refused > 0 {
		warnings = append(warnings, fmt.Sprintf("%d packets were left to OLSR at the limit of flows. Raise max_flows.", s.Counters.Refused))
	}
	return warnings
}
