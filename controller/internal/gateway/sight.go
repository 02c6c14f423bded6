package gateway

import (
	"slices"

	"o2o/controller/internal/mesh"
)

// sight holds what has been worked out, in one view, of the traffic that the connected routers see.
type sight struct {
	view    *mesh.View
	hidden  map[mesh.Node]int
	replies map[[2]mesh.Node]bool
}

func (g *Gateways) sight() *sight {
	if v := g.engine.View(); v != g.seen.view {
		g.seen = sight{v, map[mesh.Node]int{}, map[[2]mesh.Node]bool{}}
	}
	return &g.seen
}

// hiddenClients is a guess at the clients of a gateway that no connected router sees: one on each router that they could be on.
func (g *Gateways) hiddenClients(gateway mesh.Node) int {
	s := g.sight()
	v := s.view
	if _, known := s.hidden[gateway]; !known && !v.Steerable(gateway) {
		routers, seen := []mesh.Node{gateway}, map[mesh.Node]bool{gateway: true}
		for i := 0; i < len(routers); i++ {
			for _, l := range v.Into(routers[i]) {
				if !seen[l.From] && !v.Steerable(l.From) && slices.Contains(v.ToInternet().Next(l.From), routers[i]) {
					routers, seen[l.From] = append(routers, l.From), true
				}
			}
		}
		s.hidden[gateway] = len(routers)
	}
	return s.hidden[gateway]
}

// moreHidden returns by how many a gateway's hidden clients exceed those of OLSR's. A guess may keep a client on that, but never sends it away.
func (c *choice) moreHidden(gateway mesh.Node) int {
	usual := 0
	for _, end := range c.olsr.Ends {
		usual = max(usual, c.hiddenClients(end))
	}
	return max(0, c.hiddenClients(gateway)-usual)
}

// seesReplies reports whether OLSR is sure to take every gateway's replies to a packet through the router that has handed it over.
func (g *Gateways) seesReplies(p packet) bool {
	s := g.sight()
	v := s.view
	home, at := v.Home(p.key.Src), v.Node(p.At)
	if home == at || home == mesh.None {
		return true
	}
	key := [2]mesh.Node{home, at}
	if _, known := s.replies[key]; !known {
		s.replies[key] = len(v.TraceAll(v.To(home), v.Gateways(), func(n mesh.Node) mesh.Rule { return mesh.Rule{Asks: n == at} }).Ends) == 0
	}
	return s.replies[key]
}
