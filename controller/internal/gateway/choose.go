package gateway

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"o2o/controller/api"
	"o2o/controller/internal/health"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
	"o2o/ovs/openflow"
)

// A choice is the search for one new connection's gateway.
type choice struct {
	*Gateways
	packet
	view   *mesh.View
	start  mesh.Node
	olsr   mesh.Outcome
	client *client
	// failed says that OLSR's gateway is of no use, and wait that a better result may be a moment away.
	failed, wait bool
}

// newChoice reports false if the packet is not this controller's to divert.
func (g *Gateways) newChoice(p packet) (*choice, bool) {
	v := g.engine.View()
	c := &choice{Gateways: g, packet: p, view: v, start: v.Node(p.At), client: cmp.Or(g.clients[g.clientKey(p.key)], &client{})}
	// Traffic that has got to a gateway is not sent back on the air.
	if len(v.Gateways()) < 2 || v.Stale || v.IsGateway(c.start) || !plausible(v, p.key.Src, c.start) ||
		g.engine.Health.Rival() && !g.engine.Router(v.Home(p.key.Src)).IsValid() {
		return c, false
	}
	c.olsr, _ = usual(v, c.start)
	return c, true
}

// choose returns the binding of a new connection, and whether it is worth waiting for another.
func (g *Gateways) choose(p packet) (b binding, wait bool) {
	c, may := g.newChoice(p)
	b = binding{fresh: true, placed: g.weighted(), cramped: true}
	if !may {
		return b, false
	}
	v, end := c.view, c.olsr.OnlyEnd()
	c.failed = c.olsrFails()
	b.cramped = c.failed
	own, active := v.Node(c.client.gateway), len(c.client.exits) > 0
	stays := v.IsGateway(own) && (c.client.placed && (active || g.weighted() && g.cfg.NAT) || c.failed && active)
	if placed := stays && c.client.placed; !placed && c.retriesOLSR() {
		return b, false
	}
	if stays && !c.failed && own == end || !stays && !c.failed && active {
		b.placed = c.client.placed
		return b, false
	}
	candidates := c.candidates()
	if stays {
		candidates = slices.Insert(candidates, 0, own)
	}
	for i, n := range candidates {
		if n == end && !c.failed {
			break
		}
		why := c.refuse(n, stays && i == 0)
		g.uplink(v.ID(n)).refused(g.engine.Now, why)
		if why == "" {
			return binding{gateway: v.ID(n), held: true, chosen: true, fresh: true, placed: b.placed || !c.failed}, c.wait
		}
	}
	return b, c.wait
}

// olsrFails reports whether OLSR's gateway is down, or behind a dead link that no path gets round.
func (c *choice) olsrFails() bool {
	v, end := c.view, c.olsr.OnlyEnd()
	if c.olsr.Dead && end != mesh.None && c.works(v.ID(end)) && !v.Suspect(end) {
		repair, _ := c.try(end)
		return repair.Stranded
	}
	return !c.carries(c.olsr)
}

// retriesOLSR reports whether the connection should find out if OLSR's uplink is back.
func (c *choice) retriesOLSR() bool {
	if !c.failed || c.olsr.Dead || !c.asks {
		return false
	}
	u := c.engine.Health.Uplink(c.view.ID(c.olsr.OnlyEnd()))
	return u.Trials == 0 && u.MayTry() && c.mayTry(c.packet)
}

// candidates returns the gateways that there is a reason to try, the best first.
func (c *choice) candidates() []mesh.Node {
	v, end := c.view, c.olsr.OnlyEnd()
	balanced := c.weighted() && (end == mesh.None || c.weight(end) > 0)
	type ranked struct {
		node             mesh.Node
		strain, distance float64
	}
	ranks := make([]ranked, 0, len(v.Gateways()))
	for _, n := range v.Gateways() {
		r := ranked{node: n}
		load := float64(c.clientLoad[v.ID(n)] - min(1, c.client.exits[v.ID(n)]) + c.moreHidden(n) + 1)
		switch weight := c.weight(n); {
		case balanced && weight > 0:
			r.strain = load / weight
		case c.failed:
			r.strain = math.Inf(1)
		case !balanced && c.betterShare(end, n) > 0:
			r.strain = -c.betterShare(end, n)
		default:
			continue
		}
		if n != end {
			r.distance = v.To(n).Distance(c.start)
		}
		ranks = append(ranks, r)
	}
	slices.SortStableFunc(ranks, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(a.strain, b.strain), cmp.Compare(a.distance, b.distance))
	})
	nodes := make([]mesh.Node, len(ranks))
	for i, r := range ranks {
		nodes[i] = r.node
	}
	return nodes
}

