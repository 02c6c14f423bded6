package lab

import (
	"fmt"
	"strings"
	"testing"
)

func TestReleasedTopology(t *testing.T) {
	top, err := Load("../testdata/4cf2f1e/lab.yaml", Import{})
	if err != nil || len(top.Nodes) != 13 || len(top.Links) != 9 {
		t.Fatalf("got %+v, %v", top, err)
	}
	nodes, links := top.Nodes, top.Links
	got := fmt.Sprintln(top.Routing, top.Hello, top.Validity, top.Datapath, top.Options["hold"], top.Channels[1].Name, top.Channels[1].MTU,
		nodes[0].LAN, nodes[0].Radios[0].AgentRate, nodes[1].Kind, nodes[3].Options["tcam_size"], nodes[4].Radios[1].Address,
		nodes[5].Uplink.Rate, nodes[5].Uplink.NAT, nodes[10].Router, nodes[10].Address, links[1].Rate, links[7].Channel, links[7].Loss)
	const want = "speaker 300ms 12s netdev 1s spare 1400 192.168.1.1/24 20000000 legacy 500 10.1.0.5/16 8000000 true home 192.168.1.77 6000000 spare 5"
	if strings.TrimSpace(got) != want {
		t.Errorf("got  %swant %s", got, want)
	}
}
