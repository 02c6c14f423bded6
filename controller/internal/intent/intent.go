// Package intent is what a feature builds on. A feature says which packets it wants to go between which ends,
// under which limits. This package does the rest, the same way for all: it leaves them to OLSR unless there
// is a reason (package path), proves another path before it uses it and reviews it afterwards (health),
// writes and installs the rules (compile, install), and has the traffic measured (monitor).
//
// To add a feature, implement Feature, call Engine.Add for each set of packets, and give the feature its place in
// package island. Package lanflow is the smallest example.
package intent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/health"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/path"
)

// A Feature owns an intent.
type Feature interface {
	// Want says what is wanted in a view. It is asked again after each change of the mesh, and by Review.
	Want(*mesh.View) Want
	// Settled hears the result of each review. It must not close the intent or review it.
	Settled(Result)
	// Ended hears that the traffic has been quiet for Want.Idle. It should close the intent.
	Ended()
}

// Want is what a feature wants for some packets. Routers are named by any of their addresses.
type Want struct {
	Traffic *compile.Traffic
	// Stream describes the traffic to the monitor. With no Kind it is not counted. Probes take its Src and Dst.
	Stream monitor.Way

	// Origin is where the packets enter the mesh, if that is known. Starts is where they may first be steered,
	// the likeliest first; with none, the rules are removed. Port is where they enter the first one's switch.
	Origin netip.Addr
	Starts []netip.Addr
	Port   uint32
	// End is the destination's router or, with Internet, the gateway. The zero Addr leaves all to OLSR.
	End      netip.Addr
	Internet bool

	// Metric is the operator's choice of path, if any. Planned is called once it is no longer needed.
	Metric  mesh.Metric
	Planned func()
	// Guess, Pinned, Replies and Diverted are as in path.Query.
	Guess, Pinned, Replies, Diverted bool
	// Mark returns the DSCP for the packets on a path, or 0 to leave them as they are.
	Mark func([]mesh.Step) uint8

	// Unsent says that no packet has got past the first router yet, so that the others can take their rules at once.
	Unsent bool
	// Everywhere puts rules on each connected router of OLSR's way too, and not just on those that have asked.
	Everywhere bool
	// Idle is how long the first rule lasts without traffic. Lasting has it put back then, as all lost rules.
	Idle    time.Duration
	Lasting bool
	// Keep has rules that leave OLSR's way outlast an emergency, and with Adoptable a controller too.
	Keep, Adoptable bool
}

// evictable reports whether the rules may go at any time while they follow OLSR, since the next packet will ask again.
func (w Want) evictable() bool { return w.Everywhere && !w.Lasting }

// A Result is how an intent stands.
type Result struct {
	path.Choice
	// View is the one that the choice was made in.
	View *mesh.View
	// Proof is the verdict on the path that the traffic would rather have, if that is not the one in Choice.
	Proof health.Verdict
	// Installing says that the routers have yet to confirm the rules. Err is why the latest did not get there, or did not fit.
	Installing bool
	Err        error
	DSCP       uint8
}

// Engine carries out all intents.
type Engine struct {
	*install.Installer
	Health *health.Health
	// MaxDetour is by how much ETX a path may be worse than OLSR's.
	MaxDetour float64

	log     logrus.FieldLogger
	planner path.Planner
	intents []*Intent
	closed  int        // of those
	ticked  *mesh.View // in which all were last looked at
	// timers holds the intents that have asked for a review, by the slot of time in which it is due. Slot is the first not yet past.
	timers map[int64][]*Intent
	slot   int64
	epoch  time.Time
	// These wait for a review: those that may be hurt, those that wait for a proof, and all others.
	urgent, unproven, queue []*Intent
}

// New returns an engine with no intents.
func New(in *install.Installer, h *health.Health, maxDetour float64, log logrus.FieldLogger) *Engine {
	e := &Engine{Installer: in, Health: h, MaxDetour: maxDetour, log: log, timers: map[int64][]*Intent{}, epoch: in.Now}
	h.OnProof = append(h.OnProof, func() {
		waiting := e.unproven[:min(len(e.unproven), workPerTurn/2)]
		e.unproven = nil // the rest have their turn at the next tick
		for _, t := range waiting {
			t.Review()
		}
	})
	return e
}

