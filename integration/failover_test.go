package integration_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
	"o2o/lab/scenario"
)

// underPing runs f while pc pings server, and fails the test if a ping is lost or duplicated.
// Calling flow lets some more pings through, so that each state that f makes carries traffic.
func underPing(t *testing.T, l *lab.Lab, f func(flow func())) {
	t.Helper()
	ping, err := l.Node("pc").StartPing(l.Node("server").Addr(), 2*time.Millisecond)
	labtest.Must(t, err)
	defer func() {
		result := ping.Stop()
		t.Log(result)
		if err := result.Err(); err != nil {
			t.Error(err)
		}
	}()
	flow := func() {
		t.Helper()
		labtest.Must(t, ping.WaitReplies(100, labtest.Patience))
	}
	flow()
	f(flow)
	flow()
}

func waitAllInMode(t *testing.T, l *lab.Lab, mode string) {
	t.Helper()
	for _, n := range l.Nodes {
		if n.Kind == lab.Hybrid {
			_, err := n.WaitMode(mode, labtest.Patience)
			labtest.Must(t, err)
		}
	}
}

// controlledLine is meshLine in SDN mode, under an ovs-testcontroller beside b.
func controlledLine(t *testing.T, options map[string]string, controllerArgs ...string) (*lab.Lab, *lab.Process) {
	t.Helper()
	topology := meshLine(lab.Speaker)
	topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: "ctl", Kind: lab.Legacy})
	topology.Links = append(topology.Links, lab.Link{A: "b", B: "ctl"})
	topology.Options = map[string]string{"controller": "10.0.0.6"}
	maps.Copy(topology.Options, options)
	l := labtest.Start(t, topology)
	waitTransitInOVS(t, l, l.Node("b"))
	if controllerArgs == nil {
		controllerArgs = []string{"--normal"}
	}
	controller, err := l.Node("ctl").StartTestController(controllerArgs...)
	labtest.Must(t, err)
	waitAllInMode(t, l, lab.SDN)
	return l, controller
}

func TestNoPingLostAcrossModeFlips(t *testing.T) {
	l, controller := controlledLine(t, map[string]string{"probe_interval": "300ms", "dead_after": "1500ms"})
	underPing(t, l, func(flow func()) {
		for _, step := range []struct {
			do   func() error
			mode string
		}{
			{controller.Kill, lab.Emergency},
			{controller.Start, lab.SDN},
			{controller.Freeze, lab.Emergency},
			{controller.Thaw, lab.SDN},
			{func() error { return l.Cut("b", "ctl") }, lab.Emergency},
			{func() error { return l.Restore("b", "ctl") }, lab.SDN},
		} {
			labtest.Must(t, step.do())
			waitAllInMode(t, l, step.mode)
			flow()
		}
	})
}

// With --noflow every packet that it does not flood goes to the controller, so some are in its hands when it freezes.
func TestNoPingLostWhileWaitingForAFrozenController(t *testing.T) {
	l, controller := controlledLine(t, map[string]string{"hold": "200ms", "probe_interval": "300ms", "dead_after": "1500ms"}, "--noflow")
	ping, err := l.Node("pc").StartPing(l.Node("server").Addr(), 20*time.Millisecond)
	labtest.Must(t, err)
	labtest.Must(t, ping.WaitReplies(10, labtest.Patience))
	labtest.Must(t, controller.Freeze())
	waitAllInMode(t, l, lab.Emergency)
	result := ping.Stop()
	// A packet-out that arrives without the echo reply behind it may, rightly, be followed by a second copy.
	if result.Lost > 0 || result.SlowestReply < 200*time.Millisecond {
		t.Errorf("%s, slowest reply %s; want no loss, and a reply that was held", result, result.SlowestReply)
	}
}

// waitTransitInKernel waits until the kernel of via forwards every packet between pc and server.
func waitTransitInKernel(t *testing.T, l *lab.Lab, via *lab.Node) {
	t.Helper()
	labtest.Must(t, lab.Until(labtest.Patience, "the kernel of "+via.Name+" to forward", func() error {
		forwarded, err := pingThrough(l, via, 10)
		if err == nil && forwarded < 20 {
			return fmt.Errorf("it forwarded %d of 20 packets", forwarded)
		}
		return err
	}))
}

