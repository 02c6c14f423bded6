// Package monitor measures the mesh: it polls the counters of rules, takes the routers' reports,
// and works out from both how full each link is. Time is an argument, and nothing here is safe
// for concurrent use.
package monitor

import (
	"net/netip"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
)

// Config is the operator's part.
type Config struct {
	// The time between two polls of a rule stays between these.
	MinInterval, MaxInterval time.Duration
	Links                    []LinkConfig
	// LinkCapacity is for links of which nothing else is known; 0 for none.
	LinkCapacity float64
}

// LinkConfig gives the link between two routers, named by any of their addresses, a capacity in bit/s.
type LinkConfig struct {
	A, B     netip.Addr
	Capacity float64
	// Cable says that each direction has that capacity to itself.
	Cable bool
}

// Net is the way to the routers.
type Net interface {
	// View returns another pointer after any change of the mesh.
	View() *mesh.View
	// Send queues a message for a router, if that is connected.
	Send(router netip.Addr, xid uint32, m openflow.Message)
	// Table returns how many rules a router has, and how many it can have.
	Table(router netip.Addr) (used, size int)
}

// Monitor holds all measurements.
type Monitor struct {
	cfg Config
	net Net
	log logrus.FieldLogger
	now time.Time

	pollers map[netip.Addr]*poller
	busy    map[*Gauge]bool // those that load the links
	closed  []*Gauge        // waiting for their last counters, oldest first
	lastID  uint64
	tallies map[[2]netip.Addr]*tally

	reports map[netip.Addr]*report
	load    *Load
	history []api.Sample
	counted api.Counters
}

// New returns a monitor that has measured nothing.
func New(cfg Config, net Net, log logrus.FieldLogger) *Monitor {
	m := &Monitor{
		cfg: cfg, net: net, log: log, pollers: map[netip.Addr]*poller{}, busy: map[*Gauge]bool{},
		tallies: map[[2]netip.Addr]*tally{}, reports: map[netip.Addr]*report{},
	}
	m.load = &Load{monitor: m, used: Use{}, most: Use{}}
	return m
}

// Tick does what is due.
func (m *Monitor) Tick(now time.Time) {
	m.now = now
	for _, p := range m.pollers {
		m.poll(p)
	}
	for len(m.closed) > 0 && now.After(m.closed[0].due) {
		m.closed[0].detach()
		m.closed = m.closed[1:]
	}
	m.expireReports()
	if m.load.passing {
		m.Load()
	}
	m.record()
}

// Handle takes what is the monitor's of a router's messages.
func (m *Monitor) Handle(now time.Time, router netip.Addr, xid uint32, message openflow.Message) {
	m.now = now
	switch message := message.(type) {
	case openflow.Report:
		m.takeReport(router, message)
	case openflow.Multipart:
		if xid == labels.XIDCounters && message.Reply && message.Topic == openflow.TopicFlow {
			m.takeCounters(router, message)
		}
	case openflow.FlowRemoved:
		if g := m.gauge(router, message.Cookie); g != nil {
			g.read(message.Age, message.Bytes)
			g.detach()
		}
	}
}

// Disconnect notes that a router's counters are out of reach.
func (m *Monitor) Disconnect(router netip.Addr) {
	if p := m.pollers[router]; p != nil {
		for _, g := range p.gauges {
			g.detach()
		}
	}
}
