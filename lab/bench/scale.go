package bench

import (
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/lab"
	"o2o/ovs/openflow"
)

const (
	// The targets hold at targetRoutes. The largest size just fits the SRAM beside the rig's own routes.
	fewRoutes, targetRoutes, manyRoutes = 2500, 10_000, 19_900

	scaleRounds   = 3
	changesPerRig = 12
	idleSpan      = 10 * time.Second
	// settle keeps the tail of one step's work out of the next.
	settle = 300 * time.Millisecond
)

// cost is the samples at one size.
type cost struct {
	burst, start, change, peak []float64
	// The CPU time tells whose work a delay is.
	agentCPU, switchCPU          []float64
	idle, switchIdle, switchPeak []float64
}

// scale measures the agent at several sizes of table. They take turns, so that a busy spell of the machine hits all alike.
func scale(o Options) ([]figure, error) {
	sizes := []int{fewRoutes, 5000, targetRoutes, manyRoutes}
	costs := map[int]*cost{}
	for range scaleRounds {
		for _, size := range sizes {
			if costs[size] == nil {
				costs[size] = &cost{}
			}
			if err := withRig(o.Programs, lab.Legacy, func(r *rig) error { return r.weigh(size, costs[size]) }); err != nil {
				return nil, fmt.Errorf("at %d routes: %w", size, err)
			}
		}
	}
	var figures []figure
	for _, row := range []struct {
		name, unit string
		target     float64
		samples    func(*cost) []float64
	}{
		{"Load in a burst", "ms", 1000, func(c *cost) []float64 { return c.burst }},
		{"Load at the start", "ms", 1000, func(c *cost) []float64 { return c.start }},
		{"One change", "ms", 10, func(c *cost) []float64 { return c.change }},
		{"Agent's CPU per change", "ms", 10, func(c *cost) []float64 { return c.agentCPU }},
		{"Peak memory", "MB", 40, func(c *cost) []float64 { return c.peak }},
	} {
		for _, size := range sizes {
			f := figure{name: fmt.Sprintf("%s, %d routes", row.name, size), unit: row.unit, target: row.target, samples: row.samples(costs[size])}
			if size != targetRoutes {
				f.remark = noTarget
			}
			figures = append(figures, f)
		}
		figures = append(figures, growth(row.samples(costs[fewRoutes]), row.samples(costs[manyRoutes])))
	}
	at, c := fmt.Sprintf(", %d routes", targetRoutes), costs[targetRoutes]
	return append(figures,
		figure{name: "Idle CPU" + at, unit: "%", target: 1, samples: c.idle},
		figure{name: "ovs-vswitchd: CPU per change" + at, unit: "ms", remark: noTarget, samples: c.switchCPU},
		figure{name: "ovs-vswitchd: idle CPU" + at, unit: "%", remark: noTarget, samples: c.switchIdle},
		figure{name: "ovs-vswitchd: peak memory" + at, unit: "MB", remark: noTarget, samples: c.switchPeak},
	), nil
}

// growth holds a cost to growing no faster than the table.
func growth(few, many []float64) figure {
	return figure{
		name: fmt.Sprintf("  growth from %d to %d routes", fewRoutes, manyRoutes), unit: "x",
		target: float64(manyRoutes) / fewRoutes, samples: []float64{median(many) / median(few)},
	}
}

// weigh adds a rig's samples to c.
func (r *rig) weigh(size int, c *cost) error {
	want, err := r.observer.countSRAM()
	if want += size; err != nil {
		return err
	}
	took, err := r.observer.timeFill(want, func() error { return r.addRoutes(size) })
	if err != nil {
		return err
	}
	c.burst = append(c.burst, milliseconds(took))
	if err := r.changes(c); err != nil {
		return err
	}
	if size == targetRoutes {
		if err := r.idle(c); err != nil {
			return err
		}
	}
	running, err := peakMemory(r.router.Agent)
	if err := errors.Join(err, r.router.Agent.Stop()); err != nil {
		return err
	}
	// A stopped agent leaves its rules, which would hide when the next one has written them.
	if _, err := r.router.Run("ovs-ofctl", "del-flows", lab.Bridge, fmt.Sprint("table=", tableSRAM)); err != nil {
		return err
	}
	if took, err = r.observer.timeFill(want, r.router.Agent.Start); err != nil {
		return err
	}
	if _, err := r.router.WaitMode(lab.SDN, patience); err != nil {
		return err
	}
	started, err := peakMemory(r.router.Agent)
	c.start, c.peak = append(c.start, milliseconds(took)), append(c.peak, max(running, started))
	return err
}

