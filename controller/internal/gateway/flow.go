package gateway

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/health"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/path"
	"o2o/internal/ipproto"
)

const (
	// retryEvery is how often a flow whose gateway does not work looks for another.
	retryEvery = 2 * time.Second
	// patience is how long a diverted connection waits for an uplink that is down, or for a gateway
	// that is missing from the map and whose answers cannot be seen.
	patience = 30 * time.Second
	// maxSplitRate is that of a pair whose packets could not all wait for new rules, in bit/s.
	maxSplitRate = 1e6
)

func (f *flow) bind(gateway netip.Addr, held, chosen bool) {
	if f.gateway.IsValid() && gateway != f.gateway && !f.fresh {
		f.engine.Counters.Moves++
		log := f.log.WithFields(logrus.Fields{"source": f.Src, "destination": f.Dst, "from": f.gateway})
		if gateway.IsValid() {
			log.WithField("to", gateway).Debug("flow changes gateway")
		} else {
			log.Debug("flow returns to OLSR's gateway")
		}
	}
	f.proven = f.proven && gateway == f.gateway
	if chosen && !f.chosen {
		f.account.diverted++
	} else if f.chosen && !chosen {
		f.account.diverted--
	}
	f.pair.bound.add(gateway, 1)
	f.pair.bound.add(f.gateway, -1)
	f.gateway, f.held, f.chosen, f.bound, f.missing = gateway, held, chosen, f.engine.Now, time.Time{}
	f.pair.last, f.pair.diverted = gateway, chosen
}

func (f *flow) wake(plan path.Plan) {
	f.toActive(f)
	f.traffic = f.Outbound()
	f.intent, f.since, f.stranded, f.asking = f.engine.Add(f, plan), f.engine.Now, false, time.Time{}
}

// Ended puts the flow to sleep. Its next packet, if any, asks again.
func (f *flow) Ended() {
	f.endTrial()
	f.plan = f.intent.Plan()
	f.intent.Close()
	f.count(f, netip.Addr{})
	f.toAsleep(f)
	f.intent, f.traffic, f.since, f.fresh = nil, nil, f.engine.Now, false
	f.pair.reviewReplies()
	if !f.cfg.NAT {
		f.forget(f)
	}
}

// abandon leaves a new flow to OLSR.
func (f *flow) abandon() {
	f.engine.Counters.Abandoned++
	f.endTrial()
	f.bind(netip.Addr{}, false, false)
	f.locate()
	f.client.gateway = f.exit
}

// locate works out where the flow leaves the mesh, and returns the gateway that its path should lead to, if any.
func (f *flow) locate() (end netip.Addr) {
	v := f.engine.View()
	start := v.Node(f.starts[0])
	olsr, known := usual(v, start)
	exit := v.ID(olsr.OnlyEnd())
	if n := v.Node(f.gateway); f.held && exit != f.gateway && n != mesh.None && (!f.accepted(v, n, f.Src, start) || !f.cfg.NAT && v.Suspect(n)) {
		f.bind(netip.Addr{}, false, false)
	}
	if f.held && !f.chosen && f.unanswered && !f.proven && known && exit != f.gateway { // it has nothing there to be held for
		f.bind(netip.Addr{}, false, false)
	}
	_, onPath := f.intent.Plan().Next(f.starts[0])
	switch steers := public(f.Dst) && (onPath && f.intent.Plan().Reason != path.NoReason || start == mesh.None || f.plausible(v, start)); {
	case !steers, f.scattered:
		f.count(f, exit)
		return end
	case known && f.cfg.NAT && !f.held:
		f.bind(exit, true, false)
		fallthrough
	case f.held:
		end = f.gateway
	case (olsr.Arrives() || olsr.Dead) && cmp.Or(f.gateway, exit) == exit:
		end = exit
	}
	f.count(f, cmp.Or(f.gateway, exit))
	return end
}

func (f *flow) Want(v *mesh.View) intent.Want {
	w := f.want(v, f.Src, f.Dst, f.starts, f.port, f.locate())
	w.Traffic, w.Stream.Gateway = f.traffic, f.exit
	w.Keep = f.trial == nil // or a connection that no answer has reached would go on trying this way in an emergency
	w.Unsent = f.fresh
	w.Guess, w.Pinned = f.cfg.NAT && !f.held, f.held && len(v.Gateways()) > 1
	return w
}

func (g *Gateways) want(v *mesh.View, src, dst netip.Addr, starts []netip.Addr, port uint32, end netip.Addr) intent.Want {
	return intent.Want{
		Stream: monitor.Way{Kind: api.Outbound, Src: src, Dst: dst}, Origin: v.ID(v.Home(src)), Starts: starts, Port: port,
		End: end, Internet: true, Everywhere: true, Idle: g.cfg.Idle, Keep: true, Adoptable: true,
	}
}

func (f *flow) Settled(r intent.Result) {
	if f.fresh && f.chosen && (r.Err != nil && r.Installing || r.Stranded) {
		f.abandon()
	}
	if r.Reason != path.NoReason {
		f.catchErrors(r.Hops)
		if !f.held && f.cfg.NAT && r.Way != nil && r.Err == nil {
			f.bind(f.exit, true, false)
		}
	}
	if r.Installing {
		return
	}
	f.fresh, f.stranded = false, r.Stranded
	if r.Stranded {
		f.sweep = slices.Insert(f.sweep, 0, f)
	}
	f.pair.reviewReplies()
}

// works reports whether nothing shows that a gateway has lost its uplink.
func (g *Gateways) works(gateway netip.Addr) bool {
	return g.engine.Health.Uplink(gateway).State() != api.UplinkDown
}

// carries reports whether nothing shows that OLSR's way fails.
func (g *Gateways) carries(olsr mesh.Outcome) bool {
	return !olsr.Dead && (len(olsr.Ends) == 0 || slices.ContainsFunc(olsr.Ends, func(n mesh.Node) bool { return g.works(g.engine.View().ID(n)) }))
}

// review looks for what no change of the mesh announces. It never gives a live TCP connection behind NAT another
// gateway of its choice: that would break one which may yet recover. Other flows are put to sleep, so
// that their next packets choose again, each connection by itself.
func (f *flow) review() {
	if f.intent == nil || f.trial != nil || f.starts == nil || !f.exit.IsValid() || !public(f.Dst) {
		return
	}
	e, v := f.engine, f.engine.View()
	uplink := e.Health.Uplink(f.exit)
	f.countReplies(uplink)
	stalled := f.stalled()
	if f.returns(v, stalled) {
		f.bind(netip.Addr{}, false, false)
		f.intent.Review()
		return
	}
	switch {
	case f.tied() || len(v.Gateways()) < 2 && !f.chosen || e.Now.Before(f.stays):
	case !f.works(f.exit), f.stranded, stalled && !uplink.Alive() && f.pair.answered():
		f.Ended()
	case f.hidesTrials():
		f.uplink(f.exit).split++
		f.Ended()
	case !f.cfg.NAT:
		f.rebalance(v)
	case f.Proto == 0 && f.intent.Plan().Reason == path.Bound && f.intent.Gauge().Rate() < maxSplitRate && f.intent.Gauge().Read.Sub(f.since) > time.Second:
		f.Ended() // its new connections have no reason to stay on the gateway that OLSR has left
	}
}

// countReplies takes the pair's replies as evidence of the flow's uplink.
func (f *flow) countReplies(uplink *health.Uplink) {
	if f.pair.replies == nil {
		return
	}
	replies := f.pair.replies.Gauge()
	if len(f.pair.exits) == 1 {
		uplink.Answered(replies.Began)
		f.proven = f.proven || replies.Began.After(f.bound)
	}
	if f.chosen && f.queries() && uplink.InDoubt() { // if it cannot be put on trial, only the counters can tell
		f.intent.Gauge().Hurry()
		replies.Hurry()
	}
}

// tied reports whether another gateway would surely break the flow.
func (f *flow) tied() bool { return f.cfg.NAT && f.TCP() }

// queries reports whether the flow is pings or DNS, whose packets each stand alone.
func (f *flow) queries() bool {
	return f.Proto == uint8(ipproto.ICMP) || !f.TCP() && f.DstPort == dnsPort
}

// returns reports whether the flow should go back to OLSR, since its own gateway has nothing left for it.
func (f *flow) returns(v *mesh.View, stalled bool) bool {
	now, down := f.engine.Now, !f.works(f.exit)
	switch {
	case f.gone(v):
		return true
	case !f.chosen: // it is held on a gateway that OLSR has left
		return f.intent.Plan().Reason == path.Bound && (down || stalled && f.unopened())
	case f.tied():
		return down && now.Sub(f.engine.Health.Uplink(f.exit).Since) > patience
	}
	// It was moved while OLSR's way failed, and nothing shows that it is answered, or it loses nothing by a move.
	needless := (!f.proven || f.queries()) && !f.client.placed
	// Its uplink may have died with no new connection to show that.
	silent := stalled && !f.engine.Health.Uplink(f.exit).Alive() && (f.queries() || f.proven && now.Sub(f.asking) > patience)
	olsr, _ := usual(v, v.Node(f.starts[0]))
	return (needless || silent) && f.carries(olsr) && !now.Before(f.stays)
}

