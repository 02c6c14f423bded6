package agent

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"o2o/agent/status"
	"o2o/emergency"
	"o2o/o2o"
	"o2o/ovs"
)

// Warnings hold no figure that keeps changing: each new text is logged.

func (a *agent) switchWarnings() (w []string) {
	switch b := a.bridge; {
	case errors.Is(b.err, ovs.ErrNoDatabase):
		w = append(w, fmt.Sprintf("Waiting for Open vSwitch: %s. Start it, or check option ovs_rundir.", b.err))
	case b.err != nil:
		w = append(w, fmt.Sprintf("Waiting for Open vSwitch to set up %s: %s. Check that ovs-vswitchd runs, and see its log.", a.cfg.Bridge, b.err))
	case a.sw == nil && b.dialErr != nil:
		w = append(w, fmt.Sprintf("Waiting for Open vSwitch to run %s: %s. Check that ovs-vswitchd runs and that the %s datapath is available.",
			a.cfg.Bridge, b.dialErr, a.cfg.Datapath))
	case a.sw == nil:
		w = append(w, fmt.Sprintf("Waiting for Open vSwitch to set up %s. If this lasts, check that ovs-vswitchd runs.", a.cfg.Bridge))
	}
	if a.sw == nil || a.sw.plan.SRAM == nil {
		return w
	}
	if a.sw.plan.SRAM.Overflow > 0 {
		w = append(w, fmt.Sprintf("There are more routes than the SRAM's %d, so the rest go through the kernel and count as no Internet traffic. "+
			"Aggregate routes if that matters.", o2o.MaxSRAM))
	}
	const manyRoutes = 200
	if why := a.filter.Problem(); why != "" && len(a.view.Routes) >= manyRoutes {
		w = append(w, fmt.Sprintf("ovs-vswitchd reads all routes again on each route change (%s), so packets follow a change late. Watch its CPU use.", why))
	}
	if a.traffic.arpErr != nil {
		w = append(w, fmt.Sprintf("Neighbours cannot be probed (%s), so their traffic goes through the kernel. Check that the kernel has packet sockets.", a.traffic.arpErr))
	}
	return w
}

func (a *agent) radioWarnings() (w []string) {
	for n, p := range a.layout().Pairs {
		device, _ := a.view.Link(p.Device)
		switch r, waiting := a.radio(a.cfg.Radios[n], p); {
		case waiting != "":
			if a.sw != nil || !p.Attach {
				w = append(w, waiting)
			}
		case !device.Carrier:
			w = append(w, fmt.Sprintf("The radio %s is down or has no link. Check the wireless configuration, or the cable.", p.Device))
		case !r.Link.Up:
			w = append(w, fmt.Sprintf("%s is down, so OLSR cannot use it. Bring it up.", p.Interface))
		case len(device.Addrs) > 0:
			w = append(w, fmt.Sprintf("%s still has the address %s, which can draw routes past the bridge. Remove it.", p.Device, device.Addrs[0]))
		case !r.Link.Forwards:
			w = append(w, fmt.Sprintf("The kernel does not forward on %[1]s, or %[1]s is in a VRF, so its transit is left to the kernel. "+
				"Check net.ipv4.conf.%[1]s.forwarding.", p.Interface))
		case r.Link.StrictRPF:
			w = append(w, fmt.Sprintf("%[1]s filters by reverse path, so its transit is left to the kernel. "+
				"A mesh is better off with net.ipv4.conf.%[1]s.rp_filter and all.rp_filter at 0.", p.Interface))
		}
	}
	return w
}

func (a *agent) controlWarnings(s status.Status) (w []string) {
	const named = 3 // controllers to name: strangers can announce hundreds
	for _, c := range s.Controllers[:min(len(s.Controllers), named)] {
		switch {
		case c.Unfit != "":
			w = append(w, fmt.Sprintf("Controller %s is unfit: it %s. It steers no traffic until that is mended; see \"Other controllers\" in the manual.", c.Address, c.Unfit))
		case s.Mode == emergency.SDN:
		case !c.HeldUntil.IsZero():
			w = append(w, fmt.Sprintf("Controller %s keeps coming and going, and is held off for a while. Check it and the links on the way.", c.Address))
		case c.Problem != "":
			w = append(w, fmt.Sprintf("Controller %s %s; traffic goes by OLSR. Check that it runs, and the mesh route to it.", c.Address, c.Problem))
		}
	}
	if len(s.Controllers) == 0 && len(a.cfg.Discover) > 0 {
		w = append(w, fmt.Sprintf("No controller is announced in %v; traffic goes by OLSR. Announce its address as a /32 by HNA.", a.cfg.Discover))
	}
	offRouter := func(c netip.AddrPort) bool { return !c.Addr().IsLoopback() }
	if a.cfg.TLS == "" && (len(a.cfg.Discover) > 0 || slices.ContainsFunc(a.cfg.Controllers, offRouter)) {
		w = append(w, "The control channel is plain TCP, so anyone on the mesh can pose as the controller. Run `o2o-controller certs`, and set option tls.")
	}
	if s.TCAM.Used >= s.TCAM.Size {
		w = append(w, "The TCAM is full, so new rules evict old ones or are refused. Raise option tcam_size if memory allows.")
	}
	if s.PacketIn.Limited > 0 {
		w = append(w, "Some new flows came too fast to ask the controller, and went by OLSR. Raise option packet_in_rate if that was ordinary traffic.")
	}
	if a.sw != nil && len(s.Controllers) > 0 && len(a.cfg.ControlSubnets) == 0 && slices.ContainsFunc(a.sw.plan.ControlSubnets, netip.Prefix.IsSingleIP) {
		w = append(w, "A mesh address is a /32, so a controller's rules apply to traffic for the other routers too. Name the mesh's range in list control_subnet.")
	}
	return w
}
