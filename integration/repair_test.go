package integration_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
)

// repairRing is a ring of routers, named by letters, with pc behind a and server behind the router far.
// Those in hybrid are hybrid. OLSR by itself takes over 15 s to leave a dead link of it.
func repairRing(routers, hybrid, far string) lab.Topology {
	names := strings.Split(routers, "")
	t := lab.Topology{Validity: time.Minute, Links: lab.Chain(append(names, names[0])...)}
	for _, name := range names {
		n := lab.NodeSpec{Name: name, Kind: lab.Legacy}
		if strings.Contains(hybrid, name) {
			n.Kind = lab.Hybrid
		}
		if lan, ok := map[string]string{"a": "192.168.1.1/24", far: "192.168.2.1/24"}[name]; ok {
			n.LAN = netip.MustParsePrefix(lan)
		}
		t.Nodes = append(t.Nodes, n)
	}
	t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "pc", Kind: lab.Host, Router: "a"}, lab.NodeSpec{Name: "server", Kind: lab.Host, Router: far})
	return t
}

func waitRepair(t *testing.T, n *lab.Node, what string, ok func(status.Repair) bool) {
	t.Helper()
	labtest.Eventually(t, n.Name+" "+what, func() error {
		var s status.Status
		out, err := n.O2O("status", "--json")
		if err == nil {
			err = json.Unmarshal([]byte(out), &s)
		}
		if err == nil && !ok(s.Repair) {
			err = fmt.Errorf("%+v", s.Repair)
		}
		return err
	})
}

func waitWatching(t *testing.T, n, neighbour *lab.Node) {
	t.Helper()
	waitRepair(t, n, "to watch "+neighbour.Name, func(r status.Repair) bool { return slices.Contains(r.Watched, neighbour.Addr().String()) })
}

func latestRepair(ok func(status.LinkRepair) bool) func(status.Repair) bool {
	return func(r status.Repair) bool { return len(r.Recent) > 0 && ok(r.Recent[len(r.Recent)-1]) }
}

// A repairStream is one-way UDP to the server.
type repairStream struct {
	*lab.Sender
	receiver *lab.Receiver
}

func streamToServer(t *testing.T, l *lab.Lab, from string, port uint16) repairStream {
	t.Helper()
	to := netip.AddrPortFrom(l.Node("server").Addr(), port)
	receiver, err := l.Node("server").ListenUDP(to)
	labtest.Must(t, err)
	t.Cleanup(receiver.Close)
	sender, err := l.Node(from).SendUDP(lab.CBR{To: to, Rate: 80 * lab.Kbit, Size: 100})
	labtest.Must(t, err)
	t.Cleanup(sender.Stop)
	s := repairStream{sender, receiver}
	labtest.Must(t, receiver.Wait(sender, 5, labtest.Patience))
	return s
}

// arrives ends the test unless the stream flows, well before OLSR alone would have mended it.
func (s repairStream) arrives(t *testing.T) {
	t.Helper()
	labtest.Must(t, s.receiver.Wait(s.Sender, 20, 8*time.Second))
}

func routesVia(n, via *lab.Node, dst netip.Addr) error {
	out, err := n.Run("ip", "route", "get", dst.String())
	if err == nil && !strings.Contains(out, "via "+via.Addr().String()+" ") {
		err = fmt.Errorf("%s has the route %s", n.Name, out)
	}
	return err
}

// keepFromDaemon drops what the agent tells the routing daemon, so that only the switch can repair.
func keepFromDaemon(t *testing.T, n *lab.Node) {
	t.Helper()
	labtest.Run(t, n, "nft", "add table ip deaf; add chain ip deaf in { type filter hook input priority 0; }; add rule ip deaf in udp dport 698 ip id 0x6f32 ip ttl 1 drop")
}

func waitAlternate(t *testing.T, n *lab.Node, dst netip.Addr, alternate *lab.Node) {
	t.Helper()
	labtest.Eventually(t, n.Name+" to have an alternate", func() error {
		out, err := n.O2O("explain", dst.String())
		if err == nil && !strings.Contains(out, "The alternate is "+alternate.Addr().String()) {
			err = fmt.Errorf("o2o explain says\n%s", out)
		}
		return err
	})
}

