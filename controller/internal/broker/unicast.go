package broker

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/health"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
	"o2o/request"
)

var errNoWay = errors.New("no sure way leads there: links are down, a router is in quarantine, or legacy routers may take another")

// Want makes a request with one receiver an intent.Feature.
func (j *job) Want(v *mesh.View) intent.Want {
	others := &traffic{job: j}
	w := intent.Want{
		Traffic: compile.Request(j.Spec), Metric: others.metric, Planned: others.restore, Everywhere: true, Lasting: true,
		Mark: func(steps []mesh.Step) uint8 { return j.mark(v.Addressed(steps)) },
	}
	j.ends, j.unfit = j.find()
	if j.unfit != nil {
		return w
	}
	source, end := j.ends.source, j.ends.receivers[0]
	w.Stream, w.Origin, w.Starts, w.End = j.stream(), v.ID(source), []netip.Addr{v.ID(source)}, v.ID(end)
	switch {
	case source != mesh.None && end != mesh.None:
	case len(v.Gateways()) == 0:
		j.unfit = errors.New("the mesh has no gateway")
	case source == mesh.None: // by any gateway, the likeliest first
		near := v.Trace(v.ToInternet(), end, nil).Ends
		w.Starts, w.Replies = nil, j.broker.nat
		for _, n := range slices.SortedStableFunc(slices.Values(v.Gateways()), func(a, b mesh.Node) int { return slices.Index(near, b) - slices.Index(near, a) }) {
			w.Starts = append(w.Starts, v.ID(n))
		}
		w.Diverted = w.Replies
	default:
		// Its rules are kept, or an emergency would move its connections to another gateway.
		w.End, w.Internet, w.Keep, w.Idle = j.exit(v, source), true, true, j.broker.cfg.Idle
		w.Stream.Gateway = w.End
		if !w.End.IsValid() {
			j.unfit = errors.New("it is not yet known which gateway this pair of addresses uses")
		}
	}
	if j.unfit != nil {
		w.Starts, w.Stream.Kind = nil, ""
	} else if j.intent != nil && w.Stream.Gateway != j.Gateway {
		j.Gateway = w.Stream.Gateway
		j.broker.cfg.OnStale()
	}
	return w
}

// exit returns the gateway that the pair's connections use, or the zero Addr if that is not known.
func (j *job) exit(v *mesh.View, source mesh.Node) netip.Addr {
	usual := v.Trace(v.ToInternet(), source, nil)
	pairs := func(from mesh.Node) netip.Addr {
		return j.broker.gateways.Exit(from, j.Source.Addr(), j.Receivers[0].Addr())
	}
	first, met := j.broker.engine.Planner().First(v.ToInternet(), source), slices.IndexFunc(usual.Visits, v.Steerable)
	switch {
	case j.intent == nil: // before its start, it binds the pair to nothing
	case first != nil:
		return pairs(first.To)
	case j.intent.Outlasts() && v.IsGateway(v.Node(j.Gateway)): // routers in emergency still send it there
		return j.Gateway
	case met >= 0 && usual.OnlyEnd() != mesh.None: // OLSR may take it to a router that diverts it
		return pairs(usual.Visits[met])
	}
	return v.ID(usual.OnlyEnd())
}

func (j *job) Settled(r intent.Result) {
	switch {
	case j.unfit != nil:
		j.leaveToOLSR(j.unfit)
		return
	case r.Stranded || r.Way == nil:
		j.leaveToOLSR(cmp.Or(r.Err, errNoWay))
		return
	case len(r.Hops) == 0:
		j.leaveToOLSR(cmp.Or(r.Err, errors.New("no router on the way is connected to the controller")))
		return
	}
	j.hasRules, j.route, j.dscp = true, newRoute(r.View, r.Way), r.DSCP
	switch usual := r.Reason == path.NoReason; {
	case r.Installing:
		j.become(request.Pending, "the routers have yet to confirm its rules")
	case usual && r.Proof == health.Pending:
		j.become(request.Pending, "its path is being probed, and it has OLSR's until then")
	case usual && r.Proof != health.Proven:
		j.become(request.Active, "it has OLSR's path, since no probe has shown that the one of its choice works")
	default:
		j.become(request.Active, activeBecause(r.View, r.Way, r.Err))
	}
}

// Ended does nothing: a request lasts without traffic.
func (j *job) Ended() {}
