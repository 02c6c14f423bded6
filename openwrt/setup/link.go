package setup

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"o2o/openwrt/router"
	"o2o/openwrt/uci"
)

// link is one radio or cable that is converted, with what it takes to convert it back.
//
// The logical interfaces keep their names and addresses and only change their device, so
// olsrd, firewall zones, static routes and ip rules follow without being edited.
type link struct {
	Interface string `json:"interface"` // a logical interface that olsrd runs on
	Device    string `json:"device"`    // the radio or cable
	Port      string `json:"port"`      // the internal port that takes its place
	Holder    string `json:"holder"`    // the new logical interface that keeps Device up

	// Networks are the logical interfaces that the wifi-iface named. Unbound are those that named no device.
	Networks []string `json:"networks,omitempty"`
	Unbound  []string `json:"unbound,omitempty"`
	// WifiOptions has the earlier value of other wifi-iface options that were changed.
	WifiOptions map[string]string `json:"wifi_options,omitempty"`
	// OldBridge is set if an interface had made the bridge Device by option type, as before OpenWrt 21.02.
	OldBridge *oldBridge `json:"old_bridge,omitempty"`
}

// candidate is a link as it was found, with the sections that make it up.
type candidate struct {
	link
	base    uci.Section // of Interface, past any aliases
	members uci.File    // every interface that is directly on the device
	wifi    uci.Section // the zero Section for a cable
	bridged bool        // Device is a Linux bridge, which stays and keeps its port
}

func (c candidate) wireless() bool { return c.wifi.Type != "" }

// findLink works out what a logical interface stands on. The error says why it cannot be converted.
func findLink(cfg router.Config, now kernel, name string) (candidate, error) {
	base, ok := cfg.Base(name)
	if !ok {
		return candidate{}, errors.New("it does not lead to an enabled interface in /etc/config/network")
	}
	c := candidate{link: link{Interface: name, Device: router.Device(base)}, base: base}
	own, _ := cfg.Network.Find(name)
	if err := checkProto(own); err != nil {
		return c, err
	}
	find := c.findWifi
	if c.bridged = isBridge(cfg, now, base); c.bridged {
		find = c.findBridge
	}
	if err := find(cfg, now); err != nil {
		return c, err
	}
	switch device, exists := now.devices[c.Device]; {
	case c.Device == "":
		return c, errors.New("it names no device, and no enabled wifi-iface names it")
	case !exists:
		return c, fmt.Errorf("its device %q does not exist at the moment; bring it up first", c.Device)
	case !device.ethernet:
		return c, fmt.Errorf("its device %q carries no Ethernet frames", c.Device)
	case device.master != "":
		return c, fmt.Errorf("its device %q is a port of %q already", c.Device, device.master)
	case !c.bridged && c.wifi.Get("mode") != "mesh" && hasHandshake(c.wifi) && !device.keysByNetlink && !onUserspace(cfg):
		return c, fmt.Errorf("it is encrypted, and the driver of %q delivers the key exchange as ordinary frames, which Open vSwitch would keep "+
			"from hostapd and wpa_supplicant", c.Device)
	}
	return c, c.findMembers(cfg)
}

// checkProto accepts an interface whose address netifd puts on whatever device the section names.
func checkProto(iface uci.Section) error {
	tunnels := []string{"wireguard", "gre", "grev6", "ipip", "ipip6", "vti", "xfrm", "6in4", "ppp", "pppoe", "pptp", "l2tp", "openconnect", "openvpn"}
	switch proto := iface.Get("proto"); {
	case proto == "static" && iface.Get("ipaddr") != "":
		return nil
	case proto == "static" || proto == "none" || proto == "":
		return errors.New("/etc/config/network gives it no IPv4 address, so setup has none to move")
	case proto == "dhcp":
		return errors.New(`it gets its address by DHCP (proto "dhcp"), and setup moves only static ones`)
	case slices.Contains(tunnels, proto):
		return fmt.Errorf("it is a tunnel (proto %q), which carries no Ethernet frames", proto)
	default:
		return fmt.Errorf("the script of its proto %q sets up its device and addresses, and setup cannot point that at an internal port", proto)
	}
}

