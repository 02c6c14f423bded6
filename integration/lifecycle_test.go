package integration_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// waitStatus waits until check accepts the node's whole status.
func waitStatus(t *testing.T, n *lab.Node, what string, check func(status.Status) bool) (s status.Status) {
	t.Helper()
	labtest.Eventually(t, what, func() error {
		out, err := n.O2O("status", "--json")
		if s = (status.Status{}); err == nil && (json.Unmarshal([]byte(out), &s) != nil || !check(s)) {
			return fmt.Errorf("the status is %s", out)
		}
		return err
	})
	return s
}

func waitWarning(t *testing.T, n *lab.Node, text string) {
	t.Helper()
	waitStatus(t, n, "the warning "+text, func(s status.Status) bool {
		return slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, text) })
	})
}

func waitOutput(t *testing.T, n *lab.Node, command string, wants ...string) {
	t.Helper()
	words := strings.Fields(command)
	labtest.Eventually(t, "o2o "+command, func() error {
		out, err := n.O2O(words[0], words[1:]...)
		if err != nil {
			out = err.Error()
		}
		for _, want := range wants {
			if !strings.Contains(strings.Join(strings.Fields(out), " "), want) {
				return fmt.Errorf("no %q in\n%s", want, out)
			}
		}
		return nil
	})
}

func TestAgentSaysWhatItWaitsFor(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, lab.Topology{
		Routing: lab.NoRouting, Nodes: []lab.NodeSpec{{Name: "a", NoOVS: true, NoAddress: true}, {Name: "b", Kind: lab.Legacy}}, Links: lab.Chain("a", "b"),
	})
	a, b := l.Node("a"), l.Node("b")
	waitWarning(t, a, "Waiting for Open vSwitch")
	labtest.Must(t, a.Agent.WaitLog("Waiting for Open vSwitch", labtest.Patience))
	labtest.Run(t, a, "sh", "-c", "ip link set wlan0 down && ip link set wlan0 name away")
	waitWarning(t, a, "Waiting for the radio wlan0")

	t.Log("a radio that has the router's address is left with the kernel")
	labtest.Run(t, a, "sh", "-c", "ip addr add 10.0.0.1/16 dev away && ip link set away name wlan0 && ip link set wlan0 up")
	labtest.Must(t, a.StartOVS())
	waitWarning(t, a, "Waiting for the address 10.0.0.1/16 to move")
	waitStatus(t, a, "the bridge", func(s status.Status) bool { return len(s.Warnings) == 1 })
	if ports := labtest.Run(t, a, "ovs-vsctl", "list-ports", lab.Bridge); strings.TrimSpace(ports) != "mesh0" {
		t.Errorf("the bridge has %s", ports)
	}
	labtest.Must(t, a.WaitReach(b.Addr(), labtest.Patience))

	labtest.Run(t, a, "ip", "addr", "flush", "dev", "wlan0")
	waitWarning(t, a, "Waiting for an IPv4 address on mesh0")

	t.Log("and is handed back if the address comes later, as it may at boot")
	labtest.Run(t, a, "ip", "addr", "add", "10.0.0.1/16", "dev", "wlan0")
	labtest.Must(t, a.WaitReach(b.Addr(), labtest.Patience))
	labtest.Run(t, a, "ip", "addr", "flush", "dev", "wlan0")
	labtest.Must(t, a.AddAddresses())
	waitStatus(t, a, "no warning", func(s status.Status) bool { return len(s.Warnings) == 0 && s.Radios[0].State == status.RadioUp })
	labtest.Must(t, a.WaitReach(b.Addr(), labtest.Patience))
}

func TestRestartWritesNothingAndKeepsTheQdisc(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	labtest.Run(t, f.router, "tc", "qdisc", "replace", "dev", "wlan0", "root", "tbf", "rate", "1gbit", "burst", "1m", "latency", "1s")
	database := func() []byte {
		b, err := os.ReadFile(filepath.Join(f.router.Dir, "conf.db"))
		labtest.Must(t, err)
		return b
	}
	f.connect()
	before := database()
	labtest.Must(t, f.router.Agent.Stop())
	labtest.Must(t, f.router.Agent.Wait(labtest.Patience))
	labtest.Must(t, f.router.Agent.Start())
	f.connect()
	if after := database(); !bytes.Equal(before, after) {
		t.Errorf("the database grew by %s", after[len(before):])
	}
	labtest.Must(t, f.router.Switch.Kill())
	labtest.Must(t, f.router.StartOVS())
	f.connect()
	if qdisc := labtest.Run(t, f.router, "tc", "qdisc", "show", "dev", "wlan0"); !strings.Contains(qdisc, "tbf") {
		t.Errorf("the radio's qdisc is %s", qdisc)
	}
}

