package broker

import (
	"net/netip"
	"slices"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/ways"
)

// A course is a plan by the routers' addresses, which unlike their numbers outlast a change of the topology.
type course struct {
	path, branches []netip.Addr
	links          [][2]netip.Addr
	steered        []netip.Addr
	gateway        netip.Addr
	// probe holds the steerable routers on the way to the first receiver, each with its next hop, the last one first.
	// Probed holds that way's links.
	probe, probed [][2]netip.Addr
}

func newCourse(v *mesh.View, plan *ways.Leg) course {
	hops, probed := probeWay(v, plan)
	c := course{path: []netip.Addr{v.ID(plan.From)}, links: addressed(v, plan.AllSteps()), probed: addressed(v, probed)}
	add := func(list *[]netip.Addr, n mesh.Node) {
		if !slices.Contains(*list, v.ID(n)) {
			*list = append(*list, v.ID(n))
		}
	}
	for _, l := range plan.All() {
		for _, s := range l.Steps {
			add(&c.path, s.From)
			add(&c.path, s.To)
		}
		for _, h := range l.Hops {
			add(&c.steered, h.At)
		}
		if len(l.Onward) > 1 {
			add(&c.branches, l.To)
		}
	}
	for _, h := range hops {
		c.probe = append(c.probe, [2]netip.Addr{v.ID(h.At), v.ID(h.Next)})
	}
	return c
}

// probeWay returns the hops and the steps that take a packet for the first receiver along the plan, or nil if such a packet
// would not stay on it: in a tree, the copies for that receiver travel under other addresses.
func probeWay(v *mesh.View, plan *ways.Leg) (hops []mesh.Hop, steps []mesh.Step) {
	if len(plan.Onward) == 0 {
		return plan.Hops, plan.Steps
	}
	leadsThere := func(l *ways.Leg) bool { return slices.Contains(l.Reaches(), 0) }
	next, end := map[mesh.Node]mesh.Node{}, mesh.None
	for _, l := range slices.Backward(slices.DeleteFunc(plan.All()[1:], func(l *ways.Leg) bool { return !leadsThere(l) })) {
		if len(l.Onward) == 0 {
			end = l.To
		}
		for _, h := range l.Hops {
			if _, listed := next[h.At]; !listed {
				next[h.At], hops = h.Next, append(hops, h)
			}
		}
	}
	if end == mesh.None {
		return nil, nil
	}
	o := v.Trace(v.To(end), plan.To, func(n mesh.Node) mesh.Rule {
		to, steers := next[n]
		return mesh.Rule{Steers: steers && to != mesh.None, Next: to}
	})
	if !o.Arrives() {
		return nil, nil
	}
	return hops, o.Steps
}

func addressed(v *mesh.View, steps []mesh.Step) (links [][2]netip.Addr) {
	for _, s := range steps {
		links = append(links, [2]netip.Addr{v.ID(s.From), v.ID(s.To)})
	}
	return links
}

// steps leaves out the links of routers that are no longer on the map.
func steps(v *mesh.View, links [][2]netip.Addr) []mesh.Step {
	steps := make([]mesh.Step, 0, len(links))
	for _, l := range links {
		if s := (mesh.Step{From: v.Node(l[0]), To: v.Node(l[1])}); s.From != mesh.None && s.To != mesh.None {
			steps = append(steps, s)
		}
	}
	return steps
}

// hurt reports whether the request's rules rely on a router or a link that is in trouble.
func (j *job) hurt(v *mesh.View) bool {
	c := j.course
	return j.rules != nil && (slices.ContainsFunc(c.path, func(addr netip.Addr) bool {
		n := v.Node(addr)
		return n == mesh.None || v.Banned(n) || v.Frail(n) || v.Suspect(n) || !v.Steerable(n) && slices.Contains(c.steered, addr)
	}) || slices.ContainsFunc(steps(v, c.links), func(s mesh.Step) bool { return v.Dead(s.From, s.To) }))
}

// Way makes a job a monitor.Stream.
func (j *job) Way() monitor.Way {
	if j.rules == nil {
		return monitor.Way{}
	}
	v, c := j.broker.fabric.View(), j.course
	w := monitor.Way{Kind: api.Requested, Source: j.From(), Destination: j.To(), Gateway: c.gateway, Steered: true, Steps: steps(v, c.links)}
	w.Copied, w.Probed = len(c.branches) > 0, steps(v, c.probed)
	for i, h := range c.probe {
		hop := mesh.Hop{At: v.Node(h[0]), Next: v.Node(h[1]), Depth: len(c.probe) - 1 - i}
		if hop.At == mesh.None {
			return w
		}
		w.Hops = append(w.Hops, hop)
	}
	if len(w.Hops) > 0 {
		w.Src, w.Dst = example(j.Source.Prefix), example(j.Receivers[0].Prefix)
	}
	return w
}

// example returns an address that a host in a prefix may have.
func example(p netip.Prefix) netip.Addr {
	switch {
	case p.Bits() == 0:
		return netip.AddrFrom4([4]byte{192, 0, 2, 1})
	case p.Bits() > 30:
		return p.Addr()
	}
	return p.Addr().Next().Next() // the first is most often the router's own
}
