package o2o

import (
	"net/netip"
	"strings"
	"testing"

	"o2o/olsr"
)

func TestFindExit(t *testing.T) {
	const all, lan, wan, vpn, smart = "0.0.0.0/0", 20, 99, 21, 22
	links := []olsr.Link{
		testRadios[0].Link, {Index: lan, Name: "br-lan"}, {Index: wan, Name: "wan"},
		{Index: vpn, Name: "wg0", Tunnel: true}, {Index: smart, Name: "tnl_0400000a", Tunnel: true},
	}
	with := func(r olsr.Route, change func(*olsr.Route)) olsr.Route { change(&r); return r }
	on := func(link int32, r olsr.Route) olsr.Route { r.Link = link; return r }
	rules := func(change func(*olsr.Rule)) []olsr.Rule {
		first := lookupIn(1)
		change(&first)
		return []olsr.Rule{first, lookupIn(2)}
	}
	plain, fromLAN := rules(func(*olsr.Rule) {}), rules(func(r *olsr.Rule) { r.In = "br-lan" })
	olsrs, unreachable := route(2, all, 7), olsr.Route{Table: 1, Dst: everywhere}
	for name, c := range map[string]struct {
		view            olsr.View
		hop             byte
		chosen          string
		uplinks, shared int
	}{
		"no default route":           {view: view(plain, route(2, "10.0.0.0/8", 7))},
		"OLSR's":                     {view: view(plain, olsrs), hop: 7},
		"the same in two tables":     {view: view(plain, route(1, all, 7), olsrs), hop: 7},
		"halves from a gateway":      {view: view(plain, olsrs, route(2, "0.0.0.0/1", 3), route(2, "128.0.0.0/1", 3)), hop: 3},
		"one half":                   {view: view(plain, olsrs, route(2, "0.0.0.0/1", 3)), chosen: "differ"},
		"a gateway":                  {view: view(plain, route(1, all, 0), olsrs), uplinks: 1, shared: 1},
		"a private uplink":           {view: view(fromLAN, route(1, all, 0), olsrs), hop: 7, uplinks: 1},
		"a static route":             {view: view(plain, with(olsrs, func(r *olsr.Route) { r.Static = true })), hop: 7, chosen: "static"},
		"a better metric":            {view: view(plain, route(2, all, 3), with(olsrs, func(r *olsr.Route) { r.Metric = 2 })), hop: 3, chosen: "overrides"},
		"an earlier table":           {view: view(plain, route(1, all, 3), olsrs), hop: 3, chosen: "overrides"},
		"a rule for the LAN":         {view: view(fromLAN, route(1, all, 3), olsrs), chosen: "overrides"},
		"a rule on a mark":           {view: view(rules(func(r *olsr.Rule) { r.Opaque = true }), route(1, all, 3), olsrs), chosen: "differ"},
		"a rule for private hosts":   {view: view(rules(func(r *olsr.Rule) { r.To = netip.MustParsePrefix("10.9.0.0/16") }), route(1, all, 3), olsrs), hop: 7},
		"a suppressed default route": {view: view(rules(func(r *olsr.Rule) { r.MinBits = 1 }), route(1, all, 3), olsrs), hop: 7},
		"transit is refused":         {view: view(plain, unreachable, olsrs), chosen: "overrides"},
		"the LAN is refused":         {view: view(fromLAN, unreachable, olsrs), hop: 7},
		"unreachable as a last step": {view: view(plain, route(1, all, 7), with(unreachable, func(r *olsr.Route) { r.Table = 2 })), hop: 7},
		"SmartGateway":               {view: view(fromLAN, on(smart, route(1, all, 0)), olsrs), hop: 7, chosen: "SmartGateway"},
		"a VPN":                      {view: view(plain, on(vpn, route(1, all, 0)), olsrs), chosen: "tunnel wg0", uplinks: 1, shared: 1},
		"a tunnel that OLSR uses":    {view: view(plain, on(vpn, olsrs), on(vpn, route(2, "10.0.0.7/32", 7)))},
	} {
		c.view.Links = links
		var hop NextHop
		if c.hop != 0 {
			hop = neighbour(c.hop)
		}
		got := FindExit(c.view, testRadios[:1])
		if got.Hop != hop || !strings.Contains(got.Chosen, c.chosen) || c.chosen == "" && got.Chosen != "" || len(got.Uplinks) != c.uplinks || len(got.Shared) != c.shared {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}
