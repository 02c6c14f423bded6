package gateway

import (
	"encoding/binary"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/internal/ipproto"
	"o2o/internal/ipv4"
)

const dnsPort = 53

// A packet is one that a router has handed over.
type packet struct {
	install.Packet
	header
	came time.Time
}

// header is what a packet shows of its connection.
type header struct {
	key compile.Flow // the narrowest that covers it
	// opens says that it is the first of a connection, and asks that it expects an answer and may be sent twice.
	opens, asks      bool
	resets, fragment bool
	// With isError it is an ICMP error, and key is that of the packet that it quotes.
	isError bool
	// answers is the key of the flow whose reply it would be.
	answers compile.Flow
}

// parse reads an Ethernet frame. It reports false unless that holds an IPv4 header.
func parse(frame []byte) (header, bool) {
	ip, ok := ipv4.ParseFrame(frame)
	if !ok {
		return header{}, false
	}
	quote, isError := ip.Quote()
	if isError {
		h := read(quote)
		return header{key: h.key, answers: h.answers, isError: true}, true
	}
	return read(ip), true
}

func read(ip ipv4.Packet) (h header) {
	const (
		portsLen, tcpLen, atFlags, atSequence = 4, 20, 13, 6
		syn, rst, ack                         = 0x02, 0x04, 0x10
	)
	be, body, protocol := binary.BigEndian, ip.Payload(), ip.Protocol()
	h.key = compile.Flow{Src: ip.Src(), Dst: ip.Dst(), Proto: uint8(protocol)}
	h.answers = compile.Flow{Src: ip.Dst(), Dst: ip.Src(), Proto: uint8(protocol)}
	// Open vSwitch gives every fragment, even the first, the ports 0.
	h.fragment = ip.Fragment()
	if h.fragment || len(body) < portsLen {
		return h
	}
	switch src, dst := be.Uint16(body), be.Uint16(body[2:]); {
	case protocol == ipproto.TCP:
		h.key.SrcPort, h.key.DstPort, h.answers.SrcPort, h.answers.DstPort = src, dst, dst, src
		if len(body) >= tcpLen {
			h.opens, h.resets = body[atFlags]&(syn|ack) == syn, body[atFlags]&rst != 0
			h.asks = h.opens
		}
	case protocol == ipproto.UDP:
		h.key.DstPort, h.answers.DstPort, h.opens, h.asks = dst, src, dst == dnsPort, dst == dnsPort
	case protocol == ipproto.ICMP && len(body) >= ipv4.ICMPLen && body[0] == ipv4.ICMPEcho:
		h.asks, h.opens = true, be.Uint16(body[atSequence:]) <= 1 // pings count from 0 or 1
	}
	return h
}
