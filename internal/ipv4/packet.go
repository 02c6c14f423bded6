package ipv4

import (
	"encoding/binary"
	"net/netip"

	"o2o/internal/ipproto"
)

// Lengths of headers, and offsets in that of IPv4.
const (
	EthernetLen = 14
	HeaderLen   = 20
	ICMPLen     = 8

	AtLength      = 2
	AtFragment    = 6
	AtTTL         = 8
	AtProtocol    = 9
	AtChecksum    = 10
	AtSource      = 12
	AtDestination = 16
)

// Types of ICMP message.
const (
	ICMPUnreachable = 3
	ICMPEcho        = 8
	ICMPExpired     = 11
)

// A Packet is an IPv4 packet, or the beginning of one, with a whole header.
type Packet []byte

// Parse reports false unless b begins with an IPv4 header.
func Parse(b []byte) (Packet, bool) {
	if len(b) < HeaderLen || b[0]>>4 != 4 {
		return nil, false
	}
	p := Packet(b[:min(len(b), int(binary.BigEndian.Uint16(b[AtLength:])))])
	header := 4 * int(b[0]&0xf)
	return p, header >= HeaderLen && header <= len(p)
}

// ParseFrame is Parse for an Ethernet frame.
func ParseFrame(frame []byte) (Packet, bool) {
	if _, _, ok := Addresses(frame); !ok {
		return nil, false
	}
	return Parse(frame[EthernetLen:])
}

// Header returns the header with its options.
func (p Packet) Header() []byte { return p[:4*int(p[0]&0xf)] }

// Payload returns what follows the header.
func (p Packet) Payload() []byte { return p[len(p.Header()):] }

// Src returns the source address.
func (p Packet) Src() netip.Addr { return netip.AddrFrom4([4]byte(p[AtSource:])) }

// Dst returns the destination address.
func (p Packet) Dst() netip.Addr { return netip.AddrFrom4([4]byte(p[AtDestination:])) }

// Protocol returns that of the payload.
func (p Packet) Protocol() ipproto.Number { return ipproto.Number(p[AtProtocol]) }

// Fragment reports whether the packet is a fragment, the first or another.
func (p Packet) Fragment() bool { return binary.BigEndian.Uint16(p[AtFragment:])&0x3fff != 0 }

// Quote returns the packet that an ICMP "unreachable" or "time exceeded" is about. For any other packet it reports false.
func (p Packet) Quote() (Packet, bool) {
	message := p.Payload()
	if p.Protocol() != ipproto.ICMP || p.Fragment() || len(message) < ICMPLen || message[0] != ICMPUnreachable && message[0] != ICMPExpired {
		return nil, false
	}
	return Parse(message[ICMPLen:])
}
