package agent

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"o2o/agent/internal/shape"
)

// linkWarnings tell of what works on a plain router's link, and that Open vSwitch cannot be made to do.
func (a *agent) linkWarnings() (w []string) {
	for _, p := range a.layout().Pairs {
		if !p.Attach {
			continue
		}
		if a.cfg.Datapath != "netdev" && refusedFrames(p.Interface) {
			w = append(w, fmt.Sprintf("Neighbours have sent frames that are larger than the MTU %d of %s, and Open vSwitch drops those. "+
				"Give all routers on the link the same MTU.", p.MTU, p.Device))
		}
		for _, name := range []string{p.Device, p.Interface} {
			link, exists := a.view.Link(name)
			ifb, _ := a.view.Link(shape.SQMDevice(name)) // it tells of a qdisc that went before the agent started
			if exists && (ifb.Up || slices.Contains(a.ingress.Seen(), link.Index)) {
				w = append(w, fmt.Sprintf("Open vSwitch deletes the ingress qdisc of %s whenever it starts or a link changes, so a limit on what it receives does not hold. "+
					"Limit what the neighbours send instead, and set SQM's download to 0.", name))
			}
		}
	}
	return w
}

// refusedFrames reads the counter in which the kernel's datapath notes each frame that is too large for an internal port.
func refusedFrames(internal string) bool {
	link, err := netlink.LinkByName(internal)
	return err == nil && link.Attrs().Statistics != nil && link.Attrs().Statistics.TxErrors > 0
}
