package gateway

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
)

// Complete adds the flows and the gateways to a status.
func (g *Gateways) Complete(s *api.Status) {
	v := g.engine.View()
	s.NAT, s.ActiveFlows, s.RememberedFlows, s.Gateways = g.cfg.NAT, g.active.Len(), g.asleep.Len(), []api.Gateway{}
	nearest := map[mesh.Node]bool{}
	for n := range mesh.Node(v.Len()) {
		for _, next := range v.ToInternet().Next(n) {
			nearest[next] = true
		}
	}
	failover := len(g.pairLoad) > 0 && slices.ContainsFunc(v.Gateways(), func(n mesh.Node) bool { return nearest[n] && !g.works(v.ID(n)) })
	for _, n := range v.Gateways() {
		id := v.ID(n)
		shown := api.Gateway{
			ID: id, Capacity: g.weight(n), CapacityIsRate: len(g.cfg.Rates) > 0, Flows: g.pairLoad[id], Suspect: v.Suspect(n),
			State: g.engine.Health.Uplink(id).State(),
		}
		switch u := g.uplink(id); {
		case shown.State == api.UplinkDown:
			shown.Why = g.engine.Health.Uplink(id).WhyDown()
			s.Warnings = append(s.Warnings, fmt.Sprintf("Gateway %s announces a default route, but %s.", id, shown.Why))
		case v.Banned(n):
			shown.Why = "it is in quarantine"
		case shown.Flows > 0:
		case g.engine.Now.Sub(u.whyAt) < time.Minute:
			shown.Why = fmt.Sprintf("%s (%.0f s ago, when a connection could last have used it)", u.why, g.engine.Now.Sub(u.whyAt).Seconds())
		case g.weighted() && g.weight(n) > 0:
		case failover:
			shown.Why = "another gateway is nearer to the clients, and works"
		case len(g.pairLoad) > 0 || !nearest[n]:
			shown.Why = "OLSR prefers another, which is neither dead nor known to be full; list capacities to balance them"
		}
		s.Gateways = append(s.Gateways, shown)
	}
}

// Flows lists up to limit active flows, the newest first.
func (g *Gateways) Flows(limit int) []api.Flow {
	v, flows := g.engine.View(), []api.Flow{}
	for e := g.active.Back(); e != nil && len(flows) < limit; e = e.Prev() {
		f := e.Value.(*flow)
		way := f.intent.Way()
		shown := api.Flow{
			Source: f.Src, Destination: f.Dst, Protocol: f.Proto, SourcePort: f.SrcPort, DestinationPort: f.DstPort,
			Gateway: f.exit, Steered: f.intent.Plan().Steers(), Since: f.since, Path: []netip.Addr{},
		}
		if len(f.starts) > 0 && v.Node(f.starts[0]) != mesh.None {
			shown.Path = append(shown.Path, v.ID(v.Node(f.starts[0])))
		}
		for _, l := range v.Addressed(way.Steps) {
			if slices.Contains(shown.Path, l[0]) && !slices.Contains(shown.Path, l[1]) {
				shown.Path = append(shown.Path, l[1])
			}
		}
		flows = append(flows, shown)
	}
	return flows
}
