package scenario

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"o2o/lab"
	"o2o/lab/fault"
)

// The timers are short, so that many faults fit in a run.
const (
	chaosValidity  = 1500 * time.Millisecond
	chaosDeadAfter = 2 * time.Second
	chaosLease     = time.Second
	// atOnce faults strike together, on routers that are not neighbours.
	atOnce = 6
)

// chaosMesh is a seeded mesh and the roles in it. Routers go by their index.
type chaosMesh struct {
	lab.Topology
	routers int
	// The first controller is on a legacy router and is never killed; the second is on a hybrid one.
	controllers [2]int
	// The agents of veterans are never killed, so that a leak has the whole run to show.
	veterans map[int]bool
}

// newChaosMesh lays routers out in a grid, and drops about a quarter of its links. A third of the routers are legacy.
func newChaosMesh(rng *rand.Rand, columns, rows int) chaosMesh {
	m := chaosMesh{routers: columns * rows, veterans: map[int]bool{}}
	m.Hello, m.Validity = chaosValidity/5, chaosValidity
	m.Options = map[string]string{
		"dead_after": chaosDeadAfter.String(), "probe_interval": "500ms", "lease": chaosLease.String(), "hold": "200ms", "rescan": "5s",
	}
	name := func(i int) string { return "r" + strconv.Itoa(i+1) }
	for i := range m.routers {
		m.Nodes = append(m.Nodes, lab.NodeSpec{
			Name: name(i), Kind: lab.Hybrid, Revives: true, LAN: netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, byte(i + 1), 1}), 24),
		})
		if i%columns > 0 {
			m.Links = append(m.Links, lab.Link{A: name(i - 1), B: name(i)})
		}
		if i >= columns {
			m.Links = append(m.Links, lab.Link{A: name(i - columns), B: name(i)})
		}
	}
	for range len(m.Links) / 4 {
		i := rng.IntN(len(m.Links))
		if fewer := slices.Delete(slices.Clone(m.Links), i, i+1); len(reachable(name(0), fewer)) == m.routers {
			m.Links = fewer
		}
	}
	order := rng.Perm(m.routers)
	legacy, hybrid := order[:m.routers/3], order[m.routers/3:]
	m.controllers = [2]int{legacy[0], hybrid[0]}
	for _, i := range legacy {
		m.Nodes[i].Kind = lab.Legacy
	}
	for _, i := range []int{legacy[1], hybrid[1], hybrid[2]} {
		m.Nodes[i].Uplink = &lab.Uplink{NAT: true}
	}
	for place, i := range hybrid {
		m.veterans[i] = place%2 == 1
		// Each half of the grid prefers another controller, so that both have work.
		first := 2 * i / m.routers
		m.Nodes[i].Options = map[string]string{"controller": fmt.Sprintf("10.0.0.%d 10.0.0.%d", m.controllers[first]+1, m.controllers[1-first]+1)}
	}
	m.Nodes = append(m.Nodes, lab.NodeSpec{Name: "internet", Kind: lab.Internet})
	return m
}

// A blow is one fault at one place.
type blow struct {
	kind, place string
	routers     []string // that it strikes
	cuts        lab.Link // if it does
	// prepare is the lab's own work, which comes before the round and its clock.
	prepare, do, undo func(*storm) error
}

func (b blow) String() string { return b.kind + " (" + b.place + ")" }

// A hazard is a kind of fault: how often it is drawn, and every place where it may strike.
type hazard struct {
	weight int
	blows  []blow
}

// hazards lists the kinds. Those of a controller are rare, since each one is a loss to half the
// agents, and they hold off a controller that they lose often.
func (m chaosMesh) hazards() (all []hazard) {
	for _, f := range slices.Concat(fault.Recoveries(), fault.Outages()) {
		all = append(all, hazard{6, m.onRouters(f)})
	}
	var cuts, losses []blow
	for _, l := range m.Links {
		cuts = append(cuts, onLink("link cut", l, 100))
		losses = append(losses, onLink("link lossy", l, 10), onLink("link lossy", l, 30))
	}
	return append(all, hazard{16, cuts}, hazard{8, losses},
		hazard{1, []blow{
			m.onController("controller frozen", 0, (*lab.Process).Freeze, (*lab.Process).Thaw),
			m.onController("controller frozen", 1, (*lab.Process).Freeze, (*lab.Process).Thaw),
		}},
		hazard{1, []blow{m.onController("controller killed", 1, (*lab.Process).Kill, (*lab.Process).Start)}})
}

func (m chaosMesh) onRouters(f fault.Fault) (blows []blow) {
	for i, n := range m.Nodes {
		if n.Kind != f.Victim || f.EndsAgent && m.veterans[i] {
			continue
		}
		b := blow{kind: f.Name, place: n.Name, routers: []string{n.Name}, do: func(s *storm) error { return f.Strike(s.Nodes[i]) }}
		if f.Lengthy {
			b.prepare = func(s *storm) error { return f.Prepare(s.Nodes[i]) }
			b.do = func(s *storm) error { return f.Trigger(s.Nodes[i]) }
		}
		if f.Undo != nil {
			b.undo = func(s *storm) error { return f.Undo(s.Nodes[i]) }
		}
		blows = append(blows, b)
	}
	return blows
}

func onLink(kind string, l lab.Link, loss lab.Loss) blow {
	b := blow{
		kind: kind, place: fmt.Sprintf("%s-%s, %g%%", l.A, l.B, loss), routers: []string{l.A, l.B},
		do:   func(s *storm) error { return s.SetLinks(lab.Link{A: l.A, B: l.B, Loss: loss}) },
		undo: func(s *storm) error { return s.Restore(l.A, l.B) },
	}
	if loss == 100 {
		b.place, b.cuts = l.A+"-"+l.B, l
		b = underLoad(b)
	}
	return b
}

func (m chaosMesh) onController(kind string, which int, do, undo func(*lab.Process) error) blow {
	host := m.Nodes[m.controllers[which]].Name
	return blow{
		kind: kind, place: host, routers: []string{host},
		do:   func(s *storm) error { return do(s.controllers[which].Process) },
		undo: func(s *storm) error { return undo(s.controllers[which].Process) },
	}
}

// plan draws count faults, each kind once before any comes again, and groups them into rounds.
func (m chaosMesh) plan(rng *rand.Rand, count int) (rounds [][]blow) {
	hazards := m.hazards()
	first, urn := rng.Perm(len(hazards)), []int{}
	for i, h := range hazards {
		urn = append(urn, slices.Repeat([]int{i}, h.weight)...)
	}
	var round []blow
	for i := range count {
		kind := urn[rng.IntN(len(urn))]
		if i < len(first) {
			kind = first[i]
		}
		free := slices.DeleteFunc(slices.Clone(hazards[kind].blows), func(b blow) bool {
			return slices.ContainsFunc(round, func(o blow) bool { return m.related(b, o) })
		})
		if len(free) == 0 || len(round) == atOnce {
			rounds, round, free = append(rounds, round), nil, hazards[kind].blows
		}
		round = append(round, free[rng.IntN(len(free))])
	}
	return append(rounds, round)
}

// related reports whether two faults strike the same router, or neighbours.
func (m chaosMesh) related(a, b blow) bool {
	near := func(x, y string) bool { return slices.Contains(a.routers, x) && slices.Contains(b.routers, y) }
	return slices.ContainsFunc(m.Links, func(l lab.Link) bool {
		return cmp.Or(near(l.A, l.B), near(l.B, l.A), near(l.A, l.A), near(l.B, l.B))
	})
}
