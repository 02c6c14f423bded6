package openflow

// These actions are Open vSwitch extensions.

func niciraAction(subtype uint16, body func(*encoder)) Action {
	const header = 4 // type and length
	var e encoder
	e.u32(nicira)
	e.u16(subtype)
	body(&e)
	e.pad(padding(header + len(e.b)))
	return Action{Type: ActionExperimenter, Body: e.b}
}

// OutputTo sends the packet to the port whose number is in a register's low 16 bits.
func OutputTo(register FieldID) Action {
	const subtypeOutputReg, bits = 15, 16
	return niciraAction(subtypeOutputReg, func(e *encoder) {
		e.u16(bits - 1)
		e.fieldHeader(register, false, 4)
		e.u16(wholePacket)
	})
}

// ExitActions skips all actions that remain, also those of the rules that led here.
func ExitActions() Action {
	const subtypeExit = 17
	return niciraAction(subtypeExit, func(*encoder) {})
}

// Push puts a register's value on the packet's stack. Unlike the registers, the stack keeps what a group's bucket does to it.
func Push(register FieldID) Action { return stackAction(27, register) }

// Pop moves the top of the stack to a register.
func Pop(register FieldID) Action { return stackAction(28, register) }

func stackAction(subtype uint16, register FieldID) Action {
	return niciraAction(subtype, func(e *encoder) {
		e.u16(0) // from its first bit
		e.fieldHeader(register, false, 4)
		e.u16(32)
	})
}
