package integration_test

import (
	"crypto/tls"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
	"o2o/pki"
)

func waitMaster(t *testing.T, n *lab.Node, address string) status.Status {
	t.Helper()
	return waitStatus(t, n, "the master "+address, func(s status.Status) bool { return s.Controller.Address == address })
}

func TestAgentHandsOverAndReturnsToThePreferredController(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"controller": "10.0.0.3 10.0.0.1 10.0.0.4", "rescan": "300ms"}) // source accepts and says nothing
	preferred, err := f.near.StartTestController("--normal")
	labtest.Must(t, err)
	_, err = f.other.StartTestController("--normal")
	labtest.Must(t, err)
	waitMaster(t, f.router, "10.0.0.3:6653")
	f.waitWay(f.source, farAddr, f.near)
	ping, err := f.source.StartPing(farAddr, 5*time.Millisecond)
	labtest.Must(t, err)
	labtest.Must(t, preferred.Kill())
	waitMaster(t, f.router, "10.0.0.4:6653")
	labtest.Must(t, preferred.Start())
	if s := waitMaster(t, f.router, "10.0.0.3:6653"); !strings.Contains(s.Changes[len(s.Changes)-2].Reason, "gave way to 10.0.0.3:6653") {
		t.Errorf("the changes are %+v", s.Changes)
	}
	labtest.Must(t, ping.Stop().Err())
}

func TestDiscoveryAcceptsOnlyTheMeshsController(t *testing.T) {
	t.Parallel()
	self := netip.MustParseAddr("10.0.0.2")
	identities := func() (dir string, controller pki.Identity) {
		dir = t.TempDir()
		_, err := pki.Issue(dir, []netip.Addr{self})
		labtest.Must(t, err)
		controller, err = pki.Load(filepath.Join(dir, "controller.pem"))
		labtest.Must(t, err)
		return dir, controller
	}
	dir, ours := identities()
	_, theirs := identities()
	f := startFork(t, map[string]string{"controller": "", "discover": "172.31.0.0/28", "tls": filepath.Join(dir, self.String()+".pem")})
	waitWarning(t, f.router, "No controller is announced")
	announce := func(n *lab.Node, addr string) net.Listener {
		l := listenOn(t, n, 6653)
		labtest.Run(t, n, "ip", "addr", "add", addr, "dev", "lo")
		labtest.Must(t, f.router.SetRoute(netip.MustParsePrefix(addr), n.Addr(), 0))
		return l
	}

	impostor, err := tls.NewListener(announce(f.near, "172.31.0.1/32"), theirs.Controller()).Accept()
	labtest.Must(t, err)
	defer impostor.Close()
	if err := of.Write(impostor, 0, of.Hello{}); err == nil {
		t.Error("an impostor got through the handshake")
	}
	waitWarning(t, f.router, "172.31.0.1:6653 failed the TLS handshake")

	p := acceptPeer(t, tls.NewListener(announce(f.other, "172.31.0.2/32"), ours.Controller()))
	if got := pki.PeerRouter(p.conn.(*tls.Conn).ConnectionState()); got != of.Address(uint32(p.features.DatapathID)) {
		t.Errorf("the certificate is for %s, the datapath id is %#x", got, p.features.DatapathID)
	}
	if s := waitMaster(t, f.router, "172.31.0.2:6653"); !s.Controller.TLS || len(s.Warnings) > 0 {
		t.Errorf("the status is %+v", s)
	}
	p.do(flow(1, nil)) // and the channel outlives it
	labtest.Run(t, f.router, "ovs-appctl", "revalidator/purge")
	if got := p.flows(); len(got) != 1 {
		t.Errorf("the rules are %+v", got)
	}
	labtest.Run(t, f.router, "ip", "route", "del", "172.31.0.2/32")
	waitStatus(t, f.router, "the withdrawn controller to be forgotten", func(s status.Status) bool { return s.Mode == "emergency" && len(s.Controllers) == 1 })
}

func TestAControllerThatNeverReadsHarmsOnlyItself(t *testing.T) {
	t.Parallel()
	// On loopback, so that the flood does not fill the link that the pings use.
	f := startFork(t, map[string]string{"controller": "127.0.0.1", "dead_after": "60", "tcam_size": "100"})
	f.listener = listenOn(t, f.router, 6653)
	p := f.connect()
	f.waitWay(f.source, farAddr, f.near)
	p.do(flow(0, nil, of.Output(of.PortController)))
	p.frozen.Lock()
	ping, err := f.source.StartPing(farAddr, 5*time.Millisecond)
	labtest.Must(t, err)
	labtest.Must(t, p.conn.SetWriteDeadline(time.Now().Add(labtest.Patience)))
	for range 2000 { // 120 MB, were it not cut off
		if of.Write(p.conn, 1, of.EchoRequest{Data: make([]byte, 60_000)}) != nil {
			break
		}
	}
	labtest.Must(t, f.router.Agent.WaitLog("does not read what it asks for", labtest.Patience))
	p.frozen.Unlock()
	labtest.Must(t, ping.WaitReplies(20, labtest.Patience))
	labtest.Must(t, ping.Stop().Err())
}

