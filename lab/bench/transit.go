package bench

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"o2o/lab"
)

const (
	transitRounds = 7
	// A stream is measured for streamSpan, after slow start.
	slowStart, streamSpan = 300 * time.Millisecond, 1500 * time.Millisecond
)

type relay struct {
	spec     lab.NodeSpec
	title    string
	byKernel bool
}

// transit measures one TCP stream through each of three routers that stand side by side.
// They take turns, so that a busy spell of the machine hits all alike.
//
//	pc --- left --- [sram | kernel | plain] --- right --- internet
func transit(o Options) (figures []figure, err error) {
	relays := []relay{
		{lab.NodeSpec{Name: "sram"}, "TCP through SRAM", false},
		{lab.NodeSpec{Name: "kernel", Options: map[string]string{"transit": "kernel"}}, "TCP through the kernel pass-through", true},
		{lab.NodeSpec{Name: "plain", Kind: lab.Legacy}, "TCP through a router with no OVS", true},
	}
	t := lab.Topology{Routing: lab.Static, Nodes: []lab.NodeSpec{
		{Name: "left", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.1.1/24")},
		{Name: "right", Kind: lab.Legacy, Uplink: &lab.Uplink{}},
		{Name: "pc", Kind: lab.Host, Router: "left"},
		{Name: "internet", Kind: lab.Internet},
	}}
	for _, r := range relays {
		t.Nodes, t.Links = append(t.Nodes, r.spec), append(t.Links, lab.Chain("left", r.spec.Name, "right")...)
		figures = append(figures, figure{name: r.title, unit: "Mb/s", floor: true})
	}
	l, err := lab.Start(t, o.Programs)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	if err := l.WaitReady(patience); err != nil {
		return nil, err
	}
	for round := range transitRounds {
		for turn := range relays {
			i := (round + turn) % len(relays) // so that none always goes first
			rate, err := relays[i].carry(l)
			if err != nil {
				return nil, fmt.Errorf("%s: %w\n%s", relays[i].title, err, l.Logs(8))
			}
			figures[i].samples = append(figures[i].samples, float64(rate)/float64(lab.Mbit))
		}
	}
	for i, f := range figures {
		figures[i].remark = fmt.Sprintf("best %.1f %s", slices.Max(f.samples), f.unit)
	}
	ratio := 100 * median(figures[0].samples) / median(figures[1].samples)
	return append(figures, figure{name: "SRAM against the pass-through", unit: "%", target: 100, floor: true, samples: []float64{ratio}}), nil
}

// carry sends pc's traffic by way of the relay, and returns the goodput of one stream.
// It fails unless the relay's kernel forwarded the stream, or did not, as expected.
func (r relay) carry(l *lab.Lab) (lab.Rate, error) {
	pc, left, router, server := l.Node("pc"), l.Node("left"), l.Node(r.spec.Name), l.Node("internet").Addr()
	if err := errors.Join(
		left.SetRoute(netip.PrefixFrom(netip.IPv4Unspecified(), 0), router.Addr(), 0),
		l.Node("right").SetRoute(left.LAN.Masked(), router.Addr(), 0),
	); err != nil {
		return 0, err
	}
	rightWay := func(traffic func() error) error {
		before, beforeErr := router.Forwarded()
		trafficErr := traffic()
		after, afterErr := router.Forwarded()
		err := errors.Join(beforeErr, trafficErr, afterErr)
		if err == nil && (after > before) != r.byKernel {
			err = fmt.Errorf("the kernel of %s forwarded %d packets", router.Name, after-before)
		}
		return err
	}
	// Until an agent has found its neighbours, it leaves transit to the kernel.
	if err := lab.Until(patience, "pings to take the way under test", func() error {
		return rightWay(func() error { return pc.WaitReach(server, patience) })
	}); err != nil {
		return 0, err
	}
	var rate lab.Rate
	err := rightWay(func() error {
		stream, err := pc.Dial(server)
		if err != nil {
			return err
		}
		defer stream.Close()
		stream.Flood()
		from := time.Now().Add(slowStart)
		time.Sleep(slowStart + streamSpan)
		if rate = stream.Goodput(from, time.Now()); rate == 0 {
			return errors.New("no data arrived")
		}
		return nil
	})
	return rate, err
}
