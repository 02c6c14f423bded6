package neverworse

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"o2o/lab"
)

// A drawing is a mesh under way.
type drawing struct {
	lab.Topology
	rng     *rand.Rand
	routers []string
	homes   []string // the routers that have clients
}

// A flaw is one kind of untidiness. Adding it reports whether the mesh had a place for it.
type flaw struct {
	name    string
	percent int // of meshes
	add     func(*drawing) bool
}

// flaws are added in this order, so those that depend on OLSR's ways come last.
func flaws() []flaw {
	return []flaw{
		{"no NAT", 20, (*drawing).withoutNAT},
		{"unequal uplinks", 60, (*drawing).unequalUplinks},
		{"dead uplink", 25, func(d *drawing) bool { d.uplink().Loss = 100; return true }},
		{"filtering uplink", 25, (*drawing).filter},
		{"private hosts", 20, func(d *drawing) bool { d.uplink().Private = netip.MustParseAddr("172.16.0.1"); return true }},
		{"small uplink MTU", 20, func(d *drawing) bool { d.uplink().MTU = pick(d.rng, 1280, 1400, 1492); return true }},
		{"tunnel", 30, (*drawing).tunnel},
		{"small link MTU", 20, (*drawing).smallLink},
		{"masqueraded LAN", 25, func(d *drawing) bool { d.node(pick(d.rng, d.homes...)).Masquerade = true; return true }},
		{"two controllers", 25, (*drawing).secondController},
		{"capacities", 55, (*drawing).capacities},
		{"full tables", 20, (*drawing).fullTables},
		{"requests", 30, (*drawing).requests},
		{"policy", 30, (*drawing).policy},
		{"failing source", 12, func(d *drawing) bool { d.Trial.Controllers[0].Source = "failing"; return true }},
		{"stale source", 15, (*drawing).staleSource},
		{"static routes", 30, (*drawing).staticRoute},
		{"unreachable route", 12, (*drawing).unreachableRoute},
		{"restart", 25, func(d *drawing) bool { d.Trial.Restart = pick(d.rng, d.routers...); return true }},
		{"cut", 30, (*drawing).cut},
		{"quarantine", 25, (*drawing).quarantine},
	}
}

// quirks fit any mesh and change no way. They are drawn apart from the flaws, and added last.
func quirks() []flaw {
	return []flaw{
		{"MTU 1496", 20, (*drawing).tagRadio},
		{"MSS clamping", 20, func(d *drawing) bool { d.busyHybrid().ClampMSS = true; return true }},
	}
}

// Draw returns the mesh of a seed.
func Draw(seed uint64) Mesh {
	rng := rand.New(rand.NewPCG(seed, 1))
	// The flaws are chosen first, or those that few layouts have a place for would be rare.
	chosen := slices.DeleteFunc(flaws(), func(f flaw) bool { return rng.IntN(100) >= f.percent })
	if seed%stockEvery == 0 {
		chosen = withStockController(chosen, []string{"hub", "switch"}[seed/stockEvery%2])
	}
	m := Mesh{Name: fmt.Sprint("seed ", seed)}
	for _, f := range chosen {
		m.Flaws = append(m.Flaws, f.name)
	}
	for { // all flaws together fit one layout in some hundreds
		d := layOut(rng)
		if slices.ContainsFunc(chosen, func(f flaw) bool { return !f.add(d) }) {
			continue
		}
		if _, err := roundWays(d.Topology); err == nil {
			d.rng = rand.New(rand.NewPCG(seed, 2))
			for _, q := range quirks() {
				if d.rng.IntN(100) < q.percent && q.add(d) {
					m.Flaws = append(m.Flaws, q.name)
				}
			}
			m.Topology = d.Topology
			return m
		}
	}
}

// Each stockEvery-th seed has a controller that knows nothing of o2o.
const stockEvery = 10

