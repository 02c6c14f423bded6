package agent

import (
	"fmt"
	"slices"

	"o2o/agent/internal/plain"
	"o2o/agent/internal/revive"
	"o2o/agent/status"
	"o2o/ovs"
)

// fallback is the router's way of doing without Open vSwitch.
type fallback struct {
	daemons *revive.Watcher
	bypass  plain.Bypass

	state  revive.State
	joined int
	err    error
}

// followDaemons makes the router a plain one while nothing runs the bridge.
func (a *agent) followDaemons() {
	f := &a.fallback
	f.state = f.daemons.State()
	if !f.state.Plain || a.sw != nil {
		f.bypass.Part()
		if f.joined > 0 {
			a.Log.Info("Open vSwitch is back")
		}
		f.joined, f.err = 0, nil
		return
	}
	// An internal port that has never been there has no address, and so nothing to keep working.
	pairs := slices.DeleteFunc(a.layout().Pairs, func(p ovs.Pair) bool {
		_, exists := a.view.Link(p.Interface)
		return !p.Attach || !exists && a.bridge.internal[p.Interface].index == 0
	})
	f.joined, f.err = f.bypass.Join(pairs, a.cfg.Datapath == "netdev")
}

func (a *agent) describeFallback(s *status.Status) {
	f := &a.fallback
	if f.err != nil {
		s.Warnings = slices.Insert(s.Warnings, 0, fmt.Sprintf("%s, and a radio cannot be used without it (%v). %s", f.state.Cause, f.err, f.state.Outlook))
	}
	if f.joined == 0 {
		return
	}
	s.Plain, s.Reason = true, "the router is a plain one, since "+f.state.Cause
	s.Warnings = slices.Insert(s.Warnings, 0, fmt.Sprintf("This is a plain OLSR router for now, because %s. %s", f.state.Cause, f.state.Outlook))
	for i, r := range s.Radios {
		if device, _ := a.view.Link(r.Device); f.err == nil && device.Carrier && r.Address != "" {
			s.Radios[i].State = status.RadioUp
		}
	}
}
