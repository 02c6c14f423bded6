package api

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"o2o/internal/bitrate"
)

// A Client talks to the controller whose API is at Addr, which is HOST:PORT. The token may be empty.
type Client struct{ Addr, Token string }

// FetchStatus asks the controller whose API is at HOST:PORT. The token may be empty.
func FetchStatus(ctx context.Context, addr, token string) (Status, error) {
	s, err := ask[Status](ctx, Client{addr, token}, http.MethodGet, "status", nil)
	if err == nil && s.Started.IsZero() {
		return Status{}, fmt.Errorf("%s did not answer with a controller's status", addr)
	}
	return s, err
}

// send is ask with a body.
func send[Out, In any](ctx context.Context, c Client, method, route string, in In) (out Out, err error) {
	body, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	return ask[Out](ctx, c, method, route, body)
}

// ask makes a request of a route under /api/v1/.
func ask[Out any](ctx context.Context, c Client, method, route string, body []byte) (out Out, err error) {
	ctx, cancel := context.WithTimeout(ctx, clientTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, "http://"+c.Addr+"/api/v1/"+route, bytes.NewReader(body))
	if err != nil || strings.Contains(c.Addr, "/") {
		return out, fmt.Errorf("%q must be HOST:PORT", c.Addr)
	}
	if c.Token != "" {
		req.Header.Set("Authorization", "Bearer "+c.Token)
	}
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}} // and no proxy
	resp, err := client.Do(req)
	if err != nil {
		return out, fmt.Errorf("no controller answers at %s: %w", c.Addr, errors.Unwrap(err))
	}
	defer func() { _ = resp.Body.Close() }()
	var failure struct{ Error string }
	switch d := json.NewDecoder(io.LimitReader(resp.Body, 16<<20)); {
	case resp.StatusCode == http.StatusUnauthorized:
		return out, fmt.Errorf("%s wants its token: give --token-file", c.Addr)
	case resp.StatusCode == http.StatusOK && d.Decode(&out) == nil:
		return out, nil
	case d.Decode(&failure) == nil && failure.Error != "":
		return out, &Refusal{resp.StatusCode, failure.Error}
	}
	return out, fmt.Errorf("%s did not answer as a controller would (HTTP %d)", c.Addr, resp.StatusCode)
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
	for _, note := range s.TopologyNotes {
		fmt.Fprintf(w, "\t%s\n", note)
	}
	fmt.Fprintf(w, "Routers\t%d, %d connected\nLinks\t%d, %d down\n", s.Nodes, s.Connected, s.Links, s.LinksDown)
	fmt.Fprintf(w, "Flows\t%d active, %d remembered\n", s.ActiveFlows, s.RememberedFlows)
	fmt.Fprintf(w, "So far\t%d set up, %d repaired, %d moved to another gateway, %d moved off congestion\n",
		s.Counters.Setups, s.Counters.Repairs, s.Counters.Moves, s.Counters.Detours)
	if len(s.Gateways) > 0 {
		fmt.Fprint(w, "\nGATEWAY\tCAPACITY\tFLOWS\tSTATE\tMBIT/S OUT\tMBIT/S IN\n")
	}
	for _, g := range s.Gateways {
		fmt.Fprintf(w, "%s\t%s\t%d\t%s\t%.2f\t%.2f\n", g.ID, g.capacityText(), g.Flows, g.stateText(), g.Outbound/1e6, g.Inbound/1e6)
	}
	_ = w.Flush() // a strings.Builder does not fail
	gap := "\n"
	for _, g := range s.Gateways {
		if g.Why != "" {
			fmt.Fprintf(&b, "%s%s is not used: %s\n", gap, g.ID, g.Why)
			gap = ""
		}
	}
	for _, warning := range s.warnings() {
		fmt.Fprintf(&b, "\nWarning: %s\n", warning)
	}
	return b.String()
}

func (g Gateway) capacityText() string {
	switch {
	case g.Capacity == 0:
		return "-"
	case g.CapacityIsRate:
		return bitrate.Rate(g.Capacity).String()
	}
	return strconv.FormatFloat(g.Capacity, 'f', -1, 64)
}

func (g Gateway) stateText() string {
	switch {
	case g.State == UplinkDown:
		return "uplink down"
	case g.Suspect:
		return "lost by a neighbour"
	case g.Why != "":
		return "not used"
	case g.State == UplinkUnknown:
		return "untested"
	}
	return "ok"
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
	return append(warnings, s.Warnings...)
}
