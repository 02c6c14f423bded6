package setup

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"o2o/openwrt/router"
	"o2o/openwrt/uci"
)

// A Linux bridge with one port joins the switch as it is, in the place of a cable. So its VLANs,
// its MAC, what shapes it, and the key exchange of a radio in it all stay as they were.

// oldBridge is what the interface that made a bridge had in its device option.
type oldBridge struct {
	Interface string `json:"interface"`
	Ports     string `json:"ports,omitempty"`
}

func declaredBridge(cfg router.Config, name string) (uci.Section, bool) {
	for _, s := range cfg.Network.OfType("device") {
		if s.Get("type") == "bridge" && s.Get("name") == name {
			return s, true
		}
	}
	return uci.Section{}, false
}

func isBridge(cfg router.Config, now kernel, iface uci.Section) bool {
	_, declared := declaredBridge(cfg, router.Device(iface))
	return declared || iface.Get("type") == "bridge" || now.devices[router.Device(iface)].bridge
}

func (c *candidate) findBridge(cfg router.Config, now kernel) error {
	declared, _ := declaredBridge(cfg, c.Device)
	ports := slices.Concat(declared.Words("ports"), declared.Words("ifname"))
	if c.base.Get("type") == "bridge" {
		c.OldBridge = &oldBridge{Interface: c.base.Name, Ports: c.Device}
		ports, c.Device = strings.Fields(c.Device), "br-"+c.base.Name
	}
	networks := append(cfg.InterfacesOn(c.Device), c.base.Name)
	for _, s := range cfg.WifiInterfaces() {
		if slices.ContainsFunc(s.Words("network"), func(name string) bool { return slices.Contains(networks, name) }) {
			c.wifi, c.Networks = s, s.Words("network")
			ports = append(ports, "wireless."+s.Ref())
		}
	}
	// An access point adds a port for each WDS station, named after its own.
	live := slices.DeleteFunc(slices.Sorted(maps.Keys(now.devices)), func(name string) bool {
		return now.devices[name].master != c.Device || strings.Contains(name, ".sta")
	})
	if len(live) > len(ports) {
		ports = live
	}
	if len(ports) > 1 {
		return fmt.Errorf("it is a Linux bridge of %d ports (%s), which may be the LAN and the way in if Open vSwitch fails; "+
			"give the mesh a port, VLAN or radio of its own", len(ports), strings.Join(ports, ", "))
	}
	return nil
}

func (l link) bridgeSection() string { return l.Holder + "_bridge" }

// declareBridge moves the making of the bridge from the interface to a device section, under the same name.
func (c *candidate) declareBridge() []uci.Change {
	section := c.bridgeSection()
	changes := []uci.Change{set("network", section, "", "device"), set("network", section, "name", c.Device), set("network", section, "type", "bridge")}
	for _, port := range strings.Fields(c.OldBridge.Ports) {
		changes = append(changes, uci.Change{Verb: uci.AddList, File: "network", Section: section, Option: "ports", Value: port})
	}
	for _, option := range []string{
		"macaddr", "mtu", "stp", "forward_delay", "priority", "ageing_time", "hello_time", "max_age", "igmp_snooping", "multicast_querier", "bridge_empty",
	} {
		if value := c.base.Get(option); value != "" {
			changes = append(changes, set("network", section, option, value))
		}
	}
	// An unknown type is a plain device to netifd. Keeping the line keeps its place for the way back.
	return append(changes, set("network", c.base.Name, "type", "none"))
}

func (l link) restoreBridge(cfg router.Config, iface uci.Section) []uci.Change {
	changes := []uci.Change{set("network", iface.Ref(), "type", "bridge"), set("network", iface.Ref(), router.DeviceOption(iface), l.OldBridge.Ports)}
	if _, ok := cfg.Network.Find(l.bridgeSection()); ok {
		changes = append(changes, set("network", l.bridgeSection(), "", ""))
	}
	return changes
}
