package agent

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"o2o/agent/config"
	"o2o/o2o"
)

const (
	// refreshEvery rewrites all rules, for drift that leaves their number alone.
	refreshEvery = 5 * time.Minute
	// renewalsPerLease leaves room for two late renewals.
	renewalsPerLease = 3
)

// program brings the switch in line with all that is known.
func (a *agent) program(check bool) (err error) {
	sw := a.sw
	if sw.portsChanged.Swap(false) {
		if sw.ports, err = sw.conn.Ports(); err != nil {
			return err
		}
		a.wake() // the bridge's set-up goes by them
	}
	if (sw.leaseGone.Swap(false) || check) && a.current && sw.doubt == nil {
		if err := a.check(); err != nil {
			return err
		}
	}
	if err := a.lookForDemand(); err != nil {
		return err
	}
	a.replan()
	sw.relay.Follow(sw.plan)
	if err := a.apply(); err != nil {
		return err
	}
	if err := a.repairInstalled(); err != nil {
		return err
	}
	if a.control.session != nil { // only now, so that the rules are as the news says
		a.control.session.Report(a.traffic.verdicts)
		a.control.session.ReportExit(a.exitMessage())
	}
	// After the gate has closed, and after news of the neighbours.
	return a.tidyTCAM()
}

func (a *agent) replan() {
	sw, radios := a.sw, a.readyRadios()
	sram := sw.plan.SRAM
	if sram == nil || sw.generation != a.view.Generation || !reflect.DeepEqual(radios, sw.plan.Radios) {
		sram, sw.generation = o2o.Mirror(a.view, radios), a.view.Generation
	}
	sw.plan = o2o.Snapshot{
		Pairs: len(a.cfg.Radios), Radios: radios, SRAM: sram, ControlSubnets: controlSubnets(a.cfg, radios),
		Epoch: sw.plan.Epoch, Unwatched: a.control.tcam.keeping(), GateOpen: a.gateOpen(), Controllers: slices.Clone(a.cfg.Discover),
		KernelTransit: a.kernelTransit(), Firewall: a.kernelTransit() && a.firewall.deed != "",
	}
	for _, c := range a.cfg.Controllers {
		sw.plan.Controllers = append(sw.plan.Controllers, netip.PrefixFrom(c.Addr(), 32))
	}
	a.trackNeighbours()
}

func controlSubnets(cfg config.Config, radios []o2o.Radio) (subnets []netip.Prefix) {
	if len(cfg.ControlSubnets) > 0 {
		return cfg.ControlSubnets
	}
	for _, r := range radios {
		for _, addr := range r.Link.Addrs {
			subnets = append(subnets, addr.Masked())
		}
	}
	return subnets
}

// apply renews the lease only while the view is current and the switch holds it.
func (a *agent) apply() error {
	sw, lease := a.sw, o2o.Lease(a.cfg.Lease)
	if sw.doubt == nil && a.current && a.due(sw.refreshAt) {
		sw.doubt = new(o2o.Refresh)
	}
	// Most passes change nothing, and planning is most of their cost. The pointers are compared
	// first because DeepEqual would walk two SRAMs that differ in identity, route by route.
	if same := sw.plan.SRAM == sw.planned.SRAM && reflect.DeepEqual(sw.plan, sw.planned); !same {
		old := sw.rules
		sw.planned, sw.rules = sw.plan, old.Replan(sw.planned, sw.plan)
		if sw.doubt == nil || *sw.doubt == o2o.Refresh {
			if err := sw.conn.Commit(sw.rules.Diff(old)); err != nil {
				return err
			}
		}
	}
	var err error
	switch {
	case !a.current:
		return nil
	case sw.doubt != nil:
		if err = sw.conn.Commit(sw.rules.Install(*sw.doubt, lease)); err == nil && *sw.doubt == o2o.Wipe {
			err = sw.conn.Send(deleteMeters)
		}
		sw.doubt, sw.refreshAt = nil, time.Now().Add(refreshEvery)
		a.wake() // a controller may be dialled now
	case a.due(sw.renewAt):
		err = sw.conn.Send(lease)
	default:
		return nil
	}
	sw.renewAt = a.passIn(a.cfg.Lease / renewalsPerLease)
	return err
}
