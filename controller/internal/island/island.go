// Package island puts the controller's parts together: one controller's routers, and all that it
// does with them. Events and the time come in as arguments. An Island is not safe for concurrent use.
package island

import (
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/balance"
	"o2o/controller/internal/fabric"
	"o2o/controller/internal/inside"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/probe"
	"o2o/controller/internal/quarantine"
	"o2o/controller/internal/steer"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

// Config is the operator's policy.
type Config struct {
	// NAT says that moving a connection to another gateway breaks it.
	NAT bool
	// Sticky gives all of a client's connections behind NAT the same gateway.
	Sticky bool
	// MaxDetour is by how much ETX a path may be worse than OLSR's.
	MaxDetour float64
	// Weights balance the gateways, by any of their addresses. Once one is listed, the others have DefaultWeight.
	Weights       map[netip.Addr]float64
	DefaultWeight float64
	// Rates are the capacities of uplinks in bit/s. They take the place of Weights, and have no default.
	Rates map[netip.Addr]float64
	// Idle is how long a rule lasts without traffic, and Remember how long after that a flow keeps its gateway.
	Idle, Remember time.Duration
	// Learn is how long after a router connects its traffic may belong to connections that began unseen.
	Learn time.Duration
	// MaxFlows bounds the active and the remembered flows to the Internet together.
	MaxFlows int
	// TopologyLasts is how long a topology counts as fresh; 0 for ever.
	TopologyLasts time.Duration
	Monitor       monitor.Config
	// Inside has flows inside the mesh measured and steered too.
	Inside bool
}

// An App is a part that works on the fabric. To hear of changes of the mesh, it compares View's pointer at each tick.
type App interface{ Tick(now time.Time) }

// A listener is an App that also gets each message that is not about a Program's rules.
type listener interface {
	Handle(now time.Time, router netip.Addr, xid uint32, m openflow.Message)
}

// Island holds the parts.
type Island struct {
	Core       *steer.Core
	Monitor    *monitor.Monitor
	Fabric     *fabric.Fabric
	Quarantine *quarantine.App

	balancer *balance.Balancer
	prober   *probe.Prober
	apps     []App
}

// New returns an island that knows no topology and no router.
func New(now time.Time, cfg Config, log logrus.FieldLogger) *Island {
	i := &Island{Core: steer.New(steer.Config{
		NAT: cfg.NAT, MaxDetour: cfg.MaxDetour, Capacity: cfg.Weights, DefaultCapacity: cfg.DefaultWeight,
		Idle: cfg.Idle, Remember: cfg.Remember, Learn: cfg.Learn, MaxFlows: cfg.MaxFlows,
	}, log)}
	i.Monitor = monitor.New(cfg.Monitor, i.Core, log)
	i.Fabric = fabric.New(now, i.Core, i.Monitor)
	i.Core.Measure(i.Monitor)
	i.Quarantine, i.balancer, i.prober = quarantine.New(i.Fabric), balance.New(i.Monitor, log), probe.New(i.Fabric, log)
	i.Add(i.Quarantine)
	if cfg.Inside {
		i.Add(inside.New(inside.Config{MaxDetour: cfg.MaxDetour, NAT: cfg.NAT, CountedElsewhere: i.Core.CountsReplies}, i.Fabric))
	}
	i.Add(i.balancer)
	i.Add(i.prober)
	return i
}

// Add has an app take part.
func (i *Island) Add(a App) { i.apps = append(i.apps, a) }

// Disconnect notes that a router's connection has ended.
func (i *Island) Disconnect(now time.Time, router netip.Addr) {
	i.Core.Disconnect(now, router)
	i.Monitor.Disconnect(router)
	i.Fabric.Disconnect(now, router)
}

// Handle takes a message from a connected router.
func (i *Island) Handle(now time.Time, router netip.Addr, xid uint32, m openflow.Message) {
	i.Core.Heard(now, router)
	i.Monitor.Handle(now, router, xid, m)
	if i.Fabric.Handle(now, router, xid, m) {
		return
	}
	i.Core.Handle(now, router, xid, m)
	for _, a := range i.apps {
		if l, listens := a.(listener); listens {
			l.Handle(now, router, xid, m)
		}
	}
}

// Tick does what is due. It wants to be called every steer.TickEvery.
func (i *Island) Tick(now time.Time) {
	i.Core.Shun(i.Monitor.Frail(), i.Quarantine.Banned())
	i.Core.Tick(now)
	i.Monitor.Tick(now)
	i.Fabric.Tick(now)
	for _, a := range i.apps {
		a.Tick(now)
	}
}

// Status returns the island's part of the status.
func (i *Island) Status() api.Status {
	s := i.Core.Status()
	i.Monitor.CompleteStatus(&s)
	s.Counters.Probes, s.Counters.Detours = i.prober.Sent, i.balancer.Moves
	return s
}

// Nodes lists the routers.
func (i *Island) Nodes() []api.Node {
	nodes, banned := i.Core.Nodes(), i.Quarantine.Banned()
	for n, node := range nodes {
		nodes[n].Quarantined = slices.ContainsFunc(node.Addresses, func(a netip.Addr) bool { return slices.Contains(banned, a) })
		i.Monitor.CompleteNode(&nodes[n])
	}
	return nodes
}

// Links lists each direction of each link.
func (i *Island) Links() []api.Link {
	links, v := i.Core.Links(), i.Core.View()
	for n, l := range links {
		links[n].Congested = i.balancer.Congested(mesh.Step{From: v.Node(l.From), To: v.Node(l.To)})
		i.Monitor.CompleteLink(&links[n])
	}
	return links
}

// TickEvery is how often Tick wants to be called.
const TickEvery = steer.TickEvery

// Memory is the state file.
type Memory = steer.Memory

// SetTopology takes the result of each read of the topology that succeeds.
func (i *Island) SetTopology(now time.Time, g info.Graph) { i.Core.SetTopology(now, g) }

// Connect takes a router that has completed the handshake.
func (i *Island) Connect(now time.Time, router netip.Addr, conn steer.Conn) {
	i.Core.Connect(now, router, conn)
}

// Busy reports whether Work has anything to do.
func (i *Island) Busy() bool { return i.Core.Busy() }

// Work reviews some of the flows.
func (i *Island) Work(now time.Time) { i.Core.Work(now) }

// Flows lists up to limit active flows to the Internet, the newest first.
func (i *Island) Flows(limit int) []api.Flow { return i.Core.Flows(limit) }

// Memory returns what a later controller cannot read from the routers.
func (i *Island) Memory(now time.Time) Memory { return i.Core.Memory(now) }

// Restore gives a new island the memory of an earlier one.
func (i *Island) Restore(now time.Time, m Memory) { i.Core.Restore(now, m) }
