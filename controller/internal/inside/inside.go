// Package inside looks after the flows that end in one of the mesh's networks. They are found by
// samples, so no packet waits, and are left to OLSR until there is a reason to steer them. Time is
// an argument, and nothing here is safe for concurrent use.
package inside

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/mesh"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	// idle is how long a flow lasts without traffic.
	idle = 10 * time.Second
	// These flows get at most one in share of a table's rules, and none of a table smaller than minTable.
	share, minTable = 4, 100
	// maxAskers bounds the routers at which one flow is counted or passed by.
	maxAskers = 64

	reviewEvery = time.Second
	// reviewBatch keeps a tick from holding up packets for more than a few milliseconds.
	reviewBatch = 50
)

// Config is the operator's policy, and what the rest of the controller knows.
type Config struct {
	// MaxDetour is by how much ETX a way round congestion may be worse than OLSR's.
	MaxDetour float64
	NAT       bool
	// CountedElsewhere reports whether another part measures and steers a pair's packets.
	CountedElsewhere func(src, dst netip.Addr) bool
}

// App holds the flows.
type App struct {
	cfg    Config
	fabric *fabric.Fabric

	watches map[netip.Addr]*fabric.Program // by router
	flows   map[pair]*flow
	held    map[netip.Addr]int // how many flows have a rule on each router

	view       *mesh.View
	reviewed   time.Time
	unreviewed []*flow
}

type pair struct{ src, dst netip.Addr }

// New returns an app that knows no flow.
func New(cfg Config, f *fabric.Fabric) *App {
	return &App{cfg: cfg, fabric: f, watches: map[netip.Addr]*fabric.Program{}, flows: map[pair]*flow{}, held: map[netip.Addr]int{}}
}

// Tick does what is due.
func (a *App) Tick(now time.Time) {
	if v := a.fabric.View(); v != a.view || len(a.unreviewed) == 0 && now.Sub(a.reviewed) >= reviewEvery {
		a.unreviewed = nil // steered and fast flows come first, each time
		for n := range mesh.Node(v.Len()) {
			a.watch(a.fabric.Router(n))
		}
		for _, f := range a.flows {
			if f.planned != v {
				a.unreviewed = append(a.unreviewed, f)
			}
		}
		slices.SortFunc(a.unreviewed, func(f, g *flow) int {
			return cmp.Or(cmp.Compare(len(g.hops), len(f.hops)), cmp.Compare(g.program.Gauge.Rate(), f.program.Gauge.Rate()), f.compare(g.pair))
		})
		a.view, a.reviewed = v, now
	}
	batch := a.unreviewed[:min(len(a.unreviewed), reviewBatch)]
	a.unreviewed = a.unreviewed[len(batch):]
	for _, f := range batch {
		if a.flows[f.pair] == f {
			f.review()
		}
	}
}

// hasRoom reports whether a router can take another flow, with some rules to spare.
func (a *App) hasRoom(router netip.Addr, spare int) bool {
	_, size := a.fabric.Table(router)
	return size >= minTable && a.held[router]+spare < size/share && a.fabric.Room(router)-spare > size/share
}

// watch has a router send samples of the flows that have no rule, while it has room for their rules.
func (a *App) watch(router netip.Addr) {
	const spare = 10 // so that the rule does not come and go with each flow
	if a.watches[router] != nil || a.fabric.Extras(router)&openflow.ExtraSamples == 0 || !a.hasRoom(router, spare) {
		return
	}
	p := a.fabric.NewProgram(nil)
	a.watches[router], p.OnPacket = p, a.sample
	p.OnLost = func(fabric.Rule, bool) { delete(a.watches, router) }
	p.Apply([][]fabric.Rule{{{
		At: router, Priority: fabric.PriorityWatch, Match: openflow.Match{openflow.FieldEthType.Is(openflow.EthTypeIPv4)}, Entry: true,
		Actions: []openflow.Action{openflow.Output(openflow.PortNormal), openflow.Output(openflow.PortController)},
	}}}, func(err error) {
		if err != nil && a.watches[router] == p {
			a.unwatch(router)
		}
	})
}

func (a *App) unwatch(router netip.Addr) {
	if p := a.watches[router]; p != nil {
		delete(a.watches, router)
		p.Close()
	}
}

func (a *App) sample(at netip.Addr, m openflow.PacketIn) {
	src, dst, ok := ipv4.Addresses(m.Data)
	if !ok {
		return
	}
	if !a.hasRoom(at, 0) {
		a.unwatch(at) // or each packet of such a flow would go on costing the router a copy
		return
	}
	key := pair{src, dst}
	f := a.flows[key]
	if f == nil {
		f = &flow{pair: key, app: a}
		f.program = a.fabric.NewProgram(f)
		f.program.OnLost, a.flows[key] = f.lost, f
	}
	if !slices.Contains(f.askers, at) && len(f.askers) < maxAskers {
		f.askers = append(f.askers, at)
		f.review()
	}
}

// account counts a flow on the routers at which it has rules now.
func (a *App) account(f *flow) {
	for _, at := range f.held {
		if a.held[at]--; a.held[at] == 0 {
			delete(a.held, at)
		}
	}
	f.held = slices.Clone(f.askers)
	for _, h := range f.hops {
		if !slices.Contains(f.held, h.at) {
			f.held = append(f.held, h.at)
		}
	}
	for _, at := range f.held {
		a.held[at]++
	}
}