func (c *candidate) findWifi(cfg router.Config, now kernel) error {
	all := cfg.WifiInterfaces()
	found := slices.DeleteFunc(slices.Clone(all), func(s uci.Section) bool {
		return !slices.Contains(s.Words("network"), c.base.Name) && (c.Device == "" || s.Get("ifname") != c.Device)
	})
	if len(found) == 0 {
		return nil
	}
	if len(found) > 1 {
		return fmt.Errorf("%d wifi-iface sections share it; give each radio an interface of its own", len(found))
	}
	c.wifi = found[0]
	c.Networks = c.wifi.Words("network")
	switch mode := c.wifi.Get("mode"); {
	case !slices.Contains([]string{"adhoc", "mesh", "ap", "sta"}, mode):
		return fmt.Errorf("its radio is in mode %q; only adhoc, mesh (802.11s), ap and sta can be converted", mode)
	case mode == "adhoc" && encrypted(c.wifi):
		return errors.New("it is an encrypted ad hoc link, whose key exchange Open vSwitch may keep from wpa_supplicant")
	}
	if name := c.wifi.Get("ifname"); name != "" {
		if c.Device != "" && c.Device != name {
			return fmt.Errorf("it names the device %q, but its wifi-iface is called %q", c.Device, name)
		}
		c.Device = name
		return nil
	}
	// OpenWrt numbers the unnamed ones of a kind, so naming one would give its name to the next.
	if slices.ContainsFunc(all, func(s uci.Section) bool {
		return s.Ref() != c.wifi.Ref() && s.Get("ifname") == "" && s.Get("device") == c.wifi.Get("device") && s.Get("mode") == c.wifi.Get("mode")
	}) {
		return errors.New("its radio has two wifi-iface sections of one mode without a name; set option ifname in each")
	}
	if c.Device = now.deviceOf[c.base.Name]; c.Device == "" {
		return errors.New("its radio is down and its wifi-iface has no option ifname, so the device's name is unknown")
	}
	return nil
}

func encrypted(wifi uci.Section) bool {
	return !slices.Contains([]string{"", "none"}, wifi.Get("encryption"))
}

// onUserspace reports whether the agent is set to the userspace datapath, beside which the kernel still gets every frame.
func onUserspace(cfg router.Config) bool {
	agents := cfg.O2O.OfType("agent")
	return len(agents) > 0 && strings.EqualFold(agents[0].Get("datapath"), "netdev")
}

// hasHandshake reports whether keys are agreed in EAPOL frames. 802.11s uses management frames instead.
func hasHandshake(wifi uci.Section) bool {
	return encrypted(wifi) && !strings.HasPrefix(wifi.Get("encryption"), "wep")
}

func (c *candidate) findMembers(cfg router.Config) error {
	for _, s := range cfg.Interfaces() {
		device, proto := router.Device(s), s.Get("proto")
		switch {
		case c.OldBridge != nil && s.Name == c.base.Name:
		case device != c.Device && !slices.Contains(c.Networks, s.Name):
			continue
		case device != c.Device && device != "" || s.Get("type") == "bridge":
			return fmt.Errorf("its radio is also part of the interface %q, which has another device", s.Name)
		case !slices.Contains([]string{"static", "none", "", "dhcp", "dhcpv6"}, proto):
			return fmt.Errorf("the interface %q (proto %q) shares its device and cannot move with it", s.Name, proto)
		case s.Name == "":
			return errors.New("an interface without a name shares its device")
		case device == "":
			c.Unbound = append(c.Unbound, s.Name)
		}
		c.members = append(c.members, s)
	}
	return nil
}