func ofctl(t *testing.T, n *lab.Node, command string, args ...string) string {
	t.Helper()
	return labtest.Run(t, n, "ovs-ofctl", append([]string{"-O", "OpenFlow13", "--no-stats", command, lab.Bridge}, args...)...)
}

// outsideTheTCAM describes all of the switch that is not the controller's.
func outsideTheTCAM(t *testing.T, n *lab.Node) string {
	t.Helper()
	all := ofctl(t, n, "dump-flows", "--sort") + ofctl(t, n, "get-frags") + ofctl(t, n, "dump-ports-desc") + labtest.Run(t, n, "ovs-vsctl", "show")
	for line := range strings.Lines(ofctl(t, n, "dump-groups")) {
		if strings.Contains(line, "group_id=3758096385,") { // output:NORMAL
			all += line
		}
	}
	return regexp.MustCompile(`(?m)^.*table=3,.*\n`).ReplaceAllString(all, "")
}

func TestNoMessagesChangeAnythingOutsideTheTCAM(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"dead_after": "60"})
	p := f.connect()
	// All next hops are resolved, so the agent has no change of its own to make.
	waitStatus(t, f.router, "the neighbours", func(s status.Status) bool {
		return len(s.Neighbours) == 3 && s.Neighbours[0].State == "up" && s.Neighbours[1].State == "up" && s.Neighbours[2].State == "up"
	})
	before := outsideTheTCAM(t, f.router)
	rng := rand.New(rand.NewPCG(1, 5))
	for range 8000 {
		frame := randomRequest(rng)
		if _, err := of.Decode(frame); err != nil { // that would end the connection, which is tested elsewhere
			continue
		}
		_, err := p.conn.Write(frame)
		labtest.Must(t, err)
		for len(p.replies) > 0 {
			<-p.replies
		}
	}
	labtest.Must(t, of.Write(p.conn, 1<<31, of.Raw{Type: of.TypeBarrierRequest}))
	for r := (received{}); r.xid != 1<<31; {
		select {
		case r = <-p.replies:
		case <-p.ended:
			t.Fatal(io.ErrUnexpectedEOF)
		}
	}
	if after := outsideTheTCAM(t, f.router); after != before || strings.Contains(f.router.Agent.Log(), "something else changed") {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	p.conn.Close()
	p = f.connect()
	if left := ofctl(t, f.router, "dump-groups") + ofctl(t, f.router, "dump-meters"); len(p.flows()) > 0 || strings.Count(left, "group_id=") != 1 || strings.Contains(left, "meter=") {
		t.Errorf("the controller left %s", left)
	}
}

// randomRequest aims at the agent's tables and groups, and now and then has a byte changed.
func randomRequest(rng *rand.Rand) of.Frame {
	table := []uint8{0, 0, 0, of.TableAll, uint8(rng.IntN(10))}[rng.IntN(5)]
	id := func() uint32 { return []uint32{1, 2, 3, 0x0a000003, 0xe0000001, of.GroupAll, of.MeterAll}[rng.IntN(7)] }
	actions := []of.Action{[]of.Action{of.Group(id()), of.Output(of.PortNormal), of.Resubmit(table), of.SetField(of.FieldReg0.Is(1)), of.Output(3)}[rng.IntN(5)]}
	mod := flow(uint16(rng.IntN(500)), []of.Match{nil, ipv4To("10.0.0.0/16"), {of.FieldInPort.Is(1)}}[rng.IntN(3)], actions...)
	mod.Table, mod.Command = table, of.FlowCommand(rng.IntN(5))
	requests := []of.Message{
		mod, mod, mod, of.BundleOpen, of.BundleAdd{Message: mod}, of.BundleCommit,
		of.GroupMod{Command: []of.GroupCommand{0, 0, 1, 2, of.GroupPut}[rng.IntN(5)], ID: id(), Buckets: []of.Bucket{{Actions: actions}}},
		of.MeterMod{Command: of.MeterCommand(rng.IntN(3)), Flags: 1, ID: id(), Bands: []byte{0, 1, 0, 16, 0, 0, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0}},
		of.TableMod{Table: table, Config: rng.Uint32N(4)}, of.SwitchConfig{Flags: uint16(rng.IntN(3))}, of.Role{Role: of.RoleEqual},
		of.Raw{Type: of.TypePortMod, Body: append([]byte{0, 0, 0, 1, 0, 0, 0, 0, 2, 0, 10, 0, 0, 2, 0, 0, 0, 0, 0, 1, 0, 0, 0, 1}, make([]byte, 8)...)},
	}
	frame, _ := of.Append(nil, 1, requests[rng.IntN(len(requests))])
	if at := 1 + rng.IntN(len(frame)-1); rng.IntN(3) == 0 && (at == 1 || at >= 8) {
		frame[at] ^= 1 << rng.IntN(8)
	}
	return frame
}
