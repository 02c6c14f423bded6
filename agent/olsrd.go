package agent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/agent/config"
	"o2o/internal/olsrd"
	"o2o/olsr"
)

// daemon is what the agent has found out about olsrd. It holds while olsrd is away.
type daemon struct {
	daemon     olsrd.Daemon
	generation uint64 // of the view when it was last looked for
	findAt     time.Time

	addrs   []netip.Addr // on which it speaks
	addrsAt time.Time
}

// findOLSRD looks only after routes have changed, as they do when an olsrd starts.
func (a *agent) findOLSRD() {
	d := &a.olsrd
	if d.generation == a.view.Generation || !a.due(d.findAt) {
		return
	}
	d.generation, d.findAt = a.view.Generation, time.Now().Add(checkEvery)
	if d.daemon.Runs() {
		return
	}
	if found, ok := olsrd.Find(); ok {
		d.daemon = found
	}
}

// putOLSRAddressesFirst makes the first address of each internal port the one by which the mesh knows the router.
func (a *agent) putOLSRAddressesFirst() {
	d := &a.olsrd
	for i, l := range a.view.Links {
		if len(l.Addrs) < 2 || !slices.ContainsFunc(a.cfg.Radios, func(r config.Radio) bool { return r.Interface == l.Name }) {
			continue
		}
		if time.Since(d.addrsAt) >= checkEvery {
			if addrs := olsrd.Addresses(); len(addrs) > 0 {
				d.addrs = addrs
			}
			d.addrsAt = time.Now()
		}
		var nextHops []netip.Addr
		for _, r := range a.view.Routes {
			if int(r.Link) == l.Index && !r.Static && r.Gateway.IsValid() && !slices.Contains(nextHops, r.Gateway) {
				nextHops = append(nextHops, r.Gateway)
			}
		}
		own := olsrd.MeshAddress(l.Addrs, d.addrs, nextHops)
		a.view.Links = slices.Clone(a.view.Links) // the watcher's are shared
		a.view.Links[i].Addrs = append([]netip.Prefix{own}, slices.DeleteFunc(slices.Clone(l.Addrs), func(p netip.Prefix) bool { return p == own })...)
	}
}

// sourceFor returns the address to call from, if the kernel would pick one of
// an internal port that the mesh has no route to.
func (a *agent) sourceFor(controller netip.Addr) netip.Addr {
	for _, r := range a.cfg.Radios {
		if l, _ := a.view.Link(r.Interface); len(l.Addrs) > 1 && leavesBy(controller, l) {
			return l.Addrs[0].Addr()
		}
	}
	return netip.Addr{}
}

// leavesBy reports whether packets to dst go to a next hop on l.
func leavesBy(dst netip.Addr, l olsr.Link) bool {
	routes, _ := netlink.RouteGet(dst.AsSlice())
	return len(routes) > 0 && routes[0].LinkIndex == l.Index && routes[0].Gw != nil
}
