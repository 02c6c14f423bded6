package o2o

import (
	"net/netip"

	of "o2o/ovs/openflow"
)

// A span is an IPv4 prefix as one number: its address, then its length. Spans
// sort as olsr.ComparePrefixes does. Unlike a netip.Prefix a span holds no
// pointer, so the garbage collector skips the tables that each route change makes.
type span uint64

func spanAt(addr uint32, bits int) span { return span(addr)<<8 | span(bits) }

func spanOf(p netip.Prefix) span { return spanAt(of.NeighbourGroup(p.Addr()), p.Bits()) }

func (s span) addr() uint32 { return uint32(s >> 8) }
func (s span) bits() int    { return int(s & 0xff) }

func (s span) contains(addr uint32) bool { return uint64(s.addr()^addr)>>(32-s.bits()) == 0 }

func (s span) prefix() netip.Prefix { return netip.PrefixFrom(of.Address(s.addr()), s.bits()) }

// A via is a NextHop without a pointer.
type via struct {
	addr uint32
	port uint8
}

func (v via) hop() NextHop { return hopAt(uint64(v.addr), uint64(v.port)) }
