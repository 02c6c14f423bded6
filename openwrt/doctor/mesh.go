package doctor

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/agent/config"
	"o2o/openwrt/router"
	"o2o/openwrt/uci"
)

func (d doctor) addresses() result {
	r := result{subject: "addresses"}
	for _, radio := range d.agent.Radios {
		left, err := router.Addresses(radio.Device)
		switch {
		case err != nil:
			r.add("the radio "+radio.Device+" does not exist", "bring it up (\"wifi up\"), or correct option device; option ifname in its wifi-iface keeps the name fixed")
		case len(left) > 0:
			r.add(fmt.Sprintf("the radio %s still has %s; it belongs on %s", radio.Device, strings.Join(left, ", "), radio.Interface),
				fmt.Sprintf("run \"o2o setup\", or set option device '%s' in the interface that has the address", radio.Interface))
		default:
			if own, _ := router.Addresses(radio.Interface); len(own) == 0 {
				r.add("the internal port "+radio.Interface+" is missing or has no IPv4 address",
					fmt.Sprintf("start the agent, and give an interface in /etc/config/network option device '%s' and the mesh address", radio.Interface))
			}
		}
	}
	return r
}

// wifi returns the zero Section for a cable.
func (d doctor) wifi(radio config.Radio) uci.Section {
	for _, s := range d.router.WifiInterfaces() {
		if s.Get("ifname") == radio.Device {
			return s
		}
	}
	return uci.Section{}
}

func (d doctor) olsrd(ctx context.Context) result {
	r := result{subject: "OLSR"}
	configured := d.router.OLSRInterfaces()
	byUCI := len(configured) > 0 && d.router.OLSRConfigFile() == ""
	inOlsrd := func(name string) bool { return slices.Contains(configured, name) }
	var unused []string
	for _, radio := range d.agent.Radios {
		heardOnRadio, _ := router.Neighbours(radio.Device) // a missing device is reported with the addresses
		routes, _ := router.Routes(radio.Interface)
		onRadio := append(d.router.InterfacesOn(radio.Device), d.wifi(radio).Words("network")...)
		wrong := slices.IndexFunc(onRadio, inOlsrd)
		mend := fmt.Sprintf("in /etc/config/olsrd, name the interface whose device is %s; then: service olsrd restart", radio.Interface)
		switch {
		case byUCI && wrong >= 0:
			r.add(fmt.Sprintf("olsrd runs on the interface %q, which is the radio %s and not its internal port", onRadio[wrong], radio.Device), mend)
		case byUCI && !slices.ContainsFunc(d.router.InterfacesOn(radio.Interface), inOlsrd):
			r.add("olsrd does not run on "+radio.Interface, mend)
		case len(heardOnRadio) > 0:
			r.add(fmt.Sprintf("its routes leave by the radio %s and not by %s", radio.Device, radio.Interface),
				"make olsrd use "+radio.Interface+", and restart it")
		case len(routes) == 0:
			unused = append(unused, radio.Interface)
		}
	}
	for _, port := range withoutNeighbours(ctx, unused, d.router.HelloWindow()) {
		r.add("no route leads to a neighbour on "+port+", and olsrd lists none there",
			"mend any other problem first; then check that olsrd runs on "+port+" and that a neighbour is in range")
	}
	return r
}

// withoutNeighbours listens to olsrd, which gives no route to a link while it has a better one to the same neighbour.
func withoutNeighbours(ctx context.Context, ports []string, window time.Duration) []string {
	listeners := map[string]*router.Listener{}
	for _, port := range ports {
		if l, err := router.Listen(port); err == nil { // a missing port has no neighbours
			defer l.Close()
			listeners[port] = l
		}
	}
	for end := time.Now().Add(window); len(listeners) > 0 && ctx.Err() == nil && time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
		for port, l := range listeners {
			announced := l.Announced()
			if len(announced.Neighbours) > 0 {
				ports = slices.DeleteFunc(ports, func(p string) bool { return p == port })
			}
			if len(announced.Neighbours) > 0 || announced.Hellos > 1 {
				delete(listeners, port)
			}
		}
	}
	return ports
}

