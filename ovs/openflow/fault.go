package openflow

import (
	"fmt"
	"slices"
)

// A Fault is the type (high half) and code (low half) of an error message.
type Fault uint32

// The faults that o2o raises or looks for.
const (
	FaultIncompatible       Fault = 0<<16 + 0
	faultBadVersion         Fault = 1<<16 + 0
	FaultBadType            Fault = 1<<16 + 1
	FaultBadMultipart       Fault = 1<<16 + 2
	FaultBadExperimenter    Fault = 1<<16 + 3
	FaultBadExpType         Fault = 1<<16 + 4
	FaultDenied             Fault = 1<<16 + 5
	FaultBadLength          Fault = 1<<16 + 6
	FaultBufferEmpty        Fault = 1<<16 + 7
	FaultBadRequestTable    Fault = 1<<16 + 9
	FaultIsSlave            Fault = 1<<16 + 10
	FaultBadActionType      Fault = 2<<16 + 0
	faultBadActionLength    Fault = 2<<16 + 1
	FaultBadActionExp       Fault = 2<<16 + 2
	FaultBadOutPort         Fault = 2<<16 + 4
	FaultTooManyActions     Fault = 2<<16 + 7
	FaultBadOutGroup        Fault = 2<<16 + 9
	FaultBadSetType         Fault = 2<<16 + 13
	faultBadSetLength       Fault = 2<<16 + 14
	FaultUnknownInstruction Fault = 3<<16 + 0
	FaultBadGotoTable       Fault = 3<<16 + 2
	FaultBadInstructionExp  Fault = 3<<16 + 5
	faultBadInstructionLen  Fault = 3<<16 + 7
	faultBadMatchType       Fault = 4<<16 + 0
	faultBadMatchLength     Fault = 4<<16 + 1
	FaultBadField           Fault = 4<<16 + 6
	FaultTableFull          Fault = 5<<16 + 1
	FaultBadFlowTable       Fault = 5<<16 + 2
	FaultOverlap            Fault = 5<<16 + 3
	FaultBadFlowCommand     Fault = 5<<16 + 6
	FaultInvalidGroup       Fault = 6<<16 + 1
	FaultOutOfGroups        Fault = 6<<16 + 3
	FaultBadGroupCommand    Fault = 6<<16 + 11
	faultBadBucket          Fault = 6<<16 + 12
	FaultBadWatch           Fault = 6<<16 + 13
	FaultGroupDenied        Fault = 6<<16 + 14
	FaultPortModDenied      Fault = 7<<16 + 4
	FaultBadTableMod        Fault = 8<<16 + 0
	FaultBadConfigFlags     Fault = 10<<16 + 0
	FaultStaleRole          Fault = 11<<16 + 0
	FaultBadRole            Fault = 11<<16 + 2
	FaultInvalidMeter       Fault = 12<<16 + 2
	FaultFeaturesDenied     Fault = 13<<16 + 5
)

var faultTypes = [...]string{
	"hello failed", "bad request", "bad action", "bad instruction", "bad match", "flow-mod failed",
	"group-mod failed", "port-mod failed", "table-mod failed", "queue operation failed",
	"switch config failed", "role request failed", "meter-mod failed", "table features failed",
}

func (f Fault) Error() string {
	t, code := uint16(f>>16), uint16(f)
	if int(t) < len(faultTypes) {
		return fmt.Sprintf("%s (OpenFlow error %d, code %d)", faultTypes[t], t, code)
	}
	return fmt.Sprintf("OpenFlow error %d, code %d", t, code)
}

// Error is the error message. Data is the start of the request that failed.
type Error struct {
	Fault Fault
	Data  []byte
}

// Quoting returns the error as the answer to another request.
func (m Error) Quoting(request []byte) Error {
	const experimenterType, idLen = 0xffff, 4
	if m.Fault>>16 == experimenterType { // its data begins with the experimenter's id
		request = slices.Concat(m.Data[:min(len(m.Data), idLen)], request)
	}
	return Error{Fault: m.Fault, Data: request}
}

func (m Error) encode(e *encoder) Type {
	e.u32(uint32(m.Fault))
	e.bytes(m.Data)
	return TypeError
}
