package integration_test

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
)

const (
	near, far = "near", "far"
	webPort   = 80
	// opensWithin gives TCP its fourth try.
	opensWithin = 8 * time.Second
	// equalCapacities asks for balancing. Without it, traffic stays with OLSR's gateway while that works.
	equalCapacities = "gateways: [{address: 10.0.0.2, capacity: 1}, {address: 10.0.0.4, capacity: 1}]\n"
)

// twoGateways is a mesh with two NAT gateways and o2o-controller on r1, in which pc plays any number of clients.
//
//	pc --- r1 --- near
//	       |
//	       r3 --- far
type twoGateways struct {
	*lab.Lab
	t          *testing.T
	controller lab.Controller
	balanced   bool
	servers    []netip.Addr
	clients    byte
}

// The places of its routers in the topology.
const (
	r1Index = iota
	nearIndex
	r3Index
	farIndex
	pcIndex
)

func startTwoGateways(t *testing.T, change func(*lab.Topology), config string) *twoGateways {
	topology := lab.Topology{
		Options: map[string]string{"controller": "10.0.0.1"},
		Nodes: []lab.NodeSpec{
			{Name: "r1", LAN: netip.MustParsePrefix("192.168.1.1/24")}, {Name: near, Uplink: &lab.Uplink{NAT: true}},
			{Name: "r3"}, {Name: far, Uplink: &lab.Uplink{NAT: true}},
			{Name: "pc", Kind: lab.Host, Router: "r1"}, {Name: "internet", Kind: lab.Internet},
		},
		Links: lab.Chain(near, "r1", "r3", far),
	}
	change(&topology)
	m := &twoGateways{Lab: labtest.Start(t, topology), t: t, balanced: strings.Contains(config, equalCapacities)}
	for range 8 {
		server, err := m.NewServer()
		labtest.Must(t, err)
		m.servers = append(m.servers, server)
	}
	serve(t, m.Node("internet"))
	var err error
	m.controller, err = m.Node("r1").StartLiveController("poll: 1s\nlearn: 0s\n" + config) // as after its first minutes
	labtest.Must(t, err)
	labtest.Must(t, m.controller.WaitReady(labtest.Patience))
	labtest.Eventually(t, "OLSR to choose the near gateway", func() error {
		if m.Node("r1").NextHop(m.servers[0]) != m.Node(near) {
			return errors.New("r1 has another route")
		}
		return nil
	})
	return m
}

func serve(t *testing.T, n *lab.Node) {
	server, err := n.Serve(webPort)
	labtest.Must(t, err)
	t.Cleanup(server.Close)
}

// nextClient gives pc's new connections an address that has not been used yet.
func (m *twoGateways) nextClient() {
	m.t.Helper()
	if m.clients++; m.clients > 240 {
		m.t.Fatal("the LAN has no address left for another client")
	}
	pc, addr := m.Node("pc").Netlink, net.IP{192, 168, 1, 10 + m.clients}
	eth0, err := pc.LinkByName("eth0")
	labtest.Must(m.t, err)
	labtest.Must(m.t, pc.AddrAdd(eth0, &netlink.Addr{IPNet: &net.IPNet{IP: addr, Mask: net.CIDRMask(24, 32)}}))
	labtest.Must(m.t, pc.RouteReplace(&netlink.Route{Gw: net.IP{192, 168, 1, 1}, Src: addr}))
}

// fetch opens a connection, and has packets of full size cross it both ways.
func fetch(t *testing.T, from *lab.Node, network string, server netip.Addr) (*lab.Conn, error) {
	conn, err := from.Connect(network, netip.AddrPortFrom(server, webPort), opensWithin)
	if err != nil {
		return nil, err
	}
	t.Cleanup(conn.Close)
	if network == "udp" {
		return conn, conn.Echo(64, opensWithin)
	}
	return conn, conn.Echo(3000, opensWithin)
}

// open is fetch from the latest client, which must succeed. It names the gateway too.
func (m *twoGateways) open(network string, server netip.Addr) (*lab.Conn, string) {
	m.t.Helper()
	conn, err := fetch(m.t, m.Node("pc"), network, server)
	if err != nil {
		m.t.Fatalf("client %d: %s to %s: %v", m.clients, network, server, err)
	}
	return conn, m.GatewayOf(conn.Public).Name
}

// join has a new client open a connection. Clients come at a pace that lets the controller's probes return.
func (m *twoGateways) join() (*lab.Conn, string) {
	m.t.Helper()
	time.Sleep(150 * time.Millisecond)
	m.nextClient()
	return m.open("tcp", m.servers[int(m.clients)%len(m.servers)])
}

