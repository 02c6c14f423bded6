package agent

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"o2o/agent/config"
	"o2o/agent/relay"
	"o2o/o2o"
	"o2o/ovs"
	of "o2o/ovs/openflow"
)

const (
	// redialEvery paces the attempts to reach a switch that is not there.
	redialEvery = 100 * time.Millisecond
	// refreshEvery rewrites all rules, for drift that leaves their number alone.
	refreshEvery = 5 * time.Minute
	// renewalsPerLease leaves room for two late renewals.
	renewalsPerLease = 3
	// drainFor lets the switch's cached flows follow the end of the lease. Until
	// they have, some packets still come to the relay.
	drainFor = 200 * time.Millisecond
	// leaveWithin is less than the 5 s after which procd kills.
	leaveWithin = 2 * time.Second
)

// datapath is the state of one connection to the switch.
type datapath struct {
	conn  *ovs.Conn
	relay *relay.Relay

	// Set by the connection's reader.
	portsChanged, leaseGone atomic.Bool

	ports      []of.Port
	generation uint64       // of the view behind plan.SRAM
	plan       o2o.Snapshot // the latest
	planned    o2o.Snapshot // the one behind rules
	rules      o2o.Rules
	doubt      *o2o.Depth // nil while the switch is known to hold rules
	renewAt    time.Time
	refreshAt  time.Time
	tcamUsed   int
}

func relaySettings(cfg config.Config) relay.Settings {
	return relay.Settings{TCAMSize: cfg.TCAMSize, Hold: cfg.Hold, PacketInRate: cfg.PacketInRate}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// connect keeps a connection to the switch.
func (a *agent) connect(ctx context.Context) {
	if a.sw != nil && (closed(a.sw.conn.Done()) || closed(a.sw.relay.Done())) {
		a.Log.Warn("lost the connection to Open vSwitch")
		a.disconnect()
	}
	if a.sw != nil || !a.bridge.tried || !a.due(a.bridge.redialAt) {
		return
	}
	sw, err := a.dial()
	if a.bridge.dialErr = err; err != nil {
		a.bridge.redialAt = a.passIn(redialEvery)
		return
	}
	// A switch that hangs must not keep the agent from stopping.
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(leaveWithin, sw.close) })
	a.sw, a.traffic = sw, traffic{}
	a.relay.Store(sw.relay)
	go func() {
		select {
		case <-sw.conn.Done():
		case <-sw.relay.Done():
		}
		stop()
		sw.close()
		a.wake()
	}()
}

func (a *agent) dial() (*datapath, error) {
	sw := &datapath{doubt: new(o2o.Wipe), plan: o2o.Snapshot{Epoch: rand.Uint64N(1 << 62)}}
	sw.portsChanged.Store(true)
	var err error
	// The relay comes first: rules left by an agent that was killed may be sending it packets.
	if sw.relay, err = relay.Open(a.ovs(), relaySettings(a.cfg), a.wake, a.resolver.Hurry); err != nil {
		return nil, err
	}
	if err = a.ovs().ContinueOnMiss(o2o.TableTCAM); err == nil {
		sw.conn, err = a.ovs().Dial(func(m of.Message) {
			if removed, ok := m.(of.FlowRemoved); !ok {
				sw.portsChanged.Store(true)
			} else if o2o.IsLease(removed) {
				sw.leaseGone.Store(true)
			} else {
				return
			}
			a.wake()
		})
	}
	if err != nil {
		sw.relay.Close()
		return nil, err
	}
	return sw, nil
}

func (sw *datapath) close() {
	sw.conn.Close()
	sw.relay.Close()
}

func (a *agent) disconnect() {
	a.abandon("was hung up on, because the connection to Open vSwitch ended")
	a.control.tcam = tcam{}
	a.sw.close()
	a.sw, a.bridge.retryAt, a.bridge.pause = nil, time.Time{}, minSetUpPause
	a.wake()
}

// failed gives up on rules that the switch would not take, and leaves the
// forwarding to the kernel until a fresh start succeeds.
func (a *agent) failed(err error) {
	_ = a.sw.conn.Send(o2o.Revoke()) // or it lapses
	a.Log.WithError(err).Warn("cannot program the switch; the kernel forwards until that works")
	if !closed(a.sw.conn.Done()) {
		a.bridge.dialErr, a.bridge.redialAt = err, a.passIn(5*time.Second)
	}
	a.disconnect()
}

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
	a.replan()
	if err := a.apply(); err != nil {
		return err
	}
	if a.control.session != nil { // only now, so that the rules are as the news says
		a.control.session.Report(a.traffic.verdicts)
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
		Epoch: sw.plan.Epoch, Unwatched: a.control.tcam.keeping(), GateOpen: a.gateOpen(), KernelTransit: a.cfg.KernelTransit, Controllers: slices.Clone(a.cfg.Discover),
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
	// Most passes change nothing, and planning is most of their cost.
	if same := sw.plan.SRAM == sw.planned.SRAM && reflect.DeepEqual(sw.plan, sw.planned); !same {
		old := sw.rules
		if sw.planned, sw.rules = sw.plan, o2o.Plan(sw.plan); sw.doubt == nil || *sw.doubt == o2o.Refresh {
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

// check reads the switch's counters, and notices what was changed behind our back.
func (a *agent) check() error {
	sw := a.sw
	tables, err := sw.conn.Tables()
	if err != nil {
		return err
	}
	groups, err := sw.conn.Groups()
	if err != nil {
		return err
	}
	hops, err := sw.conn.Flows(of.FlowStatsRequest{Table: o2o.TableNextHop})
	if err != nil {
		return err
	}
	a.traffic.count(hops, groups, time.Now())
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

// leave makes the router a plain one, losing no packet on the way.
func (a *agent) leave() {
	a.raiseLowered()
	if a.sw != nil {
		defer a.sw.close()
		if err := a.sw.conn.Send(o2o.Revoke()); err != nil {
			a.Log.WithError(err).Warn("cannot end the lease; it will lapse")
			return
		}
		if a.endSession(); a.sw.plan.GateOpen {
			time.Sleep(drainFor)
		}
		a.control.tcam = tcam{littered: true}
		_ = a.tidyTCAM() // harmless if left: nothing reaches the TCAM now
	}
	a.Log.Info("stopped; the kernel forwards")
}
