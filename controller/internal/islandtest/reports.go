package islandtest

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

const (
	reportEvery = 20 * time.Second
	// namedFor is how long a neighbour is followed after the last rule or packet-out that named it.
	namedFor = 10 * time.Second
)

// A reporter is what an agent needs to speak unasked: of its neighbours, its exit and its load.
type reporter struct {
	adjacent []int
	named    map[netip.Addr]time.Time
	heard    map[int]bool
	stale    bool // its neighbours may have changed

	neighbours openflow.Neighbours // as last told; nil if not yet
	exit       *openflow.Exit
	scripted   bool
	looked     time.Time
	reported   time.Time
	// Bytes sent and received: in all, and when it last looked. And their rates in the last report.
	bytes, before, rates [2]float64
}

func (r *Router) nameAll(actions []openflow.Action) {
	for _, a := range actions {
		if addr, is := openflow.GroupNeighbour(a.Target); is && a.Type == openflow.ActionGroup {
			r.name(addr)
		}
	}
}

func (r *Router) name(addr netip.Addr) {
	_, known := r.named[addr]
	if r.named[addr] = r.sim.Now; !known {
		r.tellNeighbours()
	}
}

// usable returns the neighbour with an address, and whether the switch would send to it.
func (r *Router) usable(addr netip.Addr) (int, bool) {
	s := r.sim
	n := s.mesh.Owner(addr)
	l := s.links[[2]int{r.n, n}]
	if l == nil || addr != meshtest.Addr(n) || !l.routed || l.tunnel {
		return n, false
	}
	return n, l.noticed.IsZero() || r.heard[n] && s.Now.Before(l.noticed)
}

func (r *Router) tellNeighbours() {
	if r.stale = false; !r.has(openflow.ExtraNeighbours) {
		return
	}
	s, addrs := r.sim, slices.Collect(maps.Keys(r.named))
	for _, n := range r.adjacent {
		if !s.link(r.n, n).tunnel && (s.defaultRoute(r.n) == n || s.towards(r.n, n) == n) {
			addrs = append(addrs, meshtest.Addr(n))
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	list := openflow.Neighbours{}
	for _, addr := range slices.Compact(addrs) {
		n, up := r.usable(addr)
		entry := openflow.Neighbour{Addr: addr, Up: up}
		if r.heard[n] = r.heard[n] || up; r.heard[n] && !s.link(r.n, n).tunnel {
			entry.Port = radioPort
		}
		r.stale = r.stale || up && !s.link(r.n, n).noticed.IsZero()
		list = append(list, entry)
	}
	if r.neighbours == nil || !slices.Equal(list, r.neighbours) {
		r.neighbours = list
		r.tell(0, slices.Clone(list))
	}
}

func (r *Router) tellExit() {
	if !r.has(openflow.ExtraExit) {
		return
	}
	s, exit := r.sim, openflow.Exit{Choice: r.Choice}
	if next := s.defaultRoute(r.n); next >= 0 && !s.link(r.n, next).tunnel {
		exit.NextHop = meshtest.Addr(next)
	}
	if r.Uplink.Tracked && s.isGateway(r.n) {
		exit.Uplink = r.Uplink.state
	}
	for _, g := range r.Accepted {
		exit.Gateways = append(exit.Gateways, meshtest.Addr(g))
	}
	if was := r.exit; was == nil || was.NextHop != exit.NextHop || was.Uplink != exit.Uplink || was.Choice != exit.Choice || !slices.Equal(was.Gateways, exit.Gateways) {
		told := exit
		r.exit = &told
		r.tell(0, told)
	}
}

func (r *Router) reportAnew() {
	r.neighbours, r.exit, r.stale, r.looked, r.reported = nil, nil, true, time.Time{}, time.Time{}
	r.report()
}

// report tells the controller what has changed.
func (r *Router) report() {
	now := r.sim.Now
	if passed := now.Sub(r.looked); passed >= time.Second {
		r.looked = now
		r.Uplink.track()
		r.forget()
		r.tellLoad(passed)
	}
	if r.stale {
		r.tellNeighbours()
	}
	r.tellExit()
}

func (r *Router) forget() {
	now := r.sim.Now
	maps.DeleteFunc(r.channel.pairs, func(_ [2]netip.Addr, t tally) bool { return now.Sub(t.seen) >= samplePause })
	for addr, at := range r.named {
		switch {
		case now.Sub(at) < namedFor:
		case slices.ContainsFunc(r.Table, func(x *Rule) bool { return slices.Contains(x.names, addr) }):
			r.named[addr] = now
		default:
			delete(r.named, addr)
			r.stale = true
		}
	}
}

func (r *Router) tellLoad(passed time.Duration) {
	s, news, rates := r.sim, false, [2]float64{}
	for i := range rates {
		rates[i] = 8 * (r.bytes[i] - r.before[i]) / passed.Seconds()
		news = news || rates[i] >= max(2*r.rates[i], r.rates[i]+200e3)
	}
	if r.before = r.bytes; r.scripted || !r.has(openflow.ExtraReports) || !news && s.Now.Sub(r.reported) < reportEvery {
		return
	}
	r.reported, r.rates = s.Now, rates
	report := openflow.Report{Uptime: s.Now.Sub(time.Unix(1e9-1e5, 0)), Radios: []openflow.RadioReport{
		{Addr: meshtest.Addr(r.n), Port: radioPort, TxBytes: uint64(r.bytes[0]), RxBytes: uint64(r.bytes[1])},
	}}
	for _, n := range r.adjacent {
		if !s.link(r.n, n).tunnel {
			report.Links = append(report.Links, openflow.LinkReport{Addr: meshtest.Addr(n), MAC: MAC(n), Port: radioPort})
		}
	}
	r.tell(0, report)
}
