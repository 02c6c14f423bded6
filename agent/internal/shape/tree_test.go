package shape

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"o2o/internal/bitrate"
	of "o2o/ovs/openflow"
)

type packet struct {
	group        bool
	dscp, proto  uint8
	from, to     string
	laterPart    bool
	etherType    uint16
	linkLocalSrc bool
	hopLimit     uint8
	port6        uint16
}

// classOf does what the kernel's u32 does.
func (t tree) classOf(p packet) uint16 {
	const network = 16
	b := make([]byte, network+44)
	if ip := b[network:]; p.etherType == 0 {
		from, to := netip.MustParseAddrPort(p.from), netip.MustParseAddrPort(p.to)
		p.etherType, ip[0], ip[1], ip[9] = unix.ETH_P_IP, 0x45, p.dscp<<2|1, p.proto
		copy(ip[12:], slices.Concat(from.Addr().AsSlice(), to.Addr().AsSlice()))
		binary.BigEndian.PutUint32(ip[20:], uint32(from.Port())<<16|uint32(to.Port()))
		if p.laterPart {
			ip[7] = 1
		}
	} else {
		if ip[6], ip[7] = p.proto, p.hopLimit; p.linkLocalSrc {
			ip[8], ip[9] = 0xfe, 0x80
		}
		binary.BigEndian.PutUint16(ip[42:], p.port6)
	}
	if p.group {
		b[network-ethernetHeader] = 1
	}
	for _, f := range t.filters {
		differs := func(k key) bool { return binary.BigEndian.Uint32(b[network+k.offset:])&k.mask != k.value }
		if (f.protocol == p.etherType || f.protocol == unix.ETH_P_ALL) && !slices.ContainsFunc(f.keys, differs) {
			return f.class
		}
	}
	return 0
}

func TestOnlyControlTrafficGetsIntoTheControlClasses(t *testing.T) {
	const tcp, udp, user, server = unix.IPPROTO_TCP, unix.IPPROTO_UDP, "192.168.1.2:698", "192.168.4.2:698"
	const v6, icmp6 = unix.ETH_P_IPV6, unix.IPPROTO_ICMPV6
	w := Wanted{Controllers: []Controller{{netip.MustParsePrefix("10.0.9.0/28"), 7000}}, Queues: of.Queues{{DSCP: 35, Weight: 1}, {Rank: 1, Weight: 1}}}
	high, rest := dataClass(w.Queues[0]), dataClass(w.Queues[1])
	for p, want := range map[packet]uint16{
		{etherType: unix.ETH_P_ARP}:                                               classLink,
		{etherType: v6, linkLocalSrc: true, group: true}:                          classLink,
		{etherType: v6, linkLocalSrc: true, proto: 89}:                            classLink,
		{etherType: v6, linkLocalSrc: true, proto: udp, port6: 6696}:              classLink,
		{etherType: v6, proto: icmp6, hopLimit: 255}:                              classLink,
		{etherType: v6, linkLocalSrc: true, proto: icmp6, hopLimit: 64}:           rest,
		{etherType: v6, linkLocalSrc: true, proto: udp, port6: 4789}:              rest,
		{etherType: v6, linkLocalSrc: true, proto: tcp, hopLimit: 255}:            rest,
		{etherType: v6, proto: udp, port6: 6696}:                                  rest,
		{etherType: v6}:                                                           rest,
		{group: true, proto: udp, from: "10.0.0.1:698", to: "10.0.255.255:698"}:   classLink,
		{group: true, dscp: 48, proto: 89, from: "10.0.0.1:0", to: "224.0.0.5:0"}: classLink,
		{proto: tcp, from: user, to: "10.0.9.3:7000"}:                             classChannel,
		{proto: tcp, from: "10.0.9.3:7000", to: user}:                             classChannel,
		{proto: tcp, from: user, to: "10.0.9.3:7000", laterPart: true}:            rest,
		{proto: udp, dscp: 48, from: user, to: "10.0.9.3:7000"}:                   rest,
		{proto: tcp, dscp: 48, from: user, to: "10.0.9.3:80"}:                     rest,
		{proto: tcp, dscp: 48, from: user, to: "10.0.9.16:7000"}:                  rest,
		{proto: tcp, from: user, to: "10.0.7.7:6653"}:                             classForeign,
		{proto: udp, dscp: 48, from: user, to: server}:                            rest,
		{proto: udp, dscp: 35, from: user, to: server}:                            high,
		{proto: udp, dscp: 34, from: user, to: server}:                            rest,
	} {
		if got := w.tree(Radio{MTU: 1500, Rate: bitrate.Mbit}).classOf(p); got != want {
			t.Errorf("%+v: class %x, want %x", p, got, want)
		}
	}
}

func randomQueues(rng *rand.Rand) (queues of.Queues) {
	for _, dscp := range rng.Perm(64)[:rng.IntN(of.MaxQueues+1)] {
		queues = append(queues, of.Queue{DSCP: uint8(dscp), Rank: uint8(rng.IntN(of.MaxQueueRank + 1)), Weight: uint16(1 + rng.IntN(of.MaxQueueWeight))})
	}
	return queues
}

func TestAnyValidQueuesGiveATreeThatTheKernelCanKeep(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 7))
	for range 2000 {
		w := Wanted{Queues: randomQueues(rng)}
		tree := w.tree(Radio{MTU: 1280 + rng.IntN(8000), Rate: min(8*bitrate.Kbit<<rng.IntN(22), 10*bitrate.Gbit)})
		byID, sure := map[uint16]class{}, uint64(0)
		for _, c := range tree.classes {
			control := c.id == classLink || c.id == classChannel
			if _, twice := byID[c.id]; twice || c.sure == 0 || c.quantum < tree.frame || c.quantum > 1<<30 || c.priority > lastPriority || (c.priority == 0) != control {
				t.Fatalf("%v: class %+v", w.Queues, c)
			}
			byID[c.id], sure = c, sure+uint64(c.sure)
		}
		if sure > uint64(tree.rate)/2 {
			t.Fatalf("%v: %d of %d bytes a second are promised", w.Queues, sure, tree.rate)
		}
		for _, q := range w.Queues {
			if c := byID[tree.classOf(packet{dscp: q.DSCP, from: "1.1.1.1:1", to: "2.2.2.2:2"})]; c.priority != uint32(q.Rank)+1 {
				t.Fatalf("%+v is served by %+v", q, c)
			}
		}
	}
}
