package broker

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/path"
	"o2o/request"
)

const (
	reviewEvery = 2 * time.Second
	retryAfter  = 200 * time.Millisecond
)

// A job is a request with its state. Once it has begun, it has an intent or, with several receivers, a tree.
type job struct {
	Record
	broker *Broker

	state   request.State
	why     string
	settled chan struct{} // closed unless it is pending
	logged  string
	due     time.Time // of its next review, unless its intent sees to that

	intent *intent.Intent
	ends   ends  // as its intent was last told
	unfit  error // why that was told to have no rules
	tree   *tree

	route     route
	hasRules  bool
	dscp, tag uint8
}

// A route is a path or a tree by the routers' addresses, which unlike their numbers outlast a change of the topology.
type route struct {
	routers, branches []netip.Addr
	links             [][2]netip.Addr
}

func newRoute(v *mesh.View, first *path.Leg) route {
	r := route{routers: []netip.Addr{v.ID(first.From)}, links: v.Addressed(first.AllSteps())}
	for _, l := range r.links {
		for _, addr := range l {
			if !slices.Contains(r.routers, addr) {
				r.routers = append(r.routers, addr)
			}
		}
	}
	for _, l := range first.All() {
		if len(l.Onward) > 1 && !slices.Contains(r.branches, v.ID(l.To)) {
			r.branches = append(r.branches, v.ID(l.To))
		}
	}
	return r
}

func newJob(b *Broker, r Record) *job {
	return &job{Record: r, broker: b, state: request.Pending, settled: make(chan struct{})}
}

func (j *job) log() logrus.FieldLogger {
	fields := logrus.Fields{"request": j.ID, "from": j.From(), "to": j.To()}
	if j.By.IsValid() {
		fields["by"] = j.By
	}
	return j.broker.log.WithFields(fields)
}

// gauge returns nil before the request's start.
func (j *job) gauge() *monitor.Gauge {
	switch {
	case j.intent != nil:
		return j.intent.Gauge()
	case j.tree != nil:
		return j.tree.program.Gauge
	}
	return nil
}

func (j *job) stream() monitor.Way {
	return monitor.Way{
		Kind: api.Requested, Source: j.From(), Destination: j.To(), Src: example(j.Source.Prefix), Dst: example(j.Receivers[0].Prefix),
	}
}

// example returns an address that a host in a prefix may have.
func example(p netip.Prefix) netip.Addr {
	switch {
	case p.Bits() == 0:
		return netip.AddrFrom4([4]byte{192, 0, 2, 1})
	case p.Bits() > 30:
		return p.Addr()
	}
	return p.Addr().Next().Next() // the first is most often the router's own
}

func (j *job) show() request.Request {
	r := request.Request{
		ID: j.ID, Spec: j.Spec, By: j.By, Priority: j.Kind.Priority(), State: j.state, Why: j.why,
		Path: append([]netip.Addr{}, j.route.routers...), Links: append([][2]netip.Addr{}, j.route.links...), Branches: j.route.branches,
	}
	if j.hasRules {
		r.DSCP = j.dscp
	}
	return r
}

// become sets the state, and logs it if it is news.
func (j *job) become(state request.State, why string) {
	switch was := j.state == request.Pending; {
	case was && state != request.Pending:
		close(j.settled)
	case !was && state == request.Pending:
		j.settled = make(chan struct{})
	}
	j.state, j.why = state, why
	if state != request.Active && state != request.Partial && state != request.ByOLSR {
		return
	}
	// A figure in the cause, such as the room in a table, may change at each review.
	news := fmt.Sprint(state, strings.FieldsFunc(why, unicode.IsDigit), j.route.links)
	if news == j.logged {
		return
	}
	j.logged = news
	switch log := j.log(); state {
	case request.Active:
		log.WithField("path", fmt.Sprint(j.route.routers)).Info("request has a path")
	case request.Partial:
		log.WithField("cause", why).Warn("request misses a receiver")
	default:
		log.WithField("cause", why).Warn("request is left to OLSR")
	}
}

func (j *job) leaveToOLSR(cause error) {
	j.hasRules, j.route, j.tag = false, route{}, 0
	j.become(request.ByOLSR, cause.Error())
}

// activeBecause returns what there is to say of a request that has a path. Full is why a router was left out of it, if one was.
func activeBecause(v *mesh.View, leg *path.Leg, full error) string {
	switch {
	case full != nil:
		return "a router is passed over: " + full.Error()
	case !v.Steerable(leg.From):
		return fmt.Sprintf("%s takes no rules, so the first hop goes by OLSR and without priority", v.ID(leg.From))
	}
	return ""
}

func (j *job) close() {
	if j.intent != nil {
		j.intent.Close()
	}
	if j.tree != nil {
		j.tree.close()
	}
	j.hasRules = false
	j.become(request.Ended, "")
}

// find locates the request's ends, and checks that they are still its owner's.
func (j *job) find() (ends, error) {
	e, err := j.broker.locate(j.Spec)
	return e, cmp.Or(err, j.broker.checkOwner(j.By, j.Spec))
}

// review starts the request when it is due, and brings its rules into line with the mesh.
func (j *job) review() {
	b := j.broker
	j.due = b.now().Add(reviewEvery)
	switch {
	case j.intent != nil:
		j.intent.Review()
	case j.tree != nil:
		j.tree.review()
	case !j.Begun && b.now().Before(j.Start):
		if j.Start.Before(j.due) {
			j.due = j.Start
		}
		j.preview()
		j.become(request.Scheduled, "it starts at "+stamp(j.Start))
	case j.multicast() && slices.ContainsFunc(b.ended, func(t endedTree) bool { return entangled(t.Spec, j.Spec) }):
		j.due = b.now().Add(retryAfter)
		j.become(request.Pending, "the rules of an earlier request for these datagrams are being removed")
	default:
		j.route = (route{})
		if j.multicast() {
			j.tree = newTree(j)
		} else {
			j.intent = b.engine.Add(j, path.Plan{})
		}
		j.gauge().Expect(float64(j.Rate))
		if !j.Begun {
			j.Begun = true
			b.cfg.OnStale()
		}
		j.review()
	}
}

// preview gives a scheduled request the route that it would have now.
func (j *job) preview() {
	e, v := j.broker.engine, j.broker.engine.View()
	var leg *path.Leg
	if !j.multicast() {
		if c, _ := e.Try(j.Want(v)); !c.Stranded {
			leg = c.Way
		}
	} else if ends, err := j.find(); err == nil {
		p := e.Planner()
		p.Metric = (&traffic{job: j}).metric
		leg = p.Multicast(ends.source, ends.receivers)
	}
	j.route = (route{})
	if leg != nil {
		j.route = newRoute(v, leg)
	}
}
