package openflow

import (
	"net/netip"
	"slices"
	"strconv"
)

// A FieldID is an OXM class and field number: the header without mask bit and length.
type FieldID uint32

const (
	classNXM1  FieldID = 0x0001 << 7
	classBasic FieldID = 0x8000 << 7
)

// The standard fields that o2o uses.
const (
	FieldInPort   = classBasic + 0
	FieldMetadata = classBasic + 2
	FieldEthDst   = classBasic + 3
	FieldEthSrc   = classBasic + 4
	FieldEthType  = classBasic + 5
	FieldVLAN     = classBasic + 6
	FieldDSCP     = classBasic + 8
	FieldIPProto  = classBasic + 10
	FieldIPv4Src  = classBasic + 11
	FieldIPv4Dst  = classBasic + 12
	FieldTCPSrc   = classBasic + 13
	FieldTCPDst   = classBasic + 14
	FieldUDPSrc   = classBasic + 15
	FieldUDPDst   = classBasic + 16
	FieldICMPType = classBasic + 19
	FieldICMPCode = classBasic + 20
)

// Open vSwitch's own fields.
const (
	FieldNXInPort FieldID = 0             // 16 bits wide; unlike FieldInPort it can be set to 0
	FieldReg0             = classNXM1 + 0 // the first of sixteen 32-bit registers, which follow in order
	FieldTTL              = classNXM1 + 29

	fieldNXIPv4Dst FieldID = 8
)

// EthTypeIPv4 is the value of FieldEthType that every IPv4 field requires.
const EthTypeIPv4 = 0x0800

type notation uint8

const (
	decimal notation = iota
	hexadecimal
	ethernet
	address
)

type fieldInfo struct {
	name     string
	size     int
	notation notation
	maskable bool
}

// basicFields lists OpenFlow 1.3's fields by number.
var basicFields = [...]fieldInfo{
	{"in_port", 4, decimal, false}, {"in_phy_port", 4, decimal, false}, {"metadata", 8, hexadecimal, true},
	{"eth_dst", 6, ethernet, true}, {"eth_src", 6, ethernet, true}, {"eth_type", 2, hexadecimal, false},
	{"vlan_vid", 2, hexadecimal, true}, {"vlan_pcp", 1, decimal, false}, {"ip_dscp", 1, decimal, false},
	{"ip_ecn", 1, decimal, false}, {"ip_proto", 1, decimal, false}, {"ipv4_src", 4, address, true},
	{"ipv4_dst", 4, address, true}, {"tcp_src", 2, decimal, false}, {"tcp_dst", 2, decimal, false},
	{"udp_src", 2, decimal, false}, {"udp_dst", 2, decimal, false}, {"sctp_src", 2, decimal, false},
	{"sctp_dst", 2, decimal, false}, {"icmpv4_type", 1, decimal, false}, {"icmpv4_code", 1, decimal, false},
	{"arp_op", 2, decimal, false}, {"arp_spa", 4, address, true}, {"arp_tpa", 4, address, true},
	{"arp_sha", 6, ethernet, true}, {"arp_tha", 6, ethernet, true}, {"ipv6_src", 16, address, true},
	{"ipv6_dst", 16, address, true}, {"ipv6_flabel", 4, hexadecimal, true}, {"icmpv6_type", 1, decimal, false},
	{"icmpv6_code", 1, decimal, false}, {"ipv6_nd_target", 16, address, false}, {"ipv6_nd_sll", 6, ethernet, false},
	{"ipv6_nd_tll", 6, ethernet, false}, {"mpls_label", 4, decimal, false}, {"mpls_tc", 1, decimal, false},
	{"mpls_bos", 1, decimal, false}, {"pbb_isid", 3, decimal, true}, {"tunnel_id", 8, hexadecimal, true},
	{"ipv6_exthdr", 2, hexadecimal, true},
}

// Standard reports whether OpenFlow 1.3 defines the field.
func (id FieldID) Standard() bool {
	return id >= classBasic && id < classBasic+FieldID(len(basicFields))
}

// info describes a field. Its size is 0 if the field is unknown here.
func (id FieldID) info() fieldInfo {
	switch {
	case id.Standard():
		return basicFields[id-classBasic]
	case id >= FieldReg0 && id < FieldReg0+16:
		return fieldInfo{"reg" + strconv.Itoa(int(id-FieldReg0)), 4, hexadecimal, true}
	case id == FieldTTL:
		return fieldInfo{"ttl", 1, decimal, false}
	case id == FieldNXInPort:
		return fieldInfo{"in_port", 2, decimal, false}
	}
	return fieldInfo{}
}

// A Field is a value to match or to set. A nil Mask means all bits.
type Field struct {
	ID          FieldID
	Value, Mask []byte
}

// Is returns the field with the numeric value v.
func (id FieldID) Is(v uint64) Field {
	b := make([]byte, id.info().size)
	for i := range slices.Backward(b) {
		b[i] = byte(v)
		v >>= 8
	}
	return Field{ID: id, Value: b}
}

// Masked returns the field that matches where the bits in mask equal v's.
func (id FieldID) Masked(v, mask uint64) Field {
	return Field{ID: id, Value: id.Is(v & mask).Value, Mask: id.Is(mask).Value}
}

// In returns the field that matches the addresses of an IPv4 prefix.
func (id FieldID) In(p netip.Prefix) Field {
	v := number(p.Addr().AsSlice())
	if p.IsSingleIP() {
		return id.Is(v)
	}
	return id.Masked(v, ^uint64(0)<<(32-p.Bits()))
}

// Uint returns the value as a number.
func (f Field) Uint() uint64 { return number(f.Value) }

// A Match is a list of fields, each after its prerequisites.
type Match []Field

// Get returns the field with the given id, or one whose value reads as zero.
func (m Match) Get(id FieldID) (Field, bool) {
	for _, f := range m {
		if f.ID == id {
			return f, true
		}
	}
	return Field{}, false
}

const matchTypeOXM = 1

func (e *encoder) fieldHeader(id FieldID, masked bool, size int) {
	h := uint32(id)<<9 | uint32(size)
	if masked {
		h |= 1 << 8
	}
	e.u32(h)
}

func (e *encoder) field(f Field) {
	e.fieldHeader(f.ID, f.Mask != nil, len(f.Value)+len(f.Mask))
	e.bytes(f.Value)
	e.bytes(f.Mask)
}

func (e *encoder) match(m Match) {
	start := len(e.b)
	e.tlv(matchTypeOXM, func() {
		for _, f := range m {
			e.field(f)
		}
	})
	e.align(start)
}

func decodeField(d *decoder) Field {
	h := d.u32()
	f, body := Field{ID: FieldID(h >> 9)}, d.sub(int(h&0xff), d.short)
	if h&(1<<8) != 0 {
		f.Value = body.take(len(body.b) / 2)
		f.Mask = body.take(len(f.Value))
	} else {
		f.Value = body.rest()
	}
	if size := f.ID.info().size; body.more() || len(f.Value) == 0 || size != 0 && size != len(f.Value) {
		d.fail(d.short)
	}
	return f
}

func decodeMatch(d *decoder) Match {
	if d.u16() != matchTypeOXM {
		d.fail(faultBadMatchType)
	}
	n := int(d.u16())
	m := list(d.sub(n-4, faultBadMatchLength), decodeField)
	d.sub(padding(n), faultBadMatchLength)
	return m
}
