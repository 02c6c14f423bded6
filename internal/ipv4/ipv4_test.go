package ipv4

import (
	"encoding/hex"
	"net/netip"
	"strings"
	"testing"
)

func TestProbeFrame(t *testing.T) {
	got := ProbeFrame(netip.MustParseAddr("192.168.1.2"), netip.MustParseAddr("198.19.0.0"), 64, []byte{1, 2, 3})
	want := "0200000000000200000000000800" + "450000170000000040fdf22cc0a80102c6130000" + "010203" + strings.Repeat("00", 23)
	if hex.EncodeToString(got) != want {
		t.Errorf("\ngot  %x\nwant %s", got, want)
	}
}

func TestChecksum(t *testing.T) {
	for data, want := range map[string]uint16{"": 0xffff, "\x01": 0xfeff, "\xff\xff\xff\xff\x00\x01": 0xfffe} {
		if got := Checksum([]byte(data)); got != want {
			t.Errorf("%x: got %#x, want %#x", data, got, want)
		}
	}
}

func FuzzAddresses(f *testing.F) {
	frame := ProbeFrame(netip.MustParseAddr("192.168.1.2"), netip.MustParseAddr("198.19.0.0"), 64, nil)
	f.Add(frame)
	f.Add(frame[:34])
	f.Add(frame[:33])
	f.Add(make([]byte, 60))
	f.Fuzz(func(t *testing.T, frame []byte) {
		src, dst, ok := Addresses(frame)
		if want := len(frame) >= 34 && string(frame[12:14]) == "\x08\x00"; ok != want || src.IsValid() != want {
			t.Fatalf("got %s, %s, %t", src, dst, ok)
		}
		if ok && string(ProbeFrame(src, dst, 1, nil)[26:34]) != string(frame[26:34]) {
			t.Errorf("got %s and %s", src, dst)
		}
	})
}

func TestCommonBits(t *testing.T) {
	others := []netip.Addr{netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.1.0.1")}
	for addr, want := range map[string]int{"10.0.0.1": 32, "10.1.0.2": 30, "10.2.0.1": 14, "192.0.2.1": 0} {
		if got := CommonBits(netip.MustParseAddr(addr), others); got != want {
			t.Errorf("%s: got %d, want %d", addr, got, want)
		}
	}
}
