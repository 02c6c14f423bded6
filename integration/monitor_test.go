package integration_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/lab/labtest"
)

// The link from b to c is overloaded, so its queue of 128 ms stays full. The controller is beside that link.
func TestProbesFindAQueue(t *testing.T) {
	l := labtest.Start(t, lab.Topology{
		Options: map[string]string{"controller": "10.0.0.4"},
		Nodes: []lab.NodeSpec{
			{Name: "a", LAN: netip.MustParsePrefix("192.168.1.1/24")}, {Name: "b", Kind: lab.Legacy},
			{Name: "c", LAN: netip.MustParsePrefix("192.168.3.1/24")}, {Name: "d", Kind: lab.Legacy}, {Name: "e", Kind: lab.Legacy},
			{Name: "pc1", Kind: lab.Host, Router: "a"}, {Name: "pc3", Kind: lab.Host, Router: "c"},
		},
		Links: append(lab.Chain("a", "d", "e", "c"), lab.Link{A: "a", B: "b"}, lab.Link{A: "b", B: "c", Rate: lab.Mbit}),
	})
	controller, err := l.Node("d").StartController("")
	labtest.Must(t, err)
	labtest.Must(t, controller.WaitReady(labtest.Patience))
	send := func(from, to string, rate lab.Rate) (*lab.Sender, *lab.Receiver) {
		addr := netip.AddrPortFrom(l.Node(to).Addr(), 5000)
		r, err := l.Node(to).ListenUDP(addr)
		labtest.Must(t, err)
		t.Cleanup(r.Close)
		s, err := l.Node(from).SendUDP(lab.CBR{To: addr, Rate: rate})
		labtest.Must(t, err)
		t.Cleanup(s.Stop)
		return s, r
	}
	sender, receiver := send("pc1", "pc3", 1300*lab.Kbit)
	labtest.Eventually(t, "the probed delay to be within half of the stream's", func() error {
		streams, err := controller.Traffic()
		if err != nil || len(streams) != 1 || streams[0].Delay == nil {
			return fmt.Errorf("the streams are %+v (%w)", streams, err)
		}
		s, truth := streams[0], receiver.Between(sender, time.Now().Add(-time.Second), time.Now()).Delay(0.5).Seconds()
		if s.Kind != api.Inside || len(s.Links) != 2 || truth < 0.05 || *s.Delay < truth/2 || *s.Delay > 1.5*truth {
			return fmt.Errorf("the datagrams take %g s, and the probe %g s: %+v", truth, *s.Delay, s)
		}
		t.Logf("the datagrams take %g s, and the probe %g s", truth, *s.Delay)
		return nil
	})
}
