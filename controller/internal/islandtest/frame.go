package islandtest

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
)

var be = binary.BigEndian

// The protocols of a Header that hosts answer.
const (
	ICMP = uint8(ipproto.ICMP)
	TCP  = uint8(ipproto.TCP)
	UDP  = uint8(ipproto.UDP)
)

const (
	flagSYN, flagRST, flagPSH, flagACK = 0x02, 0x04, 0x08, 0x10

	icmpEchoReply, icmpUnreachable, icmpEcho, icmpExpired = 0, 3, 8, 11
	codeNetwork, codeProtocol, codeTooBig                 = 0, 2, 4

	ethernetLen, ipLen, icmpLen = 14, 20, 8
	// marker starts the padding that numbers a frame.
	marker = 0x5a5a
)

// Header is what tells one flow from another, and its DSCP.
type Header struct {
	Src, Dst         netip.Addr
	Proto, DSCP      uint8
	SrcPort, DstPort uint16
}

// Reversed returns the header of the replies.
func (h Header) Reversed() Header {
	return Header{Src: h.Dst, Dst: h.Src, Proto: h.Proto, SrcPort: h.DstPort, DstPort: h.SrcPort}
}

// A datagram is an IPv4 packet. It becomes bytes only on its way to a controller.
type datagram struct {
	Header
	ttl        uint8
	flags      uint8  // of TCP
	kind, code uint8  // of ICMP
	serial     uint16 // of a ping
	payload    []byte // all after the IP header; nil if the fields above say it all
	corrupt    bool   // its header's checksum is wrong
}

// MAC returns the hardware address of router n.
func MAC(n int) [6]byte { return [6]byte{2, 0, 0, 1, byte(n >> 8), byte(n)} }

func stationOf(mac []byte) int {
	if n := int(be.Uint16(mac[4:])); [6]byte(mac) == MAC(n) && n != 0xffff {
		return n
	}
	return -1
}

func (d datagram) isError() bool {
	return d.Proto == ICMP && (d.kind == icmpUnreachable || d.kind == icmpExpired)
}

func (d datagram) transport() []byte {
	var checksum int
	b := be.AppendUint16(be.AppendUint16(nil, d.SrcPort), d.DstPort)
	switch {
	case d.payload != nil:
		return d.payload
	case d.Proto == TCP:
		b, checksum = append(b, 0, 0, 0, 1, 0, 0, 0, 1, 0x50, d.flags, 0xff, 0xff, 0, 0, 0, 0), 16
	case d.Proto == UDP:
		b, checksum = append(b, 0, 8, 0, 0), 6
	case d.Proto == ICMP:
		b = be.AppendUint16([]byte{d.kind, d.code, 0, 0, 0, 1}, d.serial)
		ipv4.Seal(b, 2)
		return b
	default:
		return make([]byte, 8)
	}
	be.PutUint16(b[checksum:], ipv4.Checksum(slices.Concat(d.Src.AsSlice(), d.Dst.AsSlice(), []byte{0, d.Proto, 0, byte(len(b))}, b)))
	return b
}

func (d datagram) marshal() []byte {
	payload := d.transport()
	b := slices.Concat([]byte{0x45, d.DSCP << 2, 0, 0, 0, 0, 0x40, 0, d.ttl, d.Proto, 0, 0}, d.Src.AsSlice(), d.Dst.AsSlice(), payload)
	be.PutUint16(b[2:], uint16(len(b)))
	if !d.corrupt {
		ipv4.Seal(b[:ipLen], 10)
	}
	return b
}

func unmarshal(b []byte) (d datagram, ok bool) {
	if len(b) < ipLen || b[0] != 0x45 || be.Uint16(b[2:]) < ipLen {
		return d, false
	}
	d.Src, d.Dst, d.Proto, d.DSCP = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:])), b[9], b[1]>>2
	d.ttl, d.corrupt, d.payload = b[8], ipv4.Checksum(b[:ipLen]) != 0, b[ipLen:min(len(b), int(be.Uint16(b[2:])))]
	switch p := d.payload; {
	case len(p) < icmpLen:
	case d.Proto == ICMP:
		d.kind, d.code, d.serial = p[0], p[1], be.Uint16(p[6:])
	case d.Proto == TCP || d.Proto == UDP:
		if d.SrcPort, d.DstPort = be.Uint16(p), be.Uint16(p[2:]); d.Proto == TCP && len(p) > 13 {
			d.flags = p[13]
		}
	}
	return d, true
}

// complaint returns the ICMP error about d.
func (d datagram) complaint(from netip.Addr, kind, code uint8) datagram {
	payload := append([]byte{kind, code, 0, 0, 0, 0, 0, 0}, d.marshal()...)
	ipv4.Seal(payload, 2)
	return datagram{Header: Header{Src: from, Dst: d.Src, Proto: ICMP}, ttl: 64, kind: kind, code: code, payload: payload}
}

// quoted returns the header of the packet that an ICMP error is about.
func (d datagram) quoted() Header {
	inner, _ := unmarshal(d.payload[icmpLen:])
	return inner.Header
}

func (h hop) frame() []byte {
	to, from := MAC(h.to), MAC(h.from)
	return slices.Concat(to[:], from[:], []byte{8, 0}, h.marshal())
}

func parse(frame []byte) (h hop, ok bool) {
	if _, _, ok = ipv4.Addresses(frame); ok {
		h.to, h.from, h.via = stationOf(frame[:6]), stationOf(frame[6:12]), -1
		h.datagram, ok = unmarshal(frame[ethernetLen:])
	}
	return h, ok
}

// numbered pads a frame with a number, by which it is known when a controller sends it back.
func numbered(frame []byte, n int) []byte {
	return be.AppendUint32(be.AppendUint16(frame, marker), uint32(n))
}

func numberOf(frame []byte) (int, bool) {
	padding := frame[min(len(frame), ethernetLen+int(be.Uint16(frame[ethernetLen+2:]))):]
	if len(padding) != 6 || be.Uint16(padding) != marker {
		return 0, false
	}
	return int(be.Uint32(padding[2:])), true
}
