package path

import (
	"cmp"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
)

// A score rates a path or a tree. The fields count in their order.
type score struct {
	ends, suspect, frail int
	cost                 float64
}

// score rates a leg for packets that enter the mesh at starts.
func (p Planner) score(leg *Leg, starts []mesh.Node) score {
	s, relays := score{ends: len(leg.Reaches())}, map[mesh.Node]bool{}
	for _, step := range leg.AllSteps() {
		n := step.From
		switch {
		case relays[n]:
		case slices.Contains(starts, n):
			s.ends++
		case p.View.Suspect(n):
			s.suspect++
		case p.View.Frail(n) && !p.anyRelay:
			s.frail++
		}
		relays[n] = true
	}
	for _, l := range leg.All() {
		next := map[mesh.Node][]mesh.Node{}
		for _, step := range l.Steps {
			next[step.From] = append(next[step.From], step.To)
		}
		s.cost += p.dearest(next, l.From, map[mesh.Node]float64{})
	}
	return s
}

// dearest returns the cost of the dearest way from a router.
func (p Planner) dearest(next map[mesh.Node][]mesh.Node, from mesh.Node, known map[mesh.Node]float64) float64 {
	if cost, ok := known[from]; ok {
		return cost
	}
	known[from] = 0
	for _, to := range next[from] {
		known[from] = max(known[from], p.cost(mesh.Step{From: from, To: to}, p.View.ETX(from, to))+p.dearest(next, to, known))
	}
	return known[from]
}

// harm is negative if s reaches more receivers than o, or has fewer relays that are suspect or frail.
func (s score) harm(o score) int {
	return cmp.Or(cmp.Compare(o.ends, s.ends), cmp.Compare(s.suspect, o.suspect), cmp.Compare(s.frail, o.frail))
}

// cheaper reports whether s is as safe as o, and costs less by more than the noise of measurements:
// by half a good hop, and by a twentieth.
func (s score) cheaper(o score) bool { return s.harm(o) <= 0 && o.cost-s.cost > max(0.5, o.cost/20) }

// ETX returns that of a leg in the worst case.
func (p Planner) ETX(leg *Leg) float64 {
	p.Metric = nil
	return p.score(leg, nil).cost
}

// Best returns what find does, unless sparing frail relays costs more than frailETX for each. Then it
// returns what find does for a planner that takes no router for frail. It also returns the planner that it used.
func (p Planner) Best(find func(Planner) *Leg, starts []mesh.Node) (*Leg, Planner) {
	sparing, direct := find(p), p
	if sparing == nil || !p.View.Any(mesh.Frail) {
		return sparing, p
	}
	direct.anyRelay = true
	if leg := find(direct); leg != nil {
		s, d := p.score(sparing, starts), p.score(leg, starts)
		if d.ends >= s.ends && (d.frail == s.frail && d.frail > 0 && p.Metric == nil ||
			d.frail > s.frail && p.ETX(sparing)-p.ETX(leg) > frailETX*float64(d.frail-s.frail)) {
			return leg, direct
		}
	}
	return sparing, p
}

// Traffic that has just moved stays for minHold, unless it has to go. Each move for a mere gain doubles that.
const minHold, maxHold = 3 * time.Second, 3 * time.Minute

// A Hold keeps a path from flapping.
type Hold struct {
	moved time.Time
	lasts time.Duration
}

// Moved notes a move, and whether the old path would still have done.
func (h *Hold) Moved(now time.Time, gains bool) {
	if now.Sub(h.moved) > 4*h.lasts {
		h.lasts = minHold
	} else if gains {
		h.lasts = min(2*h.lasts, maxHold)
	}
	h.moved = now
}

// Over reports whether the traffic may move for a mere gain.
func (h Hold) Over(now time.Time) bool { return now.Sub(h.moved) >= h.lasts }

// Moves is the one rule by which traffic leaves a path that works: for a safer one, or once it has
// rested for one that is clearly cheaper. It also reports whether the move is for a mere gain.
func (p Planner) Moves(current, best *Leg, starts []mesh.Node, rested bool) (moves, gains bool) {
	now, then := p.score(current, starts), p.score(best, starts)
	if then.harm(now) < 0 {
		return true, false
	}
	moves = rested && then.cheaper(now)
	return moves, moves
}
