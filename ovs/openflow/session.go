package openflow

import (
	"bytes"
	"net"
)

// Hello opens a connection. The zero value offers OpenFlow 1.3 and nothing else.
type Hello struct {
	// Incompatible is set by Decode when the peer does not speak OpenFlow 1.3.
	Incompatible bool
}

const helloVersionBitmap = 1

func (Hello) encode(e *encoder) Type {
	e.tlv(helloVersionBitmap, func() { e.u32(1 << Version) })
	return TypeHello
}

// decodeHello ignores a body that it cannot read, as the specification asks.
func decodeHello(version uint8, d *decoder) Hello {
	for elements := newDecoder(d.rest()); elements.more(); {
		t, n := elements.u16(), int(elements.u16())
		body := elements.take(n - 4)
		if t == helloVersionBitmap && len(body) >= 4 {
			return Hello{Incompatible: number(body[:4])&(1<<Version) == 0}
		}
		elements.skip(padding(n))
	}
	return Hello{Incompatible: version < Version}
}

// EchoRequest asks the peer to send Data back.
type EchoRequest struct{ Data []byte }

// EchoReply answers an EchoRequest.
type EchoReply struct{ Data []byte }

func (m EchoRequest) encode(e *encoder) Type {
	e.bytes(m.Data)
	return TypeEchoRequest
}

func (m EchoReply) encode(e *encoder) Type {
	e.bytes(m.Data)
	return TypeEchoReply
}

// Features is the reply to a features request.
type Features struct {
	DatapathID   uint64
	Buffers      uint32
	Tables       uint8
	Capabilities uint32
}

func (m Features) encode(e *encoder) Type {
	e.u64(m.DatapathID)
	e.u32(m.Buffers)
	e.u8(m.Tables)
	e.pad(3)
	e.u32(m.Capabilities)
	e.pad(4)
	return TypeFeaturesReply
}

func decodeFeatures(d *decoder) Features {
	m := Features{DatapathID: d.u64(), Buffers: d.u32(), Tables: d.u8()}
	d.skip(3)
	m.Capabilities = d.u32()
	d.skip(4)
	return m
}

// SwitchConfig sets the switch's configuration or, as a Reply, reports it.
type SwitchConfig struct {
	Reply       bool
	Flags       uint16 // fragment handling
	MissSendLen uint16
}

func (m SwitchConfig) encode(e *encoder) Type {
	e.u16(m.Flags)
	e.u16(m.MissSendLen)
	return pick(m.Reply, TypeGetConfigReply, TypeSetConfig)
}

func pick(reply bool, replyType, requestType Type) Type {
	if reply {
		return replyType
	}
	return requestType
}

// Controller roles.
const (
	RoleNoChange uint32 = iota
	RoleEqual
	RoleMaster
	RoleSlave
)

// Role asks for a role or, as a Reply, reports it.
type Role struct {
	Reply      bool
	Role       uint32
	Generation uint64
}

func (m Role) encode(e *encoder) Type {
	e.u32(m.Role)
	e.pad(4)
	e.u64(m.Generation)
	return pick(m.Reply, TypeRoleReply, TypeRoleRequest)
}

func decodeRole(t Type, d *decoder) Role {
	m := Role{Reply: t == TypeRoleReply, Role: d.u32()}
	d.skip(4)
	m.Generation = d.u64()
	return m
}

// Async chooses the unsolicited messages to get or, as a Reply, reports them.
// Each pair has one bit per reason: for master or equal, and for slave.
type Async struct {
	Reply                             bool
	PacketIn, PortStatus, FlowRemoved [2]uint32
}

func (m Async) encode(e *encoder) Type {
	for _, pair := range [...][2]uint32{m.PacketIn, m.PortStatus, m.FlowRemoved} {
		e.u32(pair[0])
		e.u32(pair[1])
	}
	return pick(m.Reply, TypeGetAsyncReply, TypeSetAsync)
}

func decodeAsync(t Type, d *decoder) Async {
	pair := func() [2]uint32 { return [2]uint32{d.u32(), d.u32()} }
	return Async{Reply: t == TypeGetAsyncReply, PacketIn: pair(), PortStatus: pair(), FlowRemoved: pair()}
}

// A Port describes one of the switch's ports.
type Port struct {
	Number uint32
	MAC    net.HardwareAddr
	Name   string
	state  [32]byte // configuration, state, features and speeds, passed on unread
}

const portNameLen = 16

func decodePort(d *decoder) Port {
	p := Port{Number: d.u32()}
	d.skip(4)
	p.MAC = d.take(6)
	d.skip(2)
	name, _, _ := bytes.Cut(d.take(portNameLen), []byte{0})
	p.Name = string(name)
	copy(p.state[:], d.take(len(p.state)))
	return p
}

// fixed writes b, cut or zero-filled to n bytes.
func (e *encoder) fixed(b []byte, n int) {
	e.pad(n)
	copy(e.b[len(e.b)-n:], b)
}

// PortStatus reports that a port was added, deleted or changed.
type PortStatus struct {
	Reason uint8
	Port   Port
}

func (m PortStatus) encode(e *encoder) Type {
	e.u8(m.Reason)
	e.pad(7)
	e.u32(m.Port.Number)
	e.pad(4)
	e.fixed(m.Port.MAC, 8)
	e.fixed([]byte(m.Port.Name), portNameLen)
	e.bytes(m.Port.state[:])
	return TypePortStatus
}

func decodePortStatus(d *decoder) PortStatus {
	reason := d.u8()
	d.skip(7)
	return PortStatus{Reason: reason, Port: decodePort(d)}
}