func TestReload(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"lease": "600"})
	p := f.connect()
	p.do(flow(1, ipv4To(farLAN), via(f.other)))
	f.waitWay(f.source, farAddr, f.other)
	ping, err := f.source.StartPing(farAddr, 2e6)
	labtest.Must(t, err)
	hangUp := func(logged string) {
		t.Helper()
		labtest.Must(t, f.router.Agent.Signal(syscall.SIGHUP))
		labtest.Must(t, f.router.Agent.WaitLog(logged, labtest.Patience))
		labtest.Must(t, ping.WaitReplies(20, labtest.Patience))
	}

	t.Log("an unchanged file sends no rule")
	labtest.Run(t, f.router, "ovs-appctl", "vlog/set", "vconn:console:dbg")
	hangUp("the configuration is unchanged")
	labtest.Must(t, f.router.Switch.WaitLog("OFPST_TABLE request", labtest.Patience)) // so the log does show requests
	labtest.Run(t, f.router, "ovs-appctl", "vlog/set", "vconn:console:info")
	if strings.Contains(f.router.Switch.Log(), "OFPT_FLOW_MOD") {
		t.Error("the switch was sent a rule")
	}

	t.Log("a faulty one is refused")
	labtest.Must(t, f.router.Configure(map[string]string{"tcam_size": "many"}))
	hangUp("the new configuration is refused")
	waitWarning(t, f.router, "Run `o2o check`")

	t.Log("a changed one applies, and the controller stays")
	labtest.Must(t, f.router.Configure(map[string]string{"tcam_size": "1", "transit": "kernel", "control_subnet": "10.0.0.0/8"}))
	hangUp("the configuration was reloaded")
	waitOutput(t, f.router, "rules", "to 10.0.0.0/8", "(TCAM): 1 of 1")
	waitOutput(t, f.router, "explain 10.0.0.5", "Goes to the kernel, which sends it to 10.0.0.3")
	labtest.Eventually(t, "the new bound", func() error {
		if len(p.ask(flow(2, ipv4To("172.16.0.0/16")), of.FlowMod{Command: of.FlowDelete, Match: ipv4To("172.16.0.0/16")})) == 0 {
			return fmt.Errorf("a second rule fits")
		}
		return nil
	})
	f.waitWay(f.source, farAddr, f.other)

	t.Log("so do another controller, and another socket")
	second := listenOn(t, f.near, 6653)
	labtest.Must(t, f.router.Configure(map[string]string{"controller": "10.0.0.3"}))
	hangUp("was removed from the configuration")
	acceptPeer(t, second)
	labtest.Must(t, f.router.Configure(map[string]string{"socket": filepath.Join(f.router.Dir, "other.sock")}))
	hangUp("stopped")
	f.connect()

	t.Log("a socket that cannot be made does not end the agent")
	labtest.Must(t, f.router.Configure(map[string]string{"socket": f.router.ConfigPath()}))
	hangUp("is not a socket")
	acceptPeer(t, f.listener)
	labtest.Must(t, ping.Stop().Err())
}

func TestInspection(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	r := f.router
	waitOutput(t, r, "explain 192.168.4.9",
		"From the mesh, on wlan0: The switch sends it to 10.0.0.3 on wlan0. Decided by table sram: route 192.168.4.0/24.",
		"From this router or its LAN: The kernel sends it to 10.0.0.3 on mesh0. Decided by table route")
	waitOutput(t, r, "explain 8.8.8.8", "Goes to the kernel, which drops it", "Decided by table sram: no route.", "It never meets the switch.")
	waitOutput(t, r, "explain 10.0.0.2", "takes it as its own", "control traffic")
	waitOutput(t, r, "explain example.org", "DST must be an IPv4 address")

	p := f.connect()
	ssh := append(ipv4To(farLAN), of.FieldIPProto.Is(6), of.FieldTCPDst.Is(22))
	p.do(flow(9, ssh), flow(5, ipv4To(farLAN), via(f.other)), flow(5, ipv4To("192.168.1.0/24"), via(f.far)))
	f.waitWay(f.source, farAddr, f.other)
	waitOutput(t, r, "explain 192.168.4.9", "The switch sends it to 10.0.0.4 on wlan0. Decided by table tcam: controller rule [priority 5, ip,nw_dst=192.168.4.0/24] says neighbour:10.0.0.4.")
	waitOutput(t, r, "explain 192.168.4.9 --tcp 22", "Decided by table tcam", "says drop.")
	waitOutput(t, r, "explain 192.168.1.9", "The switch sends it to 10.0.0.1", "names a neighbour that is unknown")
	waitOutput(t, r, "rules", "to 10.0.0.0/16", "from 10.0.0.1", "0 0 9 to 192.168.4.0/24, TCP, port 22 drop never",
		"5 to 192.168.4.0/24 neighbour:10.0.0.4", "192.168.4.0/24 10.0.0.3 on wlan0", "10.0.0.2/32 the kernel")
	waitOutput(t, r, "status", "Mode sdn for", "10.0.0.1:6653 round trip", "wlan0 mesh0 10.0.0.2/16 up", "10.0.0.4 02:00:0a:00:00:04 mesh0 up, steered to",
		"TCAM 3 of 2000", "plain TCP")
	waitOutput(t, r, "metrics", "o2o_up 1", `o2o_rules{table="tcam"} 3`)

	labtest.Must(t, r.Agent.Stop())
	if _, err := r.O2O("status"); err == nil || !strings.Contains(err.Error(), "the agent is not running") {
		t.Errorf("status with no agent: %v", err)
	}
	waitOutput(t, r, "metrics", "o2o_up 0")
	waitOutput(t, r, "rules", "There is no lease")
	waitOutput(t, r, "explain 192.168.4.9", "Goes to the kernel, which sends it to 10.0.0.3 on mesh0. Decided by table entry")
}

