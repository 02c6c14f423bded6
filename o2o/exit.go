package o2o

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"o2o/olsr"
)

// An Exit is where the kernel's rules and routes send Internet traffic.
type Exit struct {
	// Hop is the one neighbour that gets it from the radios. It is zero if there is none, or several.
	Hop NextHop
	// Chosen names what of the owner's picks the gateway. It is empty if the routing daemon does.
	Chosen string
	// Uplinks are the default routes that do not lead into the mesh, in use or not.
	Uplinks []olsr.Route
	// Shared are those that traffic from the radios takes. A router with one is a gateway.
	Shared []olsr.Route
	// Unclear says that such traffic may meet a special route, such as a multipath one.
	Unclear bool
}

// isDefault also holds for the halves of the address space, with which gateways and VPNs outbid 0.0.0.0/0.
func isDefault(dst netip.Prefix) bool { return dst.Bits() <= 1 }

var halves = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/1"), netip.MustParsePrefix("128.0.0.0/1")}

// FindExit follows Internet traffic from every interface through the ip rules.
func FindExit(v olsr.View, radios []Radio) (e Exit) {
	defaults := onlyDefaults(v)
	e.Uplinks = slices.DeleteFunc(slices.Clone(defaults.Routes), func(r olsr.Route) bool {
		return r.Kind != olsr.Plain || onRadio(r, radios) || leadsToNeighbour(v, r)
	})
	hops, relayed := map[NextHop]bool{}, true
	for _, l := range v.Links {
		isRadio := slices.ContainsFunc(radios, func(r Radio) bool { return r.Link.Index == l.Index })
		for _, half := range halves {
			used, unused := defaultRoutes(defaults, l.Name, half)
			relayed = relayed && (!isRadio || len(used) > 0)
			for _, r := range used {
				if onRadio(r, radios) {
					hops[nextHop(r, radios).hop()] = true
				} else if isRadio {
					relayed, e.Unclear = false, e.Unclear || r.Kind == olsr.Special
				}
				if isRadio && slices.Contains(e.Uplinks, r) && !slices.Contains(e.Shared, r) {
					e.Shared = append(e.Shared, r)
				}
				if e.Chosen == "" && (isRadio || r.Kind == olsr.Plain) {
					e.Chosen = chooser(v, r, unused, radios)
				}
			}
		}
	}
	for hop := range hops {
		if len(hops) == 1 && relayed {
			e.Hop = hop
		}
	}
	if e.Chosen == "" && len(hops) > 1 {
		e.Chosen = "default routes that differ by ip rule or by destination"
	}
	return e
}

func onlyDefaults(v olsr.View) olsr.View {
	defaults := olsr.View{Rules: v.Rules}
	for _, r := range v.Routes {
		if isDefault(r.Dst) {
			defaults.Routes = append(defaults.Routes, r)
		}
	}
	return defaults
}

func onRadio(route olsr.Route, radios []Radio) bool {
	return route.Kind == olsr.Plain && slices.ContainsFunc(radios, func(r Radio) bool { return r.Link.Index == int(route.Link) })
}

// leadsToNeighbour tells a mesh link that the switch does not own from an uplink: the
// routing daemon has a host route to each neighbour, and SmartGateway's tunnels cross the mesh.
func leadsToNeighbour(v olsr.View, r olsr.Route) bool {
	return isSmartGateway(linkOf(v, r)) || !r.Static && slices.ContainsFunc(v.Routes, func(host olsr.Route) bool {
		return host.Link == r.Link && !host.Static && host.Dst.IsSingleIP() && host.Dst.Addr() == r.Gateway
	})
}

func linkOf(v olsr.View, r olsr.Route) olsr.Link {
	if i := slices.IndexFunc(v.Links, func(l olsr.Link) bool { return l.Index == int(r.Link) }); i >= 0 {
		return v.Links[i]
	}
	return olsr.Link{}
}

// olsrd names a tunnel tnl_ and the gateway's address in hex, or tnl_4 and a number.
func isSmartGateway(l olsr.Link) bool { return l.Tunnel && strings.HasPrefix(l.Name, "tnl_") }

// defaultRoutes returns the routes that some packet from iif to half may take, and
// those that they hide. A rule that rejects counts as a special route.
func defaultRoutes(defaults olsr.View, iif string, half netip.Prefix) (used, unused []olsr.Route) {
	var skipBelow uint32
	decided := false
	for _, rule := range defaults.Rules {
		rule, applies := narrow(rule, iif)
		if !applies || rule.Priority < skipBelow || !rule.To.Overlaps(half) || rule.To.Addr().IsPrivate() {
			continue
		}
		forAll := !rule.Opaque && rule.From.Bits() == 0 && isDefault(rule.To)
		var found []olsr.Route
		switch {
		case rule.Action == olsr.Goto && forAll && slices.ContainsFunc(defaults.Rules, func(t olsr.Rule) bool { return t.Priority == rule.Target }):
			skipBelow = rule.Target
		case rule.Action == olsr.Reject && isDefault(rule.To):
			found = []olsr.Route{{Dst: everywhere}}
		case rule.Action == olsr.Lookup:
			found = slices.DeleteFunc(slices.Clone(defaults.Table(rule.Table)), func(r olsr.Route) bool { return !r.Dst.Overlaps(half) })
			slices.SortStableFunc(found, func(a, b olsr.Route) int { return b.Dst.Bits() - a.Dst.Bits() })
		}
		if len(found) == 0 || found[0].Kind == olsr.Throw || found[0].Kind == olsr.Plain && found[0].Dst.Bits() < rule.MinBits {
			continue
		}
		if !decided {
			used, found, decided = append(used, found[0]), found[1:], forAll
		}
		unused = append(unused, found...)
	}
	return used, unused
}

// chooser names what makes a default route the owner's choice, or returns "".
// An uplink is no choice among gateways.
func chooser(v olsr.View, r olsr.Route, unused []olsr.Route, radios []Radio) string {
	hidesAnother := slices.ContainsFunc(unused, func(other olsr.Route) bool {
		return onRadio(other, radios) && other.Dst.Bits() >= r.Dst.Bits() && other.Gateway != r.Gateway
	})
	switch link := linkOf(v, r); {
	case isSmartGateway(link):
		return "SmartGateway"
	case link.Tunnel && !leadsToNeighbour(v, r):
		return fmt.Sprintf("the default route into the tunnel %s", link.Name)
	case onRadio(r, radios) && r.Static:
		return fmt.Sprintf("a static default route in table %d", r.Table)
	case hidesAnother && (onRadio(r, radios) || r.Kind == olsr.Special):
		return "an ip rule or route that overrides another default route"
	}
	return ""
}
