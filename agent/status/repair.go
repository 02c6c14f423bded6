package status

import (
	"fmt"
	"slices"
	"time"
)

// Repair is the state of link repair.
type Repair struct {
	Enabled       bool `json:"enabled"`
	Destinations  int  `json:"destinations"` // routes with a next hop on a radio
	WithAlternate int  `json:"with_alternate"`
	// Watched are the next hops that carry traffic, and whose loss would be noticed at once.
	Watched []string `json:"watched,omitempty"`
	// Limit says which part cannot work on this router, if any.
	Limit  string       `json:"limit,omitempty"`
	Total  int          `json:"total"`  // of repairs since the agent started
	Recent []LinkRepair `json:"recent"` // oldest first
}

// A LinkRepair is one loss of a next hop.
type LinkRepair struct {
	At        time.Time `json:"at"`
	Neighbour string    `json:"neighbour"`
	Interface string    `json:"interface"`
	Cause     string    `json:"cause"`
	Told      bool      `json:"told"` // the routing daemon was told
	Outcome   Outcome   `json:"outcome"`
	Ended     time.Time `json:"ended,omitzero"`
}

// Outcome says how a repair ended.
type Outcome string

// The outcomes.
const (
	Repairing Outcome = "repairing" // routes still use the lost link
	Returned  Outcome = "returned"  // the link came back
	Rerouted  Outcome = "rerouted"  // the routes have left it
)

const shownRepairs = 3

func (r Repair) rows(now time.Time) []string {
	if !r.Enabled {
		return []string{"off"}
	}
	list := []string{fmt.Sprintf("%d of %d destinations have an alternate", r.WithAlternate, r.Destinations)}
	if r.Destinations > 0 {
		list[0] += fmt.Sprintf(" (%d%%)", 100*r.WithAlternate/r.Destinations)
	}
	if r.Limit != "" {
		list = append(list, r.Limit)
	}
	for _, e := range slices.Backward(r.Recent[max(0, len(r.Recent)-shownRepairs):]) {
		row := fmt.Sprintf("%s ago\t%s on %s\t%s; ", span(now.Sub(e.At)), e.Neighbour, e.Interface, e.Cause)
		if e.Told {
			row += "told olsrd; "
		}
		if row += string(e.Outcome); !e.Ended.IsZero() {
			row += fmt.Sprintf(" after %.1fs", e.Ended.Sub(e.At).Seconds())
		}
		list = append(list, row)
	}
	return list
}

func (r Repair) expose(e *exposition) {
	e.family("repairs_total", "counter", "Next hops that were found dead before OLSR had left them.").sample(float64(r.Total))
	e.family("repair_destinations", "gauge", "Routes with a next hop on a radio.").sample(float64(r.WithAlternate), "alternate", "yes")
	e.sample(float64(r.Destinations-r.WithAlternate), "alternate", "no")
}
