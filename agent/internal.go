package agent

import (
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/agent/config"
	"o2o/o2o"
	"o2o/olsr"
)

// offAfter rides out a reload of the wireless configuration.
const offAfter = 2 * time.Second

// internalPort is what the agent has done to one.
type internalPort struct {
	index    int       // of the device that it brought up
	offSince time.Time // of its radio
	lowered  bool
}

// switchInternalPorts brings each new internal port up, once: after that it is
// the operator's.
//
// But a routing daemon cannot see through it that the radio is switched off, and
// would send there until its links time out, for up to minutes. So while another
// radio is on, the port follows its radio down. With no other radio there is
// nothing to gain, and a port left down by a killed agent would strand the router.
func (a *agent) switchInternalPorts() {
	on := func(r config.Radio) bool {
		device, _ := a.view.Link(r.Device)
		return device.Up
	}
	for n, r := range a.cfg.Radios {
		l, exists := a.view.Link(r.Interface)
		// While Open vSwitch sets a port up, it writes back the flags that it read before.
		if !exists || a.bridge.running != nil || !a.hasPort(o2o.InternalPort(o2o.RadioPort(n)), r.Interface) {
			continue
		}
		p := a.bridge.internal[l.Name]
		if on(r) || !slices.ContainsFunc(a.cfg.Radios, on) {
			p.offSince = time.Time{}
		} else if p.offSince.IsZero() {
			p.offSince = time.Now()
		}
		switch off := !p.offSince.IsZero() && a.due(p.offSince.Add(offAfter)); {
		case p.index != l.Index, p.lowered && !off:
			p.index, p.lowered = l.Index, false
			a.setLink(l, netlink.LinkSetUp)
		case off && l.Up && !p.lowered:
			p.lowered = true
			a.Log.Infof("%s is off; taking %s down so that OLSR routes around it", r.Device, l.Name)
			a.setLink(l, netlink.LinkSetDown)
		}
		a.bridge.internal[l.Name] = p
	}
}

// raiseLowered is for the exit, after which nobody would.
func (a *agent) raiseLowered() {
	for name, p := range a.bridge.internal {
		if p.lowered {
			a.setLink(olsr.Link{Index: p.index, Name: name}, netlink.LinkSetUp)
		}
	}
}

func (a *agent) setLink(l olsr.Link, set func(netlink.Link) error) {
	if err := set(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: l.Index}}); err != nil {
		a.Log.WithError(err).Warnf("cannot switch %s", l.Name)
	}
}
