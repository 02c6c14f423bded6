package openflow

// LearnToClear is an Open vSwitch extension. It adds a rule to a table, for some seconds, that sets a register
// to 0 for packets with this packet's IPv4 destination. It adds none while the table has limit such rules.
func LearnToClear(register FieldID, table uint8, priority, seconds uint16, limit uint32) Action {
	const (
		subtypeLearn        = 45 // NXAST_LEARN2
		immediate, load     = 1 << 13, 1 << 11
		fieldNXEthType      = FieldID(3)
		header, cookie, fin = 4, 1, 4
	)
	var e encoder
	field := func(id FieldID, size uint32) {
		e.u32(uint32(id)<<9 | size)
		e.u16(0) // from its first bit
	}
	e.u32(nicira)
	e.u16(subtypeLearn)
	e.u16(0) // no idle timeout
	e.u16(seconds)
	e.u16(priority)
	e.u64(cookie) // the limit counts the rules with this one
	e.u16(0)      // flags
	e.u8(table)
	e.pad(1 + fin)
	e.u32(limit)
	e.pad(4)

	e.u16(immediate | 16)
	e.u16(EthTypeIPv4)
	field(fieldNXEthType, 2)
	e.u16(32)
	field(fieldNXIPv4Dst, 4)
	field(fieldNXIPv4Dst, 4)
	e.u16(immediate | load | 32)
	e.u32(0)
	field(register, 4)
	e.pad(padding(header + len(e.b)))
	return Action{Type: ActionExperimenter, Body: e.b}
}