func TestNoPingLostWhenTheAgentGoes(t *testing.T) {
	type action = func(*lab.Process) error
	for name, c := range map[string]struct {
		leave, comeBack action
		lease           string
	}{
		// This lease outlasts the wait below: SIGTERM must hand over at once.
		"SIGTERM": {(*lab.Process).Stop, (*lab.Process).Start, "60s"},
		"SIGKILL": {(*lab.Process).Kill, (*lab.Process).Start, "2s"},
		"SIGSTOP": {(*lab.Process).Freeze, (*lab.Process).Thaw, "2s"},
	} {
		t.Run(name, func(t *testing.T) {
			l, _ := controlledLine(t, map[string]string{"lease": c.lease})
			b := l.Node("b")
			underPing(t, l, func(flow func()) {
				labtest.Must(t, c.leave(b.Agent))
				waitTransitInKernel(t, l, b)
				flow()
				labtest.Must(t, c.comeBack(b.Agent))
				waitAllInMode(t, l, lab.SDN)
			})
		})
	}
}

func TestNoPingLostAcrossRestarts(t *testing.T) {
	l := labtest.Start(t, meshLine(lab.Speaker))
	waitTransitInOVS(t, l, l.Node("b"))
	underPing(t, l, func(flow func()) {
		for _, name := range []string{"b", "a"} { // a relay, and a router whose own traffic it is
			n := l.Node(name)
			for _, end := range []func() error{n.Agent.Stop, n.Agent.Kill} {
				labtest.Must(t, end())
				labtest.Must(t, n.Agent.Start())
				waitAllInMode(t, l, lab.Emergency)
				waitTransitInOVS(t, l, l.Node("b"))
				flow()
			}
		}
	})
}

// The agent dies, and then the path changes. Its rules now point at a dead link, so only the lapse
// of the lease can bring the pings back.
func TestAfterTheLeaseTheNodeFollowsTheKernel(t *testing.T) {
	for name, fail := range map[string]func(*lab.Process) error{"SIGKILL": (*lab.Process).Kill, "SIGSTOP": (*lab.Process).Freeze} {
		t.Run(name, func(t *testing.T) {
			topology := meshLine(lab.Static)
			topology.Options = map[string]string{"lease": "2s"}
			topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: "detour", Kind: lab.Legacy})
			topology.Links = append(topology.Links, lab.Chain("b", "detour", "c")...)
			l := labtest.Start(t, topology)
			b, c, detour := l.Node("b"), l.Node("c"), l.Node("detour")
			waitTransitInOVS(t, l, b)

			labtest.Must(t, fail(b.Agent))
			labtest.Must(t, l.Cut("b", "c"))
			labtest.Must(t, b.SetRoute(netip.MustParsePrefix("192.168.3.0/24"), detour.Addr(), 0))
			labtest.Must(t, c.SetRoute(netip.MustParsePrefix("192.168.1.0/24"), detour.Addr(), 0))
			labtest.Must(t, l.Node("pc").WaitReach(l.Node("server").Addr(), labtest.Patience))
			waitTransitInKernel(t, l, b)
			waitTransitInKernel(t, l, detour)
		})
	}
}

// How soon the modes change, the checks in seconds, is left to the benchmarks.
func TestDemoScenario(t *testing.T) {
	var progress strings.Builder
	cmd := exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), "run", "demo", "--json")
	cmd.Stderr = &progress
	out, runErr := cmd.Output()
	var report scenario.Report
	err := json.Unmarshal(out, &report)
	failed := slices.ContainsFunc(report.Checks, func(c scenario.Check) bool { return !c.OK && c.Unit != "s" })
	if err != nil || failed || report.Error != "" || len(report.Checks) == 0 || report.Passed != (runErr == nil) {
		t.Errorf("exit: %v; JSON: %v; %s\n%s\n%s", runErr, err, report.Error, report, &progress)
	}
}
