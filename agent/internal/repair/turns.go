package repair

import (
	"slices"
	"time"
)

// A U-turn sends packets to a neighbour whose own route leads back. That would be a loop with any router but one that
// has agreed to pass them on, so a router asks first, and goes on asking. The neighbour may have to ask the next one.
const (
	askEvery = 200 * time.Millisecond
	// askLasts is the life of an ask and of an agreement.
	askLasts = 1500 * time.Millisecond
	// Routers that do not agree within eagerAsks are asked less often.
	eagerAsks = 10
	maxHops   = 16
	// maxAsked bounds the faults that neighbours can make us work round at once.
	maxAsked = 8
)

// turns is the state of U-turns with one neighbour.
type turns struct {
	asked []asked // what it wants of us

	wanted      []fault // what we want of it
	askAt       time.Time
	unanswered  int
	agreedUntil time.Time
}

type asked struct {
	ask
	until time.Time
	ready bool // the switch has the rules
}

func (m *machine) hearAsk(l *link, a ask, now time.Time) {
	if !m.mayTurn || a.hops == 0 || a.near == m.topology.self {
		return
	}
	a.hops = min(a.hops, maxHops)
	if i := slices.IndexFunc(l.asked, func(old asked) bool { return old.fault == a.fault }); i >= 0 {
		if l.asked[i].ask, l.asked[i].until = a, now.Add(askLasts); l.asked[i].ready {
			m.agree(l, a)
		}
		return
	}
	total := 0
	for _, other := range m.links {
		total += len(other.asked)
	}
	if total < maxAsked {
		l.asked, m.news = append(l.asked, asked{ask: a, until: now.Add(askLasts)}), true
	}
}

func (m *machine) agree(l *link, a ask) { m.send(l, a.packet(opAgree, l.radio.Link.MAC, l.address())) }

// installed takes the troubles for which the switch has rules.
func (m *machine) installed(troubles []trouble) {
	for _, l := range m.links {
		for i, a := range l.asked {
			if !a.ready && slices.Contains(troubles, trouble{l.Hop, a.fault}) {
				l.asked[i].ready = true
				m.agree(l, a.ask)
			}
		}
	}
}

func (m *machine) hearAgreement(l *link, now time.Time) {
	if len(l.wanted) > 0 {
		m.news = m.news || !now.Before(l.agreedUntil)
		l.agreedUntil, l.unanswered = now.Add(askLasts), 0
	}
}

// want starts asking a neighbour. That goes on while the fault matters, even once our own routes have
// changed: the neighbour's may not have.
func (l *link) want(f fault) {
	if !slices.Contains(l.wanted, f) {
		l.wanted, l.askAt, l.unanswered = append(l.wanted, f), time.Time{}, 0
	}
}

// hopsLeft returns how far an ask about f may go from here, and 0 if f no longer matters. It falls at each
// router, so asks cannot keep each other alive.
func (m *machine) hopsLeft(f fault, now time.Time) (hops uint8) {
	for _, l := range m.links {
		if l.settling(now) && f == (fault{m.topology.self, l.repair.far}) {
			return maxHops
		}
		for _, a := range l.asked {
			if a.fault == f {
				hops = max(hops, a.hops-1)
			}
		}
	}
	return hops
}

func (m *machine) stepTurns(now time.Time) (next time.Time) {
	for _, l := range m.links {
		before := len(l.asked)
		l.asked = slices.DeleteFunc(l.asked, func(a asked) bool { return !now.Before(a.until) })
		l.wanted = slices.DeleteFunc(l.wanted, func(f fault) bool { return m.hopsLeft(f, now) == 0 })
		if !l.agreedUntil.IsZero() && (len(l.wanted) == 0 || !now.Before(l.agreedUntil)) {
			l.agreedUntil, m.news = time.Time{}, true
		}
		m.news = m.news || len(l.asked) < before
		for _, a := range l.asked {
			next = earlier(next, a.until)
		}
		if len(l.wanted) == 0 {
			continue
		}
		if !now.Before(l.askAt) {
			for _, f := range l.wanted {
				m.send(l, ask{f, m.hopsLeft(f, now)}.packet(opAsk, l.radio.Link.MAC, l.address()))
			}
			if l.askAt, l.unanswered = now.Add(askEvery), l.unanswered+1; l.unanswered > eagerAsks {
				l.askAt = now.Add(slowest)
			}
		}
		next = earlier(earlier(next, l.askAt), l.agreedUntil)
	}
	return next
}
