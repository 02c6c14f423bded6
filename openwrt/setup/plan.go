// Package setup turns an OpenWrt router that runs olsrd into a hybrid node, and back.
package setup

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"o2o/agent/config"
	"o2o/openwrt/router"
	"o2o/openwrt/uci"
)

// Wishes are the operator's choices. The zero value converts every interface that can be.
type Wishes struct {
	Interfaces     []string // logical interfaces of olsrd
	Controllers    []string
	ControlSubnets []string
	Transit        string
}

// plan is a conversion, worked out but not made.
type plan struct {
	record
	changes  []uci.Change
	skipped  []string
	warnings []string
	renames  []string // as shell commands
}

// makePlan does no I/O.
func makePlan(cfg router.Config, now kernel, wishes Wishes) (plan, error) {
	var p plan
	candidates, err := p.choose(cfg, now, wishes.Interfaces)
	if err != nil {
		return p, err
	}
	taken := namesInUse(cfg, now)
	for _, c := range candidates {
		c.Port = freeName(taken, func(n int) string { return fmt.Sprintf("mesh%d", n) })
		c.Holder = freeName(taken, func(n int) string { return "o2o_" + c.Port + strings.Repeat("_", n) })
		p.changes = append(p.changes, c.convert(cfg)...)
		p.Links = append(p.Links, c.link)
		for _, path := range cfg.DaemonsNaming(c.Device) {
			p.renames = append(p.renames, renameCommand(c.Device, c.Port)+" "+uci.Quote(path))
		}
	}
	p.DaemonFiles = slices.Sorted(maps.Keys(cfg.Daemons))
	p.enableOVS(cfg)
	p.configureAgent(cfg, wishes)
	p.warn(cfg, candidates, wishes)
	return p, nil
}

func (p *plan) choose(cfg router.Config, now kernel, wanted []string) ([]candidate, error) {
	if file := cfg.OLSRConfigFile(); file != "" {
		return nil, fmt.Errorf("olsrd reads %q (option config_file), which setup cannot edit; convert this router by hand", file)
	}
	for _, radio := range cfg.O2O.OfType("radio") {
		if port := radio.Get("interface"); port != "" && len(cfg.InterfacesOn(port)) > 0 && now.devices[port].internal {
			return nil, fmt.Errorf("this router was converted by hand: its address is on the internal port %q already", port)
		}
	}
	names := cfg.OLSRInterfaces()
	if len(names) == 0 {
		return nil, errors.New("/etc/config/olsrd names no interface; get olsrd working first")
	}
	for _, name := range wanted {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("olsrd does not run on %q; its interfaces are %q", name, names)
		}
	}
	var chosen []candidate
	for _, name := range names {
		if len(wanted) > 0 && !slices.Contains(wanted, name) {
			continue
		}
		c, err := findLink(cfg, now, name)
		if err != nil {
			p.skipped = append(p.skipped, fmt.Sprintf("cannot convert the interface %q: %v", name, err))
		} else if !slices.ContainsFunc(chosen, func(o candidate) bool { return o.Device == c.Device }) {
			chosen = append(chosen, c)
		}
	}
	if len(chosen) == 0 || len(wanted) > 0 && len(p.skipped) > 0 {
		return nil, errors.New(strings.Join(p.skipped, "\n"))
	}
	if len(chosen) > config.MaxRadios {
		return nil, fmt.Errorf("olsrd runs on %d links that could be converted, and the agent takes %d; choose among them with --interface", len(chosen), config.MaxRadios)
	}
	return chosen, nil
}

// namesInUse holds devices and logical interfaces, also those that are down or disabled.
func namesInUse(cfg router.Config, now kernel) map[string]bool {
	taken := map[string]bool{}
	for name := range now.devices {
		taken[name] = true
	}
	for _, s := range slices.Concat(cfg.Network, cfg.Wireless, cfg.Firewall.OfType("zone")) {
		for _, option := range []string{"device", "ifname", "ports"} {
			for _, name := range s.Words(option) {
				taken[name] = true
			}
		}
	}
	for _, text := range cfg.Daemons { // so that renaming a port back touches nothing else
		for _, name := range router.Names(text) {
			taken[name] = true
		}
	}
	for _, s := range cfg.Network {
		// A tunnel's device is named after its interface.
		taken[s.Name] = taken[s.Name] || s.Get("proto") != "static"
		taken[s.Get("name")] = true
	}
	return taken
}

func freeName(taken map[string]bool, name func(n int) string) string {
	for n := 0; ; n++ {
		if !taken[name(n)] {
			taken[name(n)] = true
			return name(n)
		}
	}
}

func (p *plan) enableOVS(cfg router.Config) {
	if cfg.OVSEnabled() {
		return
	}
	p.EnabledOVS = p.section("openvswitch", cfg.OVS, "ovs", "ovs").Ref()
	p.changes = append(p.changes, set("openvswitch", p.EnabledOVS, "disabled", "0"))
}

