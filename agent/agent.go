// Package agent is the loop that owns a router's state. Events only wake it:
// each pass reads the kernel's view and the controller's session, plans the
// rules, and applies the difference in one bundle.
package agent

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/agent/config"
	"o2o/agent/internal/revive"
	"o2o/agent/internal/routefilter"
	"o2o/agent/internal/shape"
	"o2o/agent/internal/telemetry"
	"o2o/agent/relay"
	"o2o/agent/status"
	"o2o/emergency"
	"o2o/olsr"
)

// checkEvery paces the look at the switch's counters, which shows drift and the
// neighbours that carry traffic.
const checkEvery = time.Second

// Options are what Run needs besides the configuration.
type Options struct {
	Version string
	Log     *logrus.Logger
	// StartOVS, if set, is a program that starts Open vSwitch's daemons. It is run when one has died or hung.
	StartOVS string
	// Reloads brings configurations to switch to.
	Reloads <-chan config.Config
}

// Run runs the agent until ctx ends, and leaves a plain OLSR router. It fails
// only if it cannot open the status socket; all else it waits for.
func Run(ctx context.Context, cfg config.Config, opts Options) error {
	server, err := status.Listen(cfg.Socket)
	if err != nil {
		return err
	}
	for {
		a := newAgent(cfg, opts)
		if !a.run(ctx, server) {
			return nil
		}
		if server, err = status.Listen(a.next.Socket); err == nil {
			cfg = a.next
			continue
		}
		opts.Log.Errorf("the new configuration is refused, and the old one stays: %v", err)
		cfg = a.cfg
		if server, err = status.Listen(cfg.Socket); err != nil {
			return err
		}
	}
}

type agent struct {
	Options
	cfg   config.Config
	next  config.Config // one that needs a new agent
	dirty chan struct{} // capacity 1, so that a burst of events costs one pass

	watcher  *olsr.Watcher
	resolver *olsr.Resolver
	view     olsr.View // the latest that was current
	current  bool

	bridge  bridge
	sw      *datapath                   // nil while there is no connection to the switch
	relay   atomic.Pointer[relay.Relay] // the latest, for use outside the loop
	control control
	traffic traffic
	repair  repairing
	exit    exit
	olsrd   daemon
	reports reports
	meter   *telemetry.Meter
	shaper  *shape.Shaper
	filter  routefilter.Keeper

	fallback fallback
	firewall firewall
	ingress  shape.Ingress
	nextPass time.Time
}

func newAgent(cfg config.Config, opts Options) *agent {
	a := &agent{Options: opts, cfg: cfg, dirty: make(chan struct{}, 1), bridge: newBridge(), reports: newReports()}
	a.watcher, a.resolver = olsr.NewWatcher(a.Log, a.wake), olsr.NewResolver(a.wake, func() {
		if r := a.relay.Load(); r != nil {
			r.Hurry()
		}
	})
	a.control = control{machine: emergency.New(a.machineSettings(), time.Now()), outcomes: make(chan outcome)}
	a.exit = newExit(a.wake)
	a.fallback.daemons = revive.New(a.Log, cfg.OVSRunDir, cfg.Bridge, opts.StartOVS, a.wake)
	a.meter, a.shaper = telemetry.New(a.subject()), shape.New()
	a.Log.SetLevel(cfg.LogLevel)
	return a
}

func (a *agent) wake() {
	select {
	case a.dirty <- struct{}{}:
	default:
	}
}

// due reports whether the time has come, and otherwise books a pass for it.
func (a *agent) due(t time.Time) bool {
	if !time.Now().Before(t) {
		return true
	}
	a.passAt(t)
	return false
}

func (a *agent) passAt(t time.Time) time.Time {
	if t.Before(a.nextPass) {
		a.nextPass = t
	}
	return t
}

func (a *agent) passIn(d time.Duration) time.Time { return a.passAt(time.Now().Add(d)) }

// run returns false when ctx ends, or true with a configuration in a.next.
func (a *agent) run(ctx context.Context, server *status.Server) bool {
	a.reports.publish(a.status())
	ctx, cancel := context.WithCancel(ctx)
	a.ingress.Watch(ctx) // before the bridge is set up
	var tasks sync.WaitGroup
	tasks.Go(func() { a.watcher.Run(ctx) })
	tasks.Go(func() { a.resolver.Run(ctx) })
	tasks.Go(func() { a.meter.Run(ctx) })
	tasks.Go(func() { a.shaper.Run(ctx) })
	filtered := a.ovs()
	tasks.Go(func() { a.filter.Run(ctx, filtered) })
	tasks.Go(func() { a.exit.tracker.Run(ctx) })
	tasks.Go(func() { a.exit.tables.Run(ctx) })
	server.Calls = a.passCall
	tasks.Go(func() { server.Serve(ctx, a.reports.ask) })
	tasks.Go(func() { a.fallback.daemons.Run(ctx) })
	tasks.Go(func() { a.firewall.watcher.Run(ctx, a.wake) })
	target := a.ovs()
	tasks.Go(func() { guardLease(ctx, a.Log, target) })
	defer tasks.Wait()
	defer cancel()
	defer a.leave()
	defer a.switchRepair(ctx, false)
	a.Log.WithField("version", a.Version).Info("started")

	timer := time.NewTimer(0)
	for {
		var asker chan<- status.Status
		select {
		case <-ctx.Done():
			return false
		case cfg := <-a.Reloads:
			if !a.reload(cfg) {
				return true
			}
		case asker = <-a.reports.requests:
			a.traffic.checkAt = time.Time{}
		case o := <-a.control.outcomes:
			a.called(o)
		case <-a.dirty:
		case <-timer.C:
		}
		a.pass(ctx)
		if asker != nil {
			asker <- a.reports.publish(a.status())
		}
		timer.Reset(time.Until(a.nextPass))
	}
}

func (a *agent) pass(ctx context.Context) {
	a.nextPass = time.Now().Add(checkEvery)
	view, current := a.watcher.View()
	if a.current = current; current {
		a.view = view
		a.findOLSRD()
		a.putOLSRAddressesFirst()
		a.setUpBridge(ctx)
	}
	a.connect(ctx)
	a.followDaemons()
	a.switchRepair(ctx, a.cfg.Repair)
	a.followExit()
	a.followFirewall()
	a.steerSession(ctx)
	check := a.due(a.traffic.checkAt)
	if check {
		a.traffic.checkAt = a.passIn(checkEvery)
	}
	if a.sw != nil {
		if err := a.program(check); err != nil {
			a.failed(err)
		}
	}
	a.meter.Follow(a.subject())
	a.shaper.Want(a.shaping())
	a.logChanges(check)
}

// reload reports false if cfg needs a new agent.
func (a *agent) reload(cfg config.Config) bool {
	old := a.cfg
	if cfg.Equal(old) {
		a.Log.Info("the configuration is unchanged")
		return true
	}
	if cfg.Bridge != old.Bridge || cfg.Datapath != old.Datapath || cfg.OVSRunDir != old.OVSRunDir || cfg.Socket != old.Socket {
		a.Log.Info("starting again, for the new configuration")
		a.next = cfg
		return false
	}
	a.cfg = cfg
	a.Log.SetLevel(cfg.LogLevel)
	a.Log.Info("the configuration was reloaded")
	if cfg.TLS != old.TLS {
		a.abandon("was hung up on, because option tls changed")
	}
	a.control.machine.Configure(a.machineSettings(), time.Now())
	if a.sw != nil {
		a.sw.relay.Configure(relaySettings(cfg))
		if cfg.Lease != old.Lease {
			a.sw.renewAt = time.Time{}
		}
	}
	return true
}
