package core

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"o2o/internal/olsr/wire"
)

// Route is the way to one prefix.
type Route struct {
	Prefix    netip.Prefix
	Gateway   netip.Addr
	Interface string
	Cost      Cost
	Hops      int
}

// path is a way to the router with the main address to.
type path struct {
	to    netip.Addr
	cost  Cost
	hops  int
	first *link
}

// comparePaths is a total order, so that equal costs never leave a choice to
// chance. Between gateways it decides as olsrd does.
func comparePaths(a, b path) int {
	if c := cmp.Or(cmp.Compare(a.cost, b.cost), cmp.Compare(a.hops, b.hops)); c != 0 {
		return c
	}
	return cmp.Or(a.to.Compare(b.to), a.first.main.Compare(b.first.main))
}

// shortestPaths is Dijkstra's algorithm. As in olsrd, an edge counts only while
// both ends announce it, which disarms the TC of a router that has died.
func (r *Router) shortestPaths() map[netip.Addr]path {
	best := make(map[netip.Addr]path, len(r.origins))
	var frontier []path // cheapest last
	offer := func(p path) {
		if old, ok := best[p.to]; !ok || comparePaths(p, old) < 0 {
			best[p.to] = p
			i, _ := slices.BinarySearchFunc(frontier, p, func(a, b path) int { return comparePaths(b, a) })
			frontier = slices.Insert(frontier, i, p)
		}
	}
	for a, l := range r.neighbours() {
		// olsrd also waits for a neighbour's first TC, which would only slow a lab's start.
		if o := r.origins[a]; o == nil || len(o.edges) == 0 || r.announces(a, r.main) {
			offer(path{to: a, cost: l.cost(), hops: 1, first: l})
		}
	}
	for len(frontier) > 0 {
		p := frontier[len(frontier)-1]
		frontier = frontier[:len(frontier)-1]
		o := r.origins[p.to]
		if o == nil || best[p.to] != p {
			continue
		}
		for a, e := range o.edges {
			if cost := linkCost(e.lq, e.nlq); cost < Broken && !r.isLocal(a) && r.announces(a, p.to) {
				offer(path{to: a, cost: p.cost + cost, hops: p.hops + 1, first: p.first})
			}
		}
	}
	return best
}

func (r *Router) announces(from, to netip.Addr) bool {
	if from == r.main {
		return slices.ContainsFunc(r.advertised, func(n wire.Neighbour) bool { return n.Addr == to })
	}
	o := r.origins[from]
	if o == nil {
		return false
	}
	_, ok := o.edges[to]
	return ok
}

// routingTable gives each address and network the best path to a router that
// has it, and leaves out our own.
func (r *Router) routingTable() []Route {
	best := make(map[netip.Prefix]path, len(r.routes))
	offer := func(dst netip.Prefix, p path) {
		if old, ok := best[dst]; !ok || comparePaths(p, old) < 0 {
			best[dst] = p
		}
	}
	for a, p := range r.paths {
		offer(host(a), p)
		if o := r.origins[a]; o != nil {
			for _, alias := range o.aliases {
				offer(host(alias), p)
			}
			for network := range o.networks {
				offer(network, p)
			}
		}
	}
	for _, l := range r.links {
		if p, ok := r.paths[l.main]; ok && l.cost() < Broken {
			offer(host(l.remote), p)
		}
	}
	for _, own := range r.cfg.HNA {
		delete(best, own)
	}
	for _, in := range r.interfaces {
		delete(best, host(in.Addr))
	}
	routes := make([]Route, 0, len(best))
	for _, dst := range slices.SortedFunc(maps.Keys(best), netip.Prefix.Compare) {
		p := best[dst]
		routes = append(routes, Route{Prefix: dst, Gateway: p.first.remote, Interface: p.first.local.Name, Cost: p.cost, Hops: p.hops})
	}
	return routes
}

func host(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }
