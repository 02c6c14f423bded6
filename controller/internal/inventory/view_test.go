package inventory

import (
	"net/netip"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

type nowhere struct{}

func (nowhere) Send(uint32, openflow.Message) {}
func (nowhere) Unread() bool                  { return false }

func TestNeighbourAddress(t *testing.T) {
	addr := netip.MustParseAddr
	a, main, second := addr("10.1.0.1"), addr("10.0.0.2"), addr("10.1.0.2")
	graph := func(named netip.Addr) info.Graph {
		return info.Graph{
			Nodes: []info.Node{{ID: main, Addrs: []netip.Addr{main, second}}, {ID: a, Addrs: []netip.Addr{a}}},
			Links: []info.Link{{From: main, To: a, ETX: 1}, {From: a, To: main, ToAddr: named, ETX: 1}},
		}
	}
	for _, tc := range []struct {
		name        string
		named, want netip.Addr
		said        openflow.Neighbours
	}{
		{name: "guessed by subnet", want: second},
		{name: "named by the topology", named: main, want: main},
		{name: "heard by the agent", said: openflow.Neighbours{{Addr: main, Port: 1, Up: true}}, want: main},
		{name: "wrong guess", said: openflow.Neighbours{{Addr: second}}, want: main},
		{name: "fallen silent", said: openflow.Neighbours{{Addr: second, Port: 1}}},
		{name: "other radio", named: second, said: openflow.Neighbours{{Addr: second, Port: 1}, {Addr: main, Port: 3, Up: true}}, want: main},
	} {
		i := New(time.Unix(1, 0), 0, logrus.New())
		i.SetTopology(graph(tc.named))
		i.Connect(a, nowhere{})
		i.Handle(a, 0, tc.said)
		if got, dead := i.Neighbour(1, 0), i.View().Dead(0, 1); got != tc.want || dead == tc.want.IsValid() {
			t.Errorf("%s: %v, dead %t; want %v", tc.name, got, dead, tc.want)
		}
	}
}
