package broker_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
	"o2o/request"
)

// got returns how often each receiver has a packet.
func got(s request.Spec, p *islandtest.Packet) []int {
	counts := make([]int, len(s.Receivers))
	for _, d := range p.Deliveries {
		counts[slices.Index(s.Receivers, request.Host(d.Dst))]++
	}
	return counts
}

// randomGroup returns a sender's router and a request for receivers on others, of which some may share one.
func randomGroup(rng *rand.Rand, m meshtest.Mesh) (int, request.Spec) {
	from := rng.IntN(m.Size)
	to := make([]int, 2+rng.IntN(7))
	for i := range to {
		to[i] = (from + 1 + rng.IntN(m.Size-1)) % m.Size
	}
	s := udp(from, to...)
	s.Kind = []request.Kind{request.Realtime, request.Streaming, request.Ordinary, request.Bulk}[rng.IntN(4)]
	s.Choice = []request.Choice{request.FewestHops, request.LowestETX, request.FewestFlows, request.LeastLoad}[rng.IntN(4)]
	return from, s
}

func TestTreesOfHybridRoutersSendOneCopyOnALink(t *testing.T) {
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := meshtest.Random(rng)
		from, s := randomGroup(rng, m)
		r := newRig(t, seed, m)
		id := r.add(s)
		p, entered := r.Send(from, header(s)), map[int]bool{from: true}
		if counts := got(s, p); slices.Min(counts) != 1 || slices.Max(counts) != 1 {
			r.Fatalf("the receivers got %v", counts)
		}
		for _, l := range p.Crossed {
			if entered[l[1]] || !slices.Contains(r.get(id).Links, [2]netip.Addr{meshtest.Addr(l[0]), meshtest.Addr(l[1])}) {
				r.Fatalf("the copies crossed %v, and the request has %v", p.Crossed, r.get(id).Links)
			}
			entered[l[1]] = true
		}
		if r.Wait(10 * time.Second); !slices.Equal(r.Send(from, header(s)).Crossed, p.Crossed) {
			r.Fatalf("the tree has changed in a mesh that has not")
		}
	}
}

// A datagram is sent after every message of the controller and of the routers, so it meets every change half made.
func TestTreesNeverDuplicate(t *testing.T) {
	complete, rounds := 0, 0
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 0))
		m := meshtest.Random(rng)
		from, s := randomGroup(rng, m)
		legacy := rng.Perm(m.Size)[:rng.IntN(m.Size/2+1)]
		r := newRig(t, seed, m, legacy...)
		harmless := false
		r.Between = func() {
			p := r.Send(from, header(s))
			if counts := got(s, p); slices.Max(counts) > 1 || harmless && (p.Looped || slices.Min(counts) == 0) {
				r.Fatalf("during a change the receivers got %v; looped: %v", counts, p.Looped)
			}
		}
		id := r.add(s)
		cut := map[int]bool{}
		for range 6 {
			now, p := r.get(id), r.Send(from, header(s))
			counts := got(s, p)
			if rounds++; now.State == request.Active {
				complete++
			}
			if p.Looped || slices.Max(counts) > 1 || now.State == request.Active && slices.Min(counts) == 0 ||
				len(cut) == 0 && now.State != request.Active && !slices.Contains(legacy, from) {
				r.Fatalf("the request is %s (%s) on %v, and the receivers got %v by %v", now.State, now.Why, now.Links, counts, p.Crossed)
			}
			n, i := rng.IntN(m.Size), rng.IntN(len(m.Links))
			if len(now.Branches) > 0 && rng.IntN(2) == 0 {
				n = meshtest.Number(now.Branches[rng.IntN(len(now.Branches))])
			}
			switch l := m.Links[i]; {
			case rng.IntN(3) == 0 && !slices.Contains(legacy, l.A):
				cut[i] = true
				r.SetLink(l.A, l.B, false)
			case slices.Contains(legacy, n): // a router that joins must cost no datagram
				legacy = slices.DeleteFunc(legacy, func(x int) bool { return x == n })
				harmless = now.State == request.Active && len(cut) == 0
				r.Connect(n)
			default:
				legacy = append(legacy, n)
				r.Disconnect(n)
			}
			r.Wait(time.Duration(2+rng.IntN(5)) * time.Second)
			harmless = false
		}
		r.remove(id)
		if r.Wait(2 * time.Second); r.rules() != 0 {
			r.Fatalf("%d rules are left", r.rules())
		}
	}
	if complete < rounds*2/3 {
		t.Errorf("only %d of %d trees were complete, so little was tested", complete, rounds)
	}
}

