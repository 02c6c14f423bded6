package integration_test

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"o2o/lab"
	"o2o/lab/labtest"
)

// What that saves is a benchmark: o2o-lab bench churn.
func TestTheSwitchHearsOfRoutesOnlyWhenItNeedsThem(t *testing.T) {
	l := labtest.Start(t, meshLine(lab.Static))
	b, next := l.Node("b"), l.Node("c").Addr()
	routes := 0
	// addRoute returns a new route once the switch's main loop has run since: the agent's rule is there.
	addRoute := func() string {
		routes++
		dst := netip.PrefixFrom(netip.AddrFrom4([4]byte{172, byte(16 + routes/256), byte(routes), 0}), 24)
		labtest.Must(t, b.SetRoute(dst, next, 0))
		if b.Agent.PID() != 0 {
			labtest.Eventually(t, "the rule for "+dst.String(), func() error {
				return prints(b, dst.String(), "ovs-ofctl", "-O", "OpenFlow13", "dump-flows", lab.Bridge)
			})
		}
		return dst.String()
	}
	wantKnown := func(when, route string) {
		t.Helper()
		labtest.Eventually(t, "the switch to know a route "+when, func() error { return prints(b, route, "ovs-appctl", "ovs/route/show") })
	}
	news := func() int {
		count, err := strconv.Atoi(strings.TrimSpace(labtest.Run(t, b, "ovs-appctl", "coverage/read-counter", "nln_changed")))
		labtest.Must(t, err)
		return count
	}
	// wantSpared returns a route that the switch has missed.
	wantSpared := func(when string) (route string) {
		t.Helper()
		labtest.Eventually(t, "the switch to be spared "+when, func() error {
			before := news()
			for range 3 {
				route = addRoute()
			}
			if heard := news() - before; heard > 0 || prints(b, route, "ovs-appctl", "ovs/route/show") == nil {
				return fmt.Errorf("it has heard %d netlink messages, or knows %s", heard, route)
			}
			return nil
		})
		return route
	}

	missed := wantSpared("at the start")
	labtest.Run(t, b, "ip", "address", "add", "172.31.0.1/24", "dev", "mesh0")
	wantKnown("after a new address", missed)

	// The port is the operator's, on a bridge of their own.
	labtest.Run(t, b, "ovs-vsctl", "add-br", "theirs", "--", "set", "Bridge", "theirs", "datapath_type=netdev")
	for use, commands := range map[string][2]string{
		"a tunnel": {"add-port theirs gre -- set Interface gre type=gre options:remote_ip=172.30.0.1", "del-port gre"},
		"sFlow":    {"-- --id=@s create sFlow targets=127.0.0.1 agent=lo -- set Bridge theirs sflow=@s", "clear Bridge theirs sflow"},
	} {
		missed = wantSpared("before " + use)
		labtest.Run(t, b, "ovs-vsctl", strings.Fields(commands[0])...)
		wantKnown("from before "+use, missed)
		wantKnown("with "+use, addRoute())
		labtest.Run(t, b, "ovs-vsctl", strings.Fields(commands[1])...)
	}

	labtest.Must(t, b.Switch.Kill())
	labtest.Must(t, b.StartOVS())
	labtest.Must(t, l.WaitReady(labtest.Patience))
	missed = wantSpared("after its restart")

	labtest.Must(t, b.Agent.Stop())
	wantKnown("that it had missed, once the agent has stopped", missed)
	wantKnown("with no agent", addRoute())
}

// prints fails unless a command's output has the text.
func prints(n *lab.Node, text, program string, args ...string) error {
	out, err := n.Run(program, args...)
	if err == nil && !strings.Contains(out, text) {
		return fmt.Errorf("no %s in\n%s", text, out)
	}
	return err
}
