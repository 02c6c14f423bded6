package gateway

import (
	"container/list"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
)

// Memory is what a restarted controller cannot read from the routers: the gateways of quiet flows.
type Memory struct {
	Saved    time.Time `json:"saved"`
	Bindings []Binding `json:"bindings"`
}

// A Binding ties a flow to a gateway, or to OLSR's choice.
type Binding struct {
	Flow compile.Flow `json:"flow"`
	// Latest is one connection of a pair. Only earlier releases write it.
	Latest  compile.Flow `json:"latest,omitzero"`
	Gateway netip.Addr   `json:"gateway,omitzero"`
	Seen    time.Time    `json:"seen"`
}

// Memory returns the bindings of all flows.
func (g *Gateways) Memory() Memory {
	m := Memory{Saved: g.engine.Now, Bindings: make([]Binding, 0, len(g.flows))}
	for _, l := range []*list.List{&g.asleep, &g.active} {
		for f := range all(l) {
			b := Binding{Flow: f.Flow, Latest: f.latest, Seen: f.since}
			if f.held && !f.untried() {
				b.Gateway = f.gateway
			}
			if f.intent != nil {
				b.Seen = m.Saved
			}
			m.Bindings = append(m.Bindings, b)
		}
	}
	return m
}

// Restore takes the memory of an earlier controller.
func (g *Gateways) Restore(m Memory) {
	for _, b := range slices.SortedStableFunc(slices.Values(m.Bindings), func(a, b Binding) int { return a.Seen.Compare(b.Seen) }) {
		if !g.cfg.NAT || !b.Flow.Src.Is4() || !b.Flow.Dst.Is4() || g.flows[b.Flow] != nil {
			continue
		}
		if f := g.remember(b.Flow, b.Gateway, netip.Addr{}); f != nil {
			f.latest, f.bound = b.Latest, m.Saved
			if b.Seen.Before(f.since) { // unless the clock was set back
				f.since = b.Seen
			}
		}
	}
}

// remember adds a flow that sleeps on a gateway. It returns nil at the limit of flows.
func (g *Gateways) remember(key compile.Flow, gateway, router netip.Addr) *flow {
	f := &flow{Flow: key, Gateways: g, since: g.engine.Now}
	if !g.enrol(f, router) {
		return nil
	}
	f.bind(gateway, gateway.IsValid(), gateway.IsValid())
	if gateway.IsValid() {
		f.proven = true
		f.client.gateway, f.client.placed = gateway, len(g.cfg.Weights)+len(g.cfg.Rates) > 0
	}
	return f
}

// adopt takes over a rule that a router has kept, unless its flow has been given another gateway since it was written.
func (g *Gateways) adopt(k install.Kept) bool {
	f := g.flows[k.Flow]
	switch {
	case f == nil:
		f = g.remember(k.Flow, k.Gateway, k.At)
		if f == nil {
			return false
		}
		f.bound = k.Written
	case f.gateway == k.Gateway:
	case !k.Written.After(f.bound) && (f.held || f.intent != nil):
		return false
	default:
		if f.intent != nil {
			f.Ended()
			return g.adopt(k)
		}
		f.bind(k.Gateway, true, true)
		f.bound, f.plan, f.proven = k.Written, path.Plan{}, true
	}
	if !k.Exact {
		f.since = g.engine.Now
		return false // its connections will ask, and find their gateway remembered
	}
	if f.intent == nil {
		f.wake(path.Plan{})
		f.starts, f.port = []netip.Addr{k.At}, 0
	} else if _, planned := f.intent.Plan().Next(k.At); k.Depth == 0 && !planned && f.starts != nil {
		f.starts = []netip.Addr{k.At}
	}
	f.held = true
	f.count(f, f.gateway)
	f.intent.Adopt(k)
	return true
}

// Exit returns the gateway by which traffic from one address to an Internet address must leave, if its first hybrid
// router is from: the pair's, or else the client's or OLSR's. It is the zero Addr if that is not known, or does not work.
// The pair keeps that gateway for Remember, also while the rules of others hide its traffic.
func (g *Gateways) Exit(from mesh.Node, src, dst netip.Addr) netip.Addr {
	v, key, r := g.engine.View(), pairOf(src, dst), g.engine.Connected(g.engine.Router(from))
	if r == nil {
		return netip.Addr{}
	}
	olsr, _ := usual(v, from)
	olsrs := v.ID(olsr.OnlyEnd())
	gateway, exits := olsrs, counts{}
	if c := g.clients[g.clientKey(key)]; c != nil && c.placed && v.IsGateway(v.Node(c.gateway)) {
		gateway = c.gateway
	}
	if p := g.pairs[key]; p != nil {
		for bound := range p.bound {
			gateway = olsrs
			if v.IsGateway(v.Node(bound)) {
				gateway = bound
			}
			exits.add(gateway, 1)
		}
	}
	f := g.flows[key]
	switch unsure := len(exits) > 1 || f != nil && f.intent == nil && f.outdated(r) && gateway != olsrs; {
	case !gateway.IsValid() || !g.works(gateway) || g.cfg.NAT && unsure: // its connections may not all have the same
		return netip.Addr{}
	case g.cfg.NAT && (f == nil || f.intent == nil):
		if f != nil {
			g.forget(f)
		}
		g.remember(key, gateway, r.Addr)
	}
	return gateway
}
