package api

import (
	"context"
	"net/http"
	"net/netip"
	"time"
)

// Policies is /api/v1/policies.
type Policies struct {
	File string `json:"file"`
	// Error says why the file, as it is now, has not been taken.
	Error    string       `json:"error,omitzero"`
	Pool     netip.Prefix `json:"pool,omitzero"`
	Policies []Policy     `json:"policies"`
	// Routes are the static routes that the policies need, and those that are yet to be removed.
	Routes StaticRoutes `json:"routes"`
}

// PolicyState says which way a policy's traffic goes.
type PolicyState string

// The states of a policy.
const (
	PolicyActive   PolicyState = "active"   // by its path
	PolicyChanging PolicyState = "changing" // as an earlier version of it says
	PolicyWaiting  PolicyState = "waiting"  // by OLSR, until its path works
	PolicyRefused  PolicyState = "refused"  // by OLSR, since it does not fit the mesh or a limit
)

// Policy is one policy of the file.
type Policy struct {
	Name        string       `json:"name"`
	Line        int          `json:"line"`
	Source      netip.Prefix `json:"source"`
	Destination netip.Prefix `json:"destination"`
	Protocol    string       `json:"protocol"`
	Ports       []int        `json:"ports,omitzero"`
	SourcePorts []int        `json:"source_ports,omitzero"`
	Path        []netip.Addr `json:"path"`
	Alias       netip.Prefix `json:"alias,omitzero"`
	State       PolicyState  `json:"state,omitzero"`
	// Reason says why it is not active.
	Reason string    `json:"reason,omitzero"`
	Since  time.Time `json:"since,omitzero"`
}

// StaticRoutes are sorted by router.
type StaticRoutes []StaticRoute

// StaticRoute is the route to one alias on one legacy router, with the shell commands that add or remove it.
type StaticRoute struct {
	Router netip.Addr   `json:"router"`
	Alias  netip.Prefix `json:"alias"`
	// Via is the next hop. A route without one is to be removed.
	Via netip.Addr `json:"via,omitzero"`
	IP  string     `json:"ip"`
	UCI string     `json:"uci"`
}

// PolicyDraft is a policy file to be planned. Its name is only for messages.
type PolicyDraft struct {
	Name string `json:"name"`
	Text []byte `json:"text"`
}

// PolicyPlan is what would change if a draft became the policy file.
type PolicyPlan struct {
	Policies []PolicyChange `json:"policies"`
	Routes   StaticRoutes   `json:"routes"`
	Tables   []TableChange  `json:"tables"`
}

// PolicyChange is a policy of a plan. It has a State only if it could not start now.
type PolicyChange struct {
	Policy
	Change string `json:"change"` // add, change, keep or remove
}

// TableChange counts the rules that policies have in one router's TCAM.
type TableChange struct {
	Router netip.Addr `json:"router"`
	Before int        `json:"before"`
	After  int        `json:"after"`
}

// A Planner runs the policies. Client is one.
type Planner interface {
	Policies(ctx context.Context) (Policies, error)
	// PlanPolicies changes nothing.
	PlanPolicies(ctx context.Context, d PolicyDraft) (PolicyPlan, error)
}

// PlannerRoutes returns the routes that p answers.
func PlannerRoutes(p Planner) []Route {
	return []Route{
		{Pattern: "GET /api/v1/policies", Handler: served(p.Policies)},
		{Pattern: "POST /api/v1/policies/plan", Handler: order(p.PlanPolicies)},
	}
}

// Policies lists the policies with their states.
func (c Client) Policies(ctx context.Context) (Policies, error) {
	return ask[Policies](ctx, c, http.MethodGet, "policies", nil)
}

// PlanPolicies asks what a draft would change.
func (c Client) PlanPolicies(ctx context.Context, d PolicyDraft) (PolicyPlan, error) {
	return send[PolicyPlan](ctx, c, http.MethodPost, "policies/plan", d)
}
