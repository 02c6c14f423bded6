package openflow

// PacketIn hands a packet to the controller. Open vSwitch buffers nothing, so
// Data is the whole Ethernet frame.
type PacketIn struct {
	Reason uint8
	Table  uint8
	Cookie uint64
	Match  Match // the ingress port and other values that are not in the frame
	Data   []byte
}

// InPort returns the port that the packet came in on.
func (m PacketIn) InPort() uint32 {
	f, _ := m.Match.Get(FieldInPort)
	return uint32(f.Uint())
}

func (m PacketIn) encode(e *encoder) Type {
	const noBuffer = 0xffffffff
	e.u32(noBuffer)
	e.u16(uint16(len(m.Data)))
	e.u8(m.Reason)
	e.u8(m.Table)
	e.u64(m.Cookie)
	e.match(m.Match)
	e.pad(2)
	e.bytes(m.Data)
	return TypePacketIn
}

func decodePacketIn(d *decoder) PacketIn {
	d.skip(6) // buffer id and total length
	m := PacketIn{Reason: d.u8(), Table: d.u8(), Cookie: d.u64(), Match: decodeMatch(d)}
	d.skip(2)
	m.Data = d.rest()
	return m
}

// PacketOut applies Actions to a frame as if it had come in on InPort.
type PacketOut struct {
	InPort  uint32
	Actions []Action
	Data    []byte
	buffer  uint32 // inverted, so that zero is "no buffer"
}

func (m PacketOut) encode(e *encoder) Type {
	e.u32(^m.buffer)
	e.u32(m.InPort)
	at := len(e.b)
	e.pad(8)
	e.actions(m.Actions)
	e.length(at, at+8)
	e.bytes(m.Data)
	return TypePacketOut
}

func decodePacketOut(d *decoder) PacketOut {
	m := PacketOut{buffer: ^d.u32(), InPort: d.u32()}
	n := int(d.u16())
	d.skip(6)
	m.Actions = list(d.sub(n, FaultBadLength), decodeAction)
	m.Data = d.rest()
	return m
}
