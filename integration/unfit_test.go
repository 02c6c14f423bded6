package integration_test

import (
	"bytes"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// startApp starts the os-ken application in testdata, beside os-ken's own link discovery.
func startApp(n *lab.Node, faults string) (*lab.Process, error) {
	path, err := filepath.Abs("testdata/apps.py")
	if err != nil {
		return nil, err
	}
	return n.Start("env", "PYTHONDONTWRITEBYTECODE=1", "FAULTS="+faults, "osken-manager", "--observe-links", path, "os_ken.topology.switches")
}

func unfit(why string) func(status.Status) bool {
	return func(s status.Status) bool { return strings.Contains(s.Controllers[0].Unfit, why) }
}

func TestAnUnfitApplicationLeavesTheRouterToOLSRUntilItIsWell(t *testing.T) {
	t.Parallel()
	cases := []struct{ fault, controller, why string }{
		{"tables", "10.0.0.1", "needs several tables"},
		{"extension", "10.0.0.1", "drops by default what its refused rule [priority 100, eth_type=0x800] would forward"},
		{"raises", "10.0.0.1", "takes packets and acts on none"},
		{"slave", "10.0.0.1", "has taken the role SLAVE"},
		{"blocks", "10.0.0.2", "takes packets and acts on none"}, // by itself, as it blocks for all routers
	}
	topology := lab.Topology{Routing: lab.Static, Links: lab.Chain("one", "far", "two"), Nodes: []lab.NodeSpec{
		{Name: "one", Kind: lab.Legacy}, {Name: "two", Kind: lab.Legacy}, {Name: "far", Kind: lab.Legacy, LAN: netip.PrefixFrom(farAddr, 24)},
	}}
	for _, c := range cases {
		topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: c.fault, Options: map[string]string{"controller": c.controller}})
		topology.Links = append(topology.Links, lab.Link{A: c.fault, B: "far"})
	}
	l, faults := labtest.Start(t, topology), t.TempDir()
	file := func(fault string) string { return filepath.Join(faults, l.Node(fault).Addr().String()+"-"+fault) }
	for _, c := range cases {
		labtest.Must(t, os.WriteFile(file(c.fault), nil, 0o600))
	}
	for _, name := range []string{"one", "two"} {
		_, err := startApp(l.Node(name), faults)
		labtest.Must(t, err)
	}
	var running sync.WaitGroup // they mostly wait, so all may run at once
	for _, c := range cases {
		running.Go(func() {
			t.Run(c.fault, func(t *testing.T) { watchAndMend(t, l.Node(c.fault), c.controller+":6653", c.why, file(c.fault)) })
		})
	}
	running.Wait()
}

func watchAndMend(t *testing.T, router *lab.Node, controller, why, fault string) {
	// Slow, or os-ken's queue would fill, and it would stop answering echo requests.
	ping, err := router.StartPing(farAddr, 200*time.Millisecond)
	labtest.Must(t, err)
	// The log is read first, as five status commands in a loop would starve the application of its start.
	labtest.Must(t, router.Agent.WaitLog("is unfit: it "+why, 2*labtest.Patience))
	labtest.Must(t, ping.WaitReplies(1, labtest.Patience))
	t.Log(ping.Stop())
	waitOutput(t, router, "status", "Mode emergency", "Controller "+controller+" is unfit: it "+why)
	waitOutput(t, router, "metrics", `o2o_controller_unfit{controller="`+controller+`"} 1`, "o2o_sdn 0")

	t.Log("a second try costs no packet, and no change of mode")
	before := waitStatus(t, router, "the hold-off or the trial", unfit(why))
	ping, err = router.StartPing(farAddr, 20*time.Millisecond)
	labtest.Must(t, err)
	waitStatus(t, router, "a trial to fail", func(s status.Status) bool {
		return s.Controllers[0].HeldUntil.After(before.Controllers[0].HeldUntil)
	})
	labtest.Must(t, ping.Stop().Err())
	if after := waitStatus(t, router, "the verdict to stand", unfit(why)); after.ModeChanges != before.ModeChanges {
		t.Errorf("the changes are %+v", after.Changes)
	}

	labtest.Must(t, os.Remove(fault))
	waitStatus(t, router, "SDN mode", func(s status.Status) bool { return s.Mode == "sdn" && s.Controllers[0].Unfit == "" && s.TCAM.Used > 0 })
	result, err := router.Ping(farAddr, 10, 5*time.Millisecond)
	labtest.Must(t, err)
	labtest.Must(t, result.Err())
}

