package bench

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"o2o/lab"
)

func closed(o Options) ([]figure, error) {
	samples, err := sample(o.Programs, lab.Legacy, 10, func(r *rig, _ int) (time.Duration, error) {
		return r.flip(r.controller.Kill, lab.Emergency)
	})
	return []figure{timing("Emergency after a closed connection", 100*time.Millisecond, samples)}, err
}

func silence(o Options) ([]figure, error) {
	samples, err := sample(o.Programs, lab.Legacy, 5, func(r *rig, i int) (time.Duration, error) {
		ping, err := r.Node("pc").StartPing(r.Node("server").Addr(), 10*time.Millisecond)
		if err != nil {
			return 0, err
		}
		defer ping.Stop()
		// An idle session's probes would be 4 s apart by now. The freezes spread over the probe interval.
		time.Sleep(4*time.Second + time.Duration(i)*220*time.Millisecond)
		return r.flip(r.controller.Freeze, lab.Emergency)
	})
	return []figure{timing("Emergency after silence", deadAfter+200*time.Millisecond, samples)}, err
}

func comeback(o Options) ([]figure, error) {
	// An agent that backs off its retries is slowest after a long outage.
	outages := []time.Duration{0, 300 * time.Millisecond, 1100 * time.Millisecond, 3500 * time.Millisecond, 8700 * time.Millisecond, 14 * time.Second}
	after := func(fail, mend func(*lab.Process) error) ([]time.Duration, error) {
		return sample(o.Programs, lab.Legacy, len(outages), func(r *rig, i int) (time.Duration, error) {
			if _, err := r.flip(func() error { return fail(r.controller) }, lab.Emergency); err != nil {
				return 0, err
			}
			time.Sleep(outages[i])
			return r.flip(func() error { return mend(r.controller) }, lab.SDN)
		})
	}
	restarted, err := after((*lab.Process).Kill, (*lab.Process).Start)
	if err != nil {
		return nil, err
	}
	thawed, err := after((*lab.Process).Freeze, (*lab.Process).Thaw)
	return []figure{
		timing("SDN after a killed controller's restart", 2*time.Second, restarted),
		timing("SDN after a frozen controller's thaw", 2*time.Second, thawed),
	}, err
}

func heldPacket(o Options) ([]figure, error) {
	measure := func(r *rig, _ int) (time.Duration, error) {
		if err := r.controller.Freeze(); err != nil {
			return 0, err
		}
		took, err := oneDatagram(r.Node("pc"), r.Node("server"))
		if err == nil && took < hold/2 {
			err = fmt.Errorf("the packet took %s, so it never waited for the controller and measures nothing", took)
		}
		return took, err
	}
	one, err := sample(o.Programs, lab.Legacy, 10, measure)
	if err != nil {
		return nil, err
	}
	three, err := sample(o.Programs, lab.Hybrid, 5, measure)
	return []figure{
		timing("First packet under a frozen controller", hold+100*time.Millisecond, one),
		timing("The same through three hybrid routers", hold+100*time.Millisecond, three),
	}, err
}

const discardPort = 9

func sendDatagram(from *lab.Node, to netip.AddrPort) error {
	return from.Do(func() error {
		sender, err := new(net.Dialer).DialContext(context.Background(), "udp4", to.String())
		if err != nil {
			return err
		}
		_, err = sender.Write([]byte{0})
		return errors.Join(err, sender.Close())
	})
}

// oneDatagram sends a single UDP packet, which nothing repeats, and returns its time under way.
func oneDatagram(from, to *lab.Node) (time.Duration, error) {
	address := netip.AddrPortFrom(to.Addr(), 5001)
	var receiver *net.UDPConn
	if err := to.Do(func() (err error) {
		receiver, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(address))
		return err
	}); err != nil {
		return 0, err
	}
	defer func() { _ = receiver.Close() }()
	start := time.Now()
	if err := errors.Join(sendDatagram(from, address), receiver.SetDeadline(start.Add(patience))); err != nil {
		return 0, err
	}
	if _, err := receiver.Read(make([]byte, 1)); err != nil {
		return 0, fmt.Errorf("the first packet never arrived: %w", err)
	}
	return time.Since(start), nil
}
