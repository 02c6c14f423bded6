package o2o

import (
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/olsr"
	of "o2o/ovs/openflow"
)

func randomSnapshot(rng *rand.Rand) Snapshot {
	s := Snapshot{Pairs: 2, Radios: testRadios[:rng.IntN(3)], GateOpen: rng.IntN(2) == 0, Unwatched: rng.IntN(4) == 0, KernelTransit: rng.IntN(4) == 0}
	s.Firewall = s.KernelTransit && s.GateOpen
	v := randomRoutes(rand.New(rand.NewPCG(rng.Uint64N(2), 0)), 30+rng.IntN(3), 1)
	v.Rules[0].In = []string{"", "", "mesh1"}[rng.IntN(3)]
	s.SRAM = Mirror(v, s.Radios)
	for _, r := range s.Radios {
		for n := range byte(rng.IntN(4)) {
			s.Neighbours = append(s.Neighbours, Neighbour{NextHop{r.Port, neighbour(n + 1).Addr}, olsr.MAC{2, n, byte(rng.IntN(2))}})
		}
	}
	for _, n := range s.Neighbours {
		switch r := &s.Repair; rng.IntN(8) {
		case 0:
			r.Lost = append(r.Lost, LostHop{n, rng.IntN(2) == 0})
		case 1:
			r.Turning = append(r.Turning, n)
		case 2:
			r.Agreed, r.Watched = append(r.Agreed, n.NextHop), append(r.Watched, n)
		}
	}
	s.SRAM = s.SRAM.WithAlternates(func(netip.Prefix, NextHop) Alternate { return []Alternate{{}, {NextHop: neighbour(2)}}[rng.IntN(2)] })
	s.ControlSubnets = []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16"), netip.MustParsePrefix("10.1.0.1/32")}[:rng.IntN(3)]
	s.Controllers = []netip.Prefix{netip.MustParsePrefix("10.1.0.1/32")}[:rng.IntN(2)]
	return s
}

// tables applies changes as a switch would, and returns how many did nothing.
type tables map[string]string

func (t tables) apply(changes iter.Seq[of.Message]) (needless int) {
	for m := range changes {
		mod := m.(of.FlowMod)
		key, content := encode(deletion(mod)), encode(mod)
		if mod.Command == of.FlowDeleteStrict {
			content = ""
		}
		if t[key] == content {
			needless++
		}
		if t[key] = content; content == "" {
			delete(t, key)
		}
	}
	return needless
}

func TestDiffIsExactlyTheDifference(t *testing.T) {
	rng, live, old := rand.New(rand.NewPCG(1, 0)), tables{}, Rules{}
	for i := range 300 { // one switch throughout, to expose leftovers
		next, fresh := Plan(randomSnapshot(rng)), tables{}
		fresh.apply(next.Diff(Rules{}))
		if needless := live.apply(next.Diff(old)); needless > 0 || !maps.Equal(live, fresh) {
			t.Fatalf("step %d: %d needless changes; %d rules, want %d", i, needless, len(live), len(fresh))
		}
		old = next
	}
}

func TestAFlipIsOneRule(t *testing.T) {
	s := randomSnapshot(rand.New(rand.NewPCG(2, 0)))
	before := Plan(s)
	s.GateOpen = !s.GateOpen
	if changes := slices.Collect(Plan(s).Diff(before)); len(changes) != 1 {
		t.Errorf("%+v", changes)
	}
}

func TestASwitchOverCostsTheSameAtAnyTableSize(t *testing.T) {
	changes := func(routes int) int {
		s := Snapshot{Pairs: 2, Radios: testRadios, Neighbours: []Neighbour{{neighbour(1), olsr.MAC{2, 1}}, {neighbour(2), olsr.MAC{2, 2}}}}
		s.SRAM = Mirror(randomRoutes(rand.New(rand.NewPCG(1, 0)), routes, 1), s.Radios).
			WithAlternates(func(netip.Prefix, NextHop) Alternate { return Alternate{NextHop: neighbour(2)} })
		before := Plan(s)
		s.Repair.Lost = []LostHop{{Neighbour: s.Neighbours[0]}}
		return len(slices.Collect(Plan(s).Diff(before)))
	}
	if few, many := changes(10), changes(5000); few == 0 || many != few {
		t.Errorf("%d changes for 10 routes, and %d for 5,000", few, many)
	}
}

func TestRulesKeepToThePipeline(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 0))
	for range 50 {
		catchAll := map[uint8]bool{TableTCAM: true}
		for m := range Plan(randomSnapshot(rng)).Install(Refresh, Lease(time.Second)) {
			mod, ok := m.(of.FlowMod)
			if !ok {
				continue
			}
			catchAll[mod.Table] = catchAll[mod.Table] || len(mod.Match) == 0
			for next := range tableCount {
				leads := slices.ContainsFunc(mod.Instructions, func(in of.Instruction) bool {
					return in.String() == of.Goto(next).String() || strings.Contains(in.String(), of.Resubmit(next).String())
				})
				if mod.Table == TableTCAM || leads && !slices.Contains(pipeline[mod.Table].next, next) {
					t.Fatalf("table %d leads to %d: %+v", mod.Table, next, mod)
				}
			}
		}
		for table := range tableCount {
			if !catchAll[table] {
				t.Fatalf("a packet can miss in %s, and be dropped", pipeline[table].name)
			}
		}
	}
}

func TestTheManualListsThePipeline(t *testing.T) {
	manual, err := os.ReadFile("../docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	for id, table := range pipeline {
		if row := fmt.Sprintf("| %d | %s |", id, table.name); !strings.Contains(string(manual), row) {
			t.Errorf("no row %q", row)
		}
	}
}

func TestLeaseIsRoundedUp(t *testing.T) {
	for d, want := range map[time.Duration]uint16{time.Second: 1, 1001 * time.Millisecond: 2, 100 * time.Hour: 65535} {
		if got := Lease(d).HardTimeout; got != want {
			t.Errorf("%s: got %d", d, got)
		}
	}
}

func FuzzExplain(f *testing.F) {
	f.Add(" 0. ip, priority 1\n    goto_table:1\n 3. No match.\n 4. priority 200\n     5. ip,nw_dst=10.0.0.0/8, priority 9\n 7. ip,reg1=0xa000002,reg2=0x1, priority 100\n")
	f.Fuzz(func(t *testing.T, trace string) {
		if v := Explain(trace); v.Table == "" {
			t.Errorf("%+v names no table", v)
		}
	})
}

func TestAFirewallKeepsSteeredPacketsOnTheKernelsRadio(t *testing.T) {
	a, b := testRadios[0], testRadios[1]
	a.MTU, a.Link.MTU, b.MTU, b.Link.MTU = 1500, 1500, 1500, 1500
	s := Snapshot{Radios: []Radio{a, b}, SRAM: Mirror(olsr.View{}, nil), Neighbours: []Neighbour{{NextHop{b.Port, neighbour(1).Addr}, olsr.MAC{2}}}}
	fallsBack := func(from Radio) bool {
		return slices.ContainsFunc(s.steer(), func(m of.FlowMod) bool {
			port, _ := m.Match.Get(of.FieldInPort)
			return m.Priority == priorityNarrow && port.Uint() == uint64(InternalPort(from.Port))
		})
	}
	if fallsBack(a) {
		t.Error("with no firewall, a packet cannot change its radio")
	}
	if s.Firewall = true; !fallsBack(a) || fallsBack(b) {
		t.Errorf("from the other radio it falls back: %t; from the neighbour's own: %t", fallsBack(a), fallsBack(b))
	}
}
