package broker

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/health"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/path"
	"o2o/request"
)

const (
	// tagRest is how long a tree's tag is left unused. It outlasts the tree's rules, also on a router
	// that the controller has lost, for the agent's default dead_after and lease.
	tagRest = 6 * time.Second
	// endedFor outlasts the rules of a request that has ended.
	endedFor = 1500 * time.Millisecond
	// fullTables bounds how many rounds of planning may find a table without room.
	fullTables = 4
)

// errNotYet says that there is a plan, but that it cannot be made into rules for a moment.
var errNotYet = errors.New("its tree is being probed or has changed too often, or its first router has not described its ports; it will be tried again")

// A tree carries out a request with several receivers.
type tree struct {
	*job
	program *install.Program
	rules   [][]compile.Rule // as last applied
	steered []netip.Addr
	hold    path.Hold
	urgent  bool // it may be hurt
	lost    bool // a rule is gone, or did not get there
	// rests has the tags that rules may still match on, with when that ends; the zero Time while they are installed.
	rests map[uint8]time.Time
}

// An endedTree is a request whose rules may still be there.
type endedTree struct {
	request.Spec
	until time.Time
}

// A treePlan is what a review finds.
type treePlan struct {
	route
	steered   []netip.Addr
	rules     [][]compile.Rule
	gains     bool // the old tree would still do
	same      bool // as the request has
	dscp, tag uint8
	state     request.State
	why       string
}

func newTree(j *job) *tree {
	t := &tree{job: j, rests: map[uint8]time.Time{}}
	t.program = j.broker.engine.NewProgram(t)
	t.program.OnLost = func(compile.Rule, bool) { t.lost = true }
	return t
}

func (t *tree) close() {
	t.program.Close()
	t.broker.ended = append(t.broker.ended, endedTree{t.Spec, t.broker.now().Add(endedFor)})
}

// Way makes a tree a monitor.Stream.
func (t *tree) Way() monitor.Way {
	if !t.hasRules {
		return monitor.Way{}
	}
	w := t.stream()
	w.Steered, w.Steps, w.Copied = true, t.broker.engine.View().Steps(t.route.links), len(t.route.branches) > 0
	return w
}

// hurt reports whether the rules rely on a router or a link that is in trouble.
func (t *tree) hurt(v *mesh.View) bool {
	return slices.ContainsFunc(t.route.routers, func(addr netip.Addr) bool {
		n := v.Node(addr)
		return n == mesh.None || v.Banned(n) || v.Frail(n) || v.Suspect(n) || !v.Steerable(n) && slices.Contains(t.steered, addr)
	}) || slices.ContainsFunc(v.Steps(t.route.links), func(s mesh.Step) bool { return v.Dead(s.From, s.To) })
}

func (t *tree) review() {
	repair := t.lost
	t.lost, t.urgent = false, false
	others := &traffic{job: t.job}
	defer others.restore()
	switch p, err := t.plan(others); {
	case errors.Is(err, errNotYet) && (!repair || !t.hasRules):
		t.due = t.broker.now().Add(retryAfter)
		t.become(request.Pending, err.Error())
	case err != nil:
		t.program.Apply(nil, nil)
		t.leaveToOLSR(err)
		t.rules = nil
		t.restTags()
	case !p.same || repair:
		t.apply(p)
	case !t.program.Busy():
		t.route = p.route
		t.become(p.state, p.why)
	}
}

// plan works out the rules that the request should have. Routers that cannot take them count as legacy ones.
func (t *tree) plan(others *traffic) (treePlan, error) {
	e, err := t.find()
	if err != nil {
		return treePlan{}, err
	}
	p := t.broker.engine.Planner()
	p.Metric, p.Legacy = others.metric, t.broker.shunned(p.View)
	var full error
	for range fullTables {
		trunk, gains := t.choose(p, e)
		if trunk == nil {
			if to := e.receivers[0]; to != mesh.None && p.First(p.View.To(to), e.source) == nil {
				full = cmp.Or(full, fmt.Errorf("no connected router is sure to see what is sent to %s, so only that receiver gets it", t.Receivers[0]))
			}
			return treePlan{}, cmp.Or(full, errNoWay)
		}
		// Only a move for a gain waits for its proof. Without a tree, no receiver but the first gets anything.
		if t.check(p.View, trunk, e) == health.Pending && gains {
			return treePlan{}, errNotYet
		}
		plan := treePlan{route: newRoute(p.View, trunk), gains: gains}
		plan.state, plan.why = t.verdict(p.View, e, trunk, full)
		if err := t.translate(&plan, trunk, e); err != nil {
			return treePlan{}, err
		}
		crowded, err := t.program.Fits(plan.rules...)
		if err == nil {
			return plan, nil
		}
		for _, addr := range crowded {
			p.Legacy = append(p.Legacy, p.View.Node(addr))
		}
		full = err
	}
	return treePlan{}, full
}

