package agent

import (
	"context"
	"maps"
	"time"

	"o2o/agent/internal/repair"
	"o2o/agent/status"
	"o2o/o2o"
	"o2o/olsr"
)

// repairing is link repair, while option repair is on.
type repairing struct {
	*repair.Repairer
	stop   func()
	logged map[string]time.Time // by neighbour
}

// switchRepair starts or stops link repair.
func (a *agent) switchRepair(ctx context.Context, on bool) {
	switch r := &a.repair; {
	case on && r.Repairer == nil:
		ctx, cancel := context.WithCancel(ctx)
		repairer, done := repair.New(a.wake), make(chan struct{})
		go func() {
			defer close(done)
			repairer.Run(ctx)
		}()
		*r = repairing{Repairer: repairer, stop: func() { cancel(); <-done }, logged: map[string]time.Time{}}
	case !on && r.Repairer != nil:
		r.stop()
		*r = repairing{}
		if a.sw != nil {
			a.sw.plan.SRAM = nil // it has alternates
		}
	case on && a.sw == nil:
		r.Suspend()
	}
}

// withAlternates adds the neighbours that only link repair needs.
func (a *agent) withAlternates(uses map[olsr.Hop]olsr.Use, ports map[int]uint32) map[olsr.Hop]olsr.Use {
	if a.repair.Repairer == nil {
		return uses
	}
	all := map[olsr.Hop]olsr.Use{}
	for _, hop := range a.repair.Hops() {
		if ports[hop.Link] != 0 {
			all[hop] = olsr.Idle
		}
	}
	maps.Copy(all, uses)
	return all
}

// planRepair puts the alternates and the repairs in the plan.
func (a *agent) planRepair(tracked []olsr.Neighbour, ports map[int]uint32) {
	if a.repair.Repairer == nil {
		return
	}
	state := repair.Router{}
	for n, p := range a.layout().Pairs {
		for _, r := range a.sw.plan.Radios {
			if r.Port == o2o.RadioPort(n) {
				state.Radios = append(state.Radios, repair.Radio{Radio: r, Device: p.Index})
			}
		}
	}
	for _, l := range a.view.Links {
		state.Addrs = append(state.Addrs, l.Addrs...)
	}
	for _, n := range tracked {
		if n.MAC == (olsr.MAC{}) {
			continue
		}
		known := repair.Neighbour{Neighbour: n, Static: a.view.Neighbours[n.Hop].Static}
		if u := a.traffic.hops[o2o.NextHop{Port: ports[n.Link], Addr: n.Addr}]; time.Since(u.last) < inUseFor {
			known.Rate = u.rate
		}
		state.Neighbours = append(state.Neighbours, known)
	}
	a.repair.Follow(&a.sw.plan, state)
}

// repairInstalled is for when the switch holds the plan.
func (a *agent) repairInstalled() error {
	if a.repair.Repairer == nil || a.sw.doubt != nil {
		return nil
	}
	if packets := a.repair.Installed(); len(packets) > 0 {
		return a.sw.conn.Send(packets...)
	}
	return nil
}

func (a *agent) describeRepair(s *status.Status) {
	if s.Repair.Recent = []status.LinkRepair{}; a.repair.Repairer != nil {
		var warnings []string
		s.Repair, warnings = a.repair.Status()
		s.Warnings = append(s.Warnings, warnings...)
	}
}

// logRepairs logs each repair once. A link that keeps fading gets one line in repeatAfter.
func (a *agent) logRepairs(s status.Repair, now time.Time) {
	maps.DeleteFunc(a.repair.logged, func(_ string, at time.Time) bool { return now.Sub(at) > repeatAfter })
	for _, e := range s.Recent {
		if _, logged := a.repair.logged[e.Neighbour]; !logged && now.Sub(e.At) < repeatAfter {
			a.repair.logged[e.Neighbour] = now
			a.Log.Infof("lost the next hop %s on %s (%s); routing around it where there is a way", e.Neighbour, e.Interface, e.Cause)
		}
	}
}
