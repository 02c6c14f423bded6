package relay

import (
	"maps"
	"slices"
	"time"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// A controller that answers may still be unfit to steer. Its session then ends with a verdict. The next one
// with that controller is a trial: it is not Established, and so gets no traffic, until the cause has gone.

const (
	maxTrial = 5 * time.Second
	// A trial shows the controller up to maxExhibits packets that it has ignored. A mended one may drop
	// just those on purpose, so they are used only for exhibitsLast.
	maxExhibits  = 4
	exhibitsLast = 5 * time.Minute
	// maxVerdicts bounds the memory: strangers can announce any number of controllers.
	maxVerdicts = 64

	ignoresPackets = "takes packets and acts on none"
)

// A verdict is what is remembered of an unfit controller.
type verdict struct {
	why      string
	at       time.Time
	exhibits []of.PacketIn
}

// fitness is the part of a session that judges its controller.
type fitness struct {
	ignored    ignored
	program    program
	slaveSince time.Time
	trial      *trial // nil unless one is running
	// wary says that it keeps ignoring packets, or has before, and has not acted on one since. None waits for it.
	wary bool

	reviewTimer *time.Timer
	reviewAt    time.Time
}

type trial struct {
	verdict
	began time.Time
	// rules has, for each exhibit, the best of the controller's rules that matches it.
	rules  []*of.FlowMod
	wrote  bool // a rule that can match: link discovery may run beside a blocked application
	showed bool
}

// patience leaves a sixth of dead_after for the round trip that comes before, and for the change of mode.
func (s *Session) patience() time.Duration { return s.relay.settings.DeadAfter * 5 / 6 }

// trusted reports whether the controller has said that it answers for the fate of its packets and rules.
func (s *Session) trusted() bool { return s.has(of.ExtraLate) }

// Follow tells the relay of the agent's latest plan, by which it knows the rules that can never match.
func (r *Relay) Follow(plan o2o.Snapshot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.plan = o2o.Snapshot{Pairs: plan.Pairs, ControlSubnets: plan.ControlSubnets, Controllers: plan.Controllers}
}

// Findings returns what is amiss with the controller's rules.
func (s *Session) Findings() Findings {
	defer s.lock()()
	return s.program.findings
}

func (s *Session) beginTrial(now time.Time) {
	v, judged := s.relay.verdicts[s.controller]
	if !judged {
		return
	}
	if now.Sub(v.at) >= exhibitsLast {
		v.exhibits = nil
	}
	s.trial, s.wary = &trial{verdict: v, began: now, rules: make([]*of.FlowMod, len(v.exhibits))}, v.why == ignoresPackets
}

// dismiss ends the session with a new verdict.
func (s *Session) dismiss(why string, exhibits []of.PacketIn) {
	if s.state.Ended != "" {
		return
	}
	verdicts := s.relay.verdicts
	if _, has := verdicts[s.controller]; !has && len(verdicts) >= maxVerdicts {
		oldest := slices.MinFunc(slices.Collect(maps.Values(verdicts)), func(a, b verdict) int { return a.at.Compare(b.at) })
		maps.DeleteFunc(verdicts, func(_ string, v verdict) bool { return v.at.Equal(oldest.at) })
	}
	verdicts[s.controller] = verdict{why: why, at: time.Now(), exhibits: exhibits}
	s.endUnfit(why)
}

func (s *Session) endUnfit(why string) {
	s.state.Unfit = why
	s.end("is unfit")
}

// wroteRule takes a flow-mod that is passed on to the switch.
func (s *Session) wroteRule(m of.FlowMod, now time.Time) {
	if !s.trusted() {
		s.program.wrote(m, s.relay.plan, now)
	}
	if !installs(m) {
		return
	}
	if !asks(m.Instructions) && s.ignored.rule(m.Match) {
		s.wary = false
	}
	if t := s.trial; t != nil && s.relay.plan.Unseen(m.Match) == "" {
		t.wrote = true
		for i, p := range t.exhibits {
			if m.Match.Overlaps(fields(p)) && (t.rules[i] == nil || m.Priority >= t.rules[i].Priority) {
				t.rules[i] = &m
			}
		}
	}
}

// showAgain sends a packet that is long gone. A packet-out of it counts as an action, and is not carried out.
func (s *Session) showAgain(p of.PacketIn) {
	s.ignored.remember(p)
	s.holds.gone(p.Data, s.echo.sent+1)
	s.send(0, shownPacketIn(p))
	s.probe()
}

// review does what is due, and books the next.
func (s *Session) review(now time.Time) {
	if s.state.Ended != "" || s.patience() == 0 {
		return
	}
	var next time.Time
	due := func(t time.Time) bool {
		if t.After(now) && (next.IsZero() || t.Before(next)) {
			next = t
		}
		return !t.IsZero() && !t.After(now)
	}
	if p := &s.program; !p.auditing && due(p.auditAt) {
		p.auditing, p.auditAt, p.auditedAt = true, time.Time{}, now
		_ = s.relay.enqueue(request{from: s, audit: new([]of.FlowStats)}, of.FlowStatsRequest{Table: o2o.TableTCAM})
	}
	switch {
	case s.waiting: // its messages wait for the switch; the next that is taken brings a review
	case s.trial != nil:
		s.reviewTrial(due)
	case s.role == of.RoleSlave && due(s.slaveSince.Add(s.patience())):
		s.dismiss("has taken the role SLAVE", nil)
	case due(s.ignored.deadline(s.patience())):
		exhibits := slices.Clone(s.ignored.packets[:min(len(s.ignored.packets), maxExhibits)])
		if s.ignored.actedOn != nil {
			exhibits = append(exhibits, *s.ignored.actedOn)
		}
		s.dismiss(ignoresPackets, exhibits)
	}
	s.bookReview(next, now)
}

func (s *Session) bookReview(at, now time.Time) {
	if at.IsZero() || s.reviewAt.After(now) && !at.Before(s.reviewAt) {
		return
	}
	s.reviewAt = at
	if s.reviewTimer != nil {
		s.reviewTimer.Reset(at.Sub(now))
		return
	}
	s.reviewTimer = time.AfterFunc(at.Sub(now), func() {
		defer s.lock()()
		s.review(time.Now())
	})
}

// reviewTrial gives the controller a third of the trial to write its program, and the rest to show that it is well.
func (s *Session) reviewTrial(due func(time.Time) bool) {
	t, length := s.trial, min(s.patience(), maxTrial)
	if due(t.began.Add(length)) {
		s.endUnfit(t.why)
		return
	}
	writing := length / 3
	if !t.wrote && !s.trusted() { // it has no rules, or is slow
		writing = length * 9 / 10
	}
	if !due(t.began.Add(writing)) || !s.greeted || s.role == of.RoleSlave || s.program.undecided() {
		return
	}
	if len(t.exhibits) > 0 && !s.trusted() {
		if !t.wrote {
			return
		}
		if !t.showed {
			s.showExhibits()
		}
		if len(s.ignored.packets) > 0 {
			return
		}
	}
	delete(s.relay.verdicts, s.controller)
	s.trial = nil
	s.establish()
}

// showExhibits sends those that the controller's rules would ask about.
func (s *Session) showExhibits() {
	const noMatch, action = 0, 1
	s.trial.showed = true
	for i, p := range s.trial.exhibits {
		rule := s.trial.rules[i]
		if rule == nil || !asks(rule.Instructions) {
			continue
		}
		p.Cookie, p.Reason = rule.Cookie, action
		if rule.Priority == 0 && len(rule.Match) == 0 {
			p.Reason = noMatch
		}
		if s.wants(s.async.PacketIn, p.Reason) {
			s.showAgain(p)
		}
	}
}

// audited takes one part of the switch's answer to review's request.
func (s *Session) audited(rules *[]of.FlowStats, m of.Message) {
	part, _ := m.(of.Multipart)
	some, _ := part.Flows() // what cannot be read gives no cause for a verdict
	*rules = append(*rules, some...)
	if part.More {
		return
	}
	if why := s.program.audit(*rules, s.relay.plan); why != "" {
		s.dismiss(why, nil)
	}
}
