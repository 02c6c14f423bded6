package steer

import (
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
)

// A leg is one direction of a flow: a monitor.Stream that the balancer can move.
type leg struct {
	core    *Core
	flow    *flow
	forward bool
}

// Measure has the flows that begin from now on measured by m.
func (c *Core) Measure(m *monitor.Monitor) { c.monitor = m }

// measure points the flow's gauges at the first of its rules in each direction.
func (c *Core) measure(f *flow) {
	if c.monitor == nil {
		return
	}
	follow := func(g **monitor.Gauge, x rule, has bool) {
		switch {
		case has && x.at.ready && !x.missing:
			if *g == nil {
				*g = c.monitor.NewGauge(leg{c, f, x.forward()})
			}
			(*g).Follow(x.at.addr, x.cookie(), x.fresh && c.now.Sub(x.sent) < inFlight)
		case !has && *g != nil:
			(*g).Close()
			*g = nil
		}
	}
	x, has := f.firstRule()
	follow(&f.out, x, has)
	x, has = c.firstHomeward(f)
	follow(&f.back, x, has)
}

func (c *Core) firstHomeward(f *flow) (rule, bool) {
	v := c.view()
	if x, has := f.rule(v.router(v.Node(f.gateway)), false); has || len(f.entries) == 0 {
		return x, has
	}
	for _, n := range slices.Backward(c.replies(f).Visits) {
		if x, has := f.rule(v.router(n), false); has {
			return x, true
		}
	}
	return rule{}, false
}

// CountsReplies reports whether the core measures the packets from an Internet address to one of the mesh.
func (c *Core) CountsReplies(src, dst netip.Addr) bool {
	pair := Key{Src: dst, Dst: src}
	counts := func(f *flow) bool { return f != nil && f.back != nil }
	return counts(c.flows[pair]) || slices.ContainsFunc(c.connections[pair], counts)
}

// way traces the flow from its first router.
func (c *Core) way(f *flow) mesh.Outcome {
	v, start := c.view(), c.start(f)
	if f.follows {
		return v.Trace(v.ToInternet(), start, nil)
	}
	return c.trace(f, v.ToInternet(), start, true)
}

func (l leg) Way() monitor.Way {
	c, f := l.core, l.flow
	if len(f.entries) == 0 || c.start(f) == mesh.None {
		return monitor.Way{}
	}
	v := c.view()
	way := monitor.Way{Kind: api.Outbound, Src: f.key.Src, Dst: f.key.Dst, Gateway: f.exit, Steered: !f.follows}
	if l.forward {
		way.Steps = append(v.Approach(c.source(f), c.start(f)), c.way(f).Steps...)
	} else {
		way.Kind, way.Src, way.Dst, way.Steps = api.Inbound, f.key.Dst, f.key.Src, c.replies(f).Steps
	}
	for _, x := range f.rules {
		if n := v.Node(x.at.addr); f.key.narrow() && x.forward() == l.forward && n != mesh.None {
			way.Hops = append(way.Hops, mesh.Hop{At: n, Next: v.Node(x.next)})
		}
	}
	return way
}

// Detour returns the cheapest way by a metric that keeps the flow's gateway, and its rules for the other direction.
func (l leg) Detour(metric mesh.Metric) (mesh.Detour, bool) {
	c, f, v := l.core, l.flow, l.core.view()
	gateway := v.Node(c.knownExit(f))
	if !f.active || f.update != nil || !v.IsGateway(gateway) || c.start(f) == mesh.None || !l.forward && c.home(f) == mesh.None {
		return mesh.Detour{}, false
	}
	r := route{gateway: v.ID(gateway), exit: v.ID(gateway)}
	var tree, best *mesh.Tree
	var approach []mesh.Step
	var sure bool
	from := c.start(f)
	if l.forward {
		tree, best = v.TreeBy(v.ToInternet(), gateway, c.stuck(f, doubtStuck), metric), c.treeTo(f, gateway, doubtStuck)
		approach, sure = v.Approach(c.source(f), from), c.addOutward(&r, f, tree) && !c.turnsBack(f, r)
	} else {
		if home := c.home(f); c.cfg.NAT {
			metric = v.AroundGateways(home, metric) // see repliesPassGateway
		}
		from, tree, best = gateway, v.TreeBy(v.To(c.home(f)), c.home(f), nil, metric), c.treeHome(f, gateway)
		sure = c.addHomeward(&r, tree, gateway)
	}
	for _, x := range f.asIs().rules {
		if x.forward() != l.forward {
			r.add(x)
		}
	}
	if r = r.cover(f); !sure || !r.fits(f) {
		return mesh.Detour{}, false
	}
	way, direct := tree.Way(from), best.Way(from)
	if way.Cost > direct.Cost+c.cfg.MaxDetour || v.Burden(way) > v.Burden(direct) {
		return mesh.Detour{}, false
	}
	return mesh.Detour{Steps: append(approach, way.Steps...), Take: func() {
		f.outDetoured, f.backDetoured = f.outDetoured || l.forward, f.backDetoured || !l.forward
		c.apply(f, r, &update{detour: true})
	}}, true
}

// Diverted reports whether the leg is steered round congestion.
func (l leg) Diverted() bool {
	f := l.flow
	return f.active && f.update == nil && len(f.entries) > 0 && (l.forward && f.outDetoured || !l.forward && f.backDetoured)
}

// Return puts the flow back on its best path.
func (l leg) Return(time.Time) { l.core.apply(l.flow, l.core.repair(l.flow), &update{}) }
