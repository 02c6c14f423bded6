package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"o2o/lab"
	"o2o/ovs/openflow"
)

// rig is the lab of all benchmarks, with the hybrid router in SDN mode and a controller two hops away:
//
//	pc --- left --- [router] --- right --- server
//	                               |
//	                              ctl
type rig struct {
	*lab.Lab
	router     *lab.Node
	controller *lab.Process
	observer   *observer
}

// withRig runs f on a rig of its own, whose left and right are of the kind outer. The agent holds off
// a controller that has failed before, so samples that share an agent would not be alike.
func withRig(programs lab.Programs, outer lab.Kind, f func(*rig) error) error {
	l, err := lab.Start(lab.Topology{
		Routing: lab.Static,
		Options: map[string]string{"controller": "10.0.0.100"},
		Nodes: []lab.NodeSpec{
			{Name: "left", Kind: outer, LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "router"},
			{Name: "right", Kind: outer, LAN: netip.MustParsePrefix("192.168.3.1/24")},
			{Name: "ctl", Kind: lab.Legacy, Radios: []lab.Radio{{Address: netip.MustParsePrefix("10.0.0.100/16")}}},
			{Name: "pc", Kind: lab.Host, Router: "left"},
			{Name: "server", Kind: lab.Host, Router: "right"},
		},
		Links: lab.Chain("left", "router", "right", "ctl"),
	}, programs)
	if err != nil {
		return err
	}
	r := &rig{Lab: l, router: l.Node("router")}
	if err = r.start(); err == nil {
		err = errors.Join(f(r), r.observer.close())
	}
	if err != nil {
		err = fmt.Errorf("%w\n%s", err, l.Logs(8))
	}
	return errors.Join(err, l.Close())
}

func (r *rig) start() (err error) {
	if r.controller, err = r.Node("ctl").StartTestController("--normal"); err != nil {
		return err
	}
	if err := r.WaitReady(patience); err != nil {
		return err
	}
	for _, n := range r.Nodes {
		if n.Kind != lab.Hybrid {
			continue
		}
		if _, err := n.WaitStatus(patience, "the controller's first rule", func(s lab.Status) bool {
			return s.Mode == lab.SDN && s.TCAM.Used > 0
		}); err != nil {
			return err
		}
	}
	if err := r.Node("pc").WaitReach(r.Node("server").Addr(), patience); err != nil {
		return err
	}
	r.observer, err = observe(r.router.ManagementSocket())
	return err
}

// flip times how long after the start of cause the switch's gate changes, and checks that it was for mode.
func (r *rig) flip(cause func() error, mode string) (time.Duration, error) {
	took, err := r.observer.timeChange(openflow.FlowStatsRequest{Table: tableGate}, time.Millisecond, cause)
	if err != nil {
		return 0, fmt.Errorf("the gate: %w", err)
	}
	_, err = r.router.WaitMode(mode, 100*time.Millisecond)
	return took, err
}

// sample takes count timings, each on a fresh rig.
func sample(programs lab.Programs, outer lab.Kind, count int, measure func(r *rig, i int) (time.Duration, error)) ([]time.Duration, error) {
	samples := make([]time.Duration, count)
	for i := range samples {
		if err := withRig(programs, outer, func(r *rig) (err error) {
			samples[i], err = measure(r, i)
			return err
		}); err != nil {
			return nil, err
		}
	}
	return samples, nil
}
