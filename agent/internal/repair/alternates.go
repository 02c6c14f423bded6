package repair

import (
	"net/netip"
	"slices"

	"o2o/o2o"
	"o2o/olsr"
)

// margin allows for a neighbour whose idea of the costs differs a little from ours, and for ties.
const margin = oneETX / 5

// A fault is a dead link, named by the main addresses of the router that noticed it and of the one at its far end.
type fault struct{ near, far netip.Addr }

// A trouble is a next hop that packets must not take: one that we have lost, or one that sends
// them back because of a fault further on.
type trouble struct {
	olsr.Hop
	fault
}

// paths holds all that choosing an alternate needs. It is never changed.
type paths struct {
	*graph
	troubles []trouble
	own      distances
	ways     []way    // for each exit
	detours  []detour // for each trouble
}

// A way is the mesh as seen from the neighbour at one exit.
type way struct {
	distances
	usable bool // as an alternate
	// bypass says that the neighbour can be reached by another exit.
	bypass bool
}

// A detour is the mesh without one trouble's link.
type detour struct {
	near, far node
	fromNear  distances
	// trees hold the shortest paths from here: first those that avoid the far router too.
	trees [2]tree
	// returns says for each exit that its neighbour reaches the fault only by sending straight to us.
	returns []bool
}

type tree struct {
	distances
	first []uint8 // the exit
}

// newPaths costs a search for each neighbour, and three for each trouble. An exit can be an alternate if usable says so.
func newPaths(g *graph, troubles []trouble, usable func(olsr.Hop) bool) *paths {
	p := &paths{graph: g, troubles: troubles, own: g.from(self), ways: make([]way, len(g.exits))}
	for i, x := range g.exits {
		lost := slices.ContainsFunc(troubles, func(t trouble) bool { return t.Hop == x.Hop && g.node(t.near) == self })
		p.ways[i] = way{distances: g.from(x.to), usable: x.fresh && !lost && usable(x.Hop)}
	}
	p.findBypasses()
	for _, t := range troubles {
		p.detours = append(p.detours, p.detour(t))
	}
	return p
}

// findBypasses searches each part that the mesh would fall into without us.
func (p *paths) findBypasses() {
	searched := make([]bool, len(p.exits))
	for i, x := range p.exits {
		if searched[i] {
			continue
		}
		part := p.search([]edge{{to: x.to}}, []node{self}, nil)
		for j, y := range p.exits {
			if j != i && part[y.to] < unreachable {
				searched[j], p.ways[i].bypass, p.ways[j].bypass = true, true, true
			}
		}
	}
}

func (p *paths) detour(t trouble) detour {
	d := detour{near: p.node(t.near), far: p.node(t.far), returns: make([]bool, len(p.exits))}
	if d.near == nobody {
		return d
	}
	d.fromNear = p.from(d.near)
	starts := make([]edge, len(p.exits))
	for i, x := range p.exits {
		if starts[i] = x.edge; !p.ways[i].usable || slices.Contains(p.troubles, trouble{x.Hop, t.fault}) {
			starts[i].cost = unreachable
		}
		// The costs of a link's two directions are near enough alike to read fromNear backwards.
		d.returns[i] = !slices.ContainsFunc(p.edges[x.to], func(e edge) bool {
			return e.to != self && e.cost+d.fromNear[e.to] <= d.fromNear[x.to]+margin
		})
	}
	for i, closed := range [][]node{{self, d.near, d.far}, {self, d.near}} {
		d.trees[i].first = make([]uint8, len(p.edges))
		d.trees[i].distances = p.search(starts, closed, d.trees[i].first)
	}
	return d
}

func (p *paths) exit(hop olsr.Hop) int {
	return slices.IndexFunc(p.exits, func(x exit) bool { return x.Hop == hop })
}

// worthWatching reports whether the loss of hop could be repaired for any destination.
func (p *paths) worthWatching(hop olsr.Hop) bool {
	i := p.exit(hop)
	return i >= 0 && (p.ways[i].bypass || len(p.exits) > 1 && len(p.destination(everywhere)) > 1)
}

var everywhere = netip.PrefixFrom(netip.IPv4Unspecified(), 0)

// A choice is the alternate for one destination.
type choice struct {
	olsr.Hop // zero for none
	kind     o2o.AlternateKind
	fault    fault // that a U-turn gets round
	outlook
}

// An outlook says what OLSR would do if it knew that a next hop was lost.
type outlook struct {
	reroutes     bool // there is another path
	newGateway   bool // the default route would end at another gateway
	stillThrough bool // it would pass the neighbour that the alternate avoids, and that may be dead
}

