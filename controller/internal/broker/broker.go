// Package broker carries out flow requests and the policy of priorities. It is an island.App:
// time is an argument, and nothing here does I/O or is safe for concurrent use.
package broker

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/gateway"
	"o2o/controller/internal/intent"
	"o2o/controller/internal/island"
	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
	"o2o/request"
)

// These bound the planning of one tick, so that the routers' echoes are answered however many requests there are.
// The unit is about the time of one path.
const repairBudget, reviewBudget = 150, 16

// Config holds the broker's limits, and its links to the rest of the controller.
type Config struct {
	MaxRequests, MaxPerRouter int
	// Idle is how long the rules of a request for the Internet last without traffic.
	Idle time.Duration
	// IsController reports whether routers reach this controller at an address.
	IsController func(netip.Addr) bool
	// OnCall gets the calls that are well-formed and within their router's rate. It must not wait.
	OnCall func(router netip.Addr, xid uint32, c request.Call)
	// OnStale hears that the Book has changed by itself, and should be saved. It must not wait.
	OnStale func()
}

// Broker holds the requests.
type Broker struct {
	cfg      Config
	engine   *intent.Engine
	gateways *gateway.Gateways
	nat      bool
	log      logrus.FieldLogger

	policy  api.PriorityPolicy
	lastID  uint64
	jobs    []*job // by id
	ended   []endedTree
	view    *mesh.View
	routers map[netip.Addr]*router

	repairs, reviews int // what is left of the budgets
}

// New adds a broker with no requests to an island.
func New(cfg Config, i *island.Island, log logrus.FieldLogger) *Broker {
	b := &Broker{cfg: cfg, engine: i.Engine, gateways: i.Gateways, nat: i.NAT, log: log, policy: api.MFMP, routers: map[netip.Addr]*router{}}
	// For up to Idle a pair's gateway is in doubt, and only the kept rules hold its connections there.
	i.Engine.Spare(compile.PriorityRequest, cfg.Idle+2*reviewEvery)
	i.Add(b)
	return b
}

func (b *Broker) now() time.Time { return b.engine.Now }

// Tick does what is due.
func (b *Broker) Tick(now time.Time) {
	b.ended = slices.DeleteFunc(b.ended, func(t endedTree) bool { return now.After(t.until) })
	b.forgetRouters()
	if b.end(func(j *job) bool { return j.over(now) }, "request expired") {
		b.cfg.OnStale() // or it would come back after a restart with a clock that is behind
	}
	b.repairs, b.reviews = min(b.repairs, 0)+repairBudget, min(b.reviews, 0)+reviewBudget
	b.repair()
	b.work(&b.reviews, func(j *job) bool {
		return !now.Before(j.due) && j.intent == nil && (j.tree == nil || !j.tree.program.Busy())
	})
}

// repair reviews at once the trees that a change of the mesh may have hurt, and the others soon.
func (b *Broker) repair() {
	if v := b.engine.View(); v != b.view {
		b.view = v
		for _, j := range b.jobs {
			if j.tree != nil && j.tree.hurt(v) {
				j.tree.urgent = true
			}
			if j.due.After(b.now()) {
				j.due = b.now()
			}
		}
	}
	b.work(&b.repairs, func(j *job) bool { return j.tree != nil && (j.tree.lost || j.tree.urgent) })
}

// work reviews requests while a budget lasts, first those that have waited longest. It may overdraw it.
func (b *Broker) work(budget *int, wants func(*job) bool) {
	var due []*job
	for _, j := range b.jobs {
		if wants(j) {
			due = append(due, j)
		}
	}
	slices.SortStableFunc(due, func(a, b *job) int { return a.due.Compare(b.due) })
	for ; *budget > 0 && len(due) > 0; due = due[1:] {
		*budget -= 3 * len(due[0].Receivers)
		due[0].review()
	}
}

// Handle takes a router's message.
func (b *Broker) Handle(_ time.Time, from netip.Addr, xid uint32, m openflow.Message) {
	switch m := m.(type) {
	case openflow.Neighbours:
		if len(b.jobs) > 0 {
			b.repair()
		}
	case openflow.Extras:
		b.greet(from)
	case openflow.PortStatus:
		b.router(from).asked = time.Time{}
	case openflow.Multipart:
		if m.Reply && m.Topic == openflow.TopicPortDesc && xid == labels.XIDPorts {
			b.takePorts(from, m)
		}
	case openflow.Error:
		if xid == labels.XIDQueues {
			b.queuesRefused(from, m.Fault)
		}
	case openflow.Call:
		b.takeCall(from, xid, m)
	}
}

func (b *Broker) find(id uint64) *job {
	if i, found := slices.BinarySearchFunc(b.jobs, id, func(j *job, id uint64) int { return cmp.Compare(j.ID, id) }); found {
		return b.jobs[i]
	}
	return nil
}

// end reports whether any request has ended.
func (b *Broker) end(over func(*job) bool, event string) bool {
	before := len(b.jobs)
	b.jobs = slices.DeleteFunc(b.jobs, func(j *job) bool {
		if !over(j) {
			return false
		}
		j.close()
		j.log().Info(event)
		return true
	})
	return len(b.jobs) < before
}

// List returns the requests that a router may see, oldest first. The zero Addr stands for the operator, here and elsewhere.
func (b *Broker) List(by netip.Addr) []request.Request {
	list := []request.Request{}
	for _, j := range b.jobs {
		if b.allows(by, j.Record) {
			list = append(list, j.show())
		}
	}
	return list
}

// Show returns a request, and a channel that is closed once it is no longer pending. It reports false if there is no such request.
func (b *Broker) Show(id uint64) (r request.Request, settled <-chan struct{}, ok bool) {
	if j := b.find(id); j != nil {
		return j.show(), j.settled, true
	}
	return r, nil, false
}
