package neverworse

import (
	"fmt"
	"net/netip"
	"slices"

	"o2o/lab"
)

// internet stands for all gateways as the end of a way.
const internet = ""

// A way is the routers that OLSR must take packets through, from the first to the LAN of the router to, or to the Internet.
type way struct {
	to      string
	routers []string
}

func (w way) last() string { return w.routers[len(w.routers)-1] }

// A graph works out OLSR's routes on lossless links: by fewest hops, unless a router has a static route.
type graph struct {
	lab.Topology
	neighbours map[string][]string
}

// newGraph leaves out the link between the two routers of cut, if there are any.
func newGraph(t lab.Topology, cut []string) graph {
	g := graph{t, map[string][]string{}}
	link := func(a, b string) {
		if !slices.Contains(g.neighbours[a], b) && (!slices.Contains(cut, a) || !slices.Contains(cut, b)) {
			g.neighbours[a], g.neighbours[b] = append(g.neighbours[a], b), append(g.neighbours[b], a)
		}
	}
	for _, l := range t.Links {
		link(l.A, l.B)
	}
	for _, tunnel := range t.Tunnels {
		link(tunnel.A, tunnel.B)
	}
	return g
}

func (g graph) node(name string) *lab.NodeSpec {
	return &g.Nodes[slices.IndexFunc(g.Nodes, func(n lab.NodeSpec) bool { return n.Name == name })]
}

func (g graph) gateways() (names []string) {
	for _, n := range g.Nodes {
		if n.Uplink != nil {
			names = append(names, n.Name)
		}
	}
	return names
}

// hops returns each router's distance from the nearest of some routers.
func (g graph) hops(from ...string) map[string]int {
	hops := map[string]int{}
	for _, name := range from {
		hops[name] = 0
	}
	for queue := slices.Clone(from); len(queue) > 0; queue = queue[1:] {
		for _, next := range g.neighbours[queue[0]] {
			if _, seen := hops[next]; !seen {
				hops[next], queue = hops[queue[0]]+1, append(queue, next)
			}
		}
	}
	return hops
}

// walk fails unless there is exactly one way: where OLSR has a tie, the twins could differ by chance.
func (g graph) walk(from, to string) (way, error) {
	ends, prefix, goal := g.gateways(), defaultRoute(), "the Internet"
	if to != internet {
		ends, prefix, goal = []string{to}, g.node(to).LAN.Masked(), to
	}
	w, hops := way{to, []string{from}}, g.hops(ends...)
	for !slices.Contains(ends, w.last()) {
		at := w.last()
		next := slices.DeleteFunc(slices.Clone(g.neighbours[at]), func(n string) bool { return hops[n] != hops[at]-1 })
		for _, route := range g.node(at).Routes {
			if route.To == prefix {
				next = slices.DeleteFunc([]string{route.Via}, func(n string) bool { return !slices.Contains(g.neighbours[at], n) })
			}
		}
		if len(next) > 1 {
			return w, fmt.Errorf("%s has equal ways to %s, through %s and %s: break the tie with a static route", at, goal, next[0], next[1])
		}
		if len(next) == 0 || slices.Contains(w.routers, next[0]) {
			return w, fmt.Errorf("OLSR has no way from %s to %s", from, goal)
		}
		w.routers = append(w.routers, next[0])
	}
	return w, nil
}

func defaultRoute() netip.Prefix { return netip.PrefixFrom(netip.IPv4Unspecified(), 0) }

// entrance returns the gateway by which the replies come back to what has left by exit.
func (g graph) entrance(exit string) string {
	if g.node(exit).Uplink.NAT {
		return exit
	}
	gateways := g.gateways()
	return gateways[slices.IndexFunc(gateways, func(name string) bool { return !g.node(name).Uplink.NAT })]
}

// ways returns all that the clients' traffic takes.
func (g graph) ways() (ways []way, err error) {
	add := func(from, to string) way {
		w, walkErr := g.walk(from, to)
		if ways = append(ways, w); err == nil {
			err = walkErr
		}
		return w
	}
	for _, c := range g.Trial.Clients {
		home := g.node(c.Host).Router
		out := add(home, internet)
		if err != nil {
			return nil, err
		}
		for _, router := range add(g.entrance(out.last()), home).routers {
			add(router, internet) // for its ICMP errors
		}
		if c.Peer != "" {
			add(home, g.node(c.Peer).Router)
			add(g.node(c.Peer).Router, home)
		}
	}
	return ways, err
}

// roundWays returns the ways of each round.
func roundWays(t lab.Topology) (ways [rounds][]way, err error) {
	if ways[0], err = newGraph(t, nil).ways(); err != nil {
		return ways, err
	}
	if ways[1], err = newGraph(t, t.Trial.Cut).ways(); err != nil {
		return ways, fmt.Errorf("after the cut: %w", err)
	}
	return ways, nil
}