// addRoutes writes the first count made-up routes, one message each, as fast as the kernel takes them.
func (r *rig) addRoutes(count int) error {
	link, err := r.router.Netlink.LinkByName("mesh0")
	via := r.Node("right").Addr().AsSlice()
	for i := 0; i < count && err == nil; i++ {
		dst := route(i)
		err = r.router.Netlink.RouteAdd(&netlink.Route{
			Dst: &net.IPNet{IP: dst.Addr().AsSlice(), Mask: net.CIDRMask(dst.Bits(), 32)}, Gw: via,
			LinkIndex: link.Attrs().Index, Flags: int(netlink.FLAG_ONLINK), Priority: 2, Protocol: unix.RTPROT_BOOT,
		})
	}
	return err
}

func (r *rig) changes(c *cost) error {
	time.Sleep(settle)
	agent, vswitchd, err := r.cpuDuring(func() error {
		for i := range changesPerRig {
			took, err := r.changeRoute(i)
			if err != nil {
				return err
			}
			c.change = append(c.change, milliseconds(took))
			time.Sleep(50 * time.Millisecond)
		}
		return nil
	})
	c.agentCPU = append(c.agentCPU, milliseconds(agent)/changesPerRig)
	c.switchCPU = append(c.switchCPU, milliseconds(vswitchd)/changesPerRig)
	return err
}

// idle measures the share of one core that the agent and the switch use with a controller and no traffic.
func (r *rig) idle(c *cost) error {
	time.Sleep(settle)
	agent, vswitchd, cpuErr := r.cpuDuring(func() error {
		time.Sleep(idleSpan)
		return nil
	})
	peak, err := peakMemory(r.router.Switch)
	c.idle = append(c.idle, 100*float64(agent)/float64(idleSpan))
	c.switchIdle = append(c.switchIdle, 100*float64(vswitchd)/float64(idleSpan))
	c.switchPeak = append(c.switchPeak, peak)
	return errors.Join(cpuErr, err)
}

func (r *rig) cpuDuring(f func() error) (agent, vswitchd time.Duration, err error) {
	read := func(p *lab.Process) time.Duration {
		t, readErr := cpuTime(p)
		err = errors.Join(err, readErr)
		return t
	}
	agent, vswitchd = read(r.router.Agent), read(r.router.Switch)
	err = errors.Join(err, f())
	agent, vswitchd = read(r.router.Agent)-agent, read(r.router.Switch)-vswitchd
	return agent, vswitchd, err
}

// cpuTime reads the clock of clock_getcpuclockid(3), which is far finer than the ticks in /proc.
func cpuTime(p *lab.Process) (time.Duration, error) {
	const schedulerClock = 2
	pid := p.PID()
	if pid == 0 { // which would name our own clock
		return 0, fmt.Errorf("%s has ended", p)
	}
	var t unix.Timespec
	err := unix.ClockGettime(^int32(pid)<<3|schedulerClock, &t)
	return time.Duration(t.Nano()), err
}

// peakMemory returns the most that the process has had resident, in MB.
func peakMemory(p *lab.Process) (float64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	var kibibytes float64
	if _, rest, _ := strings.Cut(string(text), "VmHWM:"); err == nil {
		_, err = fmt.Sscan(rest, &kibibytes)
	}
	if err != nil {
		return 0, fmt.Errorf("the peak memory of %s: %w", p, err)
	}
	return kibibytes * 1024 / 1e6, nil
}

// countSRAM returns the number of rules in the SRAM. Unlike a list of them, it costs the switch the same at any size.
func (o *observer) countSRAM() (rules int, err error) {
	err = o.ask(openflow.Multipart{Topic: openflow.TopicTable}, func(m openflow.Multipart) error {
		tables, err := m.Tables()
		for _, t := range tables {
			if t.Table == tableSRAM {
				rules = int(t.Rules)
			}
		}
		return err
	})
	return rules, err
}

// timeFill returns the time from the start of cause until the SRAM is seen to hold want rules.
func (o *observer) timeFill(want int, cause func() error) (time.Duration, error) {
	if have, err := o.countSRAM(); err != nil || have == want {
		return 0, errors.Join(err, errors.New("the SRAM is not seen to lack any rule"))
	}
	start := time.Now()
	if err := cause(); err != nil {
		return 0, err
	}
	for {
		have, err := o.countSRAM()
		if err != nil || have == want {
			return time.Since(start), err
		}
		if time.Since(start) > patience {
			return 0, fmt.Errorf("the SRAM has %d rules after %s, not %d", have, patience, want)
		}
		time.Sleep(2 * time.Millisecond)
	}
}
