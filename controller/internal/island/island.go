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
	"o2o/controller/internal/gateway"
	"o2o/controller/internal/health"
	"o2o/controller/internal/install"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/inventory"
	"o2o/controller/internal/lanflow"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/quarantine"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

// Config is the operator's policy.
type Config struct {
	gateway.Config
	// MaxDetour is by how much ETX a path may be worse than OLSR's.
	MaxDetour float64
	// TopologyLasts is how long a topology counts as fresh; 0 for ever.
	TopologyLasts time.Duration
	Monitor       monitor.Config
	// Inside has flows inside the mesh measured and steered too.
	Inside bool
}

// An App is a part that wants the time. To hear of changes of the mesh, it compares View's pointer at each tick.
type App interface{ Tick(now time.Time) }

// A listener is an App that also gets the routers' messages, but for their packets.
type listener interface {
	Handle(now time.Time, router netip.Addr, xid uint32, m openflow.Message)
}

// Island holds the parts.
type Island struct {
	Engine     *intent.Engine
	Monitor    *monitor.Monitor
	Gateways   *gateway.Gateways
	Quarantine *quarantine.App
	NAT        bool

	balancer *balance.Balancer
	apps     []App
}

// New returns an island that knows no topology and no router.
func New(now time.Time, cfg Config, log logrus.FieldLogger) *Island {
	routers := inventory.New(now, cfg.TopologyLasts, log)
	i := &Island{Monitor: monitor.New(cfg.Monitor, routers, log), NAT: cfg.NAT}
	installer := install.New(routers, i.Monitor, log)
	i.Engine = intent.New(installer, health.New(installer, log), cfg.MaxDetour, log)
	i.Gateways = gateway.New(cfg.Config, i.Engine, log)
	i.Quarantine, i.balancer = quarantine.New(installer), balance.New(i.Monitor, log)
	i.apps = []App{i.Gateways, i.Quarantine, i.balancer}
	if cfg.Inside {
		i.Add(lanflow.New(i.Engine, cfg.NAT, i.Gateways.Replies))
	}
	return i
}

// Add has an app take part.
func (i *Island) Add(a App) { i.apps = append(i.apps, a) }

// TickEvery is how often Tick wants to be called.
const TickEvery = 50 * time.Millisecond

// at sets the time of the event that is being handled.
func (i *Island) at(now time.Time) *intent.Engine {
	i.Engine.Now = now
	return i.Engine
}

// SetTopology takes the result of each read of the topology that succeeds.
func (i *Island) SetTopology(now time.Time, g info.Graph) { i.at(now).SetTopology(g) }

// Connect takes a router that has completed the handshake.
func (i *Island) Connect(now time.Time, router netip.Addr, conn inventory.Conn) {
	i.at(now).Connect(router, conn)
}

// Disconnect notes that a router's connection has ended.
func (i *Island) Disconnect(now time.Time, router netip.Addr) {
	i.Monitor.Disconnect(router)
	i.at(now).Disconnect(router)
}

// Handle takes a message from a connected router.
func (i *Island) Handle(now time.Time, router netip.Addr, xid uint32, m openflow.Message) {
	e := i.at(now)
	e.Inventory.Handle(router, xid, m)
	i.Monitor.Handle(now, router, xid, m)
	switch in := m.(type) {
	case openflow.PacketIn:
		if p := (install.Packet{At: router, PacketIn: in}); !e.Health.Take(p) && !i.Gateways.Refusal(p) {
			e.Handle(router, xid, m)
		}
		return
	case openflow.EchoReply:
		e.Health.Echoed(in)
	case openflow.Neighbours: // a repair does not wait for the tick
		if len(e.Alarmed) > 0 {
			e.Tick()
		}
		e.Health.Proved()
	}
	e.Handle(router, xid, m)
	for _, a := range i.apps {
		if l, listens := a.(listener); listens {
			l.Handle(now, router, xid, m)
		}
	}
}

// Tick does what is due.
func (i *Island) Tick(now time.Time) {
	e := i.at(now)
	e.Shun(i.Monitor.Frail(), i.Quarantine.Banned())
	e.Inventory.Tick()
	i.Monitor.Tick(now)
	e.Installer.Tick()
	e.Health.Tick()
	e.Tick()
	for _, a := range i.apps {
		a.Tick(now)
	}
}

// Busy reports whether Work has anything to do.
func (i *Island) Busy() bool { return i.Engine.Busy() }

// Work reviews some of the paths.
func (i *Island) Work(now time.Time) { i.at(now).Work() }

// Status returns the island's part of the status.
func (i *Island) Status() api.Status {
	s := i.Engine.Status()
	s.Counters = i.Engine.Counters
	s.Counters.Detours, s.Warnings = i.balancer.Moves, append(s.Warnings, i.Engine.Health.Warnings()...)
	i.Gateways.Complete(&s)
	i.Monitor.CompleteStatus(&s)
	return s
}

// Nodes lists the routers.
func (i *Island) Nodes() []api.Node {
	nodes, banned := i.Engine.Nodes(), i.Quarantine.Banned()
	for n, node := range nodes {
		nodes[n].Quarantined = slices.ContainsFunc(node.Addresses, func(a netip.Addr) bool { return slices.Contains(banned, a) })
		i.Monitor.CompleteNode(&nodes[n])
	}
	return nodes
}

// Links lists each direction of each link.
func (i *Island) Links() []api.Link {
	links, v := i.Engine.Links(), i.Engine.View()
	for n, l := range links {
		links[n].Congested = i.balancer.Congested(mesh.Step{From: v.Node(l.From), To: v.Node(l.To)})
		i.Monitor.CompleteLink(&links[n])
	}
	return links
}

// Flows lists up to limit active flows to the Internet, the newest first.
func (i *Island) Flows(limit int) []api.Flow { return i.Gateways.Flows(limit) }

// Memory is the state file.
type Memory = gateway.Memory

// Memory returns what a later controller cannot read from the routers.
func (i *Island) Memory(now time.Time) Memory {
	i.at(now)
	return i.Gateways.Memory()
}

// Restore gives a new island the memory of an earlier one.
func (i *Island) Restore(now time.Time, m Memory) {
	i.at(now)
	i.Gateways.Restore(m)
}
