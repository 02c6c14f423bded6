package integration_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
)

type policyMesh struct {
	*lab.Lab
	t          *testing.T
	controller lab.Controller
	policy     lab.Policy
	file       string
}

// startPolicyMesh has a policy for all that a sends to b. OLSR goes straight from s1 to s2, and the
// policy by a link with a small MTU and a hybrid NAT gateway.
//
//	a - s1 ---------------- s2 - b
//	     \- l1 = l2 - gw -/
func startPolicyMesh(t *testing.T, push bool) *policyMesh {
	both := []lab.Radio{{Channel: "main"}, {Channel: "narrow"}}
	m := &policyMesh{t: t, policy: lab.Policy{Name: "all", Path: []string{"s1", "l1", "l2", "gw", "s2"}}}
	m.Lab = labtest.Start(t, lab.Topology{
		Routing: lab.Static, Options: map[string]string{"controller": "10.0.0.1", "lease": "30s"},
		Channels: []lab.Channel{{Name: "main"}, {Name: "narrow", MTU: 1300}},
		Nodes: []lab.NodeSpec{
			{Name: "s1", LAN: netip.MustParsePrefix("192.168.1.1/24")}, {Name: "s2", LAN: netip.MustParsePrefix("192.168.2.1/23")},
			{Name: "l1", Kind: lab.Legacy, Radios: both}, {Name: "l2", Kind: lab.Legacy, Radios: both}, {Name: "gw", Uplink: &lab.Uplink{NAT: true}},
			{Name: "a", Kind: lab.Host, Router: "s1"}, {Name: "b", Kind: lab.Host, Router: "s2", Address: netip.MustParseAddr("192.168.3.77")},
			{Name: "internet", Kind: lab.Internet},
		},
		Links: append(lab.Chain("l1", "s1", "s2", "gw", "l2"), lab.Link{A: "l1", B: "l2", Channel: "narrow"}),
	})
	// The topology file does not tell the address of l2 on the narrow channel, so l1 must find its main one there.
	labtest.Must(t, m.Node("l1").SetRoute(netip.PrefixFrom(m.Node("l2").Addr(), 32), m.Node("l2").Addr(), 1))
	labtest.Run(t, m.Node("l1"), "ip", "route", "del", "default") // which happens to follow the path
	var err error
	m.controller, err = m.Node("s1").StartPolicyController(push)
	labtest.Must(t, err)
	labtest.Must(t, m.controller.WaitReady(labtest.Patience))
	return m
}

func (m *policyMesh) set(policies ...lab.Policy) {
	m.t.Helper()
	var err error
	m.file, err = m.controller.SetPolicies(policies...)
	labtest.Must(m.t, err)
}

func (m *policyMesh) await(state api.PolicyState, reason string) api.Policy {
	m.t.Helper()
	p, err := m.controller.WaitPolicy(m.policy, state, reason, labtest.Patience)
	labtest.Must(m.t, err)
	return p
}

func (m *policyMesh) cli(args ...string) string {
	m.t.Helper()
	out, err := m.controller.CLI(append([]string{"policy"}, args...)...)
	labtest.Must(m.t, err)
	return out
}

func (m *policyMesh) wantIn(text string, parts ...string) {
	m.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			m.t.Errorf("%q is missing from\n%s", part, text)
		}
	}
}

// aliasRoutes returns the routers that have a static route into the pool.
func (m *policyMesh) aliasRoutes() (routers []string) {
	for _, name := range m.policy.Path {
		if labtest.Run(m.t, m.Node(name), "ip", "route", "show", "root", "198.19.0.0/16") != "" {
			routers = append(routers, name)
		}
	}
	return routers
}

