package steer

import (
	"testing"

	"o2o/ovs/openflow"
)

func TestAFloodPushesOutOnlyItsOwnFlows(t *testing.T) {
	c := New(Config{NAT: true, MaxFlows: 4000}, nil)
	var quiet, flooding account
	add := func(i uint32, by *account) *flow {
		f := &flow{key: Key{Src: openflow.Address(1), Dst: openflow.Address(i)}}
		if !c.enrol(f, by) {
			return nil
		}
		return f
	}
	remembered := add(0, &quiet)
	for i := range uint32(10_000) {
		add(1+i, &flooding)
	}
	if c.flows[remembered.key] == nil || len(c.flows) != 2001 {
		t.Errorf("%d flows; the quiet router's is %v", len(c.flows), c.flows[remembered.key])
	}
	for f := range all(&flooding.asleep) {
		c.wake(f)
	}
	if add(20_000, &flooding) != nil || add(20_001, &quiet) == nil {
		t.Error("with all of the flood active, the wrong router was refused")
	}
}
