package gateway

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/inventory"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	// parkFor is how long a first packet may wait for a proof, and maxParked how many may.
	parkFor, maxParked = 200 * time.Millisecond, 256
	// maxStarts bounds the routers at which one flow is picked up.
	maxStarts = 8
)

// take handles a packet for the Internet that has no rule.
func (g *Gateways) take(raw install.Packet) {
	g.engine.Counters.PacketIns++
	h, ok := parse(raw.Data)
	switch p := (packet{raw, h, g.engine.Now}); {
	case !ok || h.key.Proto == ipv4.ProbeProtocol || h.key.Proto == 0:
		g.engine.Release(raw, netip.Addr{})
	case h.isError:
		g.passError(p)
	default:
		g.dispatch(p)
	}
}

func (g *Gateways) unpark() {
	parked := g.parked
	g.parked = nil
	for _, p := range parked {
		if g.engine.Connected(p.At) != nil {
			g.dispatch(p)
		}
	}
}

func (g *Gateways) dispatch(p packet) {
	v, own, whole := g.engine.View(), g.flows[p.key], g.flows[p.key.Pair()]
	switch {
	case own != nil && own.intent != nil:
		own.turnUp(p)
	case whole != nil && whole.intent != nil && own == nil:
		whole.turnUp(p)
	case !public(p.key.Dst):
		g.begin(p, p.key.Pair(), binding{})
	case g.cfg.NAT && (!p.opens || !p.key.TCP() && own != nil || !plausible(v, p.key.Src, v.Node(p.At))):
		if b, continues := g.earlier(p, cmp.Or(own, g.flows[compile.Flow{Src: p.key.Src, Dst: p.key.Dst, Proto: p.key.Proto}], whole)); continues {
			g.begin(p, g.keyFor(p, b), b)
			return
		}
		fallthrough
	default:
		b, wait := g.choose(p)
		if wait && g.engine.Now.Sub(p.came) < parkFor && len(g.parked) < maxParked {
			g.parked = append(g.parked, p)
			return
		}
		g.begin(p, g.keyFor(p, b), b)
	}
}

// A binding is the gateway that a flow starts with. The zero value leaves it to OLSR.
type binding struct {
	gateway      netip.Addr
	held, chosen bool
	plan         path.Plan
	// fresh says that the flow is new, so that it can still go another way. Placed is as in client.
	fresh, placed bool
	// cramped says that OLSR's way does not work, and that there is no other.
	cramped bool
}

// earlier returns the binding of the connection that a packet belongs to, if that may have begun before. Known is
// the sleeping flow that covers it, if any.
func (g *Gateways) earlier(p packet, known *flow) (b binding, continues bool) {
	r, now := g.engine.Connected(p.At), g.engine.Now
	if pair := g.pairs[p.key.Pair()]; p.fragment && pair != nil && pair.last.IsValid() {
		return binding{gateway: pair.last, held: true, chosen: pair.diverted}, true
	}
	// A flow of one TCP connection is that connection, whatever has happened since.
	same := known != nil && p.key.TCP() && (known.Flow == p.key || known.latest == p.key)
	outdated := known != nil && known.outdated(r) && !same
	switch {
	case known != nil && !outdated && known.held && (p.key.TCP() || g.works(known.gateway) && !known.stranded):
		return binding{gateway: known.gateway, held: true, chosen: known.chosen, plan: known.plan}, true
	case p.key.TCP(), outdated:
		return b, true
	}
	// NAT ties a connection that began unseen to OLSR's gateway, for as long as that works.
	olsr, _ := usual(g.engine.View(), g.engine.View().Node(p.At))
	learn := g.cfg.Learn
	if c := g.clients[g.clientKey(p.key)]; c != nil && c.placed && len(c.exits) > 0 {
		learn = min(learn, g.cfg.Idle) // by then keep-alives have shown what it had, and it should have one address
	}
	return b, (known != nil && !known.held || known == nil && now.Sub(r.Since) < learn) && g.carries(olsr)
}

