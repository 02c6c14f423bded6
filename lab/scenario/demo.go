package scenario

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"o2o/lab"
)

const demoMap = `Starting a mesh. A ping runs from pc to the Internet every 10 ms throughout.

         pc --- [a] --- [b] --- (c) --- [d] --- Internet       [hybrid router]
                  \     /   \                                  (OLSR only)
                  (spare)   (ctl) with %s
`

func demoTopology() lab.Topology {
	return lab.Topology{
		Options: map[string]string{"controller": "10.0.0.100"},
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "b"},
			{Name: "c", Kind: lab.Legacy},
			{Name: "d", Uplink: &lab.Uplink{NAT: true}},
			{Name: "ctl", Kind: lab.Legacy, Radios: []lab.Radio{{Address: netip.MustParsePrefix("10.0.0.100/16")}}},
			{Name: "spare", Kind: lab.Legacy},
			{Name: "pc", Kind: lab.Host, Router: "a"},
			{Name: "internet", Kind: lab.Internet},
		},
		Links: append(lab.Chain("b", "spare", "a", "b", "c", "d"), lab.Link{A: "b", B: "ctl"}),
	}
}

// act is one thing that happens to the controller, and the mode that must follow.
type act struct {
	name, story string
	do          func() error
	mode        string
	// within is loose, so that a busy machine passes. The targets are held by the benchmarks.
	within time.Duration
}

func ownDemo(t *trial) error {
	// It has three rules on an idle router, and one more for the ping.
	return demo(t, "o2o-controller", 4, func(n *lab.Node) (*lab.Process, error) {
		c, err := n.StartController("")
		return c.Process, err
	})
}

func stockDemo(t *trial) error {
	return demo(t, "ovs-testcontroller", 1, func(n *lab.Node) (*lab.Process, error) { return n.StartTestController("--normal") })
}

// demo plays the story with a controller that has at least the given number of rules on b, and leaves none when it fails.
func demo(t *trial, program string, rules int, launch func(*lab.Node) (*lab.Process, error)) error {
	t.say(demoMap, program)
	l, err := t.start(demoTopology())
	if err != nil {
		return err
	}
	pc, internet := l.Node("pc"), l.Node("internet").Addr()
	if err := pc.WaitReach(internet, patience); err != nil {
		return err
	}
	t.say("OLSR has found all routes. With no controller, the agents forward by them.")

	var controller *lab.Process
	start := func() (err error) {
		controller, err = launch(l.Node("ctl"))
		return err
	}
	ping, err := pc.StartPing(internet, 10*time.Millisecond)
	if err != nil {
		return err
	}
	for _, a := range []act{
		{"started", "The controller starts.", start, lab.SDN, 5 * time.Second},
		{"frozen", "The controller freezes; its connections stay open.", func() error { return controller.Freeze() }, lab.Emergency, 5 * time.Second},
		{"thawed", "The controller runs again.", func() error { return controller.Thaw() }, lab.SDN, 5 * time.Second},
		{"killed", "The controller is killed.", func() error { return controller.Kill() }, lab.Emergency, time.Second},
		{"back", "The controller is started again.", func() error { return controller.Start() }, lab.SDN, 5 * time.Second},
	} {
		if err = a.play(t, l, ping, rules); err != nil {
			break
		}
	}
	result := ping.Stop()
	t.say("Pings: %s.", result)
	t.atLeast("sent", float64(result.Sent), 1000, "pings")
	t.atMost("lost", float64(result.Lost), 0, "pings")
	t.atMost("duplicated", float64(result.Duplicates), 0, "pings")
	if err != nil {
		return err
	}
	return silentCut(t, l, controller)
}

// silentCut is the last act: the routers at both ends of a dead link repair it by themselves.
func silentCut(t *trial, l *lab.Lab, controller *lab.Process) error {
	a, b := l.Node("a"), l.Node("b")
	t.say("The controller is killed for good. Then the link from a to b dies in silence; OLSR would take 10 s to notice.")
	if err := controller.Kill(); err != nil {
		return err
	}
	ping, err := l.Node("pc").StartPing(l.Node("internet").Addr(), 10*time.Millisecond)
	if err != nil {
		return err
	}
	err = ping.WaitReplies(150, patience)
	if err == nil {
		err = lab.Until(patience, "the agents to see the pings", func() error { return errors.Join(watching(a, b.Addr()), watching(b, a.Addr())) })
	}
	if err == nil {
		err = errors.Join(l.Cut("a", "b"), ping.WaitReplies(300, patience))
	}
	result := ping.Stop()
	t.say("    pings go round by spare: %s", result)
	t.atMost("link cut: longest gap", result.LongestGap.Seconds(), 3, "s") // loose, as the others; link-failure holds the target
	return err
}

func (a act) play(t *trial, l *lab.Lab, ping *lab.Ping, rules int) error {
	t.say("%s", a.story)
	began := time.Now()
	if err := a.do(); err != nil {
		return err
	}
	var slowest time.Duration
	var modes []string
	var err error
	for _, n := range l.Nodes {
		if n.Kind == lab.Hybrid {
			s, waitErr := n.WaitMode(a.mode, patience)
			if waitErr != nil {
				return waitErr
			}
			took := s.Since.Sub(began).Round(time.Millisecond)
			if took < 0 {
				err = fmt.Errorf("%s was in %s mode before the controller was %s", n.Name, a.mode, a.name)
			}
			slowest, modes = max(slowest, took), append(modes, fmt.Sprintf("%s after %s", n.Name, took))
		}
	}
	t.say("    %s mode: %s", a.mode, strings.Join(modes, ", "))
	t.atMost(fmt.Sprintf("controller %s: all in %s mode", a.name, a.mode), slowest.Seconds(), a.within.Seconds(), "s")
	if err := errors.Join(err, ping.WaitReplies(200, patience)); err != nil {
		return err
	}
	s, err := l.Node("b").Status()
	if err != nil {
		return err
	}
	t.say("    pings flow; b holds %d controller rules and %d routes", s.TCAM.Used, s.SRAM.Used)
	if name := "controller " + a.name + ": its rules on b"; a.mode == lab.SDN {
		t.atLeast(name, float64(s.TCAM.Used), float64(rules), "rules")
	} else {
		t.atMost(name, float64(s.TCAM.Used), 0, "rules")
	}
	return nil
}