// lossless fails if a stream from a to b loses anything while something happens.
func (m *policyMesh) lossless(what string, act func()) {
	m.t.Helper()
	to := netip.AddrPortFrom(m.Node("b").Addr(), 5000)
	r, err := m.Node("b").ListenUDP(to)
	labtest.Must(m.t, err)
	defer r.Close()
	s, err := m.Node("a").SendUDP(lab.CBR{To: to, Rate: 160 * lab.Kbit, Size: 100})
	labtest.Must(m.t, err)
	defer s.Stop()
	labtest.Must(m.t, r.Wait(s, 10, labtest.Patience))
	act()
	labtest.Must(m.t, r.Wait(s, 10, labtest.Patience))
	if err := r.Total(s, labtest.Patience).Err(); err != nil {
		m.t.Errorf("%s: %v", what, err)
	}
}

func TestPolicyWithRoutesAddedByHand(t *testing.T) {
	t.Parallel()
	m := startPolicyMesh(t, false)
	a, b := m.Node("a"), m.Node("b").Addr().String()

	draft := filepath.Join(t.TempDir(), "draft.yaml")
	text := "policies:\n- {name: all, source: 192.168.1.0/24, destination: 192.168.2.0/23, path: [10.0.0.1, 10.0.0.3, 10.0.0.4, 10.0.0.5, 10.0.0.2]}\n"
	labtest.Must(t, os.WriteFile(draft, []byte(text), 0o600))
	m.wantIn(m.cli("plan", "--uci", draft), "add ", "198.19.0.0/23", "# On 10.0.0.3\nuci set", "uci commit network")
	labtest.Must(t, os.WriteFile(draft, []byte(strings.Replace(text, "10.0.0.3, ", "", 1)), 0o600))
	_, err := m.controller.CLI("policy", "plan", draft)
	m.wantIn(fmt.Sprint(err), "draft.yaml:2: all: the topology has no link from 10.0.0.1 to 10.0.0.4")

	m.lossless("start", func() {
		m.set(m.policy)
		m.await(api.PolicyWaiting, "policy routes")
		for _, section := range strings.Split(m.cli("routes"), "# On ")[1:] {
			router, commands, _ := strings.Cut(section, "\n")
			labtest.Run(t, m.Nodes[slices.IndexFunc(m.Nodes, func(n *lab.Node) bool { return n.Addr().String() == router })], "sh", "-ec", commands)
		}
		m.await(api.PolicyActive, "")
	})
	if routers := m.aliasRoutes(); !slices.Equal(routers, []string{"l1", "l2"}) {
		t.Errorf("static routes are on %v", routers)
	}
	rules, err := m.Node("s1").O2O("rules")
	labtest.Must(t, err)
	m.wantIn(rules, "set:ipv4_dst=198.19.0.0/23,neighbour:10.0.0.3")

	t.Log("traceroute shows each hop, the hybrid ones too")
	var hops []string
	for _, line := range strings.Split(labtest.Run(t, a, "traceroute", "-n", "-q1", "-N1", "-m7", "-w10,0,0", b), "\n")[1:] {
		if words := strings.Fields(line); len(words) > 1 && !strings.Contains(line, "!") {
			hops = append(hops, words[1])
		}
	}
	if len(hops) != 6 || hops[1] != "10.0.0.3" || !slices.Equal(hops[3:], []string{"10.0.0.5", "10.0.0.2", b}) {
		t.Errorf("the hops are %v", hops)
	}

	t.Log("the core fragments a packet, or tells the host its MTU; the host's own fragments arrive")
	labtest.Run(t, a, "ping", "-c1", "-W30", "-M", "dont", "-s", "1400", b)
	_, _ = a.Run("ping", "-c1", "-W30", "-M", "do", "-s", "1400", b) // it fails, but for the right host
	m.wantIn(labtest.Run(t, a, "ip", "route", "get", b), "mtu 1300")
	m.wantDatagram(5000)

	t.Log("an aliased packet that is off its path does not leave by a gateway")
	internet := m.Node("internet")
	labtest.Run(t, internet, "nft", "add table ip leak; add chain ip leak in { type filter hook prerouting priority 0; }; add rule ip leak in ip daddr 198.19.0.0/16 counter")
	_, _ = m.Node("l2").Run("ping", "-c1", "-W0.2", "198.19.9.1") // nothing answers
	labtest.Must(t, m.Node("l2").WaitReach(internet.Addr(), labtest.Patience))
	m.wantIn(labtest.Run(t, internet, "nft", "list", "table", "ip", "leak"), "packets 0 ")

	labtest.Must(t, os.WriteFile(m.file, []byte("policies:\n- name: all\n  sour"), 0o600))
	labtest.Eventually(t, "a word on the half-written file", func() error {
		if out := m.cli("list"); !strings.Contains(out, "policies.yaml:3") || !strings.Contains(out, "active") {
			return errors.New(out)
		}
		return nil
	})

	m.lossless("the egress's agent hangs", func() {
		labtest.Must(t, m.Node("s2").Agent.Freeze())
		m.await(api.PolicyWaiting, "no probe")
		labtest.Must(t, m.Node("s2").Agent.Thaw())
		m.await(api.PolicyActive, "")
	})
	m.lossless("only the egress falls back, and the controller is not told", func() {
		labtest.Run(t, m.Node("s2"), "nft", "add table ip cut; add chain ip cut out { type filter hook output priority 0; };",
			"add rule ip cut out tcp dport 6653 tcp flags & rst == 0 reject with tcp reset;", "add rule ip cut out tcp dport 6653 drop")
		_, err := m.Node("s2").WaitMode(lab.Emergency, labtest.Patience)
		labtest.Must(t, err)
		m.await(api.PolicyWaiting, "")
	})
}

