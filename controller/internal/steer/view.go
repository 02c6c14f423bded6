package steer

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
	// verdictLasts is how long a link stays dead after its router has stopped reporting on it.
	// The topology can list it for longer than the router has a route over it.
	verdictLasts = time.Minute
	// suspectFor is how long a router that one neighbour has lost is avoided, unless it speaks.
	suspectFor = 30 * time.Second
)

// A verdict is what a router's agent says about one neighbour address.
type verdict struct {
	up, heard bool
	since     time.Time
	expires   time.Time // zero while the agent still lists the neighbour
}

func (r *router) suspected(now time.Time) bool { return now.Sub(r.doubted) < suspectFor }

func (r *router) lost(addr netip.Addr) bool {
	v, ok := r.neighbours[addr]
	return ok && !v.up
}

func (c *Core) setNeighbours(r *router, list openflow.Neighbours) {
	before := r.neighbours
	r.neighbours = make(map[netip.Addr]verdict, len(list))
	failed := false
	for _, n := range list {
		v, known := before[n.Addr]
		if !known || v.up != n.Up {
			v.since = c.now
			failed = failed || !n.Up
			c.noteVerdict(r, n, known)
		}
		r.neighbours[n.Addr] = verdict{up: n.Up, heard: n.Port != 0, since: v.since}
	}
	for addr, v := range before {
		// The room is that of one full report, so that changing reports cannot pile verdicts up.
		if _, listed := r.neighbours[addr]; !listed && !v.up && len(r.neighbours) < 1<<13 {
			v.expires = cmp.Or(v.expires, c.now.Add(verdictLasts))
			r.neighbours[addr] = v
		}
	}
	if failed { // these cannot wait for their turn
		for _, f := range r.flowList() {
			c.review(f)
		}
	}
}

func (c *Core) noteVerdict(r *router, n openflow.Neighbour, known bool) {
	log := c.log.WithFields(logrus.Fields{"router": r.addr, "neighbour": n.Addr})
	switch {
	case !n.Up:
		log.Warn("link down")
		if peer := c.view().router(c.topology.Node(n.Addr)); peer != nil {
			peer.doubted = c.now
			peer.send(0, openflow.EchoRequest{})
		}
	case known:
		log.Info("link up")
	default:
		return
	}
	c.changed()
}

func (c *Core) expireVerdicts(r *router) {
	for addr, v := range r.neighbours {
		if !v.expires.IsZero() && c.now.After(v.expires) {
			delete(r.neighbours, addr)
			c.changed()
		}
	}
}

// view is the mesh with the routers' own reports.
type view struct {
	*mesh.View
	routers []*router // by node
}

func (v *view) router(n mesh.Node) *router {
	if n == mesh.None {
		return nil
	}
	return v.routers[n]
}

func (c *Core) view() *view {
	if c.cached != nil {
		return c.cached
	}
	v := &view{View: mesh.NewView(c.topology), routers: make([]*router, c.topology.Len())}
	for _, addr := range slices.SortedFunc(maps.Keys(c.routers), netip.Addr.Compare) {
		if r, n := c.routers[addr], v.Node(addr); n != mesh.None && (v.routers[n] == nil || !v.routers[n].ready) {
			v.routers[n] = r
		}
	}
	for i, r := range v.routers {
		if r == nil {
			continue
		}
		if r.steerable() {
			v.MarkSteerable(mesh.Node(i))
		}
		for addr, said := range r.neighbours {
			peer := v.Node(addr)
			if said.up || peer == mesh.None || v.address(mesh.Node(i), peer).IsValid() {
				continue
			}
			v.MarkDead(mesh.Node(i), peer)
			other := v.routers[peer]
			if c.now.Sub(said.since) < suspectFor && (other == nil || other.conn == nil || other.suspected(c.now)) {
				v.MarkSuspect(peer)
			}
		}
	}
	for _, addr := range c.frail {
		if n := v.Node(addr); n != mesh.None {
			v.MarkFrail(n)
		}
	}
	for _, addr := range c.banned {
		if n := v.Node(addr); n != mesh.None {
			v.MarkBanned(n)
		}
	}
	c.cached = v
	return v
}

// address returns the address by which a hybrid router should name its neighbour, or the zero Addr
// if the link is dead. A router with several radios answers ARP only for the address of the one asked.
func (v *view) address(from, to mesh.Node) netip.Addr {
	r, candidates := v.routers[from], v.Addrs(to)
	named := v.Interface(from, to)
	if r.neighbours[named].up {
		return named
	}
	silent := false
	for _, addr := range candidates {
		said := r.neighbours[addr]
		if said.up {
			return addr
		}
		silent = silent || said.heard
	}
	if named.IsValid() {
		candidates = []netip.Addr{named}
	}
	// Nothing is known. The two ends of a link are most likely to share a subnet.
	var best netip.Addr
	longest := -1
	for _, addr := range candidates {
		if common := ipv4.CommonBits(addr, v.Addrs(from)); !silent && !r.lost(addr) && common > longest {
			best, longest = addr, common
		}
	}
	return best
}
