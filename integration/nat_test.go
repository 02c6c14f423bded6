package integration_test

import (
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
)

// startEcho opens one UDP flow from pc to a server that echoes. Each call of the result sends a datagram and awaits its echo.
func startEcho(t *testing.T, l *lab.Lab) (echo func() error) {
	addr, err := l.NewServer()
	labtest.Must(t, err)
	at := net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 5000))
	var server, client *net.UDPConn
	labtest.Must(t, l.Node("internet").Do(func() (err error) {
		server, err = net.ListenUDP("udp4", at)
		return err
	}))
	t.Cleanup(func() { _ = server.Close() })
	labtest.Must(t, l.Node("pc").Do(func() (err error) {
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
