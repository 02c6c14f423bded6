package setup

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"o2o/openwrt/router"
)

// shapingWarnings says which of the operator's limits on a link will not hold for what the switch forwards.
func shapingWarnings(cfg router.Config, c candidate) (warnings []string) {
	for _, queue := range cfg.SQM.OfType("queue") {
		if queue.Get("interface") != c.Device || !queue.Bool("enabled", false) {
			continue
		}
		if download := queue.Get("download"); download != "" && download != "0" {
			warnings = append(warnings, fmt.Sprintf("SQM's download limit on %s will not work: Open vSwitch deletes it. The upload limit stays. Limit what the neighbours send instead.", c.Device))
		}
		if queue.Get("script") == "simple.qos" {
			warnings = append(warnings, fmt.Sprintf("SQM's simple.qos on %s will keep its limits but lose its priorities, which need the firewall's marks. layer_cake.qos does not.", c.Device))
		}
	}
	for _, member := range c.members {
		if s, ok := cfg.QoS.Find(member.Name); ok && s.Type == "interface" && s.Bool("enabled", true) {
			warnings = append(warnings, fmt.Sprintf("qos-scripts will move to the internal port with the interface %s, and so not limit transit. Use SQM on %s.", member.Name, c.Device))
		}
	}
	return warnings
}

// A qdisc is one that somebody put on a device, for one direction.
type qdisc struct{ device, direction string }

func qdiscsOn(links []link) (found []qdisc) {
	for _, l := range links {
		device, err := netlink.LinkByName(l.Device)
		if err != nil {
			continue
		}
		all, _ := netlink.QdiscList(device) // a kernel without qdiscs has none
		for _, q := range all {
			switch a := q.Attrs(); {
			case a.Parent == netlink.HANDLE_INGRESS:
				found = append(found, qdisc{l.Device, "download"})
			case a.Parent == netlink.HANDLE_ROOT && a.Handle != 0: // the kernel's defaults have no handle
				found = append(found, qdisc{l.Device, "upload"})
			}
		}
	}
	return found
}

func (s Setup) warnOfLostQdiscs(before []qdisc, links []link) {
	now := qdiscsOn(links)
	for _, q := range before {
		if !slices.Contains(now, q) {
			s.sayf("Warning: the %s qdisc of %s is gone, and its limit with it.", q.direction, q.device)
		}
	}
}
