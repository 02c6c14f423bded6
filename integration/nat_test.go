package integration_test

import (
	"errors"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
)

// startEcho opens one UDP flow from pc to a server that echoes. Each call of the result sends a datagram and awaits its echo.
func startEcho(t *testing.T, l *lab.Lab) (echo func() error) {
	addr, err := l.NewServer()
	labtest.Must(t, err)
	return startEchoBetween(t, l.Node("pc"), l.Node("internet"), netip.AddrPortFrom(addr, 5000))
}

// startEchoBetween is startEcho for any nodes. The server may be behind a port forward.
func startEchoBetween(t *testing.T, from, to *lab.Node, addr netip.AddrPort) (echo func() error) {
	at := net.UDPAddrFromAddrPort(addr)
	var server, client *net.UDPConn
	labtest.Must(t, to.Do(func() (err error) {
		if server, err = net.ListenUDP("udp4", at); errors.Is(err, syscall.EADDRNOTAVAIL) {
			server, err = net.ListenUDP("udp4", &net.UDPAddr{Port: at.Port})
		}
		return err
	}))
	t.Cleanup(func() { _ = server.Close() })
	labtest.Must(t, from.Do(func() (err error) {
		client, err = net.DialUDP("udp4", nil, at)
		return err
	}))
	t.Cleanup(func() { _ = client.Close() })
	go func() {
		for buf := make([]byte, 1); ; {
			_, from, err := server.ReadFrom(buf)
			if err != nil {
				return
			}
			_, _ = server.WriteTo(buf, from) // unsent is lost
		}
	}()
	return func() error {
		_, sendErr := client.Write([]byte{0})
		deadlineErr := client.SetReadDeadline(time.Now().Add(200 * time.Millisecond))
		_, err := client.Read(make([]byte, 1))
		return errors.Join(sendErr, deadlineErr, err)
	}
}

// A NAT gateway whose kernel has relayed a UDP flow's replies sends that flow out with its private address.
func TestFlowMovesToAGatewayThatRelayedItsReplies(t *testing.T) {
	t.Parallel()
	for name, untracked := range map[string]bool{"it goes back to OLSR": false, "it works if transit is not tracked": true} {
		t.Run(name, func(t *testing.T) {
			m := startNATMesh(t, func(topology *lab.Topology) {
				topology.Nodes[4].Kind, topology.Nodes[5].Kind = lab.Legacy, lab.Legacy
				topology.Links = append(topology.Links, lab.Link{A: "gw1", B: "gw2"})
			}, "idle: 2s\nlearn: 0s")
			gw1, gw2 := m.Node("gw1"), m.Node("gw2")
			if untracked {
				labtest.Must(t, gw2.UntrackTransit())
			}
			// OLSR takes such a way when a link fails or returns.
			labtest.Run(t, gw1, "ip", "route", "add", m.Node("pc").Addr().String(), "via", gw2.Addr().String(), "dev", "mesh0", "onlink")
			echo := startEcho(t, m.Lab)
			labtest.Eventually(t, "an echo", echo)
			labtest.Run(t, gw1, "ip", "route", "del", m.Node("pc").Addr().String())

			labtest.Must(t, m.Cut("r2", "gw1"))
			m.await("the flow to move", func(s api.Status) bool { _ = echo(); return s.Gateways[1].Flows == 1 })
			if untracked {
				labtest.Eventually(t, "an echo through gw2", echo)
			} else if first, second := echo(), echo(); first == nil || second == nil {
				t.Fatal("gw2 serves the flow, so this tests nothing")
			}
			labtest.Must(t, m.Restore("r2", "gw1"))
			m.await("the link's return", func(s api.Status) bool { _ = echo(); return s.LinksDown == 0 })
			labtest.Eventually(t, "an echo", echo)
		})
	}
}

// A triangle has two NAT gateways. pc's traffic leaves by gw1, and the replies return through gw2.
//
//	pc - r --- gw1 - internet
//	      \    |       |
//	       \- gw2 -----+
type triangle struct {
	*lab.Lab
	t           *testing.T
	r, gw1, gw2 *lab.Node
}