// gone reports whether there is proof that a gateway which the map no longer shows has stopped carrying the flow.
func (f *flow) gone(v *mesh.View) bool {
	e, n := f.engine, v.Node(f.gateway)
	// On an old map the counters may tell. But a request's rule can hide replies from them, and TCP would not survive that mistake.
	if !f.held || v.IsGateway(n) && (!v.Stale || f.tied()) {
		f.missing = time.Time{}
		return false
	}
	f.missing = cmp.Or(f.missing, e.Now)
	switch r := e.Connected(cmp.Or(e.Router(n), f.gateway)); {
	case r != nil && r.Exit.NextHop.IsValid(), f.stranded: // it sends its own traffic into the mesh
		return true
	case f.pair.answered():
		return f.stalled()
	case f.tied() && f.proven && f.pair.replies != nil && len(f.pair.replies.Plan().Hops) == 0: // the map has lost their way too
		return false
	}
	return !v.Stale && (!f.chosen || e.Now.Sub(f.missing) > patience)
}

// stalled reports whether the flow has sent packets since its last reply, and has had time for another.
func (f *flow) stalled() bool {
	if f.pair.replies == nil {
		return false
	}
	out, back := f.intent.Gauge(), f.pair.replies.Gauge()
	if !out.Began.After(back.Ended) {
		f.asking = time.Time{}
	} else if !f.asking.After(back.Ended) {
		f.asking = out.Ended
	}
	return !f.asking.IsZero() && back.Read.Sub(f.asking) > 2*time.Second
}

// unopened reports whether the flow has had no reply, and has sent no more than some first packets.
func (f *flow) unopened() bool {
	const someSYNs = 1000 // bytes
	return !f.proven && !f.pair.answered() && f.intent.Gauge().Total() < someSYNs
}

func (p *pair) answered() bool { return p.replies != nil && !p.replies.Gauge().Ended.IsZero() }

// reviewReplies has the pair's replies measured and steered while it has a flow whose gateway is known. Packets for
// a router's own address bypass all rules.
func (p *pair) reviewReplies() {
	e, v := p.engine, p.engine.View()
	home := v.Announcer(p.key.Src)
	_, size := e.Table(e.Router(home))
	switch active := len(p.exits) > 0; {
	case p.replies != nil && !active:
		p.replies.Close()
		p.replies = nil
	case p.replies != nil:
		if !slices.Equal(p.starts, p.gateways()) {
			p.replies.Review()
		}
	case active && (p.last.IsValid() || !p.cfg.NAT) && home != mesh.None && v.Node(p.key.Src) == mesh.None && (p.diverted || e.Room(e.Router(home)) >= size/2):
		p.replies = e.Add(replies{p}, path.Plan{})
		p.replies.Review()
	}
}

func (p *pair) gateways() []netip.Addr {
	return slices.SortedFunc(maps.Keys(p.exits), netip.Addr.Compare)
}

// replies is the feature of a pair's replies.
type replies struct{ *pair }

func (r replies) Want(v *mesh.View) intent.Want {
	r.starts = r.gateways()
	w := intent.Want{
		Traffic: r.key.Replies(), Stream: monitor.Way{Kind: api.Inbound, Src: r.key.Dst, Dst: r.key.Src}, Starts: r.starts,
		End: v.ID(v.Announcer(r.key.Src)), Replies: r.cfg.NAT, Everywhere: true, Lasting: true,
	}
	if home := v.Node(w.End); len(r.starts) > 0 {
		olsr, _ := usual(v, home)
		w.Stream.Gateway, w.Diverted = r.starts[0], slices.ContainsFunc(r.starts, func(g netip.Addr) bool { return !slices.Contains(olsr.Ends, v.Node(g)) })
	}
	return w
}

func (replies) Settled(intent.Result) {}
func (replies) Ended()                {}

// Replies returns what measures and steers the packets from an Internet address to one of the mesh, or nil.
func (g *Gateways) Replies(src, dst netip.Addr) *intent.Intent {
	if p := g.pairs[pairOf(dst, src)]; p != nil {
		return p.replies
	}
	return nil
}
