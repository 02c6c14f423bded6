package intent

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/health"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
)

const (
	// reviewEvery is for traffic that has left OLSR's way, or would like to.
	reviewEvery = 2 * time.Second
	retryAfter  = 200 * time.Millisecond
	// patience is how long a path relies on a rule that a router in an emergency should have kept.
	// After grace, the agent's default, the rule is gone.
	patience, grace = 30 * time.Second, 5 * time.Minute
	// shunFor is how long an intent puts no rule on a router that has refused one or not answered.
	shunFor = 5 * time.Second
	// fullTables bounds how many rounds of planning may find a table without room.
	fullTables = 4
)

// query reports false if a router that the want names is not on the map.
func (e *Engine) query(w Want) (q path.Query, onMap bool) {
	v := e.View()
	q = path.Query{
		Origin: v.Node(w.Origin), End: v.Node(w.End), MaxDetour: e.MaxDetour,
		Guess: w.Guess, Pinned: w.Pinned, Replies: w.Replies, Diverted: w.Diverted,
	}
	for _, addr := range w.Starts {
		if n := v.Node(addr); n != mesh.None {
			q.Starts = append(q.Starts, n)
		}
	}
	switch {
	case len(q.Starts) == 0, w.Internet && w.End.IsValid() && !v.IsGateway(q.End), !w.Internet && q.End == mesh.None:
		return q, false
	case w.Internet:
		q.Routes = v.ToInternet()
	default:
		q.Routes = v.To(q.End)
	}
	return q, true
}

// Try returns the path that new traffic would get, and the verdict on it. It installs nothing, but has the path probed.
func (e *Engine) Try(w Want) (path.Choice, health.Verdict) {
	q, onMap := e.query(w)
	if !onMap {
		return path.Choice{Stranded: true}, health.Unprovable
	}
	p := e.Planner()
	p.Metric = w.Metric
	c := p.Choose(q, path.Plan{}, true)
	return c, e.check(w, q, c)
}

func (e *Engine) check(w Want, q path.Query, c path.Choice) health.Verdict {
	if c.Reason == path.NoReason {
		return health.Proven
	}
	way := health.Way{Leg: c.Way, Routes: q.Routes, Src: w.Stream.Src, Dst: w.Stream.Dst, Port: w.Port}
	if !c.Reason.Urgent() {
		way.Usual = e.View().TraceAll(q.Routes, q.Starts, nil)
	}
	verdict := e.Health.Check(way)
	if q.Guess && !c.Reason.Urgent() { // if OLSR leads elsewhere, the move would break the traffic's connections
		way.Leg, way.Usual = e.Planner().Follow(q).Way, mesh.Outcome{}
		verdict = max(verdict, e.Health.Check(way))
	}
	return verdict
}

// Review brings the intent's rules into line with what its feature wants, and with the mesh.
func (t *Intent) Review() {
	e := t.engine
	switch {
	case t.closed:
		return
	case t.program.Busy(): // which may have packets waiting
		t.view, t.deferred, t.due = e.View(), true, time.Time{}
		t.ReviewIn(0)
		return
	case t.adopting() && !t.silent():
		t.view = e.View()
		return
	}
	t.view, t.due, t.deferred = e.View(), time.Time{}, false
	t.want = t.feature.Want(t.view)
	if t.want.Planned != nil {
		defer t.want.Planned()
	}
	if w := t.want; w.Idle > 0 && !w.Lasting && e.Now.Sub(t.seen) >= w.Idle &&
		!slices.ContainsFunc(t.applied.Hops, func(h compile.Hop) bool { return (h.First || t.applied.Keep) && t.program.Has(h.At) }) {
		t.feature.Ended() // no rule is left that could tell
		return
	}
	t.shunned = slices.DeleteFunc(t.shunned, func(s shunned) bool {
		r := e.Connected(s.router)
		return e.Now.Sub(s.since) >= shunFor || r != nil && r.Since.After(s.since)
	})
	var crowded []netip.Addr
	var full error
	for round := 1; ; round++ {
		r := t.decide(crowded)
		r.View, r.Err = t.view, full
		rules := t.compile(&r, crowded)
		if !t.dirty && t.applied.Hops != nil && rules.Equal(t.applied) {
			t.adopt(r)
			t.settle(r)
			return
		}
		ordered := t.ordered(rules)
		steps := ordered.Steps()
		routers, err := t.program.Fits(steps...)
		if err == nil || round > fullTables {
			// A packet that overtakes such a rule only asks again. A request's owner is told when its rules are in place.
			t.program.Harmless = r.Reason == path.NoReason && t.want.Metric == nil && !slices.ContainsFunc(ordered.Hops, func(h compile.Hop) bool { return h.Turns })
			t.apply(r, rules, steps)
			return
		}
		crowded, full = append(crowded, routers...), cmp.Or(full, err)
	}
}

