package broker

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/fabric"
	"o2o/request"
)

const (
	reviewEvery = 2 * time.Second
	retryAfter  = 200 * time.Millisecond
	// tagRest is how long a tree's tag is left unused. It outlasts the tree's rules, also on a router
	// that the controller has lost, for the agent's default dead_after and lease.
	tagRest = 6 * time.Second
	// ghostLasts outlasts the rules of a request that has ended.
	ghostLasts = 1500 * time.Millisecond
)

// A job is a request with its state.
type job struct {
	Record
	broker *Broker

	state   request.State
	why     string
	settled chan struct{} // closed unless it is pending
	logged  string
	due     time.Time
	urgent  bool // its course may be hurt
	lost    bool // a rule is gone, or did not get there

	program *fabric.Program // nil before its start
	rules   [][]fabric.Rule // as last applied; nil for none
	course  course
	inbound bool
	kept    map[netip.Addr]keptRule
	moved   time.Time
	hold    time.Duration // for how long after that it does not move for a mere gain

	dscp, tag uint8
	// rests has the tags that rules may still match on, with when that ends; the zero Time while they are installed.
	rests map[uint8]time.Time
}

// A ghost is a multicast request that has just ended.
type ghost struct {
	request.Spec
	until time.Time
}

func newJob(b *Broker, r Record) *job {
	return &job{Record: r, broker: b, state: request.Pending, settled: make(chan struct{}), hold: minHold, rests: map[uint8]time.Time{}}
}

func (j *job) log() logrus.FieldLogger {
	fields := logrus.Fields{"request": j.ID, "from": j.From(), "to": j.To()}
	if j.By.IsValid() {
		fields["by"] = j.By
	}
	return j.broker.log.WithFields(fields)
}

func (j *job) busy() bool { return j.program != nil && j.program.Busy() }

// effort is about how many paths could be planned in the time of its review.
func (j *job) effort() int {
	if j.multicast() {
		return 3 * len(j.Receivers)
	}
	return 1
}

func (j *job) show() request.Request {
	r := request.Request{
		ID: j.ID, Spec: j.Spec, By: j.By, Priority: j.Kind.Priority(), State: j.state, Why: j.why,
		Path: append([]netip.Addr{}, j.course.path...), Links: append([][2]netip.Addr{}, j.course.links...), Branches: j.course.branches,
	}
	if j.rules != nil {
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
	if j.state, j.why = state, why; state != request.Active && state != request.Partial && state != request.ByOLSR {
		return
	}
	// A figure in the cause, such as the room in a table, may change at each review.
	news := fmt.Sprint(state, strings.FieldsFunc(why, unicode.IsDigit), j.course.links)
	if news == j.logged {
		return
	}
	j.logged = news
	switch log := j.log(); state {
	case request.Active:
		log.WithField("path", fmt.Sprint(j.course.path)).Info("request has a path")
	case request.Partial:
		log.WithField("cause", why).Warn("request misses a receiver")
	default:
		log.WithField("cause", why).Warn("request is left to OLSR")
	}
}

func (j *job) close() {
	if j.program != nil {
		j.program.Close()
		if j.multicast() {
			j.broker.ghosts = append(j.broker.ghosts, ghost{j.Spec, j.broker.now().Add(ghostLasts)})
		}
	}
	j.rules = nil
	j.become(request.Ended, "")
}

// review brings the request's rules into line with the mesh.
func (j *job) review() {
	b := j.broker
	repair := j.lost
	j.due, j.lost, j.urgent = b.now().Add(reviewEvery), false, false
	others := &traffic{job: j}
	defer others.restore()
	switch {
	case !j.Begun && b.now().Before(j.Start):
		j.course = course{}
		if p, err := j.plan(others); err == nil {
			j.course = p.course
		}
		if j.Start.Before(j.due) {
			j.due = j.Start
		}
		j.become(request.Scheduled, "it starts at "+stamp(j.Start))
		return
	case j.multicast() && j.program == nil && slices.ContainsFunc(b.ghosts, func(g ghost) bool { return entangled(g.Spec, j.Spec) }):
		j.due = b.now().Add(retryAfter)
		j.become(request.Pending, "the rules of an earlier request for these datagrams are being removed")
		return
	case j.program == nil:
		j.program, j.course = b.fabric.NewProgram(j), course{}
		j.program.OnLost = j.onLost
		j.program.Gauge.Expect(float64(j.Rate))
		if !j.Begun {
			j.Begun = true
			b.cfg.OnStale()
		}
	}
	p, err := j.plan(others)
	switch {
	case errors.Is(err, errNotYet) && (!repair || j.rules == nil):
		j.due = b.now().Add(retryAfter)
		j.become(request.Pending, err.Error())
	case err != nil:
		j.withdraw(err)
	case !p.same || repair:
		j.apply(p)
	case !j.busy():
		j.course = p.course
		j.become(p.state, p.why)
	}
}

func (j *job) onLost(r fabric.Rule, _ bool) {
	j.lost = true
	if r.Keep && j.broker.fabric.Router(j.broker.fabric.View().Node(r.At)) != r.At {
		j.keep(r.At)
	}
}

func (j *job) withdraw(cause error) {
	if j.rules != nil {
		j.program.Apply(nil, nil)
	}
	j.rules, j.course, j.tag = nil, course{}, 0
	j.restTags()
	j.become(request.ByOLSR, cause.Error())
}

func (j *job) apply(p plan) {
	b := j.broker
	if !slices.Equal(p.course.links, j.course.links) {
		j.noteMove(p.gains)
	}
	if p.course.gateway != j.Gateway {
		j.Gateway = p.course.gateway
		b.cfg.OnStale()
	}
	if !p.same {
		j.become(request.Pending, "the routers have yet to confirm its rules")
	}
	if j.rules, j.course, j.dscp, j.tag = p.rules, p.course, p.dscp, p.tag; p.tag != 0 {
		j.rests[p.tag] = time.Time{}
	}
	j.program.Apply(p.rules, func(err error) {
		failure, known := errors.AsType[*fabric.Failure](err)
		switch {
		case errors.Is(err, fabric.ErrSuperseded):
		case err == nil:
			j.restTags()
			j.become(p.state, p.why)
		default:
			if j.lost = true; known {
				b.router(failure.Router).shunnedUntil = b.now().Add(shunFor)
			}
			j.become(request.Pending, err.Error())
		}
	})
}

// restTags is for when only the current tree's rules are wanted any more.
func (j *job) restTags() {
	for tag, until := range j.rests {
		if tag != j.tag && until.IsZero() {
			j.rests[tag] = j.broker.now().Add(tagRest)
		}
	}
}

// freeTag returns the best tag that no rule and no packet can still have, or 0.
func (j *job) freeTag(dscp uint8) uint8 {
	for _, tag := range tags(j.Kind) {
		if until, used := j.rests[tag]; tag != dscp && (!used || !until.IsZero() && j.broker.now().After(until)) {
			return tag
		}
	}
	return 0
}
