package island_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/internal/islandtest"
)

// The same traffic is played on the same untidy mesh with OLSR alone and with o2o, and compared client by client.
//
//	go test ./controller/internal/island -run NeverWorse -seeds 5000
func TestNeverWorse(t *testing.T) {
	var sum tally
	all := eachSeed(t, 40, func(t *testing.T, seed uint64, _ *rand.Rand) {
		if faults := sum.compare(t, seed); faults != "" {
			t.Error(faults)
		}
	})
	if t.Logf("%+v", sum); all && (sum.diverted < sum.compared/40 || sum.saved == 0 || sum.excused > sum.compared/4) {
		t.Error("too little was tested")
	}
}

func TestNeverWorseOnRareMeshes(t *testing.T) {
	for name, seed := range map[string]uint64{
		"a SYN and its retry leave by different gateways":           348,
		"DNS from behind legacy routers loses its uplink":           1016,
		"the map empties before a connection's replies are counted": 1116,
		"a client's first query meets an uplink that has just died": 1171,
		"the map is stale, and replies pass no rule":                1282,
		"a request's path comes to another gateway by a tunnel":     1851,
		"an untested uplink's refusal would pass no rule":           1967,
		"the controller restarts during a trial":                    2208,
		"the map is stale, and a request hides the replies":         2358,
	} {
		if faults := new(tally).compare(t, seed); faults != "" {
			t.Errorf("%s: %s", name, faults)
		}
	}
}

// Some meshes have a client that does fare worse: a legacy router turns away under a diverted connection, or
// clients that the controller cannot see share an uplink. Each is logged, and there may be one in a hundred.
func BenchmarkNeverWorse(b *testing.B) {
	const meshes = 2000
	for b.Loop() {
		var sum tally
		worse := 0
		for seed := range uint64(meshes) {
			if faults := sum.compare(b, seed); faults != "" {
				worse++
				b.Logf("seed %d: %s", seed, strings.SplitN(faults, "\n", 2)[0])
			}
		}
		if worse > meshes/100 {
			b.Errorf("a client fares worse on %d of %d meshes", worse, meshes)
		}
		b.ReportMetric(float64(worse), "worse-meshes")
		b.ReportMetric(float64(sum.compared), "flows")
		b.ReportMetric(float64(sum.diverted), "diverted")
		b.ReportMetric(float64(sum.saved), "saved")
		b.ReportMetric(float64(sum.excused), "excused")
	}
}

// A tally counts flows. The saved ones work only with o2o.
type tally struct{ compared, diverted, saved, excused int }

// An outcome is what became of a client's flows, the first of which is its download.
type outcome struct {
	flows []*flow
	// excused has those that the operator has had dropped, and those whose own gateway has failed under them.
	excused map[*flow]bool
}

// works reports whether a flow was answered and not broken. One that keeps talking must still be heard at the end.
func works(f *flow, end time.Time) bool {
	return f.Alive() && (f.Demand == 0 || end.Sub(f.Heard) < 2*time.Second)
}

func (o outcome) publics() (addrs []netip.Addr) {
	for _, f := range o.flows {
		if f.Gateway >= 0 && !f.Dst.IsPrivate() && !slices.Contains(addrs, f.Public) {
			addrs = append(addrs, f.Public)
		}
	}
	return addrs
}

// compare returns what was worse with o2o, or "".
func (sum *tally) compare(t testing.TB, seed uint64) string {
	alone, hybrid := draw(t, seed), draw(t, seed)
	before, after := alone.play(false), hybrid.play(true)
	var faults []string
	fault := func(client, i int, format string, args ...any) {
		if faults = append(faults, fmt.Sprintf(format, args...)); len(faults) == 1 {
			faults[0] += history(t, seed, client, i)
		}
	}
	for c, now := range after {
		was, whole, excused := before[c], true, false
		for i, f := range now.flows {
			old := was.flows[i]
			worked, working := works(old, alone.Now), works(f, hybrid.Now)
			whole = whole && worked
			// A connection that OLSR alone opened only much later has not lived through the same faults.
			late := f.Gateway >= 0 && !working && old.Answered.Sub(old.Began) > f.Answered.Sub(f.Began)+5*time.Second
			if now.excused[f] || was.excused[old] || late {
				sum.excused, excused = sum.excused+1, true
				continue
			}
			if sum.compared++; working && !worked {
				sum.saved++
			} else if working && f.Gateway != old.Gateway {
				sum.diverted++
			} else if worked && !working {
				fault(c, i, "%v from router %d, begun at %s, works by gateway %d with OLSR alone; with o2o: gateway %d, %d resets, last heard at %s",
					f.Header, f.From, hybrid.clock(f.Began), old.Gateway, f.Gateway, f.Resets, hybrid.clock(f.Heard))
			}
		}
		// Pairs are spread by their number, whatever they carry, and on purpose over several addresses.
		if excused || hybrid.byPair {
			continue
		}
		if got, had := now.publics(), was.publics(); whole && !hybrid.roams && len(got) > max(1, len(had)) {
			fault(c, slices.IndexFunc(now.flows, func(f *flow) bool { return f.Public == got[1] }), "%s is seen as %v, and with OLSR alone as %v", now.flows[0].Src, got, had)
		}
		if f, old := now.flows[0], was.flows[0]; f.Received < 0.9*old.Received && !sharesWithAGainer(c, before, after) {
			fault(c, 0, "%s has downloaded %.1f MB by %v, and with OLSR alone %.1f MB by %v",
				f.Src, f.Received/1e6, f.Reply.Path(), old.Received/1e6, old.Reply.Path())
		}
	}
	if len(faults) == 0 {
		return ""
	}
	return fmt.Sprintf("%d faults, the first: %s\n%s", len(faults), faults[0], hybrid.story)
}

// sharesWithAGainer reports whether a client's download has lost to one that has gained: they now have an uplink or a
// link in common, or it still gets as much as that one. A download that was dropped on the way may have gained until then.
func sharesWithAGainer(c int, before, after []outcome) bool {
	own := after[c].flows[0]
	for other := range after {
		f, old := after[other].flows[0], before[other].flows[0]
		gained := f.Received > 1.02*old.Received
		moved := (f.Gateway != old.Gateway || f.Latest.End() != old.Latest.End()) && (after[other].excused[f] || before[other].excused[old])
		if (gained || moved) && (f.Gateway == own.Gateway || f.Latest.End() == own.Gateway || meet(f.Reply, own.Reply)) || f.Received > 1.1*old.Received && own.Received >= 0.9*f.Received {
			return true
		}
	}
	return false
}

func meet(a, b *islandtest.Packet) bool {
	return a != nil && b != nil && slices.ContainsFunc(a.Crossed, func(l [2]int) bool { return slices.Contains(b.Crossed, l) })
}
