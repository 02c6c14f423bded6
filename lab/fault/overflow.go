package fault

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/lab"
)

const (
	// Routing tables that no packet of a lab meets.
	markedTable, floodTable = 200, 201
	// maxFlood is many times the events that the agent's socket holds.
	maxFlood = 200_000
	patience = 30 * time.Second
)

// loseEvents leaves the agent frozen, with its netlink socket overflowed and a change lost that matters:
// the end of an ip rule which had made it leave all transit to the kernel.
func loseEvents(n *lab.Node) error {
	rule := netlink.NewRule()
	rule.Priority, rule.Mark, rule.Table = 100, 1, markedTable
	route := &netlink.Route{Dst: &net.IPNet{IP: net.IPv4zero, Mask: net.CIDRMask(0, 32)}, Type: unix.RTN_BLACKHOLE, Table: markedTable}
	if err := errors.Join(n.Netlink.RouteAdd(route), n.Netlink.RuleAdd(rule)); err != nil {
		return fmt.Errorf("%s: add a rule for marked packets: %w", n.Name, err)
	}
	if err := lab.Until(patience, "the agent of "+n.Name+" to follow a new ip rule", func() error {
		sram, err := n.Run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", lab.Bridge, "table=5")
		if err == nil && strings.Contains(sram, "set_field:0x1->reg2") { // the first radio as the way out
			return errors.New("SRAM still has a next hop")
		}
		return err
	}); err != nil {
		return err
	}
	if err := steps(freezeAgent, flood)(n); err != nil {
		return err
	}
	return errors.Join(n.Netlink.RuleDel(rule), n.Netlink.RouteDel(route))
}

// flood adds and deletes a route until the kernel says that it has dropped events for the agent.
func flood(n *lab.Node) error {
	const batch = 250
	route := &netlink.Route{Dst: &net.IPNet{IP: net.IPv4(192, 0, 2, 0), Mask: net.CIDRMask(24, 32)}, Type: unix.RTN_BLACKHOLE, Table: floodTable}
	for range maxFlood / (2 * batch) {
		for range batch {
			if err := errors.Join(n.Netlink.RouteAdd(route), n.Netlink.RouteDel(route)); err != nil {
				return fmt.Errorf("%s: flood netlink: %w", n.Name, err)
			}
		}
		if dropped, err := hasDropped(n.Agent.PID()); dropped || err != nil {
			return err
		}
	}
	return fmt.Errorf("%s: %d events did not overflow the agent's netlink socket", n.Name, maxFlood)
}

// hasDropped reports whether one of a process's netlink sockets has lost a message.
func hasDropped(pid int) (bool, error) {
	const drops, inode = 8, 9 // columns
	own := map[string]bool{}
	descriptors, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid)) // the pattern is well formed
	for _, file := range descriptors {
		if target, err := os.Readlink(file); err == nil {
			own[target] = true
		}
	}
	table, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/netlink", pid))
	for line := range strings.Lines(string(table)) {
		if f := strings.Fields(line); len(f) > inode && own["socket:["+f[inode]+"]"] && f[drops] != "0" {
			return true, nil
		}
	}
	return false, err
}
