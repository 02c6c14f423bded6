package bench

import (
	"errors"
	"fmt"
	"time"

	"o2o/lab"
)

// firstPacket measures how much longer the first ping to a new destination takes than the second.
func firstPacket(o Options) (figures []figure, err error) {
	topology := lab.SixRouters(lab.Hybrid, lab.Uplink{NAT: true}, lab.Uplink{NAT: true})
	l, err := lab.Start(topology, o.Programs)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	if err := l.WaitReady(patience); err != nil {
		return nil, err
	}
	controller, err := l.Node("r3").StartController(topology.Balanced())
	if err == nil {
		err = controller.WaitReady(patience)
	}
	if err != nil {
		return nil, err
	}
	// The first flow through each gateway also waits for ARP on the LAN and the uplink, with any routing.
	const warmUp, flows = 2, 50
	var delays []time.Duration
	for range warmUp + flows {
		server, err := l.NewServer()
		if err != nil {
			return nil, err
		}
		var trips [2]time.Duration
		for i := range trips {
			r, err := l.Node("pc").Ping(server, 1, time.Second)
			if err := errors.Join(err, r.Err()); err != nil {
				return nil, err
			}
			trips[i] = r.SlowestReply
		}
		delays = append(delays, trips[0]-trips[1])
	}
	s, err := controller.Status()
	if err == nil && (s.Gateways[0].Flows != s.Gateways[1].Flows || s.Counters.Setups != warmUp+flows) {
		err = fmt.Errorf("the flows were not all steered: %+v", s)
	}
	return []figure{timing("new flow: delay of its first packet", 10*time.Millisecond, delays[warmUp:])}, err
}
