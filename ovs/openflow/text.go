package openflow

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

func join[T fmt.Stringer](items []T, separator, empty string) string {
	if len(items) == 0 {
		return empty
	}
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = item.String()
	}
	return strings.Join(words, separator)
}

func (m Match) String() string { return join(m, ",", "any") }

func (f Field) String() string {
	info := f.ID.info()
	if info.size == 0 {
		info = fieldInfo{name: fmt.Sprintf("field_%#x", uint32(f.ID)), notation: hexadecimal}
	}
	s := info.name + "=" + info.notation.format(f.Value)
	if f.Mask == nil {
		return s
	}
	if ones, bits := net.IPMask(f.Mask).Size(); info.notation == address && bits != 0 {
		return s + "/" + strconv.Itoa(ones)
	}
	return s + "/" + info.notation.format(f.Mask)
}

func (n notation) format(b []byte) string {
	switch n {
	case ethernet:
		return net.HardwareAddr(b).String()
	case address:
		addr, _ := netip.AddrFromSlice(b)
		return addr.String()
	case hexadecimal:
		return "0x" + strconv.FormatUint(number(b), 16)
	default:
		return strconv.FormatUint(number(b), 10)
	}
}

// reservedPorts names the ports from PortInPort up.
var reservedPorts = [...]string{"IN_PORT", "TABLE", "NORMAL", "FLOOD", "ALL", "CONTROLLER", "LOCAL", "ANY"}

func (a Action) String() string {
	switch a.Type {
	case ActionOutput:
		if a.Target >= PortInPort {
			return "output:" + reservedPorts[a.Target-PortInPort]
		}
		return fmt.Sprint("output:", a.Target)
	case ActionGroup:
		if addr, ok := GroupNeighbour(a.Target); ok {
			return "neighbour:" + addr.String()
		}
		return fmt.Sprint("group:", a.Target)
	case ActionSetField:
		return "set:" + a.Field.String()
	}
	name, ok := actionNames[a.Type]
	if !ok {
		name = fmt.Sprint("action_", uint16(a.Type))
	}
	if number(a.Body) == 0 {
		return name
	}
	return fmt.Sprintf("%s:%#x", name, a.Body)
}

func (in Instruction) String() string {
	switch in.Type {
	case InstructionApply:
		return join(in.Actions, ",", "drop")
	case InstructionWrite:
		return "write(" + join(in.Actions, ",", "") + ")"
	case InstructionClear:
		return "clear_actions"
	case InstructionMeter:
		return fmt.Sprint("meter:", number(in.Body))
	case InstructionGoto:
		return fmt.Sprint("goto_table:", number(in.Body)>>24)
	case InstructionWriteMetadata:
		d := newDecoder(in.Body)
		d.skip(4)
		return fmt.Sprintf("write_metadata:%#x/%#x", d.u64(), d.u64())
	}
	return fmt.Sprint("instruction_", uint16(in.Type))
}

// Does returns the rule's instructions as text.
func (s FlowStats) Does() string { return join(s.Instructions, ",", "drop") }
