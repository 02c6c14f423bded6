package monitor

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/sirupsen/logrus"
	"golang.org/x/sys/unix"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/olsr/info"
	"o2o/ovs/openflow"
)

const mbit = 1e6

func addr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, byte(n / 250), byte(1 + n%250)}) }

// A grid is a mesh in which OLSR has a tie wherever it can, with a monitor.
type grid struct {
	*Monitor
	width, size int
	view        *mesh.View
	traced      int // the steps of the ways that the monitor has asked for
}

func newGrid(width, height int, cfg Config) *grid {
	g := &grid{width: width, size: width * height}
	cfg.MinInterval, cfg.MaxInterval = time.Second, 10*time.Second
	g.Monitor = New(cfg, g, logrus.New())
	g.readTopology(0)
	g.Tick(time.Unix(1e9, 0))
	return g
}

// readTopology makes a new view, in which so many routers without links come first and shift the others' numbers.
func (g *grid) readTopology(strangers int) {
	var graph info.Graph
	for n := range strangers {
		id := netip.AddrFrom4([4]byte{9, 0, 0, byte(n)})
		graph.Nodes = append(graph.Nodes, info.Node{ID: id, Addrs: []netip.Addr{id}})
	}
	for n := range g.size {
		graph.Nodes = append(graph.Nodes, info.Node{ID: addr(n), Addrs: []netip.Addr{addr(n)}})
		for _, o := range slices.Compact([]int{n - g.width, n - 1, n + 1, n + g.width}) {
			if o >= 0 && o < g.size && (o/g.width == n/g.width || o%g.width == n%g.width) {
				graph.Links = append(graph.Links, info.Link{From: addr(n), To: addr(o), FromAddr: addr(n), ToAddr: addr(o), ETX: 1})
			}
		}
	}
	g.view = mesh.NewView(mesh.New(graph))
}

func (g *grid) View() *mesh.View                        { return g.view }
func (*grid) Send(netip.Addr, uint32, openflow.Message) {}
func (*grid) Table(netip.Addr) (used, size int)         { return 1, 100 }

type byOLSR struct {
	grid     *grid
	from, to int
}

func (s byOLSR) Way() Way {
	v := s.grid.view
	steps := v.Trace(v.To(v.Node(addr(s.to))), v.Node(addr(s.from)), nil).Steps
	s.grid.traced += len(steps)
	return Way{Kind: api.Inside, Steps: steps}
}

func (g *grid) start(from, to int, rate float64) *Gauge {
	gauge := g.NewGauge(byOLSR{g, from, to})
	gauge.setRate(rate)
	return gauge
}

func (g *grid) link(from, to int) api.Link {
	l := api.Link{From: addr(from), To: addr(to)}
	g.CompleteLink(&l)
	return l
}

// turn is a tick, and what the balancer asks for.
func (g *grid) turn() {
	g.Tick(g.now.Add(50 * time.Millisecond))
	g.Load()
}

// fill starts streams between random routers, and returns the sum of each one's rate times its hops.
func (g *grid) fill(streams int) (gauges []*Gauge, carried float64) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range streams {
		from, to, rate := rng.IntN(g.size), rng.IntN(g.size), 1e4*(1+rng.Float64())
		gauges = append(gauges, g.start(from, to, rate))
		carried += rate * (math.Abs(float64(from/g.width-to/g.width)) + math.Abs(float64(from%g.width-to%g.width)))
	}
	return gauges, carried
}

func TestALargeLoadIsSummedOverSeveralTurns(t *testing.T) {
	const capacity, mostSteps = 20 * mbit, 5000
	g := newGrid(32, 32, Config{LinkCapacity: capacity})
	gauges, want := g.fill(300)
	check := func(when string, turns int, want float64) {
		t.Helper()
		for range turns {
			g.traced = 0
			if g.turn(); g.traced > mostSteps {
				t.Fatalf("%s: one turn took %d steps", when, g.traced)
			}
		}
		var rate, used float64
		for _, l := range g.view.Graph().Links {
			rate += g.Load().Rate(mesh.Step{From: g.view.Node(l.From), To: g.view.Node(l.To)})
		}
		for _, part := range g.Load().Used() {
			used += part * capacity / 2 // a hop takes the time of two radios
		}
		if math.Abs(rate-want) > want/1e6 || math.Abs(used-want) > want/1e6 {
			t.Errorf("%s: the links carry %g bit/s and the radios %g, want %g", when, rate, used, want)
		}
	}
	check("at first", 80, want)
	g.readTopology(3)
	check("at once after a new topology", 1, want)
	for _, c := range g.Load().Streams {
		if c.Way.Steps != nil && !slices.Equal(c.Way.Steps, c.Gauge.Stream.Way().Steps) {
			t.Fatal("a stream has the steps of an old view")
		}
	}
	for _, gauge := range gauges {
		gauge.setRate(2 * gauge.rate)
	}
	for range 24 {
		g.readTopology(0)
		for range 10 {
			g.turn()
		}
	}
	check("while the topology keeps changing", 1, 2*want)
	for _, gauge := range gauges {
		gauge.Close()
	}
	check("after the end", 80, 0)
	if n := len(g.Load().Streams); n > 0 {
		t.Errorf("%d streams are left", n)
	}
}

// BenchmarkTurn reports the longest call at 1,024 routers that all report, and 10,000 streams.
func BenchmarkTurn(b *testing.B) {
	g := newGrid(32, 32, Config{LinkCapacity: 20 * mbit})
	g.fill(10_000)
	longest := map[string]time.Duration{}
	timed := func(name string, call func()) {
		began := threadTime(b)
		call()
		longest[name] = max(longest[name], threadTime(b)-began)
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	for turn := 0; b.Loop(); turn++ {
		if turn%100 == 0 {
			g.readTopology(turn % 3)
			for n := range g.size {
				g.report(n, 54_000, 0, 0, 0)
			}
		}
		timed("tick", g.turn)
		if turn%40 == 0 {
			timed("status", func() { g.CompleteStatus(&api.Status{}) })
			timed("links", func() {
				for _, l := range g.view.Graph().Links {
					g.CompleteLink(&api.Link{From: l.From, To: l.To})
				}
			})
		}
	}
	for name, d := range longest {
		b.ReportMetric(d.Seconds()*1000, "ms/longest-"+name)
	}
}

// threadTime is the processor time that the thread has used, which other programs do not add to.
func threadTime(b *testing.B) time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &now); err != nil {
		b.Fatal(err)
	}
	return time.Duration(now.Nano())
}
