package broker

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/ways"
	"o2o/request"
)

const (
	// A request that has just moved stays for minHold, unless it has to go. Each move for a mere gain doubles that.
	minHold, maxHold = 3 * time.Second, 3 * time.Minute
	// fullTables bounds how many rounds of planning may find a table without room.
	fullTables = 4
	// patience is how long a path relies on a rule that a router in emergency should have kept.
	// After grace, the agent's default, the rule is gone.
	patience, grace = 30 * time.Second, 5 * time.Minute
)

// errNotYet says that there is a plan, but that it cannot be made into rules for a moment.
var errNotYet = errors.New("its tree has changed too often, or its first router has not described its ports; it will be tried again")

// A plan is what a review finds.
type plan struct {
	course    course
	gains     bool // the old course would still do
	rules     [][]fabric.Rule
	same      bool // as the job has
	dscp, tag uint8
	state     request.State
	why       string
}

// A search finds a way for one request, or nil.
type search func(ways.Planner) *ways.Leg

// plan works out the rules that the request should have. Routers that cannot take them count as legacy ones.
func (j *job) plan(others *traffic) (plan, error) {
	b := j.broker
	e, err := b.locate(j.Spec)
	if err = cmp.Or(err, b.checkOwner(j.By, j.Spec)); err != nil {
		return plan{}, err
	}
	j.inbound = e.source == mesh.None
	all := b.fabric.View()
	find, starts, gateway := j.search(all, e)
	shunned := b.shunned(all)
	var full error
	for range fullTables {
		v := ways.Without(all, shunned)
		leg, gains := j.choose(ways.Planner{View: v, Metric: others.metric}, find, starts)
		if leg == nil || len(leg.Hops) == 0 {
			return plan{}, cmp.Or(full, j.noWay(v, e, leg != nil))
		}
		p := plan{course: newCourse(v, leg), gains: gains}
		p.course.gateway = gateway
		if p.state, p.why = j.verdict(v, e, leg, full); j.program == nil {
			return p, nil
		}
		if err := j.translate(&p, leg, e); err != nil {
			return plan{}, err
		}
		crowded, err := j.crowded(v, p.rules)
		if err == nil {
			return p, nil
		}
		shunned, full = append(shunned, crowded...), err
	}
	return plan{}, full
}

func (j *job) crowded(v *mesh.View, rules [][]fabric.Rule) (routers []mesh.Node, first error) {
	at := map[netip.Addr][]fabric.Rule{}
	for _, r := range slices.Concat(rules...) {
		at[r.At] = append(at[r.At], r)
	}
	for _, addr := range slices.SortedFunc(maps.Keys(at), netip.Addr.Compare) {
		if err := j.program.Fits(at[addr]); err != nil {
			routers, first = append(routers, v.Node(addr)), cmp.Or(first, err)
		}
	}
	return slices.DeleteFunc(routers, func(n mesh.Node) bool { return n == mesh.None }), first
}

// search also returns where the packets may enter the mesh, and the gateway by which they must leave it, if any.
func (j *job) search(v *mesh.View, e ends) (find search, starts []mesh.Node, gateway netip.Addr) {
	starts, end := []mesh.Node{e.source}, e.receivers[0]
	switch {
	case j.multicast():
		return func(p ways.Planner) *ways.Leg { return p.Tree(e.source, e.receivers) }, starts, gateway
	case j.inbound: // by any gateway, the likeliest first
		starts = slices.Clone(v.Gateways())
		near := v.Trace(v.ToInternet(), end, nil).Ends
		slices.SortStableFunc(starts, func(a, b mesh.Node) int { return slices.Index(near, b) - slices.Index(near, a) })
	case e.outbound():
		gateway = j.exit(v, e.source)
		return func(p ways.Planner) *ways.Leg { return j.toGateway(p, starts, v.Node(gateway)) }, starts, gateway
	}
	return func(p ways.Planner) *ways.Leg { return p.Path(v.To(end), starts, end, nil) }, starts, gateway
}

// exit returns the gateway that the pair's connections use, or the zero Addr if that is not known.
func (j *job) exit(v *mesh.View, source mesh.Node) netip.Addr {
	usual := v.Trace(v.ToInternet(), source, nil)
	pairs := func(from mesh.Node) netip.Addr {
		return j.broker.core.Exit(from, j.Source.Addr(), j.Receivers[0].Addr())
	}
	first, met := ways.First(v, v.ToInternet(), source), slices.IndexFunc(usual.Visits, v.Steerable)
	switch {
	case j.program == nil: // before its start, it binds the pair to nothing
	case first != nil:
		return pairs(first.To)
	case len(j.kept) > 0 && v.IsGateway(v.Node(j.Gateway)): // routers in emergency still send it there
		return j.Gateway
	case met >= 0 && usual.OnlyEnd() != mesh.None: // OLSR may take it to a router where the core has moved it
		return pairs(usual.Visits[met])
	}
	return v.ID(usual.OnlyEnd())
}

// A keptRule is one that a router has taken into emergency.
type keptRule struct {
	next  netip.Addr
	since time.Time
}

func (j *job) keep(router netip.Addr) {
	v := j.broker.fabric.View()
	for _, h := range j.course.probe {
		if h[0] == v.ID(v.Node(router)) && h[1].IsValid() {
			if j.kept == nil {
				j.kept = map[netip.Addr]keptRule{}
			}
			j.kept[h[0]] = keptRule{h[1], j.broker.now()}
		}
	}
}

