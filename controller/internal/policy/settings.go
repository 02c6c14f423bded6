package policy

import (
	"cmp"
	"net/netip"
	"time"
)

// Settings are the operator's part.
type Settings struct {
	Pool netip.Prefix
	// Probe is the time between two probes of a path.
	Probe time.Duration
	// Idle is the idle timeout of the controller's other rules.
	Idle time.Duration
	// Pushes says that the controller can change static routes by itself.
	Pushes bool
	// Legacy describes routers by any of their addresses, and Default all others.
	Legacy  map[netip.Addr]Legacy
	Default Legacy
}

// Legacy describes a router that takes static routes.
type Legacy struct {
	MaxRoutes int
	Device    string // towards the next hop; empty for the one that the router's route to it has
	Interface string // the same in UCI's terms
}

// legacy describes the router with these addresses.
func (s Settings) legacy(addrs []netip.Addr) (l Legacy) {
	for _, addr := range addrs {
		l = cmp.Or(l, s.Legacy[addr])
	}
	return Legacy{cmp.Or(l.MaxRoutes, s.Default.MaxRoutes), l.Device, cmp.Or(l.Interface, s.Default.Interface)}
}

// aliasIdle is the idle timeout that an alias's rule needs to outlast its controller.
// A full table evicts the rule that would expire first, which must be a flow's.
func (s Settings) aliasIdle() time.Duration { return max(time.Minute, s.Idle) }
