package policy

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
)

var be = binary.BigEndian

// keepAlive returns a frame that matches an alias's rule at the egress. Its checksum is wrong, so the kernel discards it unanswered.
func keepAlive(src netip.Addr, alias netip.Prefix) []byte {
	frame := ipv4.ProbeFrame(src, alias.Addr(), 64, nil)
	frame[ipv4.EthernetLen+ipv4.AtProtocol]++
	return frame
}

// restoreError returns an ICMP error as the sender would have got it without aliases. Restore gives
// the address that an aliased one stands for. Any other frame comes back as it is.
func restoreError(frame []byte, restore func(netip.Addr) (netip.Addr, bool)) []byte {
	restored := slices.Clone(frame)
	outer, ok := ipv4.ParseFrame(restored)
	if !ok {
		return frame
	}
	message := outer.Payload()
	quote, ok := outer.Quote()
	if !ok || ipv4.Checksum(message) != 0 {
		return frame
	}
	alias := quote.Dst()
	dst, ok := restore(alias)
	if !ok {
		return frame
	}
	copy(quote[ipv4.AtDestination:], dst.AsSlice())
	ipv4.Seal(quote.Header(), ipv4.AtChecksum)
	adjustTransport(quote, alias, dst)
	// A hybrid router leaves a packet that expires to its kernel, which may have no route to an alias.
	if message[0] == ipv4.ICMPUnreachable && message[1] == 0 && quote[ipv4.AtTTL] <= 1 {
		message[0] = ipv4.ICMPExpired
	}
	ipv4.Seal(message, 2)
	return restored
}

// adjustTransport mends the checksum of TCP or UDP, if it is there, for a change of address (RFC 1624).
func adjustTransport(d ipv4.Packet, from, to netip.Addr) {
	const offsetMask = 0x1fff
	kind := d.Protocol()
	at, has := map[ipproto.Number]int{ipproto.TCP: 16, ipproto.UDP: 6}[kind]
	if !has || be.Uint16(d[ipv4.AtFragment:])&offsetMask != 0 || len(d.Payload()) < at+2 {
		return
	}
	field := d.Payload()[at:]
	if kind == ipproto.UDP && be.Uint16(field) == 0 {
		return
	}
	terms := be.AppendUint16(be.AppendUint16(to.AsSlice(), ^be.Uint16(field)), ipv4.Checksum(from.AsSlice()))
	be.PutUint16(field, ipv4.Checksum(terms))
	if kind == ipproto.UDP && be.Uint16(field) == 0 {
		be.PutUint16(field, 0xffff)
	}
}