// outdated reports whether a packet is more likely to belong to a connection that began while the router
// was away than to the sleeping flow. The first kind has gone by OLSR, and shows itself at once.
func (f *flow) outdated(r *inventory.Router) bool {
	return f.since.Before(r.Since) && f.engine.Now.Sub(r.Since) < min(max(r.Since.Sub(r.Left), 2*time.Second), f.cfg.Idle)
}

// keyFor returns the pair's key if all of the pair's connections may share the packet's rules, and else the connection's.
func (g *Gateways) keyFor(p packet, b binding) compile.Flow {
	v := g.engine.View()
	olsr, _ := usual(v, v.Node(p.At))
	exit := v.ID(olsr.OnlyEnd())
	elsewhere := func(gateway netip.Addr) bool { return gateway.IsValid() && gateway != exit }
	if len(v.Gateways()) < 2 && !elsewhere(b.gateway) && g.flows[p.key] == nil {
		return p.key.Pair()
	}
	single := elsewhere(b.gateway) || !g.carries(olsr) || g.flows[p.key] != nil || g.mayWatch(p, b, exit) || g.inDoubt(p.key, exit)
	if pair := g.pairs[p.key.Pair()]; pair != nil {
		for gateway := range pair.bound {
			single = single || elsewhere(gateway)
		}
	}
	if c := g.clients[g.clientKey(p.key)]; single || c != nil && c.placed && elsewhere(c.gateway) {
		return p.key
	}
	return p.key.Pair()
}

// begin starts a flow, or wakes it.
func (g *Gateways) begin(p packet, key compile.Flow, b binding) {
	e := g.engine
	f := g.flows[key]
	if f == nil {
		f = (&flow{Flow: key, Gateways: g})
		if !g.enrol(f, p.At) {
			e.Counters.Refused++
			e.Release(p.Packet, netip.Addr{})
			return
		}
		e.Counters.Setups++
	} else if f.intent != nil {
		f.turnUp(p)
		return
	}
	f.bind(b.gateway, b.held, b.chosen)
	f.wake(b.plan)
	f.starts, f.port, f.fresh = []netip.Addr{p.At}, p.InPort(), b.fresh
	if b.cramped {
		f.stays = e.Now.Add(retryEvery)
	}
	start := func(held bool) {
		if f.intent == nil {
			return
		}
		f.intent.Seen(p.At)
		f.locate()
		if public(f.Dst) && (b.fresh || !f.client.gateway.IsValid()) {
			f.client.gateway, f.client.placed = f.exit, b.placed || !b.fresh && g.weighted()
		}
		if held {
			f.intent.Hold(p.Packet)
		}
		f.intent.Review()
	}
	if key == p.key && (b.fresh || p.asks) {
		f.watch(p, b)
	}
	if !b.fresh || !b.chosen || !g.cfg.NAT || e.Extras(p.At)&openflow.ExtraLate == 0 {
		start(true)
		return
	}
	// No rule may be in place before it is known that the packet has not gone by OLSR: it could catch it on its way.
	f.locate()
	f.starts = nil
	e.Claim(p.Packet, func(err error) {
		f.starts = []netip.Addr{p.At}
		if err != nil && f.intent != nil {
			f.abandon()
		}
		start(!errors.Is(err, openflow.FaultBufferEmpty))
	})
}

// turnUp handles a packet of an active flow, at a router that has no rule for it.
func (f *flow) turnUp(p packet) {
	v, plan := f.engine.View(), f.intent.Plan()
	n := v.Node(p.At)
	_, planned := plan.Next(p.At)
	f.proven = f.proven || planned && f.TCP() && !p.opens // its SYN has been answered
	switch steered := plan.Reason != path.NoReason; {
	case f.starts == nil || slices.Contains(f.starts, p.At) || n == mesh.None || v.Banned(n):
	case steered && f.strays(p, n) && f.trial.moveOn(true):
		return // its first packet is sent again, from where it began
	case n == v.Home(f.Src) && p.InPort()%2 == 0, !steered && !f.plausible(v, v.Node(f.starts[0])) && f.plausible(v, n):
		f.starts, f.port = []netip.Addr{p.At}, p.InPort()
	case steered && !planned && !v.IsGateway(n) && f.plausible(v, n) && len(f.starts) < maxStarts:
		f.starts = append(f.starts, p.At)
	case !steered && v.IsGateway(n) && p.InPort()%2 == 1 && public(f.Dst):
		f.leavesAt(v, n)
	}
	f.intent.Hold(p.Packet)
	if f.starts != nil {
		f.intent.Review()
	}
}

