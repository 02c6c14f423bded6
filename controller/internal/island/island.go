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
	"o2o/ovs/openflow"
)

// Config is the operator's policy.
type Config struct {
	Steer   steer.Config
	Monitor monitor.Config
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
	i := &Island{Core: steer.New(cfg.Steer, log)}
	i.Monitor = monitor.New(cfg.Monitor, i.Core, log)
	i.Fabric = fabric.New(now, i.Core, i.Monitor)
	i.Core.Measure(i.Monitor)
	i.Quarantine, i.balancer, i.prober = quarantine.New(i.Fabric), balance.New(i.Monitor, log), probe.New(i.Fabric, log)
	i.Add(i.Quarantine)
	if cfg.Inside {
		i.Add(inside.New(inside.Config{MaxDetour: cfg.Steer.MaxDetour, NAT: cfg.Steer.NAT, CountedElsewhere: i.Core.CountsReplies}, i.Fabric))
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
