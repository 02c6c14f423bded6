package bench

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"strconv"
	"time"

	"o2o/agent/status"
	"o2o/controller/api"
	"o2o/lab"
)

// star returns a topology in which each agent has a link of its own to the legacy router "hub", 10.0.0.1.
// The legacy routers behind the hub follow from 10.0.0.2, and the agents come last.
func star(agents int, controllers string, behind ...string) lab.Topology {
	t := lab.Topology{
		Routing: lab.Static, Options: map[string]string{"controller": controllers},
		Nodes: []lab.NodeSpec{{Name: "hub", Kind: lab.Legacy}},
	}
	for _, name := range behind {
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: name, Kind: lab.Legacy})
	}
	for i := range agents {
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "agent" + strconv.Itoa(i+1)})
	}
	for _, n := range t.Nodes[1:] {
		t.Links = append(t.Links, lab.Link{A: "hub", B: n.Name})
	}
	return t
}

func agentStatus(n *lab.Node) (status.Status, error) {
	return status.Fetch(context.Background(), filepath.Join(n.Dir, "o2o.sock"))
}

// waitMaster waits until all agents have the controller on host, and returns their status.
func waitMaster(agents []*lab.Node, host *lab.Node) ([]status.Status, error) {
	states := make([]status.Status, len(agents))
	for i, n := range agents {
		if err := lab.Until(patience, n.Name+" to have the controller on "+host.Name, func() (err error) {
			if states[i], err = agentStatus(n); err == nil && states[i].Controller.Address != host.Addr().String()+":6653" {
				return fmt.Errorf("its controllers are %+v", states[i].Controllers)
			}
			return err
		}); err != nil {
			return nil, err
		}
	}
	return states, nil
}

// flips counts falls into emergency mode while a healthy controller is behind a link that loses 10% each way.
// Agents side by side supply the minutes: each has its own connection and its own losses.
func flips(o Options) ([]figure, error) {
	const agents, lasts = 40, 90 * time.Second
	f := figure{name: fmt.Sprintf("Flips in 10 min at 10%% loss (%.0f agent-min)", agents*lasts.Minutes()), target: 1}
	topology := star(agents, "10.0.0.1")
	err := inLab(o, topology, func(l *lab.Lab) error {
		if _, err := l.Node("hub").StartController(""); err != nil {
			return err
		}
		before, err := waitMaster(l.Nodes[1:], l.Node("hub"))
		if err != nil {
			return err
		}
		for i := range topology.Links {
			topology.Links[i].Loss = 10
		}
		if err := l.SetLinks(topology.Links...); err != nil {
			return err
		}
		if err := keepBusy(l.Nodes[1:], l.Node("hub"), lasts); err != nil {
			return err
		}
		falls := 0
		for i, n := range l.Nodes[1:] {
			after, err := agentStatus(n)
			if err != nil {
				return fmt.Errorf("%s: %w", n.Name, err)
			}
			falls += (after.ModeChanges - before[i].ModeChanges + 1) / 2
		}
		f.samples = []float64{float64(falls) * 10 / (agents * lasts.Minutes())}
		return nil
	})
	return []figure{f}, err
}

// keepBusy has each agent send a data packet twice a second, since an idle one would seldom probe.
func keepBusy(agents []*lab.Node, via *lab.Node, span time.Duration) error {
	for _, n := range agents {
		if err := n.SetRoute(route(0), via.Addr(), 0); err != nil {
			return err
		}
	}
	for end := time.Now().Add(span); time.Now().Before(end); time.Sleep(500 * time.Millisecond) {
		for _, n := range agents {
			if err := sendDatagram(n, netip.AddrPortFrom(route(0).Addr().Next(), discardPort)); err != nil {
				return err
			}
		}
	}
	return nil
}

// handOver times the way from a lost controller to the next, by the agents' own record of their modes.
func handOver(o Options) (figures []figure, err error) {
	// 10.0.0.4 accepts connections and says nothing. 10.0.0.5 is out of range.
	for _, c := range []struct{ name, controllers string }{
		{"Hand-over after noticing a loss", "10.0.0.2 10.0.0.3"},
		{"The same past two silent controllers", "10.0.0.4 10.0.0.5 10.0.0.2 10.0.0.3"},
	} {
		var samples []time.Duration
		for _, lose := range []func(*lab.Process) error{(*lab.Process).Kill, (*lab.Process).Freeze} {
			if err := inLab(o, star(5, c.controllers, "first", "second", "mute", "away"), func(l *lab.Lab) error {
				times, err := timeHandOver(l, lose)
				samples = append(samples, times...)
				return err
			}); err != nil {
				return nil, err
			}
		}
		figures = append(figures, timing(c.name, time.Second, samples))
	}
	return figures, nil
}

func timeHandOver(l *lab.Lab, lose func(*lab.Process) error) (times []time.Duration, err error) {
	agents := l.Nodes[5:]
	var mute net.Listener
	if err := l.Node("mute").Do(func() (err error) {
		mute, err = net.ListenTCP("tcp4", &net.TCPAddr{Port: 6653})
		return err
	}); err != nil {
		return nil, err
	}
	defer mute.Close()
	if err := l.Cut("hub", "away"); err != nil {
		return nil, err
	}
	first, err := l.Node("first").StartController("")
	if err != nil {
		return nil, err
	}
	if _, err := waitMaster(agents, l.Node("first")); err != nil {
		return nil, err
	}
	second, err := l.Node("second").StartController("")
	if err != nil {
		return nil, err
	}
	if err := second.WaitStatus(patience, "the second controller", func(api.Status) bool { return true }); err != nil {
		return nil, err
	}
	if err := lose(first.Process); err != nil {
		return nil, err
	}
	states, err := waitMaster(agents, l.Node("second"))
	for _, s := range states {
		// Start, first controller, loss, second controller.
		if len(s.Changes) != 4 {
			return nil, fmt.Errorf("an agent went through %+v", s.Changes)
		}
		times = append(times, s.Changes[3].At.Sub(s.Changes[2].At))
	}
	return times, err
}
