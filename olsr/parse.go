package olsr

import (
	"encoding/binary"
	"iter"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"
)

// The netlink library's own parsers drop a rule's action and every attribute
// that they don't know. Here an unknown attribute has to mean "leave it to the
// kernel", so routes and rules are read from the raw messages.

var native = binary.NativeEndian

// attributes yields the type and value of each well-formed attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= unix.SizeofRtAttr {
			n := int(native.Uint16(b))
			if n < unix.SizeofRtAttr || n > len(b) || !yield(native.Uint16(b[2:])&^unix.NLA_F_NESTED, b[unix.SizeofRtAttr:n]) {
				return
			}
			b = b[min((n+3)&^3, len(b)):]
		}
	}
}

func u32(b []byte) uint32 {
	if len(b) < 4 {
		return 0
	}
	return native.Uint32(b)
}

func ipv4(b []byte) netip.Addr {
	if len(b) != 4 {
		return netip.IPv4Unspecified()
	}
	return netip.AddrFrom4([4]byte(b))
}

func prefix(addr []byte, bits uint8) netip.Prefix {
	return netip.PrefixFrom(ipv4(addr), min(int(bits), 32)).Masked()
}

// fibHeader is the part that route and rule messages share.
type fibHeader struct {
	dstBits, srcBits, tos, table, protocol, kind uint8
	flags                                        uint32
	attributes                                   []byte
}

func parseFIBHeader(b []byte) (fibHeader, bool) {
	if len(b) < unix.SizeofRtMsg || b[0] != unix.AF_INET {
		return fibHeader{}, false
	}
	return fibHeader{
		dstBits: b[1], srcBits: b[2], tos: b[3], table: b[4], protocol: b[5], kind: b[7],
		flags: u32(b[8:]), attributes: b[unix.SizeofRtMsg:],
	}, true
}

// Numbers that x/sys lacks, and the flags that are understood. Newer kernels add to all of these.
const (
	rtaNextHopID = 30
	lastMetric   = 17 // RTAX_FASTOPEN_NO_COOKIE

	fraDSCP, fraSourcePortMask, fraDestinationPortMask, fraDSCPMask = 25, 28, 29, 30

	trapped, inHardware = 0x40, 0x2000c000 // RTNH_F_TRAP; RTM_F_OFFLOAD, _TRAP and _OFFLOAD_FAILED
	plainRouteFlags     = unix.RTNH_F_ONLINK | unix.RTNH_F_LINKDOWN | unix.RTNH_F_OFFLOAD | unix.RTM_F_NOTIFY | trapped | inHardware
	knownRuleFlags      = unix.FIB_RULE_PERMANENT | unix.FIB_RULE_INVERT | unix.FIB_RULE_UNRESOLVED | unix.FIB_RULE_IIF_DETACHED | unix.FIB_RULE_OIF_DETACHED
)

func parseRoute(b []byte) (Route, bool) {
	h, ok := parseFIBHeader(b)
	if !ok || h.flags&unix.RTM_F_CLONED != 0 {
		return Route{}, false
	}
	r := Route{Dst: prefix(nil, h.dstBits), Table: uint32(h.table), TOS: h.tos}
	// olsrd shares "boot" with ip route, but marks all its routes onlink.
	r.Static = h.protocol == unix.RTPROT_STATIC || h.protocol == unix.RTPROT_DHCP || h.protocol == unix.RTPROT_BOOT && h.flags&unix.RTNH_F_ONLINK == 0
	switch {
	case h.tos != 0 || h.flags&^plainRouteFlags != 0:
	case h.kind == unix.RTN_UNICAST:
		r.Kind = Plain
	case h.kind == unix.RTN_THROW:
		r.Kind = Throw
	}
	for t, v := range attributes(h.attributes) {
		switch t {
		case unix.RTA_DST:
			r.Dst = prefix(v, h.dstBits)
		case unix.RTA_TABLE:
			r.Table = u32(v)
		case unix.RTA_PRIORITY:
			r.Metric = u32(v)
		case unix.RTA_OIF:
			r.Link = int32(u32(v))
		case unix.RTA_GATEWAY:
			r.Gateway = ipv4(v)
		case unix.RTA_METRICS:
			for metric, value := range attributes(v) {
				if metric == unix.RTAX_MTU {
					r.MTU = uint16(min(u32(value), math.MaxUint16))
				} else if metric > lastMetric {
					r.Kind = Special
				}
			}
		case unix.RTA_PREFSRC, unix.RTA_FLOW, rtaNextHopID: // these change no forwarded packet
		default:
			r.Kind = Special
		}
	}
	return r, true
}

