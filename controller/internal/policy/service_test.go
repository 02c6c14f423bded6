package policy_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/controller/internal/policy"
	of "o2o/ovs/openflow"
)

// fork has the edges 0 and 1, which OLSR joins directly, and ways by 2 and 3, and by 4.
var fork = meshtest.Mesh{Size: 5, Gateways: []int{3}, Links: []meshtest.Link{
	{A: 0, B: 1, ETX: 1}, {A: 0, B: 2, ETX: 1}, {A: 2, B: 3, ETX: 1}, {A: 3, B: 1, ETX: 1}, {A: 0, B: 4, ETX: 1}, {A: 4, B: 1, ETX: 1},
}}

func startFork(t *testing.T, s policy.Settings) *world {
	return newWorld(t, 1, fork, s, policy.Book{}, 2, 3)
}

func (w *world) wantState(state api.PolicyState, reason string) {
	if p := w.service.Status().Policies[0]; p.State != state || !strings.Contains(p.Reason, reason) {
		w.Fatalf("got %+v, want it %s: %s", p, state, reason)
	}
}

// randomPath walks from one router to another without visiting any twice.
func randomPath(rng *rand.Rand, m meshtest.Mesh, path []int, to int, seen map[int]bool) []int {
	at := path[len(path)-1]
	if seen[at] = true; at == to {
		return path
	}
	for _, next := range rng.Perm(m.Size) {
		if !seen[next] && m.ETX(at, next) > 0 {
			if found := randomPath(rng, m, append(slices.Clip(path), next), to, seen); found != nil {
				return found
			}
		}
	}
	return nil
}

// Saves and pushes fail at random while the file keeps changing. A packet sent between any two
// messages must arrive, by the old path or the new and never by OLSR's.
func TestChangesAreConsistent(t *testing.T) {
	for seed := range uint64(25) {
		rng := rand.New(rand.NewPCG(seed, 3))
		m := meshtest.Random(rng)
		if m.Size > 16 {
			continue
		}
		legacy := slices.DeleteFunc(rng.Perm(m.Size), func(n int) bool { return n < 2 || rng.IntN(3) == 0 })
		w := newWorld(t, seed, m, settings(), policy.Book{}, legacy...)
		w.fails = 0.1
		var allowed [3][][]int
		for round := range 5 {
			var policies []policy.Policy
			for _, i := range rng.Perm(len(allowed)) {
				path := randomPath(rng, m, []int{i % 2}, 1-i%2, map[int]bool{})
				policies, allowed[i] = append(policies, along(fmt.Sprint("p", i), 1+i, path...)), append(allowed[i], path)
			}
			if w.set(policies...); round%2 == 1 { // the next change overtakes this one
				w.run(time.Duration(rng.IntN(1000)) * time.Millisecond)
				continue
			}
			w.await()
			for i, paths := range allowed {
				allowed[i] = paths[len(paths)-1:]
				w.wantWay(1+i, allowed[i][0]...)
			}
			w.Between = func() {
				i := rng.IntN(len(allowed))
				if way := w.way(i%2, 1-i%2, 1+i); !slices.ContainsFunc(allowed[i], func(p []int) bool { return slices.Equal(p, way) }) {
					w.Fatalf("policy %d went by %v, not by one of %v", i, way, allowed[i])
				}
			}
		}
		w.Between = func() { w.way(0, 1, 1) }
		w.set()
		w.run(10 * time.Second)
		w.fails, w.Between = 0, nil
		w.run(30 * time.Second)
		w.wantClean()
	}
}

// Hybrid routers lose the controller at random, and no packet may notice.
func TestFallBacksLoseNothing(t *testing.T) {
	for seed := range uint64(10) {
		w := newWorld(t, seed, fork, settings(), policy.Book{}, 2)
		w.set(along("p", 1, 0, 2, 3, 1))
		w.await()
		w.run(3 * time.Minute) // with no traffic, and past the rules' idle timeout
		w.wantWay(1, 0, 2, 3, 1)
		w.Between = func() { w.way(0, 1, 1) }
		for range 5 {
			n := []int{0, 1, 3}[w.rng.IntN(3)]
			w.Disconnect(n)
			w.run(time.Duration(w.rng.IntN(8000)) * time.Millisecond)
			w.wantWay(1, 0, 1)
			w.Connect(n)
			w.await()
			w.wantWay(1, 0, 2, 3, 1)
		}
	}
}

