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
	inner := datagram(probe{src: address("192.168.1.2"), dst: dst, ttl: ttl}.frame()[ethernetHeader:][:ipHeader])
	inner[atProtocol], inner[atLength+1] = byte(p), byte(ipHeader+len(payload))
	ipv4.Seal(inner, atChecksum)
	segment := slices.Concat(inner[atSource:], []byte{0, byte(p), 0, byte(len(payload))}, payload) // after its pseudo-header
	ipv4.Seal(segment, 12+map[ipproto.Number]int{ipproto.TCP: 16, ipproto.UDP: 6}[p])
	if p == ipproto.ICMP {
		copy(segment[12:], payload)
	}
	message := slices.Concat([]byte{kind, 0, 0, 0, 0, 0, 5, 20}, inner, segment[12:][:quoted])
	ipv4.Seal(message, 2)
	frame := probe{src: address("10.0.0.3"), dst: address("192.168.1.2")}.frame()[:ethernetHeader+ipHeader]
	frame[ethernetHeader+atLength+1] = byte(ipHeader + len(message))
	return slices.Concat(frame, message, []byte{0xee, 0xee}) // with padding
}

func TestRestoredErrorsAreThoseWithoutAnAlias(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for i := range 3000 {
		payload, p, quoted, ttl := make([]byte, 41), []ipproto.Number{ipproto.ICMP, ipproto.TCP, ipproto.UDP}[i%3], 8+i%34, byte(1+i%5)
		if _, _ = random.Read(payload); quoted == 17 {
			continue // half a checksum
		}
		kind := byte(icmpUnreachable)
		if ttl == 1 {
			kind = icmpExpired
		}
		want := icmpError(kind, ttl, p, host, payload, quoted)
		if got := restoreError(icmpError(icmpUnreachable, ttl, p, aliasedHost, payload, quoted), unalias); !bytes.Equal(got, want) {
			t.Fatalf("case %d:\ngot  %x\nwant %x", i, got, want)
		}
		other := icmpError(icmpUnreachable, ttl, p, host, payload, quoted)
		if got := restoreError(other, unalias); !bytes.Equal(got, other) {
			t.Fatalf("case %d: an error about no alias became %x", i, got)
		}
	}
}

func FuzzPackets(f *testing.F) {
	f.Add(icmpError(icmpExpired, 1, ipproto.TCP, aliasedHost, make([]byte, 20), 20))
	f.Add(probe{src: host, dst: aliasedHost, token: 1}.frame())
	f.Fuzz(func(t *testing.T, frame []byte) {
		if d, ok := parseFrame(frame); ok && len(d.payload()) >= icmpHeader {
			frame = slices.Clone(frame)
			d, _ = parseFrame(frame)
			ipv4.Seal(d.payload(), 2) // or few would get past the checksum
		}
		restored := restoreError(frame, func(netip.Addr) (netip.Addr, bool) { return host, true })
		if d, _ := parseFrame(restored); len(restored) != len(frame) || !bytes.Equal(restored, frame) && ipv4.Checksum(d.payload()) != 0 {
			t.Errorf("%x became %x", frame, restored)
		}
		if p, ok := parseProbe(frame); ok {
			if again, _ := parseProbe(p.frame()); again != p {
				t.Errorf("%+v became %+v", p, again)
			}
		}
	})
}
