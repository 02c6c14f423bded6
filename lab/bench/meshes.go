package bench

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"o2o/controller/api"
	"o2o/lab"
)

const (
	meshSeed = 1
	// meshPatience allows for hundreds of routers with olsrd's default timers on a small machine.
	meshPatience = 2 * time.Minute
	// Hosts go on meshHosts routers of the largest partition, and on two of each other.
	meshHosts, meshGateways, routerPairs = 20, 4, 60
	// overheadSpan is the time between two probes of an unused neighbour, the slowest of the periodic traffic.
	overheadSpan = 30 * time.Second
)

// pair is two nodes, by name, that links connect.
type pair struct{ from, to string }

// realMesh runs the topology in a file of the data folder, with half of its routers hybrid.
func realMesh(title, file string) func(Options) ([]figure, error) {
	return func(o Options) ([]figure, error) {
		path := filepath.Join(o.Data, file)
		t, err := lab.Load(path, lab.Import{Legacy: 0.5, Seed: meshSeed})
		if errors.Is(err, os.ErrNotExist) {
			return []figure{{name: title, remark: fmt.Sprintf("SKIPPED: there is no %s; name its folder with --data", path)}}, nil
		} else if err != nil {
			return nil, err
		}
		m := &meshRun{title: title, controller: t.ControllerNode(), main: t.Partitions()[0]}
		m.pairs = populate(&t, rand.New(rand.NewPCG(meshSeed, 1)))
		if len(m.pairs) == 0 {
			return nil, fmt.Errorf("%s: no two routers are linked", path)
		}
		began := time.Now()
		if m.Lab, err = lab.Start(t, o.Programs); err != nil {
			return nil, err
		}
		m.note("all started after", "s", time.Since(began).Seconds())
		err = m.run()
		// Routers that see the others go one by one would keep the machine too busy to end them in time.
		for _, n := range m.Nodes {
			if n.Routing != nil {
				_ = n.Routing.Signal(syscall.SIGKILL) // Close waits for it
			}
		}
		return m.figures, errors.Join(err, m.Close())
	}
}

// populate adds hosts and gateways, and returns the pairs to try. Routers alone would not do:
// packets for the control subnet pass by a controller's rules.
func populate(t *lab.Topology, rng *rand.Rand) (pairs []pair) {
	parts, lans := t.Partitions(), 0
	if !slices.ContainsFunc(t.Nodes, func(n lab.NodeSpec) bool { return n.Kind == lab.Internet }) {
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "internet", Kind: lab.Internet})
	}
	for p, part := range parts {
		if len(part) < 2 {
			continue
		}
		rng.Shuffle(len(part), func(i, j int) { part[i], part[j] = part[j], part[i] })
		hosts, routers := 2, 2
		if p == 0 {
			hosts, routers = min(meshHosts, len(part)), routerPairs
			for _, i := range part[max(0, len(part)-meshGateways):] {
				t.Nodes[i].Uplink = &lab.Uplink{NAT: true}
			}
		}
		host := func(i int) string { return fmt.Sprint("host", lans+i%hosts) }
		for i, router := range part[:hosts] {
			// The shared address space of RFC 6598, which meshes seldom use.
			t.Nodes[router].LAN = netip.PrefixFrom(netip.AddrFrom4([4]byte{100, byte(64 + (lans+i)/256), byte(lans + i), 1}), 24)
			t.Nodes = append(t.Nodes, lab.NodeSpec{Name: host(i), Kind: lab.Host, Router: t.Nodes[router].Name})
			if pairs = append(pairs, pair{host(i), host(i + 1)}); p == 0 {
				pairs = append(pairs, pair{host(i), "internet"})
			}
		}
		lans += hosts
		for range routers {
			ends := rng.Perm(len(part))
			pairs = append(pairs, pair{t.Nodes[part[ends[0]]].Name, t.Nodes[part[ends[1]]].Name})
		}
	}
	return pairs
}

