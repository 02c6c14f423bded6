package bench

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"

	"o2o/lab"
	"o2o/ovs/openflow"
)

const (
	citySize     = 250
	cityGateways = 10
	// The size of Freifunk Leipzig.
	leipzigNodes, leipzigLinks = 210, 413
)

func cityAddr(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 0, 0, byte(n + 1)}) }
func cityHost(n int) netip.Addr { return netip.AddrFrom4([4]byte{10, 1, byte(n), 2}) }

// seededMesh returns a mesh as large as Leipzig's. Links join routers with near numbers, which makes paths long.
func seededMesh(rng *rand.Rand) (t lab.Topology) {
	name := func(n int) string { return fmt.Sprint("n", n) }
	for n := range leipzigNodes {
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: name(n)})
	}
	linked := map[[2]int]bool{}
	for i := 0; len(t.Links) < leipzigLinks; i++ {
		n := 1 + i%(leipzigNodes-1)
		if peer := n - 1 - rng.IntN(min(n, 24)); !linked[[2]int{n, peer}] {
			linked[[2]int{n, peer}] = true
			t.Links = append(t.Links, lab.Link{A: name(n), B: name(peer), Loss: lab.Loss(30 * rng.Float64())})
		}
	}
	return t
}

// city adds leaves to a mesh up to citySize routers, gives each a LAN, and makes some of them gateways.
func city(mesh lab.Topology, rng *rand.Rand) (lab.Topology, error) {
	routers := slices.DeleteFunc(slices.Clone(mesh.Nodes), func(n lab.NodeSpec) bool { return n.Kind == lab.Host || n.Kind == lab.Internet })
	if len(routers) > citySize {
		return lab.Topology{}, fmt.Errorf("the topology has %d routers; this benchmark takes at most %d", len(routers), citySize)
	}
	var t lab.Topology
	for _, l := range mesh.Links {
		t.Links = append(t.Links, lab.Link{A: l.A, B: l.B, Loss: l.Loss})
	}
	for n, rank := range rng.Perm(citySize) {
		spec := lab.NodeSpec{
			Name: fmt.Sprint("leaf", n), LAN: netip.PrefixFrom(cityHost(n).Prev(), 24),
			Radios: []lab.Radio{{Address: netip.PrefixFrom(cityAddr(n), 16)}},
		}
		if rank < cityGateways {
			spec.Uplink = &lab.Uplink{NAT: true}
		}
		if n < len(routers) {
			spec.Name = routers[n].Name
		} else {
			t.Links = append(t.Links, lab.Link{A: spec.Name, B: routers[rng.IntN(len(routers))].Name})
		}
		t.Nodes = append(t.Nodes, spec)
	}
	t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "internet", Kind: lab.Internet})
	return t, nil
}

const radioPort = 1

// A routerView is what an agent tells the controller of its surroundings.
type routerView struct {
	neighbours openflow.Neighbours
	exit       openflow.Exit
}

// cityViews returns that of each router: all neighbours are heard, all uplinks answer probes, and default routes go by lowest ETX.
func cityViews(t lab.Topology) []routerView {
	views, cost, number := make([]routerView, citySize), make([]float64, citySize), map[string]int{}
	for n, spec := range t.Nodes[:citySize] {
		if number[spec.Name], cost[n] = n, math.Inf(1); spec.Uplink != nil {
			views[n].exit.Uplink, cost[n] = openflow.UplinkUp, 0
		}
	}
	for round := range citySize {
		for _, l := range t.Links {
			etx := math.Pow(1-float64(l.Loss)/100, -2)
			for from, to := range map[int]int{number[l.A]: number[l.B], number[l.B]: number[l.A]} {
				if round == 0 {
					views[from].neighbours = append(views[from].neighbours, openflow.Neighbour{Addr: cityAddr(to), Port: radioPort, Up: true})
				}
				if cost[to]+etx < cost[from] {
					cost[from], views[from].exit.NextHop = cost[to]+etx, cityAddr(to)
				}
			}
		}
	}
	return views
}