// framesOut counts what a router's first radio has sent.
func framesOut(t *testing.T, n *lab.Node) int {
	t.Helper()
	var links []struct {
		Stats64 struct{ Tx struct{ Packets int } }
	}
	labtest.Must(t, json.Unmarshal([]byte(labtest.Run(t, n, "ip", "-s", "-j", "link", "show", "wlan0")), &links))
	return links[0].Stats64.Tx.Packets
}

func TestOneHybridRouterRepairsByItsAlternate(t *testing.T) {
	for _, transit := range []string{"switch", "kernel"} {
		t.Run("transit "+transit, func(t *testing.T) {
			t.Parallel()
			topology := repairRing("abcde", "a", "c")
			topology.Options = map[string]string{"transit": transit}
			topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: "leaf", Kind: lab.Legacy})
			topology.Links = append(topology.Links, lab.Chain("leaf", "a")...)
			l := labtest.Start(t, topology)
			a, b, server := l.Node("a"), l.Node("b"), l.Node("server").Addr()
			keepFromDaemon(t, a)
			waitAlternate(t, a, server, l.Node("e"))
			streams := []repairStream{streamToServer(t, l, "pc", 1), streamToServer(t, l, "a", 2), streamToServer(t, l, "leaf", 3)}
			waitWatching(t, a, b)

			labtest.Must(t, l.Cut("a", "b"))
			waitRepair(t, a, "to notice", latestRepair(func(e status.LinkRepair) bool { return e.Outcome == status.Repairing }))
			for _, s := range streams {
				s.arrives(t)
			}
			labtest.Must(t, routesVia(a, b, server))
			if out, err := a.O2O("explain", server.String()); err != nil || strings.Count(out, "The switch sends it to "+l.Node("e").Addr().String()) != map[string]int{"switch": 2, "kernel": 1}[transit] {
				t.Errorf("o2o explain: %v\n%s", err, out)
			}

			labtest.Must(t, l.Restore("a", "b"))
			waitRepair(t, a, "to take the link back", latestRepair(func(e status.LinkRepair) bool { return e.Outcome == status.Returned }))
			labtest.Must(t, l.Cut("a", "e"))
			for _, s := range streams {
				s.arrives(t)
				if d := s.receiver.Total(s.Sender, 0); d.Duplicates > 0 {
					t.Error(d)
				}
			}
		})
	}
}

func TestRepairWorksUnderAController(t *testing.T) {
	t.Parallel()
	topology := repairRing("abcde", "a", "c")
	topology.Options = map[string]string{"controller": "10.0.0.5"}
	// With two NAT gateways, the controller pins the flow to its next hop.
	topology.Nodes[2].Uplink, topology.Nodes[6] = &lab.Uplink{NAT: true}, lab.NodeSpec{Name: "server", Kind: lab.Internet}
	topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: "z", Kind: lab.Legacy, Uplink: &lab.Uplink{NAT: true}})
	topology.Links = append(topology.Links, lab.Chain("c", "z")...)
	l := labtest.Start(t, topology)
	a, b, server := l.Node("a"), l.Node("b"), l.Node("server").Addr()
	keepFromDaemon(t, a)
	controller, err := l.Node("e").StartController("")
	labtest.Must(t, err)
	labtest.Must(t, controller.WaitReady(labtest.Patience))
	s := streamToServer(t, l, "pc", 1)
	waitWatching(t, a, b)
	labtest.Must(t, l.Cut("a", "b"))
	waitRepair(t, a, "to notice", func(r status.Repair) bool { return r.Total > 0 })
	s.arrives(t)
	labtest.Must(t, routesVia(a, b, server))
	if out, err := a.O2O("rules"); err != nil || !strings.Contains(out, server.String()) {
		t.Errorf("the stream has no rule of the controller's: %v\n%s", err, out)
	}
}