// withStockController puts ovs-testcontroller in the place of the flaws that need o2o-controller.
func withStockController(chosen []flaw, kind string) []flaw {
	needOurs := []string{"two controllers", "capacities", "requests", "policy", "failing source", "stale source", "quarantine"}
	return append(slices.DeleteFunc(chosen, func(f flaw) bool { return slices.Contains(needOurs, f.name) }),
		flaw{name: "stock " + kind, add: func(d *drawing) bool { d.Trial.Controllers[0].Stock = kind; return true }})
}

func pick[T any](rng *rand.Rand, from ...T) T { return from[rng.IntN(len(from))] }

func (d *drawing) graph() graph                   { return newGraph(d.Topology, nil) }
func (d *drawing) node(name string) *lab.NodeSpec { return d.graph().node(name) }
func (d *drawing) uplink() *lab.Uplink            { return d.node(pick(d.rng, d.graph().gateways()...)).Uplink }

// some returns a router for which ok holds.
func (d *drawing) some(ok func(lab.NodeSpec) bool) (name string, found bool) {
	for _, i := range d.rng.Perm(len(d.routers)) {
		if ok(d.Nodes[i]) {
			return d.routers[i], true
		}
	}
	return "", false
}

// layOut draws a tidy mesh: a tree with up to two more links, equal NAT uplinks, clients and a controller.
func layOut(rng *rand.Rand) *drawing {
	d := &drawing{rng: rng, Topology: lab.Topology{Validity: 3 * time.Second, Trial: &lab.Trial{}}}
	legacyPercent := pick(rng, 0, 25, 50)
	for i := range 4 + rng.IntN(4) {
		n := lab.NodeSpec{Name: fmt.Sprint("r", i+1), Kind: lab.Hybrid}
		if i > 0 {
			d.Links = append(d.Links, lab.Link{A: d.routers[max(0, i-1-rng.IntN(3))], B: n.Name})
		}
		if rng.IntN(100) < legacyPercent {
			n.Kind = lab.Legacy
		}
		d.Nodes, d.routers = append(d.Nodes, n), append(d.routers, n.Name)
	}
	for range rng.IntN(3) {
		if pair, ok := d.strangers(); ok {
			d.Links = append(d.Links, lab.Link{A: pair[0], B: pair[1]})
		}
	}
	order, gateways, rate := rng.Perm(len(d.routers)), pick(rng, 2, 2, 2, 3), pick(rng, rates()...)
	for _, i := range order[:gateways] {
		d.Nodes[i].Uplink = &lab.Uplink{Rate: rate, NAT: true, Fair: true}
	}
	d.Nodes[order[gateways]].Kind = lab.Hybrid
	d.addClient(order[gateways])
	for range 2 + rng.IntN(4) {
		d.addClient(pick(rng, order[gateways], pick(rng, order[gateways:]...), pick(rng, order...)))
	}
	for i := range d.Trial.Clients {
		if peer := pick(rng, d.Trial.Clients...).Host; d.node(peer).Router != d.node(d.Trial.Clients[i].Host).Router {
			d.Trial.Clients[i].Peer = peer
		}
	}
	d.Nodes = append(d.Nodes, lab.NodeSpec{Name: "internet", Kind: lab.Internet})
	controller := rng.IntN(len(d.routers))
	d.Options = map[string]string{"controller": routerAddr(controller)}
	d.Trial.Controllers = []lab.TrialController{{Router: d.routers[controller]}}
	return d
}

// rates are those of the uplinks: slow, so that a machine can play several meshes at once.
func rates() []lab.Rate { return []lab.Rate{lab.Mbit, 2 * lab.Mbit, 3 * lab.Mbit} }

func routerAddr(index int) string { return fmt.Sprint("10.0.0.", index+1) }

// strangers returns two routers that have no link.
func (d *drawing) strangers() ([]string, bool) {
	a := pick(d.rng, d.routers...)
	b, ok := d.some(func(n lab.NodeSpec) bool { return n.Name != a && !slices.Contains(d.graph().neighbours[a], n.Name) })
	return []string{a, b}, ok
}