// weighted reports whether the operator has given a capacity to a gateway that is there.
func (g *Gateways) weighted() bool {
	v := g.engine.View()
	return len(g.cfg.Weights)+len(g.cfg.Rates) > 0 &&
		slices.ContainsFunc(v.Gateways(), func(n mesh.Node) bool { return listed(g.cfg.Weights, v, n)+listed(g.cfg.Rates, v, n) > 0 })
}

func listed(capacities map[netip.Addr]float64, v *mesh.View, n mesh.Node) float64 {
	for _, addr := range v.Addrs(n) {
		if capacity, ok := capacities[addr]; ok {
			return capacity
		}
	}
	return 0
}

func (g *Gateways) weight(n mesh.Node) float64 {
	if len(g.cfg.Rates) > 0 {
		return listed(g.cfg.Rates, g.engine.View(), n)
	}
	return cmp.Or(listed(g.cfg.Weights, g.engine.View(), n), g.cfg.DefaultWeight)
}

func (c *choice) try(gateway mesh.Node) (path.Choice, health.Verdict) {
	return c.engine.Try(c.want(c.view, c.key.Src, c.key.Dst, []netip.Addr{c.At}, c.InPort(), c.view.ID(gateway)))
}

// refuse says why the connection cannot leave by a gateway, or returns "" if it can. The client may be using it already.
func (c *choice) refuse(n mesh.Node, using bool) string {
	if why := c.refuseGateway(n); why != "" {
		return why
	}
	uplink := c.engine.Health.Uplink(c.view.ID(n))
	proven := uplink.State() == api.UplinkUp || using && uplink.State() != api.UplinkDown
	if why := c.refuseUplink(n, uplink, proven, using); why != "" {
		return why
	}
	way, verdict := c.try(n)
	if why := c.refusePath(n, way, using); why != "" {
		return why
	}
	// A client's connections, and those that have no other way, need not wait for more than their own trial.
	switch patient := !using && !c.failed; {
	case verdict >= health.Failed, verdict == health.Unprovable && patient:
		return "probes do not get through to it"
	case verdict == health.Pending && patient, !proven && uplink.Trials > 0 && !c.failed:
		c.wait = c.wait || uplink.Trials == 0 || proven || c.engine.Now.Sub(uplink.Tried) < parkFor/2
		return "the way to it is being tried"
	}
	return ""
}

func (c *choice) refuseGateway(n mesh.Node) string {
	switch v := c.view; {
	case !c.failed && v.To(n).Distance(c.start) > c.olsr.Cost+c.engine.MaxDetour+1e-6: // sums of the same costs can differ in the last bit
		return "it is farther than max_detour allows"
	case !c.accepted(v, n, c.key.Src, c.start) || c.overrules(v, n):
		return "a router's owner has chosen another"
	case v.Default(n) != mesh.None:
		return "it sends its own traffic to another gateway"
	case c.failed: // any other is better than none
	case v.Suspect(n):
		return "a neighbour has just lost it"
	case c.repliesPassGateway(n):
		return "its replies would cross another NAT gateway"
	}
	return ""
}

func (c *choice) refuseUplink(n mesh.Node, uplink *health.Uplink, proven, using bool) string {
	reviewed, optional := c.mayTry(c.packet), !using && !c.failed
	// An uplink that refuses would end the connection, unless that refusal can be caught.
	mayTry := c.asks && reviewed && (c.failed || c.catcher(c.packet, n).IsValid()) || c.failed && uplink.State() != api.UplinkDown
	switch {
	case uplink.Filters() && optional:
		return "its uplink has lost a connection that another gateway carried; it may filter"
	case !proven && (!uplink.MayTry() || !mayTry):
		return "no connection has been answered through it lately"
	case !reviewed && optional:
		return "its answers to a client could not be checked"
	}
	return ""
}

