package bench

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"o2o/lab"
)

const (
	churnEvery = 50 * time.Millisecond
	churnFor   = 10 * time.Second
	// A change is followed by packets that are followEvery apart, and followed times.
	followEvery = 250 * time.Microsecond
	followed    = 100
	followPort  = 5002
)

// churn changes 20 routes a second in a router that carries a ping every 100 ms, so that the switch has flows to revalidate.
func churn(o Options) (figures []figure, err error) {
	for _, size := range []int{routeCount, 10_000} {
		share := func(who string) figure {
			return figure{name: fmt.Sprintf("%d routes, %s", size, who), unit: "%", remark: noTarget}
		}
		calm, busy, agent := share("ovs-vswitchd with no change"), share("ovs-vswitchd at 20 changes/s"), share("the agent at 20 changes/s")
		var delays []time.Duration
		if err := withRig(o.Programs, lab.Legacy, func(r *rig) error {
			if err := r.loadRoutes(size); err != nil {
				return err
			}
			ping, err := r.Node("pc").StartPing(r.Node("server").Addr(), 100*time.Millisecond)
			if err != nil {
				return err
			}
			defer ping.Stop()
			time.Sleep(settle)
			_, vswitchd, err := r.shareDuring(func(int) error { return nil })
			calm.samples = append(calm.samples, vswitchd)
			for round := 0; round < 3 && err == nil; round++ {
				var own float64
				own, vswitchd, err = r.shareDuring(func(i int) error { return r.routeChange(round*int(churnFor/churnEvery) + i)() })
				busy.samples, agent.samples = append(busy.samples, vswitchd), append(agent.samples, own)
			}
			if err == nil {
				delays, err = r.followChanges()
			}
			return err
		}); err != nil {
			return nil, err
		}
		delay := timing(fmt.Sprintf("%d routes, packets follow a change", size), 10*time.Millisecond, delays)
		if size == routeCount {
			busy.target, busy.remark = 5, ""
		} else {
			delay.remark = noTarget
		}
		figures = append(figures, calm, busy, agent, delay)
	}
	return figures, nil
}

// shareDuring takes a step every churnEvery, and returns the percentages of a core that were used meanwhile.
func (r *rig) shareDuring(step func(i int) error) (agent, vswitchd float64, err error) {
	start := time.Now()
	agentTime, switchTime, err := r.cpuDuring(func() error {
		for i := range int(churnFor / churnEvery) {
			if err := step(i); err != nil {
				return err
			}
			time.Sleep(time.Until(start.Add(time.Duration(i+1) * churnEvery)))
		}
		return nil
	})
	span := float64(time.Since(start))
	return 100 * float64(agentTime) / span, 100 * float64(switchTime) / span, err
}

// followChanges turns one route to and fro, every churnEvery. Each time lasts from before the change until
// a packet of a flow that the switch has cached leaves for the new next hop.
func (r *rig) followChanges() (delays []time.Duration, err error) {
	dst, hops := route(routeCount-1), [2]*lab.Node{r.Node("left"), r.Node("right")}
	var sender *net.UDPConn
	var tap *packet.Conn
	if err := errors.Join(
		r.Node("left").SetRoute(dst, r.router.Addr(), 0),
		r.router.SetRoute(dst, hops[1].Addr(), 0),
		r.Node("left").Do(func() (err error) {
			if sender, err = net.ListenUDP("udp4", nil); err == nil {
				err = ipv4.NewConn(sender).SetTTL(2) // or the packets would go round between the routers
			}
			return err
		}),
		r.router.Do(func() error {
			radio, err := net.InterfaceByName("wlan0")
			if err == nil {
				tap, err = packet.Listen(radio, packet.Raw, unix.ETH_P_ALL, nil)
			}
			return err
		}),
	); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, sender.Close(), tap.Close()) }()
	to := netip.AddrPortFrom(dst.Addr().Next(), followPort)
	for i := range followed + 2 {
		hop, start := hops[i%2], time.Now()
		if err := r.router.SetRoute(dst, hop.Addr(), 0); err != nil {
			return nil, err
		}
		if err := sendUntilLeaves(sender, to, tap, slices.Concat(hop.MAC(0), r.router.MAC(0)), uint32(i)); err != nil {
			return nil, fmt.Errorf("packets for %s never left for %s: %w", to, hop.Name, err)
		}
		if i >= 2 { // the flow is new at first
			delays = append(delays, time.Since(start))
		}
		time.Sleep(time.Until(start.Add(churnEvery)))
	}
	return delays, nil
}

// sendUntilLeaves sends datagrams with a mark until the tap shows one in a frame with these two MACs.
func sendUntilLeaves(sender *net.UDPConn, to netip.AddrPort, tap *packet.Conn, macs []byte, mark uint32) error {
	const headers = 14 + 20 + 8
	payload, frame := binary.BigEndian.AppendUint32([]byte("churn"), mark), make([]byte, 128)
	for start := time.Now(); time.Since(start) < patience; {
		if _, err := sender.WriteToUDPAddrPort(payload, to); err != nil {
			return err
		}
		for err := tap.SetReadDeadline(time.Now().Add(followEvery)); err == nil; {
			var size int
			size, _, err = tap.ReadFrom(frame)
			if err == nil && size > headers && slices.Equal(frame[:12], macs) && slices.Equal(frame[headers:size], payload) {
				return nil
			}
		}
	}
	return errors.New("timed out")
}
