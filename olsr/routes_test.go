package olsr

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// The set must equal the first of each key in a kernel that appends, prepends,
// replaces and deletes, given a new dump whenever it asks for one.
func TestRouteSetFollowsTheKernel(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var kernel []Route
		set, dumps := newRouteSet(nil), 0
		for range 200 {
			r := Route{Dst: netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(rng.IntN(40))}), 16+rng.IntN(2)), Table: rng.Uint32N(2), Link: rng.Int32N(99)}
			i := slices.IndexFunc(kernel, func(k Route) bool { return k.key() == r.key() })
			var followed bool
			switch op := rng.IntN(10); {
			case op < 3 && len(kernel) > 0:
				i = rng.IntN(len(kernel))
				followed, kernel = set.remove(kernel[i]), slices.Delete(kernel, i, i+1)
			case i < 0 || op == 3:
				followed, kernel = set.add(r, i < 0), append(kernel, r)
			case op == 4:
				followed, kernel = set.add(r, false), slices.Insert(kernel, 0, r)
			default:
				followed, kernel[i] = set.add(r, true), r
			}
			if !followed {
				set, dumps = newRouteSet(slices.Clone(kernel)), dumps+1
			}
			if rng.IntN(4) == 0 && !slices.Equal(set.list(), newRouteSet(slices.Clone(kernel)).list()) {
				t.Fatalf("seed %d: the set has %v, the kernel %v", seed, set.list(), kernel)
			}
		}
		if dumps > 50 {
			t.Errorf("seed %d: %d dumps for 200 events", seed, dumps)
		}
	}
}