// planner returns one with the intent's limits. Doubt says that routers in an emergency may have lost their kept rules.
func (t *Intent) planner(crowded []netip.Addr, doubt bool) path.Planner {
	e := t.engine
	p, v := e.Planner(), e.View()
	p.Metric = t.want.Metric
	for _, addr := range crowded {
		p.Legacy = append(p.Legacy, v.Node(addr))
	}
	for _, s := range t.shunned {
		p.Legacy = append(p.Legacy, v.Node(s.router))
	}
	stick := func(at, next netip.Addr, mayBeGone bool) {
		if n := v.Node(at); n != mesh.None && v.Node(next) != mesh.None && !p.Steers(n) {
			if p.Stuck == nil {
				p.Stuck = map[mesh.Node]mesh.Rule{}
			}
			p.Stuck[n] = mesh.Rule{Steers: true, Next: v.Node(next), MayBeGone: mayBeGone}
		}
	}
	maps.DeleteFunc(t.kept, func(at netip.Addr, k keptRule) bool { return e.Connected(at) != nil || e.Now.Sub(k.since) > grace })
	for at, k := range t.kept {
		stick(at, k.next, doubt || e.Now.Sub(k.since) > patience)
	}
	for _, h := range t.plan.Hops {
		if t.program.Has(h[0]) { // on a router that is slow
			stick(h[0], h[1], !t.program.Confirmed(h[0]))
		}
	}
	return p
}

// decide returns the plan that the traffic should have now: reason, proof and review.
func (t *Intent) decide(crowded []netip.Addr) Result {
	e, w := t.engine, t.want
	q, onMap := e.query(w)
	if !onMap {
		// A gateway that is missing from the map may well be there.
		if w.Keep && w.End.IsValid() && t.plan.Steers() && !t.silent() {
			return Result{Choice: path.Choice{Plan: path.Plan{Hops: t.plan.Hops, Reason: path.Bound}}}
		}
		return Result{Choice: path.Choice{Stranded: w.Internet && w.End.IsValid() && len(w.Starts) > 0}}
	}
	p := t.planner(crowded, true)
	c := p.Choose(q, t.reviewDetour(), t.hold.Over(e.Now))
	if c.Stranded && len(t.kept) > 0 {
		p = t.planner(crowded, false)
		c = p.Choose(q, t.plan, t.hold.Over(e.Now))
	}
	c = t.proposedDetour(p, q, c)
	switch {
	case c.Stranded:
		current, _ := p.Keep(q, t.plan)
		current.Reason = path.Bound
		if w.Keep && w.End.IsValid() && t.holds(p, q) && t.check(q, current) != health.Broken {
			c = current
		}
	case c.Reason != path.NoReason:
		return t.prove(p, q, c)
	}
	return Result{Choice: c}
}

// prove returns a choice that leaves OLSR's way if there is evidence for it. Otherwise the traffic keeps its path, or goes by OLSR.
func (t *Intent) prove(p path.Planner, q path.Query, c path.Choice) Result {
	verdict := health.Unprovable
	if !t.barred(q, c.Reason) {
		verdict = t.check(q, c)
	}
	if verdict == health.Proven {
		return Result{Choice: c}
	}
	current, works := p.Keep(q, t.plan)
	works = works && t.plan.Reason != path.NoReason
	switch urgent := c.Reason.Urgent() && !works && !t.barred(q, c.Reason); {
	case slices.Equal(c.Hops, t.plan.Hops) && works && verdict < health.Failed, urgent && verdict < health.Failed:
		return Result{Choice: c}
	case (works || c.Reason == path.Bound && t.holds(p, q)) && t.check(q, current) != health.Broken:
		current.Reason = cmp.Or(current.Reason, c.Reason)
		return Result{Choice: current, Proof: verdict}
	}
	olsr := p.Follow(q)
	olsr.Stranded = c.Reason.Urgent()
	return Result{Choice: olsr, Proof: verdict}
}

