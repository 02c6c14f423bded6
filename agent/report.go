package agent

import (
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"o2o/agent/status"
	"o2o/emergency"
	"o2o/o2o"
	"o2o/olsr"
)

const (
	// askWithin is how long a status request waits for a loop that is busy with the switch.
	askWithin = time.Second
	// repeatAfter keeps a warning that comes and goes out of the log.
	repeatAfter = 10 * time.Minute
)

// reports is what the agent has told the log and the status socket.
type reports struct {
	requests chan chan<- status.Status
	latest   *atomic.Pointer[status.Status]

	started time.Time
	change  emergency.Change // the latest that was logged
	changes int
	logged  map[string]time.Time // when each warning last held
}

func newReports() reports {
	return reports{started: time.Now(), requests: make(chan chan<- status.Status), latest: new(atomic.Pointer[status.Status]), logged: map[string]time.Time{}}
}

func (r *reports) publish(s status.Status) status.Status {
	r.latest.Store(&s)
	return s
}

// ask runs outside the loop.
func (r *reports) ask() status.Status {
	answer, timeout := make(chan status.Status, 1), time.After(askWithin)
	for requests := r.requests; ; requests = nil {
		select {
		case requests <- answer:
		case s := <-answer:
			return s
		case <-timeout:
			s := *r.latest.Load()
			s.Warnings = append(slices.Clip(s.Warnings),
				"The agent is waiting for Open vSwitch to answer, so this status is not fresh. If that lasts, restart Open vSwitch.")
			return s
		}
	}
}

// logChanges logs new modes at once, and new warnings at each check.
func (a *agent) logChanges(check bool) {
	r := &a.reports
	changes := a.control.machine.Changes()
	for _, c := range changes[max(slices.Index(changes, r.change), 0)+1:] {
		r.changes++
		if entry := a.Log.WithField("reason", c.Reason); c.Mode == emergency.SDN {
			entry.Info("mode changed to sdn")
		} else {
			entry.Warn("mode changed to emergency")
		}
	}
	r.change = changes[len(changes)-1]
	if !check {
		return
	}
	s := r.publish(a.status())
	if time.Since(r.started) < checkEvery { // all is missing, only because we have just started
		return
	}
	now := time.Now()
	a.logRepairs(s.Repair, now)
	maps.DeleteFunc(r.logged, func(_ string, held time.Time) bool { return now.Sub(held) > repeatAfter })
	for _, warning := range s.Warnings {
		if _, logged := r.logged[warning]; !logged {
			a.Log.Warn(warning)
		}
		r.logged[warning] = now
	}
}

func (a *agent) status() status.Status {
	machine := a.control.machine
	latest := machine.Latest()
	s := status.Status{
		Version: a.Version, Mode: latest.Mode, Since: latest.At, Reason: latest.Reason, ModeChanges: a.reports.changes,
		TCAM: status.TCAM{Size: a.cfg.TCAMSize}, SRAM: status.SRAM{Size: o2o.MaxSRAM},
		Radios: a.radioStatus(), Neighbours: a.neighbourStatus(), Controllers: []status.Candidate{},
	}
	if len(a.cfg.Controllers)+len(a.cfg.Discover) == 0 {
		s.Reason = "no controller is configured"
	}
	if latest.Mode == emergency.SDN {
		s.Controller = status.Controller{Address: machine.Master().String(), RoundTripMS: milliseconds(a.control.session.State().RoundTrip), TLS: a.cfg.TLS != ""}
	}
	for _, c := range machine.Candidates() {
		candidate := status.Candidate{Address: c.Addr.String(), Problem: c.Problem, Unfit: c.Unfit, RoundTripMS: milliseconds(c.RoundTrip), Discovered: !slices.Contains(a.cfg.Controllers, c.Addr)}
		if time.Now().Before(c.HeldUntil) {
			candidate.HeldUntil = c.HeldUntil
		}
		s.Controllers = append(s.Controllers, candidate)
	}
	for _, c := range machine.Changes() {
		s.Changes = append(s.Changes, status.Change(c))
	}
	if sw := a.sw; sw != nil && sw.plan.SRAM != nil {
		s.TCAM.Used, s.TCAM.Kept, s.TCAM.KeptUntil = sw.tcamUsed, len(a.control.tcam.kept), a.control.tcam.keepUntil
		s.SRAM.Used, s.PacketIn = sw.plan.SRAM.Len(), status.PacketIn(sw.relay.Counters())
	}
	s.Warnings = append([]string{}, slices.Concat(a.switchWarnings(), a.radioWarnings(), a.linkWarnings(), a.controlWarnings(s))...) // never null in JSON
	a.describeExtras(&s)
	a.describeProgram(&s)
	a.describeExit(&s)
	a.describeRepair(&s)
	a.describeFirewall(&s)
	a.describeFallback(&s)
	return s
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func (a *agent) radioStatus() []status.Radio {
	radios := make([]status.Radio, len(a.cfg.Radios))
	for n, p := range a.layout().Pairs {
		device, _ := a.view.Link(p.Device)
		radios[n] = status.Radio{Device: p.Device, Interface: p.Interface, Port: p.Port, State: status.RadioUp}
		if l, _ := a.view.Link(p.Interface); len(l.Addrs) > 0 {
			radios[n].Address = l.Addrs[0].String()
		}
		if r, waiting := a.radio(a.cfg.Radios[n], p); waiting != "" {
			radios[n].State = status.RadioWaiting
		} else if !device.Carrier || !r.Link.Up {
			radios[n].State = status.RadioDown
		}
	}
	return radios
}

func (a *agent) neighbourStatus() []status.Neighbour {
	list := []status.Neighbour{}
	if a.sw == nil {
		return list
	}
	for _, n := range a.traffic.neighbours {
		i := slices.IndexFunc(a.sw.plan.Radios, func(r o2o.Radio) bool { return r.Link.Index == n.Link })
		entry := status.Neighbour{
			Address: n.Addr.String(), Interface: a.sw.plan.Radios[i].Link.Name, State: n.State.String(), Steered: a.traffic.uses[n.Hop] == olsr.Steered,
		}
		if n.MAC != (olsr.MAC{}) {
			entry.MAC = n.MAC.String()
		} else if slices.ContainsFunc(a.sw.plan.Neighbours, func(up o2o.Neighbour) bool { return up.Addr == n.Addr }) {
			continue // looked for on every radio, and found on another
		}
		list = append(list, entry)
	}
	return list
}
