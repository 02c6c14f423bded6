package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"time"
)

// Quarantine is an item of /api/v1/quarantine. In an order, only Node and Reason count.
type Quarantine struct {
	Node   netip.Addr `json:"node"`
	Reason string     `json:"reason,omitzero"`
	Since  time.Time  `json:"since,omitzero"`
	// Guards are the neighbours that drop the node's data traffic, and Unguarded those that cannot be made to.
	Guards    []netip.Addr `json:"guards,omitzero"`
	Unguarded []netip.Addr `json:"unguarded,omitzero"`
}

// A Warden keeps the quarantine. Client is one.
type Warden interface {
	Quarantined(ctx context.Context) ([]Quarantine, error)
	Quarantine(ctx context.Context, q Quarantine) (Quarantine, error)
	Release(ctx context.Context, node netip.Addr) (Quarantine, error)
}

// WardenRoutes returns the routes that w answers.
func WardenRoutes(w Warden) []Route {
	return []Route{
		{Pattern: "GET /api/v1/quarantine", Handler: served(w.Quarantined)},
		{Pattern: "POST /api/v1/quarantine", Handler: order(w.Quarantine)},
		{Pattern: "DELETE /api/v1/quarantine/{node}", Handler: answer(func(r *http.Request) (Quarantine, error) {
			node, err := netip.ParseAddr(r.PathValue("node"))
			if err != nil {
				return Quarantine{}, Refuse(http.StatusBadRequest, "%.60q is not an address", r.PathValue("node"))
			}
			return w.Release(r.Context(), node)
		})},
	}
}

// Quarantined lists the nodes in quarantine.
func (c Client) Quarantined(ctx context.Context) ([]Quarantine, error) {
	return ask[[]Quarantine](ctx, c, http.MethodGet, "quarantine", nil)
}

// Quarantine puts a node in quarantine.
func (c Client) Quarantine(ctx context.Context, q Quarantine) (Quarantine, error) {
	return send[Quarantine](ctx, c, http.MethodPost, "quarantine", q)
}

// Release ends a node's quarantine.
func (c Client) Release(ctx context.Context, node netip.Addr) (Quarantine, error) {
	return ask[Quarantine](ctx, c, http.MethodDelete, "quarantine/"+node.String(), nil)
}

// Text returns the quarantine for a person to read.
func (q Quarantine) Text() string {
	text := fmt.Sprintf("%s is in quarantine since %s", q.Node, q.Since.UTC().Format(time.RFC3339))
	if q.Reason != "" {
		text += fmt.Sprintf(": %q", q.Reason)
	}
	text += fmt.Sprintf("\n  Neighbours that drop its data traffic: %s\n", cmp.Or(joined(q.Guards, ", "), "none"))
	if len(q.Unguarded) > 0 {
		text += fmt.Sprintf("  Neighbours that still forward it (legacy, in emergency mode or out of rules): %s\n", joined(q.Unguarded, ", "))
	}
	return text
}
