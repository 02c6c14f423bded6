package agent

import (
	"net/netip"
	"slices"
	"time"

	"o2o/o2o"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// minLookPause bounds how often the switch is asked whether it carries traffic.
const minLookPause = 100 * time.Millisecond

// demand is what tells an idle control channel to wake up: data traffic, or a new route to a controller.
type demand struct {
	packets   uint64 // that have come to the gate
	trafficAt time.Time
	lookAt    time.Time

	generation uint64 // of the view behind reach
	reach      map[netip.AddrPort]olsr.Reach
}

// countDemand takes the switch's table counters.
func (a *agent) countDemand(tables []of.TableStats) {
	d := &a.control.demand
	d.lookAt = time.Now().Add(max(a.cfg.ProbeInterval/2, minLookPause))
	i := slices.IndexFunc(tables, func(t of.TableStats) bool { return t.Table == o2o.TableGate })
	if i < 0 || tables[i].Lookups == d.packets {
		return
	}
	d.packets, d.trafficAt = tables[i].Lookups, time.Now()
	a.wake()
}

// lookForDemand reads the counters between two checks, while there is a master to probe.
func (a *agent) lookForDemand() error {
	d := &a.control.demand
	// A check that is about to come will do as well.
	if a.control.session == nil || a.traffic.checkAt.Sub(d.lookAt) < minLookPause || !a.due(d.lookAt) {
		return nil
	}
	tables, err := a.sw.conn.Tables()
	a.countDemand(tables)
	a.passAt(d.lookAt)
	return err
}

// lookForRoutes tells the state machine of new routes to the configured controllers, while there is no master.
func (a *agent) lookForRoutes() {
	d := &a.control.demand
	if a.control.session != nil || d.generation == a.view.Generation {
		return
	}
	before := d.reach
	d.generation, d.reach = a.view.Generation, map[netip.AddrPort]olsr.Reach{}
	for _, c := range a.cfg.Controllers {
		d.reach[c] = olsr.ReachOf(c.Addr())
		if was, known := before[c]; known && d.reach[c] > was {
			a.control.machine.RouteFound(c, time.Now())
			a.wake()
		}
	}
}
