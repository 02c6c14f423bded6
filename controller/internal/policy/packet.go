package policy

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
)

const (
	icmpUnreachable, icmpExpired = 3, 11

	ethernetHeader, ipHeader, icmpHeader = 14, 20, 8
	// Offsets in an IPv4 header.
	atLength, atFragment, atTTL, atProtocol, atChecksum, atSource, atDestination = 2, 6, 8, 9, 10, 12, 16
)

var be = binary.BigEndian

// A datagram is an IPv4 packet, or the beginning of one, with a whole header.
type datagram []byte

func parseDatagram(b []byte) (datagram, bool) {
	if len(b) < ipHeader || b[0]>>4 != 4 {
		return nil, false
	}
	d := datagram(b[:min(len(b), int(be.Uint16(b[atLength:])))])
	header := 4 * int(b[0]&0xf)
	return d, header >= ipHeader && header <= len(d)
}

func parseFrame(frame []byte) (datagram, bool) {
	return parseDatagram(frame[min(len(frame), ethernetHeader):])
}

func (d datagram) header() []byte         { return d[:4*int(d[0]&0xf)] }
func (d datagram) payload() []byte        { return d[len(d.header()):] }
func (d datagram) addr(at int) netip.Addr { return netip.AddrFrom4([4]byte(d[at:])) }

// A probe goes from the ingress along an alias's path.
type probe struct {
	src, dst netip.Addr
	ttl      uint8
	token    uint64 // tells it from a host's packets, and from those of an earlier controller
	serial   uint32
}

const probePayload = 12

func (p probe) frame() []byte {
	return ipv4.ProbeFrame(p.src, p.dst, p.ttl, be.AppendUint32(be.AppendUint64(nil, p.token), p.serial))
}

func parseProbe(frame []byte) (probe, bool) {
	d, ok := parseFrame(frame)
	if !ok || len(d.payload()) != probePayload {
		return probe{}, false
	}
	return probe{d.addr(atSource), d.addr(atDestination), d[atTTL], be.Uint64(d.payload()), be.Uint32(d.payload()[8:])}, true
}

// keepAlive returns a frame that matches an alias's rule at the egress. Its checksum is wrong, so the kernel discards it unanswered.
func keepAlive(src netip.Addr, alias netip.Prefix) []byte {
	frame := probe{src: src, dst: alias.Addr(), ttl: 64}.frame()
	frame[ethernetHeader+atProtocol]++
	return frame
}

// restoreError returns an ICMP error as the sender would have got it without aliases. Restore gives
// the address that an aliased one stands for. Any other frame comes back as it is.
func restoreError(frame []byte, restore func(netip.Addr) (netip.Addr, bool)) []byte {
	restored := slices.Clone(frame)
	outer, ok := parseFrame(restored)
	if !ok || len(outer.payload()) < icmpHeader || ipv4.Checksum(outer.payload()) != 0 {
		return frame
	}
	message := outer.payload()
	quote, ok := parseDatagram(message[icmpHeader:])
	if !ok {
		return frame
	}
	alias := quote.addr(atDestination)
	dst, ok := restore(alias)
	if !ok {
		return frame
	}
	copy(quote[atDestination:], dst.AsSlice())
	ipv4.Seal(quote.header(), atChecksum)
	quote.adjustTransport(alias, dst)
	// A hybrid router leaves a packet that expires to its kernel, which may have no route to an alias.
	if message[0] == icmpUnreachable && message[1] == 0 && quote[atTTL] <= 1 {
		message[0] = icmpExpired
	}
	ipv4.Seal(message, 2)
	return restored
}

// adjustTransport mends the checksum of TCP or UDP, if it is there, for a change of address (RFC 1624).
func (d datagram) adjustTransport(from, to netip.Addr) {
	const offsetMask = 0x1fff
	kind := ipproto.Number(d[atProtocol])
	at, has := map[ipproto.Number]int{ipproto.TCP: 16, ipproto.UDP: 6}[kind]
	if !has || be.Uint16(d[atFragment:])&offsetMask != 0 || len(d.payload()) < at+2 {
		return
	}
	field := d.payload()[at:]
	if kind == ipproto.UDP && be.Uint16(field) == 0 {
		return
	}
	terms := be.AppendUint16(be.AppendUint16(to.AsSlice(), ^be.Uint16(field)), ipv4.Checksum(from.AsSlice()))
	if be.PutUint16(field, ipv4.Checksum(terms)); kind == ipproto.UDP && be.Uint16(field) == 0 {
		be.PutUint16(field, 0xffff)
	}
}
