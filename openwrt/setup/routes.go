package setup

import (
	"fmt"
	"maps"
	"net"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/openwrt/router"
)

// A routeSet is the routes of one daemon, as far as the kernel can tell, that led over the links.
// They may come back over any other device, since a daemon picks the best of its links.
type routeSet struct {
	source routeSource
	total  int
	absent map[string]bool // by destination
}

type routeSource struct {
	family   int
	protocol netlink.RouteProtocol
}

// enough does not ask for all: a large mesh is never the same twice.
func (s routeSet) enough() bool { return 2*len(s.absent) < s.total }

// ofAnotherDaemon is false for what olsrd writes by default, and for what netifd does.
func (s routeSet) ofAnotherDaemon() bool {
	switch s.source.protocol {
	case unix.RTPROT_STATIC, unix.RTPROT_RA, unix.RTPROT_DHCP:
		return false
	}
	return s.source != routeSource{netlink.FAMILY_V4, unix.RTPROT_BOOT}
}

func (s routeSet) String() string {
	family := "IPv4"
	if s.source.family == netlink.FAMILY_V6 {
		family = "IPv6"
	}
	return fmt.Sprintf("%d of %d %s routes with proto %s, such as the one to %s",
		len(s.absent), s.total, family, s.source.protocol, slices.Min(slices.Collect(maps.Keys(s.absent))))
}

// eachRoute calls f for every route to a next hop, and tells whether that is on one of the devices.
func eachRoute(devices []string, f func(source routeSource, dst string, overDevices bool)) error {
	indexes := map[int]bool{}
	for _, name := range devices {
		if ifi, err := net.InterfaceByName(name); err == nil {
			indexes[ifi.Index] = true
		}
	}
	routes, err := router.AllRoutes()
	if err != nil {
		return fmt.Errorf("read the routes: %w", err)
	}
	for _, r := range routes {
		hops := append([]*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via}}, r.MultiPath...)
		for _, hop := range hops {
			// A tunnel needs no next hop, and a link's own subnet is no daemon's route.
			if over := indexes[hop.LinkIndex]; r.Type == unix.RTN_UNICAST && (hop.Gw != nil || hop.Via != nil || !over && hop.LinkIndex != 0) {
				f(routeSource{r.Family, r.Protocol}, r.Dst.String(), over)
			}
		}
	}
	return nil
}

func routesOver(devices []string) ([]routeSet, error) {
	var sets []routeSet
	err := eachRoute(devices, func(source routeSource, dst string, overDevices bool) {
		if !overDevices {
			return
		}
		i := slices.IndexFunc(sets, func(s routeSet) bool { return s.source == source })
		if i < 0 {
			i, sets = len(sets), append(sets, routeSet{source: source, absent: map[string]bool{}})
		}
		sets[i].absent[dst] = true
		sets[i].total = len(sets[i].absent)
	})
	return sets, err
}

// countRoutes notes those that are back. One that still leads over a bare device is dead.
func countRoutes(sets []routeSet, devices []string) error {
	if !slices.ContainsFunc(sets, func(s routeSet) bool { return !s.enough() }) {
		return nil
	}
	return eachRoute(devices, func(source routeSource, dst string, overDevices bool) {
		for _, s := range sets {
			if s.source == source && !overDevices {
				delete(s.absent, dst)
			}
		}
	})
}
