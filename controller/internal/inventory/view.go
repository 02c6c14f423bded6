package inventory

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/mesh"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	// verdictLasts is how long a link stays down after its router has stopped reporting on it.
	// The topology can list it for longer than the router has a route over it.
	verdictLasts = time.Minute
	// suspectFor is how long a router that one neighbour has lost is avoided, unless it speaks.
	suspectFor = 30 * time.Second
	// maxNeighbours bounds what is read of a router's list, and what is kept of earlier ones.
	maxNeighbours = 1024
)

// A verdict is what a router's agent says about one neighbour address.
type verdict struct {
	up      bool
	port    uint16 // 0 if it was never heard, so that its silence means nothing
	since   time.Time
	expires time.Time // zero while the agent still lists the neighbour
}

func (v verdict) lost() bool { return !v.up && v.port != 0 }

func (r *Router) suspected(now time.Time) bool { return now.Sub(r.doubted) < suspectFor }

func (i *Inventory) setNeighbours(r *Router, list openflow.Neighbours) {
	before, v := r.neighbours, i.View()
	r.neighbours = make(map[netip.Addr]verdict, min(len(list), maxNeighbours))
	for _, n := range list[:min(len(list), maxNeighbours)] {
		was, known := before[n.Addr]
		// An agent that has restarted, or has dropped the neighbour for a while, has not heard it either.
		now := verdict{up: n.Up, port: cmp.Or(n.Port, was.port), since: was.since}
		if !known || was.up != n.Up {
			now.since = i.Now
			// A router's word counts only for its own links.
			if at, peer := v.Node(r.Addr), v.Node(n.Addr); at != mesh.None && !v.Banned(at) && v.ETX(at, peer) > 0 {
				i.noteVerdict(r, n.Addr, was, now)
			}
		}
		r.neighbours[n.Addr] = now
	}
	for addr, was := range before {
		if _, listed := r.neighbours[addr]; !listed && !was.up && len(r.neighbours) < 2*maxNeighbours {
			was.expires = cmp.Or(was.expires, i.Now.Add(verdictLasts))
			r.neighbours[addr] = was
		}
	}
}

func (i *Inventory) noteVerdict(r *Router, neighbour netip.Addr, was, now verdict) {
	log := i.log.WithFields(logrus.Fields{"router": r.Addr, "neighbour": neighbour})
	switch {
	case now.lost():
		log.Warn("link down")
		i.Alarmed = append(i.Alarmed, r.Addr)
		if peer := i.byNode[i.topology.Node(neighbour)]; peer != nil {
			peer.doubted = i.Now
			i.Send(peer.Addr, 0, openflow.EchoRequest{})
		}
	case was.lost():
		log.Info("link up")
	case now.up && was.since.IsZero() && len(i.topology.Addrs(i.topology.Node(neighbour))) == 1:
		return // the view took it for granted
	}
	i.view = nil
}

func (i *Inventory) expireVerdicts(r *Router) {
	for addr, v := range r.neighbours {
		if !v.expires.IsZero() && i.Now.After(v.expires) {
			delete(r.neighbours, addr)
			i.view = nil
		}
	}
}

// Shun names the routers that paths avoid if they can, and those that they never use.
func (i *Inventory) Shun(frail, banned []netip.Addr) {
	if !slices.Equal(frail, i.frail) || !slices.Equal(banned, i.banned) {
		i.frail, i.banned, i.view = frail, banned, nil
	}
}

type distrust struct{ from, next, to netip.Addr }

// Distrust keeps the traffic for one router, or with the zero Addr for the Internet, from being steered over a link for a time.
func (i *Inventory) Distrust(from, next, to netip.Addr, until time.Time) {
	i.distrusted[distrust{from, next, to}], i.view = until, nil
}

