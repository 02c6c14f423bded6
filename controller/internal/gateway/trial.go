package gateway

import (
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

// A new connection is on trial until its first answer. Until then it has nothing that a move could break.
// Every diverted one is, since an uplink may filter. On OLSR's own gateway one is only while that shows no other sign of life.

const (
	// A first packet that expects an answer is sent again every resendEvery, so that a lossy uplink is not taken for a dead one.
	resendEvery = 400 * time.Millisecond
	// A connection leaves an uplink that is not known to work after unprovenWait, which is before TCP's first retry.
	// It leaves OLSR's own after ownWait, and a diverted one that is alive, but may have a long queue, after aliveWait.
	unprovenWait, ownWait, aliveWait = 800 * time.Millisecond, 1300 * time.Millisecond, 1800 * time.Millisecond
	// trialLasts bounds a trial that has OLSR's way to return to.
	trialLasts = 5 * time.Second
	// maxTried bounds the gateways that one connection tries, and maxWatched the connections on trial on OLSR's gateway.
	maxTried, maxWatched = 3, 16
	// trialRules is how many rules a connection on trial may need on its first router.
	trialRules = 5
)

type trial struct {
	*flow
	first    packet
	rules    *install.Program
	uplink   netip.Addr // the gateway that it is trying
	tried    []tried
	began    time.Time // on this gateway
	resent   time.Time
	checking bool         // whether an answer is still on its way from the router
	catchers []netip.Addr // the routers on which it holds the client's rule for refusals
}

type tried struct {
	gateway netip.Addr
	olsrs   bool
}

type sharedRule struct {
	*install.Program
	users int
}

// mayTry reports whether the answer to a packet could be seen, and whether its router has room for the rules that it takes.
// Packets for a router's own address bypass all rules, but the next packet of a TCP connection shows its answer too.
func (g *Gateways) mayTry(p packet) bool {
	c := g.clients[g.clientKey(p.key)]
	seen := g.engine.View().Node(p.key.Src) == mesh.None && (c == nil || !c.unheard) && g.seesReplies(p)
	return (seen || p.key.TCP() && p.opens) && g.engine.Room(p.At) >= trialRules
}

// mayWatch reports whether a connection on OLSR's gateway should be on trial.
func (g *Gateways) mayWatch(p packet, b binding, exit netip.Addr) bool {
	if !p.asks || b.chosen || !exit.IsValid() || !public(p.key.Dst) {
		return false
	}
	u := g.engine.Health.Uplink(exit)
	_, may := g.newChoice(p)
	return may && !u.JustAnswered() && u.Trials < maxWatched && g.mayTry(p)
}

// inDoubt reports whether the controller needs to see new connections to find out if a gateway's uplink still works.
func (g *Gateways) inDoubt(key compile.Flow, exit netip.Addr) bool {
	return exit.IsValid() && public(key.Dst) && len(g.engine.View().Gateways()) > 1 && g.engine.Health.Uplink(exit).InDoubt()
}

// hidesTrials reports whether the flow's rules should go, so that its next SYN, query or ping can be put on trial.
// Only a few go in each round, since one answer is enough.
func (f *flow) hidesTrials() bool {
	const perRound, minAge = 8, 2 * time.Second
	asks := f.queries() && f.engine.View().Node(f.Src) == mesh.None
	triable := f.intent.Plan().Reason == path.NoReason && (f.Proto == 0 || asks) || f.chosen && asks && f.mayTry(f.nextPacket())
	return triable && f.inDoubt(f.Flow, f.exit) &&
		f.engine.Now.Sub(f.since) >= minAge && f.intent.Gauge().Rate() < maxSplitRate && f.uplink(f.exit).split < perRound
}

// nextPacket stands for the flow's next packet at its first router.
func (f *flow) nextPacket() packet {
	p := packet{header: header{key: f.Flow, asks: true}}
	p.At, p.Match = f.starts[0], openflow.Match{openflow.FieldInPort.Is(uint64(f.port))}
	return p
}

// watch puts the flow on trial if it should be.
func (f *flow) watch(p packet, b binding) {
	e := f.engine
	f.locate()
	if diverted := b.chosen && (b.fresh || f.queries() && f.inDoubt(f.Flow, f.exit)) && f.mayTry(p); !diverted && !f.mayWatch(p, b, f.exit) {
		return
	}
	t := &trial{flow: f, first: p, rules: e.NewProgram(nil)}
	rules := []compile.Rule{f.Answers(p.At)}
	if f.TCP() && p.opens && (!f.client.heard || !t.atHome()) {
		rules = append(rules, f.Sequel(p.At))
	}
	f.trial, f.trials, f.unanswered = t, append(f.trials, t), !f.proven
	t.rules.OnPacket, t.rules.Hurried = t.take, true
	t.rules.OnLost = func(r compile.Rule, _ bool) {
		f.endTrial()
		if f.untried() && e.Connected(r.At) == nil {
			f.bind(netip.Addr{}, false, false)
		}
	}
	t.try()
	t.rules.Apply([][]compile.Rule{rules}, func(err error) {
		if err != nil && f.trial == t {
			f.endTrial()
		}
	})
}

// untried reports whether the flow is diverted and has had no answer. Its rules are not kept, so without the controller it opens by OLSR.
func (f *flow) untried() bool { return f.chosen && f.unanswered }

// atHome reports whether the first router is the client's own.
func (t *trial) atHome() bool {
	v := t.engine.View()
	return v.Home(t.Src) == v.Node(t.first.At)
}

// try starts the clock on the flow's gateway.
func (t *trial) try() {
	e := t.engine
	if t.uplink.IsValid() {
		e.Health.Uplink(t.uplink).Trials--
	}
	t.uplink, t.began, t.resent = t.exit, e.Now, e.Now
	if t.uplink.IsValid() {
		u := e.Health.Uplink(t.uplink)
		u.Trials, u.Tried = u.Trials+1, e.Now
	}
	if !t.chosen {
		return
	}
	if at := t.catcher(t.first, e.View().Node(t.exit)); at.IsValid() && !slices.Contains(t.catchers, at) {
		t.catchers = append(t.catchers, at)
		get(t.refusals, [2]netip.Addr{at, t.Src}, func() *sharedRule { return &sharedRule{Program: e.Put(compile.Refusals(at, t.Src), nil)} }).users++
	}
}

// catcher returns a connected router that a gateway's refusal of a packet is sure to pass, or the zero Addr.
func (g *Gateways) catcher(p packet, gateway mesh.Node) netip.Addr {
	v := g.engine.View()
	if g.seesReplies(p) || gateway == mesh.None {
		return p.At
	}
	if first := g.engine.Planner().First(v.To(v.Home(p.key.Src)), gateway); first != nil {
		return g.engine.Router(first.To)
	}
	return netip.Addr{}
}

func (f *flow) endTrial() {
	t := f.trial
	if t == nil {
		return
	}
	f.trial = nil
	if t.uplink.IsValid() {
		f.engine.Health.Uplink(t.uplink).Trials--
	}
	t.rules.Close()
	for _, at := range t.catchers {
		key := [2]netip.Addr{at, f.Src}
		f.refusals[key].users--
		if f.refusals[key].users == 0 {
			f.refusals[key].Close()
			delete(f.refusals, key)
		}
	}
}

// take handles an answer, or the client's next packet.
func (t *trial) take(raw install.Packet) {
	h, _ := parse(raw.Data)
	switch outbound := h.key == t.Flow; {
	case outbound && !h.opens:
		t.client.unheard = !t.client.heard
		t.answered(!h.resets)
		fallthrough
	case outbound:
		t.intent.Release(raw)
	case h.resets && t.chosen && t.moveOn(true): // a filter may speak in the server's name
	default:
		t.client.heard, t.client.unheard = t.atHome(), false
		t.answered(!h.resets)
		t.engine.Release(raw, netip.Addr{})
	}
}

// Refusal reports whether a packet is an ICMP error that would end a diverted connection on trial. That then goes another way.
func (g *Gateways) Refusal(p install.Packet) bool {
	const fragmentationNeeded = 4
	if len(g.refusals) == 0 {
		return false
	}
	h, _ := parse(p.Data)
	f := g.flows[h.key]
	if !h.isError || f == nil || f.trial == nil || !f.chosen {
		return false
	}
	ip, _ := ipv4.ParseFrame(p.Data)
	return ip.Payload()[0] == ipv4.ICMPUnreachable && ip.Payload()[1] != fragmentationNeeded && f.trial.moveOn(true)
}

// answered ends the trial. The gateways that were tried before are to blame only if the server has accepted the connection.
func (t *trial) answered(accepted bool) {
	h, news := t.engine.Health, false
	t.proven, t.unanswered = true, false
	if t.exit.IsValid() {
		news = h.Uplink(t.exit).State() != api.UplinkUp
		h.Uplink(t.exit).Answered(t.engine.Now)
	}
	for _, before := range t.tried {
		if accepted && before.gateway != t.exit {
			h.Uplink(before.gateway).Outdone(before.olsrs)
			t.client.gateway, t.client.placed = t.exit, t.client.placed && (!t.chosen || t.weighted())
		}
	}
	t.endTrial()
	if t.chosen {
		t.intent.Review() // from now on its rules are kept
	}
	if news {
		h.Proved()
	}
}

// reviewTrials does what is due. Stood is the time since it last did.
func (g *Gateways) reviewTrials(stood time.Duration) {
	now := g.engine.Now
	for _, t := range slices.Clone(g.trials) {
		if stood > resendEvery { // the controller has stood still, and the answer may be waiting
			t.began, t.resent = t.began.Add(min(stood-resendEvery, now.Sub(t.began))), now
		}
		switch {
		case t.trial != t || t.checking || t.fresh:
		case t.overdue():
			t.checking = true
			g.engine.Sync(t.first.At, func(err error) {
				t.checking = false
				if t.trial == t && (err != nil || !t.moveOn(false)) {
					t.giveUp(err == nil)
				}
			})
		case now.Sub(t.began) > trialLasts && !t.chosen:
			t.endTrial()
		case t.first.asks && now.Sub(t.resent) >= resendEvery && now.Sub(t.began) < aliveWait:
			t.resent = now
			t.intent.Release(t.first.Packet)
		}
	}
	g.trials = slices.DeleteFunc(g.trials, func(t *trial) bool { return t.trial != t })
}

func (t *trial) overdue() bool {
	u, waited := t.engine.Health.Uplink(t.uplink), t.engine.Now.Sub(t.began)
	switch {
	case !t.chosen && len(t.tried) > 0 && t.works(t.uplink), !t.chosen && u.Alive(), !t.first.asks && !t.chosen:
		return false
	case !t.chosen && u.State() != api.UplinkDown:
		return waited >= ownWait
	case t.first.asks && u.Alive():
		return waited >= aliveWait
	}
	return waited >= unprovenWait
}

// moveOn gives an unanswered connection its next way: OLSR's, or else another gateway's. It reports false if there is none.
func (t *trial) moveOn(refused bool) bool {
	v := t.engine.View()
	c, may := t.newChoice(t.first)
	c.olsr, _ = usual(v, c.start)
	untried := func(n mesh.Node) bool {
		return v.ID(n) != t.uplink && !slices.ContainsFunc(t.tried, func(before tried) bool { return before.gateway == v.ID(n) })
	}
	var next netip.Addr
	c.failed = true
	if !t.chosen || !t.carries(c.olsr) || slices.ContainsFunc(t.tried, func(before tried) bool { return before.olsrs }) {
		if !may || !t.first.asks || len(t.tried)+1 >= maxTried {
			return false
		}
		candidates := c.candidates()
		i := slices.IndexFunc(candidates, func(n mesh.Node) bool { return untried(n) && n != c.olsr.OnlyEnd() && c.refuse(n, false) == "" })
		if i < 0 {
			return false
		}
		next = v.ID(candidates[i])
	}
	if t.uplink.IsValid() {
		t.engine.Health.Uplink(t.uplink).Unanswered()
		t.tried = append(t.tried, tried{t.uplink, !t.chosen})
	}
	t.bind(next, next.IsValid(), next.IsValid())
	if t.first.asks || refused {
		t.intent.Hold(t.first.Packet)
	}
	t.locate()
	if !next.IsValid() && t.client.gateway == t.uplink && len(t.client.exits) == 1 {
		t.client.gateway = t.exit // it has no other connection there
	}
	t.try()
	t.intent.Review()
	return true
}

// giveUp handles a connection that no way has answered. It goes by OLSR if that works. If not, it stays on trial where it is.
func (t *trial) giveUp(unanswered bool) {
	v := t.engine.View()
	olsr, _ := usual(v, v.Node(t.first.At))
	if unanswered && t.chosen && !t.carries(olsr) && !t.stranded && t.works(t.uplink) {
		t.began = t.engine.Now
		t.first.asks = false
		return
	}
	if unanswered {
		t.engine.Health.Uplink(t.uplink).Unanswered()
	}
	t.endTrial()
	if unanswered && t.chosen {
		t.bind(netip.Addr{}, false, false)
		t.stays = t.engine.Now.Add(retryEvery)
		t.intent.Review()
	}
}