// check returns the verdict on a path. Probes would not follow the rules that routers have taken into an emergency.
func (t *Intent) check(q path.Query, c path.Choice) health.Verdict {
	v := t.engine.View()
	for at := range t.kept {
		if slices.Contains(c.Way.Routers(), v.Node(at)) {
			return health.Unprovable
		}
	}
	return t.engine.check(t.want, q, c)
}

// barred reports whether the traffic may not be given a new path, unless its connections depend on that. A stale map
// is no ground for one. And with two controllers, only the one with the client's router decides, or they could make a loop.
func (t *Intent) barred(q path.Query, reason path.Reason) bool {
	v, client := t.engine.View(), q.Origin
	if t.want.Replies {
		client = q.End
	}
	return reason != path.Bound && (v.Stale || reason != path.Asked && t.engine.Health.Rival() && !t.engine.Router(client).IsValid())
}

// holds reports whether traffic with no sure way to its gateway should keep its rules. The model may be wrong,
// and any other way breaks its connections. That takes proof: a dead link, or a loop that no returning router would end.
func (t *Intent) holds(p path.Planner, q path.Query) bool {
	o := p.Trace(q, t.plan)
	kept := slices.ContainsFunc(o.Visits, func(n mesh.Node) bool { return p.Stuck[n].Steers })
	return (t.plan.Steers() || kept) && !o.Dead && !t.silent() && (!o.Loops && !o.Bounces || t.engine.Now.Before(t.patient))
}

// silent reports whether a router has lost the next hop that the plan gives it.
func (t *Intent) silent() bool {
	return slices.ContainsFunc(t.plan.Hops, func(h [2]netip.Addr) bool { return t.engine.Silent(h[0], h[1]) })
}

// adopt makes a result's plan the intent's.
func (t *Intent) adopt(r Result) {
	e := t.engine
	if t.plan.Reason != r.Reason || !slices.Equal(t.plan.Hops, r.Hops) {
		t.hold.Moved(e.Now, r.Gains)
		if r.Reason == path.Dead && t.want.Internet && t.applied.Hops != nil ||
			r.Reason == path.Bound && t.plan.Reason == path.Bound && !r.Gains && len(t.packets) == 0 {
			e.Counters.Repairs++
		}
	}
	t.plan, t.stream = r.Plan, nil
	if r.Proof == health.Pending && t.proof != health.Pending {
		t.waiting = e.Now
	}
	t.proof = r.Proof
	switch {
	case r.Proof == health.Pending && e.Now.Sub(t.waiting) < reviewEvery:
		if !slices.Contains(e.unproven, t) && len(e.unproven) < workPerTurn {
			e.unproven = append(e.unproven, t)
		}
		t.ReviewIn(retryAfter)
	case r.Proof != health.Proven, r.Reason != path.NoReason, r.Stranded, r.Err != nil, len(t.shunned) > 0, t.want.Metric != nil:
		t.ReviewIn(reviewEvery)
	}
	t.noteDetour(r)
}

func (t *Intent) apply(r Result, rules compile.Path, steps [][]compile.Rule) {
	t.adopt(r)
	t.applied, t.dirty, t.program.Hurried = rules, false, len(t.packets) > 0
	if t.applied.Hops == nil {
		t.applied.Hops = []compile.Hop{}
	}
	t.program.Apply(steps, func(err error) {
		failure, known := errors.AsType[*install.Failure](err)
		switch {
		case errors.Is(err, install.ErrSuperseded):
		case err == nil:
			t.settle(r)
			if t.deferred {
				t.Review()
			}
		case known && len(t.shunned) < fullTables:
			// Half a path is worse than none, so the packets wait for a plan without that router.
			t.shunned, t.dirty, r.Err = append(t.shunned, shunned{failure.Router, t.engine.Now}), true, err
			r.Installing = true
			t.feature.Settled(r)
			t.Review()
		default:
			t.dirty, r.Err = true, err
			t.ReviewIn(retryAfter)
			t.settle(r)
		}
	})
	if meanwhile := r; t.program.Busy() {
		meanwhile.Installing = true
		t.feature.Settled(meanwhile)
	}
}

func (t *Intent) settle(r Result) {
	if w := t.want; w.Idle > 0 && !w.Lasting && !slices.ContainsFunc(t.applied.Hops, func(h compile.Hop) bool { return h.First && t.program.Has(h.At) }) {
		t.ReviewIn(w.Idle)
	}
	t.feature.Settled(r)
	t.releaseAll()
}
