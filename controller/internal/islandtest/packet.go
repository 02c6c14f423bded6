package islandtest

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
)

// Header is what rules can see of a packet. TCP packets are all SYNs.
type Header struct {
	Src, Dst         netip.Addr
	Proto, DSCP      uint8
	SrcPort, DstPort uint16
}

// A Packet is one that was sent, with what has become of it and its copies.
type Packet struct {
	Deliveries []Delivery
	Crossed    [][2]int // each link, once for each copy
	Looped     bool

	bytes uint64
	held  hop // while it is with the controller
}

// A Delivery is a packet leaving the mesh for a LAN or an uplink.
type Delivery struct {
	Header
	Path []int
}

// Path returns the routers that the packet has passed, or nil unless it was delivered exactly once.
func (p *Packet) Path() []int {
	if len(p.Deliveries) != 1 {
		return nil
	}
	return p.Deliveries[0].Path
}

// A Source sends a packet every 100 ms that is as large as its rate in bit/s takes.
type Source struct {
	Rate   float64
	Latest *Packet

	from    int
	header  Header
	emitted time.Time
}

// Start adds a source on a router's LAN or uplink.
func (s *Sim) Start(from int, h Header, rate float64) *Source {
	source := &Source{Rate: rate, from: from, header: h, emitted: s.Now}
	s.sources = append(s.sources, source)
	return source
}

func (source *Source) emit(s *Sim) {
	if source.Rate > 0 {
		source.Latest = s.send(source.from, source.header, uint64(source.Rate/8*s.Now.Sub(source.emitted).Seconds()))
	}
	source.emitted = s.Now
}

// Send sends one packet from a router's LAN or uplink. If it is handed to the controller, it goes on with Settle.
func (s *Sim) Send(from int, h Header) *Packet { return s.send(from, h, 100) }

// MAC returns the hardware address of router n.
func MAC(n int) [6]byte { return [6]byte{2, 0, 0, 0, 0, byte(n)} }

// Offsets in a frame. The destination MAC holds the packet's number.
const (
	atDSCP, atProto, atSrc, atDst, atPorts = 15, 23, 26, 30, 34
	atTCPFlags, frameLen                   = 47, 54
	marker                                 = 0x5a
)

func (s *Sim) send(from int, h Header, size uint64) *Packet {
	frame := make([]byte, frameLen)
	frame[12], frame[14], frame[atDSCP], frame[atProto], frame[atTCPFlags] = 8, 0x45, h.DSCP<<2, h.Proto, 0x02
	copy(frame[atSrc:], h.Src.AsSlice())
	copy(frame[atDst:], h.Dst.AsSlice())
	binary.BigEndian.PutUint32(frame[atPorts:], uint32(h.SrcPort)<<16|uint32(h.DstPort))
	at := s.enrol(frame, from, size)
	s.arrive(at)
	return at.packet
}

func (s *Sim) enrol(frame []byte, from int, size uint64) hop {
	frame[0] = marker
	binary.BigEndian.PutUint32(frame[2:], uint32(len(s.packets)))
	s.packets = append(s.packets, &Packet{bytes: size})
	return hop{s.packets[len(s.packets)-1], frame, []int{from}}
}

// A hop is one copy of a packet, at the last router of its path.
type hop struct {
	packet *Packet
	frame  []byte
	path   []int
}

func (h hop) at() int { return h.path[len(h.path)-1] }

func (h hop) previous() int {
	if len(h.path) < 2 {
		return -1
	}
	return h.path[len(h.path)-2]
}

func (h hop) header() Header {
	f := h.frame
	return Header{
		Src: netip.AddrFrom4([4]byte(f[atSrc:])), Dst: netip.AddrFrom4([4]byte(f[atDst:])), Proto: f[atProto], DSCP: f[atDSCP] >> 2,
		SrcPort: binary.BigEndian.Uint16(f[atPorts:]), DstPort: binary.BigEndian.Uint16(f[atPorts+2:]),
	}
}

// owner returns the router whose LAN has the destination, or -1 for the Internet.
func (s *Sim) owner(h hop) int {
	if dst := h.frame[atDst:]; dst[0] == 192 && dst[1] == 168 && int(dst[2]) < s.mesh.Size {
		return int(dst[2])
	}
	return -1
}

