package agent

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"o2o/agent/config"
	"o2o/agent/internal/uplink"
	"o2o/agent/status"
	"o2o/internal/netfilter"
	"o2o/o2o"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// maxTracked bounds the uplinks that are probed.
const maxTracked = 4

// exit is what the agent knows of the router's way to the Internet.
type exit struct {
	routes o2o.Exit
	// What routes was worked out from.
	generation uint64
	radios     []o2o.Radio

	wasGateway bool // since the agent started
	tracked    uplink.Wanted
	tracker    *uplink.Tracker
	tables     *netfilter.Keeper
}

func newExit(wake func()) exit { return exit{tracker: uplink.New(wake), tables: netfilter.New()} }

func (a *agent) followExit() {
	if !a.current {
		return
	}
	e, radios := &a.exit, a.meshInterfaces()
	sameRadio := func(a, b o2o.Radio) bool { return a.Port == b.Port && a.Link.Index == b.Link.Index }
	if e.generation != a.view.Generation || !slices.EqualFunc(radios, e.radios, sameRadio) {
		e.routes, e.generation, e.radios = o2o.FindExit(a.view, radios), a.view.Generation, radios
	}
	e.wasGateway = e.wasGateway || len(e.routes.Shared) > 0
	e.tracked = a.tracking()
	e.tracker.Want(e.tracked)
	e.tables.Want(a.tables())
}

// meshInterfaces returns where the radios' addresses are, also while the kernel still has a radio.
func (a *agent) meshInterfaces() (radios []o2o.Radio) {
	for n, r := range a.cfg.Radios {
		for _, name := range []string{r.Interface, r.Device} {
			if l, _ := a.view.Link(name); len(l.Addrs) > 0 {
				radios = append(radios, o2o.Radio{Port: o2o.RadioPort(n), Link: l})
			}
		}
	}
	return radios
}

func (a *agent) deviceOf(r olsr.Route) string {
	if i := slices.IndexFunc(a.view.Links, func(l olsr.Link) bool { return l.Index == int(r.Link) }); i >= 0 {
		return a.view.Links[i].Name
	}
	return ""
}

// tracking has a gateway that loses its default route go on with no uplink, and so find it down.
func (a *agent) tracking() (w uplink.Wanted) {
	routes := a.exit.routes
	if !a.exit.wasGateway || len(routes.Shared) == 0 && routes.Unclear {
		return w
	}
	w.Targets = a.cfg.TrackIPs
	for _, r := range routes.Shared {
		if u := (uplink.Uplink{Device: a.deviceOf(r), Index: int(r.Link), NextHop: r.Gateway}); !slices.Contains(w.Uplinks, u) && len(w.Uplinks) < maxTracked {
			w.Uplinks = append(w.Uplinks, u)
		}
	}
	return w
}

func (a *agent) tables() netfilter.Wanted {
	w := netfilter.Wanted{Zone: a.cfg.ConntrackZone}
	for _, p := range a.layout().Pairs {
		if p.Attach && a.cfg.Datapath == "netdev" {
			w.Radios = append(w.Radios, p.Index)
		}
		w.Mesh = append(w.Mesh, p.Interface)
	}
	for _, r := range a.exit.routes.Uplinks {
		if name := a.deviceOf(r); len(a.exit.routes.Shared) > 0 && name != "" && !slices.Contains(w.Uplinks, name) {
			w.Uplinks = append(w.Uplinks, name)
		}
	}
	return w
}

// choice returns the gateways that the owner accepts, and what says so. The option comes
// first, then the routes, which show what is in force, and then olsrd's filter.
func (a *agent) choice() (choice of.GatewayChoice, listed []netip.Addr, by string) {
	const option, plugin = "option gateway", "olsrd's filtergw plugin"
	switch filter := a.olsrd.daemon.Filter; {
	case a.cfg.GatewayWord == config.GatewayAny:
		return of.ChoiceAny, nil, option
	case a.cfg.GatewayWord == config.GatewayOLSR:
		return of.ChoiceRouted, nil, option
	case len(a.cfg.Gateways) > 0:
		return of.ChoiceListed, a.cfg.Gateways, option
	case a.exit.routes.Chosen != "":
		return of.ChoiceRouted, nil, a.exit.routes.Chosen
	case filter.Allow && len(filter.Originators) > 0 && len(filter.Originators) <= config.MaxGateways:
		return of.ChoiceListed, filter.Originators, plugin
	case filter.Allow || len(filter.Originators) > 0 || a.olsrd.daemon.Err != nil:
		return of.ChoiceRouted, nil, plugin
	}
	return of.ChoiceAny, nil, ""
}

func (a *agent) exitMessage() (m of.Exit) {
	hop := a.exit.routes.Hop
	if a.sw != nil && slices.ContainsFunc(a.sw.plan.Radios, func(r o2o.Radio) bool { return r.Port == hop.Port }) {
		m.NextHop = hop.Addr
	}
	m.Uplink, _ = a.exit.tracker.State()
	m.Choice, m.Gateways, _ = a.choice()
	return m
}

func (a *agent) describeExit(s *status.Status) {
	state, err := a.exit.tracker.State()
	choice, listed, by := a.choice()
	tables := a.exit.tables.State()
	s.Exit = status.Exit{
		NextHop: a.exit.routes.Hop.Addr, Gateways: listed, ChosenBy: by, RepliesApart: tables.RepliesApart,
		Choice: map[of.GatewayChoice]status.Choice{of.ChoiceAny: status.ChoiceAny, of.ChoiceListed: status.ChoiceListed, of.ChoiceRouted: status.ChoiceRouted}[choice],
		Uplink: map[of.UplinkState]status.UplinkState{of.UplinkUp: status.UplinkUp, of.UplinkDown: status.UplinkDown}[state],
	}
	for _, u := range a.exit.tracked.Uplinks {
		s.Exit.Devices = append(s.Exit.Devices, u.Device)
	}
	s.Warnings = append(s.Warnings, tables.Warnings...)
	warn := func(format string, args ...string) {
		s.Warnings = append(s.Warnings, fmt.Sprintf(format, strings.Join(args, ", ")))
	}
	switch {
	case err != nil:
		warn("The uplink cannot be probed (%s), so it is not tracked. The agent needs raw sockets.", err.Error())
	case state == of.UplinkDown && len(s.Exit.Devices) > 0:
		warn("The uplink %s is down, so a controller avoids this gateway. Check the line, and that the hosts in list track_ip answer pings.", s.Exit.Devices...)
	case state == of.UplinkDown:
		s.Warnings = append(s.Warnings, "The uplink has lost its default route, so a controller avoids this gateway. Check the line.")
	}
	if err := a.olsrd.daemon.Err; err != nil && a.cfg.GatewayWord == "" && len(a.cfg.Gateways) == 0 {
		warn("The settings of olsrd's filtergw plugin cannot be read (%s), so traffic keeps to OLSR's gateway. Restart olsrd, or set list gateway.", err.Error())
	}
}
