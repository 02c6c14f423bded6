package api

import (
	"cmp"
	"context"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

func metrics(ctx context.Context, s Source) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		collector(func() (Status, error) { return s.Status(ctx) }),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
}

// collector turns one Status into metrics, so that they agree with each other and with the API.
type collector func() (Status, error)

// Describe lists nothing: the gateways come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	s, err := c()
	if err != nil {
		return
	}
	emit := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("o2o_controller_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value int) { emit(prometheus.GaugeValue, name, help, float64(value), nil) }
	counter := func(name, help string, value uint64) {
		emit(prometheus.CounterValue, name+"_total", help, float64(value), nil)
	}
	gauge("nodes", "Routers in the topology.", s.Nodes)
	gauge("connected_routers", "Routers that are connected.", s.Connected)
	gauge("links", "Links in the topology.", s.Links)
	gauge("links_down", "Links in the topology that a router has reported dead.", s.LinksDown)
	gauge("active_flows", "Flows that have rules.", s.ActiveFlows)
	gauge("remembered_flows", "Quiet flows whose gateway is remembered.", s.RememberedFlows)
	gauge("warnings", "Warnings in the status.", len(s.Warnings))
	var updated float64
	if !s.Topology.Updated.IsZero() {
		updated = float64(s.Topology.Updated.UnixMilli()) / 1000
	}
	emit(prometheus.GaugeValue, "topology_timestamp_seconds", "When the topology was last read; 0 if never.", updated, nil)
	for _, g := range s.Gateways {
		labels := prometheus.Labels{"gateway": g.ID.String()}
		emit(prometheus.GaugeValue, "gateway_flows", "Active source and destination pairs on the gateway.", float64(g.Flows), labels)
		emit(prometheus.GaugeValue, "gateway_capacity", "The gateway's configured capacity: a weight, or bit/s.", g.Capacity, labels)
		emit(prometheus.GaugeValue, "gateway_usable", "0 while the status gives a reason why the gateway is not used.", oneIf(g.Why == ""), labels)
		for _, state := range []UplinkState{UplinkUnknown, UplinkUp, UplinkDown} {
			emit(prometheus.GaugeValue, "gateway_uplink_state", "1 for the state that the gateway's uplink is in.",
				oneIf(state == cmp.Or(g.State, UplinkUnknown)), prometheus.Labels{"gateway": g.ID.String(), "state": string(state)})
		}
		emit(prometheus.GaugeValue, "gateway_outbound_bits_per_second", "The measured rate from the mesh.", g.Outbound, labels)
		emit(prometheus.GaugeValue, "gateway_inbound_bits_per_second", "The measured rate into the mesh.", g.Inbound, labels)
	}
	counter("packet_ins", "Packets that routers handed over.", s.Counters.PacketIns)
	counter("setups", "New flows.", s.Counters.Setups)
	counter("abandoned", "Set-ups that ended on OLSR's path, for a late packet or a router's failure.", s.Counters.Abandoned)
	counter("refused", "Packets left to OLSR at the limit of flows.", s.Counters.Refused)
	counter("repairs", "Flows given a new path to the same gateway.", s.Counters.Repairs)
	counter("moves", "Flows that changed gateway.", s.Counters.Moves)
	counter("adopted", "Rules found on routers and adopted.", s.Counters.Adopted)
	counter("late", "Packets that a router had forwarded by itself.", s.Counters.Late)
	counter("errors", "Other OpenFlow errors from routers.", s.Counters.Errors)
	counter("stats_messages", "Requests for the counters of rules, and their replies.", s.Counters.StatsMessages)
	counter("stats_bytes", "The size of those.", s.Counters.StatsBytes)
	counter("reports", "Reports from routers about themselves.", s.Counters.Reports)
	counter("probes", "Probes of a path's delay.", s.Counters.Probes)
	counter("detours", "Flows moved off a congested link.", s.Counters.Detours)
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
