package shape

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"o2o/internal/ipproto"
	of "o2o/ovs/openflow"
)

// The tree is HTB with one class for the whole rate, and all others below that:
//
//	link     ARP, routing protocols      first
//	channel  to and from our controllers first
//	foreign  to and from other routers'  first up to its share, since anyone can use that port
//	data     one for each of.Queue       by rank, and by weight within a rank
const (
	// handle spells "o2", and tells our qdisc from any other.
	handle uint32 = 0x6f32 << 16
	// splitter is the handle of the TBF above it, where the kernel has that.
	splitter uint32 = 0x6f31 << 16

	classAll, classLink, classChannel, classForeign uint16 = 1, 2, 3, 4
)

// Each class is sure of a part of the rate, in percent. It borrows the rest.
const (
	linkShare, channelShare, foreignShare = 10, 10, 5
	// rankShare keeps the connections of a rank alive while a better one fills the radio.
	rankShare = 2
)

const (
	lastPriority = 7 // of HTB's
	// A queue holds what the whole rate sends in queueMS, within these numbers of packets.
	queueMS            = 50
	minQueue, maxQueue = 10, 1000
	controlQueue       = 128

	ethernetHeader          = 14
	babelPort, openFlowPort = 6696, 6653
)

// A tree is all that is installed on one radio.
type tree struct {
	rate    uint32 // in bytes a second
	frame   uint32 // the largest, in bytes
	classes []class
	filters []filter // the first that matches decides; in the order of protocols

	unmarked uint16 // the class of data that no other takes
}

type class struct {
	id       uint16
	sure     uint32 // in bytes a second
	priority uint32
	quantum  uint32 // bytes in each turn among those that borrow with one priority
	limit    uint32 // packets
}

// protocols are those of the filters, in the order in which they are tried.
var protocols = [...]uint16{unix.ETH_P_ARP, unix.ETH_P_PAE, unix.ETH_P_IPV6, unix.ETH_P_IP, unix.ETH_P_ALL}

type filter struct {
	protocol uint16
	keys     []key
	class    uint16
}

// A key compares 32 bits, at an offset from the network header.
type key struct {
	offset      int32
	value, mask uint32
}

// dataClass has the rank in the id, because HTB takes up a new priority only once the class's queue is empty.
func dataClass(q of.Queue) uint16 { return uint16(q.Rank+1)<<8 | uint16(q.DSCP) }

// isData holds for the classes that anyone's traffic can fill.
func isData(class uint16) bool { return class >= classForeign }

func (w Wanted) tree(r Radio) tree {
	t := tree{rate: uint32(r.Rate / 8), frame: uint32(r.MTU + ethernetHeader), filters: w.controlFilters()}
	part := func(percent, among int) uint32 { return uint32(max(1, int64(t.rate)*int64(percent)/100/int64(among))) }
	queues := w.Queues
	rest := slices.IndexFunc(queues, func(q of.Queue) bool { return q.DSCP == 0 })
	if rest < 0 {
		rest, queues = len(queues), append(slices.Clip(queues), of.Queue{Rank: of.MaxQueueRank + 1, Weight: 1})
	}
	limit := min(max(t.rate/1000*queueMS/t.frame, minQueue), maxQueue)
	t.classes = []class{
		{id: classLink, sure: part(linkShare, 1), quantum: t.frame, limit: controlQueue},
		{id: classChannel, sure: part(channelShare, 1), quantum: t.frame, limit: controlQueue},
		{id: classForeign, sure: part(foreignShare, 1), priority: lastPriority, quantum: t.frame, limit: limit},
	}
	for _, q := range queues {
		peers, lightest := 0, q.Weight
		for _, peer := range queues {
			if peer.Rank == q.Rank {
				peers, lightest = peers+1, min(lightest, peer.Weight)
			}
		}
		// Weights hold only if each turn is worth a whole frame.
		quantum := t.frame * uint32(q.Weight) / uint32(lightest)
		t.classes = append(t.classes, class{id: dataClass(q), sure: part(rankShare, peers), priority: uint32(q.Rank) + 1, quantum: quantum, limit: limit})
		if q.DSCP != 0 {
			t.filters = append(t.filters, filter{unix.ETH_P_IP, []key{dscpIs(q.DSCP)}, dataClass(q)})
		}
	}
	t.unmarked = dataClass(queues[rest])
	t.filters = append(t.filters, filter{unix.ETH_P_ALL, []key{{}}, t.unmarked})
	return t
}

func dscpIs(dscp uint8) key { return key{0, uint32(dscp) << 18, 0x3f << 18} }

// controlFilters never go by a DSCP alone, which any user can set, nor by a link-local address
// alone, from which tunnels and file transfers come too.
func (w Wanted) controlFilters() []filter {
	const source, destination, ports, cs6 = 12, 16, 20, 48
	toGroup := key{-16, 0x0100, 0x0100} // of the destination MAC; no router forwards such a frame
	linkLocal := key{8, 0xfe80 << 16, 0xffc0 << 16}
	const ospf, ports6 = 89, 40
	next := func(protocol uint32) key { return key{4, protocol << 8, 0xff << 8} } // IPv6's header
	unforwarded := key{4, 255, 0xff}                                              // by its hop limit
	transport := func(protocol uint32, more ...key) []key {
		noOptions, firstFragment := key{0, 5 << 24, 0xf << 24}, key{4, 0, 0x1fff}
		return append([]key{{8, protocol << 16, 0xff << 16}, noOptions, firstFragment}, more...)
	}
	from := func(port uint16) key { return key{ports, uint32(port) << 16, 0xffff << 16} }
	to := func(port uint16) key { return key{ports, uint32(port), 0xffff} }
	filters := []filter{
		{unix.ETH_P_ARP, []key{{}}, classLink},
		{unix.ETH_P_PAE, []key{{}}, classLink},
		{unix.ETH_P_IPV6, []key{linkLocal, toGroup}, classLink},
		{unix.ETH_P_IPV6, []key{next(unix.IPPROTO_ICMPV6), unforwarded}, classLink}, // neighbour discovery
		{unix.ETH_P_IPV6, []key{linkLocal, next(ospf)}, classLink},
		{unix.ETH_P_IPV6, []key{linkLocal, next(unix.IPPROTO_UDP), {ports6, babelPort, 0xffff}}, classLink},
		{unix.ETH_P_IP, transport(unix.IPPROTO_UDP, to(ipproto.OLSRPort), toGroup), classLink},
		{unix.ETH_P_IP, []key{dscpIs(cs6), toGroup}, classLink}, // OSPF, RIP
	}
	for _, c := range w.Controllers {
		filters = append(filters,
			filter{unix.ETH_P_IP, transport(unix.IPPROTO_TCP, within(destination, c.Prefix), to(c.Port)), classChannel},
			filter{unix.ETH_P_IP, transport(unix.IPPROTO_TCP, within(source, c.Prefix), from(c.Port)), classChannel})
	}
	return append(filters,
		filter{unix.ETH_P_IP, transport(unix.IPPROTO_TCP, to(openFlowPort)), classForeign},
		filter{unix.ETH_P_IP, transport(unix.IPPROTO_TCP, from(openFlowPort)), classForeign})
}

func within(offset int32, p netip.Prefix) key {
	mask := ^uint32(0) << (32 - p.Bits())
	return key{offset, binary.BigEndian.Uint32(p.Addr().AsSlice()) & mask, mask}
}
