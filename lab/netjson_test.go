package lab

import (
	"testing"

	"o2o/olsr/info"
)

func TestNetJSONIsWhatTheControllerReads(t *testing.T) {
	topology := SixRouters(Hybrid, Uplink{}, Uplink{})
	topology.Links[0].Loss = 50 // gw1 - r2
	data, err := topology.netJSON()
	if err != nil {
		t.Fatal(err)
	}
	g, err := info.Parse(data)
	if err != nil || len(g.Nodes) != 6 || len(g.Links) != 12 || !g.Nodes[4].Gateway() || g.Nodes[0].Gateway() || g.Links[4].ETX != 4 {
		t.Errorf("%+v, %v", g, err)
	}
}