// section returns the first section of a type, and adds one if there is none.
func (p *plan) section(fileName string, file uci.File, sectionType, name string) uci.Section {
	if found := file.OfType(sectionType); len(found) > 0 {
		return found[0]
	}
	p.changes = append(p.changes, set(fileName, name, "", sectionType))
	return uci.Section{Type: sectionType, Name: name}
}

func (p *plan) configureAgent(cfg router.Config, wishes Wishes) {
	agent := p.section("o2o", cfg.O2O, "agent", "main")
	p.changes = append(p.changes, set("o2o", agent.Ref(), "enabled", "1"))
	if wishes.Transit != "" {
		p.changes = append(p.changes, set("o2o", agent.Ref(), "transit", wishes.Transit))
	}
	replaceList := func(option string, values []string) {
		if len(values) > 0 && agent.Get(option) != "" {
			p.changes = append(p.changes, set("o2o", agent.Ref(), option, ""))
		}
		for _, v := range values {
			p.changes = append(p.changes, uci.Change{Verb: uci.AddList, File: "o2o", Section: agent.Ref(), Option: option, Value: v})
		}
	}
	replaceList("controller", wishes.Controllers)
	replaceList("control_subnet", wishes.ControlSubnets)
	// Last first, since the index of an anonymous section shifts when an earlier one goes.
	for _, radio := range slices.Backward(cfg.O2O.OfType("radio")) {
		p.changes = append(p.changes, set("o2o", radio.Ref(), "", ""))
	}
	for _, l := range p.Links {
		p.changes = append(p.changes, set("o2o", l.Port, "", "radio"),
			set("o2o", l.Port, "device", l.Device), set("o2o", l.Port, "interface", l.Port))
	}
}

func (p *plan) warn(cfg router.Config, candidates []candidate, wishes Wishes) {
	var agent uci.Section
	if found := cfg.O2O.OfType("agent"); len(found) > 0 {
		agent = found[0]
	}
	warnf := func(format string, args ...any) { p.warnings = append(p.warnings, fmt.Sprintf(format, args...)) }
	var zones uci.File
	var hosts []string
	for _, c := range candidates {
		zones = append(zones, cfg.Zone(c.Device, []string{c.Interface, c.base.Name}))
		if router.MeshForwards(c.wifi) {
			warnf("802.11s forwarding (mesh_fwding) on %s is turned off, as OLSR does the routing. A node that is only reached through it will be cut off.", c.Device)
		}
		if encrypted(c.wifi) && !c.bridged {
			warnf("%s is encrypted. Open vSwitch on an encrypted link has been tried only on simulated radios.", c.Device)
		}
		p.warnings = append(p.warnings, shapingWarnings(cfg, c)...)
		if own, _ := cfg.Network.Find(c.Interface); isHostAddress(own) && len(wishes.ControlSubnets) == 0 && agent.Get("control_subnet") == "" {
			hosts = append(hosts, c.Interface)
		}
		for _, rule := range cfg.Firewall {
			if rule.Type != "zone" && rule.Get("device") == c.Device {
				warnf("firewall.%s matches the device %s. Change that to the internal port once the router is converted.", rule.Ref(), c.Device)
			}
		}
	}
	if len(hosts) > 0 {
		warnf("The address of %s is a /32, so a controller could steer traffic between routers. Name their addresses with --control-subnet.", strings.Join(hosts, ", "))
	}
	p.chooseTransit(cfg.TransitFilters(zones), agent, wishes.Transit)
	if len(wishes.Controllers) == 0 && agent.Get("controller")+agent.Get("discover") == "" {
		warnf("No controller is set, so the node will forward by OLSR alone. Name one with --controller.")
	}
}

func isHostAddress(iface uci.Section) bool {
	address, _, _ := strings.Cut(iface.Get("ipaddr"), " ")
	if _, length, ok := strings.Cut(address, "/"); ok {
		return length == "32" || length == "255.255.255.255"
	}
	return slices.Contains([]string{"", "32", "255.255.255.255"}, iface.Get("netmask"))
}

// String returns the plan as a shell script.
func (p plan) String() string {
	var b strings.Builder
	comment := func(format string, args ...any) {
		fmt.Fprintf(&b, "# %s\n", strings.ReplaceAll(fmt.Sprintf(format, args...), "\n", "\n# "))
	}
	for _, l := range p.Links {
		comment("Interface %s: its address moves from %s to the internal port %s.", l.Interface, l.Device, l.Port)
	}
	for _, s := range p.skipped {
		comment("Left to the kernel: %s.", s)
	}
	for _, file := range editedFiles {
		changes := slices.DeleteFunc(slices.Clone(p.changes), func(c uci.Change) bool { return c.File != file })
		for _, c := range changes {
			fmt.Fprintln(&b, c)
		}
		if len(changes) > 0 {
			fmt.Fprintln(&b, "uci commit", file)
		}
	}
	for _, command := range p.renames {
		fmt.Fprintln(&b, command)
	}
	for _, w := range p.warnings {
		comment("Warning: %s", w)
	}
	return b.String()
}
