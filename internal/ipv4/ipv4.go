// Package ipv4 reads the addresses of packets, and makes those with which the controller probes the mesh.
package ipv4

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
)

// Addresses returns the source and destination in an Ethernet frame. It reports false unless that holds an IPv4 header.
func Addresses(frame []byte) (src, dst netip.Addr, ok bool) {
	const atType, atSource, atDestination, headersEnd = 12, 26, 30, 34
	if len(frame) < headersEnd || frame[atType] != 8 || frame[atType+1] != 0 {
		return src, dst, false
	}
	return netip.AddrFrom4([4]byte(frame[atSource:])), netip.AddrFrom4([4]byte(frame[atDestination:])), true
}

// CommonBits returns the length of the longest prefix that an address shares with one of others.
// The two ends of a link are most likely the pair with the longest.
func CommonBits(addr netip.Addr, others []netip.Addr) (longest int) {
	number := func(a netip.Addr) uint32 {
		b := a.As4()
		return binary.BigEndian.Uint32(b[:])
	}
	for _, other := range others {
		longest = max(longest, bits.LeadingZeros32(number(addr)^number(other)))
	}
	return longest
}

// ProbeProtocol is one of the two IP protocols that RFC 3692 sets aside for experiments.
const ProbeProtocol = 253

// ProbeFrame returns an Ethernet frame with a probe. It is addressed to no station: the router fills in the MACs.
func ProbeFrame(src, dst netip.Addr, ttl uint8, payload []byte) []byte {
	const atLength, atChecksum, shortestFrame = 2, 10, 60
	header := slices.Concat([]byte{0x45, 0, 0, 0, 0, 0, 0, 0, ttl, ProbeProtocol, 0, 0}, src.AsSlice(), dst.AsSlice())
	binary.BigEndian.PutUint16(header[atLength:], uint16(len(header)+len(payload)))
	Seal(header, atChecksum)
	frame := slices.Concat([]byte{2, 0, 0, 0, 0, 0, 2, 0, 0, 0, 0, 0, 8, 0}, header, payload)
	return append(frame, make([]byte, max(0, shortestFrame-len(frame)))...)
}

// Checksum is the Internet checksum of RFC 1071.
func Checksum(b []byte) uint16 {
	var sum uint64
	for i, v := range b {
		sum += uint64(v) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// Seal sets the checksum at an offset of b.
func Seal(b []byte, at int) {
	binary.BigEndian.PutUint16(b[at:], 0)
	binary.BigEndian.PutUint16(b[at:], Checksum(b))
}
