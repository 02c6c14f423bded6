package policy_test

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/policy"
)

// A world is a simulated mesh with a policy service, its disk and its push command.
type world struct {
	*islandtest.Sim
	service *policy.Service
	rng     *rand.Rand

	disk    policy.Book
	fails   float64 // the share of saves and commands that do
	errands []func()
}

func settings() policy.Settings {
	return policy.Settings{
		Pool: netip.MustParsePrefix("198.18.0.0/15"), Probe: time.Second / 2, Idle: 30 * time.Second,
		Pushes: true, Default: policy.Legacy{MaxRoutes: 1000},
	}
}

func newWorld(t *testing.T, seed uint64, m meshtest.Mesh, s policy.Settings, book policy.Book, legacy ...int) *world {
	cfg := islandtest.Config()
	cfg.Idle = s.Idle
	w := &world{Sim: islandtest.New(t, seed, cfg, m, legacy...), rng: rand.New(rand.NewPCG(seed, 2)), disk: book}
	w.service = w.AddPolicies(s, book, w)
	return w
}

// reconnect has a router connect anew, with a change.
func (w *world) reconnect(n int, change func(*islandtest.Router)) {
	w.Disconnect(n)
	change(w.Routers[n])
	w.Connect(n)
}

func (w *world) fault() error {
	if w.rng.Float64() < w.fails {
		return errors.New("out of order")
	}
	return nil
}

func (w *world) Save(b policy.Book, done func(error)) {
	w.errands = append(w.errands, func() {
		err := w.fault()
		if err == nil {
			w.disk = b
		}
		done(err)
	})
}

func (w *world) Push(j policy.Job, done func(policy.Result)) {
	w.errands = append(w.errands, func() { done(j.Do(w.change)) })
}

func (w *world) change(r policy.Route) error {
	err := w.fault()
	if err != nil && w.rng.IntN(2) == 0 {
		return err
	}
	routes := w.Routers[meshtest.Number(r.Router)].Routes
	delete(routes, r.Alias)
	if r.Via.IsValid() {
		if !slices.ContainsFunc(w.disk.Aliases, func(a policy.Alias) bool { return a.Prefix == r.Alias && slices.Contains(a.Routers, r.Router) }) {
			w.Fatalf("%+v is pushed before it is saved", r)
		}
		routes[r.Alias] = meshtest.Number(r.Via)
	}
	return err
}

// run lets time pass. Errands end in any order, and some take a while.
func (w *world) run(d time.Duration) {
	for ; d > 0; d -= 100 * time.Millisecond {
		w.Wait(100 * time.Millisecond)
		for len(w.errands) > 0 && w.rng.IntN(4) > 0 {
			i := w.rng.IntN(len(w.errands))
			errand := w.errands[i]
			w.errands = slices.Delete(w.errands, i, i+1)
			errand()
		}
	}
}

func (w *world) set(policies ...policy.Policy) { w.service.Set(w.Now, policies) }

// await returns the policies once all of them are active.
func (w *world) await() []api.Policy {
	for range 1000 {
		policies := w.service.Status().Policies
		if !slices.ContainsFunc(policies, func(p api.Policy) bool { return p.State != api.PolicyActive }) {
			return policies
		}
		w.run(time.Second / 2)
	}
	w.Fatalf("the policies are %+v", w.service.Status().Policies)
	return nil
}

func lan(n int) netip.Prefix { return netip.PrefixFrom(meshtest.Host(n), 24).Masked() }

// along returns a policy for a TCP port.
func along(name string, port int, path ...int) policy.Policy {
	p := policy.Policy{Name: name, Source: lan(path[0]), Destination: lan(path[len(path)-1]), Protocol: 6, Ports: []int{port}}
	for _, n := range path {
		p.Path = append(p.Path, meshtest.Addr(n))
	}
	return p
}

// way sends a packet, which must arrive once and as it was sent.
func (w *world) way(from, to, port int) []int {
	h := islandtest.Header{Src: meshtest.Host(from), Dst: meshtest.Host(to), Proto: 6, DstPort: uint16(port)}
	p := w.Send(from, h)
	if path := p.Path(); path == nil || p.Deliveries[0].Header != h || path[len(path)-1] != to {
		w.Fatalf("%+v: %+v; the policies are %+v", h, p, w.service.Status().Policies)
	}
	return p.Path()
}

func (w *world) wantWay(port int, path ...int) {
	if got := w.way(path[0], path[len(path)-1], port); !slices.Equal(got, path) {
		w.Fatalf("port %d goes by %v, want %v; the policies are %+v", port, got, path, w.service.Status().Policies)
	}
}

// rules counts a router's static routes, or the rules that policies have on it.
func (w *world) rules(n int) (count int) {
	for _, r := range w.Routers[n].Table {
		if r.OfPolicy() {
			count++
		}
	}
	return count + len(w.Routers[n].Routes)
}

func (w *world) wantClean() {
	for n := range w.Routers {
		if w.rules(n) > 0 || len(w.disk.Aliases) > 0 {
			w.Fatalf("router %d has %d rules left, and the disk %+v", n, w.rules(n), w.disk)
		}
	}
}
