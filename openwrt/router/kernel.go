package router

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// dump repeats a netlink dump that a change in the kernel interrupted.
func dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

// Routes returns the IPv4 routes of all tables that lead to a next hop on a device.
func Routes(device string) ([]netlink.Route, error) {
	link, err := netlink.LinkByName(device)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", device, err)
	}
	routes, err := dump(func() ([]netlink.Route, error) {
		filter := &netlink.Route{LinkIndex: link.Attrs().Index, Table: unix.RT_TABLE_UNSPEC}
		return netlink.RouteListFiltered(netlink.FAMILY_V4, filter, netlink.RT_FILTER_OIF|netlink.RT_FILTER_TABLE)
	})
	return slices.DeleteFunc(routes, func(r netlink.Route) bool { return r.Gw == nil }), err
}

// AllRoutes returns the routes of all tables, for IPv4 and IPv6.
func AllRoutes() (all []netlink.Route, err error) {
	for _, family := range []int{netlink.FAMILY_V4, netlink.FAMILY_V6} {
		routes, err := dump(func() ([]netlink.Route, error) {
			return netlink.RouteListFiltered(family, &netlink.Route{Table: unix.RT_TABLE_UNSPEC}, netlink.RT_FILTER_TABLE)
		})
		if err != nil {
			return nil, err
		}
		all = append(all, routes...)
	}
	return all, nil
}

// Rules returns the IPv4 policy rules.
func Rules() ([]netlink.Rule, error) {
	return dump(func() ([]netlink.Rule, error) { return netlink.RuleList(netlink.FAMILY_V4) })
}

// Neighbours returns the OLSR neighbours in use on a device. olsrd gives each one, once
// they hear each other both ways, a host route with itself as the gateway.
func Neighbours(device string) ([]netip.Addr, error) {
	routes, err := Routes(device)
	var found []netip.Addr
	for _, r := range routes {
		if gw, ok := netip.AddrFromSlice(r.Gw); ok && r.Dst != nil && r.Dst.IP.Equal(r.Gw) {
			found = append(found, gw.Unmap())
		}
	}
	slices.SortFunc(found, netip.Addr.Compare)
	return slices.Compact(found), err
}

// Addresses returns the IPv4 addresses of a device, as ADDRESS/LENGTH.
func Addresses(device string) ([]string, error) {
	link, err := netlink.LinkByName(device)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", device, err)
	}
	addrs, err := dump(func() ([]netlink.Addr, error) { return netlink.AddrList(link, netlink.FAMILY_V4) })
	var found []string
	for _, a := range addrs {
		found = append(found, a.IPNet.String())
	}
	return found, err
}

// HasOVSModule reports whether the kernel has the Open vSwitch module, loaded or ready to be.
func HasOVSModule(root string) bool {
	if _, err := os.Stat(filepath.Join(root, "sys/module/openvswitch")); err == nil {
		return true
	}
	var name unix.Utsname
	if unix.Uname(&name) != nil {
		return false
	}
	modules := filepath.Join(root, "lib/modules", unix.ByteSliceToString(name.Release[:]))
	return slices.ContainsFunc([]string{"", "kernel/net/openvswitch"}, func(dir string) bool {
		files, _ := filepath.Glob(filepath.Join(modules, dir, "openvswitch.ko*"))
		return len(files) > 0
	})
}
