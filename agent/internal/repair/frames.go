package repair

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	"o2o/internal/olsr/wire"
	"o2o/olsr"
)

// ARP's operations. U-turns are agreed in the two that RFC 5494 sets aside for experiments, which other routers ignore.
const (
	opRequest, opReply = 1, 2
	opAsk, opAgree     = 24, 25
)

var (
	broadcast = olsr.MAC{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	arpHeader = []byte{8, 6, 0, 1, 8, 0, 6, 4, 0} // the EtherType, Ethernet and IPv4, and the operation's high byte
)

type arpPacket struct {
	op                   byte
	senderMAC, targetMAC olsr.MAC
	sender, target       netip.Addr
}

func (p arpPacket) frame(to olsr.MAC) []byte {
	return slices.Concat(to[:], p.senderMAC[:], arpHeader, []byte{p.op}, p.senderMAC[:], p.sender.AsSlice(), p.targetMAC[:], p.target.AsSlice())
}

// parseARP also returns the MAC that the frame was sent to.
func parseARP(frame []byte) (p arpPacket, to olsr.MAC, ok bool) {
	if len(frame) < 42 || !slices.Equal(frame[12:21], arpHeader) {
		return p, to, false
	}
	return arpPacket{frame[21], olsr.MAC(frame[22:]), olsr.MAC(frame[32:]), addrAt(frame[28:]), addrAt(frame[38:])}, olsr.MAC(frame), true
}

func addrAt(b []byte) netip.Addr { return netip.AddrFrom4([4]byte(b)) }

// An ask is a request for U-turns. Its target fields hold askMark, the hops that it may still go, and the fault.
type ask struct {
	fault
	hops uint8
}

const askMark = 'o'

func (a ask) packet(op byte, mac olsr.MAC, addr netip.Addr) arpPacket {
	return arpPacket{op, mac, olsr.MAC(append([]byte{askMark, a.hops}, a.near.AsSlice()...)), addr, a.far}
}

func (p arpPacket) ask() (ask, bool) {
	return ask{fault{addrAt(p.targetMAC[2:]), p.target}, p.targetMAC[1]}, p.targetMAC[0] == askMark
}

// ownMark is the IP identification of what we hand to our own daemon. With a TTL of 1 it keeps the listener from believing it.
const ownMark = 0x6f32

// helloFrame returns a neighbour's HELLO for our own daemon. It repeats the number of the neighbour's
// last packet, so olsrd reads the message but leaves the packet out of the link's quality.
func helloFrame(mac olsr.MAC, from netip.Addr, seq uint16, hello wire.Message) []byte {
	const ipHeader, udpHeader, atChecksum = 20, 8, 10
	payload := wire.Packet{Seq: seq, Messages: []wire.Message{hello}}.Marshal()
	packet := slices.Concat([]byte{0x45, 0, 0, 0, ownMark >> 8, ownMark & 0xff, 0, 0, 1, byte(ipproto.UDP), 0, 0}, from.AsSlice(), broadcast[:4])
	binary.BigEndian.PutUint16(packet[2:], uint16(ipHeader+udpHeader+len(payload)))
	ipv4.Seal(packet, atChecksum)
	for _, word := range []int{wire.Port, wire.Port, udpHeader + len(payload), 0} {
		packet = binary.BigEndian.AppendUint16(packet, uint16(word))
	}
	return slices.Concat(broadcast[:], mac[:], []byte{8, 0}, packet, payload)
}

// lostHello returns the neighbour's last HELLO as it would be had the neighbour lost us. That makes olsrd
// drop the link at once, until the next true one. Of several links to one neighbour olsrd takes the cheapest,
// even if it is lost, so there the quality must be zero. Elsewhere that would only slow the link's return.
func (link *adjacency) lostHello(parallel bool) wire.Message {
	h, _ := wire.ParseHello(link.hello.Body) // it was checked on arrival
	us := wire.Neighbour{Addr: link.local}
	for _, g := range h.Groups {
		for _, n := range g.Neighbours {
			if n.Addr == link.local && g.Link != wire.LinkUnspecified && !parallel {
				us = n
			}
		}
	}
	h.Groups = []wire.Group{{Link: wire.LinkLost, Neighbours: []wire.Neighbour{us}}}
	m := link.hello
	m.Body = h.Marshal()
	return m
}

// parseDatagram reads an IPv4 packet with UDP to OLSR's port. It reports false for one of helloFrame's.
func parseDatagram(packet []byte) (from netip.Addr, payload []byte, ok bool) {
	const udpHeader = 8
	if len(packet) < 20 {
		return from, nil, false
	}
	start := int(packet[0]&15)*4 + udpHeader
	if start > len(packet) || binary.BigEndian.Uint16(packet[4:]) == ownMark && packet[8] == 1 {
		return from, nil, false
	}
	return addrAt(packet[12:]), packet[start:], true
}