// choose stays on the current links unless they fail, or others are safer or clearly cheaper. A gain waits
// for the hold, unless the rules have to change anyway.
func (t *tree) choose(p path.Planner, e ends) (trunk *path.Leg, gains bool) {
	find, starts := func(p path.Planner) *path.Leg { return p.Multicast(e.source, e.receivers) }, []mesh.Node{e.source}
	best, p := p.Best(find, starts)
	if best == nil || !t.hasRules {
		return best, false
	}
	current := find(p.Within(p.View.Steps(t.route.links)))
	if current == nil {
		return best, false
	}
	fellBack := slices.ContainsFunc(t.steered, func(addr netip.Addr) bool { return p.View.Node(addr) == mesh.None || !p.Steers(p.View.Node(addr)) })
	if moves, gains := p.Moves(current, best, starts, fellBack || t.hold.Over(t.broker.now())); moves {
		return best, gains && !fellBack
	}
	return current, false
}

// check has the legs probed, and reports Pending while any is. Those that fail are left out of the next view.
func (t *tree) check(v *mesh.View, trunk *path.Leg, e ends) health.Verdict {
	verdict := health.Proven
	for _, l := range trunk.All()[1:] {
		routes := v.To(e.receivers[l.Receiver])
		way := health.Way{Leg: l, Routes: routes, Src: example(t.Source.Prefix), Dst: t.Receivers[l.Receiver].Addr(), Usual: v.Trace(routes, l.From, nil)}
		if t.broker.engine.Health.Check(way) == health.Pending {
			verdict = health.Pending
		}
	}
	return verdict
}

// translate fills in a plan's marks and rules.
func (t *tree) translate(p *treePlan, trunk *path.Leg, e ends) error {
	b := t.broker
	p.dscp, p.tag = t.mark(p.links), t.tag
	rules := compile.Tree{Routers: b.engine, Spec: t.Spec, Trunk: trunk, DSCP: p.dscp, Tag: t.tag, Tags: tags(t.Kind)}
	if trunk.From == trunk.To && slices.Contains(e.receivers, trunk.To) {
		rules.MACs = b.macs(b.engine.Router(trunk.To))
		if rules.MACs == nil {
			return errNotYet
		}
	}
	for _, l := range trunk.All() {
		for _, h := range l.Hops {
			p.steered = append(p.steered, b.engine.View().ID(h.At))
		}
	}
	p.rules = rules.Steps()
	p.same = reflect.DeepEqual(p.rules, t.rules)
	own, free := points[t.Kind], t.freeTag(p.dscp)
	switch branches := slices.ContainsFunc(trunk.Onward, func(l *path.Leg) bool { return len(l.Onward) > 0 }); {
	case !branches:
		p.tag = 0
	case p.same && (slices.Contains(own, t.tag) || !slices.Contains(own, free)):
	case free == 0:
		return errNotYet
	default: // a new tree, or the same one back from a spare tag
		rules.Tag = free
		p.tag, p.rules, p.same = free, rules.Steps(), false
	}
	return nil
}

// verdict returns the state that a tree leads to. Full is why a router was left out of it, if one was.
func (t *tree) verdict(v *mesh.View, e ends, trunk *path.Leg, full error) (request.State, string) {
	for i, r := range t.Receivers {
		if !slices.Contains(trunk.Reaches(), i) {
			return request.Partial, cmp.Or(e.lost, fmt.Errorf("no sure way leads to %s", r)).Error()
		}
	}
	if slices.ContainsFunc(trunk.Steps, func(s mesh.Step) bool { return v.Dead(s.From, s.To) || v.Banned(s.To) }) {
		return request.Partial, fmt.Sprintf("on its way to %s, OLSR may use a link that is down or a router in quarantine", v.ID(trunk.To))
	}
	return request.Active, activeBecause(v, trunk, full)
}

func (t *tree) apply(p treePlan) {
	b := t.broker
	if !slices.Equal(p.links, t.route.links) {
		t.hold.Moved(b.now(), p.gains)
	}
	if !p.same {
		t.become(request.Pending, "the routers have yet to confirm its rules")
	}
	t.hasRules, t.rules, t.route, t.steered = true, p.rules, p.route, p.steered
	t.dscp, t.tag = p.dscp, p.tag
	if p.tag != 0 {
		t.rests[p.tag] = time.Time{}
	}
	t.program.Apply(p.rules, func(err error) {
		failure, known := errors.AsType[*install.Failure](err)
		switch {
		case errors.Is(err, install.ErrSuperseded):
		case err == nil:
			t.restTags()
			t.become(p.state, p.why)
		default:
			t.lost = true
			if known {
				b.router(failure.Router).shunnedUntil = b.now().Add(shunFor)
			}
			t.become(request.Pending, err.Error())
		}
	})
}

// restTags is for when only the current tree's rules are wanted any more.
func (t *tree) restTags() {
	for tag, until := range t.rests {
		if tag != t.tag && until.IsZero() {
			t.rests[tag] = t.broker.now().Add(tagRest)
		}
	}
}

// freeTag returns the best tag that no rule and no packet can still have, or 0.
func (t *tree) freeTag(dscp uint8) uint8 {
	for _, tag := range tags(t.Kind) {
		if until, used := t.rests[tag]; tag != dscp && (!used || !until.IsZero() && t.broker.now().After(until)) {
			return tag
		}
	}
	return 0
}
