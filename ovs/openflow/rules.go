package openflow

import "time"

// Wildcards for requests that name a table, a group or a meter.
const (
	TableAll uint8  = 0xff
	GroupAll uint32 = 0xfffffffc
	GroupAny uint32 = 0xffffffff
	MeterAll uint32 = 0xffffffff
)

// FlowCommand says what a FlowMod does.
type FlowCommand uint8

// The flow commands.
const (
	FlowAdd FlowCommand = iota
	FlowModify
	FlowModifyStrict
	FlowDelete
	FlowDeleteStrict
)

// FlagSendRemoved asks for a FlowRemoved when the rule goes.
const FlagSendRemoved = 1

// A Filter narrows a delete or a statistics request to the rules that use a
// port or a group. The zero value does not narrow it, although zero is a legal
// id on the wire: ids are stored inverted.
type Filter struct{ port, group uint32 }

// Using returns the filter for rules that output to port and to group.
// PortAny and GroupAny leave either open.
func Using(port, group uint32) Filter { return Filter{^port, ^group} }

// Port returns the port that rules must use, or PortAny.
func (f Filter) Port() uint32 { return ^f.port }

// Group returns the group that rules must use, or GroupAny.
func (f Filter) Group() uint32 { return ^f.group }

// FlowMod adds, changes or deletes rules.
type FlowMod struct {
	Command                  FlowCommand
	Table                    uint8
	Priority                 uint16
	Cookie, CookieMask       uint64
	IdleTimeout, HardTimeout uint16 // seconds
	Flags                    uint16
	Filter                   Filter
	Match                    Match
	Instructions             []Instruction
	buffer                   uint32 // inverted, so that zero is "no buffer"
}

func (m FlowMod) encode(e *encoder) Type {
	e.u64(m.Cookie)
	e.u64(m.CookieMask)
	e.u8(m.Table)
	e.u8(uint8(m.Command))
	e.u16(m.IdleTimeout)
	e.u16(m.HardTimeout)
	e.u16(m.Priority)
	e.u32(^m.buffer)
	e.u32(m.Filter.Port())
	e.u32(m.Filter.Group())
	e.u16(m.Flags)
	e.pad(2)
	e.match(m.Match)
	e.instructions(m.Instructions)
	return TypeFlowMod
}

func decodeFlowMod(d *decoder) FlowMod {
	m := FlowMod{
		Cookie: d.u64(), CookieMask: d.u64(), Table: d.u8(), Command: FlowCommand(d.u8()),
		IdleTimeout: d.u16(), HardTimeout: d.u16(), Priority: d.u16(), buffer: ^d.u32(),
		Filter: Using(d.u32(), d.u32()), Flags: d.u16(),
	}
	d.skip(2)
	m.Match = decodeMatch(d)
	m.Instructions = list(d, decodeInstruction)
	return m
}

// Why a rule went.
const (
	RemovedIdle uint8 = iota
	RemovedHard
	RemovedDelete
)

// FlowRemoved reports the end of a rule that had FlagSendRemoved.
type FlowRemoved struct {
	Cookie                   uint64
	Priority                 uint16
	Reason                   uint8
	Table                    uint8
	Age                      time.Duration
	IdleTimeout, HardTimeout uint16
	Packets, Bytes           uint64
	Match                    Match
}

func (m FlowRemoved) encode(e *encoder) Type {
	e.u64(m.Cookie)
	e.u16(m.Priority)
	e.u8(m.Reason)
	e.u8(m.Table)
	e.duration(m.Age)
	e.u16(m.IdleTimeout)
	e.u16(m.HardTimeout)
	e.u64(m.Packets)
	e.u64(m.Bytes)
	e.match(m.Match)
	return TypeFlowRemoved
}

func decodeFlowRemoved(d *decoder) FlowRemoved {
	return FlowRemoved{
		Cookie: d.u64(), Priority: d.u16(), Reason: d.u8(), Table: d.u8(), Age: d.duration(),
		IdleTimeout: d.u16(), HardTimeout: d.u16(), Packets: d.u64(), Bytes: d.u64(), Match: decodeMatch(d),
	}
}

// GroupCommand says what a GroupMod does.
type GroupCommand uint16

// The group commands. GroupPut, which adds or modifies, is an Open vSwitch extension.
const (
	GroupAdd    GroupCommand = 0
	GroupModify GroupCommand = 1
	GroupDelete GroupCommand = 2
	GroupPut    GroupCommand = 0x8000
)

// GroupType says which of a group's buckets run.
type GroupType uint8

// The group types that o2o tells apart.
const (
	GroupTypeAll      GroupType = 0
	GroupTypeSelect   GroupType = 1
	GroupTypeIndirect GroupType = 2
	GroupTypeFailover GroupType = 3
)

// A Bucket is one set of actions in a group. Watch is for fast-failover groups.
type Bucket struct {
	Weight  uint16
	Watch   Filter
	Actions []Action
}

// GroupMod adds, changes or deletes a group.
type GroupMod struct {
	Command GroupCommand
	Type    GroupType
	ID      uint32
	Buckets []Bucket
}

func (m GroupMod) encode(e *encoder) Type {
	e.u16(uint16(m.Command))
	e.group(GroupDesc{Type: m.Type, ID: m.ID, Buckets: m.Buckets})
	return TypeGroupMod
}

func (e *encoder) group(g GroupDesc) {
	e.u8(uint8(g.Type))
	e.pad(1)
	e.u32(g.ID)
	for _, b := range g.Buckets {
		e.sized(func() {
			e.u16(b.Weight)
			e.u32(b.Watch.Port())
			e.u32(b.Watch.Group())
			e.pad(4)
			e.actions(b.Actions)
		})
	}
}

func decodeGroupMod(d *decoder) GroupMod {
	command, g := GroupCommand(d.u16()), decodeGroup(d)
	return GroupMod{Command: command, Type: g.Type, ID: g.ID, Buckets: g.Buckets}
}

func decodeGroup(d *decoder) GroupDesc {
	t := GroupType(d.u8())
	d.skip(1)
	return GroupDesc{Type: t, ID: d.u32(), Buckets: list(d, decodeBucket)}
}

func decodeBucket(d *decoder) Bucket {
	d = d.sub(int(d.u16())-2, faultBadBucket)
	b := Bucket{Weight: d.u16(), Watch: Using(d.u32(), d.u32())}
	d.skip(4)
	b.Actions = list(d, decodeAction)
	return b
}

// MeterCommand says what a MeterMod does.
type MeterCommand uint16

// MeterDelete removes a meter and the rules that use it.
const MeterDelete MeterCommand = 2

// MeterMod adds, changes or deletes a meter. Its bands are passed on unread.
type MeterMod struct {
	Command MeterCommand
	Flags   uint16
	ID      uint32
	Bands   []byte
}

func (m MeterMod) encode(e *encoder) Type {
	e.u16(uint16(m.Command))
	e.u16(m.Flags)
	e.u32(m.ID)
	e.bytes(m.Bands)
	return TypeMeterMod
}

// TableMod configures a table. OpenFlow 1.3 gives Config no meaning.
type TableMod struct {
	Table  uint8
	Config uint32
}

func (m TableMod) encode(e *encoder) Type {
	e.u8(m.Table)
	e.pad(3)
	e.u32(m.Config)
	return TypeTableMod
}

func decodeTableMod(d *decoder) TableMod {
	table := d.u8()
	d.skip(3)
	return TableMod{Table: table, Config: d.u32()}
}
