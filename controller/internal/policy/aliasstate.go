package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/health"
	"o2o/controller/internal/install"
	of "o2o/ovs/openflow"
)

const (
	// drain is how long a path outlives its last use: the default lease of an ingress whose agent has hung.
	drain = 5 * time.Second
	// retryAfter follows a rule or a save that failed.
	retryAfter = time.Second
	// Static routes are pushed again after minPush, and then at twice the interval each time.
	minPush, maxPush = 2 * time.Second, 5 * time.Minute
)

var errStarting = errors.New("its path is being set up")

// An aliasState takes one alias through its life: saved, on the egress, in the core, probed, used, drained and removed.
type aliasState struct {
	*Service
	alias     Alias
	aliasPath *aliasPath // nil while no policy can use it
	used      time.Time
	inUse     bool // some ingress rule leads into it
	probes    health.Streak

	program   *install.Program
	applied   *aliasPath // whose rules it has
	whole     bool       // none of those has been refused or lost
	ready     bool       // the routers have confirmed them
	applyAt   time.Time
	ruleFault error
	keptAlive time.Time

	touched    map[netip.Addr]bool // routers that may have a route from us
	unplaced   map[netip.Addr]bool // those of them on which a push has failed, and its rollback too
	pushing    bool
	pushAt     time.Time
	pushEvery  time.Duration
	routeFault error
}

func (s *Service) newAliasState(a Alias) *aliasState {
	l := &aliasState{Service: s, alias: a, program: s.in.NewProgram(nil), touched: map[netip.Addr]bool{}, unplaced: map[netip.Addr]bool{}}
	l.program.OnPacket = l.deliver
	l.program.OnLost = func(compile.Rule, bool) { l.ready, l.whole = false, false }
	return l
}

func (l *aliasState) up() bool { return l.aliasPath != nil && l.ready && l.probes.Up }

// why says what keeps an aliasState with an aliasPath from being up.
func (l *aliasState) why() error {
	switch {
	case !l.isSaved() && l.saveFault != nil:
		return fmt.Errorf("its alias is not used until it is saved: %w", l.saveFault)
	case errors.Is(l.probes.Fault, health.ErrNoProbe) && !l.settings.Pushes && len(l.aliasPath.routes) > 0:
		return cmp.Or(l.ruleFault, fmt.Errorf(`%w; it needs the static routes that "o2o-controller policy routes" prints`, health.ErrNoProbe))
	}
	return cmp.Or(l.ruleFault, l.routeFault, l.probes.Fault, errStarting)
}

func (l *aliasState) isSaved() bool { return l.saved[l.alias.Prefix].same(l.alias) }

func (l *aliasState) setAliasPath(c *aliasPath) {
	l.aliasPath, l.ready = c, l.ready && c.sameRules(l.applied)
}

// advance takes the aliasState's next step, and reports whether it has come to its end.
func (l *aliasState) advance() (ended bool) {
	if l.inUse {
		l.used = l.now
	}
	switch {
	case l.aliasPath == nil:
		l.probes.Reset()
		return l.now.Sub(l.used) >= drain && l.dismantle()
	case !l.isSaved() || l.pushing:
		l.probes.Reset()
	case !l.ready:
		l.probes.Reset()
		l.install()
	default:
		l.keepAlive()
		if !l.pushRoutes() {
			l.sendProbe()
		}
	}
	return false
}

func (l *aliasState) install() {
	if l.program.Busy() || l.now.Before(l.applyAt) {
		return
	}
	if l.applied == nil {
		l.forgetPushes()
	}
	c := l.aliasPath
	l.applied, l.whole = c, true
	l.program.Apply(c.steps, func(err error) {
		if errors.Is(err, install.ErrSuperseded) {
			return
		}
		l.ruleFault = err
		if err != nil {
			l.applyAt, l.whole = l.now.Add(retryAfter), false
		}
		l.ready, l.keptAlive = l.whole && c.sameRules(l.aliasPath), time.Time{}
	})
}

// keepAlive keeps the egress's rule from idling out. Probes do that for the core's, but end before this one.
func (l *aliasState) keepAlive() {
	if c := l.aliasPath; l.now.Sub(l.keptAlive) >= l.settings.aliasIdle()/4 {
		l.keptAlive = l.now
		l.in.Send(c.egress, 0, of.PacketOut{InPort: of.PortController, Actions: []of.Action{of.Output(of.PortTable)}, Data: keepAlive(c.source, c.alias)})
	}
}

