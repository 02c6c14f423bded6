package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"o2o/agent/internal/shape"
	"o2o/agent/internal/telemetry"
	"o2o/agent/relay"
	"o2o/agent/status"
	"o2o/internal/bitrate"
	"o2o/o2o"
	"o2o/olsr"
)

// This file feeds the parts that work beside the loop: the meter, the shaper and calls.

func (a *agent) subject() telemetry.Subject {
	s := telemetry.Subject{Battery: a.cfg.Battery, WeakSignal: a.cfg.WeakSignal}
	ports := map[int]uint16{} // by the index of the internal port
	for n, r := range a.cfg.Radios {
		device, exists := a.view.Link(r.Device)
		internal, _ := a.view.Link(r.Interface)
		if exists && len(internal.Addrs) > 0 {
			ports[internal.Index] = uint16(o2o.RadioPort(n))
			s.Radios = append(s.Radios, telemetry.Radio{
				Device: r.Device, Index: device.Index, Port: ports[internal.Index], Addr: internal.Addrs[0].Addr(), Rate: uint32(r.Rate / bitrate.Kbit),
			})
		}
	}
	s.Neighbours = knownNeighbours(a.traffic.neighbours, a.view.Neighbours, ports)
	if session := a.control.session; session != nil {
		if reports := session.Reports(); reports != nil {
			s.Listener = reports
		}
	}
	return s
}

// knownNeighbours lists all with a MAC: first those that we follow, then those that only the kernel knows.
func knownNeighbours(followed []olsr.Neighbour, kernel map[olsr.Hop]olsr.Resolved, ports map[int]uint16) (list []telemetry.Neighbour) {
	listed := map[olsr.Hop]bool{}
	add := func(hop olsr.Hop, mac olsr.MAC) {
		if port, ok := ports[hop.Link]; ok && mac != (olsr.MAC{}) && !listed[hop] {
			listed[hop], list = true, append(list, telemetry.Neighbour{Addr: hop.Addr, MAC: mac, Port: port})
		}
	}
	for _, n := range followed {
		add(n.Hop, n.MAC)
	}
	byAddress := func(a, b olsr.Hop) int { return cmp.Or(a.Addr.Compare(b.Addr), cmp.Compare(a.Link, b.Link)) }
	for _, hop := range slices.SortedFunc(maps.Keys(kernel), byAddress) {
		add(hop, kernel[hop].MAC)
	}
	return list
}

func (a *agent) shaping() (w shape.Wanted) {
	for _, r := range a.cfg.Radios {
		if device, _ := a.view.Link(r.Device); r.Rate > 0 && device.MAC != (olsr.MAC{}) {
			w.Radios = append(w.Radios, shape.Radio{Device: r.Device, Index: device.Index, MTU: device.MTU, Rate: r.Rate, Replace: r.ReplaceQdisc})
		}
	}
	if len(w.Radios) == 0 {
		return w
	}
	w.Userspace = a.cfg.Datapath == "netdev"
	for _, c := range a.cfg.Controllers {
		w.Controllers = append(w.Controllers, shape.Controller{Prefix: netip.PrefixFrom(c.Addr(), 32), Port: c.Port()})
	}
	for _, p := range a.cfg.Discover {
		w.Controllers = append(w.Controllers, shape.Controller{Prefix: p, Port: uint16(a.cfg.DiscoverPort)})
	}
	if a.control.session != nil {
		w.Queues = a.control.session.Queues()
	}
	return w
}

// passCall runs outside the loop.
func (a *agent) passCall(ctx context.Context, body []byte) (answer []byte, err error) {
	err = relay.ErrNoController
	if r := a.relay.Load(); r != nil {
		answer, err = r.Call(ctx, body)
	}
	if errors.Is(err, relay.ErrNoController) || errors.Is(err, relay.ErrNoCalls) {
		err = status.NotPassed(fmt.Errorf("%w, so the traffic goes by OLSR", err))
	}
	return answer, err
}

// describeExtras adds the meter's and the shaper's part to a status that has the radios and neighbours.
func (a *agent) describeExtras(s *status.Status) {
	reading, shaped := a.meter.Reading(), a.shaper.State()
	s.System = status.System{CPUPercent: int(reading.CPU), MemoryPercent: int(reading.Memory)}
	if reading.HasBattery {
		s.System.BatteryPercent = new(int(reading.Battery))
	}
	interfaces := map[uint16]string{}
	for n, r := range a.cfg.Radios {
		radio := &s.Radios[n]
		load := reading.Loads[uint16(radio.Port)]
		radio.Rate, radio.Shaped, radio.RxRate, radio.TxRate = int64(r.Rate), slices.Contains(shaped.Shaped, r.Device), int64(load.Rx), int64(load.Tx)
		interfaces[uint16(radio.Port)] = r.Interface
	}
	for _, l := range reading.Links {
		if l.Signal == 0 && l.BitRate == 0 {
			continue
		}
		address := l.Addr.String()
		if i := slices.IndexFunc(s.Neighbours, func(n status.Neighbour) bool { return n.Address == address && n.Interface == interfaces[l.Port] }); i >= 0 {
			n := &s.Neighbours[i]
			n.SignalDBm, n.BitRate, n.Weak = int(l.Signal), int64(l.BitRate)*int64(bitrate.Kbit), l.Weak
		}
	}
	s.Queues = []status.Queue{}
	for _, q := range shaped.Queues {
		s.Queues = append(s.Queues, status.Queue(q))
	}
	s.Warnings = append(s.Warnings, shaped.Warnings...)
	if reading.BatteryProblem != "" {
		s.Warnings = append(s.Warnings, fmt.Sprintf("The battery's file %s %s, so the level is not followed. Check option battery, and what writes the file.",
			a.cfg.Battery, reading.BatteryProblem))
	}
}
