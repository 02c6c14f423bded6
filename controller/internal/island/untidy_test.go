package island_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/internal/broker"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/policy"
	"o2o/ovs/openflow"
	"o2o/request"
)

// Flows begin and faults happen in the first ticks of a play. The rest is for retries, and for OLSR to notice.
const busyTicks, playTicks = 250, 450

// An untidy mesh has what real ones have, and a script of traffic, faults and orders. All is drawn before it is played.
type untidy struct {
	*islandtest.Sim
	rng    *rand.Rand
	mesh   meshtest.Mesh
	legacy []int
	byPair bool
	// roams says that a client may rightly get a second gateway: to get past a filter, or because the controller
	// is away, has no fresh map or meets another, and so leaves its new connections to OLSR.
	roams bool
	story string

	script   map[int][]func()
	follows  func() // if set, runs after each tick
	began    time.Time
	hybrid   bool
	outcomes []outcome
	banned   int // the router that is, or will be, in quarantine; or -1
	isBanned bool

	broker   *broker.Broker
	service  *policy.Service
	policies []policy.Policy
	book     policy.Book
	errands  []func()
}

func (u *untidy) oneIn(n int) bool { return u.rng.IntN(n) == 0 }

func (u *untidy) note(format string, args ...any) { u.story += fmt.Sprintf(format, args...) + "; " }

func (u *untidy) clock(at time.Time) string {
	if at.IsZero() {
		return "no time"
	}
	return at.Sub(u.began).Round(100 * time.Millisecond).String()
}

func (u *untidy) at(tick int, do func()) { u.script[tick] = append(u.script[tick], do) }

// sometime adds an event to the script, and returns its tick.
func (u *untidy) sometime(what string, do func()) int {
	tick := u.rng.IntN(busyTicks)
	u.note("at %.1fs %s", float64(tick)/10, what)
	u.at(tick, do)
	return tick
}

func draw(t testing.TB, seed uint64) *untidy {
	u := &untidy{rng: rand.New(rand.NewPCG(seed, 11)), script: map[int][]func(){}, banned: -1}
	u.mesh, u.legacy = randomMesh(u.rng)
	m, cfg := u.mesh, islandtest.Config()
	if u.oneIn(4) {
		cfg = withoutNAT(cfg)
	}
	speeds, listed := map[netip.Addr]float64{}, u.oneIn(2)
	for _, g := range m.Gateways {
		speeds[meshtest.Addr(g)] = []float64{1, 5, 20, 20}[u.rng.IntN(4)] * mbit
	}
	if listed {
		cfg.Rates, cfg.Sticky = speeds, cfg.Sticky && !u.oneIn(3)
	}
	u.byPair = listed && !cfg.Sticky
	narrow := u.oneIn(4)
	for _, l := range m.Links {
		if narrow {
			cfg.Monitor.Links = append(cfg.Monitor.Links, monitor.LinkConfig{A: meshtest.Addr(l.A), B: meshtest.Addr(l.B), Capacity: 25 * mbit, Cable: true})
		}
	}
	u.Sim = islandtest.Plain(t, seed, cfg, m)
	u.note("links %v, legacy %v, NAT %t, sticky %t, rates listed %t, links of 25 Mbit/s %t", m.Links, u.legacy, cfg.NAT, cfg.Sticky, listed, narrow)
	for _, l := range m.Links {
		if narrow {
			u.SetCapacity(l.A, l.B, 25*mbit)
		}
		if u.oneIn(12) {
			u.Tunnel(l.A, l.B)
			u.note("tunnel %d-%d", l.A, l.B)
		}
	}
	for _, g := range m.Gateways {
		u.drawUplink(g, speeds[meshtest.Addr(g)])
	}
	u.drawRouters()
	for c := range 4 + u.rng.IntN(5) {
		u.drawClient(c)
	}
	for range u.rng.IntN(4) {
		u.drawFault()
	}
	if u.oneIn(4) {
		u.banned = u.rng.IntN(m.Size)
		u.sometime(fmt.Sprint("quarantine of ", u.banned), func() { u.isBanned = true; u.order() })
	}
	return u
}

func (u *untidy) drawUplink(g int, speed float64) {
	uplink, state := &u.Routers[g].Uplink, "works"
	uplink.Capacity, uplink.Tracked, uplink.Private = speed, u.oneIn(3), u.oneIn(2)
	switch u.rng.IntN(12) {
	case 0, 1:
		uplink.Dead, state = true, "is dead"
	case 2:
		uplink.Rejects, state = true, "rejects"
	case 3:
		u.roams = true
		uplink.Blocks, state = func(h islandtest.Header) bool { return h.DstPort == 22 }, "blocks port 22"
	case 4:
		uplink.Loss, state = 0.02, "is lossy"
	}
	u.note("gateway %d (%g Mbit/s, tracked %t) %s", g, speed/mbit, uplink.Tracked, state)
}