func TestRepairByASecondLinkToTheSameNeighbour(t *testing.T) {
	t.Parallel()
	topology := repairRing("ab", "a", "b")
	topology.Links = []lab.Link{{A: "a", B: "b", Channel: "one"}, {A: "a", B: "b", Channel: "two", Loss: 20}}
	topology.Channels = []lab.Channel{{Name: "one"}, {Name: "two"}}
	for i := range 2 {
		topology.Nodes[i].Radios = []lab.Radio{{Channel: "one"}, {Channel: "two"}}
	}
	l := labtest.Start(t, topology)
	a, b := l.Node("a"), l.Node("b")
	s := streamToServer(t, l, "pc", 1)
	labtest.Eventually(t, "the better link to be used", func() error { return routesVia(a, b, l.Node("server").Addr()) })
	waitRepair(t, a, "to have alternates", func(r status.Repair) bool { return r.WithAlternate == r.Destinations })
	waitWatching(t, a, b)
	labtest.Must(t, l.SetLinks(lab.Link{A: "a", B: "b", Channel: "one", Loss: 100}))
	waitRepair(t, a, "to leave it", latestRepair(func(e status.LinkRepair) bool { return e.Outcome == status.Rerouted }))
	s.arrives(t)
}

func TestARingOfHybridRoutersRepairsByUTurns(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, repairRing("abcdefg", "aefg", "b"))
	a, b := l.Node("a"), l.Node("b")
	keepFromDaemon(t, a)
	// The packets of g come back to it, and f has to ask e in turn.
	streams := []repairStream{streamToServer(t, l, "pc", 1), streamToServer(t, l, "g", 2), streamToServer(t, l, "f", 3)}
	waitWatching(t, a, b)
	labtest.Must(t, l.Cut("a", "b"))
	waitRepair(t, a, "to notice", func(r status.Repair) bool { return r.Total > 0 })
	for _, s := range streams {
		s.arrives(t)
	}
	labtest.Must(t, routesVia(a, b, l.Node("server").Addr()))
	labtest.Must(t, routesVia(l.Node("g"), a, l.Node("server").Addr()))
}

func TestTheDaemonIsToldAndTheMeshReroutes(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, repairRing("abcdef", "a", "b"))
	a, b, server := l.Node("a"), l.Node("b"), l.Node("server").Addr()
	// Whatever a sent on the air in b's name would be counted here.
	labtest.Run(t, l.Node("f"), "nft", "add table ip air; add chain ip air in { type filter hook prerouting priority -300; }; add rule ip air in udp dport 698 ip saddr "+b.Addr().String()+" counter")
	s := streamToServer(t, l, "pc", 1)
	waitWatching(t, a, b)
	labtest.Must(t, l.Cut("a", "b"))
	waitRepair(t, a, "to tell its daemon", latestRepair(func(e status.LinkRepair) bool { return e.Told }))
	s.arrives(t)
	labtest.Must(t, l.Node("pc").WaitReach(server, 5*time.Second)) // the legacy router b has left the link too
	if out := labtest.Run(t, l.Node("f"), "nft", "list table ip air"); !strings.Contains(out, "packets 0 ") {
		t.Errorf("the message reached the air:\n%s", out)
	}
	labtest.Must(t, l.Restore("a", "b"))
	labtest.Eventually(t, "the link to be used again", func() error { return routesVia(a, b, server) })
}

// When a relay dies, the alternates of its neighbours may be each other.
func TestRoutersThatRepairTowardsEachOtherDoNotLoop(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, repairRing("abc", "ac", "b"))
	a, b, c, server := l.Node("a"), l.Node("b"), l.Node("c"), l.Node("server").Addr()
	keepFromDaemon(t, a)
	keepFromDaemon(t, c)
	waitAlternate(t, a, server, c)
	waitAlternate(t, c, server, a)
	s, other := streamToServer(t, l, "pc", 1), streamToServer(t, l, "c", 2)
	waitWatching(t, a, b)
	waitWatching(t, c, b)
	labtest.Must(t, l.SetLinks(lab.Link{A: "a", B: "b", Loss: 100}, lab.Link{A: "c", B: "b", Loss: 100}))
	for _, n := range []*lab.Node{a, c} {
		waitRepair(t, n, "to notice", func(r status.Repair) bool { return r.Total > 0 })
	}
	other.Stop()
	s.doesNotLoop(t, a)
}

// doesNotLoop counts the frames that n sends for the stream's packets. A loop would make twenty of each.
func (s repairStream) doesNotLoop(t *testing.T, n *lab.Node) {
	t.Helper()
	start, before, sent := time.Now(), framesOut(t, n), 0
	labtest.Eventually(t, "200 packets to be sent", func() error {
		if sent = s.receiver.Between(s.Sender, start, time.Now()).Sent; sent < 200 {
			return fmt.Errorf("only %d", sent)
		}
		return nil
	})
	if frames := framesOut(t, n) - before; frames > 5*sent {
		t.Errorf("%s sent %d frames for %d packets", n.Name, frames, sent)
	}
}

