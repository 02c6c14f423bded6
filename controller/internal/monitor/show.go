package monitor

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
)

// The history covers half an hour.
const (
	sampleEvery = 2 * time.Second
	maxSamples  = 900
)

// delayHolds is how long the result of a probe is shown.
const delayHolds = 30 * time.Second

func (m *Monitor) record() {
	if n := len(m.history); n > 0 && m.now.Sub(m.history[n-1].Time) < sampleEvery {
		return
	}
	m.history = append(m.history[max(0, len(m.history)+1-maxSamples):], api.Sample{Time: m.now, Gateways: m.gatewayRates()})
	v := m.net.View()
	maps.DeleteFunc(m.tallies, func(l [2]netip.Addr, t *tally) bool {
		return t.flows == 0 && (v.Node(l[0]) == mesh.None || v.Node(l[1]) == mesh.None)
	})
}

func (m *Monitor) gatewayRates() []api.GatewayRate {
	v, rates := m.net.View(), []api.GatewayRate{}
	for _, g := range v.Gateways() {
		rates = append(rates, api.GatewayRate{ID: v.ID(g)})
	}
	for _, c := range m.Load().Streams {
		i, found := slices.BinarySearch(v.Gateways(), v.Node(c.Way.Gateway))
		if found && c.Way.Kind == api.Inbound {
			rates[i].Inbound += c.Gauge.rate
		} else if found {
			rates[i].Outbound += c.Gauge.rate
		}
	}
	return rates
}

// History returns the latest samples of the gateways' rates, oldest first.
func (m *Monitor) History(limit int) []api.Sample {
	return append([]api.Sample{}, m.history[max(0, len(m.history)-limit):]...)
}

// Traffic lists the streams, the fastest first.
func (m *Monitor) Traffic(limit int) []api.Stream {
	gauges := maps.Clone(m.busy)
	for _, p := range m.pollers {
		for _, g := range p.gauges {
			gauges[g] = true
		}
	}
	v, streams := m.net.View(), []api.Stream{}
	for _, g := range slices.SortedFunc(maps.Keys(gauges), fastestFirst) {
		if g.closed || len(streams) == limit {
			continue
		}
		way := g.Stream.Way()
		if way.Kind == "" {
			continue
		}
		s := api.Stream{
			ID: g.id, Kind: way.Kind, Source: cmp.Or(way.Source, way.Src.String()), Destination: cmp.Or(way.Destination, way.Dst.String()),
			Gateway: way.Gateway, Steered: way.Steered, Links: v.Addressed(way.Steps),
			Rate: g.rate, Bytes: g.total, Interval: g.interval.Seconds(), Detours: g.Detours, Since: g.since,
		}
		if m.now.Sub(g.Probed) < delayHolds {
			s.Delay = new(g.Delay.Seconds())
		}
		streams = append(streams, s)
	}
	return streams
}

// CompleteStatus adds the monitor's part to a status.
func (m *Monitor) CompleteStatus(s *api.Status) {
	s.Counters.StatsMessages, s.Counters.StatsBytes, s.Counters.Reports = m.counted.StatsMessages, m.counted.StatsBytes, m.counted.Reports
	for i, rate := range m.gatewayRates() {
		s.Gateways[i].Outbound, s.Gateways[i].Inbound = rate.Outbound, rate.Inbound
	}
}

// CompleteNode adds the monitor's part to a node.
func (m *Monitor) CompleteNode(n *api.Node) {
	if r := m.reportOf(n.Addresses); r != nil {
		n.Report, n.LowBattery = r.shown(), r.frail
	}
}

// CompleteLink adds the monitor's part to a link of the current view.
func (m *Monitor) CompleteLink(shown *api.Link) {
	load := m.Load()
	s := mesh.Step{From: load.view.Node(shown.From), To: load.view.Node(shown.To)}
	l := load.link(s)
	shown.Rate, shown.Bytes, shown.Flows = load.Rate(s), l.bytes, l.flows
	shown.Capacity, shown.Load, shown.Weak, shown.Signal, shown.BitRate = l.capacity, load.Fullness(s), l.weak, l.signal, l.bitRate
}
