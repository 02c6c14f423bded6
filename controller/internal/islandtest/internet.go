package islandtest

import (
	"net/netip"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

// Discard is a UDP port on which servers do not answer.
const Discard = 9

// An Uplink is a gateway's way to the Internet. Its gateway announces it whatever state it is in.
type Uplink struct {
	NAT bool
	// Dead has it lose everything. With Rejects, the provider answers everything with an ICMP error.
	Dead, Rejects bool
	// Blocks, if set, says which packets it drops.
	Blocks func(Header) bool
	// Loss is the share of packets that it loses each way, and Capacity its bit/s each way, or 0.
	Loss, Capacity float64
	// Private has it reach private addresses outside the mesh.
	Private bool
	// Tracked has its agent probe it, and tell the controller.
	Tracked bool

	up, down pipe
	state    openflow.UplinkState
	misses   int
}

// track runs once a second.
func (u *Uplink) track() {
	if u.misses++; !u.Dead && !u.Rejects {
		u.state, u.misses = openflow.UplinkUp, 0
	} else if u.misses >= 2 {
		u.state = openflow.UplinkDown
	}
}

// A session is a connection as its server sees it.
type session struct {
	Header
	public netip.Addr
}

// Server returns the address of a server on the Internet.
func Server(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{198, 51, byte(100 + n/250), byte(1 + n%250)})
}

// Public returns a NAT gateway's address on the Internet.
func Public(gateway int) netip.Addr {
	return netip.AddrFrom4([4]byte{192, 0, byte(2 + gateway/250), byte(1 + gateway%250)})
}

func (s *Sim) public(gateway int, client netip.Addr) netip.Addr {
	if gateway >= 0 && s.Routers[gateway].Uplink.NAT {
		return Public(gateway)
	}
	return client
}

// flowOf returns the flow that sends packets with this header, or nil.
func (s *Sim) flowOf(h Header) *Flow {
	h.DSCP = 0
	return s.byHeader[h]
}

// deliver takes a packet out of the mesh.
func (s *Sim) deliver(h hop) {
	r := s.Routers[h.at()]
	h.packet.Deliveries = append(h.packet.Deliveries, Delivery{h.Header, h.path})
	sender, receiver := s.flowOf(h.Header), s.flowOf(h.Reversed())
	switch {
	case s.mesh.Owner(h.Dst) < 0:
		s.leave(h)
	case h.isError():
		if f := s.flowOf(h.quoted()); f != nil {
			f.Refused++
		}
	case receiver != nil && r.LANMTU > 0 && h.bytes >= fullSize && !receiver.shrunk:
		s.complain(h, icmpUnreachable, codeTooBig)
	case receiver != nil && !receiver.oneWay && (sender == nil || sender.oneWay):
		receiver.receive(h)
	case sender != nil && !sender.oneWay:
		s.serve(h, -1)
	case sender != nil:
		sender.Delivered += h.bytes
	case h.Dst == meshtest.Addr(r.n) && h.Proto != TCP && h.Proto != UDP && h.Proto != ICMP:
		s.complain(h, icmpUnreachable, codeProtocol)
	}
}

// through takes a packet through one direction of an uplink.
func (s *Sim) through(u *Uplink, p *pipe, h *hop) bool {
	p.capacity = u.Capacity
	if u.Loss > 0 && h.bulk == single && s.luck.Float64() < u.Loss {
		return false
	}
	if h.bulk != single {
		h.bytes *= 1 - u.Loss
	}
	return s.pass(p, h)
}

func (s *Sim) leave(h hop) {
	gateway := h.at()
	switch u := &s.Routers[gateway].Uplink; {
	case u.Dead || u.Blocks != nil && u.Blocks(h.Header) || h.Dst.IsPrivate() && !u.Private || !s.through(u, &u.up, &h):
	case h.isError():
		// It reaches the sender only through the NAT that knows the connection.
		if f := s.flowOf(h.quoted().Reversed()); f != nil && h.code == codeTooBig && s.public(gateway, f.Src) == f.Public {
			f.shrunk = true
		}
	case u.Rejects:
		s.originate(gateway, h.complaint(netip.AddrFrom4([4]byte{192, 0, 0, 1}), icmpUnreachable, codeNetwork), smallSize, single)
	default:
		s.serve(h, gateway)
	}
}

// serve has a server take a packet, on the Internet behind a gateway or, with -1, on a LAN.
func (s *Sim) serve(h hop, gateway int) {
	f, reply := s.flowOf(h.Header), hop{datagram: datagram{Header: h.Reversed(), flags: flagACK}, bytes: smallSize}
	id := session{reply.Header, s.public(gateway, h.Src)}
	switch {
	case h.Proto == TCP && h.flags&(flagSYN|flagACK) == flagSYN:
		s.sessions[id], reply.flags = true, flagSYN|flagACK
	case h.Proto == TCP && !s.sessions[id]:
		reply.flags = flagRST
	case h.Proto == TCP && h.flags&flagPSH == 0:
		return
	case h.Proto == ICMP && h.kind == icmpEcho:
		reply.kind, reply.serial = icmpEchoReply, h.serial
	case h.Proto != TCP && h.Proto != UDP:
		return
	}
	if f != nil && reply.flags == flagACK {
		f.Delivered += h.bytes
		if f.due > 0 {
			reply.bytes, reply.bulk, f.due = max(f.due, smallSize), elastic, 0
		}
	}
	if h.Proto == UDP && h.DstPort == Discard {
		return
	}
	if u := &s.Routers[h.at()].Uplink; gateway >= 0 && !s.through(u, &u.down, &reply) {
		return
	}
	if p := s.originate(h.at(), reply.datagram, reply.bytes, reply.bulk); f != nil {
		f.Reply = p
	}
}
