package lab

import (
	"fmt"
	"slices"
	"time"
)

// Trial is what "o2o-lab run never-worse" plays on a topology. A lab only checks it.
type Trial struct {
	Clients     []TrialClient     `yaml:"clients"`
	Controllers []TrialController `yaml:"controllers"`
	// Between the two rounds of traffic, the link between the two routers of Cut falls silent,
	// and the routing daemon of the router Restart is restarted.
	Cut     []string `yaml:"cut"`
	Restart string   `yaml:"restart"`
}

// TrialClient is a host that uses the Internet.
type TrialClient struct {
	Host string `yaml:"host"`
	// Joins is when it begins, from the start of its first round. That is the second if it is Late.
	Joins time.Duration `yaml:"joins"`
	Late  bool          `yaml:"late"`
	// Upload turns its bulk transfer round.
	Upload bool `yaml:"upload"`
	// Peer is a host that it also talks to.
	Peer string `yaml:"peer"`
	// Request is the kind of the flow requests that the first controller gets for its traffic, if any.
	Request string `yaml:"request"`
}

// TrialController is an o2o-controller. The agents' options say which of them follow it.
type TrialController struct {
	Router string `yaml:"router"`
	// Capacities lists each gateway in its settings, with the rate of the uplink.
	Capacities bool `yaml:"capacities"`
	// Source is its topology source: "live" (the default), "failing" once it has been read, or "stale".
	// A stale one never changes, and shows a link between the two routers of Gone, which the mesh does not have.
	Source string   `yaml:"source"`
	Gone   []string `yaml:"gone"`
	// Quarantine is a router to put there. Policy is a path for all traffic between the LANs at its ends.
	Quarantine string   `yaml:"quarantine"`
	Policy     []string `yaml:"policy"`
	// Stock runs ovs-testcontroller instead, as a learning "switch" or a "hub". It takes none of the settings above.
	Stock string `yaml:"stock"`
}

// Limits of a Trial.
const (
	MaxTrialClients = 6
	LatestJoin      = 2 * time.Second
)

func (r *resolver) trial() {
	t := r.Trial
	if t == nil {
		return
	}
	r.require(len(t.Clients) > 0 && len(t.Clients) <= MaxTrialClients, "trial.clients", "there are %d; a trial takes 1 to %d", len(t.Clients), MaxTrialClients)
	isHost := func(name string) bool { i, ok := r.named[name]; return ok && r.Nodes[i].Kind == Host }
	for i, c := range t.Clients {
		path := fmt.Sprintf("trial.clients[%d]", i)
		r.require(isHost(c.Host), path+".host", "%q must name a host", c.Host)
		r.require(c.Peer == "" || isHost(c.Peer), path+".peer", "%q must name a host", c.Peer)
		r.require(c.Joins >= 0 && c.Joins <= LatestJoin, path+".joins", "%s must be from 0s to %s", c.Joins, LatestJoin)
		r.require(slices.Contains([]string{"", "realtime", "streaming", "ordinary", "bulk"}, c.Request),
			path+".request", "%q must be realtime, streaming, ordinary or bulk", c.Request)
	}
	r.require(len(t.Controllers) > 0, "trial.controllers", "there must be one at least")
	for i, c := range t.Controllers {
		path := fmt.Sprintf("trial.controllers[%d]", i)
		r.router(c.Router, path+".router")
		r.require(!slices.ContainsFunc(t.Controllers[:i], func(o TrialController) bool { return o.Router == c.Router }),
			path+".router", "%s has a controller already", c.Router)
		r.require(slices.Contains([]string{"", "live", "stale", "failing"}, c.Source), path+".source", "%q must be live, stale or failing", c.Source)
		r.require(slices.Contains([]string{"", "switch", "hub"}, c.Stock), path+".stock", "%q must be switch or hub", c.Stock)
		hasSettings := c.Capacities || c.Source != "" || c.Quarantine != "" || len(c.Policy) > 0
		r.require(c.Stock == "" || !hasSettings, path+".stock", "ovs-testcontroller takes no capacities, source, quarantine or policy")
		r.routerPair(c.Gone, path+".gone")
		r.require(len(c.Gone) == 0 || c.Source == "stale", path+".gone", "only a stale source shows a link that is gone")
		if c.Quarantine != "" {
			r.router(c.Quarantine, path+".quarantine")
		}
		for j, name := range c.Policy {
			r.router(name, fmt.Sprintf("%s.policy[%d]", path, j))
		}
	}
	if r.routerPair(t.Cut, "trial.cut"); len(t.Cut) == 2 {
		_, linked := r.radioHop(r.Nodes[r.named[t.Cut[0]]], t.Cut[1])
		r.require(linked, "trial.cut", "%s has no link to %s", t.Cut[0], t.Cut[1])
	}
	if t.Restart != "" {
		r.router(t.Restart, "trial.restart")
	}
}

// routerPair checks a list that is empty or names two routers.
func (r *resolver) routerPair(names []string, path string) {
	r.require(len(names) == 0 || len(names) == 2, path, "must name two routers")
	for _, name := range names {
		r.router(name, path)
	}
}
