package agent

import (
	"slices"
	"time"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// check reads the switch's counters, and notices what was changed behind our back.
func (a *agent) check() error {
	sw := a.sw
	tables, err := sw.conn.Tables()
	if err != nil {
		return err
	}
	a.fallback.daemons.Heard()
	groups, err := sw.conn.Groups()
	if err != nil {
		return err
	}
	hops, err := sw.conn.Flows(of.FlowStatsRequest{Table: o2o.TableNextHop})
	if err != nil {
		return err
	}
	a.traffic.count(hops, groups, time.Now())
	a.countDemand(tables)
	a.lookForRoutes()
	if i := slices.IndexFunc(tables, func(t of.TableStats) bool { return t.Table == o2o.TableTCAM }); i >= 0 {
		sw.tcamUsed = int(tables[i].Rules)
	}
	drifted, leased := sw.rules.Drifted(tables)
	groupsGone := !slices.ContainsFunc(groups, func(g of.GroupStats) bool { return g.ID == o2o.GroupOLSR })
	switch {
	case groupsGone || !sw.plan.HasEpoch(hops):
		a.Log.Warn("something else deleted or replaced the switch's rules; starting afresh")
		// A new connection makes the controller install its own again.
		a.abandon("was hung up on, because something else replaced the switch's rules")
		sw.doubt, a.control.tcam = new(o2o.Wipe), tcam{littered: true}
	case drifted:
		a.Log.Warn("something else changed the switch's rules; installing them again")
		sw.doubt = new(o2o.Rebuild)
	case !leased:
		a.Log.Warn("the lease had ended, and the kernel was forwarding; renewing it")
		sw.renewAt = time.Time{}
	}
	return a.checkForLoop()
}
