package agent

import (
	"fmt"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/agent/config"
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
		if f.bypass.HoldsTaps() {
			defer a.handOver()()
		}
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
	if taps := f.daemons.TakeTaps(); len(taps) > 0 {
		defer a.handOver()()
		f.bypass.Close()
		for _, tap := range taps {
			_ = tap.Close()
		}
	}
	f.joined, f.err = f.bypass.Join(pairs, a.cfg.Datapath == "netdev")
}

// handOver keeps olsrd from seeing the moment in which tap devices change hands and have no carrier. It would
// forget all that it knows on them. The function that it returns waits for the carriers, and lets olsrd go on.
func (a *agent) handOver() (done func()) {
	const within, every = 500 * time.Millisecond, 5 * time.Millisecond
	resume := a.olsrd.daemon.Pause()
	lacksCarrier := func(r config.Radio) bool {
		link, err := netlink.LinkByName(r.Interface)
		return err == nil && link.Attrs().RawFlags&(unix.IFF_UP|unix.IFF_LOWER_UP) == unix.IFF_UP
	}
	return func() {
		defer resume()
		for end := time.Now().Add(within); a.olsrd.daemon.Runs() && slices.ContainsFunc(a.cfg.Radios, lacksCarrier) && time.Now().Before(end); {
			time.Sleep(every)
		}
	}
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