func (u *untidy) drawRouters() {
	released := u.oneIn(4)
	for n, r := range u.Routers {
		g := u.mesh.Gateways[u.rng.IntN(len(u.mesh.Gateways))]
		switch u.rng.IntN(12) {
		case 0:
			r.Size = 4 + u.rng.IntN(20)
			u.note("%d has a table of %d", n, r.Size)
		case 1:
			r.LANMTU = 1400
			u.note("%d has a small MTU", n)
		case 2:
			u.Prefer(n, g)
			r.Choice = openflow.ChoiceRouted
			u.note("%d prefers %d", n, g)
		}
		if released {
			r.Offers = islandtest.ReleasedExtras
		}
	}
	if u.note("released agents %t", released); u.oneIn(6) {
		share(u.Sim, u.mesh)
		u.roams = true
		u.note("two controllers")
	}
}

func (u *untidy) drawClient(c int) {
	from, to := u.rng.IntN(u.mesh.Size), u.rng.IntN(u.mesh.Size)
	src, tick := host(from, c), u.rng.IntN(50)
	u.outcomes = append(u.outcomes, outcome{excused: map[*flow]bool{}})
	open := func(h islandtest.Header, demand float64) {
		u.at(tick, func() {
			f := u.Open(from, h)
			f.Demand, u.outcomes[c].flows = demand, append(u.outcomes[c].flows, f)
		})
		tick += u.rng.IntN(30)
	}
	ssh := https(src, server(10*c+1))
	ssh.DstPort = 22
	open(https(src, server(10*c)), 100*mbit)
	open(udp(src, server(10*c+2), 53), 1e3)
	open(ssh, 1e3)
	open(islandtest.Header{Src: src, Dst: server(10*c + 3), Proto: islandtest.ICMP}, 1e3)
	open(https(src, netip.AddrFrom4([4]byte{10, 99, 0, byte(1 + c)})), 1e3)
	open(https(src, server(10*c+4)), 0)
	open(https(src, server(10*c+5)), 1e3)
	if from == to {
		return
	}
	peer := host(to, 100+c)
	open(https(src, peer), 1e5)
	choice := []request.Choice{request.FewestHops, request.LowestETX, request.FewestFlows, request.LeastLoad}[u.rng.IntN(4)]
	for _, ends := range [][2]netip.Addr{{src, peer}, {src, server(10*c + 5)}, {server(10*c + 5), src}} {
		if u.oneIn(6) { // one that the broker refuses does no harm
			u.sometime(fmt.Sprint("request ", ends, " by ", choice), func() { _ = ask(u.broker, ends[0], ends[1], choice) })
		}
	}
	if u.oneIn(4) {
		p := u.drawPolicy(from, to)
		u.sometime(fmt.Sprint("policy ", p.Path), func() { u.policies = append(u.policies, p); u.order() })
	}
}

// drawPolicy returns one along the shortest path by other costs than OLSR's.
func (u *untidy) drawPolicy(from, to int) policy.Policy {
	m := u.mesh
	for _, l := range m.Links {
		m = m.With(l.A, l.B, float64(1+u.rng.IntN(9)))
	}
	lan := func(n int) netip.Prefix { return netip.PrefixFrom(meshtest.Host(n), 24).Masked() }
	p := policy.Policy{Name: fmt.Sprint("p", len(u.outcomes)), Source: lan(from), Destination: lan(to)}
	next, _ := m.Routes(u.rng, to)
	for n := from; n >= 0; n = next[n] {
		p.Path = append(p.Path, meshtest.Addr(n))
	}
	return p
}

