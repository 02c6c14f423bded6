// Package router reads how an OpenWrt router is set up, from its config files and its kernel.
package router

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"o2o/openwrt/uci"
)

// Config is the UCI files that matter to a mesh node. A file that is absent is empty.
type Config struct {
	Network, Wireless, Olsrd, Firewall, OVS, O2O uci.File
	SQM, QoS                                     uci.File
	// Daemons has the text of the other routing daemons' config files, by their path on the router.
	Daemons map[string]string
}

// ConfigPath returns where the named UCI file is on the router whose file system is at root.
func ConfigPath(root, name string) string {
	return filepath.Join(root, "etc/config", name)
}

// Load reads the router's files. With an error it still returns all that it could read.
func Load(root string) (Config, error) {
	var errs []error
	load := func(name string) uci.File {
		file, err := uci.Load(ConfigPath(root, name))
		if !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
		return file
	}
	c := Config{
		Network: load("network"), Wireless: load("wireless"), Olsrd: load("olsrd"), Firewall: load("firewall"),
		OVS: load("openvswitch"), O2O: load("o2o"), Daemons: loadDaemons(root),
	}
	// These are read only to warn, so a fault in them stops nothing.
	c.SQM, _ = uci.Load(ConfigPath(root, "sqm"))
	c.QoS, _ = uci.Load(ConfigPath(root, "qos"))
	return c, errors.Join(errs...)
}

// enabled returns the sections of a type that the boolean option off does not switch off.
func enabled(f uci.File, sectionType, off string) uci.File {
	return slices.DeleteFunc(f.OfType(sectionType), func(s uci.Section) bool { return s.Bool(off, false) })
}

// Interfaces returns netifd's logical interfaces.
func (c Config) Interfaces() uci.File { return enabled(c.Network, "interface", "disabled") }

// WifiInterfaces returns the wifi-iface sections in use.
func (c Config) WifiInterfaces() uci.File {
	return slices.DeleteFunc(enabled(c.Wireless, "wifi-iface", "disabled"), func(s uci.Section) bool {
		radio, _ := c.Wireless.Find(s.Get("device"))
		return radio.Bool("disabled", false)
	})
}

// DeviceOption returns the option that names an interface's device. Before OpenWrt 21.02 it was ifname.
func DeviceOption(iface uci.Section) string {
	if iface.Get("device") == "" && iface.Get("ifname") != "" {
		return "ifname"
	}
	return "device"
}

// Device returns the device that an interface section names, if any.
func Device(iface uci.Section) string { return iface.Get(DeviceOption(iface)) }

// Base follows aliases ("option device '@lan'") to the interface that has the device.
func (c Config) Base(name string) (uci.Section, bool) {
	interfaces := c.Interfaces()
	for range interfaces { // a longer chain is a loop
		s, ok := interfaces.Find(name)
		parent, alias := strings.CutPrefix(Device(s), "@")
		if !alias {
			return s, ok
		}
		name = parent
	}
	return uci.Section{}, false
}

// InterfacesOn returns the logical interfaces that are on a device by name or by alias.
func (c Config) InterfacesOn(device string) []string {
	var names []string
	for _, s := range c.Interfaces() {
		if base, ok := c.Base(s.Name); ok && Device(base) == device {
			names = append(names, s.Name)
		}
	}
	return names
}

// OLSRInterfaces returns the logical interfaces that olsrd runs on, each once.
func (c Config) OLSRInterfaces() []string {
	var names []string
	for _, s := range enabled(c.Olsrd, "Interface", "ignore") {
		for _, name := range s.Words("interface") {
			if !slices.Contains(names, name) {
				names = append(names, name)
			}
		}
	}
	return names
}

// OLSRConfigFile returns the file that olsrd reads in place of its UCI sections, if there is one.
func (c Config) OLSRConfigFile() string {
	for _, s := range enabled(c.Olsrd, "olsrd", "ignore") {
		if file := s.Get("config_file"); file != "" {
			return file
		}
	}
	return ""
}

// OVSEnabled reports whether the init script of Open vSwitch would start it.
func (c Config) OVSEnabled() bool { return len(enabled(c.OVS, "ovs", "disabled")) > 0 }

// OVSBridge returns the section that has the init script of Open vSwitch manage a bridge.
func (c Config) OVSBridge(name string) (uci.Section, bool) {
	for _, s := range enabled(c.OVS, "ovs_bridge", "disabled") {
		if cmp.Or(s.Get("name"), s.Name) == name {
			return s, true
		}
	}
	return uci.Section{}, false
}

// MeshForwards reports whether a wifi-iface relays frames by 802.11s, which is the default in that mode.
func MeshForwards(wifi uci.Section) bool {
	return wifi.Get("mode") == "mesh" && wifi.Bool("mesh_fwding", true)
}
