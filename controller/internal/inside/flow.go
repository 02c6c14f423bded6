package inside

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/fabric"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

// A flow is all packets from one address to another.
type flow struct {
	pair
	app     *App
	program *fabric.Program
	planned *mesh.View // in which its rules were last found right

	askers []netip.Addr // the routers that have sent a sample, and still see its packets
	held   []netip.Addr // those, and the routers of its path
	first  netip.Addr   // the one nearest the source, which counts and steers it
	// hops is empty while it is left to OLSR. Each comes after those that it leads to.
	hops []hop
	// detoured is set if it is steered round congestion, and so stays although OLSR's way works.
	detoured bool
	// It is left to OLSR until then, since a path of the controller's has failed.
	wary time.Time
}

type hop struct{ at, next netip.Addr }

func (p pair) compare(o pair) int { return cmp.Or(p.src.Compare(o.src), p.dst.Compare(o.dst)) }

// ends returns the flow's first hybrid router and its last router, if it is this package's to measure and steer.
func (f *flow) ends(v *mesh.View) (start, end mesh.Node, ok bool) {
	start, end = v.Node(f.first), v.Announcer(f.dst)
	return start, end, start != mesh.None && end != mesh.None && !f.app.cfg.CountedElsewhere(f.src, f.dst)
}

// origin returns the router at which the packets enter the mesh, or None, and whether they come from the Internet.
func (f *flow) origin(v *mesh.View, start, end mesh.Node) (origin mesh.Node, inbound bool) {
	if origin = v.Node(f.src); origin == mesh.None {
		origin = v.Announcer(f.src)
	}
	switch {
	case origin != mesh.None:
		return origin, false
	case v.IsGateway(start):
		return start, true
	}
	return v.Trace(v.ToInternet(), end, nil).OnlyEnd(), true
}

func (f *flow) trace(v *mesh.View, start, end mesh.Node) mesh.Outcome {
	return v.Trace(v.To(end), start, func(n mesh.Node) mesh.Rule {
		at := f.app.fabric.Router(n)
		if i := slices.IndexFunc(f.hops, func(h hop) bool { return h.at == at }); i >= 0 {
			return mesh.Rule{Steers: true, Next: v.Node(f.hops[i].next)}
		}
		return mesh.Rule{}
	})
}

func (f *flow) Way() monitor.Way {
	v := f.app.fabric.View()
	start, end, ok := f.ends(v)
	if !ok {
		return monitor.Way{}
	}
	origin, inbound := f.origin(v, start, end)
	way := monitor.Way{
		Kind: api.Inside, Src: f.src, Dst: f.dst, Steered: len(f.hops) > 0,
		Steps: append(v.Approach(origin, start), f.trace(v, start, end).Steps...),
	}
	if inbound {
		way.Kind, way.Gateway = api.Inbound, v.ID(origin)
	}
	return way
}

// Detour returns the cheapest sure way by a metric.
func (f *flow) Detour(metric mesh.Metric) (mesh.Detour, bool) {
	v := f.app.fabric.View()
	start, end, ok := f.ends(v)
	if !ok || f.program.Busy() || !v.Steerable(start) {
		return mesh.Detour{}, false
	}
	origin, inbound := f.origin(v, start, end)
	if inbound && f.app.cfg.NAT {
		metric = v.AroundGateways(end, metric) // another one would track the replies as needing no NAT
	}
	tree := v.TreeBy(v.To(end), end, nil, metric)
	if _, sure := tree.Cost(start); !sure {
		return mesh.Detour{}, false
	}
	way, hops := tree.Way(start), f.hopsOf(tree, start)
	if !f.tolerable(v, way, v.Trace(v.To(end), start, nil)) || !f.fits(hops) {
		return mesh.Detour{}, false
	}
	return mesh.Detour{Steps: append(v.Approach(origin, start), way.Steps...), Take: func() {
		f.hops, f.detoured = hops, true
		f.apply(true)
	}}, true
}

// Diverted reports whether the flow is steered.
func (f *flow) Diverted() bool { return len(f.hops) > 0 && f.app.flows[f.pair] == f }

// Return leaves the flow to OLSR.
func (f *flow) Return(until time.Time) {
	f.wary = until
	f.review()
}

// fits reports whether the routers of a path have room for the flow.
func (f *flow) fits(hops []hop) bool {
	return !slices.ContainsFunc(hops, func(h hop) bool { return !slices.Contains(f.held, h.at) && !f.app.hasRoom(h.at, 0) })
}

// tolerable reports whether a way round congestion is not too much worse than OLSR's.
func (f *flow) tolerable(v *mesh.View, way, olsr mesh.Outcome) bool {
	return way.Cost <= olsr.Cost+f.app.cfg.MaxDetour && v.Burden(way) <= v.Burden(olsr)
}

func (f *flow) hopsOf(tree *mesh.Tree, start mesh.Node) (hops []hop) {
	net := f.app.fabric
	for _, h := range tree.Hops(start) {
		if h.Next != mesh.None {
			hops = append(hops, hop{net.Router(h.At), net.View().ID(h.Next)})
		}
	}
	return hops
}

