package gateway

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"o2o/controller/internal/compile"
	"o2o/internal/ipproto"
	"o2o/ovs/openflow"
)

func FuzzParse(f *testing.F) {
	f.Add(frame(compile.Flow{Src: server(1), Dst: server(2), Proto: uint8(ipproto.TCP), SrcPort: 1, DstPort: 2}, true))
	f.Add(frame(compile.Flow{Src: server(1), Dst: server(2), Proto: uint8(ipproto.ICMP)}, false))
	f.Fuzz(func(t *testing.T, data []byte) {
		if h, ok := parse(data); ok {
			r := h.key.Outbound().Rule(netip.Addr{}, compile.Forward(netip.Addr{}))
			rule := openflow.FlowStats{Priority: r.Priority, Match: r.Match, Instructions: []openflow.Instruction{openflow.Apply(r.Actions...)}}
			if back, _, exact, ok := compile.ReadFlow(rule); !ok || !exact || back != h.key {
				t.Errorf("%+v comes back from its rule as %+v", h.key, back)
			}
		}
	})
}

func TestParse(t *testing.T) {
	tcp := compile.Flow{Src: server(1), Dst: server(2), Proto: uint8(ipproto.TCP), SrcPort: 1, DstPort: 2}
	portless := compile.Flow{Src: tcp.Src, Dst: tcp.Dst, Proto: uint8(ipproto.TCP)}
	ping := compile.Flow{Src: tcp.Src, Dst: tcp.Dst, Proto: uint8(ipproto.ICMP)}
	with := func(f []byte, changes map[int]byte) []byte {
		for at, b := range changes {
			f[at] = b
		}
		return f
	}
	for _, tc := range []struct {
		name  string
		frame []byte
		key   compile.Flow
		opens bool
	}{
		{"SYN", frame(tcp, true), tcp, true},
		{"SYN-ACK", with(frame(tcp, true), map[int]byte{47: 0x12}), tcp, false},
		{"first fragment", with(frame(tcp, true), map[int]byte{20: 0x20}), portless, false},
		{"cut short", frame(tcp, true)[:36], portless, false},
		{"first ping", with(frame(ping, false), map[int]byte{34: 8, 41: 1}), ping, true},
		{"later ping", with(frame(ping, false), map[int]byte{34: 8, 41: 2}), ping, false},
		{"ARP", with(frame(tcp, true), map[int]byte{13: 6}), compile.Flow{}, false},
	} {
		if h, _ := parse(tc.frame); h.key != tc.key || h.opens != tc.opens {
			t.Errorf("%s: %+v", tc.name, h)
		}
	}
}

func server(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 51, byte(n >> 8), byte(n)}) }

func frame(k compile.Flow, opens bool) []byte {
	f := make([]byte, 54)
	f[12], f[14], f[17], f[23], f[47] = 8, 0x45, 40, k.Proto, 0x10
	copy(f[26:], k.Src.AsSlice())
	copy(f[30:], k.Dst.AsSlice())
	binary.BigEndian.PutUint16(f[34:], k.SrcPort)
	binary.BigEndian.PutUint16(f[36:], k.DstPort)
	if opens {
		f[47] = 0x02
	}
	return f
}
