package scenario

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"o2o/lab"
)

const (
	withO2O = "o2o"
	// ringPatience allows for daemons at their default timers.
	ringPatience = 90 * time.Second
	// plotLead is how much of the time before the fault the plot shows.
	plotLead = 5 * time.Second
)

// A udpFlow is a hundred datagrams a second.
type udpFlow struct {
	*lab.Receiver
	sender *lab.Sender
}

func startUDPFlow(from, to *lab.Node, port uint16, size int) (f udpFlow, err error) {
	addr := netip.AddrPortFrom(to.Addr(), port)
	if f.Receiver, err = to.ListenUDP(addr); err != nil {
		return f, err
	}
	if f.sender, err = from.SendUDP(lab.CBR{To: addr, Rate: lab.Rate(100 * 8 * size), Size: size}); err != nil {
		f.Close()
		return udpFlow{}, err
	}
	return f, nil
}

func (f udpFlow) close() {
	if f.sender != nil {
		f.sender.Stop()
		f.Close()
	}
}

// A ringRun is one row of link-failure under one daemon.
type ringRun struct {
	failure
	daemon  string
	routing lab.Routing
	timers  timers

	*lab.Lab
	flow     udpFlow
	delivery lab.Delivery
	told     int
	panel    panel
}

func (r *ringRun) String() string { return fmt.Sprintf("%s, %s, %s", r.title, r.timers.name, r.daemon) }

func (r *ringRun) delivered() float64 {
	return 100 * float64(r.delivery.Sent-r.delivery.Lost) / float64(max(1, r.delivery.Sent))
}

func (r *ringRun) topology() lab.Topology {
	names := strings.Split(r.ring, "")
	t := lab.Topology{Routing: r.routing, Hello: r.timers.hello, Validity: r.timers.validity, TC: r.timers.tc, Links: lab.Chain(append(names, names[0])...)}
	for _, name := range names {
		n := lab.NodeSpec{Name: name, Kind: lab.Legacy}
		if r.daemon == withO2O && strings.Contains(r.hybrid, name) {
			n.Kind = lab.Hybrid
		}
		if lan, ok := map[string]string{"a": "192.168.1.1/24", r.far: "192.168.2.1/24"}[name]; ok {
			n.LAN = netip.MustParsePrefix(lan)
		}
		t.Nodes = append(t.Nodes, n)
	}
	if last := len(names) - 1; r.twoRadios {
		t.Channels, t.Links[last].Channel = []lab.Channel{{Name: "one"}, {Name: "two"}}, "two"
		t.Nodes[0].Radios = []lab.Radio{{Channel: "one"}, {Channel: "two"}}
		t.Nodes[last].Radios = slices.Clone(t.Nodes[0].Radios)
	}
	t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "pc", Kind: lab.Host, Router: "a"}, lab.NodeSpec{Name: "server", Kind: lab.Host, Router: r.far})
	return t
}

func (r *ringRun) startStream() (err error) {
	if err = r.WaitReady(ringPatience); err == nil {
		r.flow, err = startUDPFlow(r.Node("pc"), r.Node("server"), 5000, 1250)
	}
	return err
}

// waitSteady waits until the stream crosses the link that is to fail, and an agent has seen it there.
func (r *ringRun) waitSteady() error {
	a, b := r.Node("a"), r.Node("b").Addr()
	if err := lab.Until(ringPatience, "the stream to go by b", func() error {
		if via, err := nextHop(a, r.Node("server").Addr()); err != nil || via != b {
			return errors.Join(err, fmt.Errorf("it goes by %s", via))
		}
		return watching(a, b)
	}); err != nil {
		return err
	}
	return r.flow.Wait(r.flow.sender, 5, patience)
}

func nextHop(n *lab.Node, dst netip.Addr) (netip.Addr, error) {
	routes, err := n.Netlink.RouteGet(dst.AsSlice())
	if err != nil || len(routes) == 0 {
		return netip.Addr{}, fmt.Errorf("%s has no route to %s: %w", n.Name, dst, err)
	}
	if via, ok := netip.AddrFromSlice(routes[0].Gw); ok {
		return via.Unmap(), nil
	}
	return dst, nil
}

// watching is nil for a legacy router, and for a hybrid one that would notice the loss of a neighbour.
func watching(n *lab.Node, neighbour netip.Addr) error {
	if n.Kind != lab.Hybrid {
		return nil
	}
	s, err := agentStatus(n)
	if err == nil && !slices.Contains(s.Repair.Watched, neighbour.String()) {
		return fmt.Errorf("%s does not watch %s: %+v", n.Name, neighbour, s.Repair)
	}
	return err
}

// suffer strikes, and watches for at least so long: a second gap, when the mesh reroutes, counts too.
func (r *ringRun) suffer(watch time.Duration) error {
	time.Sleep(plotLead)
	struck, watched := time.Now(), time.After(watch)
	if err := r.strike(r.Lab); err != nil {
		return err
	}
	<-watched
	if err := r.flow.Wait(r.flow.sender, 20, ringPatience); err != nil {
		return fmt.Errorf("%s: %w", r, err)
	}
	const inFlight = 100 * time.Millisecond
	r.delivery = r.flow.Between(r.flow.sender, struck, time.Now().Add(-inFlight))
	r.panel = panel{title: r.daemon, flows: make([][]float64, 1), events: []event{{plotLead, fmt.Sprintf("cut: a gap of %.1f s", r.delivery.LongestGap.Seconds())}}}
	for from := struck.Add(-plotLead); from.Before(struck.Add(watch - plotStep)); from = from.Add(plotStep) {
		r.panel.flows[0] = append(r.panel.flows[0], megabits(r.flow.Between(r.flow.sender, from, from.Add(plotStep)).Rate))
	}
	if r.daemon != withO2O {
		return nil
	}
	s, err := agentStatus(r.Node("a"))
	for _, e := range s.Repair.Recent {
		if e.Told {
			r.told++
		}
	}
	return err
}

func (r *ringRun) close(t *trial, failed bool) error {
	if r.flow.close(); r.Lab == nil {
		return nil
	}
	if failed && r.delivery.Sent == 0 {
		t.say("%s: the logs end:\n%s", r, r.Logs(3))
	}
	return r.Close()
}