// review gives the flow the rules that it should have now.
func (f *flow) review() {
	net := f.app.fabric
	v := net.View()
	f.askers = slices.DeleteFunc(f.askers, func(at netip.Addr) bool { return net.Router(v.Node(at)) != at })
	if len(f.askers) == 0 {
		delete(f.app.flows, f.pair)
		f.hops = nil
		f.app.account(f)
		f.program.Close()
		return
	}
	f.chooseFirst(v)
	start, end, ok := f.ends(v)
	wary := net.Now.Before(f.wary)
	if ok && !wary {
		f.plan(v, start, end)
	} else {
		f.hops, f.detoured = nil, false
	}
	if f.planned = v; wary || f.app.cfg.CountedElsewhere(f.src, f.dst) {
		f.planned = nil // that can end with no change of the view
	}
	f.apply(ok)
}

// chooseFirst picks the asker that is farthest from the end, of those that OLSR takes the source's packets to.
// Others may see packets with a forged source.
func (f *flow) chooseFirst(v *mesh.View) {
	end := v.Announcer(f.dst)
	if !slices.Contains(f.askers, f.first) || end == mesh.None {
		f.hops, f.detoured, f.first = nil, false, f.askers[0]
	}
	if end == mesh.None || len(f.askers) == 1 {
		return
	}
	var expected []mesh.Node
	origin, inbound := f.origin(v, mesh.None, end)
	if origin != mesh.None {
		expected = v.Trace(v.To(end), origin, nil).Visits
	}
	rank := func(at netip.Addr) float64 {
		const plausible = 1e6
		switch n := v.Node(at); {
		case v.Banned(n), at != f.first && f.steers(at): // a detour may lead farther from the end than its start is
			return -1
		case slices.Contains(expected, n), inbound && v.IsGateway(n), at == f.first && len(f.hops) > 0:
			return plausible + v.To(end).Distance(n)
		default:
			return v.To(end).Distance(n)
		}
	}
	if best := slices.MaxFunc(f.askers, func(a, b netip.Addr) int { return cmp.Compare(rank(a), rank(b)) }); rank(best) > rank(f.first) {
		f.hops, f.detoured, f.first = nil, false, best
	}
}

func (f *flow) steers(at netip.Addr) bool {
	return slices.ContainsFunc(f.hops, func(h hop) bool { return h.at == at })
}

// plan steers the flow if OLSR would send it over a dead link, through a banned router, or through a frail one for no need.
func (f *flow) plan(v *mesh.View, start, end mesh.Node) {
	net := f.app.fabric
	olsr, way := v.Trace(v.To(end), start, nil), f.trace(v, start, end)
	works := len(f.hops) > 0 && way.Arrives() && !way.Bounces &&
		!slices.ContainsFunc(f.hops, func(h hop) bool { return net.Router(v.Node(h.at)) != h.at })
	if f.detoured && works && v.Burden(way) == 0 && f.tolerable(v, way, olsr) {
		return
	}
	tree := v.Tree(v.To(end), end, nil)
	_, sure := tree.Cost(start)
	if !sure || !olsr.Dead && v.Burden(olsr) <= v.Burden(tree.Way(start)) {
		if f.detoured = f.detoured && works && f.tolerable(v, way, olsr); !f.detoured {
			f.hops = nil
		}
		return
	}
	if best := tree.Way(start); !works || v.Burden(way) > v.Burden(best) || v.Price(way) > v.Price(best)+f.app.cfg.MaxDetour {
		if f.hops, f.detoured = f.hopsOf(tree, start), false; !f.fits(f.hops) {
			f.hops = nil
		}
	}
}

// rules returns the steps to a set of hops: those from the far end, then the first router, then the rules that only stop samples.
func (f *flow) rules(hops []hop, counts bool) [][]fabric.Rule {
	net := f.app.fabric
	v := net.View()
	rule := func(h hop) fabric.Rule {
		r := fabric.Rule{
			At: h.at, Priority: fabric.PriorityInside, Match: fabric.Pair(f.src, f.dst), Counts: counts && h.at == f.first,
			Actions: []openflow.Action{net.Forward(mesh.Hop{At: v.Node(h.at), Next: v.Node(h.next)})},
		}
		// A rule further on a path stays although unused: a legacy router's tie may fall its way at any time.
		if r.Entry = h.at == f.first; r.Entry || !h.next.IsValid() {
			r.Idle = idle
		}
		return r
	}
	var path, quiet []fabric.Rule
	for _, h := range hops {
		path = append(path, rule(h))
	}
	for _, at := range f.askers {
		switch {
		case slices.ContainsFunc(hops, func(h hop) bool { return h.at == at }):
		case at == f.first:
			path = append(path, rule(hop{at: at}))
		default:
			quiet = append(quiet, rule(hop{at: at}))
		}
	}
	return append(fabric.OneByOne(path), quiet)
}

func (f *flow) apply(counts bool) {
	f.app.account(f)
	f.program.Apply(f.rules(f.hops, counts), func(err error) {
		if err == nil || errors.Is(err, fabric.ErrSuperseded) {
			return
		}
		// Half a path is worse than none. A later review or sample tries again.
		if len(f.hops) > 0 {
			f.hops, f.detoured, f.planned = nil, false, nil
			f.apply(counts)
		} else {
			f.askers = nil
			f.review()
		}
	})
}

func (f *flow) lost(r fabric.Rule, _ bool) {
	f.askers = slices.DeleteFunc(f.askers, func(at netip.Addr) bool {
		// Without traffic at the first router, nothing tells whether the others on its path have any.
		return at == r.At || r.At == f.first && f.steers(at)
	})
	if f.app.flows[f.pair] == f {
		f.review()
	}
}
