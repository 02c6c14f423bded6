package api

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"o2o/request"
)

// PriorityPolicy says how the routers share a full link among the levels of priority.
type PriorityPolicy string

// The policies.
const (
	PrioritiesOff PriorityPolicy = "off"
	SFSP          PriorityPolicy = "sf-sp" // priority 1 pre-empts all else
	MFSP          PriorityPolicy = "mf-sp" // and its flows share equally
	MFMP          PriorityPolicy = "mf-mp" // a flow gets twice as much as one of the next level
)

// Priorities is the document at /api/v1/priorities. In an order, only Policy counts.
type Priorities struct {
	Policy PriorityPolicy `json:"policy"`
	// Queues is what the routers are told, and Routers how many of them have been.
	Queues  []Queue `json:"queues"`
	Routers int     `json:"routers"`
}

// A Queue takes the packets with one DSCP. Rank 0 is served first, and Weight divides the rate within a rank.
type Queue struct {
	DSCP   uint8        `json:"dscp"`
	Kind   request.Kind `json:"kind"`
	Rank   uint8        `json:"rank"`
	Weight uint16       `json:"weight"`
}

// Text returns the policy for a person to read.
func (p Priorities) Text() string {
	var b strings.Builder
	fmt.Fprintf(&b, "Policy   %s\nRouters  %d told; each shapes only the radios that have a rate\n", p.Policy, p.Routers)
	if len(p.Queues) > 0 {
		b.WriteString("\nDSCP  KIND       RANK  WEIGHT\n")
	}
	for _, q := range p.Queues {
		fmt.Fprintf(&b, "%-4d  %-9s  %-4d  %d\n", q.DSCP, q.Kind, q.Rank, q.Weight)
	}
	return b.String()
}

// A Broker keeps the flow requests and the policy of priorities. Client is one.
type Broker interface {
	request.Service
	Priorities(ctx context.Context) (Priorities, error)
	SetPriorities(ctx context.Context, p Priorities) (Priorities, error)
}

// BrokerRoutes returns the routes that b answers.
func BrokerRoutes(b Broker) []Route {
	return []Route{
		{Pattern: "GET /api/v1/requests", Handler: served(b.Requests)},
		{Pattern: "POST /api/v1/requests", Handler: order(b.AddRequest)},
		{Pattern: "DELETE /api/v1/requests/{id}", Handler: answer(func(r *http.Request) (request.Request, error) {
			id, err := request.ParseID(r.PathValue("id"))
			if err != nil {
				return request.Request{}, Refuse(http.StatusBadRequest, "%v", err)
			}
			return b.RemoveRequest(r.Context(), id)
		})},
		{Pattern: "GET /api/v1/priorities", Handler: served(b.Priorities)},
		{Pattern: "PUT /api/v1/priorities", Handler: order(b.SetPriorities)},
	}
}

// Requests lists the flow requests, oldest first.
func (c Client) Requests(ctx context.Context) ([]request.Request, error) {
	return ask[[]request.Request](ctx, c, http.MethodGet, "requests", nil)
}

// AddRequest makes a flow request.
func (c Client) AddRequest(ctx context.Context, s request.Spec) (request.Request, error) {
	return send[request.Request](ctx, c, http.MethodPost, "requests", s)
}

// RemoveRequest ends a flow request.
func (c Client) RemoveRequest(ctx context.Context, id uint64) (request.Request, error) {
	return ask[request.Request](ctx, c, http.MethodDelete, "requests/"+strconv.FormatUint(id, 10), nil)
}

// Priorities returns the policy of priorities.
func (c Client) Priorities(ctx context.Context) (Priorities, error) {
	return ask[Priorities](ctx, c, http.MethodGet, "priorities", nil)
}

// SetPriorities switches the policy of priorities.
func (c Client) SetPriorities(ctx context.Context, p Priorities) (Priorities, error) {
	return send[Priorities](ctx, c, http.MethodPut, "priorities", p)
}
