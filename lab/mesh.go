package lab

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

// olsrdHello is olsrd's default. The lab's own would flood a mesh of real size.
const olsrdHello = 2 * time.Second

// Import says how a real mesh becomes a lab. The zero value makes all routers hybrid and all links perfect.
type Import struct {
	// Legacy is the share of routers, from 0 to 1, that have no agent. Seed picks them. With the
	// same seed, a router that is hybrid at one share is hybrid at every smaller one.
	Legacy float64
	Seed   uint64
	// Loss turns link quality into loss.
	Loss bool
	// Controller names the router on which the agents expect a controller. The default is the most central one.
	Controller string
}

func (how Import) topology(m mesh) (Topology, error) {
	if !(how.Legacy >= 0 && how.Legacy <= 1) {
		return Topology{}, fmt.Errorf("the share of legacy routers, %v, must be from 0 to 1", how.Legacy)
	}
	t := Topology{Hello: olsrdHello, Nodes: how.nodes(m.routers), Links: how.links(m)}
	resolved, err := t.resolve()
	if err != nil {
		return Topology{}, err
	}
	name := cmp.Or(how.Controller, t.Centre())
	at := slices.IndexFunc(m.routers, func(r meshRouter) bool { return r.name == name })
	if at < 0 {
		return Topology{}, fmt.Errorf("there is no router %q for the controller; the most central one is %s", name, t.Centre())
	}
	// The caller can then tell which router it is, also if the lab gave out the addresses.
	t.Nodes[at].Radios = []Radio{{Address: resolved.Nodes[at].Radios[0].Address}}
	t.Options = map[string]string{"controller": t.Nodes[at].Radios[0].Address.Addr().String()}
	return t, nil
}

func (how Import) nodes(routers []meshRouter) (nodes []NodeSpec) {
	legacy := int(math.Round(how.Legacy * float64(len(routers))))
	for i, rank := range rand.New(rand.NewPCG(how.Seed, 0)).Perm(len(routers)) {
		r := routers[i]
		n := NodeSpec{Name: r.name, Kind: Hybrid}
		if rank < legacy {
			n.Kind = Legacy
		}
		if r.address.IsValid() {
			n.Radios = []Radio{{Address: netip.PrefixFrom(r.address, 32)}}
		}
		if r.gateway {
			n.Uplink = &Uplink{NAT: true}
		}
		nodes = append(nodes, n)
	}
	if slices.ContainsFunc(routers, func(r meshRouter) bool { return r.gateway }) {
		nodes = append(nodes, NodeSpec{Name: "internet", Kind: Internet})
	}
	return nodes
}

// links keeps the best link between two routers.
func (how Import) links(m mesh) (links []Link) {
	index := map[[2]int]int{}
	for _, l := range m.links {
		link := Link{A: m.routers[l.a].name, B: m.routers[l.b].name}
		if how.Loss { // the same in both directions, and such that OLSR measures the file's ETX
			link.Loss = Loss(100 * (1 - math.Sqrt(l.quality)))
		}
		ends := [2]int{min(l.a, l.b), max(l.a, l.b)}
		if i, listed := index[ends]; listed {
			links[i].Loss = min(links[i].Loss, link.Loss)
		} else {
			index[ends], links = len(links), append(links, link)
		}
	}
	return links
}

// neighbours lists, for each node, the nodes that it hears. All are indexes into t.Nodes.
func (t Topology) neighbours() [][]int {
	index := map[string]int{}
	for i, n := range t.Nodes {
		index[n.Name] = i
	}
	heard := make([][]int, len(t.Nodes))
	for _, l := range t.Links {
		if a, b := index[l.A], index[l.B]; l.Loss < 100 {
			heard[a], heard[b] = append(heard[a], b), append(heard[b], a)
		}
	}
	for _, tunnel := range t.Tunnels {
		a, b := index[tunnel.A], index[tunnel.B]
		heard[a], heard[b] = append(heard[a], b), append(heard[b], a)
	}
	return heard
}

// reach returns the nodes that links lead to from one, that one first, and the sum of their distances in hops.
func reach(neighbours [][]int, from int) (nodes []int, hops int) {
	rank := make([]int, len(neighbours)) // the distance plus one
	nodes, rank[from] = []int{from}, 1
	for i := 0; i < len(nodes); i++ {
		for _, next := range neighbours[nodes[i]] {
			if rank[next] == 0 {
				nodes, rank[next], hops = append(nodes, next), rank[nodes[i]]+1, hops+rank[nodes[i]]
			}
		}
	}
	return nodes, hops
}

// Partitions returns the groups of routers that links connect, the largest first, as indexes into t.Nodes.
func (t Topology) Partitions() (parts [][]int) {
	neighbours, seen := t.neighbours(), make([]bool, len(t.Nodes))
	for i, n := range t.Nodes {
		if seen[i] || n.Kind == Host || n.Kind == Internet {
			continue
		}
		part, _ := reach(neighbours, i)
		for _, member := range part {
			seen[member] = true
		}
		parts = append(parts, part)
	}
	slices.SortStableFunc(parts, func(a, b []int) int { return len(b) - len(a) })
	return parts
}

// Centre names the router of the largest partition that is fewest hops from the others.
func (t Topology) Centre() (name string) {
	neighbours, least := t.neighbours(), math.MaxInt
	for _, i := range t.Partitions()[0] {
		if _, hops := reach(neighbours, i); hops < least {
			name, least = t.Nodes[i].Name, hops
		}
	}
	return name
}

// ControllerNode names the router whose address the topology gives all agents as their controller, if it states both.
func (t Topology) ControllerNode() string {
	for _, n := range t.Nodes {
		if slices.ContainsFunc(n.Radios, func(r Radio) bool { return r.Address.Addr().String() == t.Options["controller"] }) {
			return n.Name
		}
	}
	return ""
}
