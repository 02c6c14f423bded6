package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"o2o/controller/api"
	"o2o/lab"
)

// A core is a mesh of hybrid edges, which have the lowest numbers, and legacy routers.
type core struct {
	edges int
	heard [][]int
}

// paperCores returns meshes with the numbers of edges, legacy routers and links in the paper's table 4.
// That is all it says of TP2 to TP6, so their links are drawn at random.
func paperCores(rng *rand.Rand) []core {
	tp1, number := lab.TwoEdges(), map[string]int{}
	for i, n := range tp1.Nodes {
		number[n.Name] = i
	}
	cores := []core{{2, make([][]int, 6)}}
	for _, l := range tp1.Links {
		cores[0].link(number[l.A], number[l.B])
	}
	for _, size := range [][3]int{{4, 6, 21}, {8, 12, 76}, {16, 15, 112}, {32, 24, 296}, {64, 56, 1488}} {
		edges, legacy, links := size[0], size[1], size[2]
		c := core{edges, make([][]int, edges+legacy)}
		for i := range legacy { // a ring, on which each edge has two links
			links -= c.link(edges+i, edges+(i+1)%legacy)
		}
		for e := range edges {
			ends := rng.Perm(legacy)
			links -= c.link(e, edges+ends[0]) + c.link(e, edges+ends[1])
		}
		for links > 0 {
			links -= c.link(rng.IntN(edges+legacy), edges+rng.IntN(legacy))
		}
		cores = append(cores, c)
	}
	return cores
}

// link returns how many links it has added.
func (c core) link(a, b int) int {
	if a == b || slices.Contains(c.heard[a], b) {
		return 0
	}
	c.heard[a], c.heard[b] = append(c.heard[a], b), append(c.heard[b], a)
	return 1
}

// shortest returns a path with the fewest hops over the routers that relay, or nil.
func (c core) shortest(from, to int, relays func(int) bool) []int {
	paths := map[int][]int{from: {from}}
	for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
		for _, next := range c.heard[queue[0]] {
			if paths[next] == nil && (next == to || relays(next)) {
				paths[next], queue = append(slices.Clone(paths[queue[0]]), next), append(queue, next)
			}
		}
	}
	return paths[to]
}

// paths gives each edge two policies to each of up to eight others, as in the paper's example: one by the
// shortest way across the legacy core, and one that avoids that way's first router.
func (c core) paths(rng *rand.Rand) (paths [][]int) {
	for from := range c.edges {
		others := slices.DeleteFunc(rng.Perm(c.edges), func(n int) bool { return n == from })
		for _, to := range others[:min(len(others), 8)] {
			first := c.shortest(from, to, func(n int) bool { return n >= c.edges })
			paths = append(paths, first, c.shortest(from, to, func(n int) bool { return n >= c.edges && n != first[1] }))
		}
	}
	return paths
}

// subnet has room for 30 hosts.
func subnet(n int) netip.Prefix { return netip.PrefixFrom(cityHost(n).Prev(), 27) }

func (c core) topology() (t lab.Topology) {
	for n, peers := range c.heard {
		spec := lab.NodeSpec{Name: fmt.Sprint("n", n), Kind: lab.Legacy, Radios: []lab.Radio{{Address: netip.PrefixFrom(cityAddr(n), 16)}}}
		if n < c.edges {
			spec.Kind, spec.LAN = lab.Hybrid, subnet(n)
		}
		t.Nodes = append(t.Nodes, spec)
		for _, peer := range peers {
			if peer < n {
				t.Links = append(t.Links, lab.Link{A: spec.Name, B: fmt.Sprint("n", peer)})
			}
		}
	}
	return t
}

func policyDraft(paths [][]int) api.PolicyDraft {
	text := []byte("policies:\n")
	for i, path := range paths {
		var addrs []string
		for _, n := range path {
			addrs = append(addrs, cityAddr(n).String())
		}
		text = fmt.Appendf(text, "- {name: p%d, source: %s, destination: %s, protocol: tcp, ports: [%d], path: [%s]}\n",
			i, subnet(path[0]).Masked(), subnet(path[len(path)-1]).Masked(), []int{23, 20}[i%2], strings.Join(addrs, ", "))
	}
	return api.PolicyDraft{Name: "benchmark", Text: text}
}

