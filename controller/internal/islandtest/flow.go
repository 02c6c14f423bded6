package islandtest

import (
	"net/netip"
	"slices"
	"time"
)

// smallSize is that of a packet with no data to speak of.
const smallSize = 100

// A Flow is a client's connection, series of datagrams or pings. It is quiet unless it has a Rate or a Demand,
// but TCP repeats an unanswered SYN after 1, 3, 7 s and so on. A source port of 0 becomes a new one.
type Flow struct {
	Header
	From int
	// Rate is what it sends come what may, and Demand what it downloads if the way has room, in bit/s.
	Rate, Demand float64

	// Latest is its last packet, and Reply the last that its server has sent.
	Latest, Reply *Packet
	// Answered is when the first reply came, and Heard the last. They are zero until then.
	Began, Answered, Heard time.Time
	// Gateway is the one that the first reply came by, or -1, and Public the address that the server saw then.
	Gateway int
	Public  netip.Addr
	// Resets counts the connections that it has lost, and Refused the ICMP errors that it has got.
	// A flow from Start opens a new connection after a reset, and one from Open has ended.
	Resets, Refused int
	// Delivered and Received count the bytes that have arrived, each way.
	Delivered, Received float64

	sim             *Sim
	oneWay, reopens bool
	open, shrunk    bool
	sent            uint16
	ticked, retry   time.Time
	speed, due      float64 // of its download: bit/s, and the bytes of the next reply
}

// Send sends one packet from a router's LAN or uplink: a SYN, a datagram or a first ping. Only the Internet answers it.
// If it is handed to the controller, it goes on with Settle.
func (s *Sim) Send(from int, h Header) *Packet {
	return s.originate(from, firstPacket(h), smallSize, single)
}

func firstPacket(h Header) datagram {
	d := datagram{Header: h, flags: flagSYN, serial: 1}
	if h.Proto == ICMP {
		d.kind = icmpEcho
	}
	return d
}

func (s *Sim) add(from int, h Header) *Flow {
	if h.SrcPort == 0 && (h.Proto == TCP || h.Proto == UDP) {
		s.lastPort++
		h.SrcPort = s.lastPort
	}
	f := &Flow{Header: h, From: from, Began: s.Now, Gateway: -1, sim: s, ticked: s.Now}
	s.flows = append(s.flows, f)
	if h.DSCP = 0; s.byHeader[h] == nil {
		s.byHeader[h] = f
	}
	return f
}

// Start adds a flow with a rate, from a router's LAN or uplink. Only the Internet answers it.
func (s *Sim) Start(from int, h Header, rate float64) *Flow {
	f := s.add(from, h)
	f.Rate, f.reopens, f.oneWay = rate, true, s.mesh.Owner(h.Dst) >= 0
	f.open = s.mesh.Owner(h.Src) < 0
	return f
}

// Open sends the first packet of a flow that its server answers, also one on a LAN.
// If the packet is handed to the controller, it goes on with Settle.
func (s *Sim) Open(from int, h Header) *Flow {
	f := s.add(from, h)
	f.Send()
	return f
}

// Close ends a flow without a word.
func (f *Flow) Close() {
	f.sim.flows = slices.DeleteFunc(f.sim.flows, func(x *Flow) bool { return x == f })
}

// CloseAll ends all flows.
func (s *Sim) CloseAll() { s.flows = nil }

// Alive reports whether it has been answered and, if it is TCP, has not been reset since.
func (f *Flow) Alive() bool { return f.open }

// ended reports whether its client has given up: on a reset, or on an ICMP error for its SYN.
func (f *Flow) ended() bool {
	return !f.reopens && (f.Resets > 0 || f.Proto == TCP && f.Refused > 0 && !f.open)
}

// Send sends the flow's next packet now.
func (f *Flow) Send() *Packet { return f.send(smallSize, single) }

func (f *Flow) send(bytes float64, bulk load) *Packet {
	d := firstPacket(f.Header)
	f.sent++
	if d.serial = f.sent; f.open || f.ended() {
		d.flags = flagPSH | flagACK
	}
	f.open = f.open || f.oneWay
	f.retry = f.sim.Now.Add(f.sim.Now.Sub(f.Began) + time.Second)
	f.Latest = f.sim.originate(f.From, d, bytes, bulk)
	return f.Latest
}

func (f *Flow) tick() {
	now := f.sim.Now
	passed := now.Sub(f.ticked).Seconds()
	if f.open && f.Rate == 0 && f.Demand > 0 && f.Demand/8*passed < smallSize { // too slow for a packet each tick
		return
	}
	f.ticked, f.due = now, f.speed/8*passed
	switch {
	case f.ended():
	case f.Rate > 0:
		f.send(f.Rate/8*passed, constant)
	case f.Demand > 0 && f.open:
		f.send(smallSize, elastic)
	case !f.open && !f.reopens && (f.Proto == TCP || f.Demand > 0) && !now.Before(f.retry):
		f.Send()
	}
}

func (f *Flow) receive(h hop) {
	s := f.sim
	switch {
	case f.Proto == TCP && h.flags&flagRST != 0:
		if f.open {
			f.Resets, f.open = f.Resets+1, false
		}
		return
	case f.open:
		f.Heard, f.Received = s.Now, f.Received+h.bytes
		return
	case f.Proto == TCP && (h.flags&flagSYN == 0 || f.ended()):
		return
	}
	f.open, f.Answered, f.Heard, f.Gateway, f.Public = true, s.Now, s.Now, h.via, s.public(h.via, f.Src)
	if f.Proto == TCP {
		// Any other half-open connection has other sequence numbers, and is of no use.
		for _, g := range s.mesh.Gateways {
			if public := s.public(g, f.Src); public != f.Public {
				delete(s.sessions, session{f.Reversed(), public})
			}
		}
		s.originate(f.From, datagram{Header: f.Header, flags: flagACK}, smallSize, single)
	}
}