type meshRun struct {
	*lab.Lab
	title      string
	controller string
	main       []int // the controller's partition
	pairs      []pair
	figures    []figure
}

// add also shows the figure at once: a run takes minutes, and one that breaks off has no table.
func (m *meshRun) add(f figure) {
	m.figures = append(m.figures, f)
	fmt.Fprintf(os.Stderr, "  ... %s: %.1f %s\n", f.name, median(f.samples), f.unit)
}

func (m *meshRun) note(name, unit string, value float64) {
	m.add(figure{name: m.title + ": " + name, unit: unit, remark: noTarget, samples: []float64{value}})
}

func (m *meshRun) run() error {
	began := time.Now()
	if err := m.WaitReady(meshPatience); err != nil {
		return err
	}
	m.note("all routes after another", "s", time.Since(began).Seconds())

	began = time.Now()
	controller, err := m.Node(m.controller).StartController("")
	if err != nil {
		return err
	}
	var agents []*lab.Node
	for _, i := range m.main {
		if m.Nodes[i].Kind == lab.Hybrid {
			agents = append(agents, m.Nodes[i])
		}
	}
	if err := controller.WaitStatus(meshPatience, "the controller to see its whole partition", func(s api.Status) bool {
		return s.Connected == len(agents) && s.Nodes == len(m.main) && len(s.Gateways) >= min(meshGateways, len(m.main))
	}); err != nil {
		return err
	}
	m.note(fmt.Sprintf("%d agents connected after", len(agents)), "s", time.Since(began).Seconds())
	if err := m.phase(lab.SDN, agents); err != nil {
		return err
	}
	s, err := controller.Status()
	if err != nil {
		return err
	}
	m.add(figure{
		name: m.title + ": flows that the controller set up", target: 1, floor: true, samples: []float64{float64(s.Counters.Setups)},
	})
	if err := controller.Kill(); err != nil {
		return err
	}
	return m.phase(lab.Emergency, agents)
}

// phase counts the control traffic of the quiet mesh, tries the pairs, and checks that mode held all the while.
func (m *meshRun) phase(mode string, agents []*lab.Node) error {
	since := map[*lab.Node]time.Time{}
	for _, n := range agents {
		s, err := n.WaitMode(mode, patience)
		if since[n] = s.Since; err != nil {
			return err
		}
	}
	if mode == lab.Emergency {
		// Neighbours that the pairs have just used are probed more often for this long.
		time.Sleep(10 * time.Second)
	}
	overhead, err := m.MeasureOverhead(overheadSpan)
	if err != nil {
		return err
	}
	routers := 0
	for _, n := range m.Nodes {
		if len(n.Radios) > 0 {
			routers++
		}
	}
	m.note(mode+", OLSR per router", "B/s", overhead.OLSR/float64(routers))
	m.note(mode+", OpenFlow per router", "B/s", overhead.OpenFlow/float64(routers))
	m.note(mode+", ARP per router", "B/s", overhead.ARP/float64(routers))

	// The times show a pair that connects only after some repair.
	connected := figure{name: m.title + ": " + mode + ", a pair connects in", unit: "ms", remark: noTarget}
	for i, p := range m.pairs {
		began := time.Now()
		if err := m.Node(p.from).WaitReach(m.Node(p.to).Addr(), patience); err != nil {
			return fmt.Errorf("in %s mode, pair %d of %d, to %s: %w", mode, i+1, len(m.pairs), p.to, err)
		}
		connected.samples = append(connected.samples, milliseconds(time.Since(began)))
	}
	m.add(connected)
	flipped := 0
	for _, n := range agents {
		s, err := n.Status()
		if err != nil {
			return err
		}
		if !s.Since.Equal(since[n]) {
			flipped++
		}
	}
	m.add(figure{name: m.title + ": " + mode + ", agents that left it", samples: []float64{float64(flipped)}})
	return nil
}
