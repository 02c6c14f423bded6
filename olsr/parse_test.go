package olsr

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func message(header unix.RtMsg, attrs ...*nl.RtAttr) []byte {
	header.Family = unix.AF_INET
	b := (&nl.RtMsg{RtMsg: header}).Serialize()
	for _, a := range attrs {
		b = append(b, a.Serialize()...)
	}
	return b
}

func number(kind int, v uint32) *nl.RtAttr { return nl.NewRtAttr(kind, nl.Uint32Attr(v)) }

var (
	all     = netip.MustParsePrefix("0.0.0.0/0")
	lan     = netip.MustParsePrefix("192.168.4.0/24")
	gateway = netip.MustParseAddr("10.0.0.2")
	toLAN   = nl.NewRtAttr(unix.RTA_DST, lan.Addr().AsSlice())
	unicast = unix.RtMsg{Type: unix.RTN_UNICAST, Table: 254}
)

var routeSamples = []struct {
	message []byte
	want    Route
}{
	{
		message(unix.RtMsg{Type: unix.RTN_UNICAST, Dst_len: 24, Table: 252}, toLAN, number(unix.RTA_TABLE, 1<<31), number(unix.RTA_PRIORITY, 2),
			number(unix.RTA_OIF, 7), nl.NewRtAttr(unix.RTA_GATEWAY, gateway.AsSlice()), nl.NewRtAttr(unix.RTA_METRICS, number(unix.RTAX_MTU, 1400).Serialize())),
		Route{Dst: lan, Gateway: gateway, Table: 1 << 31, Metric: 2, Link: 7, MTU: 1400, Kind: Plain},
	},
	{message(unicast), Route{Dst: all, Table: 254, Kind: Plain}},
	{message(unicast, number(unix.RTA_MULTIPATH, 0)), Route{Dst: all, Table: 254}},
	{message(unicast, number(999, 0)), Route{Dst: all, Table: 254}},
	{message(unix.RtMsg{Type: unix.RTN_UNICAST, Tos: 16}), Route{Dst: all, TOS: 16}},
	{message(unix.RtMsg{Type: unix.RTN_UNICAST, Flags: unix.RTNH_F_DEAD}), Route{Dst: all}},
	{message(unix.RtMsg{Type: unix.RTN_THROW}), Route{Dst: all, Kind: Throw}},
}

var ruleSamples = []struct {
	message []byte
	want    Rule
}{
	{
		message(unix.RtMsg{Type: unix.FR_ACT_TO_TBL, Dst_len: 24}, toLAN, number(unix.FRA_TABLE, 256), number(unix.FRA_PRIORITY, 9),
			nl.NewRtAttr(unix.FRA_IIFNAME, nl.ZeroTerminated("mesh0")), number(unix.FRA_SUPPRESS_PREFIXLEN, 1<<32-1)),
		Rule{Priority: 9, Action: Lookup, Table: 256, From: all, To: lan, In: "mesh0"},
	},
	{message(unix.RtMsg{Type: unix.FR_ACT_TO_TBL}, number(unix.FRA_SUPPRESS_PREFIXLEN, 0)), Rule{Action: Lookup, From: all, To: all, MinBits: 1}},
	{message(unix.RtMsg{Type: unix.FR_ACT_UNREACHABLE, Flags: unix.FIB_RULE_INVERT}), Rule{From: all, To: all, Invert: true}},
	{message(unix.RtMsg{Type: unix.FR_ACT_GOTO}, number(unix.FRA_GOTO, 5), number(unix.FRA_FWMARK, 1)), Rule{Action: Goto, Target: 5, From: all, To: all, Opaque: true}},
}

func TestParse(t *testing.T) {
	for _, s := range routeSamples {
		if got, ok := parseRoute(s.message); !ok || got != s.want {
			t.Errorf("got %+v, want %+v", got, s.want)
		}
	}
	for _, s := range ruleSamples {
		if got, ok := parseRule(s.message); !ok || got != s.want {
			t.Errorf("got %+v, want %+v", got, s.want)
		}
	}
}

// What no kernel of today sends cannot be compared with "ip route get". A special route, and an opaque
// rule that rejects everything, are what the mirror leaves to the kernel.
func TestWhatIsUnknownIsLeftToTheKernel(t *testing.T) {
	withFlag := func(message []byte, flag uint32) []byte {
		message = slices.Clone(message)
		native.PutUint32(message[8:], u32(message[8:])|flag)
		return message
	}
	changed := func(message []byte, flag uint32) (messages [][]byte) {
		for kind := 31; kind < 1<<14; kind += 1 + kind/8 {
			for _, a := range []*nl.RtAttr{number(kind, 0), nl.NewRtAttr(kind, nil), number(kind|unix.NLA_F_NESTED, 1)} {
				messages = append(messages, slices.Concat(message, a.Serialize()), slices.Insert(slices.Clone(message), unix.SizeofRtMsg, a.Serialize()...))
			}
		}
		return append(messages, withFlag(message, flag))
	}
	for _, s := range routeSamples {
		metric := nl.NewRtAttr(unix.RTA_METRICS, number(lastMetric+1, 1).Serialize())
		for _, m := range append(changed(s.message, 1<<20), slices.Concat(s.message, metric.Serialize())) {
			if got, ok := parseRoute(m); !ok || got.Kind != Special || got.key() != s.want.key() {
				t.Fatalf("%x gives %+v", m, got)
			}
		}
	}
	for _, s := range ruleSamples {
		for _, m := range changed(s.message, 1<<20) {
			if got, ok := (View{}).parseRule(m); !ok || got != (Rule{Priority: s.want.Priority, From: all, To: all, Opaque: true}) {
				t.Fatalf("%x gives %+v", m, got)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, s := range routeSamples {
		f.Add(s.message)
	}
	for _, s := range ruleSamples {
		f.Add(s.message)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		sound := func(p netip.Prefix) bool { return p.Addr().Is4() && p == p.Masked() }
		if r, ok := parseRoute(b); ok && !sound(r.Dst) {
			t.Errorf("%+v", r)
		}
		if r, ok := parseRule(b); ok && (!sound(r.From) || !sound(r.To)) {
			t.Errorf("%+v", r)
		}
		if hop, entry, ok := parseNeighbour(b); ok && (!hop.Addr.Is4() || entry.MAC[0]&1 != 0) {
			t.Errorf("%+v, %+v", hop, entry)
		}
		wirelessEvent(b)
	})
}