// field returns the value of a field, which for addresses and ports is a part of the frame.
func (s *Sim) field(h hop, id openflow.FieldID) []byte {
	switch id {
	case openflow.FieldInPort:
		if h.previous() < 0 {
			return id.Is(2).Value
		}
		return id.Is(1).Value
	case openflow.FieldMetadata:
		return id.Is(uint64(max(0, -s.owner(h)))).Value
	case openflow.FieldEthSrc:
		mac := MAC(h.previous())
		return mac[:]
	case openflow.FieldEthType:
		return h.frame[12:14]
	case openflow.FieldDSCP:
		return []byte{h.frame[atDSCP] >> 2}
	case openflow.FieldIPProto:
		return h.frame[atProto:][:1]
	case openflow.FieldIPv4Src:
		return h.frame[atSrc:][:4]
	case openflow.FieldIPv4Dst:
		return h.frame[atDst:][:4]
	case openflow.FieldTCPSrc, openflow.FieldUDPSrc:
		return h.frame[atPorts:][:2]
	case openflow.FieldTCPDst, openflow.FieldUDPDst:
		return h.frame[atPorts+2:][:2]
	}
	return nil
}

// overlay returns value with the bits that f has.
func overlay(value []byte, f openflow.Field) []byte {
	result := slices.Clone(f.Value)
	for i := range min(len(f.Mask), len(value)) {
		result[i] = f.Value[i]&f.Mask[i] | value[i]&^f.Mask[i]
	}
	return result
}

func (s *Sim) arrive(h hop) {
	if len(h.path) > 64 {
		h.packet.Looped = true
		return
	}
	var best *Rule
	for _, x := range s.Routers[h.at()].Table {
		if (best == nil || x.Priority > best.Priority) && !slices.ContainsFunc(x.Match, func(f openflow.Field) bool {
			value := s.field(h, f.ID)
			return !bytes.Equal(overlay(value, f), value)
		}) {
			best = x
		}
	}
	// What goes between a router's own LAN and uplink never meets the table.
	if best == nil || h.previous() < 0 && s.nextHop(h) < 0 {
		s.forward(h, s.nextHop(h))
		return
	}
	best.used, best.bytes = s.Now, best.bytes+h.packet.bytes
	for _, in := range best.Instructions {
		s.act(h, in.Actions, best.Cookie)
	}
}

func (s *Sim) nextHop(h hop) int {
	if owner := s.owner(h); owner >= 0 {
		return s.home[owner][h.at()]
	}
	return s.internet[h.at()]
}

func (s *Sim) act(h hop, actions []openflow.Action, cookie uint64) {
	for _, a := range actions {
		switch h.frame = slices.Clone(h.frame); {
		case a.Type == openflow.ActionSetField && a.Field.ID == openflow.FieldDSCP:
			h.frame[atDSCP] = a.Field.Value[0] << 2
		case a.Type == openflow.ActionSetField:
			value := s.field(h, a.Field.ID)
			copy(value, overlay(value, a.Field))
		case a.Type == openflow.ActionGroup:
			to := meshtest.Number(openflow.Address(a.Target))
			if to == h.previous() || s.cut[[2]int{h.at(), to}] || s.mesh.ETX(h.at(), to) == 0 {
				to = s.nextHop(h)
			}
			s.forward(h, to)
		case a.Target == openflow.PortController:
			s.packetIn(h, cookie, len(actions) > 1)
		case a.Target == openflow.PortTable:
			s.arrive(h)
		case a.Target == openflow.PortNormal:
			s.forward(h, s.nextHop(h))
		}
	}
}

func (s *Sim) packetIn(h hop, cookie uint64, sample bool) {
	r, pair := s.Routers[h.at()], [8]byte(h.frame[atSrc:])
	if r.sampled == nil {
		r.sampled = map[[8]byte]time.Time{}
	}
	switch {
	case !sample:
		h.packet.held = h
	case s.Now.Sub(r.sampled[pair]) < time.Second:
		return
	default:
		r.sampled[pair] = s.Now
	}
	port := openflow.Field{ID: openflow.FieldInPort, Value: s.field(h, openflow.FieldInPort)}
	s.Tell(h.at(), 0, openflow.PacketIn{Cookie: cookie, Match: openflow.Match{port}, Data: h.frame})
}

func (s *Sim) packetOut(n int, m openflow.PacketOut) {
	frame := slices.Clone(m.Data)
	switch {
	case len(frame) < atPorts+4 || frame[12] != 8:
	case frame[0] != marker: // the controller's own
		s.act(s.enrol(frame, n, uint64(len(frame))), m.Actions, 0)
	default:
		h := s.packets[binary.BigEndian.Uint32(frame[2:])].held
		h.frame = frame
		s.act(h, m.Actions, 0)
	}
}

func (s *Sim) forward(h hop, to int) {
	if to < 0 {
		h.packet.Deliveries = append(h.packet.Deliveries, Delivery{h.header(), h.path})
	} else if link := [2]int{h.at(), to}; !s.cut[link] && !h.packet.Looped {
		h.packet.Crossed = append(h.packet.Crossed, link)
		s.arrive(hop{h.packet, h.frame, append(slices.Clip(h.path), to)})
	}
}
