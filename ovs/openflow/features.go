package openflow

import "slices"

// TableFeatures describes a last table that offers all of OpenFlow 1.3 that
// Open vSwitch implements, and no extension.
type TableFeatures struct {
	Table    uint8
	Name     string
	MaxRules uint32
}

// Table feature properties. Each but match and wildcards has a twin for the table-miss rule, one number higher. The
// twins may be left out when they are the same, but Floodlight then installs no such rule.
const (
	propInstructions  = 0
	propNextTables    = 2
	propWriteActions  = 4
	propApplyActions  = 6
	propMatch         = 8
	propWildcards     = 10
	propWriteSetField = 12
	propApplySetField = 14
)

// What Open vSwitch lacks or cannot set, by OpenFlow number.
var (
	missingActions = []ActionType{11, 12, 26, 27} // copy TTL, PBB
	missingFields  = []FieldID{1, 37, 39}         // in_phy_port, pbb_isid, ipv6_exthdr
	readOnlyFields = []FieldID{0, 2, 5, 10, 36}   // in_port, metadata, eth_type, ip_proto, mpls_bos
)

// Settable reports whether a controller's set-field action may name the field.
func (id FieldID) Settable() bool {
	return id.supported() && !slices.Contains(readOnlyFields, id-classBasic)
}

func (id FieldID) supported() bool {
	return id.Standard() && !slices.Contains(missingFields, id-classBasic)
}

func (f TableFeatures) encodeEntry(e *encoder) {
	const nameLen = 32
	e.sized(func() {
		e.u8(f.Table)
		e.pad(5)
		e.fixed([]byte(f.Name), nameLen)
		e.u64(^uint64(0)) // metadata bits that can be matched
		e.u64(^uint64(0)) // and written
		e.pad(4)
		e.u32(f.MaxRules)
		for _, p := range [...]uint16{
			propInstructions, propNextTables, propWriteActions, propApplyActions,
			propMatch, propWildcards, propWriteSetField, propApplySetField,
		} {
			numbers := []uint16{p, p + 1}
			if p == propMatch || p == propWildcards {
				numbers = numbers[:1]
			}
			for _, number := range numbers {
				start := len(e.b)
				e.tlv(number, func() { e.property(p) })
				e.align(start)
			}
		}
	})
}

func (e *encoder) property(p uint16) {
	switch p {
	case propInstructions:
		for t := InstructionWriteMetadata; t <= InstructionMeter; t++ {
			e.tlv(uint16(t), func() {})
		}
	case propWriteActions, propApplyActions:
		for t := range ActionSetField + 1 {
			if t.Standard() && !slices.Contains(missingActions, t) {
				e.tlv(uint16(t), func() {})
			}
		}
	case propMatch, propWildcards, propWriteSetField, propApplySetField:
		for i, info := range basicFields {
			switch id := classBasic | FieldID(i); {
			case !id.supported(), p >= propWriteSetField && !id.Settable():
			case p == propMatch && info.maskable:
				e.fieldHeader(id, true, 2*info.size)
			default:
				e.fieldHeader(id, false, info.size)
			}
		}
	}
}
