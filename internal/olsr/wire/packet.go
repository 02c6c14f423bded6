// Package wire encodes and decodes OLSR packets for IPv4: the framing, MID and
// HNA of RFC 3626, and olsrd's link-quality HELLO and TC.
//
// Framing and bodies are decoded separately, because most messages that a
// router hears are duplicates whose bodies it never needs.
package wire

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"time"
)

// Port is OLSR's UDP port.
const Port = 698

const (
	packetHeaderLen  = 4
	messageHeaderLen = 12
)

// Type says what a message's body holds.
type Type uint8

// The message types that this package has a body for.
const (
	TypeMID   Type = 3
	TypeHNA   Type = 4
	TypeHello Type = 201
	TypeTC    Type = 202
)

// Message is a message header and the undecoded body.
type Message struct {
	Type       Type
	Validity   time.Duration
	Originator netip.Addr
	TTL        uint8
	Hops       uint8
	Seq        uint16
	Body       []byte
}

// Len returns the size of m on the wire.
func (m Message) Len() int { return messageHeaderLen + len(m.Body) }

// Packet is the payload of one UDP datagram.
type Packet struct {
	Seq      uint16
	Messages []Message
}

// ParsePacket splits b into messages, whose bodies point into b.
func ParsePacket(b []byte) (Packet, error) {
	if len(b) < packetHeaderLen {
		return Packet{}, fmt.Errorf("packet of %d bytes is shorter than its header", len(b))
	}
	if size := int(binary.BigEndian.Uint16(b)); size != len(b) {
		return Packet{}, fmt.Errorf("packet of %d bytes claims to have %d", len(b), size)
	}
	p := Packet{Seq: binary.BigEndian.Uint16(b[2:])}
	for b = b[packetHeaderLen:]; len(b) > 0; {
		if len(b) < messageHeaderLen {
			return Packet{}, fmt.Errorf("message of %d bytes is shorter than its header", len(b))
		}
		size := int(binary.BigEndian.Uint16(b[2:]))
		if size < messageHeaderLen || size > len(b) {
			return Packet{}, fmt.Errorf("message claims %d bytes: must be %d to %d", size, messageHeaderLen, len(b))
		}
		p.Messages = append(p.Messages, Message{
			Type:       Type(b[0]),
			Validity:   decodeTime(b[1]),
			Originator: addrAt(b[4:]),
			TTL:        b[8],
			Hops:       b[9],
			Seq:        binary.BigEndian.Uint16(b[10:]),
			Body:       b[messageHeaderLen:size:size],
		})
		b = b[size:]
	}
	return p, nil
}

// Marshal encodes p, which must fit a datagram.
func (p Packet) Marshal() []byte {
	size := packetHeaderLen
	for _, m := range p.Messages {
		size += m.Len()
	}
	b := binary.BigEndian.AppendUint16(make([]byte, 0, size), uint16(size))
	b = binary.BigEndian.AppendUint16(b, p.Seq)
	for _, m := range p.Messages {
		b = append(b, byte(m.Type), encodeTime(m.Validity))
		b = binary.BigEndian.AppendUint16(b, uint16(m.Len()))
		b = appendAddr(b, m.Originator)
		b = append(b, m.TTL, m.Hops)
		b = binary.BigEndian.AppendUint16(b, m.Seq)
		b = append(b, m.Body...)
	}
	return b
}

// A time is one byte, a mantissa and an exponent (RFC 3626, section 18.3).
const (
	timeUnit = time.Second / 256
	// MaxTime is the longest time that a message can state.
	MaxTime = 31 * timeUnit << 15
)

func decodeTime(b byte) time.Duration {
	return time.Duration(16+b>>4) * timeUnit << (b & 15)
}

// encodeTime rounds up, so that nothing expires before its sender meant it to.
func encodeTime(d time.Duration) byte {
	for exponent := range byte(16) {
		if step := timeUnit << exponent; d <= 31*step {
			mantissa := max((d+step-1)/step, 16) - 16
			return byte(mantissa)<<4 | exponent
		}
	}
	return 0xff
}

func addrAt(b []byte) netip.Addr { return netip.AddrFrom4([4]byte(b)) }

func appendAddr(b []byte, a netip.Addr) []byte {
	v4 := a.As4()
	return append(b, v4[:]...)
}
