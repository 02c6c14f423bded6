package island_test

import (
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

// grid returns a square mesh, full of ties, with a gateway in each block of 8 by 8 routers.
func grid(side int) meshtest.Mesh {
	m := meshtest.Mesh{Size: side * side}
	for n := range m.Size {
		if n%side > 0 {
			m.Links = append(m.Links, meshtest.Link{A: n - 1, B: n, ETX: 1})
		}
		if n >= side {
			m.Links = append(m.Links, meshtest.Link{A: n - side, B: n, ETX: 1})
		}
		if n%8 == 4 && n/side%8 == 4 {
			m.Gateways = append(m.Gateways, n)
		}
	}
	return m
}

// A stopwatch times a thread's work. Time in which the machine did other work does not count.
type stopwatch struct {
	b    *testing.B
	read time.Time
	used time.Duration // by the thread, until read
}

// time may be too high by a millisecond, since reading the thread's clock for each turn would take longer than most do.
func (w *stopwatch) time(run func()) time.Duration {
	began := time.Now()
	if began.Sub(w.read) > time.Millisecond {
		w.read, w.used = began, w.threadTime()
	}
	run()
	took := time.Since(began)
	if took > time.Millisecond {
		return min(took, w.threadTime()-w.used)
	}
	return took
}

func (w *stopwatch) threadTime() time.Duration {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &t); err != nil {
		w.b.Fatal(err)
	}
	return time.Duration(t.Nano())
}

// With 1,024 routers and 10,000 flows, a fifth of them inside the mesh, no turn of the controller's loop may take 100 ms.
func BenchmarkLongestTurn(b *testing.B) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	watch := stopwatch{b: b}
	for b.Loop() {
		m := grid(32)
		cfg := spread(m)
		cfg.MaxFlows, cfg.Monitor.LinkCapacity = 100_000, 20*mbit
		s, rng := islandtest.Plain(b, 1, cfg, m), rand.New(rand.NewPCG(1, 1))
		var flows []*flow
		var longest time.Duration
		phase := func(name string, ticks int, each func(tick int)) {
			worst := map[string]time.Duration{}
			s.Around = func(turn string, run func()) { worst[turn] = max(worst[turn], watch.time(run)) }
			for tick := range ticks {
				each(tick)
				for i, f := range flows { // often enough to be sampled, or never to be idle
					if f.Dst.IsPrivate() && (i/5+tick)%8 == 0 || (i+tick)%29 == 0 {
						f.Send()
					}
				}
				s.Wait(s.Step)
			}
			for turn, took := range worst {
				if longest = max(longest, took); took > 100*time.Millisecond {
					b.Errorf("%s: one %s took %s", name, turn, took)
				}
			}
			b.Log(name, worst)
		}
		first := func(do func()) func(int) {
			return func(tick int) {
				if tick == 0 {
					do()
				}
			}
		}
		phase("routers connect", 32, func(tick int) {
			for n := range 32 {
				s.Dial(32*tick + n)
			}
		})
		phase("flows begin", 100, func(int) {
			for range 100 {
				n, from := len(flows), rng.IntN(m.Size)
				h := https(meshtest.Host(from), server(n))
				if n%5 == 0 {
					h.Dst = meshtest.Host(rng.IntN(m.Size))
				}
				flows = append(flows, s.Open(from, h))
			}
		})
		phase("at rest", 60, func(int) {})
		phase("the topology changes", 60, first(func() { s.Converge(m.With(500, 501, 3)) }))
		phase("a gateway's link fails", 60, first(func() { s.Cut(m.Gateways[5], m.Gateways[5]+1) }))
		phase("8,000 neighbours", 30, first(func() {
			var list openflow.Neighbours
			for i := range 8000 {
				list = append(list, openflow.Neighbour{Addr: netip.AddrFrom4([4]byte{10, 0, byte(i / 250), byte(1 + i%250)}), Port: 1})
			}
			s.Tell(0, 0, list)
		}))
		alive, diverted := 0, 0
		for _, f := range flows {
			if f.Alive() {
				alive++
			}
			if f.Gateway >= 0 && f.Gateway != s.OLSRGateway(f.From) {
				diverted++
			}
		}
		if alive < len(flows)*99/100 || diverted < 100 || s.Island.Status().ActiveFlows < 7000 {
			b.Errorf("of %d flows %d are alive, %d diverted and %d known", len(flows), alive, diverted, s.Island.Status().ActiveFlows)
		}
		b.ReportMetric(float64(longest.Microseconds())/1000, "ms/turn")
		b.ReportMetric(float64(diverted), "diverted")
	}
}
