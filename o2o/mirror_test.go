package o2o

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// The comparison with a real kernel and switch is in package integration. These
// tests cover what that cannot see: the Internet flag, and the limit.

var testRadios = []Radio{
	{Port: 1, MTU: 1500, Link: olsr.Link{Index: 10, Name: "mesh0", MAC: olsr.MAC{2, 1}, MTU: 1500, Forwards: true}},
	{Port: 3, MTU: 1400, Link: olsr.Link{Index: 11, Name: "mesh1", MAC: olsr.MAC{2, 2}, MTU: 1400, Forwards: true}},
}

func neighbour(n byte) NextHop { return NextHop{Port: 1, Addr: netip.AddrFrom4([4]byte{10, 0, 0, n})} }

func route(table uint32, dst string, via byte) olsr.Route {
	r := olsr.Route{Table: table, Dst: netip.MustParsePrefix(dst), Kind: olsr.Plain, Link: 10, Gateway: neighbour(via).Addr}
	if via == 0 {
		r.Link = 99 // an uplink
	}
	return r
}

func lookupIn(table uint32) olsr.Rule {
	return olsr.Rule{Action: olsr.Lookup, Table: table, From: everywhere, To: everywhere}
}

func view(rules []olsr.Rule, routes ...olsr.Route) olsr.View {
	slices.SortStableFunc(routes, olsr.CompareRoutes)
	return olsr.View{Rules: rules, Routes: routes}
}

func (s *SRAM) find(addr netip.Addr) (best entry) {
	for _, e := range s.entries {
		if e.dst.prefix().Contains(addr) && e.view <= 1 {
			best = e // later ones are inside earlier ones
		}
	}
	return best
}

func TestMirror(t *testing.T) {
	marked, scoped := lookupIn(1), lookupIn(1)
	marked.Opaque, scoped.To = true, netip.MustParsePrefix("8.0.0.0/8")
	mesh, none := route(2, "10.5.0.0/16", 5), NextHop{}
	for name, c := range map[string]struct {
		view     olsr.View
		dst      string
		hop      NextHop
		internet bool
	}{
		"default route":          {view([]olsr.Rule{lookupIn(2)}, route(2, "0.0.0.0/0", 7), mesh), "8.8.8.8", neighbour(7), true},
		"inside a default route": {view([]olsr.Rule{lookupIn(2)}, route(2, "0.0.0.0/0", 7), mesh), "10.5.1.1", neighbour(5), false},
		"a gateway's uplink":     {view([]olsr.Rule{lookupIn(2)}, route(2, "0.0.0.0/0", 0)), "8.8.8.8", none, true},
		"no route":               {view([]olsr.Rule{lookupIn(2)}, mesh), "8.8.8.8", none, false},
		"multicast":              {view([]olsr.Rule{lookupIn(2)}, route(2, "0.0.0.0/0", 7)), "239.1.1.1", none, false},
		"the first table wins":   {view([]olsr.Rule{lookupIn(1), lookupIn(2)}, route(1, "10.0.0.0/8", 3), mesh), "10.5.1.1", neighbour(3), false},
		"a rule's own prefix":    {view([]olsr.Rule{scoped, lookupIn(2)}, route(1, "0.0.0.0/0", 3), mesh), "8.8.8.8", neighbour(3), true},
		"a marked default route is no reason to call the mesh Internet": {
			view([]olsr.Rule{marked, lookupIn(2)}, route(1, "0.0.0.0/0", 0), mesh), "10.5.1.1", none, false,
		},
		"a marked table leaves the rest alone": {
			view([]olsr.Rule{marked, lookupIn(2)}, route(1, "10.5.1.0/24", 0), mesh), "10.5.2.1", neighbour(5), false,
		},
	} {
		if got := Mirror(c.view, testRadios).find(netip.MustParseAddr(c.dst)); got.via.hop() != c.hop || got.internet != c.internet {
			t.Errorf("%s: got %+v", name, got)
		}
	}
}

func randomRoutes(rng *rand.Rand, n int, shortest int) olsr.View {
	routes := []olsr.Route{route(1, "0.0.0.0/0", 1)}
	for range n {
		r := route(1, "0.0.0.0/0", byte(rng.IntN(6)))
		r.Dst = netip.PrefixFrom(of.Address(rng.Uint32()), shortest+rng.IntN(33-shortest)).Masked()
		routes = append(routes, r)
	}
	return view([]olsr.Rule{lookupIn(1)}, routes...)
}

func TestRoutesPastTheLimitGoToTheKernel(t *testing.T) {
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		whole := Mirror(randomRoutes(rng, 200, 1), testRadios)
		limit := 33 + rng.IntN(100)
		kept, dropped := truncate(slices.Clone(whole.entries), limit)
		if len(kept) > limit || dropped == 0 || !slices.IsSortedFunc(kept, compareEntries) {
			t.Fatalf("seed %d: kept %d of at most %d, dropped %d", seed, len(kept), limit, dropped)
		}
		for i, e := range whole.entries {
			for _, addr := range []netip.Addr{e.dst.prefix().Addr(), e.dst.prefix().Addr().Next()} {
				got, want := (&SRAM{entries: kept}).find(addr), whole.find(addr)
				if got.via != want.via && (got.via != via{} || i < limit-40) {
					t.Fatalf("seed %d: %s goes to %v, want %v", seed, addr, got.via, want.via)
				}
			}
		}
	}
	if s := Mirror(randomRoutes(rand.New(rand.NewPCG(1, 1)), MaxSRAM*5/4, 32), testRadios); s.Len() > MaxSRAM || s.Overflow < 500 {
		t.Errorf("%d rules, %d over", s.Len(), s.Overflow)
	}
}

// BenchmarkOneRouteChange is the agent's own share of a change among 10,000 routes.
func BenchmarkOneRouteChange(b *testing.B) {
	v := randomRoutes(rand.New(rand.NewPCG(1, 1)), 10_000, 24)
	plan := func() Rules { return Plan(Snapshot{Pairs: 1, Radios: testRadios[:1], SRAM: Mirror(v, testRadios[:1])}) }
	for old := plan(); b.Loop(); {
		v.Routes[100].Link ^= 1
		next := plan()
		for range next.Diff(old) {
			old = next
		}
	}
}
