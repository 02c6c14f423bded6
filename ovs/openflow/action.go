package openflow

// Reserved port numbers.
const (
	PortInPort     uint32 = 0xfffffff8
	PortTable      uint32 = 0xfffffff9
	PortNormal     uint32 = 0xfffffffa
	PortFlood      uint32 = 0xfffffffb
	PortAll        uint32 = 0xfffffffc
	PortController uint32 = 0xfffffffd
	PortLocal      uint32 = 0xfffffffe
	PortAny        uint32 = 0xffffffff
)

// ActionType says what an Action does.
type ActionType uint16

// The action types that o2o reads or writes.
const (
	ActionOutput       ActionType = 0
	ActionGroup        ActionType = 22
	ActionDecTTL       ActionType = 24
	ActionSetField     ActionType = 25
	ActionExperimenter ActionType = 0xffff
)

// actionNames lists the actions of OpenFlow 1.3.
var actionNames = map[ActionType]string{
	ActionOutput: "output", 11: "copy_ttl_out", 12: "copy_ttl_in", 15: "set_mpls_ttl", 16: "dec_mpls_ttl",
	17: "push_vlan", 18: "pop_vlan", 19: "push_mpls", 20: "pop_mpls", 21: "set_queue", ActionGroup: "group",
	23: "set_ttl", ActionDecTTL: "dec_ttl", ActionSetField: "set_field", 26: "push_pbb", 27: "pop_pbb",
}

// Standard reports whether OpenFlow 1.3 defines the action.
func (t ActionType) Standard() bool { return actionNames[t] != "" }

// An Action is one step applied to a packet. Type says which other fields count.
type Action struct {
	Type   ActionType
	Target uint32 // the port of an output, or the id of a group
	MaxLen uint16 // of an output to the controller
	Field  Field  // of a set-field
	Body   []byte // of any other action, with its padding
}

// wholePacket asks for all of a packet in a packet-in, and for no buffering.
const wholePacket = 0xffff

// Output sends the packet to a port.
func Output(port uint32) Action {
	a := Action{Type: ActionOutput, Target: port}
	if port == PortController {
		a.MaxLen = wholePacket
	}
	return a
}

// Group sends the packet through a group.
func Group(id uint32) Action { return Action{Type: ActionGroup, Target: id} }

// SetField overwrites a field.
func SetField(f Field) Action { return Action{Type: ActionSetField, Field: f} }

// DecTTL lowers the IP TTL.
func DecTTL() Action { return Action{Type: ActionDecTTL, Body: make([]byte, 4)} }

// nicira identifies Open vSwitch's extensions.
const nicira = 0x2320

// Resubmit runs the packet through a table and then carries on. It is an Open
// vSwitch extension and, unlike Goto, may name an earlier table.
func Resubmit(table uint8) Action {
	const resubmitTable, samePort = 14, 0xfff8
	return niciraAction(resubmitTable, func(e *encoder) {
		e.u16(samePort)
		e.u8(table)
	})
}

const subtypeLoad = 33 // NXAST_REG_LOAD2

// Load is Open vSwitch's form of a set-field with a mask, which OpenFlow 1.3 lacks.
func Load(f Field) Action {
	return niciraAction(subtypeLoad, func(e *encoder) { e.field(f) })
}

// Loaded returns the field of an action that Load made, also as Open vSwitch gives it back.
func (a Action) Loaded() (Field, bool) {
	d := newDecoder(a.Body)
	if a.Type != ActionExperimenter || d.u32() != nicira || d.u16() != subtypeLoad {
		return Field{}, false
	}
	f := decodeField(d)
	if f.ID == fieldNXIPv4Dst {
		f.ID = FieldIPv4Dst
	}
	return f, *d.fault == 0
}

func (e *encoder) actions(actions []Action) {
	for _, a := range actions {
		start := len(e.b)
		e.tlv(uint16(a.Type), func() {
			switch a.Type {
			case ActionOutput:
				e.u32(a.Target)
				e.u16(a.MaxLen)
			case ActionGroup:
				e.u32(a.Target)
			case ActionSetField:
				e.field(a.Field)
			default:
				e.bytes(a.Body)
			}
			e.align(start)
		})
	}
}

func decodeAction(d *decoder) Action {
	t, body := d.tlv(faultBadActionLength)
	a := Action{Type: ActionType(t)}
	switch a.Type {
	case ActionOutput:
		a.Target, a.MaxLen = body.u32(), body.u16()
		body.skip(6)
	case ActionGroup:
		a.Target = body.u32()
	case ActionSetField:
		body.short = faultBadSetLength
		a.Field = decodeField(body)
		body.skip(len(body.b) % 8)
	default:
		a.Body = body.rest()
	}
	if body.more() {
		d.fail(body.short)
	}
	return a
}

// InstructionType says what an Instruction does.
type InstructionType uint16

// The instruction types of OpenFlow 1.3.
const (
	InstructionGoto          InstructionType = 1
	InstructionWriteMetadata InstructionType = 2
	InstructionWrite         InstructionType = 3
	InstructionApply         InstructionType = 4
	InstructionClear         InstructionType = 5
	InstructionMeter         InstructionType = 6
	InstructionExperimenter  InstructionType = 0xffff
)

// An Instruction is one part of what a rule does.
type Instruction struct {
	Type    InstructionType
	Actions []Action // to apply or to write
	Body    []byte   // of any other instruction, with its padding
}

// Apply runs actions at once, in order.
func Apply(actions ...Action) Instruction {
	return Instruction{Type: InstructionApply, Actions: actions}
}

// Goto continues in a later table.
func Goto(table uint8) Instruction {
	return Instruction{Type: InstructionGoto, Body: []byte{table, 0, 0, 0}}
}

func (t InstructionType) hasActions() bool { return t == InstructionApply || t == InstructionWrite }

func (e *encoder) instructions(instructions []Instruction) {
	for _, in := range instructions {
		e.tlv(uint16(in.Type), func() {
			if in.Type.hasActions() {
				e.pad(4)
				e.actions(in.Actions)
			} else {
				e.bytes(in.Body)
			}
		})
	}
}

func decodeInstruction(d *decoder) Instruction {
	t, body := d.tlv(faultBadInstructionLen)
	in := Instruction{Type: InstructionType(t)}
	if in.Type.hasActions() {
		body.skip(4)
		in.Actions = list(body, decodeAction)
	} else {
		in.Body = body.rest()
	}
	return in
}
