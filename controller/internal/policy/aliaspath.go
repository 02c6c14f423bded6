package policy

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/mesh"
)

// maxEndings bounds the aliases that end at one router. Their probes stay well within an agent's default packet_in_rate.
const maxEndings = 128

// An aliasPath is all that it takes to carry one alias across the mesh as it is now.
type aliasPath struct {
	alias           netip.Prefix
	ingress, egress netip.Addr
	next            netip.Addr // the ingress's neighbour
	source          netip.Addr // of its probes, so that firewalls treat them as they do the traffic
	hops, radios    int
	relays          [][2]netip.Addr  // each hybrid router of the core, and its neighbour
	steps           [][]compile.Rule // from the egress backwards
	routes          []Route          // likewise
}

// sameRules compares two aliasPaths of one alias, either of which may be nil.
func (c *aliasPath) sameRules(o *aliasPath) bool {
	return c != nil && o != nil && c.egress == o.egress && slices.Equal(c.relays, o.relays)
}

// entryRules turn a policy's traffic onto an aliasPath.
func entryRules(p Policy, depth int, c *aliasPath) []compile.Rule {
	traffic := compile.Policy{Source: p.Source, Destination: p.Destination, Protocol: p.Protocol, Ports: p.Ports, SourcePorts: p.SourcePorts, Depth: depth}
	return traffic.Ingress(c.ingress, c.alias, c.next)
}

// locate finds a policy's path in the mesh.
func (p *planner) locate(policy Policy) (nodes []mesh.Node, err error) {
	for i, addr := range policy.Path {
		n := p.view.Node(addr)
		switch {
		case n == mesh.None:
			return nil, fmt.Errorf("the topology has no router %s", addr)
		case slices.Contains(nodes, n):
			return nil, refuse("%s and %s are the same router", policy.Path[slices.Index(nodes, n)], addr)
		case p.routers[n].banned:
			return nil, fmt.Errorf("%s is in quarantine", addr)
		case i > 0 && !p.link(nodes[i-1], n).exists:
			return nil, fmt.Errorf("the topology has no link from %s to %s", policy.Path[i-1], addr)
		case i > 0 && p.link(nodes[i-1], n).dead:
			return nil, fmt.Errorf("the link from %s to %s is down", policy.Path[i-1], addr)
		}
		nodes = append(nodes, n)
	}
	return nodes, cmp.Or(p.checkEdge(edge{nodes[0], policy.Source}), p.checkEdge(edge{nodes[len(nodes)-1], policy.Destination}))
}

// An edge is one end of a path, with the policy's network there.
type edge struct {
	node    mesh.Node
	network netip.Prefix
}

// checkEdge insists that a path begins and ends where its networks are. No packet can then meet an
// ingress twice, and every ICMP error comes back through it.
func (p *planner) checkEdge(e edge) error {
	if _, known := p.edges[e]; !known {
		p.edges[e] = p.checkOwner(e.node, e.network)
	}
	switch r := p.routers[e.node]; {
	case p.edges[e] != nil:
		return p.edges[e]
	case !r.at.IsValid():
		return fmt.Errorf("%s is not connected; both ends of a path must be hybrid routers", p.view.ID(e.node))
	case !r.masks:
		return refuse("the agent of %s cannot rewrite prefixes; upgrade it", r.at)
	}
	return nil
}

// chart works out the rules and the static routes of an alias.
func (p *planner) chart(a Alias, nodes []mesh.Node, source netip.Addr) (*aliasPath, error) {
	const maxRadios = 32
	last := len(nodes) - 1
	c := &aliasPath{
		alias: a.Prefix, ingress: p.routers[nodes[0]].at, egress: p.routers[nodes[last]].at, source: source,
		hops: last, radios: min(len(p.view.Addrs(nodes[0])), maxRadios),
	}
	if p.endings[c.egress] >= maxEndings {
		return nil, refuse("%d aliases end at %s, which is the limit", maxEndings, c.egress)
	}
	c.steps = [][]compile.Rule{compile.AliasEgress(c.egress, a.Prefix, a.Destination, p.aliasIdle())}
	for i := last - 1; i >= 0; i-- {
		at := p.routers[nodes[i]].at
		if !at.IsValid() {
			route, err := p.staticRoute(a, nodes[i], nodes[i+1])
			c.routes = append(c.routes, route)
			if err != nil {
				return nil, err
			}
			continue
		}
		c.next = p.link(nodes[i], nodes[i+1]).neighbour
		if !c.next.IsValid() {
			return nil, fmt.Errorf("the link from %s to %s is down", at, p.view.ID(nodes[i+1]))
		}
		if i > 0 {
			c.relays = append(c.relays, [2]netip.Addr{at, c.next})
			c.steps = append(c.steps, []compile.Rule{compile.AliasRelay(at, a.Prefix, p.aliasIdle(), c.next)})
		}
	}
	return c, nil
}

// staticRoute holds a legacy router to its budget: the paper's equation 3.
func (p *planner) staticRoute(a Alias, n, next mesh.Node) (Route, error) {
	id := p.view.ID(n)
	r := Route{Router: id, Via: p.link(n, next).via, Alias: a.Prefix, Legacy: p.legacy(p.view.Addrs(n))}
	switch {
	case slices.Contains(a.Routers, id):
	case p.routers[n].table > 0:
		return r, fmt.Errorf("%s has lost the controller", id)
	case p.early:
		return r, errStarting
	case p.olsrRoutes+p.static[id] >= r.MaxRoutes:
		return r, refuse("%s may have %d routes: the mesh gives it %d, other aliases %d, and it needs 1 more", id, r.MaxRoutes, p.olsrRoutes, p.static[id])
	}
	return r, nil
}
