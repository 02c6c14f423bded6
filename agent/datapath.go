package agent

import (
	"context"
	"math/rand/v2"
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
	return relay.Settings{TCAMSize: cfg.TCAMSize, Hold: cfg.Hold, PacketInRate: cfg.PacketInRate, DeadAfter: cfg.DeadAfter}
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
	target := a.ovs()
	go func() {
		// The lease is a changed rule, so the log would grow for ever.
		if err := target.QuietFlowLog(ctx); err != nil {
			a.Log.WithError(err).Debug("cannot quiet the log of ovs-vswitchd")
		}
	}()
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

// leave makes the router a plain one, losing no packet on the way.
func (a *agent) leave() {
	a.raiseLowered()
	a.fallback.bypass.Close()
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