// pushRoutes puts the static routes in place, and does so again while probes fail: a router may have
// rebooted. It reports whether probes must wait.
func (l *aliasState) pushRoutes() (wait bool) {
	routes := l.aliasPath.routes
	if !l.settings.Pushes || len(routes) == 0 {
		l.routeFault = nil
		return false
	}
	var fresh []netip.Addr
	for _, r := range routes {
		if !l.touched[r.Router] || l.unplaced[r.Router] {
			fresh = append(fresh, r.Router)
		}
	}
	if l.probes.Up && len(fresh) == 0 {
		l.routeFault, l.pushEvery = nil, 0
		return false
	}
	failing := l.probes.Silent() && errors.Is(l.probes.Fault, health.ErrNoProbe)
	if l.now.Before(l.pushAt) || len(fresh) == 0 && !failing {
		return len(fresh) > 0
	}
	l.probes.Reset()
	l.run(Job{Routes: routes, Undo: fresh})
	return true
}

// forgetPushes keeps failed additions from delaying a removal, and the other way round.
func (l *aliasState) forgetPushes() { l.pushAt, l.pushEvery, l.routeFault = time.Time{}, 0, nil }

func (l *aliasState) run(job Job) {
	l.pushing = true
	l.outside.Push(job, func(r Result) {
		for _, router := range r.Tried {
			l.touched[router], l.unplaced[router] = true, r.Err != nil && slices.Contains(job.Undo, router)
		}
		for _, router := range r.Removed {
			delete(l.touched, router)
		}
		if r.Err != nil && l.routeFault == nil && l.aliasPath == nil { // else its policies tell
			l.log.WithError(r.Err).WithField("alias", l.alias.Prefix).Warn("cannot remove static routes; trying again")
		}
		l.pushEvery = min(max(2*l.pushEvery, minPush), maxPush)
		l.pushing, l.routeFault, l.pushAt = false, r.Err, l.now.Add(l.pushEvery)
	})
}

// sendProbe has each radio of the ingress take its turn: an agent steers nothing from a radio with a larger MTU.
func (l *aliasState) sendProbe() {
	c := l.aliasPath
	serial, due := l.probes.Next(l.now, l.settings.Probe)
	if !due {
		return
	}
	radio := serial % uint32(c.radios)
	// The TTL lets a stray probe die soon, and leaves one that keeps to the path with 3.
	p := health.Probe{At: c.ingress, Port: 2 + 2*radio, Next: c.next, Src: c.source, Dst: c.alias.Addr(), TTL: uint8(c.hops + 2)}
	l.health.Send(p, func(a health.Arrival) {
		// One that has met NAT, or has taken a way of another length, does not count. But the ingress
		// may have fewer radios than addresses, and counts a hop for a port that it does not have.
		if a.At == c.egress && a.Error == 0 && a.Src == c.source && (a.TTL == 3 || a.TTL == 2 && radio != 0) {
			l.probes.Arrived(l.in.Now, serial, c.radios)
		}
	})
}

// deliver passes on a host's own packet that looks like a probe.
func (l *aliasState) deliver(p install.Packet) {
	restore := compile.AliasEgress(p.At, l.alias.Prefix, l.alias.Destination, 0)[0]
	l.in.Send(p.At, 0, of.PacketOut{InPort: p.InPort(), Actions: restore.Actions, Data: p.Data})
}

// dismantle removes the rules of an unused aliasState and, if no policy names it, its routes. It reports whether nothing is left.
func (l *aliasState) dismantle() bool {
	if l.applied != nil {
		l.applied = nil
		l.forgetPushes()
		l.program.Apply(nil, nil)
	}
	if l.plan.claimed[l.alias.Prefix] || !l.loaded || l.pushing {
		return false
	}
	removals := l.alias.removals()
	if !l.settings.Pushes {
		for _, r := range removals {
			l.log.WithFields(logrus.Fields{"router": r.Router, "ip": r.ip(), "uci": r.uci()}).Warn("a static route is no longer needed; remove it")
		}
		return true
	}
	removals = slices.DeleteFunc(removals, func(r Route) bool { return !l.touched[r.Router] })
	if len(removals) > 0 && !l.now.Before(l.pushAt) {
		l.run(Job{Routes: removals})
	}
	return len(removals) == 0
}

func (a Alias) removals() (routes []Route) {
	for _, router := range slices.Backward(a.Routers) {
		routes = append(routes, Route{Router: router, Alias: a.Prefix})
	}
	return routes
}