func TestCopyThatPassesItsBranchAgainIsNotCopiedAgain(t *testing.T) {
	// The root is 0, and 1 copies for 3 and 5. When 2 cannot reach 3, it falls back on OLSR, which leads back through one of them.
	for _, detour := range [][]int{{1, 4, 6, 3}, {0, 4, 6, 7, 3}} {
		r, s := newRig(t, 1, chains([]int{0, 1, 2, 3}, []int{1, 5}, detour)), udp(0, 3, 5)
		r.add(s)
		for _, router := range r.Routers {
			router.Deaf = true // so the tree stays as it is
		}
		r.Converge(chains([]int{0, 1, 2}, []int{1, 5}, detour))
		p := r.Send(0, header(s))
		if counts := got(s, p); !slices.Equal(counts, []int{1, 1}) || !slices.Contains(p.Crossed, [2]int{detour[0] + 1, detour[0]}) {
			t.Errorf("the receivers got %v by %v", counts, p.Crossed)
		}
	}
}

func TestTreeCrossesLegacyRouters(t *testing.T) {
	for _, c := range []struct {
		name     string
		legacy   []int
		branches []int
		copies   int
	}{
		{"all hybrid", nil, []int{2}, 4},
		{"on the trunk", []int{1}, []int{2}, 4},
		{"at the fork", []int{2}, []int{1}, 5},
		{"at the sender and the receivers", []int{0, 3, 4}, []int{2}, 4},
		{"all but a receiver's", []int{0, 1, 2, 4}, []int{3}, 5},
	} {
		r, s := newRig(t, 1, chains([]int{0, 1, 2, 3}, []int{2, 4}), c.legacy...), udp(0, 3, 4)
		now := r.get(r.add(s))
		p := r.Send(0, header(s))
		if counts := got(s, p); !slices.Equal(counts, []int{1, 1}) || len(p.Crossed) != c.copies || len(now.Links) != c.copies ||
			!slices.Equal(now.Branches, []netip.Addr{meshtest.Addr(c.branches[0])}) {
			t.Errorf("%s: the receivers got %v by %v, copied at %v", c.name, counts, p.Crossed, now.Branches)
		}
		direct := header(s)
		direct.Dst = s.Receivers[1].Addr()
		if counts := got(s, r.Send(0, direct)); !slices.Equal(counts, []int{0, 1}) {
			t.Errorf("%s: of what is sent to the second receiver, the two got %v", c.name, counts)
		}
	}
}

func TestTreeIsRebuiltAroundABranchThatFallsBack(t *testing.T) {
	r, s := newRig(t, 1, chains([]int{0, 1, 3}, []int{1, 4}, []int{0, 2, 3}, []int{2, 4})), udp(0, 3, 4)
	id := r.add(s)
	old := meshtest.Number(r.get(id).Branches[0])
	r.Disconnect(old)
	if p := r.Send(0, header(s)); !slices.Equal(got(s, p), []int{1, 1}) || len(p.Crossed) != 3 || slices.Contains(p.Crossed, [2]int{0, old}) {
		t.Errorf("without %d, the receivers got %v by %v", old, got(s, p), p.Crossed)
	}
}

func TestTreeSaysWhomItMisses(t *testing.T) {
	r, s := newRig(t, 1, chains([]int{0, 1, 2}, []int{1, 3})), udp(0, 2, 3)
	id := r.add(s)
	r.SetLink(1, 3, false)
	if now := r.get(id); now.State != request.Partial || !strings.Contains(now.Why, "192.168.3.2") || got(s, r.Send(0, header(s)))[0] != 1 {
		t.Errorf("with a receiver cut off: %+v", now)
	}
	r.SetLink(1, 3, true)
	if r.Wait(time.Second); r.get(id).State != request.Active || !slices.Equal(got(s, r.Send(0, header(s))), []int{1, 1}) {
		t.Errorf("with it back: %+v", r.get(id))
	}
}

func TestNewTreeWaitsForTheRulesOfAnOldOne(t *testing.T) {
	r := newRig(t, 1, chains([]int{0, 1, 2, 3}, []int{1, 4}, []int{2, 5}))
	r.remove(r.add(with(udp(0, 3, 5, 4), func(s *request.Spec) { s.Source = network("192.168.0.0/24") })))
	s := udp(0, 3, 4)
	id := r.add(s)
	for range 30 {
		if p := r.Send(0, header(s)); slices.ContainsFunc(p.Deliveries, func(d islandtest.Delivery) bool { return d.Dst == meshtest.Host(5) }) || slices.Max(got(s, p)) > 1 {
			t.Fatalf("delivered: %v", p.Deliveries)
		}
		r.Wait(100 * time.Millisecond)
	}
	if now := r.get(id); now.State != request.Active {
		t.Errorf("%+v", now)
	}
}