// convert returns the changes that put the internal port in the device's place.
func (c *candidate) convert(cfg router.Config) []uci.Change {
	changes := []uci.Change{set("network", c.Holder, "", "interface"), set("network", c.Holder, "proto", "none")}
	if len(c.Networks) == 0 || c.bridged {
		changes = append(changes, set("network", c.Holder, "device", c.Device))
	}
	if c.OldBridge != nil {
		changes = append(changes, c.declareBridge()...)
	}
	// These are the device's, and the agent copies them from there to the port.
	for _, option := range []string{"macaddr", "mtu"} {
		if i := slices.IndexFunc(c.members, func(s uci.Section) bool { return s.Get(option) != "" }); i >= 0 {
			changes = append(changes, set("network", c.Holder, option, c.members[i].Get(option)))
		}
	}
	for _, s := range c.members {
		changes = append(changes, set("network", s.Name, router.DeviceOption(s), c.Port))
	}

	c.WifiOptions = map[string]string{}
	setWifi := func(option, value string) {
		c.WifiOptions[option] = c.wifi.Get(option)
		changes = append(changes, set("wireless", c.wifi.Ref(), option, value))
	}
	if len(c.Networks) > 0 {
		changes = append(changes, set("wireless", c.wifi.Ref(), "network", c.Holder))
	}
	if c.wireless() && !c.bridged && c.wifi.Get("ifname") == "" {
		setWifi("ifname", c.Device)
	}
	if router.MeshForwards(c.wifi) {
		setWifi("mesh_fwding", "0")
	}

	for _, zone := range cfg.Firewall.OfType("zone") {
		if router.ZoneHasDevice(zone, c.Device) && !router.ZoneHasDevice(zone, c.Port) {
			changes = append(changes, uci.Change{Verb: uci.AddList, File: "firewall", Section: zone.Ref(), Option: "device", Value: c.Port})
		}
	}
	return changes
}

// revert returns the changes that put the device back. It looks at the files as they are now, so it
// keeps what was edited since, finishes a conversion or a revert that was cut short, and can be repeated.
func (l link) revert(cfg router.Config) []uci.Change {
	var changes []uci.Change
	for _, s := range cfg.Network.OfType("interface") {
		switch {
		case s.Name == l.Holder:
			changes = append(changes, set("network", s.Name, "", ""))
		case router.Device(s) != l.Port:
		case l.OldBridge != nil && s.Name == l.OldBridge.Interface:
			changes = append(changes, l.restoreBridge(cfg, s)...)
		case slices.Contains(l.Unbound, s.Name):
			changes = append(changes, set("network", s.Ref(), router.DeviceOption(s), ""))
		default:
			changes = append(changes, set("network", s.Ref(), router.DeviceOption(s), l.Device))
		}
	}
	for _, s := range cfg.Wireless.OfType("wifi-iface") {
		held := slices.Index(s.Words("network"), l.Holder)
		if held >= 0 {
			networks := slices.Replace(s.Words("network"), held, held+1, l.Networks...)
			changes = append(changes, set("wireless", s.Ref(), "network", strings.Join(networks, " ")))
		}
		for _, option := range []string{"ifname", "mesh_fwding"} {
			if old, changed := l.WifiOptions[option]; changed && s.Get(option) != old && (held >= 0 || s.Get("ifname") == l.Device) {
				changes = append(changes, set("wireless", s.Ref(), option, old))
			}
		}
	}
	for _, zone := range cfg.Firewall.OfType("zone") {
		if slices.Contains(zone.Values("device"), l.Port) {
			changes = append(changes, uci.Change{Verb: uci.DelList, File: "firewall", Section: zone.Ref(), Option: "device", Value: l.Port})
		}
	}
	return changes
}

// set gives an option or a section a value, or deletes it if the value is empty.
func set(file, section, option, value string) uci.Change {
	c := uci.Change{Verb: uci.Set, File: file, Section: section, Option: option, Value: value}
	if value == "" {
		c.Verb = uci.Delete
	}
	return c
}
