package agent

import (
	"fmt"
	"net/netip"
	"slices"

	"o2o/agent/status"
	"o2o/internal/netfilter"
)

// firewall is what the agent knows of the firewall's part in transit.
type firewall struct {
	watcher netfilter.Watcher
	// deed says what it does to transit, if anything. The other two are what that was worked out from.
	deed    string
	ruleset *netfilter.Ruleset
	router  netfilter.Router
}

func (a *agent) followFirewall() {
	f, router := &a.firewall, a.asRouter()
	ruleset := f.watcher.Ruleset()
	if ruleset == nil || ruleset == f.ruleset && slices.Equal(router.Mesh, f.router.Mesh) && slices.Equal(router.Own, f.router.Own) {
		return
	}
	deed := ruleset.ActsOnTransit(router)
	if automatic := !a.cfg.KernelTransit && !a.cfg.SwitchTransit; automatic && deed != f.deed && deed != "" {
		a.Log.Infof("transit goes through the kernel, because %s", deed)
	} else if automatic && deed != f.deed {
		a.Log.Info("transit stays in the switch, because the firewall leaves it alone now")
	}
	f.deed, f.ruleset, f.router = deed, ruleset, router
}

// asRouter takes no subnet for the router's own that overlaps the mesh's, as that of a cable or tunnel under OLSR may.
func (a *agent) asRouter() (router netfilter.Router) {
	var mesh []netip.Prefix
	for _, r := range a.cfg.Radios {
		l, _ := a.view.Link(r.Interface)
		router.Mesh, mesh = append(router.Mesh, r.Interface), append(mesh, l.Addrs...)
	}
	for _, l := range a.view.Links {
		for _, addr := range l.Addrs {
			if slices.ContainsFunc(mesh, addr.Overlaps) {
				addr = netip.PrefixFrom(addr.Addr(), 32)
			}
			router.Own = append(router.Own, addr.Masked())
		}
	}
	return router
}

// kernelTransit also holds until the firewall has been read.
func (a *agent) kernelTransit() bool {
	return a.cfg.KernelTransit || !a.cfg.SwitchTransit && (a.firewall.ruleset == nil || a.firewall.deed != "")
}

func (a *agent) describeFirewall(s *status.Status) {
	s.Transit = status.Transit{Kernel: a.kernelTransit(), Firewall: a.firewall.deed}
	if s.Transit.Firewall != "" && !s.Transit.Kernel {
		s.Warnings = append(s.Warnings, fmt.Sprintf("Option transit 'switch' takes transit past the firewall, though %s. Remove the option to keep that in force.", s.Transit.Firewall))
	}
}
