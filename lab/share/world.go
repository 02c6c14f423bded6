package share

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"o2o/lab"
)

// The paper's flows, and its 802.11n radios. It gives no rate for those; we take them to carry 25 Mbit/s.
const (
	paperFlow, paperRadio = 5 * lab.Mbit, 25 * lab.Mbit
	frameSize             = 1024 + 42
	// At still lower rates, the controller would take the flows for quiet and poll them less often than it would the paper's.
	maxDivisor = 16
)

func (p Plan) scaled(rate lab.Rate) lab.Rate { return rate / lab.Rate(cmp.Or(p.Divisor, maxDivisor)) }

// With 50 routers, speeds in m/s are a thirtieth of the paper's. At a tenth, OLSR loses most datagrams.
const minSpeed, maxSpeed = 10.0 / 30, 50.0 / 30

// What the paper leaves open.
const (
	flows = 8
	// reach is a radio's range, in mean distances between neighbours. It lets a router hear about six others.
	reach = 1.45
	// A walker keeps its direction and speed for legSteps steps of a second.
	legSteps = 5
)

type point struct{ x, y float64 }

// A world is where the routers of one size of mesh stand. It is the same for OLSR alone and for every share.
type world struct {
	side, radius float64 // of the square, and of a radio's range, in metres
	at           []point
	heading      []point // in m/s
	steps        int
	rank         []int // routers turn hybrid in this order
	hosts        []int // the routers that have a host on their LAN
	walk         *rand.Rand
}

// newWorld puts each router at a random place in a cell of its own of a grid, until the mesh is connected.
func newWorld(routers int, seed uint64) (*world, error) {
	rng := rand.New(rand.NewPCG(seed, uint64(routers)))
	w := &world{side: 500, at: make([]point, routers), heading: make([]point, routers), walk: rng}
	if routers > 100 {
		w.side = 1000
	}
	w.radius = reach * w.side / math.Sqrt(float64(routers))
	w.rank, w.hosts = rng.Perm(routers), rng.Perm(routers)[:2*flows]
	rows := int(math.Round(math.Sqrt(float64(routers))))
	for range 1000 {
		for i := range w.at {
			row := i % rows
			inRow := (routers - row + rows - 1) / rows
			w.at[i] = point{w.side * (float64(i/rows) + rng.Float64()) / float64(inRow), w.side * (float64(row) + rng.Float64()) / float64(rows)}
		}
		if len(w.topology(0, 0).Partitions()) == 1 {
			return w, nil
		}
	}
	return nil, fmt.Errorf("seed %d gives no connected mesh of %d routers", seed, routers)
}

// slowness is the factor by which timers are longer, and speeds lower, than with 50 routers.
// One machine does the work of all routers, which grows with the square of their number.
func (w *world) slowness() float64 { return max(1, float64(len(w.at))/50) }

func routerName(i int) string { return fmt.Sprint("r", i+1) }
func hostName(i int) string   { return fmt.Sprint("h", i+1) }

// links returns the pairs of routers that are in range of each other.
func (w *world) links() (links []lab.Link) {
	for i, a := range w.at {
		for j, b := range w.at[:i] {
			if math.Hypot(a.x-b.x, a.y-b.y) <= w.radius {
				links = append(links, lab.Link{A: routerName(j), B: routerName(i)})
			}
		}
	}
	return links
}

// topology returns the mesh as it stands, with a percentage of hybrid routers. The controller's place is the most central router.
func (w *world) topology(percent int, radioRate lab.Rate) lab.Topology {
	slow := func(d time.Duration) time.Duration {
		return time.Duration(w.slowness() * float64(d)).Round(time.Millisecond)
	}
	// The hello interval is the paper's, and the validity that of RFC 3626.
	t := lab.Topology{Hello: slow(2 * time.Second), Validity: slow(6 * time.Second), Links: w.links()}
	for i, rank := range w.rank {
		addr := netip.AddrFrom4([4]byte{10, 0, byte(i / 250), byte(i%250 + 1)})
		n := lab.NodeSpec{Name: routerName(i), Kind: lab.Legacy, Radios: []lab.Radio{{Address: netip.PrefixFrom(addr, 16), Airtime: radioRate}}}
		if 100*rank < percent*len(w.rank) {
			n.Kind = lab.Hybrid
		}
		t.Nodes = append(t.Nodes, n)
	}
	name := t.Centre()
	centre := t.Nodes[slices.IndexFunc(t.Nodes, func(n lab.NodeSpec) bool { return n.Name == name })]
	t.Options = map[string]string{
		"controller": centre.Radios[0].Address.Addr().String(),
		// The agent's defaults.
		"probe_interval": slow(time.Second).String(), "dead_after": slow(3 * time.Second).String(), "lease": slow(5 * time.Second).String(),
	}
	for i, router := range w.hosts {
		t.Nodes[router].LAN = netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, byte(i + 1), 1}), 24)
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: hostName(i), Kind: lab.Host, Router: routerName(router)})
	}
	return t
}

// step lets every router walk for a second, and returns the links that this makes, and those that it cuts with a loss of 100%.
func (w *world) step() (changes []lab.Link) {
	before := map[lab.Link]bool{}
	old := w.links()
	for _, l := range old {
		before[l] = true
	}
	for i := range w.at {
		at, heading := &w.at[i], &w.heading[i]
		if w.steps%legSteps == 0 {
			speed := (minSpeed + (maxSpeed-minSpeed)*w.walk.Float64()) / w.slowness()
			sin, cos := math.Sincos(2 * math.Pi * w.walk.Float64())
			*heading = point{speed * cos, speed * sin}
		}
		at.x, heading.x = w.bounce(at.x+heading.x, heading.x)
		at.y, heading.y = w.bounce(at.y+heading.y, heading.y)
	}
	w.steps++
	for _, l := range w.links() {
		if !before[l] {
			changes = append(changes, l)
		}
		delete(before, l)
	}
	for _, l := range old {
		if before[l] {
			l.Loss = 100
			changes = append(changes, l)
		}
	}
	return changes
}

// bounce reflects a coordinate and its speed at the edges of the square.
func (w *world) bounce(at, speed float64) (float64, float64) {
	switch {
	case at < 0:
		return -at, -speed
	case at > w.side:
		return 2*w.side - at, -speed
	}
	return at, speed
}

// pairs draws the hosts that send and receive in a trial. Each host has one flow.
func pairs(seed uint64, trial int) (pairs [flows][2]string) {
	hosts := rand.New(rand.NewPCG(seed, ^uint64(trial))).Perm(2 * flows)
	for i := range pairs {
		pairs[i] = [2]string{hostName(hosts[2*i]), hostName(hosts[2*i+1])}
	}
	return pairs
}
