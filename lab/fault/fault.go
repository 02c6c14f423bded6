// Package fault holds the faults that a router must recover from, for tests, benchmarks and scenarios alike.
package fault

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"o2o/lab"
	"o2o/o2o"
)

// A Step is something done to a router.
type Step func(*lab.Node) error

// A Fault is harm done to one router.
type Fault struct {
	Name string
	// Victim is the kind of router that it strikes.
	Victim lab.Kind
	// Prepare, if not nil, comes before Trigger. Recovery can begin with Trigger, and is timed from its start.
	Prepare, Trigger Step
	// Lengthy says that Prepare takes the lab seconds on a busy machine, during which the router forwards.
	Lengthy bool
	// Undo is nil unless the fault lasts until then.
	Undo Step
	// EndsAgent says that the agent's process ends, so that the kernel is left to forward.
	EndsAgent bool
	// Target, unless it is 0, is how long recovery may take in place of the usual 3 s.
	Target time.Duration
}

// Recoveries returns the faults after which forwarding must come back by itself.
// A hung daemon needs a node with Revives.
func Recoveries() []Fault {
	return []Fault{
		{Name: "all flows deleted", Victim: lab.Hybrid, Trigger: deleteFlows},
		{Name: "vswitchd killed", Victim: lab.Hybrid, Prepare: killSwitch, Trigger: (*lab.Node).StartOVS},
		{Name: "ovsdb-server killed", Victim: lab.Hybrid, Prepare: killDatabase, Trigger: (*lab.Node).StartOVS},
		{Name: "both OVS daemons killed", Victim: lab.Hybrid, Prepare: steps(killDatabase, killSwitch), Trigger: (*lab.Node).StartOVS},
		{Name: "vswitchd hung", Victim: lab.Hybrid, Trigger: freezeSwitch, Target: 8 * time.Second},
		{Name: "radio recreated", Victim: lab.Hybrid, Trigger: recreateRadio(slices.Clone)},
		{Name: "radio recreated, new MAC", Victim: lab.Hybrid, Trigger: recreateRadio(nextMAC)},
		{Name: "neighbour's MAC changed", Victim: lab.Legacy, Trigger: changeMAC},
		{Name: "netlink overflow", Victim: lab.Hybrid, Prepare: loseEvents, Lengthy: true, Trigger: thawAgent},
		{
			Name: "agent gone, OVS restarted", Victim: lab.Hybrid, EndsAgent: true,
			Prepare: steps(killAgent, killDatabase, killSwitch), Trigger: (*lab.Node).StartOVS, Undo: startAgent,
		},
	}
}

// Outages returns the faults that take an agent away for a while.
func Outages() []Fault {
	return []Fault{
		{Name: "agent frozen", Victim: lab.Hybrid, Trigger: freezeAgent, Undo: thawAgent},
		{Name: "agent killed", Victim: lab.Hybrid, EndsAgent: true, Trigger: killAgent, Undo: startAgent},
	}
}

// KilledWhileAsking kills the agent of LineTopology's router while a rule sends all that is for the server to the controller.
func KilledWhileAsking() Fault {
	ask := func(n *lab.Node) error {
		_, err := n.Run("ovs-ofctl", "add-flow", lab.Bridge, fmt.Sprintf("table=%d,priority=65535,ip,nw_dst=192.168.3.0/24,actions=controller", o2o.TableTCAM))
		return err
	}
	return Fault{
		Name: "agent killed while a rule asks", Victim: lab.Hybrid, EndsAgent: true,
		Prepare: ask, Trigger: killAgent, Undo: startAgent, Target: 500 * time.Millisecond,
	}
}

// Strike prepares and triggers the fault.
func (f Fault) Strike(n *lab.Node) error { return steps(f.Prepare, f.Trigger)(n) }

// steps joins steps, of which some may be nil. The first error ends them.
func steps(list ...Step) Step {
	return func(n *lab.Node) error {
		for _, step := range list {
			if step == nil {
				continue
			}
			if err := step(n); err != nil {
				return err
			}
		}
		return nil
	}
}

// kill insists on a running process: otherwise a fault and its repair would hide a crash.
func kill(p *lab.Process) error {
	if p.PID() == 0 {
		return errors.New(p.String() + " had ended by itself")
	}
	return p.Kill()
}

func killSwitch(n *lab.Node) error   { return kill(n.Switch) }
func freezeSwitch(n *lab.Node) error { return n.Switch.Freeze() }
func killDatabase(n *lab.Node) error { return kill(n.DB) }
func killAgent(n *lab.Node) error    { return kill(n.Agent) }
func startAgent(n *lab.Node) error   { return n.Agent.Start() }
func freezeAgent(n *lab.Node) error  { return n.Agent.Freeze() }
func thawAgent(n *lab.Node) error    { return n.Agent.Thaw() }

func deleteFlows(n *lab.Node) error {
	_, err := n.Run("ovs-ofctl", "del-flows", lab.Bridge)
	return err
}

// nextMAC changes a byte that is 0 in all of the lab's MACs, so the result is no other radio's.
func nextMAC(mac net.HardwareAddr) net.HardwareAddr {
	mac = slices.Clone(mac)
	mac[1]++
	return mac
}

func recreateRadio(mac func(old net.HardwareAddr) net.HardwareAddr) Step {
	return func(n *lab.Node) error {
		link, err := n.Netlink.LinkByName("wlan0")
		if err != nil {
			return err
		}
		return n.RecreateRadio(0, mac(link.Attrs().HardwareAddr), nil)
	}
}

// changeMAC tells nobody: Linux sends no ARP for it by default.
func changeMAC(n *lab.Node) error {
	link, err := n.Netlink.LinkByName("mesh0")
	if err != nil {
		return err
	}
	return n.Netlink.LinkSetHardwareAddr(link, nextMAC(link.Attrs().HardwareAddr))
}
