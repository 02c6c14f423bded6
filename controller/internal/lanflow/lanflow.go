// Package lanflow looks after the flows that end in one of the mesh's networks. They are found by samples, so no
// packet waits, and are left to OLSR until there is a reason to steer them.
package lanflow

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/path"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	// idle is how long a flow lasts without traffic.
	idle = 10 * time.Second
	// These flows get at most one in share of a table's rules, and none of a table smaller than minTable.
	share, minTable = 4, 100
	watchEvery      = time.Second
)

// Flows holds the flows.
type Flows struct {
	engine *intent.Engine
	nat    bool
	// elsewhere returns the intent of another feature for a pair's packets, or nil.
	elsewhere func(src, dst netip.Addr) *intent.Intent

	watches map[netip.Addr]*watch
	flows   map[pair]*flow
	held    map[netip.Addr]int // how many flows have a rule on each router
	view    *mesh.View
	watched time.Time
}

type pair struct{ src, dst netip.Addr }

// A watch is the rule by which a router shows the flows that have none.
type watch struct {
	*install.Program
	holds bool
}

// New returns the feature, with no flow yet.
func New(e *intent.Engine, nat bool, elsewhere func(src, dst netip.Addr) *intent.Intent) *Flows {
	return &Flows{engine: e, nat: nat, elsewhere: elsewhere, watches: map[netip.Addr]*watch{}, flows: map[pair]*flow{}, held: map[netip.Addr]int{}}
}

// Tick has each router show new flows, while it has room for their rules.
func (l *Flows) Tick(now time.Time) {
	const spare = 10 // so that the rule does not come and go with each flow
	e, v := l.engine, l.engine.View()
	if v == l.view && now.Sub(l.watched) < watchEvery {
		return
	}
	l.view, l.watched = v, now
	quarantine := v.Any(mesh.Banned)
	for n := range mesh.Node(v.Len()) {
		// Where OLSR's way may be a black hole, a new connection would never send enough packets to be sampled.
		holds := quarantine || slices.ContainsFunc(v.Into(n), func(link mesh.Link) bool { return v.Dead(n, link.From) })
		router := e.Router(n)
		w := l.watches[router]
		if w != nil && w.holds == holds && w.Has(router) {
			continue
		}
		l.unwatch(router)
		if router.IsValid() && (holds || e.Extras(router)&openflow.ExtraSamples != 0) && l.hasRoom(router, holds, spare) {
			w = &watch{holds: holds}
			w.Program = e.Put(compile.Sample(router, holds), func(p install.Packet) { l.take(p, holds) })
			w.OnLost, l.watches[router] = func(compile.Rule, bool) { delete(l.watches, router) }, w
		}
	}
}

// hasRoom reports whether a router can take another flow, with some rules to spare. Those that would be lost without one get more.
func (l *Flows) hasRoom(router netip.Addr, needed bool, spare int) bool {
	_, size := l.engine.Table(router)
	if room := l.engine.Room(router); needed {
		return room > min(spare, size/10)
	} else if room-spare <= size/share {
		return false
	}
	return size >= minTable && l.held[router]+spare < size/share
}

func (l *Flows) unwatch(router netip.Addr) {
	if w := l.watches[router]; w != nil {
		delete(l.watches, router)
		w.Close()
	}
}

// take handles a sample, or a packet that is held.
func (l *Flows) take(p install.Packet, held bool) {
	v := l.engine.View()
	src, dst, ok := ipv4.Addresses(p.Data)
	if !ok || !l.hasRoom(p.At, held, 0) {
		if held {
			l.engine.Release(p, netip.Addr{})
		}
		l.unwatch(p.At) // or each packet of such a flow would go on costing the router a copy
		return
	}
	if other := l.elsewhere(src, dst); held && other != nil {
		other.Hold(p)
		other.Review()
		return
	}
	f := l.flows[pair{src, dst}]
	if f == nil {
		f = &flow{pair: pair{src, dst}, Flows: l, first: p.At, port: p.InPort()}
		f.intent, l.flows[f.pair] = l.engine.Add(f, path.Plan{}), f
		// A way round may have to begin before this router.
		if origin := l.engine.Router(v.Home(src)); held && origin.IsValid() {
			f.intent.Seen(origin)
		}
	}
	if held {
		f.intent.Hold(p)
	} else {
		f.intent.Seen(p.At)
	}
	if !slices.Contains(f.routers, p.At) {
		f.count(append(slices.Clone(f.routers), p.At))
	}
	f.intent.Review()
}

