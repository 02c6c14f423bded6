// Package islandtest runs a real Island against a simulated mesh: agents that keep the controller
// contract, the kernels behind them, NAT gateways, and an Internet that answers.
//
// Each control channel is in order, but the channels race each other and OLSR's ties fall at random, all
// by one seed. Messages and packets take no time. Every router has one radio, and no frame is fragmented.
package islandtest

import (
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/gateway"
	"o2o/controller/internal/island"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/monitor"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

// pollEvery is how often the controllers read the topology.
const pollEvery = 5 * time.Second

// Sim is a mesh on a clock of its own. Routers go by their numbers in package meshtest.
type Sim struct {
	Now     time.Time
	Island  *island.Island
	Config  island.Config // of the controllers that start from now on
	Log     *logrus.Logger
	Routers []*Router
	// Step is the time between two ticks, and between two packets of a busy flow.
	Step time.Duration
	// SourceFails has every read of the topology fail. With SourceFrozen each gives what the last did.
	SourceFails, SourceFrozen bool
	// Between, if set, runs after each message. Packets sent from it meet a change half made.
	Between func()
	// Around is handed each turn of a controller's loop, and must run it.
	Around func(name string, turn func())
	// Trace, if set, is shown each message as it is delivered.
	Trace func(router int, toController bool, m Message)

	t           testing.TB
	seed        uint64
	races, luck *rand.Rand // order the messages, and lose packets
	others      []*island.Island
	waiting     []*Router // those with messages
	warnings    warnings

	mesh     meshtest.Mesh
	graph    info.Graph // what the source says
	polled   time.Time
	links    map[[2]int]*link
	internet []int
	home     [][]int
	prefers  map[int]int

	flows    []*Flow
	byHeader map[Header]*Flow
	sessions map[session]bool
	handed   []hop // to a controller; a frame's padding has its index
	lastPort uint16
}

// Config returns the controller's defaults.
func Config() island.Config {
	return island.Config{
		Config: gateway.Config{NAT: true, Sticky: true, DefaultWeight: 1, Idle: 30 * time.Second, Remember: time.Hour, Learn: 3 * time.Minute, MaxFlows: 1000},
		Inside: true, MaxDetour: 3, TopologyLasts: 30 * time.Second,
		Monitor: monitor.Config{MinInterval: time.Second, MaxInterval: 10 * time.Second},
	}
}

// New returns a mesh in which all routers but the legacy ones have connected.
func New(t testing.TB, seed uint64, cfg island.Config, m meshtest.Mesh, legacy ...int) *Sim {
	s := Plain(t, seed, cfg, m)
	s.ConnectAll(legacy...)
	return s
}

// Plain returns a mesh in which no router has connected yet, so that OLSR alone forwards.
func Plain(t testing.TB, seed uint64, cfg island.Config, m meshtest.Mesh) *Sim {
	s := &Sim{
		Now: time.Unix(1e9, 0), Config: cfg, Log: logrus.New(), Step: 2 * island.TickEvery, Around: func(_ string, turn func()) { turn() },
		t: t, seed: seed, races: rand.New(rand.NewPCG(seed, 1)), luck: rand.New(rand.NewPCG(seed, 2)),
		links: map[[2]int]*link{}, prefers: map[int]int{}, byHeader: map[Header]*Flow{}, sessions: map[session]bool{}, lastPort: 20_000,
	}
	s.Log.SetOutput(io.Discard)
	s.Log.SetLevel(logrus.WarnLevel)
	s.Log.AddHook(&s.warnings)
	if *traceFlag {
		s.Log.SetOutput(os.Stdout)
		s.Log.SetLevel(logrus.DebugLevel)
		s.Trace = s.print
	}
	s.Island = island.New(s.Now, cfg, s.Log)
	for n := range m.Size {
		s.Routers = append(s.Routers, newRouter(s, n))
	}
	s.Converge(m)
	return s
}

// Fatalf fails the test, and names the seed.
func (s *Sim) Fatalf(format string, args ...any) {
	s.t.Helper()
	s.t.Fatalf("seed %d: "+format, append([]any{s.seed}, args...)...)
}

type warnings []string

func (*warnings) Levels() []logrus.Level { return []logrus.Level{logrus.WarnLevel, logrus.ErrorLevel} }

func (w *warnings) Fire(e *logrus.Entry) error {
	*w = append(*w, e.Message)
	return nil
}

// Warnings returns the messages of the warnings and errors that have been logged.
func (s *Sim) Warnings() []string { return slices.Clone(s.warnings) }

// Connect puts a router into SDN mode.
func (s *Sim) Connect(n int) {
	s.Dial(n)
	s.Wait(0)
}

// Dial connects a router, and delivers no message yet.
func (s *Sim) Dial(n int) {
	if r := s.Routers[n]; r.channel == nil {
		r.channel = &channel{router: r}
		s.Around("Connect", func() { r.controller().Connect(s.Now, meshtest.Addr(n), r.channel) })
	}
}

// ConnectAll connects the routers in any order, but for the legacy ones.
func (s *Sim) ConnectAll(legacy ...int) {
	for _, n := range s.races.Perm(len(s.Routers)) {
		if !slices.Contains(legacy, n) {
			s.Connect(n)
		}
	}
}

// Disconnect puts routers into emergency mode, all at once.
func (s *Sim) Disconnect(routers ...int) {
	for _, n := range routers {
		if r := s.Routers[n]; r.channel != nil {
			r.fallBack()
			s.Around("Disconnect", func() { r.controller().Disconnect(s.Now, meshtest.Addr(n)) })
		}
	}
	s.Wait(0)
}

// Outage puts all routers into emergency mode.
func (s *Sim) Outage() { s.Disconnect(s.races.Perm(len(s.Routers))...) }

// Restart replaces the controller with one that has this state file, if any. No router is connected to it yet.
func (s *Sim) Restart(state ...island.Memory) {
	for _, r := range s.Routers {
		if r.channel != nil && r.other == nil {
			r.fallBack()
		}
	}
	s.Island = island.New(s.Now, s.Config, s.Log)
	for _, m := range state {
		s.Island.Restore(s.Now, m)
	}
	s.poll()
}

// AddController starts a further controller, which these routers dial from their next Connect on.
func (s *Sim) AddController(routers ...int) *island.Island {
	s.Disconnect(routers...)
	other := island.New(s.Now, s.Config, s.Log)
	s.others = append(s.others, other)
	for _, n := range routers {
		s.Routers[n].other = other
	}
	s.poll()
	return other
}

func (s *Sim) controllers() []*island.Island { return append([]*island.Island{s.Island}, s.others...) }

func (s *Sim) poll() {
	if s.polled = s.Now; !s.SourceFails {
		for _, c := range s.controllers() {
			s.Around("SetTopology", func() { c.SetTopology(s.Now, s.graph) })
		}
	}
}

// Wait lets time pass, and at least one tick.
func (s *Sim) Wait(d time.Duration) {
	for s.Settle(); ; d -= s.Step {
		s.tick(min(s.Step, max(d, time.Millisecond)))
		if s.Settle(); d <= s.Step {
			return
		}
	}
}

// Skip lets time pass quickly, with a tick each second.
func (s *Sim) Skip(d time.Duration) {
	step := s.Step
	s.Step = time.Second
	s.Wait(d)
	s.Step = step
}

// Await lets time pass until something holds, for d at most, and reports whether it does.
func (s *Sim) Await(d time.Duration, holds func() bool) bool {
	for end := s.Now.Add(d); !holds(); s.Wait(s.Step) {
		if !s.Now.Before(end) {
			return false
		}
	}
	return true
}

func (s *Sim) tick(passed time.Duration) {
	s.Now = s.Now.Add(passed)
	s.share()
	for _, f := range s.flows {
		f.tick()
	}
	for _, r := range s.Routers {
		r.tick()
	}
	if s.Now.Sub(s.polled) >= pollEvery || s.Now.Before(s.polled) {
		s.poll()
	}
	for _, c := range s.controllers() {
		s.Around("Tick", func() { c.Tick(s.Now) })
		for turns := 0; c.Busy(); turns++ {
			if s.Around("Work", func() { c.Work(s.Now) }); turns > 1e6 {
				s.Fatalf("the controller's work never ends")
			}
		}
	}
}

// Settle delivers messages until there are none.
func (s *Sim) Settle() {
	for range 100_000 * (1 + len(s.Routers)/10) {
		if !s.DeliverOne() {
			return
		}
		if s.Between != nil {
			s.Between()
		}
	}
	s.Fatalf("the messages never end")
}

// DeliverOne delivers a message, and reports whether there was one.
func (s *Sim) DeliverOne() bool {
	first := s.races.IntN(1 << 30)
	for i := range s.waiting {
		at := (first + i) % len(s.waiting)
		r := s.waiting[at]
		c := r.channel
		down, up := len(c.down) > 0 && !r.Deaf, len(c.up) > 0 && !r.Mute
		if !down && !up {
			continue
		}
		queue := &c.down
		if up = up && (!down || s.races.IntN(2) == 0); up {
			queue = &c.up
		}
		m := (*queue)[0]
		if *queue = (*queue)[1:]; len(c.up)+len(c.down) == 0 {
			s.waiting = slices.Delete(s.waiting, at, at+1)
		}
		if s.Trace != nil {
			s.Trace(r.n, up, m)
		}
		if up {
			s.Around("Handle", func() { r.controller().Handle(s.Now, meshtest.Addr(r.n), m.XID, m.Message) })
		} else {
			r.obey(m)
		}
		return true
	}
	return false
}

// Tell queues a message from a router. After a report from here, the router makes none of its own.
func (s *Sim) Tell(n int, xid uint32, m openflow.Message) {
	if _, is := m.(openflow.Report); is {
		s.Routers[n].scripted = true
	}
	s.Routers[n].tell(xid, m)
}