// Planner returns the one for the current view.
func (e *Engine) Planner() path.Planner {
	if v := e.View(); v != e.planner.View {
		e.planner = path.NewPlanner(v, e.Inventory)
	}
	return e.planner
}

// Add returns an intent that has no rules until its first Review. Plan is one that its traffic has had before, if any.
func (e *Engine) Add(f Feature, plan path.Plan) *Intent {
	t := &Intent{engine: e, feature: f, plan: plan, seen: e.Now}
	t.program = e.NewProgram(t)
	t.program.OnLost = t.lost
	e.intents = append(e.intents, t)
	return t
}

// Tick finds the intents that need a review.
func (e *Engine) Tick() {
	v, alarmed := e.View(), e.Alarmed
	e.Alarmed, e.unproven = nil, slices.DeleteFunc(e.unproven, func(t *Intent) bool { return t.closed || t.proof != health.Pending })
	if v != e.ticked || e.closed > len(e.intents)/2 {
		e.ticked, e.closed, e.intents = v, 0, slices.DeleteFunc(e.intents, func(t *Intent) bool { return t.closed })
		for _, t := range e.intents {
			switch {
			case t.view == nil || t.view == v || t.urgent:
			case t.plan.Reason != path.NoReason || slices.ContainsFunc(alarmed, t.program.Has):
				t.urgent, e.urgent = true, append(e.urgent, t)
			default:
				e.enqueue(t)
			}
		}
	}
	now := e.slotOf(e.Now)
	if len(e.timers) == 0 {
		e.slot = now
	}
	for ; e.slot < now; e.slot++ {
		for _, t := range e.timers[e.slot] {
			if !t.closed && !t.due.IsZero() && !e.Now.Before(t.due) {
				e.enqueue(t)
			}
		}
		delete(e.timers, e.slot)
	}
}

func (e *Engine) enqueue(t *Intent) {
	if !t.queued {
		t.queued, e.queue = true, append(e.queue, t)
	}
}

func (e *Engine) slotOf(at time.Time) int64 { return int64(at.Sub(e.epoch) / (10 * time.Millisecond)) }

// Busy reports whether Work has anything to do.
func (e *Engine) Busy() bool { return len(e.urgent)+len(e.queue) > 0 }

// workPerTurn keeps reviews from holding up packets: in the largest mesh each may take a millisecond or two.
const workPerTurn = 16

// Work reviews some intents.
func (e *Engine) Work() {
	for range workPerTurn {
		var t *Intent
		switch {
		case len(e.urgent) > 0:
			t, e.urgent = e.urgent[0], e.urgent[1:]
			t.urgent = false
		case len(e.queue) > 0:
			t, e.queue = e.queue[0], e.queue[1:]
			t.queued = false
		default:
			return
		}
		t.Review()
	}
}

// An Intent is one set of packets, with its path and its rules.
type Intent struct {
	engine  *Engine
	feature Feature
	program *install.Program
	closed  bool

	want    Want
	plan    path.Plan
	hold    path.Hold
	proof   health.Verdict
	waiting time.Time // since when it has waited for a proof
	applied compile.Path
	dirty   bool // the routers may not have all of that
	stream  *monitor.Way
	drawn   *mesh.View // the view that stream is for

	view           *mesh.View // of its last review
	due            time.Time  // of its next, if that is not left to a change of the mesh
	queued, urgent bool
	deferred       bool // a review has found its rules being installed

	askers  []netip.Addr // routers that have seen its packets, and so get a rule
	seen    time.Time
	packets []heldPacket // waiting for the rules

	kept    map[netip.Addr]keptRule
	patient time.Time // until when routers that are away may come back with their rules
	shunned []shunned

	detour *detour
}

// A heldPacket has the next hop that the plan had when it came. It still takes that if the path moves away from its router.
type heldPacket struct {
	install.Packet
	next netip.Addr
}

// A keptRule is one that a router has taken into an emergency.
type keptRule struct {
	next  netip.Addr
	since time.Time
}

// A shunned router has refused one of the intent's rules, or has not answered.
type shunned struct {
	router netip.Addr
	since  time.Time
}

// Plan returns the next hops that the traffic has.
func (t *Intent) Plan() path.Plan { return t.plan }

// Gauge returns what measures the traffic.
func (t *Intent) Gauge() *monitor.Gauge { return t.program.Gauge }

