package islandtest

import (
	"net/netip"
	"slices"

	"golang.org/x/time/rate"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

const (
	fullSize = 1500
	// A router in emergency takes a steered packet with such a TTL to be looping.
	minLoopTTL, maxLoopTTL = 33, 44
	// Linux sends one host an ICMP error a second, in bursts of six.
	errorRate, errorBurst = 1, 6
)

// A Packet is one that was sent, with what has become of it and its copies.
type Packet struct {
	Deliveries []Delivery
	Crossed    [][2]int // each link, once for each copy
	Looped     bool
	Held       bool // at some time it has waited for a controller
}

// A Delivery is a packet leaving the mesh for a LAN or an uplink.
type Delivery struct {
	Header
	Path []int
}

// Path returns the routers that the packet has passed, or nil unless it was delivered exactly once.
func (p *Packet) Path() []int {
	if p == nil || len(p.Deliveries) != 1 {
		return nil
	}
	return p.Deliveries[0].Path
}

// End returns the router at which the packet was last delivered, or -1.
func (p *Packet) End() int {
	if p == nil || len(p.Deliveries) == 0 {
		return -1
	}
	path := p.Deliveries[len(p.Deliveries)-1].Path
	return path[len(path)-1]
}

// A hop is one copy of a packet, at the last router of its path.
type hop struct {
	datagram
	packet   *Packet
	path     []int
	port     uint32 // by which it has come into the switch
	from, to int    // by the frame's MACs; -1 for no router's
	via      int    // the gateway by which it has come from the Internet, or -1
	bytes    float64
	bulk     load
}

func (h hop) at() int { return h.path[len(h.path)-1] }

// count returns how many real packets it stands for.
func (h hop) count() uint64 { return max(1, uint64(h.bytes/fullSize+0.5)) }

// originate gives a packet to a router's kernel, from its LAN, its uplink or itself.
func (s *Sim) originate(n int, d datagram, bytes float64, bulk load) *Packet {
	h := hop{datagram: d, packet: &Packet{Crossed: make([][2]int, 0, 4)}, path: append(make([]int, 0, 8), n), via: -1, bytes: bytes, bulk: bulk}
	if s.mesh.Owner(d.Src) < 0 {
		h.via = n
	}
	if h.ttl = 64; d.Src == meshtest.Addr(n) {
		h.ttl++ // its own packets count no hop here
	}
	s.kernel(h)
	return h.packet
}

// route returns a router's next hop, or -1, and whether only the default route covers the address.
func (s *Sim) route(n int, dst netip.Addr) (next int, internet bool) {
	for prefix, next := range s.Routers[n].Routes {
		if prefix.Contains(dst) {
			return next, false
		}
	}
	if owner := s.mesh.Owner(dst); owner >= 0 {
		return s.towards(n, owner), false
	}
	return s.defaultRoute(n), true
}

// kernel forwards as a plain router does. What it sends by radio passes the switch, if there is one.
func (s *Sim) kernel(h hop) {
	n := h.at()
	next, internet := s.route(n, h.Dst)
	ends := next < 0 && (internet && s.isGateway(n) || s.mesh.Owner(h.Dst) == n)
	switch {
	case h.corrupt:
	case h.Dst == meshtest.Addr(n):
		s.deliver(h)
	case next < 0 && !ends, internet && s.Routers[n].Unreachable:
		s.complain(h, icmpUnreachable, codeNetwork)
	case h.ttl <= 1:
		h.packet.Looped = h.packet.Looped || len(slices.DeleteFunc(slices.Clone(h.path), func(x int) bool { return x != n })) > 2
		s.complain(h, icmpExpired, 0)
	case ends:
		s.deliver(h)
	case s.link(n, next).tunnel:
		h.ttl--
		s.cross(h, next)
	default:
		h.ttl, h.port, h.from, h.to = h.ttl-1, internalPort, n, next
		s.table(h)
	}
}

func (s *Sim) complain(h hop, kind, code uint8) {
	r := s.Routers[h.at()]
	if r.errors[h.Src] == nil {
		r.errors[h.Src] = rate.NewLimiter(errorRate, errorBurst)
	}
	if !h.isError() && (code == codeTooBig || r.errors[h.Src].AllowN(s.Now, 1)) {
		s.originate(r.n, h.complaint(meshtest.Addr(r.n), kind, code), smallSize, single)
	}
}

func (s *Sim) table(h hop) {
	r := s.Routers[h.at()]
	if owner := s.mesh.Owner(h.Dst); len(r.Table) == 0 || owner >= 0 && h.Dst == meshtest.Addr(owner) || h.port == radioPort && h.ttl <= 1 {
		s.normal(h)
		return
	}
	_, internet := s.route(r.n, h.Dst)
	x := r.lookUp(h.key(internet))
	switch {
	case x == nil:
		s.normal(h)
	case r.channel == nil && len(x.names) > 0 && h.ttl >= minLoopTTL && h.ttl <= maxLoopTTL:
		r.Wipe()
		s.normal(h)
	default:
		x.used, x.Packets, x.bytes = s.Now, x.Packets+h.count(), x.bytes+h.bytes
		s.act(h, x.actions, x.Cookie)
	}
}

func (s *Sim) act(h hop, actions []openflow.Action, cookie uint64) {
	r := s.Routers[h.at()]
	if len(actions) > 1 { // each copy has a path of its own
		h.path = slices.Clip(h.path)
	}
	for _, a := range actions {
		switch {
		case a.Type == openflow.ActionSetField:
			s.set(&h, a.Field)
		case a.Type == openflow.ActionGroup:
			if to, up := r.usable(openflow.Address(a.Target)); up && (h.port != radioPort || to != h.from) {
				s.relay(h, to)
			} else {
				s.normal(h)
			}
		case a.Type != openflow.ActionOutput:
			s.Fatalf("the simulator does not have the action %v", a)
		case a.Target == openflow.PortController && slices.ContainsFunc(actions, forwards):
			r.sample(h, cookie)
		case a.Target == openflow.PortController:
			r.ask(h, cookie)
		case a.Target == openflow.PortTable:
			s.table(h)
		case a.Target == openflow.PortNormal:
			s.normal(h)
		}
	}
}

func (s *Sim) set(h *hop, f openflow.Field) {
	switch f.ID {
	case openflow.FieldDSCP:
		h.DSCP = f.Value[0]
	case openflow.FieldIPv4Dst:
		dst, mask := h.Dst.As4(), uint64(1<<32-1)
		if f.Mask != nil {
			mask = number(f.Mask)
		}
		h.Dst = openflow.Address(uint32(number(f.Value)&mask | number(dst[:])&^mask))
	default:
		s.Fatalf("the simulator cannot set %v", f)
	}
}

// normal forwards a frame in the switch as OLSR would.
func (s *Sim) normal(h hop) {
	n := h.at()
	next, _ := s.route(n, h.Dst)
	switch l := s.links[[2]int{n, next}]; {
	case h.port == internalPort: // it leaves as it was addressed
		if l = s.links[[2]int{n, h.to}]; l != nil && !l.tunnel {
			s.cross(h, h.to)
		}
	case h.port != openflow.PortController && (h.port != radioPort || h.to != n):
	case l == nil || l.tunnel || s.Routers[n].Unreachable:
		s.kernel(h)
	default:
		s.relay(h, next)
	}
}

// relay sends a frame from the switch to a neighbour.
func (s *Sim) relay(h hop, to int) {
	switch {
	case h.port == internalPort: // the kernel has counted this hop
		s.cross(h, to)
	case h.ttl > 1:
		h.ttl--
		s.cross(h, to)
	default:
		s.kernel(h)
	}
}

func (s *Sim) cross(h hop, to int) {
	from := h.at()
	l := s.link(from, to)
	if !l.routed || l.broken || h.packet.Looped || !s.pass(&l.pipe, &h) {
		return
	}
	h.packet.Crossed = append(h.packet.Crossed, [2]int{from, to})
	if h.path = append(h.path, to); l.tunnel {
		s.kernel(h)
		return
	}
	s.Routers[from].bytes[0] += h.bytes
	s.Routers[to].bytes[1] += h.bytes
	h.port, h.from, h.to = radioPort, from, to
	s.table(h)
}
