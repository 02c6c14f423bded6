package intent

import (
	"net/netip"
	"slices"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
)

// compile returns all that the rules of a result depend on, and gives the result its DSCP.
func (t *Intent) compile(r *Result, crowded []netip.Addr) compile.Path {
	w, v := t.want, t.engine.View()
	departs := r.Reason != path.NoReason
	p := compile.Path{Traffic: w.Traffic, Idle: w.Idle, Evictable: !departs && w.evictable(), Keep: departs && w.Keep}
	if p.Keep && w.Adoptable {
		p.Gateway = w.End
	}
	if len(w.Starts) == 0 {
		return p
	}
	if w.Mark != nil && r.Way != nil {
		r.DSCP = w.Mark(r.Way.Steps)
	}
	p.DSCP, p.Hops = r.DSCP, make([]compile.Hop, 0, len(r.Hops))
	add := func(at, next netip.Addr) {
		if t.takesRules(at) && !slices.Contains(crowded, at) && !slices.ContainsFunc(p.Hops, func(h compile.Hop) bool { return h.At == at }) {
			p.Hops = append(p.Hops, compile.Hop{At: at, Next: next, First: t.first(at), Leaves: w.Internet && v.Node(at) == v.Node(w.End)})
		}
	}
	if !w.Lasting || !r.Stranded {
		for _, h := range r.Hops {
			if departs || w.Everywhere || t.first(h[0]) {
				add(h[0], h[1])
			}
		}
	}
	planned := len(p.Hops)
	for _, h := range t.plan.Hops {
		if next, stays := t.remnant(*r, h); stays {
			add(h[0], next)
		}
	}
	for _, at := range t.askers {
		add(at, netip.Addr{})
	}
	if i := t.counter(p.Hops, planned, r.Reason); i >= 0 && w.Stream.Kind != "" {
		p.Hops[i].Counts = true
	}
	return p
}

// remnant returns the next hop for a router of the last plan, if it needs a rule whatever the new plan says.
func (t *Intent) remnant(r Result, hop [2]netip.Addr) (next netip.Addr, stays bool) {
	v := t.engine.View()
	n := v.Node(hop[0])
	switch {
	case n == mesh.None || !t.program.Has(hop[0]):
		return next, false
	case !v.Steerable(n): // a slow router keeps what it has
		return hop[1], true
	}
	// A rule that steers would linger, and turn the packets off OLSR's way again.
	return next, r.Reason == path.NoReason && hop[1].IsValid() && r.Way != nil && slices.Contains(r.Way.Routers(), n)
}

// first reports whether the traffic may first be steered at a router.
func (t *Intent) first(at netip.Addr) bool {
	e := t.engine
	return slices.ContainsFunc(t.want.Starts, func(s netip.Addr) bool { return s == at || e.Router(e.View().Node(s)) == at })
}

func (t *Intent) takesRules(at netip.Addr) bool {
	return t.engine.Connected(at) != nil && (t.program.Has(at) || !slices.ContainsFunc(t.shunned, func(s shunned) bool { return s.router == at }))
}

// counter returns the hop that measures the traffic, or -1. The hops of the plan come first, from the far end on.
// The first router sees all that is sent, unless packets may also start elsewhere. A detour is judged by what arrives.
func (t *Intent) counter(hops []compile.Hop, planned int, reason path.Reason) int {
	w, v := t.want, t.engine.View()
	first := slices.IndexFunc(hops, func(h compile.Hop) bool { return h.First })
	switch {
	case planned == 0:
	case reason == path.Congestion, !w.Internet && (first < 0 || len(w.Starts) > 1) && v.Node(hops[0].At) == v.Node(w.End):
		return 0
	case first < 0:
		return planned - 1
	}
	return first
}

// ordered marks the hops whose rules send packets another way than they go now.
func (t *Intent) ordered(p compile.Path) compile.Path {
	v := t.engine.View()
	q, onMap := t.engine.query(t.want)
	p.Hops = slices.Clone(p.Hops)
	for i, h := range p.Hops {
		before, _ := t.plan.Next(h.At)
		if !t.program.Has(h.At) {
			before = netip.Addr{}
		}
		n := v.Node(h.At)
		usual := !before.IsValid() && onMap && n != mesh.None && slices.Equal(q.Routes.Next(n), []mesh.Node{v.Node(h.Next)})
		p.Hops[i].Turns = h.Next != before && !usual && (h.First || !t.want.Unsent)
	}
	return p
}