func parseRule(b []byte) (Rule, bool) {
	h, ok := parseFIBHeader(b)
	if !ok {
		return Rule{}, false
	}
	r := Rule{
		Table: uint32(h.table), From: prefix(nil, 0), To: prefix(nil, 0),
		Invert: h.flags&unix.FIB_RULE_INVERT != 0, Opaque: h.tos != 0,
	}
	switch h.kind {
	case unix.FR_ACT_TO_TBL:
		r.Action = Lookup
	case unix.FR_ACT_GOTO:
		r.Action = Goto
	case unix.FR_ACT_NOP:
		r.Action = Nop
	}
	unknown := h.flags&^knownRuleFlags != 0
	for t, v := range attributes(h.attributes) {
		switch t {
		case unix.FRA_PRIORITY:
			r.Priority = u32(v)
		case unix.FRA_TABLE:
			r.Table = u32(v)
		case unix.FRA_GOTO:
			r.Target = u32(v)
		case unix.FRA_SRC:
			r.From = prefix(v, h.srcBits)
		case unix.FRA_DST:
			r.To = prefix(v, h.dstBits)
		case unix.FRA_IIFNAME:
			r.In = unix.ByteSliceToString(v)
		case unix.FRA_OIFNAME:
			r.Out = unix.ByteSliceToString(v)
		case unix.FRA_SUPPRESS_PREFIXLEN:
			if n := u32(v); n != math.MaxUint32 {
				r.MinBits = int(min(n, 32)) + 1
			}
		case unix.FRA_L3MDEV: // matches only on a member of a VRF; see Link.Forwards
			if r.Action = Nop; r.Invert {
				r.Action, r.Opaque = Reject, true // whatever it does, only the kernel can tell
			}
		case unix.FRA_PROTOCOL, unix.FRA_FLOW, unix.FRA_PAD:
		case unix.FRA_FWMARK, unix.FRA_FWMASK, unix.FRA_TUN_ID, unix.FRA_SUPPRESS_IFGROUP, unix.FRA_UID_RANGE, unix.FRA_IP_PROTO,
			unix.FRA_SPORT_RANGE, unix.FRA_DPORT_RANGE, fraSourcePortMask, fraDestinationPortMask, fraDSCP, fraDSCPMask:
			r.Opaque = true // these only narrow the rule
		default:
			unknown = true
		}
	}
	if unknown { // it could as well widen the rule, or change what it does
		return Rule{Priority: r.Priority, From: prefix(nil, 0), To: prefix(nil, 0), Opaque: true}, true
	}
	return r, true
}

// parseRule makes a rule opaque if the kernel has attached it to an interface
// that it does not name: by an alternative name, which may since have gone.
func (v View) parseRule(b []byte) (Rule, bool) {
	r, ok := parseRule(b)
	h, _ := parseFIBHeader(b)
	if _, named := v.Link(r.In); r.In != "" && !named && h.flags&unix.FIB_RULE_IIF_DETACHED == 0 {
		r.In, r.Opaque = "", true
	}
	return r, ok
}

// parseNeighbour returns a zero MAC for an entry that the kernel would not use.
func parseNeighbour(b []byte) (hop Hop, entry Resolved, ok bool) {
	const usable = unix.NUD_REACHABLE | unix.NUD_STALE | unix.NUD_DELAY | unix.NUD_PROBE | static
	if len(b) < unix.SizeofNdMsg || b[0] != unix.AF_INET {
		return Hop{}, Resolved{}, false
	}
	state := native.Uint16(b[8:])
	hop.Link, entry.Static = int(int32(u32(b[4:]))), state&static != 0
	for t, v := range attributes(b[unix.SizeofNdMsg:]) {
		switch {
		case t == unix.NDA_DST:
			hop.Addr = ipv4(v)
		case t == unix.NDA_LLADDR && state&usable != 0:
			entry.MAC = toMAC(v)
		}
	}
	return hop, entry, hop.Addr.IsValid()
}

const static = unix.NUD_PERMANENT | unix.NUD_NOARP

// wirelessEvent reports whether a link message only carries news from a radio
// driver, such as the end of a scan. Some send many.
func wirelessEvent(b []byte) bool {
	for t := range attributes(b[min(unix.SizeofIfInfomsg, len(b)):]) {
		if t == unix.IFLA_WIRELESS {
			return true
		}
	}
	return false
}
