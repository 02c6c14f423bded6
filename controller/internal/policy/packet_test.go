package policy

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
)

var host, aliasedHost = address("192.168.3.77"), address("198.18.1.77")

func unalias(a netip.Addr) (netip.Addr, bool) { return host, a == aliasedHost }

// icmpError builds from scratch the error about a packet to dst, of which it quotes so many bytes.
func icmpError(kind, ttl byte, p ipproto.Number, dst netip.Addr, payload []byte, quoted int) []byte {
	inner := ipv4.Packet(ipv4.ProbeFrame(address("192.168.1.2"), dst, ttl, nil)[ipv4.EthernetLen:][:ipv4.HeaderLen])
	inner[ipv4.AtProtocol], inner[ipv4.AtLength+1] = byte(p), byte(ipv4.HeaderLen+len(payload))
	ipv4.Seal(inner, ipv4.AtChecksum)
	segment := slices.Concat(inner[ipv4.AtSource:], []byte{0, byte(p), 0, byte(len(payload))}, payload) // after its pseudo-header
	ipv4.Seal(segment, 12+map[ipproto.Number]int{ipproto.TCP: 16, ipproto.UDP: 6}[p])
	if p == ipproto.ICMP {
		copy(segment[12:], payload)
	}
	message := slices.Concat([]byte{kind, 0, 0, 0, 0, 0, 5, 20}, inner, segment[12:][:quoted])
	ipv4.Seal(message, 2)
	frame := ipv4.ProbeFrame(address("10.0.0.3"), address("192.168.1.2"), 0, nil)[:ipv4.EthernetLen+ipv4.HeaderLen]
	frame[ipv4.EthernetLen+ipv4.AtProtocol], frame[ipv4.EthernetLen+ipv4.AtLength+1] = byte(ipproto.ICMP), byte(ipv4.HeaderLen+len(message))
	return slices.Concat(frame, message, []byte{0xee, 0xee}) // with padding
}

func TestRestoredErrorsAreThoseWithoutAnAlias(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for i := range 3000 {
		payload, p, quoted, ttl := make([]byte, 41), []ipproto.Number{ipproto.ICMP, ipproto.TCP, ipproto.UDP}[i%3], 8+i%34, byte(1+i%5)
		if _, _ = random.Read(payload); quoted == 17 {
			continue // half a checksum
		}
		kind := byte(ipv4.ICMPUnreachable)
		if ttl == 1 {
			kind = ipv4.ICMPExpired
		}
		want := icmpError(kind, ttl, p, host, payload, quoted)
		if got := restoreError(icmpError(ipv4.ICMPUnreachable, ttl, p, aliasedHost, payload, quoted), unalias); !bytes.Equal(got, want) {
			t.Fatalf("case %d:\ngot  %x\nwant %x", i, got, want)
		}
		other := icmpError(ipv4.ICMPUnreachable, ttl, p, host, payload, quoted)
		if got := restoreError(other, unalias); !bytes.Equal(got, other) {
			t.Fatalf("case %d: an error about no alias became %x", i, got)
		}
	}
}

func FuzzPackets(f *testing.F) {
	f.Add(icmpError(ipv4.ICMPExpired, 1, ipproto.TCP, aliasedHost, make([]byte, 20), 20))
	f.Add(ipv4.ProbeFrame(host, aliasedHost, 0, []byte{1}))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if d, ok := ipv4.ParseFrame(frame); ok && len(d.Payload()) >= ipv4.ICMPLen {
			frame = slices.Clone(frame)
			d, _ = ipv4.ParseFrame(frame)
			ipv4.Seal(d.Payload(), 2) // or few would get past the checksum
		}
		restored := restoreError(frame, func(netip.Addr) (netip.Addr, bool) { return host, true })
		if d, _ := ipv4.ParseFrame(restored); len(restored) != len(frame) || !bytes.Equal(restored, frame) && ipv4.Checksum(d.Payload()) != 0 {
			t.Errorf("%x became %x", frame, restored)
		}
	})
}