// startTriangle gives gw2 a firewall that drops what is not tracked.
func startTriangle(t *testing.T, gw2 lab.NodeSpec) triangle {
	gw2.Name, gw2.Uplink = "gw2", &lab.Uplink{NAT: true}
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static,
		Nodes: []lab.NodeSpec{
			{Name: "r", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.1.1/24")}, {Name: "gw1", Kind: lab.Legacy, Uplink: &lab.Uplink{NAT: true}}, gw2,
			{Name: "pc", Kind: lab.Host, Router: "r"}, {Name: "internet", Kind: lab.Internet},
		},
		Links: lab.Chain("r", "gw1", "gw2", "r"),
	})
	m := triangle{Lab: l, t: t, r: l.Node("r"), gw1: l.Node("gw1"), gw2: l.Node("gw2")}
	m.firewall("add table ip fw; add chain ip fw relay { type filter hook forward priority 0; }; add rule ip fw relay ct state { invalid, untracked } ip protocol udp drop")
	labtest.Must(t, m.gw1.SetRoute(m.r.LAN.Masked(), m.gw2.Addr(), 0))
	m.leaveBy(m.gw1)
	return m
}

func (m triangle) firewall(commands string) { labtest.Run(m.t, m.gw2, "nft", commands) }

func (m triangle) leaveBy(gateway *lab.Node) {
	labtest.Must(m.t, m.r.SetRoute(netip.MustParsePrefix("0.0.0.0/0"), gateway.Addr(), 0))
}

func (m triangle) wan(gateway *lab.Node) netip.Addr {
	return netip.MustParsePrefix(strings.Fields(labtest.Run(m.t, gateway, "ip", "-4", "-brief", "address", "show", "wan"))[2]).Addr()
}

func (m triangle) waitZone() {
	waitAgent(m.t, m.gw2, "the zone for relayed replies", func(s status.Status) bool { return s.Exit.RepliesApart })
}

// kernelTransit is the gateway whose kernel sees all that it relays.
var kernelTransit = lab.NodeSpec{Options: map[string]string{"transit": "kernel", "lease": "1s"}}

func TestHybridGatewayServesAFlowWhoseRepliesItRelayed(t *testing.T) {
	t.Parallel()
	// move reports whether a new flow survives a move from gw1 to gw2.
	move := func(m triangle) bool {
		m.t.Helper()
		m.leaveBy(m.gw1)
		echo := startEcho(m.t, m.Lab)
		labtest.Eventually(m.t, "an echo", echo)
		m.leaveBy(m.gw2)
		return lab.Until(2*time.Second, "an echo through gw2", echo) == nil
	}
	m := startTriangle(t, kernelTransit)
	configure := func(options map[string]string) {
		labtest.Must(t, m.gw2.Configure(options))
		labtest.Must(t, m.gw2.Agent.Signal(syscall.SIGHUP))
	}
	m.waitZone()
	if !move(m) {
		t.Error("the flow stalls")
	}

	configure(map[string]string{"conntrack_zone": "0"})
	waitAgent(t, m.gw2, "the zone to go", func(s status.Status) bool { return !s.Exit.RepliesApart })
	if move(m) {
		t.Fatal("the flow moves without the zone, so this tests nothing")
	}

	configure(nil)
	m.waitZone()
	m.firewall("delete table ip o2o_replies") // as a restart of the firewall does
	waitTable(t, m.gw2, "o2o_replies")
	labtest.Must(t, m.gw2.Agent.Stop())
	if !move(m) {
		t.Error("with the agent stopped, the flow stalls")
	}
}

// In each case a packet from the Internet, or for it, crosses gw2 and needs its connection to be found.
func TestZoneForRepliesLeavesTheFirewallWhole(t *testing.T) {
	t.Parallel()
	m := startTriangle(t, kernelTransit)
	m.waitZone()
	pc, internet := m.Node("pc"), m.Node("internet")
	m.firewall("add chain ip nat in { type nat hook prerouting priority -100; }")

	t.Log("a port forward")
	m.leaveBy(m.gw2)
	m.firewall("add rule ip nat in iifname wan udp dport 6000 dnat to " + pc.Addr().String())
	labtest.Eventually(t, "an echo from pc", startEchoBetween(t, internet, pc, netip.AddrPortFrom(m.wan(m.gw2), 6000)))

	t.Log("masquerading inside the mesh")
	m.firewall("add rule ip nat out oifname mesh0 udp dport 6001 masquerade")
	labtest.Must(t, m.r.SetRoute(netip.PrefixFrom(m.gw1.Addr(), 32), m.gw2.Addr(), 0))
	labtest.Eventually(t, "an echo from gw1", startEchoBetween(t, pc, m.gw1, netip.AddrPortFrom(m.gw1.Addr(), 6001)))

	t.Log("a routed connection whose replies come through the mesh, where only known connections may pass")
	m.firewall("insert rule ip nat out udp dport 5000 accept; add rule ip fw relay udp sport 5000 ct state != established drop")
	ipCommands(t, internet, "route add "+m.r.LAN.Masked().String()+" via "+m.wan(m.gw1).String())
	labtest.Eventually(t, "an echo by gw2 and back by gw1", startEcho(t, m.Lab))
}