func (u *untidy) drawFault() {
	m := u.mesh
	n, l, g := u.rng.IntN(m.Size), m.Links[u.rng.IntN(len(m.Links))], m.Gateways[u.rng.IntN(len(m.Gateways))]
	reroute := func(etx float64) {
		u.mesh = u.mesh.With(l.A, l.B, etx)
		u.Reroute(u.mesh)
	}
	switch u.rng.IntN(9) {
	case 0:
		u.roams = true
		u.sometime("the source fails", func() { u.SourceFails = true })
	case 1:
		u.sometime("the source freezes", func() { u.SourceFrozen = true })
	case 2:
		u.roams = true
		tick := u.sometime("olsrd restarts on the source", func() { u.Announce(meshtest.Mesh{Size: 1}.Graph()) })
		u.at(tick+100, func() { u.Announce(u.mesh.Graph()) })
	case 3:
		etx := []float64{1, 2, 5}[u.rng.IntN(3)]
		u.sometime(fmt.Sprintf("%d-%d gets an ETX of %g", l.A, l.B, etx), func() {
			if u.mesh.ETX(l.A, l.B) > 0 {
				reroute(etx)
			}
		})
	case 4:
		tick := u.sometime(fmt.Sprintf("%d-%d is cut", l.A, l.B), func() {
			u.Cut(l.A, l.B)
			u.excuse(func(f *flow) bool {
				next, _ := u.mesh.With(l.A, l.B, 0).Routes(rand.New(rand.NewPCG(0, 0)), max(f.Gateway, 0))
				return f.Gateway >= 0 && f.Gateway != f.From && next[f.From] < 0
			})
		})
		u.at(tick+100, func() { reroute(0) })
	case 5:
		u.sometime(fmt.Sprintf("the uplink of %d dies", g), func() {
			u.Routers[g].Uplink.Dead = true
			u.excuse(func(f *flow) bool { return f.Gateway == g })
		})
	case 6:
		u.roams = true
		tick := u.sometime(fmt.Sprintf("%d falls back for 5s", n), func() { u.Disconnect(n) })
		u.at(tick+50, u.connect)
	default:
		u.roams = true
		tick := u.sometime("the controller restarts, in 3s", func() {
			book := u.broker.Book()
			u.Restart(u.Island.Memory(u.Now))
			u.addFeatures()
			u.broker.Adopt(book)
			u.order()
		})
		u.at(tick+30, u.connect)
	}
}

func (u *untidy) excuse(which func(*flow) bool) {
	for _, o := range u.outcomes {
		for _, f := range o.flows {
			o.excused[f] = o.excused[f] || which(f)
		}
	}
}

func (u *untidy) connect() {
	if u.hybrid {
		u.ConnectAll(u.legacy...)
	}
}

func (u *untidy) addFeatures() {
	u.broker, u.errands = newBroker(u.Sim), nil
	u.service = u.AddPolicies(policy.Settings{
		Pool: netip.MustParsePrefix("198.18.0.0/15"), Probe: time.Second / 2, Idle: u.Config.Idle, Pushes: true, Default: policy.Legacy{MaxRoutes: 1000},
	}, u.book, u)
}

// order gives the controller the policies and the quarantine so far.
func (u *untidy) order() {
	if u.service.Set(u.Now, u.policies); u.isBanned {
		u.Island.Quarantine.Set(inQuarantine(u.banned))
	}
}

func (u *untidy) Save(b policy.Book, done func(error)) {
	u.errands = append(u.errands, func() { u.book = b; done(nil) })
}

func (u *untidy) Push(j policy.Job, done func(policy.Result)) {
	u.errands = append(u.errands, func() {
		done(j.Do(func(r policy.Route) error {
			routes := u.Routers[meshtest.Number(r.Router)].Routes
			if delete(routes, r.Alias); r.Via.IsValid() {
				routes[r.Alias] = meshtest.Number(r.Via)
			}
			return nil
		}))
	})
}

// play runs the script. With OLSR alone, no router ever connects.
func (u *untidy) play(hybrid bool) []outcome {
	u.hybrid = hybrid
	u.addFeatures()
	u.connect()
	u.began = u.Now
	touches := func(p *islandtest.Packet) bool {
		return p != nil && slices.ContainsFunc(p.Crossed, func(l [2]int) bool { return l[0] == u.banned || l[1] == u.banned })
	}
	for tick := range playTicks {
		if u.banned >= 0 && u.isBanned != hybrid { // OLSR's way leads through the quarantine, or o2o's did before it began
			u.excuse(func(f *flow) bool { return f.From == u.banned || touches(f.Latest) || touches(f.Reply) })
		}
		errands := u.errands
		u.errands = nil
		for _, do := range slices.Concat(errands, u.script[tick]) {
			do()
		}
		if u.Wait(u.Step); u.follows != nil {
			u.follows()
		}
	}
	return u.outcomes
}

// history plays a seed again, and returns each change in the ways of a client's flow, with the warnings.
func history(t testing.TB, seed uint64, client, i int) (text string) {
	u, last, warnings := draw(t, seed), "", 0
	u.follows = func() {
		for _, w := range u.Warnings()[warnings:] {
			text, warnings = text+fmt.Sprintf("\n%6s %s", u.clock(u.Now), w), warnings+1
		}
		if flows := u.outcomes[client].flows; i < len(flows) {
			f := flows[i]
			if now := fmt.Sprintf("out %v, back %v, open %t, %d ICMP errors", brief(f.Latest), brief(f.Reply), f.Alive(), f.Refused); now != last && len(text) < 3000 {
				text, last = text+fmt.Sprintf("\n%6s %s", u.clock(u.Now), now), now
			}
		}
	}
	u.play(true)
	return text
}
