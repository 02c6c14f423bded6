// Package islandtest runs a real Island against simulated routers that keep the controller contract.
// Each control channel is in order, but the channels race each other and OLSR's ties fall at random, all by one seed.
package islandtest

import (
	"io"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/island"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

// Sim is a mesh on a clock of its own. Routers go by their numbers in package meshtest.
type Sim struct {
	Now     time.Time
	Island  *island.Island
	Log     logrus.FieldLogger
	Routers []*Router
	// Between, if set, runs after each message. Packets sent from it meet a change half made.
	Between func()

	t        *testing.T
	seed     uint64
	rng      *rand.Rand
	mesh     meshtest.Mesh
	internet []int
	home     [][]int
	cut      map[[2]int]bool
	sources  []*Source
	packets  []*Packet
}

// Config returns the controller's defaults.
func Config() island.Config {
	return island.Config{
		NAT: true, Sticky: true, MaxDetour: 3, DefaultWeight: 1, Idle: 30 * time.Second, Remember: time.Hour, Learn: 3 * time.Minute, MaxFlows: 1000,
		Inside:  true,
		Monitor: monitor.Config{MinInterval: time.Second, MaxInterval: 10 * time.Second},
	}
}

// New returns a mesh in which all routers but the legacy ones have connected.
func New(t *testing.T, seed uint64, cfg island.Config, m meshtest.Mesh, legacy ...int) *Sim {
	log := logrus.New()
	log.SetOutput(io.Discard)
	s := &Sim{Now: time.Unix(1e9, 0), Log: log, t: t, seed: seed, rng: rand.New(rand.NewPCG(seed, 1)), cut: map[[2]int]bool{}}
	s.Island = island.New(s.Now, cfg, log)
	for range m.Size {
		s.Routers = append(s.Routers, &Router{Size: 2000})
	}
	s.Converge(m)
	for _, n := range s.rng.Perm(m.Size) {
		if !slices.Contains(legacy, n) {
			s.Connect(n)
		}
	}
	return s
}

// Fatalf fails the test, and names the seed.
func (s *Sim) Fatalf(format string, args ...any) {
	s.t.Helper()
	s.t.Fatalf("seed %d: "+format, append([]any{s.seed}, args...)...)
}

// Converge has OLSR route by m, and tells the controller.
func (s *Sim) Converge(m meshtest.Mesh) {
	s.mesh, s.home = m, make([][]int, m.Size)
	s.internet, _ = m.Routes(s.rng, m.Gateways...)
	for n := range m.Size {
		s.home[n], _ = m.Routes(s.rng, n)
	}
	s.Island.SetTopology(s.Now, m.Graph())
	s.Wait(0)
}

// Connect puts a router into SDN mode.
func (s *Sim) Connect(n int) {
	s.Routers[n].connected = true
	s.Island.Connect(s.Now, meshtest.Addr(n), s.Routers[n])
	s.Wait(0)
}

// Disconnect puts a router into emergency mode.
func (s *Sim) Disconnect(n int) {
	r := s.Routers[n]
	r.connected, r.up, r.down = false, nil, nil
	r.Table = slices.DeleteFunc(r.Table, func(x *Rule) bool { return x.Cookie&openflow.CookieKeep == 0 })
	s.Island.Disconnect(s.Now, meshtest.Addr(n))
	s.Wait(0)
}

// SetLink cuts or mends a link. The first of its routers reports that, and OLSR does not notice.
func (s *Sim) SetLink(a, b int, up bool) {
	s.cut[[2]int{a, b}], s.cut[[2]int{b, a}] = !up, !up
	s.Tell(a, 0, openflow.Neighbours{{Addr: meshtest.Addr(b), Port: 1, Up: up}})
	s.Wait(0)
}

// Break cuts a link, and nobody notices.
func (s *Sim) Break(a, b int) { s.cut[[2]int{a, b}], s.cut[[2]int{b, a}] = true, true }

// Tell queues a message from a router.
func (s *Sim) Tell(n int, xid uint32, m openflow.Message) {
	if r := s.Routers[n]; r.connected {
		r.up = append(r.up, Message{xid, m})
	}
}

// Wait lets time pass, and at least one tick.
func (s *Sim) Wait(d time.Duration) {
	const step = 2 * island.TickEvery
	for s.Settle(); ; d -= step {
		s.Now = s.Now.Add(min(step, max(d, time.Millisecond)))
		for _, source := range s.sources {
			source.emit(s)
		}
		for n := range s.Routers {
			s.remove(n, openflow.RemovedIdle, func(r *Rule) bool {
				return r.IdleTimeout > 0 && s.Now.After(r.expiry())
			})
		}
		for s.Island.Tick(s.Now); s.Island.Busy(); {
			s.Island.Work(s.Now)
		}
		if s.Settle(); d <= step {
			return
		}
	}
}

// Settle delivers messages until there are none.
func (s *Sim) Settle() {
	for range 100_000 {
		if !s.deliverOne() {
			return
		}
		if s.Between != nil {
			s.Between()
		}
	}
	s.Fatalf("the messages never end")
}

func (s *Sim) deliverOne() bool {
	first := s.rng.IntN(len(s.Routers))
	for i := range s.Routers {
		n := (first + i) % len(s.Routers)
		switch r := s.Routers[n]; {
		case len(r.down) > 0 && !r.Deaf && (len(r.up) == 0 || s.rng.IntN(2) == 0):
			m := r.down[0]
			r.down = r.down[1:]
			s.obey(n, m)
			return true
		case len(r.up) > 0:
			m := r.up[0]
			r.up = r.up[1:]
			s.Island.Handle(s.Now, meshtest.Addr(n), m.XID, m.Message)
			return true
		}
	}
	return false
}