// joinAt has clients join until one leaves by the gateway.
func (m *twoGateways) joinAt(want string) (conn *lab.Conn) {
	m.t.Helper()
	labtest.Eventually(m.t, "a client to leave by "+want, func() error {
		var got string
		if conn, got = m.join(); got != want {
			return fmt.Errorf("client %d left by %s", m.clients, got)
		}
		return nil
	})
	return conn
}

// allJoinAt has so many clients join, who must all leave by the gateway.
func (m *twoGateways) allJoinAt(want string, count int) {
	m.t.Helper()
	for range count {
		if _, got := m.join(); got != want {
			m.t.Fatalf("client %d left by %s, want %s", m.clients, got, want)
		}
	}
}

// onEachGateway calls check with a new client on each gateway that should be in use.
func (m *twoGateways) onEachGateway(check func(gateway string, first *lab.Conn)) {
	m.t.Helper()
	if m.balanced {
		check(far, m.joinAt(far))
	} else {
		m.allJoinAt(near, 8)
	}
	check(near, m.joinAt(near))
}

// awaitWhy waits for the status to say why a gateway is not used, while clients join.
func (m *twoGateways) awaitWhy(unused, used, warning string) {
	m.t.Helper()
	labtest.Eventually(m.t, "the status to say why "+unused+" is not used", func() error {
		m.allJoinAt(used, 1)
		s, err := lab.Get[api.Status](m.controller, "status")
		if err == nil && !slices.ContainsFunc(s.Gateways, func(g api.Gateway) bool { return g.ID == m.Node(unused).Addr() && g.Why != "" }) {
			err = fmt.Errorf("it is %+v", s)
		}
		return errors.Join(err, m.controller.WaitLog(warning, 0))
	})
}

// download moves so many bytes to the latest client.
func (m *twoGateways) download(server netip.Addr, bytes uint64) {
	m.t.Helper()
	transfer, err := m.Node("pc").StartTransfer(netip.AddrPortFrom(server, webPort), false, opensWithin)
	labtest.Must(m.t, err)
	defer transfer.Close()
	labtest.Eventually(m.t, "a download", func() error {
		got, err := transfer.Progress()
		if err == nil && got < bytes {
			err = fmt.Errorf("%d bytes have arrived", got)
		}
		return err
	})
}

// A gatewayCase is played once with each of its settings, each in a lab of its own.
type gatewayCase struct {
	name     string
	change   func(*lab.Topology)
	settings []string
	play     func(*twoGateways)
}

func gatewayCases() []gatewayCase {
	both, balanced := []string{"", equalCapacities}, []string{equalCapacities}
	return []gatewayCase{
		{"a slow uplink", func(t *lab.Topology) {
			t.Nodes[nearIndex].Uplink = &lab.Uplink{NAT: true, Fair: true, Rate: 20 * lab.Mbit}
			t.Nodes[farIndex].Uplink = &lab.Uplink{NAT: true, Fair: true, Rate: lab.Mbit}
		}, []string{"", "gateways: [{address: 10.0.0.2, capacity: 20}, {address: 10.0.0.4, capacity: 1}]"}, downloadsKeepTheFastUplink},
		{"a dead uplink", func(t *lab.Topology) { t.Nodes[farIndex].Uplink.Loss = 100 }, both, farIsAvoided("uplink is down")},
		{"a relay that refuses", func(t *lab.Topology) {
			t.Nodes[r3Index].Kind, t.Nodes[r3Index].Routes = lab.Legacy, []lab.Route{{To: defaultRoute(), Unreachable: true}}
		}, both, farIsAvoided("probes do not get through")},
		// As with olsrd's NatThreshold. What r1 sends to r3 comes back to it through r5.
		{"relays that keep an old gateway", func(t *lab.Topology) {
			t.Nodes[r3Index].Kind, t.Nodes[r3Index].Routes = lab.Legacy, []lab.Route{{To: defaultRoute(), Via: "r5"}}
			t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "r5", Kind: lab.Legacy, Routes: []lab.Route{{To: defaultRoute(), Via: "r1"}}})
			t.Links = append(t.Links, lab.Chain("r3", "r5", "r1")...)
		}, both, farIsAvoided("probes do not get through")},
		{"a tunnel to a gateway", func(t *lab.Topology) {
			t.Links, t.Tunnels = t.Links[:2], []lab.Tunnel{{A: "r3", B: far}}
		}, both, connectionsLast},
		{"clients behind a tunnel", func(t *lab.Topology) {
			t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "home", Kind: lab.Legacy, LAN: t.Nodes[r1Index].LAN})
			t.Nodes[r1Index].LAN, t.Nodes[pcIndex].Router, t.Tunnels = netip.Prefix{}, "home", []lab.Tunnel{{A: "home", B: "r1", MTU: 1400}}
		}, both, downloadsFindTheMTU},
		{"private hosts", func(t *lab.Topology) { t.Nodes[nearIndex].Uplink.Private = netip.MustParseAddr("172.16.0.1") }, both, clientsKeepOneAddress},
		{"default routes in halves", func(t *lab.Topology) {
			t.Nodes[nearIndex].Uplink.Halves, t.Nodes[farIndex].Uplink.Halves = true, true
		}, balanced, clientsKeepOneAddress},
		{"spreading by pair", func(*lab.Topology) {}, []string{equalCapacities + "sticky: false"}, oneClientUsesBoth},
		{"an owner's choice", func(*lab.Topology) {}, balanced, theOwnerIsObeyed},
		{"OLSR's own uplink dies", func(*lab.Topology) {}, both, newClientsAvoidNear},
		{"lossy uplinks", func(t *lab.Topology) { t.Nodes[nearIndex].Uplink.Loss, t.Nodes[farIndex].Uplink.Loss = 5, 5 }, both, nothingFlaps},
	}
}