// leavesAt notes that OLSR has brought the flow to a gateway. This is how the controller learns which it has really chosen.
func (f *flow) leavesAt(v *mesh.View, gateway mesh.Node) {
	switch olsr, known := usual(v, v.Node(f.starts[0])); {
	case !known:
		if f.client.gateway == f.exit {
			f.client.gateway = v.ID(gateway)
		}
		f.bind(v.ID(gateway), olsr.OnlyEnd() == gateway, false)
	case f.starts[0] == f.engine.Router(olsr.OnlyEnd()) && olsr.OnlyEnd() != gateway && f.plausible(v, gateway):
		// No router before the gateways shows which of its connections go where.
		f.scattered = true
		f.bind(netip.Addr{}, false, false)
	}
}

// strays reports whether the first packet of a connection on trial has come to a router that is not on its way. The
// map is then wrong, and an answer would not show that the packet has left by the connection's gateway.
func (f *flow) strays(p packet, n mesh.Node) bool {
	return f.trial != nil && f.chosen && !f.fresh && p.opens &&
		!slices.ContainsFunc(f.intent.Way().Steps, func(s mesh.Step) bool { return s.From == n || s.To == n })
}

// plausible reports whether OLSR may bring a source's packets to a router. If not, they are forged, another
// controller has steered them, or a router has routes of its own.
func (f *flow) plausible(v *mesh.View, n mesh.Node) bool { return plausible(v, f.Src, n) }

func plausible(v *mesh.View, src netip.Addr, n mesh.Node) bool {
	if n == mesh.None {
		return false
	}
	_, ok := v.Approach(v.ToInternet(), v.Home(src), n)
	return ok && !v.Banned(n)
}

// passStray sends a packet on as the rules of its flow would, or else by OLSR.
func (g *Gateways) passStray(p install.Packet) {
	h, _ := parse(p.Data)
	switch f := cmp.Or(g.flows[h.key], g.flows[h.key.Pair()]); {
	case h.isError:
		g.passError(packet{Packet: p, header: h})
	case f != nil && f.intent != nil:
		f.intent.Release(p)
	default:
		g.engine.Release(p, netip.Addr{})
	}
}

// passError sends an ICMP error after the flow that it quotes. Another NAT gateway would not know what it is about.
func (g *Gateways) passError(p packet) {
	e, v := g.engine, g.engine.View()
	var next netip.Addr
	if f := cmp.Or(g.flows[p.answers], g.flows[p.answers.Pair()]); f != nil && f.intent != nil && f.intent.Plan().Reason != path.NoReason {
		var planned bool
		next, planned = f.intent.Plan().Next(p.At)
		if !planned && v.Node(p.At) != mesh.None && v.IsGateway(v.Node(f.gateway)) {
			q := path.Query{Routes: v.ToInternet(), Origin: mesh.None, Starts: []mesh.Node{v.Node(p.At)}, End: v.Node(f.gateway)}
			next, _ = e.Planner().Choose(q, path.Plan{}, true).Next(p.At)
		}
	}
	e.Release(p.Packet, next)
}

// catchErrors keeps the rules of other flows on some routers from taking such errors along.
func (g *Gateways) catchErrors(hops [][2]netip.Addr) {
	g.diverted = g.engine.Now
	for _, h := range hops {
		if p := g.errorRules[h[0]]; h[1].IsValid() && (p == nil || !p.Has(h[0])) && g.engine.Room(h[0]) > 0 {
			g.errorRules[h[0]] = g.engine.Put(compile.Errors(h[0]), g.take)
		}
	}
}

func (g *Gateways) dropErrorRules() {
	for router, p := range g.errorRules {
		if g.engine.Now.Sub(g.diverted) > 3*retryEvery {
			delete(g.errorRules, router)
			p.Close()
		}
	}
}
