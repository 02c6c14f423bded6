package openflow

// CheckLarger sets the lowest bit of a register to whether the frame, without VLAN tags, has more than
// so many bytes. It is Open vSwitch's check_pkt_larger. The rules that follow are counted for both outcomes.
func CheckLarger(bytes uint16, register FieldID) Action {
	const subtype, registerSize = 49, 4
	var e encoder
	e.u32(nicira)
	e.u16(subtype)
	e.u16(bytes)
	e.u16(0) // the bit
	e.fieldHeader(register, false, registerSize)
	e.pad(6)
	return Action{Type: ActionExperimenter, Body: e.b}
}