func defaultRoute() netip.Prefix { return netip.PrefixFrom(netip.IPv4Unspecified(), 0) }

// The labs mostly wait, so they are played seven at a time. None is built or removed meanwhile: that takes
// a lock of the whole kernel, for which the others' switches would wait.
func TestUntidyGateways(t *testing.T) {
	var runs []gatewayCase
	for _, c := range gatewayCases() {
		for _, config := range c.settings {
			runs = append(runs, gatewayCase{c.name, c.change, []string{config}, c.play})
		}
	}
	for group := range slices.Chunk(runs, 7) {
		var built, played, ended sync.WaitGroup
		built.Add(len(group))
		played.Add(len(group))
		for _, c := range group {
			name, isBuilt, isPlayed := c.name+", with capacities", sync.OnceFunc(built.Done), sync.OnceFunc(played.Done)
			if c.settings[0] == "" {
				name = c.name + ", by default"
			}
			ended.Go(func() {
				defer func() { isBuilt(); isPlayed() }() // if it is not run
				t.Run(name, func(t *testing.T) {
					defer func() { isBuilt(); isPlayed(); played.Wait() }()
					m := startTwoGateways(t, c.change, c.settings[0])
					isBuilt()
					built.Wait()
					c.play(m)
				})
			})
		}
		ended.Wait()
	}
}

func downloadsKeepTheFastUplink(m *twoGateways) {
	labtest.Must(m.t, m.Node("pc").WaitReach(m.servers[0], labtest.Patience))
	const size = 1_000_000
	for _, server := range m.servers[1:5] {
		m.download(server, size)
		bytes, err := m.Node(near).Carried(server)
		if labtest.Must(m.t, err); bytes < size {
			m.t.Fatalf("the fast uplink carried %d of the %d bytes from %s", bytes, size, server)
		}
	}
}

func farIsAvoided(warning string) func(*twoGateways) {
	return func(m *twoGateways) {
		m.allJoinAt(near, 8)
		if m.balanced {
			m.awaitWhy(far, near, warning)
			m.allJoinAt(near, 4)
		}
	}
}

func connectionsLast(m *twoGateways) {
	var conns []*lab.Conn
	m.onEachGateway(func(_ string, first *lab.Conn) { conns = append(conns, first) })
	// An agent gives a neighbour up within a second.
	for range 12 {
		conn, _ := m.join()
		conns = append(conns, conn)
		for i, conn := range conns {
			if err := conn.Echo(64, opensWithin); err != nil {
				m.t.Fatalf("connection %d: %v", i+1, err)
			}
		}
	}
	s, err := lab.Get[api.Status](m.controller, "status")
	if labtest.Must(m.t, err); s.LinksDown != 0 {
		m.t.Errorf("%d links count as down", s.LinksDown)
	}
}

func downloadsFindTheMTU(m *twoGateways) {
	m.onEachGateway(func(string, *lab.Conn) {
		for _, server := range m.servers[:2] {
			labtest.Run(m.t, m.Node("internet"), "ip", "route", "flush", "cache") // each has to learn the MTU anew
			m.download(server, 100_000)
		}
	})
}

func clientsKeepOneAddress(m *twoGateways) {
	m.onEachGateway(func(want string, _ *lab.Conn) {
		for _, server := range m.servers {
			for _, network := range []string{"tcp", "udp"} {
				if _, got := m.open(network, server); got != want {
					m.t.Fatalf("a client of %s reached %s over %s by %s", want, server, network, got)
				}
				if private := m.Node(near).Uplink.Private; private.IsValid() {
					m.open(network, private)
				}
			}
		}
	})
}

