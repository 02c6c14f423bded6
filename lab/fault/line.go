package fault

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"o2o/lab"
)

const (
	burstSize = 5
	// burstWithin is how long a burst may take to arrive.
	burstWithin = 50 * time.Millisecond
	// steadyFor outlasts the flows that a switch has cached from before a fault, which would pass for a recovery.
	steadyFor = 700 * time.Millisecond
	burstPort = 7000
)

// LineTopology is the lab for Recover, with the agent's default timers:
//
//	pc --- (left) --- [router] --- (right) --- server
//
// The controller is on the router itself, since traffic to another node would refresh ARP entries by the way.
func LineTopology() lab.Topology {
	return lab.Topology{
		Nodes: []lab.NodeSpec{
			{Name: "left", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "router", Revives: true, Options: map[string]string{"controller": "127.0.0.1"}},
			{Name: "right", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.3.1/24")},
			{Name: "pc", Kind: lab.Host, Router: "left"},
			{Name: "server", Kind: lab.Host, Router: "right"},
		},
		Links: lab.Chain("left", "router", "right"),
	}
}

// Recover strikes a lab of LineTopology once for each pause, and returns how long forwarding took to come back:
// in the switch, or in the kernel if the agent is gone. It also insists that the router returns to SDN mode.
func Recover(l *lab.Lab, f Fault, pauses ...time.Duration) ([]time.Duration, error) {
	w := &line{router: l.Node("router")}
	victim := w.router
	if f.Victim == lab.Legacy {
		victim = l.Node("right")
	}
	for i, name := range []string{"pc", "server"} {
		n := l.Node(name)
		if err := n.Do(func() (err error) {
			w.ends[i], err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(n.Addr(), burstPort)))
			return err
		}); err != nil {
			return nil, err
		}
		defer w.ends[i].Close()
	}
	if _, err := w.router.StartController(""); err != nil {
		return nil, err
	}
	var times []time.Duration
	for _, pause := range pauses {
		if err := w.waitWhole(); err != nil {
			return nil, err
		}
		time.Sleep(pause)
		if err := steps(f.Prepare)(victim); err != nil {
			return nil, err
		}
		began := time.Now()
		if err := f.Trigger(victim); err != nil {
			return nil, err
		}
		back, err := w.waitForwarding(f.EndsAgent, steadyFor)
		if err := cmp.Or(err, steps(f.Undo)(victim)); err != nil {
			return nil, err
		}
		times = append(times, back.Sub(began))
	}
	return times, w.waitWhole()
}

// line sends bursts of datagrams through the router. Nothing answers them, so that a neighbour
// has no reason to show its new MAC.
type line struct {
	router *lab.Node
	ends   [2]*net.UDPConn
	bursts uint32
}

// waitWhole waits until the controller has rules on the router, and transit stays in the switch.
func (w *line) waitWhole() error {
	return lab.Until(patience, "the router to forward under its controller", func() error {
		if err := w.forwards(false); err != nil {
			return err
		}
		s, err := w.router.Status()
		if err == nil && (s.Mode != lab.SDN || s.TCAM.Used == 0) {
			return fmt.Errorf("the status is %+v", s)
		}
		return err
	})
}

// waitForwarding returns when the first bursts arrived from which on all did, for a while.
func (w *line) waitForwarding(byKernel bool, steady time.Duration) (since time.Time, err error) {
	failure := errors.New("no time to try")
	err = lab.Until(patience, "forwarding to come back", func() error {
		if err := w.forwards(byKernel); err != nil {
			since, failure = time.Time{}, err
		} else if since = cmp.Or(since, time.Now()); time.Since(since) >= steady {
			return nil
		}
		return failure
	})
	return since, err
}

// forwards sends a burst from pc to server and, if that arrives, one back.
func (w *line) forwards(byKernel bool) error {
	before, err := w.router.Forwarded()
	if err != nil {
		return err
	}
	for i := range w.ends {
		if err := w.burst(w.ends[i], w.ends[1-i]); err != nil {
			return err
		}
	}
	after, err := w.router.Forwarded()
	want := int64(0)
	if byKernel {
		want = 2 * burstSize
	}
	if err == nil && after-before != want {
		return fmt.Errorf("the router's kernel forwarded %d packets, not %d", after-before, want)
	}
	return err
}

func (w *line) burst(from, to *net.UDPConn) error {
	w.bursts++
	for range burstSize {
		if _, err := from.WriteTo(binary.BigEndian.AppendUint32(nil, w.bursts), to.LocalAddr()); err != nil {
			return err
		}
	}
	if err := to.SetReadDeadline(time.Now().Add(burstWithin)); err != nil {
		return err
	}
	buf := make([]byte, 4)
	for arrived := 0; arrived < burstSize; {
		if _, err := to.Read(buf); err != nil {
			return fmt.Errorf("%d of %d packets reached %s: %w", arrived, burstSize, to.LocalAddr(), err)
		}
		if binary.BigEndian.Uint32(buf) == w.bursts {
			arrived++
		}
	}
	return nil
}