func TestSharingAndOrder(t *testing.T) {
	w := startFork(t, settings())
	long, short, other := along("long", 1, 0, 2, 3, 1), along("short", 1, 0, 4, 1), along("other", 2, 0, 2, 3, 1)
	w.set(long, short, other)
	if p := w.await(); p[0].Alias != p[2].Alias || p[0].Alias.Overlaps(p[1].Alias) || w.rules(2) != 1 {
		t.Errorf("the policies are %+v", p)
	}
	w.wantWay(1, 0, 2, 3, 1)
	w.wantWay(3, 0, 1)
	if streams := w.Island.Monitor.Traffic(10); !slices.ContainsFunc(streams, func(s api.Stream) bool { return s.Kind == api.ByPolicy && len(s.Links) == 3 }) {
		t.Errorf("the streams are %+v", streams)
	}

	t.Log("a legacy router reboots: the later policy stands in until the route has been pushed again")
	clear(w.Routers[3].Routes)
	w.fails = 1
	w.run(2100 * time.Millisecond)
	w.wantWay(1, 0, 4, 1)
	w.wantWay(2, 0, 1)
	w.fails = 0
	w.await()
	w.wantWay(1, 0, 2, 3, 1)

	w.set(short, long, other)
	w.await()
	w.wantWay(1, 0, 4, 1)

	w.Island.Quarantine.Set([]api.Quarantine{{Node: meshtest.Addr(4)}})
	w.run(time.Second)
	w.wantState(api.PolicyWaiting, "10.0.0.5 is in quarantine")
	w.wantWay(1, 0, 2, 3, 1)
}

func TestRestart(t *testing.T) {
	w := startFork(t, settings())
	gone, stays := along("gone", 1, 1, 3, 2, 0), along("stays", 1, 0, 2, 3, 1)
	w.set(gone, stays)
	alias := w.await()[1].Alias

	next := newWorld(t, 2, fork, settings(), w.disk, 2, 3)
	next.Routers[2].Routes, next.Routers[3].Routes = w.Routers[2].Routes, w.Routers[3].Routes
	if next.run(time.Minute); next.rules(2) != 2 {
		t.Error("routes were removed before a policy file had been read")
	}
	next.set(stays)
	if got := next.await()[0].Alias; got != alias {
		t.Errorf("%s became %s", alias, got)
	}
	if next.run(10 * time.Second); next.rules(2) != 1 || len(next.disk.Aliases) != 1 {
		t.Errorf("%d routes and %+v are left", next.rules(2), next.disk)
	}
}

func TestUnsavedAliasIsNotUsed(t *testing.T) {
	w := startFork(t, settings())
	w.fails = 1
	w.set(along("p", 1, 0, 4, 1))
	w.run(5 * time.Second)
	w.wantState(api.PolicyWaiting, "not used until it is saved")
	w.wantWay(1, 0, 1)
}

func TestAliasMovesOffAnAnnouncement(t *testing.T) {
	w := startFork(t, settings())
	w.set(along("p", 1, 0, 2, 3, 1))
	graph, before := fork.Graph(), w.await()[0].Alias
	announced := []netip.Prefix{netip.MustParsePrefix("198.18.0.128/25"), netip.MustParsePrefix("198.18.1.0/24")}
	graph.Nodes[4].Networks = append(graph.Nodes[4].Networks, announced...)
	w.Between = func() { w.way(0, 1, 1) }
	w.Announce(graph)
	w.run(10 * time.Second)
	if after := w.await()[0].Alias; !before.Overlaps(announced[0]) || slices.ContainsFunc(announced, after.Overlaps) || w.rules(2) != 1 {
		t.Errorf("%s became %s, with %d routes", before, after, w.rules(2))
	}
	w.wantWay(1, 0, 2, 3, 1)
}