func (d doctor) otherDaemons() result {
	r := result{subject: "other routing daemons"}
	routes, err := router.AllRoutes()
	if err != nil {
		r.skipped = "cannot read the routes: " + err.Error()
	}
	for _, radio := range d.agent.Radios {
		if own, _ := router.Addresses(radio.Interface); len(own) == 0 {
			continue // the radio is still the kernel's
		}
		for _, path := range d.router.DaemonsNaming(radio.Device) {
			if _, logical := d.router.Network.Find(radio.Device); !slices.Contains(d.router.DaemonsNaming(radio.Interface), path) && !logical {
				r.add(fmt.Sprintf("%s names the radio %s, on which its daemon hears nothing", path, radio.Device),
					fmt.Sprintf("name %s there in its place, and reload the daemon", radio.Interface))
			}
		}
		device, err := net.InterfaceByName(radio.Device)
		if err == nil && slices.ContainsFunc(routes, func(route netlink.Route) bool {
			return route.Family == netlink.FAMILY_V6 && route.LinkIndex == device.Index && route.Gw != nil
		}) {
			r.add(fmt.Sprintf("IPv6 routes leave by the radio %s and not by %s", radio.Device, radio.Interface), "make their daemon use "+radio.Interface+", and restart it")
		}
	}
	return r
}

func (d doctor) meshForwarding(ctx context.Context) result {
	r := result{subject: "802.11s forwarding"}
	for _, radio := range d.agent.Radios {
		what := "mesh_fwding is on for " + radio.Device + ", so distant nodes look like neighbours to OLSR and to the controller"
		if wifi := d.wifi(radio); router.MeshForwards(wifi) {
			off := uci.Change{Verb: uci.Set, File: "wireless", Section: wifi.Ref(), Option: "mesh_fwding", Value: "0"}
			r.add(what, fmt.Sprintf("%s; uci commit wireless; wifi reload", off))
		} else if live, _ := router.Run(ctx, "iw", "dev", radio.Device, "get", "mesh_param", "mesh_fwding"); live == "1" {
			r.add(what, "set option mesh_fwding '0' in its wifi-iface, and: iw dev "+radio.Device+" set mesh_param mesh_fwding 0")
		}
	}
	return r
}

func (d doctor) zone(radio config.Radio) uci.Section {
	return d.router.Zone(radio.Interface, d.router.InterfacesOn(radio.Interface))
}

// inUse returns the radios whose port has a logical interface. The others are in no zone yet.
func (d doctor) inUse() []config.Radio {
	return slices.DeleteFunc(slices.Clone(d.agent.Radios), func(r config.Radio) bool { return len(d.router.InterfacesOn(r.Interface)) == 0 })
}

func (d doctor) olsrPort() result {
	r := result{subject: "firewall, UDP 698"}
	for _, radio := range d.inUse() {
		zone := d.zone(radio)
		cause := d.router.BlocksOLSR(zone)
		if cause == "" {
			continue
		}
		mend := fmt.Sprintf("accept UDP port 698 from and to the zone %q", zone.Get("name"))
		if zone.Type == "" {
			mend = fmt.Sprintf("add the interface whose device is %s to the mesh's zone", radio.Interface)
		}
		r.add(fmt.Sprintf("OLSR's packets on %s are stopped by %s", radio.Interface, cause), "in /etc/config/firewall, "+mend+"; then: service firewall reload")
	}
	return r
}

func (d doctor) tables() result {
	r := result{subject: "routing tables"}
	rules, err := router.Rules()
	if err != nil {
		r.skipped = "cannot read the rules: " + err.Error()
		return r
	}
	seen := map[int]bool{}
	for _, rule := range rules {
		seen[rule.Table] = true
	}
	for _, radio := range d.agent.Radios {
		routes, _ := router.Routes(radio.Interface) // a missing port is reported with the addresses
		for _, route := range routes {
			if !seen[route.Table] {
				seen[route.Table] = true
				r.add(fmt.Sprintf("table %d has mesh routes, but no ip rule names it, so neither the kernel nor the switch uses them", route.Table),
					fmt.Sprintf("add a rule section with option lookup '%d' to /etc/config/network (for now: ip rule add lookup %[1]d), or correct olsrd's RtTable", route.Table))
			}
		}
	}
	return r
}

func (d doctor) controllers() result {
	r := result{subject: "route to the controller"}
	switch {
	case len(d.agent.Controllers) > 0:
	case len(d.agent.Discover) > 0:
		r.skipped = "controllers are discovered by their routes; \"o2o status\" lists them"
	default:
		r.skipped = "no controller is configured, so the node forwards by OLSR alone"
	}
	for _, c := range d.agent.Controllers {
		if _, err := netlink.RouteGet(c.Addr().AsSlice()); err != nil {
			r.add(fmt.Sprintf("there is none to %s (%v)", c.Addr(), err),
				"check the address in /etc/config/o2o, and that the controller's router is in the mesh and announces it (HNA)")
		}
	}
	return r
}
