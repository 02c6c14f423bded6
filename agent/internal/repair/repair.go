// Package repair routes around a dead link before OLSR has noticed it. It listens to OLSR for the topology, keeps an
// alternate next hop for each destination, probes the neighbours that carry traffic, agrees U-turns with hybrid
// neighbours, and tells the router's own olsrd of a link that stays dead.
package repair

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"o2o/agent/status"
	"o2o/o2o"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// A Repairer runs link repair beside the agent's loop, which tells it the state and installs its rules.
type Repairer struct {
	wake        func()
	poke, think chan struct{}

	mu      sync.Mutex
	machine *machine
	radios  []Radio
	addrs   []netip.Prefix
	paths   *paths
	err     error // of the listener
	sockets sockets

	// What the latest Follow worked from, and gave.
	from       *paths
	sram       *o2o.SRAM
	routes     int
	alternates int
}

// A Router is what the agent knows, beyond its plan.
type Router struct {
	Radios     []Radio
	Addrs      []netip.Prefix // all of its own
	Neighbours []Neighbour
}

// A Radio is a ready one, with the index of its device.
type Radio struct {
	o2o.Radio
	Device int
}

// New returns a Repairer that calls wake, which must not block, when Follow has news.
func New(wake func()) *Repairer {
	m := newMachine(time.Now())
	return &Repairer{wake: wake, poke: make(chan struct{}, 1), think: make(chan struct{}, 1), machine: m, paths: newPaths(m.topology.graph(), nil, nil)}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run works until ctx ends.
func (r *Repairer) Run(ctx context.Context) {
	var tasks sync.WaitGroup
	tasks.Go(func() { r.listen(ctx) })
	tasks.Go(func() { r.keepPaths(ctx) })
	tasks.Go(func() { r.followStations(ctx) })
	defer tasks.Wait()
	timer := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			r.mu.Lock()
			r.radios = nil
			r.keepSockets()
			r.mu.Unlock()
			return
		case <-timer.C:
		case <-r.poke:
		}
		if next := r.step(); !next.IsZero() {
			timer.Reset(time.Until(next))
		}
	}
}

func (r *Repairer) step() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	m, now := r.machine, time.Now()
	r.keepSockets()
	next := r.sockets.readTaps(now)
	next = earlier(next, m.step(now))
	for _, f := range m.toAir {
		r.sockets.send(f)
	}
	if m.toAir = m.toAir[:0]; m.news {
		m.news = false
		r.wake()
	}
	return next
}

// keepPaths works the paths out anew: at once for a fault, and else so that it takes a small share of the processor.
func (r *Repairer) keepPaths(ctx context.Context) {
	const (
		restFactor, urgentFactor = 300, 4
		minRest, maxRest         = 250 * time.Millisecond, 10 * time.Second
	)
	var usable []olsr.Hop
	var restUntil, expired time.Time
	for {
		select {
		case <-ctx.Done():
			return
		case <-r.think:
		}
		r.mu.Lock()
		m, start := r.machine, time.Now()
		if start.Sub(expired) >= time.Second {
			m.topology.expire(start)
			expired = start
		}
		troubles, up := m.troubles(), m.up()
		urgent := !slices.Equal(troubles, r.paths.troubles) || !slices.Equal(up, usable)
		if !urgent && (!m.topology.changed || start.Before(restUntil)) {
			r.mu.Unlock()
			continue
		}
		before, g := processorTime(), m.topology.graph()
		m.topology.changed, usable = false, up
		r.mu.Unlock()

		p := newPaths(g, troubles, func(hop olsr.Hop) bool { return slices.Contains(up, hop) })
		r.mu.Lock()
		r.paths = p
		r.mu.Unlock()
		r.wake()
		took := min(time.Since(start), processorTime()-before)
		restUntil = start.Add(min(max(restFactor*took, minRest), maxRest))
		pause(ctx, min(urgentFactor*took, time.Second))
	}
}

// processorTime is what the agent has used. Unlike the clock it does not count waiting on a busy router as work.
func processorTime() time.Duration {
	var t unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &t) // a process always has this clock
	return time.Duration(t.Nano())
}

func pause(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

func (m *machine) up() (hops []olsr.Hop) {
	for _, l := range m.sorted() {
		if l.State == olsr.Up {
			hops = append(hops, l.Hop)
		}
	}
	return hops
}

// Hops returns the routing daemon's links. Any of them may become an alternate, so it needs a MAC.
func (r *Repairer) Hops() []olsr.Hop {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.machine.topology.links))
}

