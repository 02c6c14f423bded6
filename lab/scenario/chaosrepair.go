package scenario

import (
	"errors"
	"slices"
	"time"

	"o2o/agent/status"
	"o2o/lab"
)

// underLoad has a hybrid end of a cut link send across it, so that its agent watches the link and repairs it.
func underLoad(b blow) blow {
	var near, far *lab.Node
	var flow udpFlow
	var watched time.Time
	b.prepare = func(s *storm) (err error) {
		if near, far = s.Node(b.cuts.A), s.Node(b.cuts.B); near.Kind != lab.Hybrid {
			near, far = far, near
		}
		left := slices.DeleteFunc(slices.Clone(s.mesh.Links), func(l lab.Link) bool { return l == b.cuts })
		if flow, watched = (udpFlow{}), (time.Time{}); near.Kind != lab.Hybrid || len(reachable(near.Name, left)) < s.mesh.routers {
			return nil
		}
		if flow, err = startUDPFlow(near, far, 5000, 100); err != nil {
			return err
		}
		// OLSR may still be avoiding the link for an earlier fault.
		if lab.Until(3*time.Second, "the link to be watched", func() error { return watching(near, far.Addr()) }) == nil {
			watched = time.Now()
		}
		return nil
	}
	restore := b.undo
	b.undo = func(s *storm) (err error) {
		if flow.close(); !watched.IsZero() {
			var state status.Status
			state, err = agentStatus(near)
			s.watchedCuts.Add(1)
			if slices.ContainsFunc(state.Repair.Recent, func(e status.LinkRepair) bool { return e.Neighbour == far.Addr().String() && e.At.After(watched) }) {
				s.repairedCuts.Add(1)
			}
		}
		return errors.Join(err, restore(s))
	}
	return b
}

// judgeRepairs leaves room for OLSR, whose timers are so short here that it is sometimes the first to leave a link.
func (s *storm) judgeRepairs() {
	if cuts := s.watchedCuts.Load(); cuts > 0 {
		s.t.say("Links cut under load: %d.", cuts)
		s.t.atLeast("cuts that an agent noticed before OLSR, after a change", 100*float64(s.repairedCuts.Load())/float64(cuts), 80, "%")
	}
}
