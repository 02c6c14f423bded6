package doctor

import (
	"context"
	"strings"

	"o2o/agent/status"
	"o2o/openwrt/uci"
)

// transit asks the agent about the firewall in force, which includes what scripts have added.
// The UCI file may be ahead of that.
func (d doctor) transit(ctx context.Context) result {
	r := result{subject: "firewall, transit"}
	s, _ := status.Fetch(ctx, d.agent.Socket) // an agent that does not run is reported by itself
	if d.agent.KernelTransit || s.Transit.Kernel {
		return r
	}
	var zones uci.File
	for _, radio := range d.inUse() {
		zones = append(zones, d.zone(radio))
	}
	filters := d.router.TransitFilters(zones)
	if s.Transit.Firewall != "" {
		filters = append(filters, s.Transit.Firewall)
	}
	if len(filters) > 0 {
		r.add("Open vSwitch bypasses what the firewall does to mesh-to-mesh traffic: "+strings.Join(filters, "; "),
			"set option transit 'kernel' in /etc/config/o2o to keep that in force, or take it out of the firewall")
	}
	return r
}
