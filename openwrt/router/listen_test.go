package router

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"o2o/internal/olsr/wire"
	"o2o/openwrt/uci"
)

func frameOf(ipv6 bool, protocol uint8, port uint16, payload []byte) []byte {
	etherType, header := uint16(0x0800), make([]byte, 20)
	header[0], header[9] = 0x45, protocol
	if ipv6 {
		etherType, header = 0x86dd, make([]byte, 40)
		header[6] = protocol
	}
	udp := make([]byte, 8)
	binary.BigEndian.PutUint16(udp[2:], port)
	return slices.Concat(binary.BigEndian.AppendUint16(make([]byte, 12), etherType), header, udp, payload)
}

func olsrFrame(kind wire.Type, body []byte) []byte {
	message := wire.Message{Type: kind, Validity: time.Second, Originator: netip.MustParseAddr("10.0.0.1"), TTL: 1, Body: body}
	return frameOf(false, 17, wire.Port, wire.Packet{Messages: []wire.Message{message}}.Marshal())
}

func helloFrame() []byte {
	hello := wire.Hello{Interval: time.Second}
	for n, link := range []wire.LinkType{wire.LinkSymmetric, wire.LinkUnspecified, wire.LinkAsymmetric, wire.LinkLost} {
		listed := []wire.Neighbour{{Addr: netip.AddrFrom4([4]byte{10, 0, byte(n), 2})}}
		hello.Groups = append(hello.Groups, wire.Group{Link: link, Neighbour: wire.NeighbourSymmetric, Neighbours: listed})
	}
	return olsrFrame(wire.TypeHello, hello.Marshal())
}

func TestAnnounced(t *testing.T) {
	for want, frame := range map[string][]byte{
		"{2 [10.0.0.2] []}":          helloFrame(),
		"{2 [10.0.0.3 10.0.0.4] []}": olsrFrame(1, []byte{0, 0, 5, 3, 6, 0, 0, 12, 10, 0, 0, 3, 10, 0, 0, 4}),
		"{0 [] [Babel over IPv6]}":   frameOf(true, 17, 6696, nil),
		"{0 [] [OLSR over IPv6]}":    frameOf(true, 17, wire.Port, nil),
		"{0 [] [OSPF over IPv4]}":    frameOf(false, 89, 0, nil),
		"{0 [] []}":                  frameOf(false, 17, 5353, nil),
	} {
		var a Announced
		a.note(frame)
		a.note(frame)
		if got := fmt.Sprint(a); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func FuzzAnnounced(f *testing.F) {
	f.Add(helloFrame())
	f.Fuzz(func(t *testing.T, frame []byte) {
		var a Announced
		if a.note(frame); len(a.Neighbours) > min(maxListed, len(frame)/4) {
			t.Errorf("%d neighbours from %d bytes", len(a.Neighbours), len(frame))
		}
	})
}

func TestHelloWindow(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"": 6 * time.Second,
		"config InterfaceDefaults\noption HelloInterval 0.5":                                         1500 * time.Millisecond,
		"config InterfaceDefaults\noption HelloInterval 1\nconfig Interface\noption HelloInterval 5": 15 * time.Second,
		"config Interface\noption HelloInterval 0.5\nconfig Interface":                               6 * time.Second,
		"config InterfaceDefaults\noption HelloInterval soon":                                        6 * time.Second,
		"config InterfaceDefaults\noption HelloInterval 1e99":                                        time.Minute,
	} {
		file, _ := uci.Parse("olsrd", []byte(text))
		if got := (Config{Olsrd: file}).HelloWindow(); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}
