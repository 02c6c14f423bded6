package intent

import (
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/health"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/path"
)

const (
	// judgeAfter is how long after a move a rate is that of the new path.
	judgeAfter = 4 * time.Second
	// A detour is given up if less than this part of what arrived before does so now, and not tried again for distrust.
	asGood, distrust = 0.9, time.Minute
)

// A detour is a way round congestion.
type detour struct {
	plan    path.Plan
	taken   bool
	since   time.Time
	atLeast float64 // in bit/s
}

// Way makes an intent a monitor.Stream.
func (t *Intent) Way() monitor.Way {
	e := t.engine
	v := e.View()
	if t.stream != nil && t.drawn == v {
		return *t.stream
	}
	way := t.want.Stream
	if q, onMap := e.query(t.want); onMap && way.Kind != "" {
		approach, _ := v.Approach(q.Routes, q.Origin, q.Starts[0])
		way.Steps = slices.Concat(approach, t.planner(nil, false).Trace(q, t.plan).Steps)
		way.Steered = t.plan.Reason != path.NoReason
	}
	t.stream, t.drawn = &way, v
	return way
}

// Detour makes an intent a balance.Movable. Traffic with a metric of its own stays where that puts it.
func (t *Intent) Detour(metric mesh.Metric) (steps []mesh.Step, take func(atLeast float64), ok bool) {
	e := t.engine
	q, onMap := e.query(t.want)
	if !onMap || q.End == mesh.None || t.closed || t.want.Metric != nil || t.program.Busy() || t.barred(q, path.Congestion) {
		return nil, nil, false
	}
	p := t.planner(nil, true)
	p.Metric = metric
	c, ok := p.Detour(q)
	if !ok || e.check(t.want, q, c) > health.Pending {
		return nil, nil, false
	}
	approach, _ := p.View.Approach(q.Routes, q.Origin, q.Starts[0])
	return slices.Concat(approach, c.Way.Steps), func(atLeast float64) {
		t.detour = &detour{plan: c.Plan, since: e.Now, atLeast: atLeast}
		t.Review()
	}, true
}

// proposedDetour returns the detour that waits to be taken, if there is one and it still works. Else it returns c.
func (t *Intent) proposedDetour(p path.Planner, q path.Query, c path.Choice) path.Choice {
	if d := t.detour; d != nil && !d.taken {
		if proposed, works := p.Keep(q, d.plan); works && !c.Stranded {
			return proposed
		}
		t.detour = nil
	}
	return c
}

// noteDetour follows what has become of a detour.
func (t *Intent) noteDetour(r Result) {
	switch d := t.detour; {
	case d == nil:
	case r.Reason == path.Congestion && slices.Equal(r.Hops, d.plan.Hops) && !d.taken:
		d.taken, d.since = true, t.engine.Now
	case d.taken && r.Reason != path.Congestion, !d.taken && (r.Proof != health.Pending || t.engine.Now.Sub(d.since) > judgeAfter):
		t.detour = nil
	}
}

// reviewDetour returns the current plan, or none if that is a detour on which the traffic fares worse than before.
// Legacy routers may carry a load of which the controller knows nothing.
func (t *Intent) reviewDetour() path.Plan {
	d, g, now := t.detour, t.Gauge(), t.engine.Now
	if d == nil || !d.taken || g.Read.Sub(d.since) < judgeAfter || g.Rate() >= asGood*d.atLeast {
		return t.plan
	}
	t.engine.log.WithFields(logrus.Fields{"source": t.want.Stream.Src, "destination": t.want.Stream.Dst}).
		Info("less of a flow arrives on its detour than before; giving the detour up")
	t.detour, g.Moved, t.plan.Reason = nil, now.Add(distrust), path.NoReason
	return path.Plan{}
}