func oneClientUsesBoth(m *twoGateways) {
	m.joinAt(far)
	count := map[string]int{}
	m.nextClient()
	for _, server := range m.servers {
		_, gateway := m.open("tcp", server)
		count[gateway]++
	}
	if count[near] == 0 || count[far] == 0 {
		m.t.Errorf("its connections left by %v", count)
	}
}

func theOwnerIsObeyed(m *twoGateways) {
	m.joinAt(far) // so the way is proven, and only the owner's word is against it
	r1 := m.Node("r1")
	labtest.Must(m.t, errors.Join(r1.Agent.Stop(), r1.Configure(map[string]string{"gateway": m.Node(near).Addr().String()}), r1.Agent.Start()))
	labtest.Must(m.t, m.controller.WaitReady(labtest.Patience))
	m.allJoinAt(near, 12)
}

// A visit is a client's connection: its gateway, if it opened, and how long that took.
type visit struct {
	gateway string
	took    time.Duration
}

// crowd has a new client open a connection every so often, without waiting for the one before.
func (m *twoGateways) crowd(count int, every time.Duration) []visit {
	m.t.Helper()
	visits := make([]visit, count)
	var clients sync.WaitGroup
	defer clients.Wait()
	for i := range count {
		m.nextClient()
		clients.Go(func() {
			began := time.Now()
			if conn, err := fetch(m.t, m.Node("pc"), "tcp", m.servers[i%len(m.servers)]); err == nil {
				visits[i] = visit{m.GatewayOf(conn.Public).Name, time.Since(began)}
			}
		})
		time.Sleep(every)
	}
	return visits
}

func newClientsAvoidNear(m *twoGateways) {
	const every, within = 250 * time.Millisecond, 3 * time.Second
	m.allJoinAt(near, 1)
	labtest.Must(m.t, m.Node(near).SetUplinkLoss(100))
	visits := m.crowd(int(within/every)+6, every)
	// One that tried the dead uplink first would take over a second. Now and then a client does, to see whether it is back.
	late, prompt := visits[within/every:], 0
	for _, v := range late {
		if v.gateway == far && v.took < time.Second {
			prompt++
		}
	}
	if prompt < len(late)-1 || slices.Contains(late, visit{}) {
		m.t.Errorf("clients that came %s apart met %v", every, visits)
	}
	m.awaitWhy(near, far, "uplink is down")
}

func nothingFlaps(m *twoGateways) {
	count := map[string]int{}
	for _, v := range m.crowd(80, 40*time.Millisecond) {
		count[v.gateway]++
	}
	// One in a hundred loses two SYNs in a row, and may then try the other gateway.
	if m.balanced && min(count[near], count[far]) < 20 || !m.balanced && count[near] < 72 {
		m.t.Errorf("the clients left by %v", count)
	}
	if strings.Contains(m.controller.Log(), "uplink is down") {
		m.t.Error("an uplink was given up")
	}
}

// OLSR takes the LANs' traffic through the relay, whose neighbours drop all that it relays.
//
//	a --- r1 --- relay --- r2 --- b
//	      +--- r3 --- r4 ---+
func TestNewConnectionsAvoidAQuarantinedRelay(t *testing.T) {
	l := labtest.Start(t, lab.Topology{
		Options: map[string]string{"controller": "10.0.0.1"},
		Nodes: []lab.NodeSpec{
			{Name: "r1", LAN: netip.MustParsePrefix("192.168.1.1/24")}, {Name: "r2", LAN: netip.MustParsePrefix("192.168.2.1/24")},
			{Name: "r3"}, {Name: "r4"}, {Name: "relay", Kind: lab.Legacy},
			{Name: "a", Kind: lab.Host, Router: "r1"}, {Name: "b", Kind: lab.Host, Router: "r2"},
		},
		Links: lab.Chain("r1", "relay", "r2", "r4", "r3", "r1"),
	})
	a, b := l.Node("a"), l.Node("b")
	serve(t, b)
	controller, err := l.Node("r1").StartController("poll: 1s")
	labtest.Must(t, err)
	labtest.Must(t, controller.WaitReady(labtest.Patience))
	_, err = lab.Send[api.Quarantine](controller, http.MethodPost, "quarantine", api.Quarantine{Node: l.Node("relay").Addr()})
	labtest.Must(t, err)
	labtest.Eventually(t, "the relay to be cut off", func() error {
		if conn, err := l.Node("relay").Connect("tcp", netip.AddrPortFrom(b.Addr(), webPort), 300*time.Millisecond); err == nil {
			conn.Close()
			return errors.New("it reaches b")
		}
		return nil
	})
	for i := range 4 {
		if _, err := fetch(t, a, "tcp", b.Addr()); err != nil {
			t.Fatalf("connection %d: %v", i+1, err)
		}
	}
}
