package agent

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"time"

	"o2o/agent/config"
	"o2o/o2o"
	"o2o/olsr"
	"o2o/ovs"
	of "o2o/ovs/openflow"
)

// A set-up that did not give a working bridge is repeated after a pause that
// doubles between these, since each one forks ovs-vsctl several times.
const minSetUpPause, maxSetUpPause = 250 * time.Millisecond, 30 * time.Second

// bridge is the state of the bridge's set-up. That runs beside the loop, which
// must not wait for Open vSwitch's database.
type bridge struct {
	layout   ovs.Layout // of the latest attempt
	running  chan error // nil unless an attempt is under way
	tried    bool
	err      error
	retryAt  time.Time
	pause    time.Duration
	internal map[string]internalPort

	dialErr  error // why there is no OpenFlow connection
	redialAt time.Time
}

func newBridge() bridge { return bridge{pause: minSetUpPause, internal: map[string]internalPort{}} }

func (a *agent) ovs() ovs.Bridge { return ovs.Bridge{RunDir: a.cfg.OVSRunDir, Name: a.cfg.Bridge} }

func (a *agent) layout() ovs.Layout {
	l := ovs.Layout{Datapath: a.cfg.Datapath, TCAMTable: o2o.TableTCAM, TCAMSize: a.cfg.TCAMSize}
	for n, r := range a.cfg.Radios {
		p := ovs.Pair{Device: r.Device, Interface: r.Interface, Port: o2o.RadioPort(n), Internal: o2o.InternalPort(o2o.RadioPort(n))}
		if device, _ := a.view.Link(r.Device); device.MAC != (olsr.MAC{}) {
			internal, _ := a.view.Link(r.Interface)
			p.Index, p.MAC, p.MTU = device.Index, device.MAC.String(), device.MTU
			p.Attach = len(device.Addrs) == 0 || len(internal.Addrs) > 0
		}
		l.Pairs = append(l.Pairs, p)
	}
	return l
}

func (a *agent) setUpBridge(ctx context.Context) {
	b := &a.bridge
	a.switchInternalPorts()
	if b.running != nil {
		select {
		case b.err = <-b.running:
			b.running, b.tried, b.retryAt = nil, true, a.passIn(b.pause)
			if !errors.Is(b.err, ovs.ErrNoDatabase) { // finding that out costs nothing
				b.pause = min(2*b.pause, maxSetUpPause)
			}
			if a.sw != nil {
				a.sw.portsChanged.Store(true)
			}
			a.wake() // the layout may have moved on meanwhile
		default:
		}
		return
	}
	layout := a.layout()
	switch {
	case !reflect.DeepEqual(layout, b.layout):
		b.pause = minSetUpPause
	case b.err == nil && a.sw != nil && !slices.ContainsFunc(layout.Pairs, func(p ovs.Pair) bool { return p.Attach && !a.inBridge(p) }):
		b.pause = minSetUpPause
		return
	case !a.due(b.retryAt):
		return
	}
	result, target := make(chan error, 1), a.ovs()
	b.layout, b.running = layout, result
	go func() {
		result <- target.Ensure(ctx, layout)
		a.wake()
	}()
}

func (a *agent) hasPort(number uint32, name string) bool {
	return a.sw != nil && slices.ContainsFunc(a.sw.ports, func(port of.Port) bool { return port.Number == number && port.Name == name })
}

func (a *agent) inBridge(p ovs.Pair) bool {
	return a.hasPort(p.Port, p.Device) && a.hasPort(p.Internal, p.Interface)
}

// radio returns a configured radio if it is ready, and else what it waits for.
// A radio that is switched off is ready: its rules are right for its return.
func (a *agent) radio(r config.Radio, p ovs.Pair) (o2o.Radio, string) {
	device, exists := a.view.Link(r.Device)
	internal, _ := a.view.Link(r.Interface)
	switch {
	case !exists:
		return o2o.Radio{}, fmt.Sprintf("Waiting for the radio %s to appear. Check option device, and `ip link`.", r.Device)
	case p.Index == 0:
		return o2o.Radio{}, fmt.Sprintf("%s is not an Ethernet device, so it cannot join the bridge. Remove its radio section.", r.Device)
	case !p.Attach:
		return o2o.Radio{}, fmt.Sprintf("Waiting for the address %s to move from %s to %s; until then the kernel keeps the radio. Run `o2o setup`.",
			device.Addrs[0], r.Device, r.Interface)
	case !a.inBridge(p) || internal.Index == 0:
		return o2o.Radio{}, fmt.Sprintf("Waiting for Open vSwitch to add %s and %s to %s. If this lasts, see `ovs-vsctl show`.", r.Device, r.Interface, a.cfg.Bridge)
	case len(internal.Addrs) == 0:
		return o2o.Radio{}, fmt.Sprintf("Waiting for an IPv4 address on %s. Give it the router's mesh address.", r.Interface)
	}
	internal.Carrier = internal.Carrier && device.Carrier
	return o2o.Radio{Port: p.Port, Link: internal, MTU: min(device.MTU, internal.MTU)}, ""
}

func (a *agent) readyRadios() (ready []o2o.Radio) {
	for n, p := range a.layout().Pairs {
		if r, waiting := a.radio(a.cfg.Radios[n], p); waiting == "" {
			ready = append(ready, r)
		}
	}
	return ready
}