func (d *drawing) addClient(router int) {
	if n := &d.Nodes[router]; !n.LAN.IsValid() {
		n.LAN = netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, byte(router + 1), 1}), 24)
		d.homes = append(d.homes, n.Name)
	}
	c := lab.TrialClient{Host: fmt.Sprint("pc", len(d.Trial.Clients)+1)}
	if len(d.Trial.Clients) > 0 {
		const step = 100 * time.Millisecond
		c.Joins, c.Late = step*time.Duration(d.rng.IntN(int(lab.LatestJoin/step)+1)), d.rng.IntN(3) == 0
	}
	d.Nodes = append(d.Nodes, lab.NodeSpec{Name: c.Host, Kind: lab.Host, Router: d.routers[router]})
	d.Trial.Clients = append(d.Trial.Clients, c)
}

// withoutNAT takes NAT off one uplink, or all. Replies then come by one gateway whatever o2o does, so some clients upload.
func (d *drawing) withoutNAT() bool {
	d.uplink().NAT = false
	if d.rng.IntN(3) > 0 {
		for _, name := range d.graph().gateways() {
			d.node(name).Uplink.NAT = false
		}
	}
	upload := d.rng.IntN(3) > 0
	for i := range d.Trial.Clients {
		d.Trial.Clients[i].Upload = upload
	}
	return true
}

func (d *drawing) unequalUplinks() bool {
	gateways := d.graph().gateways()
	for i, j := range d.rng.Perm(len(rates()))[:len(gateways)] {
		d.node(gateways[i]).Uplink.Rate = rates()[j]
	}
	return true
}

func (d *drawing) filter() bool {
	u := d.uplink()
	u.BlockedPort, u.Reject = mailPort, d.rng.IntN(2) == 0
	return true
}

func (d *drawing) tunnel() bool {
	i := d.rng.IntN(len(d.Links))
	d.Tunnels = append(d.Tunnels, lab.Tunnel{A: d.Links[i].A, B: d.Links[i].B, MTU: pick(d.rng, 1280, 1420, 1500)})
	d.Links = slices.Delete(d.Links, i, i+1)
	return true
}

// smallLink moves a link to second radios, on a channel with a smaller MTU.
func (d *drawing) smallLink() bool {
	d.Channels = []lab.Channel{{Name: "main"}, {Name: "small", MTU: 1400}}
	l := &d.Links[d.rng.IntN(len(d.Links))]
	l.Channel = "small"
	for _, name := range []string{l.A, l.B} {
		d.node(name).Radios = []lab.Radio{{Channel: "main"}, {Channel: "small"}}
	}
	return true
}

// busyHybrid returns a hybrid router on the clients' ways, one that relays if there is any.
func (d *drawing) busyHybrid() *lab.NodeSpec {
	ways, _ := roundWays(d.Topology) // they have been checked
	name, ok := d.some(func(n lab.NodeSpec) bool {
		return n.Kind == lab.Hybrid && slices.ContainsFunc(slices.Concat(ways[:]...), func(w way) bool {
			return slices.Index(w.routers, n.Name) > 0 && w.last() != n.Name
		})
	})
	if !ok {
		name = d.homes[0]
	}
	return d.node(name)
}

func (d *drawing) tagRadio() bool {
	n := d.busyHybrid()
	if len(n.Radios) == 0 {
		n.Radios = []lab.Radio{{Channel: "main"}}
	}
	n.Radios[0].Tagged = true
	return true
}

func (d *drawing) setOption(router, name, value string) {
	n := d.node(router)
	if n.Options == nil {
		n.Options = map[string]string{}
	}
	n.Options[name] = value
}

func (d *drawing) secondController() bool {
	second, _ := d.some(func(n lab.NodeSpec) bool { return n.Name != d.Trial.Controllers[0].Router })
	d.Trial.Controllers = append(d.Trial.Controllers, lab.TrialController{Router: second})
	hybrids := 0
	for _, i := range d.rng.Perm(len(d.routers)) {
		if d.Nodes[i].Kind != lab.Hybrid {
			continue
		}
		if hybrids++; hybrids%2 == 0 {
			d.setOption(d.routers[i], "controller", routerAddr(slices.Index(d.routers, second)))
		}
	}
	return hybrids >= 2
}

