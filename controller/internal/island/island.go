// Package island puts the controller's parts together: one controller's routers, and all that it
// does with them. Events and the time come in as arguments. An Island is not safe for concurrent use.
package island

import (
	"net/netip"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/fabric"
	"o2o/controller/internal/monitor"
	"o2o/controller/internal/steer"
	"o2o/ovs/openflow"
)

// Config is the operator's policy.
type Config struct {
	Steer   steer.Config
	Monitor monitor.Config
}

// An App is a part that is added from outside. To hear of changes of the mesh, it compares View's pointer at each tick.
type App interface {
	Tick(now time.Time)
	// Handle gets each message that is not about a Program's rules.
	Handle(now time.Time, router netip.Addr, xid uint32, m openflow.Message)
}

// Island holds the parts.
type Island struct {
	Core    *steer.Core
	Monitor *monitor.Monitor
	Fabric  *fabric.Fabric

	apps []App
}

// New returns an island that knows no topology and no router.
func New(now time.Time, cfg Config, log logrus.FieldLogger) *Island {
	i := &Island{Core: steer.New(cfg.Steer, log)}
	i.Monitor = monitor.New(cfg.Monitor, i.Core, log)
	i.Fabric = fabric.New(now, i.Core, i.Monitor)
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
		a.Handle(now, router, xid, m)
	}
}

// Tick does what is due. It wants to be called every steer.TickEvery.
func (i *Island) Tick(now time.Time) {
	i.Core.Shun(i.Monitor.Frail(), nil)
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
	return s
}

// Nodes lists the routers.
func (i *Island) Nodes() []api.Node {
	nodes := i.Core.Nodes()
	for n := range nodes {
		i.Monitor.CompleteNode(&nodes[n])
	}
	return nodes
}

// Links lists each direction of each link.
func (i *Island) Links() []api.Link {
	links := i.Core.Links()
	for n := range links {
		i.Monitor.CompleteLink(&links[n])
	}
	return links
}
