// Package openflow encodes and decodes OpenFlow 1.3, with the few Open vSwitch
// extensions that the pipeline needs and o2o's own experimenter messages.
//
// Decoding checks every length and never panics. Decoded messages alias the
// frame they came from.
package openflow

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
)

// Version is OpenFlow 1.3 on the wire.
const Version = 4

const (
	headerLen   = 8
	maxFrameLen = math.MaxUint16
)

// Type is a message type.
type Type uint8

// The message types of OpenFlow 1.3.
const (
	TypeHello Type = iota
	TypeError
	TypeEchoRequest
	TypeEchoReply
	TypeExperimenter
	TypeFeaturesRequest
	TypeFeaturesReply
	TypeGetConfigRequest
	TypeGetConfigReply
	TypeSetConfig
	TypePacketIn
	TypeFlowRemoved
	TypePortStatus
	TypePacketOut
	TypeFlowMod
	TypeGroupMod
	TypePortMod
	TypeTableMod
	TypeMultipartRequest
	TypeMultipartReply
	TypeBarrierRequest
	TypeBarrierReply
	TypeQueueConfigRequest
	TypeQueueConfigReply
	TypeRoleRequest
	TypeRoleReply
	TypeGetAsyncRequest
	TypeGetAsyncReply
	TypeSetAsync
	TypeMeterMod
)

// ErrMalformed marks bytes that are not a well-formed message, as opposed to a
// failure of the connection that carried them.
var ErrMalformed = errors.New("malformed OpenFlow message")

// A Frame is one whole message as it is on the wire, header included.
type Frame []byte

// Type returns the message type.
func (f Frame) Type() Type { return Type(f[1]) }

// XID returns the transaction id.
func (f Frame) XID() uint32 { return binary.BigEndian.Uint32(f[4:]) }

// ReadFrame reads one message into a new buffer. Give it a buffered reader.
func ReadFrame(r io.Reader) (Frame, error) {
	var header [headerLen]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	n := int(binary.BigEndian.Uint16(header[2:]))
	if n < headerLen {
		return nil, fmt.Errorf("%w: length %d is shorter than a header", ErrMalformed, n)
	}
	f := make(Frame, n)
	copy(f, header[:])
	if _, err := io.ReadFull(r, f[headerLen:]); err != nil {
		return nil, err
	}
	return f, nil
}

// A Message is one of this package's message structs, by value.
type Message interface {
	// encode writes the body and returns the type for the header.
	encode(*encoder) Type
}

// Append appends m to b as one frame. It fails only when m exceeds 64 KiB, and
// then returns b unchanged.
func Append(b []byte, xid uint32, m Message) ([]byte, error) {
	e := encoder{b: b, xid: xid}
	e.frame(m)
	if n := len(e.b) - len(b); n > maxFrameLen {
		return b, fmt.Errorf("OpenFlow message of %d bytes: the limit is %d", n, maxFrameLen)
	}
	return e.b, nil
}

// Write sends m as one frame.
func Write(w io.Writer, xid uint32, m Message) error {
	b, err := Append(nil, xid, m)
	if err == nil {
		_, err = w.Write(b)
	}
	return err
}

// Decode parses a frame. A type with no struct here comes back as Raw.
// Every error wraps ErrMalformed and the Fault to answer it with.
func Decode(f Frame) (Message, error) {
	if len(f) < headerLen {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, FaultBadLength)
	}
	// A peer of any version may greet us, and refuse our greeting.
	if f[0] != Version && f.Type() != TypeHello && f.Type() != TypeError {
		return nil, fmt.Errorf("%w: version %d: %w", ErrMalformed, f[0], faultBadVersion)
	}
	d := newDecoder(f[headerLen:])
	m := decodeBody(f, d)
	if err := d.finish(); err != nil {
		return nil, fmt.Errorf("%w, in type %d", err, f.Type())
	}
	return m, nil
}

func decodeBody(f Frame, d *decoder) Message {
	switch t := f.Type(); t {
	case TypeHello:
		return decodeHello(f[0], d)
	case TypeError:
		return Error{Fault: Fault(d.u32()), Data: d.rest()}
	case TypeEchoRequest:
		return EchoRequest{Data: d.rest()}
	case TypeEchoReply:
		return EchoReply{Data: d.rest()}
	case TypeExperimenter:
		return decodeExperimenter(d)
	case TypeFeaturesRequest, TypeGetConfigRequest, TypeBarrierRequest, TypeBarrierReply, TypeGetAsyncRequest:
		return Raw{Type: t}
	case TypeFeaturesReply:
		return decodeFeatures(d)
	case TypeGetConfigReply, TypeSetConfig:
		return SwitchConfig{Reply: t == TypeGetConfigReply, Flags: d.u16(), MissSendLen: d.u16()}
	case TypePacketIn:
		return decodePacketIn(d)
	case TypeFlowRemoved:
		return decodeFlowRemoved(d)
	case TypePortStatus:
		return decodePortStatus(d)
	case TypePacketOut:
		return decodePacketOut(d)
	case TypeFlowMod:
		return decodeFlowMod(d)
	case TypeGroupMod:
		return decodeGroupMod(d)
	case TypeTableMod:
		return decodeTableMod(d)
	case TypeMultipartRequest, TypeMultipartReply:
		return decodeMultipart(t, d)
	case TypeRoleRequest, TypeRoleReply:
		return decodeRole(t, d)
	case TypeGetAsyncReply, TypeSetAsync:
		return decodeAsync(t, d)
	case TypeMeterMod:
		return MeterMod{Command: MeterCommand(d.u16()), Flags: d.u16(), ID: d.u32(), Bands: d.rest()}
	default:
		return Raw{Type: t, Body: d.rest()}
	}
}

// Raw is a message with no body, or one whose body this package does not read.
type Raw struct {
	Type Type
	Body []byte
}

func (m Raw) encode(e *encoder) Type {
	e.bytes(m.Body)
	return m.Type
}
