package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"o2o/lab"
)

const (
	// idleAfter is when the count begins: a short outage is over by then.
	idleAfter = 20 * time.Second
	countFor  = time.Minute
	// MaxIdleFrames is half of what two olsrds send in that minute, at their default timers.
	MaxIdleFrames = 36
)

// An idleCase is an island of one lab: an agent, and next to it the router with its controller.
type idleCase struct {
	name, what string
	relayed    bool                                       // a hybrid router stands between the two
	fault      func(*lab.Lab, string, *lab.Process) error // gets the island's name and its controller
}

func idleCases() []idleCase {
	return []idleCase{
		{name: "live", what: "beside its controller"},
		{name: "far", what: "behind a hybrid relay", relayed: true},
		{name: "killed", what: "controller refuses", fault: func(_ *lab.Lab, _ string, p *lab.Process) error { return p.Kill() }},
		{name: "frozen", what: "controller frozen", fault: func(_ *lab.Lab, _ string, p *lab.Process) error { return p.Freeze() }},
		{name: "gone", what: "controller's host gone", fault: func(l *lab.Lab, name string, _ *lab.Process) error { return l.Cut(name, name+"-ctl") }},
		{name: "filter", what: "controller filtered", fault: func(l *lab.Lab, name string, _ *lab.Process) error {
			_, err := l.Node(name+"-ctl").Run("nft", "table ip deaf { chain in { type filter hook input priority 0; tcp dport 6653 drop; }; }")
			return err
		}},
	}
}

// Idleness is what MeasureIdleness finds.
type Idleness struct {
	// Links has a minute's frames on an idle agent's link, for each state of its controller. The first is of
	// a link between two routers and nothing else, with the controller alive.
	Links []IdleLink
	// FailOver is the time from the first packet after all that until emergency mode, under a frozen controller.
	// Return is from such a packet until SDN mode, under a controller that has come back unnoticed.
	FailOver, Return time.Duration
}

// An IdleLink is one of Idleness's.
type IdleLink struct {
	What string
	lab.Frames
}

func idleTopology() lab.Topology {
	t := lab.Topology{Hello: 2 * time.Second, TC: 5 * time.Second, Validity: 20 * time.Second} // olsrd's defaults
	for i, c := range idleCases() {
		controller := netip.AddrFrom4([4]byte{10, 0, 1, byte(i + 1)})
		options := map[string]string{"controller": controller.String()}
		lan := func(side int) netip.Prefix {
			return netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, byte(10*i + side), 1}), 24)
		}
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: c.name, LAN: lan(1), Options: options},
			lab.NodeSpec{Name: c.name + "-ctl", Kind: lab.Legacy, LAN: lan(2), Radios: []lab.Radio{{Address: netip.PrefixFrom(controller, 16)}}})
		chain := []string{c.name, c.name + "-ctl"}
		if c.relayed {
			t.Nodes, chain = append(t.Nodes, lab.NodeSpec{Name: c.name + "-relay", Options: options}), []string{c.name, c.name + "-relay", c.name + "-ctl"}
		}
		t.Links = append(t.Links, lab.Chain(chain...)...)
	}
	return t
}

// MeasureIdleness runs agents and o2o-controller with their default settings and no traffic, for a minute and a half.
func MeasureIdleness(programs lab.Programs) (result Idleness, err error) {
	l, err := lab.Start(idleTopology(), programs)
	if err != nil {
		return result, err
	}
	if result, err = measureIdleness(l); err != nil {
		err = fmt.Errorf("%w\n%s", err, l.Logs(5))
	}
	return result, errors.Join(err, l.Close())
}

func measureIdleness(l *lab.Lab) (result Idleness, err error) {
	if err := l.WaitReady(2 * patience); err != nil {
		return result, err
	}
	cases, controllers := idleCases(), map[string]*lab.Process{}
	for _, c := range cases {
		controller, err := l.Node(c.name + "-ctl").StartLiveController("")
		if err != nil {
			return result, err
		}
		controllers[c.name] = controller.Process
	}
	result.Links = make([]IdleLink, len(cases))
	var islands errgroup.Group
	for i, c := range cases {
		islands.Go(func() (err error) {
			result.Links[i].What = c.what
			result.Links[i].Frames, err = c.count(l, controllers[c.name])
			return err
		})
	}
	if err := islands.Wait(); err != nil {
		return result, err
	}
	if err := controllers["live"].Freeze(); err != nil {
		return result, err
	}
	if result.FailOver, err = timeWaking(l, "live", lab.Emergency); err != nil {
		return result, err
	}
	if err := controllers["frozen"].Thaw(); err != nil {
		return result, err
	}
	result.Return, err = timeWaking(l, "frozen", lab.SDN)
	return result, err
}

func (c idleCase) count(l *lab.Lab, controller *lab.Process) (lab.Frames, error) {
	agent := l.Node(c.name)
	before, err := agent.WaitMode(lab.SDN, 2*patience)
	if err == nil && c.fault != nil {
		err = c.fault(l, c.name, controller)
	}
	if err == nil && c.fault != nil {
		before, err = agent.WaitMode(lab.Emergency, 2*patience)
	}
	if err != nil {
		return lab.Frames{}, err
	}
	time.Sleep(idleAfter)
	frames, countErr := agent.CountFrames(countFor)
	after, err := agent.Status()
	if err == nil && (after.Mode != before.Mode || after.Since.Sub(before.Since) > time.Second) {
		err = fmt.Errorf("%s: the mode changed by itself, from %+v to %+v", c.name, before, after)
	}
	return frames, errors.Join(countErr, err)
}

// timeWaking sends one packet from an island's agent, and returns the time until that is in mode.
func timeWaking(l *lab.Lab, island, mode string) (time.Duration, error) {
	agent, start := l.Node(island), time.Now()
	if err := sendDatagram(agent, netip.AddrPortFrom(l.Node(island+"-ctl").LAN.Addr().Next(), discardPort)); err != nil {
		return 0, err
	}
	status, err := agent.WaitMode(mode, 2*patience)
	return max(status.Since.Sub(start), 0), err
}

func airtime(o Options) ([]figure, error) {
	result, err := MeasureIdleness(o.Programs)
	if err != nil {
		return nil, err
	}
	olsr := float64(result.Links[0].OLSR)
	figures := []figure{{name: "Frames a minute: two OLSR daemons", remark: noTarget, samples: []float64{olsr}}}
	for _, link := range result.Links {
		figures = append(figures,
			figure{name: "Idle agent, " + link.What, target: min(olsr/2, MaxIdleFrames), samples: []float64{float64(link.BesideOLSR())}},
			figure{name: "  of them ARP", remark: noTarget, samples: []float64{float64(link.ARP)}})
	}
	return append(figures,
		timing("Emergency after an idle router's first packet", deadAfter+200*time.Millisecond, []time.Duration{result.FailOver}),
		timing("SDN after such a packet, in a long outage", 2*time.Second, []time.Duration{result.Return})), nil
}
