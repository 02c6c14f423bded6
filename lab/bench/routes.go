package bench

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/lab"
	"o2o/ovs/openflow"
)

const (
	routeCount = 1000
	// steadyFor, in seconds, lets the heap settle and the lease be renewed many times.
	steadyFor = 65
)

// route returns the ith made-up route's destination.
func route(i int) netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{172, byte(16 + i/256), byte(i), 0}), 24)
}

// routes watches an agent that has 1,000 routes, a controller and traffic, and changes a route each second.
func routes(o Options) ([]figure, error) {
	var changes []time.Duration
	memory := figure{name: "Resident memory at 1,000 routes", unit: "MB", target: 20}
	forks := figure{name: "Forks in a second of steady state"}
	err := withRig(o.Programs, lab.Legacy, func(r *rig) error {
		if err := r.loadRoutes(routeCount); err != nil {
			return err
		}
		ping, err := r.Node("pc").StartPing(r.Node("server").Addr(), 10*time.Millisecond)
		if err != nil {
			return err
		}
		defer ping.Stop()
		pid := r.router.Agent.PID()
		before, err := readUsage(pid)
		if err != nil {
			return err
		}
		for i := range steadyFor {
			time.Sleep(time.Second)
			took, err := r.changeRoute(i)
			now, usageErr := readUsage(pid)
			if err := errors.Join(err, usageErr); err != nil {
				return err
			}
			changes = append(changes, took)
			memory.samples = append(memory.samples, float64(now.resident)/1e6)
			forks.samples = append(forks.samples, float64(now.forksSince(before)))
			before = now
		}
		return nil
	})
	return []figure{timing("Route change in the switch, at 1,000 routes", 10*time.Millisecond, changes), memory, forks}, err
}

func (r *rig) loadRoutes(count int) error {
	before, err := r.router.Status()
	if err != nil {
		return err
	}
	for i := range count {
		if err := r.router.SetRoute(route(i), r.Node("right").Addr(), 0); err != nil {
			return err
		}
	}
	_, err = r.router.WaitStatus(patience, "all routes in the switch", func(s lab.Status) bool {
		return s.SRAM.Used >= before.SRAM.Used+count
	})
	return err
}

func changed(i int) netip.Prefix { return route(i / 3 * 37 % routeCount) }

// routeChange returns the ith change. In turn they give a route another next hop, delete it, and add it again.
func (r *rig) routeChange(i int) func() error {
	dst := changed(i)
	return []func() error{
		func() error { return r.router.SetRoute(dst, r.Node("left").Addr(), 0) },
		func() error {
			return r.router.Netlink.RouteDel(&netlink.Route{Dst: &net.IPNet{IP: dst.Addr().AsSlice(), Mask: net.CIDRMask(dst.Bits(), 32)}})
		},
		func() error { return r.router.SetRoute(dst, r.Node("right").Addr(), 0) },
	}[i%3]
}

// changeRoute makes the ith change, and times it until the switch's rule has followed.
func (r *rig) changeRoute(i int) (time.Duration, error) {
	dst := changed(i)
	took, err := r.observer.timeChange(openflow.FlowStatsRequest{
		Table: tableSRAM,
		Match: openflow.Match{openflow.FieldEthType.Is(openflow.EthTypeIPv4), openflow.FieldIPv4Dst.In(dst)},
	}, 0, r.routeChange(i))
	if err != nil {
		return 0, fmt.Errorf("the rule for %s: %w", dst, err)
	}
	return took, nil
}