// Askers returns the routers that have seen the traffic, and still have a rule for it. It must not be changed.
func (t *Intent) Askers() []netip.Addr { return t.askers }

// Outlasts reports whether a router has taken one of its rules into an emergency.
func (t *Intent) Outlasts() bool { return len(t.kept) > 0 }

// Seen notes that a router has met the traffic and has no rule for it. It gets one at the next Review.
func (t *Intent) Seen(router netip.Addr) {
	const maxAskers = 64
	if !slices.Contains(t.askers, router) && len(t.askers) < maxAskers {
		t.askers = append(t.askers, router)
	}
	t.seen, t.dirty = t.engine.Now, true
}

// Hold is Seen for a packet that waits. It goes on once the rules are in place.
func (t *Intent) Hold(p install.Packet) {
	const maxHeld = 64
	t.Seen(p.At)
	if len(t.packets) < maxHeld {
		next, _ := t.plan.Next(p.At)
		t.packets = append(t.packets, heldPacket{p, next})
	} else {
		t.Release(p)
	}
}

// Release sends a packet on as the plan would.
func (t *Intent) Release(p install.Packet) {
	next, _ := t.plan.Next(p.At)
	t.engine.Release(p, next)
}

func (t *Intent) releaseAll() {
	for _, p := range t.packets {
		if next, planned := t.plan.Next(p.At); planned || t.plan.Reason == path.NoReason {
			p.next = next
		}
		t.engine.Release(p.Packet, p.next)
	}
	t.packets = nil
}

// Adopt takes over a rule that a router has kept. The rest of the path is given time to connect.
func (t *Intent) Adopt(k install.Kept) {
	const reconnectWithin = 5 * time.Second
	now := t.engine.Now
	_, planned := t.plan.Next(k.At)
	_, expected := t.kept[k.At]
	if first := !planned && t.view == nil || t.adopting(); first || expected && !planned {
		hops := slices.DeleteFunc(slices.Clone(t.plan.Hops), func(h [2]netip.Addr) bool { return h[0] == k.At })
		hop := [2]netip.Addr{k.At, k.Next}
		if k.Depth == 0 {
			hops = append(hops, hop)
		} else {
			hops = slices.Insert(hops, 0, hop)
		}
		t.plan = (path.Plan{Hops: hops, Reason: path.Bound})
		if first {
			t.view, t.due, t.patient = t.engine.View(), time.Time{}, now.Add(patience)
			t.ReviewIn(reconnectWithin)
		}
	}
	t.program.Adopt(k)
	t.seen, t.dirty = now, true
}

// adopting reports whether the intent has only the rules that it has found.
func (t *Intent) adopting() bool {
	return t.applied.Hops == nil && len(t.packets) == 0 && t.engine.Now.Before(t.due) && t.engine.Now.Before(t.patient)
}

func (t *Intent) lost(r compile.Rule, idle bool) {
	now := t.engine.Now
	t.askers = slices.DeleteFunc(slices.Clone(t.askers), func(a netip.Addr) bool { return a == r.At })
	if next, _ := t.plan.Next(r.At); t.engine.Connected(r.At) == nil {
		t.dirty = true
		if r.Keep && next.IsValid() {
			if t.kept == nil {
				t.kept = map[netip.Addr]keptRule{}
			}
			t.kept[r.At], t.patient = keptRule{next, now}, now.Add(patience)
		}
		t.seen = now
		return
	}
	switch {
	case t.want.Lasting:
		t.dirty = true
		t.ReviewIn(retryAfter)
	case idle && !slices.ContainsFunc(t.applied.Hops, func(h compile.Hop) bool { return h.First && t.program.Has(h.At) }) && !t.program.Busy():
		t.feature.Ended()
	default: // its next packet there will ask
		t.seen = now
		t.ReviewIn(t.want.Idle)
	}
}

// ReviewIn has the intent reviewed after a time at the latest.
func (t *Intent) ReviewIn(d time.Duration) {
	if e, due := t.engine, t.engine.Now.Add(d); t.due.IsZero() || due.Before(t.due) {
		slot := max(e.slot, e.slotOf(due.Add(-1)))
		t.due, e.timers[slot] = due, append(e.timers[slot], t)
	}
}

// Close removes the intent's rules.
func (t *Intent) Close() {
	t.program.Close()
	t.closed = true
	t.engine.closed++
	t.releaseAll()
}