func TestOLSRSeesARadioGoOff(t *testing.T) {
	t.Parallel()
	both := []lab.Radio{{Channel: "x"}, {Channel: "y"}}
	l := labtest.Start(t, lab.Topology{
		Routing: lab.NoRouting, Channels: []lab.Channel{{Name: "x"}, {Name: "y"}}, Nodes: []lab.NodeSpec{{Name: "a", Radios: both}},
	})
	a := l.Node("a")
	waitUp := func(want bool) {
		t.Helper()
		labtest.Eventually(t, fmt.Sprint("mesh1 to be up: ", want), func() error {
			if out := labtest.Run(t, a, "ip", "link", "show", "up", "dev", "mesh1"); strings.Contains(out, "mesh1") != want {
				return fmt.Errorf("ip says %q", out)
			}
			return nil
		})
	}
	labtest.Must(t, a.SetRoute(netip.MustParsePrefix(farLAN), netip.MustParseAddr("10.1.0.9"), 1))
	for _, mend := range []func() error{func() error { return a.SetRadio(1, true) }, a.Agent.Stop} {
		labtest.Must(t, a.SetRadio(1, false))
		waitUp(false)
		labtest.Must(t, mend())
		waitUp(true)
	}
}

func TestAgentRevivesAKilledSwitch(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	r, script := f.router, filepath.Join(t.TempDir(), "start-ovs")
	labtest.Must(t, os.WriteFile(script, []byte("#!/bin/sh\nexec ovs-vswitchd --disable-system --pidfile --detach\n"), 0o700))
	labtest.Must(t, r.Agent.Stop())
	agent, err := r.Start(labtest.Binary("o2o"), "run", "--config", r.ConfigPath(), "--start-ovs", script)
	labtest.Must(t, err)
	f.connect()
	labtest.Must(t, r.Switch.Kill())
	f.connect()
	f.waitWay(f.source, farAddr, f.near)

	labtest.Run(t, r, "ovs-appctl", "exit")
	waitWarning(t, r, "Waiting for Open vSwitch")
	if _, err := r.WaitMode(lab.SDN, 2*time.Second); err == nil || strings.Count(agent.Log(), "has died") != 1 {
		t.Errorf("a switch that was stopped on purpose was started:\n%s", agent.Log())
	}
}

func TestIdleConnectionsToTheSwitchLast(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"lease": "600"})
	r := f.router
	labtest.Must(t, r.Agent.Stop())
	labtest.Must(t, r.Switch.Kill())
	_, err := r.Start("ovs-vswitchd", "--disable-system", "--pidfile", "--enable-dummy") // which lets its clock be moved
	labtest.Must(t, err)
	labtest.Must(t, r.Agent.Start())
	p := f.connect()
	for range 30 { // five minutes, in which it probes each idle connection twice
		labtest.Run(t, r, "ovs-appctl", "time/warp", "10000")
		waitMaster(t, r, "10.0.0.1:6653")
	}
	p.do(flow(1, nil))
}

func TestRulesRestoredFromAnEarlierRunAreReplaced(t *testing.T) {
	t.Parallel()
	f := startFork(t, nil)
	f.connect().do(flow(1, ipv4To(farLAN)))
	saved := filepath.Join(t.TempDir(), "flows")
	labtest.Must(t, os.WriteFile(saved, []byte(ofctl(t, f.router, "dump-flows", "--sort")), 0o600))
	labtest.Must(t, f.router.Agent.Stop())
	labtest.Must(t, f.router.Agent.Start())
	p := f.connect()
	ofctl(t, f.router, "replace-flows", saved) // as "ovs-ctl restart" does
	p.waitEnded()
	if got := f.connect().flows(); len(got) != 0 {
		t.Errorf("the controller finds %+v", got)
	}
}
