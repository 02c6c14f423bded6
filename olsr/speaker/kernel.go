package speaker

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/olsr/speaker/internal/core"
)

// routeMetric is what olsrd gives every route.
const routeMetric = 2

// routeTable is the speaker's routes in one kernel table.
type routeTable struct {
	netlink *netlink.Handle
	id      int
	written map[netip.Prefix]nextHop
	// doubtful holds the written routes that the kernel may have dropped.
	doubtful map[netip.Prefix]bool
}

type nextHop struct {
	gateway netip.Addr
	index   int
}

func newRouteTable(h *netlink.Handle, id int) *routeTable {
	return &routeTable{netlink: h, id: id, written: map[netip.Prefix]nextHop{}, doubtful: map[netip.Prefix]bool{}}
}

// distrust makes the next sync write every route. The kernel tells nobody of a
// replacement that changes nothing.
func (t *routeTable) distrust() {
	for dst := range t.written {
		t.doubtful[dst] = true
	}
}

// sync makes the kernel's routes equal want, and returns the first failure. A
// changed route is replaced in one step, and new routes precede deletions, so
// that no packet falls between the two.
func (t *routeTable) sync(want []core.Route, ports map[string]*port) error {
	var first error
	keep := make(map[netip.Prefix]bool, len(want))
	for _, r := range want {
		keep[r.Prefix] = true
		// Without a port the interface has just gone, and new routes are about to follow.
		if p := ports[r.Interface]; p != nil {
			first = cmp.Or(first, t.write(r.Prefix, nextHop{gateway: r.Gateway, index: p.index}))
		}
	}
	for dst := range t.written {
		if !keep[dst] {
			first = cmp.Or(first, t.remove(dst))
		}
	}
	return first
}

func (t *routeTable) write(dst netip.Prefix, hop nextHop) error {
	if t.written[dst] == hop && !t.doubtful[dst] {
		return nil
	}
	if err := t.netlink.RouteReplace(t.route(dst, hop)); err != nil {
		return fmt.Errorf("write route %s via %s: %w", dst, hop.gateway, err)
	}
	t.written[dst] = hop
	delete(t.doubtful, dst)
	return nil
}

func (t *routeTable) remove(dst netip.Prefix) error {
	err := t.netlink.RouteDel(t.route(dst, t.written[dst]))
	if err != nil && !errors.Is(err, unix.ESRCH) && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove route %s: %w", dst, err)
	}
	delete(t.written, dst)
	delete(t.doubtful, dst)
	return nil
}

func (t *routeTable) route(dst netip.Prefix, hop nextHop) *netlink.Route {
	return &netlink.Route{
		Dst:       &net.IPNet{IP: dst.Addr().AsSlice(), Mask: net.CIDRMask(dst.Bits(), 32)},
		Gw:        hop.gateway.AsSlice(),
		LinkIndex: hop.index,
		Flags:     int(netlink.FLAG_ONLINK),
		Priority:  routeMetric,
		Protocol:  unix.RTPROT_BOOT,
		Table:     t.id,
	}
}

// sysctls holds the earlier value of each IPv4 setting that was changed.
type sysctls map[string]string

const sysctlRoot = "/proc/sys/net/ipv4/"

func (s sysctls) makeRouter() error {
	return cmp.Or(s.set("ip_forward", "1"), s.makeMesh("all"))
}

// makeMesh turns off what assumes that all hosts on a link hear each other, and
// that paths are symmetric.
func (s sysctls) makeMesh(name string) error {
	return cmp.Or(s.set("conf/"+name+"/send_redirects", "0"), s.set("conf/"+name+"/rp_filter", "0"))
}

func (s sysctls) set(key, value string) error {
	b, err := os.ReadFile(sysctlRoot + key)
	old := strings.TrimSpace(string(b))
	if err != nil || old == value {
		return err
	}
	if err := os.WriteFile(sysctlRoot+key, []byte(value), 0); err != nil {
		return err
	}
	s[key] = old
	return nil
}

func (s sysctls) restore() error {
	var errs []error
	for key, old := range s {
		if err := os.WriteFile(sysctlRoot+key, []byte(old), 0); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}