// policyRules has the real controller plan each mesh, with stand-ins for the edges' switches.
func policyRules(o Options) (figures []figure, err error) {
	rng := rand.New(rand.NewPCG(1, 2))
	for i, c := range paperCores(rng) {
		l, err := lab.Start(lab.Topology{Routing: lab.NoRouting, Nodes: []lab.NodeSpec{{Name: "ctl", Kind: lab.Legacy}}}, o.Programs)
		if err != nil {
			return nil, err
		}
		paths := c.paths(rng)
		plan, err := c.plan(l.Node("ctl"), policyDraft(paths))
		if err := errors.Join(err, l.Close(), plan.Err("benchmark")); err != nil {
			return nil, err
		}
		figures = append(figures, c.figures(fmt.Sprint("TP", i+1), paths, plan)...)
	}
	return figures, nil
}

func (c core) plan(n *lab.Node, draft api.PolicyDraft) (plan api.PolicyPlan, err error) {
	controller, err := n.StartControllerWith(c.topology())
	if err == nil {
		err = controller.WaitStatus(patience, "the topology", func(s api.Status) bool { return s.Nodes == len(c.heard) })
	}
	var running errgroup.Group
	defer func() { _ = running.Wait() }() // a switch that failed is missed below
	for e := 0; e < c.edges && err == nil; e++ {
		s := &standIn{number: e}
		if err = n.Do(func() (err error) {
			s.conn, err = new(net.Dialer).DialContext(context.Background(), "tcp", "127.0.0.1:6653")
			return err
		}); err == nil {
			defer s.conn.Close()
			running.Go(s.run)
		}
	}
	if err == nil {
		err = controller.WaitStatus(patience, "all edges", func(s api.Status) bool { return s.Connected == c.edges })
	}
	if err != nil {
		return plan, err
	}
	return lab.Send[api.PolicyPlan](controller, http.MethodPost, "policies/plan", draft)
}

func (c core) figures(name string, paths [][]int, plan api.PolicyPlan) []figure {
	type lookup struct {
		router netip.Addr
		alias  netip.Prefix
	}
	next := map[lookup]netip.Addr{}
	for _, r := range plan.Routes {
		next[lookup{r.Router, r.Alias}] = r.Via
	}
	var rules, strayed, stretch float64
	for _, t := range plan.Tables {
		rules += float64(t.After)
	}
	for i, path := range paths {
		asked := plan.Policies[i]
		taken := slices.Clone(asked.Path[:2])
		for len(taken) <= len(c.heard) && next[lookup{taken[len(taken)-1], asked.Alias}].IsValid() {
			taken = append(taken, next[lookup{taken[len(taken)-1], asked.Alias}])
		}
		if !slices.Equal(taken, asked.Path) {
			strayed++
		}
		stretch += float64(len(taken) - len(c.shortest(path[0], path[len(path)-1], func(int) bool { return true })))
	}
	policies := float64(len(paths))
	saved := func(hosts float64) []float64 { return []float64{100 * (1 - rules/(policies*hosts*hosts))} }
	return []figure{
		{name: fmt.Sprintf("%s: TCAM rules for %d policies", name, len(paths)), remark: noTarget, samples: []float64{rules}},
		{name: name + ": rules saved, 20 hosts a subnet", unit: "%", target: 95, floor: true, samples: saved(20)},
		{name: name + ": rules saved, 3 hosts a subnet", unit: "%", remark: noTarget, samples: saved(3)},
		{name: name + ": policies off their path", samples: []float64{strayed}},
		{name: name + ": mean stretch over the shortest path", unit: "hops", remark: noTarget, samples: []float64{stretch / policies}},
	}
}
