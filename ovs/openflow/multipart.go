package openflow

import "time"

// Topic is the subject of a multipart message.
type Topic uint16

// The topics of OpenFlow 1.3.
const (
	TopicDesc Topic = iota
	TopicFlow
	TopicAggregate
	TopicTable
	TopicPortStats
	TopicQueue
	TopicGroup
	TopicGroupDesc
	TopicGroupFeatures
	TopicMeter
	TopicMeterConfig
	TopicMeterFeatures
	TopicTableFeatures
	TopicPortDesc
	TopicExperimenter Topic = 0xffff
)

// Multipart is one part of a statistics request or reply. Requests about flows
// and groups decode as FlowStatsRequest and GroupStatsRequest instead.
type Multipart struct {
	Reply bool
	Topic Topic
	More  bool // further parts follow
	Body  []byte
}

const multipartHeaderLen = headerLen + 8

func (m Multipart) encode(e *encoder) Type {
	e.u16(uint16(m.Topic))
	if m.More {
		e.u16(1)
	} else {
		e.u16(0)
	}
	e.pad(4)
	e.bytes(m.Body)
	return pick(m.Reply, TypeMultipartReply, TypeMultipartRequest)
}

func decodeMultipart(t Type, d *decoder) Message {
	m := Multipart{Reply: t == TypeMultipartReply, Topic: Topic(d.u16()), More: d.u16()&1 != 0}
	d.skip(4)
	switch {
	case m.Reply:
	case m.Topic == TopicFlow || m.Topic == TopicAggregate:
		return decodeFlowStatsRequest(m.Topic, d)
	case m.Topic == TopicGroup:
		request := GroupStatsRequest{ID: d.u32()}
		d.skip(4)
		return request
	}
	m.Body = d.rest()
	return m
}

// FlowStatsRequest asks for the rules that it selects or, with Aggregate, for their sums.
type FlowStatsRequest struct {
	Aggregate          bool
	Table              uint8
	Filter             Filter
	Cookie, CookieMask uint64
	Match              Match
}

func (m FlowStatsRequest) encode(e *encoder) Type {
	head := Multipart{Topic: TopicFlow}
	if m.Aggregate {
		head.Topic = TopicAggregate
	}
	t := head.encode(e)
	e.u8(m.Table)
	e.pad(3)
	e.u32(m.Filter.Port())
	e.u32(m.Filter.Group())
	e.pad(4)
	e.u64(m.Cookie)
	e.u64(m.CookieMask)
	e.match(m.Match)
	return t
}

func decodeFlowStatsRequest(topic Topic, d *decoder) FlowStatsRequest {
	m := FlowStatsRequest{Aggregate: topic == TopicAggregate, Table: d.u8()}
	d.skip(3)
	m.Filter = Using(d.u32(), d.u32())
	d.skip(4)
	m.Cookie, m.CookieMask, m.Match = d.u64(), d.u64(), decodeMatch(d)
	return m
}

// GroupStatsRequest asks for the counters of one group, or of GroupAll.
type GroupStatsRequest struct{ ID uint32 }

func (m GroupStatsRequest) encode(e *encoder) Type {
	t := Multipart{Topic: TopicGroup}.encode(e)
	e.u32(m.ID)
	e.pad(4)
	return t
}

// An Entry is one item of a multipart reply.
type Entry interface{ encodeEntry(*encoder) }

// With returns the reply m with entries for its body, in as many parts as they need.
func With[T Entry](m Multipart, entries []T) []Multipart {
	var parts []Multipart
	var e encoder
	for _, entry := range entries {
		start := len(e.b)
		entry.encodeEntry(&e)
		if start > 0 && len(e.b) > maxFrameLen-multipartHeaderLen {
			parts = append(parts, Multipart{Reply: true, Topic: m.Topic, More: true, Body: e.b[:start:start]})
			e.b = e.b[start:]
		}
	}
	return append(parts, Multipart{Reply: true, Topic: m.Topic, More: m.More, Body: e.b})
}

