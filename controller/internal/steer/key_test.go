package steer

import (
	"encoding/binary"
	"net/netip"
	"testing"
)

func FuzzParse(f *testing.F) {
	f.Add(frame(Key{Src: server(1), Dst: server(2), Proto: protoTCP, SrcPort: 1, DstPort: 2}, true))
	f.Add(frame(Key{Src: server(1), Dst: server(2), Proto: protoICMP}, false))
	f.Fuzz(func(t *testing.T, data []byte) {
		if k, _, ok := parse(data); ok {
			if back, ok := keyOf(k.match()); !ok || back != k {
				t.Errorf("%+v comes back from its match as %+v", k, back)
			}
		}
	})
}

func TestParse(t *testing.T) {
	tcp := Key{Src: server(1), Dst: server(2), Proto: protoTCP, SrcPort: 1, DstPort: 2}
	portless := Key{Src: tcp.Src, Dst: tcp.Dst, Proto: protoTCP}
	ping := Key{Src: tcp.Src, Dst: tcp.Dst, Proto: protoICMP}
	with := func(f []byte, changes map[int]byte) []byte {
		for at, b := range changes {
			f[at] = b
		}
		return f
	}
	for _, tc := range []struct {
		name  string
		frame []byte
		key   Key
		opens bool
	}{
		{"SYN", frame(tcp, true), tcp, true},
		{"SYN-ACK", with(frame(tcp, true), map[int]byte{47: 0x12}), tcp, false},
		{"first fragment", with(frame(tcp, true), map[int]byte{20: 0x20}), portless, false},
		{"cut short", frame(tcp, true)[:40], portless, false},
		{"first ping", with(frame(ping, false), map[int]byte{34: 8, 41: 1}), ping, true},
		{"later ping", with(frame(ping, false), map[int]byte{34: 8, 41: 2}), ping, false},
		{"ARP", with(frame(tcp, true), map[int]byte{13: 6}), Key{}, false},
	} {
		if key, opens, _ := parse(tc.frame); key != tc.key || opens != tc.opens {
			t.Errorf("%s: %+v, opens %t", tc.name, key, opens)
		}
	}
}

func server(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 51, byte(n >> 8), byte(n)}) }

func frame(k Key, opens bool) []byte {
	f := make([]byte, 54)
	f[12], f[14], f[23], f[47] = 8, 0x45, k.Proto, 0x10
	copy(f[26:], k.Src.AsSlice())
	copy(f[30:], k.Dst.AsSlice())
	binary.BigEndian.PutUint16(f[34:], k.SrcPort)
	binary.BigEndian.PutUint16(f[36:], k.DstPort)
	if opens {
		f[47] = 0x02
	}
	return f
}