func (d *drawing) capacities() bool {
	for i := range d.Trial.Controllers {
		d.Trial.Controllers[i].Capacities = true
	}
	return true
}

func (d *drawing) fullTables() bool {
	for range 2 {
		name, _ := d.some(func(n lab.NodeSpec) bool { return n.Kind == lab.Hybrid })
		d.setOption(name, "tcam_size", pick(d.rng, "4", "8", "16", "32"))
	}
	return true
}

func (d *drawing) requests() (added bool) {
	for i, c := range d.Trial.Clients {
		// A gateway's own LAN has no path to ask for.
		if d.node(d.node(c.Host).Router).Uplink == nil && d.rng.IntN(3) > 0 {
			d.Trial.Clients[i].Request, added = pick(d.rng, "realtime", "streaming", "ordinary", "bulk"), true
		}
	}
	return added
}

// policy sends a client's traffic to its peer along a random walk.
func (d *drawing) policy() bool {
	c := pick(d.rng, d.Trial.Clients...)
	if c.Peer == "" {
		return false
	}
	path, end := []string{d.node(c.Host).Router}, d.node(c.Peer).Router
	for path[len(path)-1] != end {
		next := pick(d.rng, d.graph().neighbours[path[len(path)-1]]...)
		if slices.Contains(path, next) {
			return false
		}
		path = append(path, next)
	}
	d.Trial.Controllers[0].Policy = path
	return d.node(path[0]).Kind == lab.Hybrid && d.node(end).Kind == lab.Hybrid
}

func (d *drawing) staleSource() (ok bool) {
	c := &d.Trial.Controllers[len(d.Trial.Controllers)-1]
	c.Source = "stale"
	c.Gone, ok = d.strangers()
	return ok
}

// staticRoute has a router, most often a legacy one, send Internet traffic another way than the shortest, or by one of two equal ones.
func (d *drawing) staticRoute() bool {
	l := pick(d.rng, d.Links...)
	if d.rng.IntN(2) == 0 {
		l.A, l.B = l.B, l.A
	}
	n := d.node(l.A)
	if before, err := d.graph().walk(l.A, internet); n.Uplink != nil || err == nil && before.routers[1] == l.B {
		return false
	}
	n.Routes = []lab.Route{{To: defaultRoute(), Via: l.B}}
	_, err := d.graph().walk(l.A, internet)
	return err == nil && (n.Kind == lab.Legacy || d.rng.IntN(4) == 0)
}

// unreachableRoute has a legacy relay refuse Internet traffic.
func (d *drawing) unreachableRoute() bool {
	name, ok := d.some(func(n lab.NodeSpec) bool {
		return n.Kind == lab.Legacy && n.Uplink == nil && n.Routes == nil && len(d.graph().neighbours[n.Name]) > 1
	})
	if ok {
		d.node(name).Routes = []lab.Route{{To: defaultRoute(), Unreachable: true}}
	}
	return ok
}

// cut picks a link that the mesh holds together without.
func (d *drawing) cut() bool {
	l := pick(d.rng, d.Links...)
	d.Trial.Cut = []string{l.A, l.B}
	return len(newGraph(d.Topology, d.Trial.Cut).hops(l.A)) == len(d.routers)
}

// quarantine picks a router off OLSR's ways, since what crosses one is traffic that the operator wants dropped.
func (d *drawing) quarantine() bool {
	ways, err := roundWays(d.Topology)
	name, ok := d.some(func(n lab.NodeSpec) bool {
		return !slices.ContainsFunc(slices.Concat(ways[:]...), func(w way) bool { return slices.Contains(w.routers, n.Name) })
	})
	d.Trial.Controllers[0].Quarantine = name
	return ok && err == nil
}