func entries[T any](m Multipart, entry func(*decoder) T) ([]T, error) {
	d := newDecoder(m.Body)
	items := list(d, entry)
	if err := d.finish(); err != nil {
		return nil, err
	}
	return items, nil
}

// sized splits off an entry that begins with its own length.
func (d *decoder) sized() *decoder { return d.sub(int(d.u16())-2, FaultBadLength) }

// sized writes an entry after its length.
func (e *encoder) sized(body func()) {
	start := len(e.b)
	e.pad(2)
	body()
	e.length(start, start)
}

// FlowStats is a rule with its counters.
type FlowStats struct {
	Table                    uint8
	Age                      time.Duration
	Priority                 uint16
	IdleTimeout, HardTimeout uint16
	Flags                    uint16
	Cookie                   uint64
	Packets, Bytes           uint64
	Match                    Match
	Instructions             []Instruction
}

// Flows reads a reply about TopicFlow.
func (m Multipart) Flows() ([]FlowStats, error) {
	return entries(m, func(d *decoder) FlowStats {
		d = d.sized()
		s := FlowStats{Table: d.u8()}
		d.skip(1)
		s.Age, s.Priority, s.IdleTimeout, s.HardTimeout, s.Flags = d.duration(), d.u16(), d.u16(), d.u16(), d.u16()
		d.skip(4)
		s.Cookie, s.Packets, s.Bytes, s.Match = d.u64(), d.u64(), d.u64(), decodeMatch(d)
		s.Instructions = list(d, decodeInstruction)
		return s
	})
}

func (s FlowStats) encodeEntry(e *encoder) {
	e.sized(func() {
		e.u8(s.Table)
		e.pad(1)
		e.duration(s.Age)
		e.u16(s.Priority)
		e.u16(s.IdleTimeout)
		e.u16(s.HardTimeout)
		e.u16(s.Flags)
		e.pad(4)
		e.u64(s.Cookie)
		e.u64(s.Packets)
		e.u64(s.Bytes)
		e.match(s.Match)
		e.instructions(s.Instructions)
	})
}

// TableStats holds a table's counters.
type TableStats struct {
	Table            uint8
	Rules            uint32
	Lookups, Matches uint64
}

// Tables reads a reply about TopicTable.
func (m Multipart) Tables() ([]TableStats, error) {
	return entries(m, func(d *decoder) TableStats {
		table := d.u8()
		d.skip(3)
		return TableStats{Table: table, Rules: d.u32(), Lookups: d.u64(), Matches: d.u64()}
	})
}

func (s TableStats) encodeEntry(e *encoder) {
	e.u8(s.Table)
	e.pad(3)
	e.u32(s.Rules)
	e.u64(s.Lookups)
	e.u64(s.Matches)
}

// GroupStats holds a group's counters.
type GroupStats struct {
	ID      uint32
	Rules   uint32 // that use the group
	Packets uint64
	rest    []byte // bytes, age and buckets, passed on unread
}

// GroupStats reads a reply about TopicGroup.
func (m Multipart) GroupStats() ([]GroupStats, error) {
	return entries(m, func(d *decoder) GroupStats {
		d = d.sized()
		d.skip(2)
		s := GroupStats{ID: d.u32(), Rules: d.u32()}
		d.skip(4)
		s.Packets, s.rest = d.u64(), d.rest()
		return s
	})
}

func (s GroupStats) encodeEntry(e *encoder) {
	e.sized(func() {
		e.pad(2)
		e.u32(s.ID)
		e.u32(s.Rules)
		e.pad(4)
		e.u64(s.Packets)
		e.bytes(s.rest)
	})
}

// GroupDesc is a group's definition.
type GroupDesc struct {
	Type    GroupType
	ID      uint32
	Buckets []Bucket
}

// Groups reads a reply about TopicGroupDesc.
func (m Multipart) Groups() ([]GroupDesc, error) {
	return entries(m, func(d *decoder) GroupDesc { return decodeGroup(d.sized()) })
}

func (g GroupDesc) encodeEntry(e *encoder) { e.sized(func() { e.group(g) }) }

// Ports reads a reply about TopicPortDesc.
func (m Multipart) Ports() ([]Port, error) { return entries(m, decodePort) }