// toGateway prefers a way that is sure whether routers in emergency have kept their rules or not.
func (j *job) toGateway(p ways.Planner, starts []mesh.Node, gateway mesh.Node) *ways.Leg {
	v, now := p.View, j.broker.now()
	if gateway == mesh.None {
		return nil
	}
	doubted, trusted := map[mesh.Node]mesh.Rule{}, map[mesh.Node]mesh.Rule{}
	for addr, k := range j.kept {
		at, next := v.Node(addr), v.Node(k.next)
		if at == mesh.None || next == mesh.None || v.Steerable(at) || now.Sub(k.since) > grace {
			delete(j.kept, addr)
			continue
		}
		doubted[at] = mesh.Rule{Steers: true, Next: next, MayBeGone: true}
		trusted[at] = mesh.Rule{Steers: true, Next: next, MayBeGone: now.Sub(k.since) > patience}
	}
	if l := p.Path(v.ToInternet(), starts, gateway, doubted); l != nil || len(doubted) == 0 {
		return l
	}
	return p.Path(v.ToInternet(), starts, gateway, trusted)
}

// choose stays on the current links unless they fail, or others are safer or clearly cheaper. A gain waits
// for the hold, unless the rules have to change anyway.
func (j *job) choose(p ways.Planner, find search, starts []mesh.Node) (leg *ways.Leg, gains bool) {
	best, p := p.Best(find, starts)
	if best == nil || j.rules == nil {
		return best, false
	}
	current := find(p.Within(steps(p.View, j.course.links)))
	if current == nil {
		return best, false
	}
	fellBack := slices.ContainsFunc(j.course.steered, func(addr netip.Addr) bool {
		n := p.View.Node(addr)
		return n == mesh.None || !p.View.Steerable(n)
	})
	switch now, then := p.Score(current, starts), p.Score(best, starts); {
	case then.Safer(now), then.Cheaper(now) && fellBack:
		return best, false
	case then.Cheaper(now) && j.broker.now().Sub(j.moved) >= j.hold:
		return best, true
	}
	return current, false
}

func (j *job) noteMove(gains bool) {
	switch now := j.broker.now(); {
	case now.Sub(j.moved) > 4*j.hold:
		j.hold = minHold
	case gains:
		j.hold = min(2*j.hold, maxHold)
	}
	j.moved = j.broker.now()
}

// translate fills in a plan's marks and rules.
func (j *job) translate(p *plan, leg *ways.Leg, e ends) error {
	if p.dscp = j.mark(p.course); !j.multicast() {
		p.rules = j.pathRules(leg, e.outbound(), p.dscp)
		p.same = reflect.DeepEqual(p.rules, j.rules)
		return nil
	}
	local := leg.From == leg.To && slices.Contains(e.receivers, leg.To)
	if local && j.broker.macs(j.broker.fabric.Router(leg.To)) == nil {
		return errNotYet
	}
	p.tag, p.rules = j.tag, j.treeRules(leg, p.dscp, j.tag)
	p.same = reflect.DeepEqual(p.rules, j.rules)
	own, free := points[j.Kind], j.freeTag(p.dscp)
	switch branches := slices.ContainsFunc(leg.Onward, func(l *ways.Leg) bool { return len(l.Onward) > 0 }); {
	case !branches:
		p.tag = 0
	case p.same && (slices.Contains(own, j.tag) || !slices.Contains(own, free)):
	case free == 0:
		return errNotYet
	default: // a new tree, or the same one back from a spare tag
		p.tag, p.rules, p.same = free, j.treeRules(leg, p.dscp, free), false
	}
	return nil
}

// verdict returns the state that a plan leads to. Full is why a router was left out of it, if one was.
func (j *job) verdict(v *mesh.View, e ends, leg *ways.Leg, full error) (request.State, string) {
	for i, r := range j.Receivers {
		if !slices.Contains(leg.Reaches(), i) {
			return request.Partial, cmp.Or(e.lost, fmt.Errorf("no sure way leads to %s", r)).Error()
		}
	}
	switch {
	case slices.ContainsFunc(leg.Steps, func(s mesh.Step) bool { return v.Dead(s.From, s.To) || v.Banned(s.To) }):
		return request.Partial, fmt.Sprintf("on its way to %s, OLSR may use a link that is down or a router in quarantine", v.ID(leg.To))
	case full != nil:
		return request.Active, "a router is passed over: " + full.Error()
	case !v.Steerable(leg.From):
		return request.Active, fmt.Sprintf("%s takes no rules, so the first hop goes by OLSR and without priority", v.ID(leg.From))
	}
	return request.Active, ""
}

// noWay says why there are no rules. Sure is set if there is a way, but no router on it to take any.
func (j *job) noWay(v *mesh.View, e ends, sure bool) error {
	to := e.receivers[0]
	switch {
	case sure:
		return errors.New("no router on the way is connected to the controller")
	case (e.outbound() || j.inbound) && len(v.Gateways()) == 0:
		return errors.New("the mesh has no gateway")
	case e.outbound():
		return errors.New("no sure way leads to the gateway that this pair of addresses uses, or it is not yet known which that is")
	case j.multicast() && to != mesh.None && ways.First(v, v.To(to), e.source) == nil:
		return fmt.Errorf("no connected router is sure to see what is sent to %s, so only that receiver gets it", j.Receivers[0])
	}
	return errors.New("no sure way leads there: links are down, a router is in quarantine, or legacy routers may take another")
}