func (c *choice) refusePath(n mesh.Node, way path.Choice, using bool) string {
	e, v := c.engine, c.view
	needed := 2
	if !using && !c.failed && c.sticky { // its later connections must fit too, or it would have two addresses
		needed = 24
	}
	switch {
	case way.Stranded:
		return "no way is sure to lead to it"
	case slices.ContainsFunc(way.Hops, func(h [2]netip.Addr) bool { return e.Room(h[0]) < needed }):
		return "a router on the way has no room for rules"
	case !c.accepted(v, n, c.key.Src, way.Way.Routers()...):
		return "a router's owner has chosen another"
	case c.failed:
		return ""
	case e.Planner().ETX(way.Way) > c.olsr.Cost+e.MaxDetour+1e-6:
		return "it is farther than max_detour allows"
	}
	share := c.narrowest(c.olsr.Steps) / float64(c.clientLoad[v.ID(c.olsr.OnlyEnd())]+1)
	if rate := listed(c.cfg.Rates, v, n); !using && c.narrowest(way.Way.Steps) > 0 &&
		c.narrowest(way.Way.Steps) < min(cmp.Or(share, rate), cmp.Or(rate, share)) {
		return "a link on the way to it is too slow"
	}
	return ""
}

// narrowest returns the least capacity that is known of some links, or 0.
func (c *choice) narrowest(steps []mesh.Step) (least float64) {
	load := c.engine.Monitor.Load()
	for _, s := range steps {
		if capacity := load.Capacity(s); capacity > 0 {
			least = min(cmp.Or(least, capacity), capacity)
		}
	}
	return least
}

// accepted reports whether the owners of the source's router and of some others accept a gateway.
func (g *Gateways) accepted(v *mesh.View, gateway mesh.Node, src netip.Addr, routers ...mesh.Node) bool {
	for _, n := range append(routers, v.Home(src)) {
		r := g.engine.Connected(g.engine.Router(n))
		if r == nil || n == gateway || r.Exit.Choice == openflow.ChoiceAny {
			continue
		}
		ok := slices.ContainsFunc(r.Exit.Gateways, func(addr netip.Addr) bool { return v.Node(addr) == gateway })
		if r.Exit.Choice != openflow.ChoiceListed {
			ok = v.Trace(v.ToInternet(), n, nil).OnlyEnd() == gateway
		}
		if !ok {
			return false
		}
	}
	return true
}

// overrules reports whether a gateway is one that the first router passes over, although the model has it nearest.
// Its owner must have a reason.
func (c *choice) overrules(v *mesh.View, gateway mesh.Node) bool {
	model := v.Map.ToInternet()
	return v.Default(c.start) != mesh.None && !slices.Contains(model.Next(c.start), v.Default(c.start)) &&
		!slices.Contains(c.olsr.Ends, gateway) && slices.Contains(v.Trace(model, c.start, nil).Ends, gateway)
}

// repliesPassGateway reports whether OLSR may take a gateway's replies through another NAT gateway whose kernel would
// track them. If the flow later had to leave there, it would keep its private address, and be lost for as long as it went on sending.
func (c *choice) repliesPassGateway(gateway mesh.Node) bool {
	v, home := c.view, c.view.Home(c.key.Src)
	if home == mesh.None {
		home = c.start
	}
	return c.cfg.NAT && slices.ContainsFunc(v.Trace(v.To(home), gateway, nil).Visits, func(n mesh.Node) bool {
		return n != gateway && n != home && v.IsGateway(n) && c.engine.Extras(c.engine.Router(n))&openflow.ExtraExit == 0
	})
}

// rebalance moves a flow that needs no NAT if that evens the load, or back to OLSR's gateway once that works again.
// Each move lowers the greater of two strains, so the moves come to an end.
func (f *flow) rebalance(v *mesh.View) {
	c, may := f.newChoice(f.nextPacket())
	exit := v.Node(f.exit)
	if !may || exit == mesh.None || !f.carries(c.olsr) {
		return
	}
	moves := f.chosen && !f.client.placed || len(f.client.exits) > 1 && f.client.placed && f.client.gateway != f.exit && f.works(f.client.gateway)
	if f.weighted() && f.weight(exit) > 0 {
		own := float64(f.clientLoad[f.exit]+c.moreHidden(exit)) / f.weight(exit)
		moves = moves || slices.ContainsFunc(c.candidates(), func(n mesh.Node) bool {
			return float64(f.clientLoad[v.ID(n)]+c.moreHidden(n)+1)/f.weight(n) < own && (n == c.olsr.OnlyEnd() || c.refuse(n, false) == "")
		})
	}
	if moves {
		f.engine.Counters.Moves++
		f.Ended()
	}
}