// A flow is all packets from one address to another.
type flow struct {
	pair
	*Flows
	intent  *intent.Intent
	first   netip.Addr // the router nearest the source, which counts and steers it
	port    uint32
	routers []netip.Addr // on which it has a rule
}

func (f *flow) Want(v *mesh.View) intent.Want {
	end, origin := v.Announcer(f.dst), v.Home(f.src)
	w := intent.Want{Traffic: compile.LANFlow(f.src, f.dst), Idle: idle}
	if end == mesh.None || f.elsewhere(f.src, f.dst) != nil {
		w.Starts = []netip.Addr{f.first}
		return w
	}
	w.Stream = monitor.Way{Kind: api.Inside, Src: f.src, Dst: f.dst}
	inbound := origin == mesh.None
	if inbound {
		origin = v.Trace(v.ToInternet(), end, nil).OnlyEnd()
	}
	f.chooseFirst(v, origin, end, inbound)
	if start := v.Node(f.first); inbound {
		if v.IsGateway(start) {
			origin = start
		}
		w.Stream.Kind, w.Stream.Gateway, w.Replies = api.Inbound, v.ID(origin), f.nat
	}
	w.Origin, w.Starts, w.Port, w.End = v.ID(origin), []netip.Addr{f.first}, f.port, v.ID(end)
	return w
}

// chooseFirst picks the router that is farthest from the end, of those that OLSR takes the source's packets to.
// Others may see packets with a forged source.
func (f *flow) chooseFirst(v *mesh.View, origin, end mesh.Node, inbound bool) {
	askers, plan := f.intent.Askers(), f.intent.Plan()
	if len(askers) == 0 || len(askers) == 1 && askers[0] == f.first {
		return
	}
	var expected []mesh.Node
	if origin != mesh.None {
		expected = v.Trace(v.To(end), origin, nil).Visits
	}
	rank := func(at netip.Addr) float64 {
		const plausible = 1e6
		_, onPath := plan.Next(at)
		switch n, steered := v.Node(at), plan.Reason != path.NoReason; {
		case n == mesh.None, v.Banned(n), !slices.Contains(askers, at):
			return -2
		case steered && onPath && at != f.first: // a detour may lead farther from the end than its start is
			return -1
		case slices.Contains(expected, n), inbound && v.IsGateway(n), steered && at == f.first:
			return plausible + v.To(end).Distance(n)
		default:
			return v.To(end).Distance(n)
		}
	}
	if best := slices.MaxFunc(askers, func(a, b netip.Addr) int { return cmp.Compare(rank(a), rank(b)) }); rank(best) > rank(f.first) {
		f.first, f.port = best, 0
	}
}

func (f *flow) Settled(r intent.Result) {
	routers := slices.Clone(f.intent.Askers())
	for _, h := range r.Hops {
		if r.Reason != path.NoReason && !slices.Contains(routers, h[0]) {
			routers = append(routers, h[0])
		}
	}
	f.count(routers)
}

func (f *flow) Ended() {
	delete(f.flows, f.pair)
	f.count(nil)
	f.intent.Close()
}

// count notes on which routers the flow has rules now.
func (f *flow) count(routers []netip.Addr) {
	for _, at := range f.routers {
		f.held[at]--
		if f.held[at] == 0 {
			delete(f.held, at)
		}
	}
	for _, at := range routers {
		f.held[at]++
	}
	f.routers = routers
}