// choose returns the alternate for dst, whose next hop is primary.
func (p *paths) choose(dst netip.Prefix, primary olsr.Hop) (c choice) {
	d, i := p.destination(dst), p.exit(primary)
	if len(d) == 0 || i < 0 {
		return c
	}
	q := question{paths: p, dst: d, primary: i, gateway: nobody}
	if len(d) > 1 && !dst.Addr().IsPrivate() { // the default route, or its halves
		q.gateways, q.gateway = true, p.ways[i].gateway(d)
	}
	best, avoidsRouter := q.loopFree(false)
	if best >= 0 {
		c.Hop = p.exits[best].Hop
	}
	for n, t := range p.troubles {
		detour := &p.detours[n]
		if t.Hop != primary || detour.near == nobody {
			continue
		}
		if turn := q.uTurn(detour); c.Hop == (olsr.Hop{}) && turn >= 0 {
			c.Hop, c.kind, c.fault = p.exits[turn].Hop, o2o.UTurn, t.fault
		}
		if detour.near == self {
			after := detour.trees[1]
			far := after.distances[p.exits[i].to]
			c.reroutes = after.to(d) < unreachable
			c.newGateway = c.reroutes && !q.sameGateway(after.distances)
			c.stillThrough = avoidsRouter && far+p.ways[i].to(d) <= after.to(d)+margin
		}
	}
	// Another gateway is no use while OLSR, once it knows, will keep this one.
	if c.Hop == (olsr.Hop{}) && c.newGateway {
		if best, _ = q.loopFree(true); best >= 0 {
			c.Hop, c.kind = p.exits[best].Hop, o2o.OtherGateway
		}
	}
	return c
}

// gateway returns the one that OLSR chooses, or nobody if that is too close to call.
func (dist distances) gateway(d destination) node {
	if _, owner, lead := dist.nearest(d); lead > margin {
		return owner
	}
	return nobody
}

// A question is one destination and its next hop.
type question struct {
	*paths
	dst      destination
	primary  int  // an exit
	gateways bool // dst is part of the Internet, and several routers announce it
	gateway  node // the one in use
}

func (q question) sameGateway(from distances) bool {
	return !q.gateways || q.gateway != nobody && from.gateway(q.dst) == q.gateway
}

// loopFree returns the cheapest exit whose neighbour's own path avoids us and the faults behind
// the primary, or -1. It prefers one whose path also avoids the router at the far end.
func (q question) loopFree(anyGateway bool) (best int, avoidsRouter bool) {
	best, bestCost := -1, unreachable
	primary := q.exits[q.primary].to
	fromUs, fromPrimary := q.own.to(q.dst), q.ways[q.primary].to(q.dst)
	for i, x := range q.exits {
		w := q.ways[i]
		if i == q.primary || !w.usable || !anyGateway && x.to != primary && !q.sameGateway(w.distances) {
			continue
		}
		direct := w.to(q.dst)
		// This is inequality 1 of RFC 5286. Links that are cheaper than the margin get less of it.
		avoids := func(n node, onward cost) bool { return direct+min(margin, x.cost/2) < w.distances[n]+onward }
		safe, spares := direct < unreachable && avoids(self, fromUs), avoids(primary, fromPrimary)
		for n, t := range q.troubles {
			if d := &q.detours[n]; t.Hop == q.exits[q.primary].Hop && d.near != self {
				safe = safe && d.near != nobody && avoids(d.near, d.fromNear.to(q.dst))
				spares = d.far != nobody && d.near != nobody && avoids(d.far, d.fromNear.to(q.dst)-d.fromNear[d.far])
			}
		}
		if total := x.cost + direct; safe && (spares && !avoidsRouter || spares == avoidsRouter && total < bestCost) {
			best, bestCost, avoidsRouter = i, total, spares
		}
	}
	return best, avoidsRouter
}

// uTurn returns the exit at which the shortest path round a fault begins, or -1. Its neighbour can
// tell the packets from others only if they come from its own next hop.
func (q question) uTurn(d *detour) int {
	for _, t := range d.trees {
		_, owner, _ := t.nearest(q.dst)
		if q.gateways {
			owner = q.gateway
		}
		if owner == nobody || t.distances[owner] == unreachable {
			continue
		}
		if i := int(t.first[owner]); d.returns[i] && q.sameGateway(q.ways[i].distances) {
			return i
		}
	}
	return -1
}
