// Package gateway looks after the flows to the Internet: which gateway each new one gets, and that it keeps it.
//
// A flow that goes as OLSR would is all packets of a pair of addresses. One that is diverted, or that is on trial, is a
// single connection. So no rule takes a connection along that the controller has not seen begin, and each can be reviewed.
package gateway

import (
	"container/list"
	"net/netip"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
)

// Config is the operator's policy.
type Config struct {
	// NAT says that moving a connection to another gateway breaks it.
	NAT bool
	// Sticky gives all of a client's connections behind NAT the same gateway.
	Sticky bool
	// Weights balance the gateways, by any of their addresses. Once one is listed, the others have DefaultWeight.
	Weights       map[netip.Addr]float64
	DefaultWeight float64
	// Rates are the capacities of uplinks in bit/s. They take the place of Weights, and have no default.
	Rates map[netip.Addr]float64
	// Idle is how long a rule lasts without traffic, and Remember how long after that a flow keeps its gateway.
	Idle, Remember time.Duration
	// Learn is how long after a router connects its traffic may belong to connections that began unseen.
	Learn time.Duration
	// MaxFlows bounds the active and the remembered flows together.
	MaxFlows int
}

// Gateways holds the flows.
type Gateways struct {
	cfg    Config
	engine *intent.Engine
	log    logrus.FieldLogger
	table

	askRules   map[netip.Addr]*askRule
	parked     []packet // waiting for a proof
	trials     []*trial
	refusals   map[[2]netip.Addr]*sharedRule // by router and client
	errorRules map[netip.Addr]*install.Program
	diverted   time.Time // when a flow last was

	seen             sight
	uplinks          map[netip.Addr]*uplink
	sweep            []*flow // the active ones that this round has yet to look at
	ticked, swept    time.Time
	watched, sampled time.Time
}

// New returns the feature, with no flow yet.
func New(cfg Config, e *intent.Engine, log logrus.FieldLogger) *Gateways {
	g := &Gateways{
		cfg: cfg, engine: e, log: log, table: newTable(cfg), askRules: map[netip.Addr]*askRule{},
		refusals: map[[2]netip.Addr]*sharedRule{}, errorRules: map[netip.Addr]*install.Program{}, uplinks: map[netip.Addr]*uplink{},
	}
	e.OnKept, e.OnStray = g.adopt, g.passStray
	e.OnReady, e.OnThrash = append(e.OnReady, g.ask), g.pause
	e.Health.OnProof = append(e.Health.OnProof, g.unpark)
	return g
}

// Tick does what is due.
func (g *Gateways) Tick(now time.Time) {
	g.reviewTrials(now.Sub(g.ticked))
	g.ticked = now
	g.unpark()
	g.watchGateways()
	g.sampleRates()
	for f := range all(&g.asleep) {
		if now.Sub(f.since) < g.cfg.Remember {
			break
		}
		g.forget(f)
	}
	const sweepEvery, perTick = 500 * time.Millisecond, 64
	if len(g.sweep) == 0 && now.Sub(g.swept) >= sweepEvery {
		for f := range all(&g.active) {
			g.sweep = append(g.sweep, f)
		}
		for _, u := range g.uplinks {
			u.split = 0
		}
		g.swept = now
		g.dropErrorRules()
		g.resume()
	}
	batch := g.sweep[:min(len(g.sweep), perTick)]
	g.sweep = g.sweep[len(batch):]
	for _, f := range batch {
		f.review()
	}
}

// A flow is active while it has an intent. Afterwards it sleeps: its gateway is remembered, since a
// quiet connection may go on at any time.
type flow struct {
	compile.Flow
	*Gateways
	pair    *pair
	client  *client
	account *account

	intent          *intent.Intent
	traffic         *compile.Traffic // while it has one
	plan            path.Plan        // that it had when it fell asleep, for when its gateway is missing from the map
	since           time.Time        // when it last woke or fell asleep
	place, ownPlace *list.Element
	latest          compile.Flow // as in Binding

	// gateway is the one that it is known to leave by. It is held there, also against OLSR, unless the model cannot
	// tell how it gets there. If it was chosen, the controller has put it there.
	gateway      netip.Addr
	held, chosen bool
	proven       bool // an answer has come through that gateway
	scattered    bool // it has left by several, so it is held on none
	bound        time.Time
	exit         netip.Addr // whose load it is: its gateway, or the one that OLSR should pick

	starts     []netip.Addr // the routers that steer it, the one nearest the source first
	port       uint32
	unanswered bool // it has been on trial, and that has seen no answer
	fresh      bool // none of its packets has gone on yet
	stranded   bool
	asking     time.Time // since when it has sent packets and had no reply
	missing    time.Time // since when its gateway has not been on the map
	stays      time.Time // until when it is not given another chance to choose
	trial      *trial
}

// usual returns where OLSR takes packets from a router, and whether that is more than the model's word.
func usual(v *mesh.View, start mesh.Node) (o mesh.Outcome, known bool) {
	if start == mesh.None {
		return o, false
	}
	o = v.Trace(v.ToInternet(), start, nil)
	known = o.OnlyEnd() != mesh.None
	for _, n := range o.Visits {
		known = known && (n == o.Ends[0] || v.Default(n) != mesh.None || len(v.Gateways()) == 1)
	}
	return o, known
}

// public reports whether all uplinks lead to an address. A private one may lie behind only one of them.
func public(addr netip.Addr) bool {
	return addr.IsGlobalUnicast() && !addr.IsPrivate() && !sharedSpace.Contains(addr)
}

var sharedSpace = netip.MustParsePrefix("100.64.0.0/10") // of carriers' NAT, by RFC 6598
