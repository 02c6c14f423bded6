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
