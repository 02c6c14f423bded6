package api

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

func TestGatewaysInTextAndMetrics(t *testing.T) {
	s := Status{Warnings: []string{"probes do not get through"}, Gateways: []Gateway{
		{State: UplinkUp, Capacity: 37.5e6, CapacityIsRate: true},
		{State: UplinkDown, Why: "nothing answers", Capacity: 2.5},
		{State: UplinkUp, Why: "it is in quarantine"},
		{State: UplinkUnknown, Capacity: 1e6},
		{State: UplinkUp, Suspect: true, Capacity: 1},
		{Capacity: 1}, // from a controller that does not track uplinks
	}}
	for i := range s.Gateways {
		s.Gateways[i].ID = netip.AddrFrom4([4]byte{10, 0, 0, byte(1 + i)})
	}
	registry, metrics := prometheus.NewRegistry(), httptest.NewRecorder()
	registry.MustRegister(collector(func() (Status, error) { return s, nil }))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(metrics, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
	got := s.Text(time.Now()) + metrics.Body.String()
	for _, want := range []string{
		"10.0.0.1 37.5mbit 0 ok", "10.0.0.2 2.5 0 uplink down", "10.0.0.3 - 0 not used", "10.0.0.4 1000000 0 untested",
		"10.0.0.5 1 0 lost by a neighbour", "10.0.0.6 1 0 ok",
		"10.0.0.2 is not used: nothing answers 10.0.0.3 is not used: it is in quarantine", "Warning: probes do not get through",
		`gateway_usable{gateway="10.0.0.1"} 1`, `gateway_usable{gateway="10.0.0.3"} 0`, "o2o_controller_warnings 1",
		`gateway_uplink_state{gateway="10.0.0.2",state="down"} 1`, `gateway_uplink_state{gateway="10.0.0.2",state="up"} 0`,
	} {
		if !strings.Contains(strings.Join(strings.Fields(got), " "), want) {
			t.Errorf("no %q in:\n%s", want, got)
		}
	}
}
