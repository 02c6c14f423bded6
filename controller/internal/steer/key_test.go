package steer

import (
	"encoding/json"
	"testing"
	"time"

	"o2o/controller/internal/meshtest"
	"o2o/ovs/openflow"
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

// A router's table may hold anything, and so may the state file.
func FuzzAdoption(f *testing.F) {
	kept := rule{kind: outward, next: meshtest.Addr(1), gateway: meshtest.Addr(2), serial: 1}.add(Key{Src: meshtest.Host(0), Dst: server(1)}, time.Minute)
	table := openflow.With(openflow.Multipart{}, []openflow.FlowStats{{Cookie: kept.Cookie, Match: kept.Match, Instructions: kept.Instructions}})
	f.Add(table[0].Body, `{"bindings": [{"flow": {"source": "192.168.0.2", "destination": "198.51.0.1"}, "gateway": "10.0.0.5"}]}`)
	f.Fuzz(func(t *testing.T, table []byte, state string) {
		var memory Memory
		_ = json.Unmarshal([]byte(state), &memory) // what was read before an error is fair game too
		found, _ := openflow.Multipart{Body: table}.Flows()
		s := newSim(t, 1, fork()).start(memory)
		s.core.adopt(s.core.routers[meshtest.Addr(0)], found)
		s.wait(6 * time.Second)
		s.intact("after adopting", s.open(0, 0xfedc))
	})
}