func TestRefusals(t *testing.T) {
	for reason, limit := range map[string]func(*policy.Settings) (table int){
		"198.18.0.0/24 has no free /24: it needs 256 of its 256 addresses in one piece; aliases hold 256": func(s *policy.Settings) int {
			s.Pool = netip.MustParsePrefix("198.18.0.0/24")
			return 2000
		},
		"10.0.0.4 may have 11 routes: the mesh gives it 11, other aliases 0": func(s *policy.Settings) int {
			s.Legacy = map[netip.Addr]policy.Legacy{meshtest.Addr(3): {MaxRoutes: 11}}
			return 2000
		},
		"the TCAM of 10.0.0.2 is full: it needs 2 rules there, other policies have 3": func(*policy.Settings) int { return 6 },
	} {
		s := settings()
		table := limit(&s)
		w := startFork(t, s)
		w.reconnect(1, func(r *islandtest.Router) { r.Size = table })
		first := along("first", 1, 0, 4, 1)
		w.set(first)
		w.await()

		file := []policy.Policy{along("second", 2, 0, 2, 3, 1), first}
		if err := w.service.Plan(file).Err("f"); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("the plan says %v, want %s", err, reason)
		}
		w.set(file...)
		w.run(10 * time.Second)
		w.wantState(api.PolicyRefused, reason)
		w.wantWay(2, 0, 1)

		w.set(along("first", 1, 0, 2, 3, 1))
		w.run(10 * time.Second)
		w.wantState(api.PolicyChanging, reason)
		w.wantWay(1, 0, 4, 1)
	}
}

func TestPoliciesThatDoNotFitTheMesh(t *testing.T) {
	w := startFork(t, settings())
	w.reconnect(4, func(r *islandtest.Router) { r.Offers = of.ExtraKeep })
	foreign := along("p", 1, 0, 1)
	foreign.Destination = lan(3)
	for reason, p := range map[string]policy.Policy{
		"no router 10.0.0.10":                   along("p", 1, 0, 9, 1),
		"no link from 10.0.0.1 to 10.0.0.4":     along("p", 1, 0, 3, 1),
		"10.0.0.3 is not connected":             along("p", 1, 0, 2),
		"10.0.0.5 cannot rewrite prefixes":      along("p", 1, 0, 4),
		"10.0.0.2 must announce 192.168.3.0/24": foreign,
	} {
		if err := w.service.Plan([]policy.Policy{p}).Err("f"); err == nil || !strings.Contains(err.Error(), reason) {
			t.Errorf("got %v, want %s", err, reason)
		}
	}
}

// A plan changes nothing, and foretells the aliases, the rules and the routes.
func TestPlanComesTrue(t *testing.T) {
	for seed := range uint64(15) {
		w := newWorld(t, seed, fork, settings(), policy.Book{}, 2, 3)
		for range 4 {
			var file []policy.Policy
			for _, i := range w.rng.Perm(4)[:w.rng.IntN(5)] {
				file = append(file, along(fmt.Sprint("p", i), 1+i, randomPath(w.rng, fork, []int{i % 2}, 1-i%2, map[int]bool{})...))
			}
			plan, want := w.service.Plan(file), make([]int, fork.Size)
			w.run(time.Second)
			for n := range want {
				want[n] = w.rules(n)
			}
			for _, c := range plan.Tables {
				want[meshtest.Number(c.Router)] += c.After - c.Before
			}
			for _, r := range plan.Routes {
				want[meshtest.Number(r.Router)] += map[bool]int{true: 1, false: -1}[r.Via.IsValid()]
			}
			w.set(file...)
			for i, p := range w.await() {
				if p.Alias != plan.Policies[i].Alias {
					w.Fatalf("%+v was planned as %+v", p, plan.Policies[i])
				}
			}
			w.run(10 * time.Second)
			for n := range want {
				if w.rules(n) != want[n] {
					w.Fatalf("router %d has %d rules, not %d, after %+v", n, w.rules(n), want[n], plan)
				}
			}
		}
	}
}
