package gateway

import (
	"net/netip"
	"testing"

	"o2o/ovs/openflow"
)

func TestAFloodPushesOutOnlyItsOwnFlows(t *testing.T) {
	c := newTable(Config{NAT: true, MaxFlows: 4000})
	quiet, flooding := server(1), server(2)
	add := func(i uint32, by netip.Addr) *flow {
		f := &flow{Flow: pairOf(openflow.Address(1), openflow.Address(i))}
		if !c.enrol(f, by) {
			return nil
		}
		return f
	}
	remembered := add(0, quiet)
	for i := range uint32(10_000) {
		add(1+i, flooding)
	}
	if c.flows[remembered.Flow] == nil || len(c.flows) != 2001 {
		t.Errorf("%d flows; the quiet router's is %v", len(c.flows), c.flows[remembered.Flow])
	}
	for f := range all(&c.accounts[flooding].asleep) {
		c.toActive(f)
	}
	if add(20_000, flooding) != nil || add(20_001, quiet) == nil {
		t.Error("with all of the flood active, the wrong router was refused")
	}
}