// The alternate's real route is not the one that the topology gives: it leads back by a third router.
func TestAWrongAlternateIsGivenUpAndDoesNotLoop(t *testing.T) {
	t.Parallel()
	topology := repairRing("abcde", "a", "c")
	topology.Nodes = append(topology.Nodes, lab.NodeSpec{Name: "z", Kind: lab.Legacy})
	topology.Links = append(topology.Links, lab.Chain("e", "z", "a")...)
	l := labtest.Start(t, topology)
	a, server := l.Node("a"), l.Node("server").Addr()
	keepFromDaemon(t, a)
	for from, to := range map[string]string{"e": "z", "z": "a"} {
		labtest.Run(t, l.Node(from), "ip", "route", "add", server.String(), "via", l.Node(to).Addr().String())
	}
	waitAlternate(t, a, server, l.Node("e"))
	s := streamToServer(t, l, "pc", 1)
	waitWatching(t, a, l.Node("b"))
	labtest.Must(t, l.Cut("a", "b"))
	waitRepair(t, a, "to notice", func(r status.Repair) bool { return r.Total > 0 })
	s.doesNotLoop(t, a)
	labtest.Must(t, routesVia(a, l.Node("b"), server))

	labtest.Run(t, l.Node("e"), "ip", "route", "delete", server.String())
	s.arrives(t)
	if log := a.Agent.Log(); strings.Contains(log, "something else") {
		t.Errorf("the agent took the switch's own rule for drift:\n%s", log)
	}
}

func TestALostCarrierIsRepairedOverAnotherRadio(t *testing.T) {
	t.Parallel()
	topology := repairRing("abc", "a", "b")
	topology.Channels = []lab.Channel{{Name: "one"}, {Name: "two"}}
	topology.Nodes[0].Radios = []lab.Radio{{Channel: "one"}, {Channel: "two"}}
	topology.Nodes[2].Radios = topology.Nodes[0].Radios
	topology.Links[2].Channel = "two"
	l := labtest.Start(t, topology)
	a := l.Node("a")
	keepFromDaemon(t, a)
	s := streamToServer(t, l, "pc", 1)
	waitRepair(t, a, "to have alternates", func(r status.Repair) bool { return r.Destinations > 0 && r.WithAlternate == r.Destinations })
	labtest.Must(t, a.SetCarrier(0, false))
	waitRepair(t, a, "to notice", latestRepair(func(e status.LinkRepair) bool { return strings.Contains(e.Cause, "carrier") }))
	s.arrives(t)
	if metrics, err := a.O2O("metrics"); err != nil || !strings.Contains(metrics, "\no2o_repairs_total 1\n") {
		t.Errorf("%v\n%s", err, metrics)
	}

	labtest.Must(t, a.Configure(map[string]string{"repair": "0"}))
	labtest.Must(t, a.Agent.Signal(syscall.SIGHUP))
	waitRepair(t, a, "to turn repair off", func(r status.Repair) bool { return !r.Enabled })
	if out, err := a.O2O("explain", l.Node("server").Addr().String()); err != nil || strings.Contains(out, "alternate") {
		t.Errorf("o2o explain: %v\n%s", err, out)
	}
}

func TestUnderBabeldNothingIsRepaired(t *testing.T) {
	t.Parallel()
	topology := repairRing("abc", "a", "b")
	topology.Routing = lab.Babeld
	l := labtest.Start(t, topology)
	s := streamToServer(t, l, "pc", 1)
	labtest.Must(t, l.Cut("a", "b"))
	labtest.Eventually(t, "babeld to reroute", func() error { return routesVia(l.Node("a"), l.Node("c"), l.Node("server").Addr()) })
	s.arrives(t)
	waitRepair(t, l.Node("a"), "to say why it does not repair", func(r status.Repair) bool {
		return r.Total == 0 && r.WithAlternate == 0 && len(r.Watched) == 0 && strings.Contains(r.Limit, "no OLSR neighbour")
	})
}