// Follow takes the agent's state, and puts the alternates and the repairs in its plan.
func (r *Repairer) Follow(plan *o2o.Snapshot, router Router) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.follow(plan, router, time.Now())
	signal(r.poke)
	signal(r.think)
}

func (r *Repairer) follow(plan *o2o.Snapshot, router Router, now time.Time) {
	m := r.machine
	r.radios, r.addrs = router.Radios, router.Addrs
	m.follow(*plan, router.Neighbours, r.paths.worthWatching, now)
	if r.from != r.paths || r.sram != plan.SRAM {
		r.from, r.routes, r.alternates = r.paths, 0, 0
		for _, l := range m.links {
			l.outlook = outlook{}
		}
		r.sram = plan.SRAM.WithAlternates(r.alternate)
	}
	plan.SRAM, plan.Repair = r.sram, m.rules(now)
	for _, l := range m.sorted() {
		if l.State == olsr.Up && l.repair == nil && r.paths.worthWatching(l.Hop) {
			plan.Repair.Watched = append(plan.Repair.Watched, l.nextHop())
		}
	}
}

func (r *Repairer) alternate(dst netip.Prefix, hop o2o.NextHop) o2o.Alternate {
	r.routes++
	radio := slices.IndexFunc(r.radios, func(r Radio) bool { return r.Port == hop.Port })
	links := r.machine.links
	primary := links[olsr.Hop{Link: r.radios[radio].Link.Index, Addr: hop.Addr}]
	if primary == nil {
		return o2o.Alternate{}
	}
	c := r.paths.choose(dst, primary.Hop)
	primary.outlook = outlook{primary.reroutes || c.reroutes, primary.newGateway || c.newGateway, primary.stillThrough || c.stillThrough}
	to := links[c.Hop]
	switch {
	case to == nil:
		return o2o.Alternate{}
	case c.kind == o2o.UTurn:
		to.want(c.fault)
	default:
		r.alternates++
	}
	return o2o.Alternate{NextHop: to.nextHop().NextHop, Kind: c.kind}
}

// Installed says that the switch holds the latest plan. It returns the packets to send by the switch:
// each goes out of an internal port, and so to our own kernel alone.
func (r *Repairer) Installed() (packets []of.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.machine
	if m.installed(r.from.troubles); len(m.toAir) > 0 {
		signal(r.poke)
	}
	for _, f := range m.toKernel {
		packets = append(packets, of.PacketOut{InPort: of.PortController, Actions: []of.Action{of.Output(o2o.InternalPort(f.radio.Port))}, Data: f.data})
	}
	m.toKernel = nil
	return packets
}

// Suspend is for when there is no switch to repair with.
func (r *Repairer) Suspend() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.machine.follow(o2o.Snapshot{}, nil, nil, time.Now())
	r.machine.toKernel, r.radios, r.sram, r.routes, r.alternates = nil, nil, nil, 0, 0
	signal(r.poke)
}

// Status returns the state, and what the operator should be warned of.
func (r *Repairer) Status() (s status.Repair, warnings []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := r.machine
	s = status.Repair{Enabled: true, Destinations: r.routes, WithAlternate: r.alternates, Total: m.repairs, Recent: []status.LinkRepair{}}
	for _, e := range m.events {
		s.Recent = append(s.Recent, *e)
	}
	for _, l := range m.sorted() {
		if l.quiet > 0 && !l.answered.IsZero() && !l.isLost() {
			s.Watched = append(s.Watched, l.Addr.String())
		}
	}
	switch {
	case len(m.topology.links) == 0:
		s.Limit = "no OLSR neighbour with link quality is heard, so there are no alternates"
	case m.topology.signed:
		s.Limit = "olsrd signs its packets, so it cannot be told of a dead link"
	case time.Now().Before(m.topology.full):
		s.Limit = "the mesh is larger than the listener holds, so some alternates are missing"
	}
	for _, err := range []error{r.err, r.sockets.err} {
		if err != nil {
			warnings = append(warnings, "Dead links cannot be repaired ("+err.Error()+"), so they are left to OLSR. Check that the kernel has raw and packet sockets.")
		}
	}
	return s, warnings
}