// wantDatagram has a send b one UDP datagram of random bytes.
func (m *policyMesh) wantDatagram(size int) {
	m.t.Helper()
	to, sent := &net.UDPAddr{IP: m.Node("b").Addr().AsSlice(), Port: 5001}, make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	var sink, source *net.UDPConn
	labtest.Must(m.t, m.Node("b").Do(func() (err error) { sink, err = net.ListenUDP("udp4", to); return err }))
	defer sink.Close()
	labtest.Must(m.t, m.Node("a").Do(func() (err error) { source, err = net.DialUDP("udp4", nil, to); return err }))
	defer source.Close()
	_, err := source.Write(sent)
	labtest.Must(m.t, errors.Join(err, sink.SetReadDeadline(time.Now().Add(labtest.Patience))))
	got := make([]byte, size+1)
	if n, err := sink.Read(got); err != nil || !bytes.Equal(got[:n], sent) {
		m.t.Errorf("of a datagram of %d bytes, b got %d: %v", size, n, err)
	}
}

func TestPolicyWithPushedRoutes(t *testing.T) {
	t.Parallel()
	m := startPolicyMesh(t, true)
	t.Log("l2 gets its route first; l1 refuses, so l2 loses it again")
	next := m.Node("l2").Addr().String()
	labtest.Run(t, m.Node("l1"), "ip", "rule", "add", "to", next, "prohibit")
	m.set(m.policy)
	m.await(api.PolicyWaiting, "add the route to 198.19.0.0/23 on 10.0.0.3")
	labtest.Eventually(t, "the rollback", func() error { // a second try may be under way
		if routers := m.aliasRoutes(); routers != nil {
			return fmt.Errorf("routes are on %v", routers)
		}
		return nil
	})
	labtest.Run(t, m.Node("l1"), "ip", "rule", "del", "to", next, "prohibit")
	m.await(api.PolicyActive, "")

	t.Log("routes that a crashed controller has left are removed by the next")
	labtest.Must(t, m.controller.Kill())
	m.set()
	labtest.Must(t, m.controller.Start())
	labtest.Eventually(t, "the routes to go", func() error {
		if routers := m.aliasRoutes(); routers != nil {
			return fmt.Errorf("routes are on %v", routers)
		}
		return nil
	})
}
