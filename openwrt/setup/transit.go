package setup

import (
	"cmp"
	"strings"

	"o2o/openwrt/uci"
)

// chooseTransit keeps transit under a firewall that does something to it, unless the operator has chosen the switch.
func (p *plan) chooseTransit(filters []string, agent uci.Section, wish string) {
	if len(filters) == 0 {
		return
	}
	found := "The firewall acts on mesh-to-mesh traffic: " + strings.Join(filters, "; ") + ". "
	switch strings.ToLower(cmp.Or(wish, agent.Get("transit"))) {
	case "kernel":
	case "switch":
		p.warnings = append(p.warnings, found+"Open vSwitch will bypass that, as transit is set to switch. Add --transit kernel to keep it in force.")
	default:
		if wish == "" {
			section := "main"
			if agent.Type != "" {
				section = agent.Ref()
			}
			p.changes = append(p.changes, set("o2o", section, "transit", "kernel"))
		}
		p.warnings = append(p.warnings, found+"So transit stays with the kernel, which is slower. Add --transit switch to bypass the firewall.")
	}
}