func TestTheNextControllerTakesOverFromASlave(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"controller": "10.0.0.1 10.0.0.3", "rescan": "200ms"})
	p := f.connect()
	_, err := f.near.StartTestController("--normal")
	labtest.Must(t, err)
	answer[of.Role](p, of.Role{Role: of.RoleSlave})
	if s := waitMaster(t, f.router, "10.0.0.3:6653"); !unfit("SLAVE")(s) {
		t.Errorf("the controllers are %+v", s.Controllers)
	}
}

func TestDeliberateDropsAreObeyedAndUselessRulesNamed(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"hold": "20s"})
	p := f.connect()
	f.waitWay(f.source, farAddr, f.near)
	ask, arp := of.Output(of.PortController), of.Match{of.FieldEthType.Is(0x0806)}
	blocked, ignored := farAddr.Next(), farAddr.Next().Next()
	for _, dst := range []string{blocked.String(), ignored.String()} {
		labtest.Run(t, f.far, "ip", "addr", "add", dst+"/32", "dev", "lo")
	}
	p.do(flow(0, nil, ask), flow(5, ipv4To(blocked.String()+"/32")), flow(9, arp, ask), flow(9, ipv4To("10.0.0.5/32"), via(f.other)))
	answer[of.Error](p, of.FlowMod{Priority: 7, Instructions: []of.Instruction{of.Goto(1)}})
	answer[of.Error](p, of.Async{PacketIn: [2]uint32{0b111}})
	if got := answer[of.Async](p, of.Raw{Type: of.TypeGetAsyncRequest}); got.PacketIn[0] != 0b11 {
		t.Errorf("the masks are %+v", got)
	}
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	waitOutput(t, f.router, "status", "2 can never match", "1 a rule with goto_table", "1 a set-async that asks for packets with an invalid TTL",
		"[priority 9, eth_type=0x806]: the table sees only IPv4", "packets for 10.0.0.0/16 are control traffic", "has refused a rule with goto_table")
	waitOutput(t, f.router, "metrics", "o2o_requests_refused_total 2", "o2o_rules_unmatchable 2")

	t.Log("a controller that forwards some packets may drop others in silence, for as long as it likes")
	allowed := f.send(f.source, farAddr)
	shown := 0
	for began := time.Now(); shown < 4; { // once at first, and then once in each third of dead_after or so
		f.send(f.source, blocked)
		f.send(f.source, ignored)
		for len(p.events) > 0 {
			if in, ok := (<-p.events).(of.PacketIn); ok && bytes.HasSuffix(in.Data, []byte(allowed)) {
				shown++
				p.do(of.PacketOut{InPort: in.InPort(), Actions: toPorts(of.PortNormal), Data: in.Data})
			}
		}
		got := f.receive(100 * time.Millisecond)
		if got != "" && got != allowed || time.Since(began) > labtest.Patience {
			t.Fatalf("%q arrived; the controller was shown its packet %d times", got, shown)
		}
	}
	if s := waitMaster(t, f.router, "10.0.0.1:6653"); s.ModeChanges != 1 {
		t.Errorf("the changes are %+v", s.Changes)
	}

	t.Log("a default drop is obeyed, and pointed out")
	p.do(of.FlowMod{Command: of.FlowDelete}, flow(8, nil))
	waitWarning(t, f.router, "drops all data that its other rules do not match")
	s := waitStatus(t, f.router, "the deleted rules to be forgotten", func(s status.Status) bool { return s.Program.Unmatchable == 0 })
	if slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "never match") }) || s.Mode != "sdn" {
		t.Errorf("the status is %+v", s)
	}
}
