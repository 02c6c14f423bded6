package steer

import (
	"encoding/binary"
	"net/netip"

	"o2o/controller/internal/fabric"
	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	protoICMP = uint8(ipproto.ICMP)
	protoTCP  = uint8(ipproto.TCP)
)

// A Key names a flow: all packets from Src to Dst or, with Proto, part of them. Only TCP has ports.
type Key struct {
	Src     netip.Addr `json:"source"`
	Dst     netip.Addr `json:"destination"`
	Proto   uint8      `json:"protocol,omitzero"`
	SrcPort uint16     `json:"source_port,omitzero"`
	DstPort uint16     `json:"destination_port,omitzero"`
}

func (k Key) pair() Key    { return Key{Src: k.Src, Dst: k.Dst} }
func (k Key) narrow() bool { return k.Proto != 0 }
func (k Key) tcp() bool    { return k.Proto == protoTCP }

func (k Key) reversed() Key {
	return Key{Src: k.Dst, Dst: k.Src, Proto: k.Proto, SrcPort: k.DstPort, DstPort: k.SrcPort}
}

func (k Key) match() openflow.Match {
	m := fabric.Pair(k.Src, k.Dst)
	if k.narrow() {
		m = append(m, openflow.FieldIPProto.Is(uint64(k.Proto)))
	}
	if k.tcp() {
		m = append(m, openflow.FieldTCPSrc.Is(uint64(k.SrcPort)), openflow.FieldTCPDst.Is(uint64(k.DstPort)))
	}
	return m
}

// keyOf is the inverse of Key.match.
func keyOf(m openflow.Match) (Key, bool) {
	field := func(id openflow.FieldID) openflow.Field {
		f, _ := m.Get(id)
		return f
	}
	k := Key{
		Proto:   uint8(field(openflow.FieldIPProto).Uint()),
		SrcPort: uint16(field(openflow.FieldTCPSrc).Uint()),
		DstPort: uint16(field(openflow.FieldTCPDst).Uint()),
	}
	k.Src, _ = netip.AddrFromSlice(field(openflow.FieldIPv4Src).Value)
	k.Dst, _ = netip.AddrFromSlice(field(openflow.FieldIPv4Dst).Value)
	return k, k.Src.Is4() && k.Dst.Is4()
}

// A packet is one that a router has handed over.
type packet struct {
	at    *router
	port  uint32
	frame []byte
	key   Key  // the narrowest that covers it
	opens bool // it is the first of a connection
}

// local reports whether the packet came from the router's own kernel, and not from a radio.
func (p packet) local() bool { return p.port%2 == 0 }

// parse reads an Ethernet frame. It reports false unless that holds an IPv4 header.
func parse(frame []byte) (k Key, opens, ok bool) {
	const (
		ethernetLen, ipLen, tcpLen, icmpLen = 14, 20, 20, 8
		fragmentBits                        = 0x3fff
		syn, ack                            = 0x02, 0x10
		echoRequest                         = 8
	)
	be := binary.BigEndian
	if k.Src, k.Dst, ok = ipv4.Addresses(frame); !ok {
		return Key{}, false, false
	}
	ip := frame[ethernetLen:]
	k.Proto = ip[9]
	headerLen := 4 * int(ip[0]&0xf)
	// Open vSwitch gives every fragment, even the first, the ports 0.
	if headerLen < ipLen || headerLen > len(ip) || be.Uint16(ip[6:])&fragmentBits != 0 {
		return k, false, true
	}
	switch body := ip[headerLen:]; {
	case k.tcp() && len(body) >= tcpLen:
		k.SrcPort, k.DstPort = be.Uint16(body), be.Uint16(body[2:])
		opens = body[13]&(syn|ack) == syn
	case k.Proto == protoICMP && len(body) >= icmpLen:
		opens = body[0] == echoRequest && be.Uint16(body[6:]) <= 1 // pings count from 0 or 1
	}
	return k, opens, true
}