// View returns the mesh with the routers' own reports. It returns another pointer after any change.
func (i *Inventory) View() *mesh.View {
	if i.view != nil {
		return i.view
	}
	v := mesh.NewView(i.topology)
	i.view, i.byNode, v.Stale = v, make([]*Router, v.Len()), i.stale()
	for _, addr := range slices.SortedFunc(maps.Keys(i.routers), netip.Addr.Compare) {
		if n := v.Node(addr); n != mesh.None && (i.byNode[n] == nil || !i.byNode[n].ready) {
			i.byNode[n] = i.routers[addr]
		}
	}
	for _, addr := range i.frail {
		v.Mark(v.Node(addr), mesh.Frail)
	}
	for _, addr := range i.banned {
		v.Mark(v.Node(addr), mesh.Banned)
	}
	for d := range i.distrusted {
		if to := v.Node(d.to); to != mesh.None || !d.to.IsValid() {
			v.MarkDistrusted(mesh.Step{From: v.Node(d.from), To: v.Node(d.next)}, to)
		}
	}
	for n, r := range i.byNode {
		if r != nil && r.ready && !r.Slow {
			v.Mark(mesh.Node(n), mesh.Steerable)
		}
		if r != nil && !v.Banned(mesh.Node(n)) {
			i.markLinks(v, mesh.Node(n), r)
		}
	}
	return v
}

func (i *Inventory) markLinks(v *mesh.View, n mesh.Node, r *Router) {
	if next := v.Node(r.Exit.NextHop); next != mesh.None && v.ETX(n, next) > 0 {
		v.MarkDefault(n, next)
	}
	for addr, said := range r.neighbours {
		peer := v.Node(addr)
		if said.up || v.ETX(n, peer) == 0 || i.Neighbour(n, peer).IsValid() {
			continue
		}
		// Another of its addresses may be at the end of a tunnel, which OLSR then uses.
		if !said.lost() || slices.ContainsFunc(v.Addrs(peer), func(a netip.Addr) bool { return a == v.Interface(n, peer) && r.neighbours[a].port == 0 }) {
			v.MarkUnowned(mesh.Step{From: n, To: peer})
			continue
		}
		v.MarkDead(n, peer)
		if other := i.byNode[peer]; i.Now.Sub(said.since) < suspectFor && (other == nil || other.conn == nil || other.suspected(i.Now)) {
			v.Mark(peer, mesh.Suspect)
		}
	}
}

func (i *Inventory) at(n mesh.Node) *Router {
	i.View()
	if n == mesh.None {
		return nil
	}
	return i.byNode[n]
}

// Router returns the address under which a node is connected, or the zero Addr if it is not.
func (i *Inventory) Router(n mesh.Node) netip.Addr {
	if r := i.at(n); r != nil && r.ready {
		return r.Addr
	}
	return netip.Addr{}
}

// Neighbour returns the address by which a hybrid router should name its neighbour, or the zero Addr if its switch
// cannot reach it. A router with several radios answers ARP only for the address of the one asked.
func (i *Inventory) Neighbour(from, to mesh.Node) netip.Addr {
	r, v := i.at(from), i.View()
	if r == nil || to == mesh.None {
		return netip.Addr{}
	}
	candidates, named := v.Addrs(to), v.Interface(from, to)
	if r.neighbours[named].up {
		return named
	}
	silent := false
	for _, addr := range candidates {
		said := r.neighbours[addr]
		if said.up {
			return addr
		}
		silent = silent || said.lost()
	}
	if named.IsValid() {
		candidates = []netip.Addr{named}
	}
	// Nothing is known. The two ends of a link are most likely to share a subnet.
	var best netip.Addr
	longest := -1
	for _, addr := range candidates {
		_, tried := r.neighbours[addr]
		if common := ipv4.CommonBits(addr, v.Addrs(from)); !silent && !tried && common > longest {
			best, longest = addr, common
		}
	}
	return best
}

// Port returns the radio on which a router's agent hears a neighbour now, or 0.
func (i *Inventory) Port(from, to mesh.Node) uint32 {
	if r := i.at(from); r != nil {
		if said := r.neighbours[i.Neighbour(from, to)]; said.up {
			return uint32(said.port)
		}
	}
	return 0
}

// Silent reports whether a connected router has lost the neighbour with an address. It needs no topology.
func (i *Inventory) Silent(router, neighbour netip.Addr) bool {
	return i.routers[router] != nil && i.routers[router].neighbours[neighbour].lost()
}
