package core

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/internal/olsr/wire"
)

// View is a copy of what a router knows, in a stable order. Its durations are
// the time left, and zero for what the router announces itself.
type View struct {
	Links    []Link
	Edges    []Edge
	Networks []Network
	Aliases  []Aliases
	Routes   []Route
}

// Quality is a link's delivery rates, from 0 to 1, and the cost they give.
type Quality struct {
	LQ, NLQ float64
	Cost    Cost
}

// Link is a link from one of the router's interfaces to a neighbour's.
type Link struct {
	Local  Interface
	Remote netip.Addr
	State  wire.LinkType
	Quality
	Valid, Symmetric time.Duration
	// HelloInterval and HelloValidity are the neighbour's settings.
	HelloInterval, HelloValidity time.Duration
}

// Edge is a link between main addresses, as From announces it. As in olsrd,
// it is listed only while To announces it too.
type Edge struct {
	From, To netip.Addr
	Quality
	Valid time.Duration
	ANSN  uint16
	// PathCost and Hops describe the way to From. The cost is Broken if there is none.
	PathCost Cost
	Hops     int
}

// Network is a prefix and the router that announces it.
type Network struct {
	Gateway netip.Addr
	Prefix  netip.Prefix
	Valid   time.Duration
}

// Aliases is another router's main address and its further ones.
type Aliases struct {
	Main   netip.Addr
	Others []netip.Addr
	Valid  time.Duration
}

func quality(lq, nlq uint8) Quality {
	return Quality{LQ: float64(lq) / perfect, NLQ: float64(nlq) / perfect, Cost: linkCost(lq, nlq)}
}

func timeLeft(now, until time.Time) time.Duration { return max(until.Sub(now), 0) }

// View returns what the router knows at now.
func (r *Router) View(now time.Time) View {
	v := View{Routes: slices.Clone(r.routes)}
	for _, l := range r.links {
		q := quality(l.lq, l.nlq)
		q.Cost = l.cost()
		v.Links = append(v.Links, Link{
			Local: l.local, Remote: l.remote, State: l.state, Quality: q,
			Valid: timeLeft(now, l.keepUntil), Symmetric: timeLeft(now, l.symmetricUntil),
			HelloInterval: l.helloInterval, HelloValidity: l.validity,
		})
	}
	for _, n := range r.advertised {
		if r.announces(n.Addr, r.main) {
			v.Edges = append(v.Edges, Edge{From: r.main, To: n.Addr, Quality: quality(n.LQ, n.NLQ), ANSN: r.ansn})
		}
	}
	if r.main.IsValid() {
		for _, p := range r.cfg.HNA {
			v.Networks = append(v.Networks, Network{Gateway: r.main, Prefix: p})
		}
	}
	for _, a := range slices.SortedFunc(maps.Keys(r.origins), netip.Addr.Compare) {
		r.viewOrigin(now, &v, a)
	}
	for _, l := range r.links {
		if l.remote != l.main && l.state != wire.LinkLost {
			v.addAlias(l.main, l.remote, timeLeft(now, l.heardUntil))
		}
	}
	return v
}

// addAlias adds what a HELLO tells ahead of its sender's MID, so that a reader
// does not take one neighbour for two.
func (v *View) addAlias(main, alias netip.Addr, valid time.Duration) {
	i, found := slices.BinarySearchFunc(v.Aliases, main, func(a Aliases, main netip.Addr) int { return a.Main.Compare(main) })
	if !found {
		v.Aliases = slices.Insert(v.Aliases, i, Aliases{Main: main, Valid: valid})
	}
	if !slices.Contains(v.Aliases[i].Others, alias) {
		v.Aliases[i].Others = append(v.Aliases[i].Others, alias)
	}
}

func (r *Router) viewOrigin(now time.Time, v *View, a netip.Addr) {
	o := r.origins[a]
	p, ok := r.paths[a]
	if !ok {
		p.cost = Broken
	}
	for _, to := range slices.SortedFunc(maps.Keys(o.edges), netip.Addr.Compare) {
		if !r.announces(to, a) {
			continue
		}
		e := o.edges[to]
		v.Edges = append(v.Edges, Edge{
			From: a, To: to, Quality: quality(e.lq, e.nlq), Valid: timeLeft(now, e.until),
			ANSN: o.ansn, PathCost: p.cost, Hops: p.hops,
		})
	}
	for _, prefix := range slices.SortedFunc(maps.Keys(o.networks), netip.Prefix.Compare) {
		v.Networks = append(v.Networks, Network{Gateway: a, Prefix: prefix, Valid: timeLeft(now, o.networks[prefix])})
	}
	if len(o.aliases) > 0 {
		v.Aliases = append(v.Aliases, Aliases{Main: a, Others: slices.Clone(o.aliases), Valid: timeLeft(now, o.aliasesUntil)})
	}
}
