package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

type body interface{ Marshal() []byte }

// parseBody returns nil for a type that has no body here.
func parseBody(m Message) (body, error) {
	switch m.Type {
	case TypeHello:
		return ParseHello(m.Body)
	case TypeTC:
		return ParseTC(m.Body)
	case TypeMID:
		return ParseMID(m.Body)
	case TypeHNA:
		return ParseHNA(m.Body)
	}
	return nil, nil
}

// capture returns the UDP payloads of a little-endian Ethernet pcap file.
func capture(t *testing.T, name string) (payloads [][]byte) {
	t.Helper()
	b, err := os.ReadFile("../../../../shared/data/" + name)
	if errors.Is(err, fs.ErrNotExist) {
		t.Skip("no sample data")
	}
	if err != nil {
		t.Fatal(err)
	}
	for b = b[24:]; len(b) > 0; {
		end := 16 + binary.LittleEndian.Uint32(b[8:])
		frame := b[16:end]
		ip := frame[14:]
		if binary.BigEndian.Uint16(frame[12:]) == 0x8100 {
			ip = ip[4:]
		}
		udp := ip[4*(ip[0]&15):]
		payloads = append(payloads, udp[8:binary.BigEndian.Uint16(udp[4:])])
		b = b[end:]
	}
	return payloads
}

// The expected messages are as tcpdump prints them.
func TestCapturesRoundTrip(t *testing.T) {
	for name, wanted := range map[string][]string{
		"olsrd-0.9.8-line.pcap": {
			"10.0.0.1 5s 1 0 a862 {500ms 3 [{2 2 [{10.0.0.2 255 255 [0 0]}]}]}",
			"10.0.0.4 30s 253 2 49ee [{0.0.0.0 0}]",
			"10.0.0.4 30s 253 2 49ef {20 65535 [{10.0.0.3 255 255 [0 0]}]}",
		},
		"olsr-smartgateway.pcap": {"172.31.175.220 4m48s 255 0 6ce5 [{0.0.0.0 459780} {10.175.220.0 4294967040}]"},
	} {
		var got []string
		for _, payload := range capture(t, name) {
			p, err := ParsePacket(payload)
			if err != nil {
				t.Fatal(err)
			}
			for i, m := range p.Messages {
				b, err := parseBody(m)
				if err != nil || b == nil {
					t.Fatalf("%s: message of type %d: %v", name, m.Type, err)
				}
				p.Messages[i].Body = b.Marshal()
				got = append(got, fmt.Sprintf("%s %s %d %d %x %v", m.Originator, m.Validity, m.TTL, m.Hops, m.Seq, b))
			}
			if again := p.Marshal(); !bytes.Equal(again, payload) {
				t.Errorf("%s:\n got %x\nwant %x", name, again, payload)
			}
		}
		for _, want := range wanted {
			if !slices.Contains(got, want) {
				t.Errorf("%s: no message %s in\n%s", name, want, strings.Join(got, "\n"))
			}
		}
	}
}

func TestTime(t *testing.T) {
	for d, want := range map[time.Duration]byte{
		0: 0, 2 * time.Second: 0x05, 6 * time.Second: 0x86, 15 * time.Second: 0xe7, 30 * time.Second: 0xe8, 2 * MaxTime: 0xff,
	} {
		if got := encodeTime(d); got != want {
			t.Errorf("%s is %#x, want %#x", d, got, want)
		}
	}
	for i := range 256 {
		d := decodeTime(byte(i))
		if encodeTime(d) != byte(i) || encodeTime(d-1) != byte(i) {
			t.Errorf("%s, or just under it, does not encode as %#x", d, i)
		}
	}
}

func TestNetworkPrefix(t *testing.T) {
	lan := netip.MustParseAddr("10.1.2.3")
	for n, want := range map[Network]string{
		NetworkOf(netip.MustParsePrefix("0.0.0.0/0")): "0.0.0.0/0",
		NetworkOf(netip.PrefixFrom(lan, 32)):          "10.1.2.3/32",
		{lan, 0xffffff00}:                             "10.1.2.0/24",
		{netip.IPv4Unspecified(), 0x00070404}:         "0.0.0.0/0",
		{lan, 0xff00ff00}:                             "",
		{lan, 0x00070404}:                             "",
	} {
		if p, ok := n.Prefix(); ok != (want != "") || ok && p.String() != want {
			t.Errorf("%v gave %s, %t; want %q", n, p, ok, want)
		}
	}
}

func samplePacket() []byte {
	a := netip.MustParseAddr("10.0.0.1")
	list := []Neighbour{{Addr: a, LQ: 200, NLQ: 100}}
	return Packet{Seq: 7, Messages: []Message{
		{Type: TypeHello, Originator: a, Body: Hello{Groups: []Group{{LinkSymmetric, NeighbourMPR, list}}}.Marshal()},
		{Type: TypeTC, Originator: a, Body: TC{Borders: Whole, Neighbours: list}.Marshal()},
		{Type: TypeMID, Originator: a, Body: MID{a}.Marshal()},
		{Type: TypeHNA, Originator: a, Body: HNA{{Addr: a}}.Marshal()},
	}}.Marshal()
}

func TestTruncationIsAnError(t *testing.T) {
	b := samplePacket()
	for n := range b {
		if _, err := ParsePacket(b[:n]); err == nil {
			t.Errorf("packet cut to %d bytes was accepted", n)
		}
	}
	p, err := ParsePacket(b)
	if err != nil {
		t.Fatal(err)
	}
	for _, m := range p.Messages {
		m.Body = m.Body[:len(m.Body)-1]
		if _, err := parseBody(m); err == nil {
			t.Errorf("cut body of type %d was accepted", m.Type)
		}
	}
}

func FuzzPacket(f *testing.F) {
	f.Add(samplePacket())
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := ParsePacket(b)
		if err != nil {
			return
		}
		if again := p.Marshal(); !bytes.Equal(again, b) {
			t.Fatalf("encoded as %x", again)
		}
		for _, m := range p.Messages {
			first, err := parseBody(m)
			if err != nil || first == nil {
				continue
			}
			m.Body = first.Marshal()
			if second, err := parseBody(m); err != nil || !reflect.DeepEqual(first, second) {
				t.Fatalf("%v came back as %v, %v", first, second, err)
			}
		}
	})
}
