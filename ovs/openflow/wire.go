package openflow

import (
	"encoding/binary"
	"fmt"
	"time"
)

// encoder appends big-endian values.
type encoder struct {
	b   []byte
	xid uint32
}

func (e *encoder) u8(v uint8)     { e.b = append(e.b, v) }
func (e *encoder) u16(v uint16)   { e.b = binary.BigEndian.AppendUint16(e.b, v) }
func (e *encoder) u32(v uint32)   { e.b = binary.BigEndian.AppendUint32(e.b, v) }
func (e *encoder) u64(v uint64)   { e.b = binary.BigEndian.AppendUint64(e.b, v) }
func (e *encoder) bytes(v []byte) { e.b = append(e.b, v...) }
func (e *encoder) pad(n int)      { e.b = append(e.b, make([]byte, n)...) }

// align pads what was written since start to a multiple of eight bytes.
func (e *encoder) align(start int) { e.pad(padding(len(e.b) - start)) }

// length stores, at offset at, the number of bytes written since start.
// Append refuses any message in which that overflows.
func (e *encoder) length(at, start int) {
	binary.BigEndian.PutUint16(e.b[at:], uint16(len(e.b)-start))
}

// tlv writes the type and length words that actions, instructions, matches and
// properties share, and then the body.
func (e *encoder) tlv(t uint16, body func()) {
	start := len(e.b)
	e.u16(t)
	e.pad(2)
	body()
	e.length(start+2, start)
}

func (e *encoder) duration(d time.Duration) {
	e.u32(uint32(d / time.Second))
	e.u32(uint32(d % time.Second))
}

func (e *encoder) frame(m Message) {
	start := len(e.b)
	e.u8(Version)
	e.pad(3)
	e.u32(e.xid)
	t := m.encode(e)
	e.b[start+1] = uint8(t)
	e.length(start+2, start)
}

func padding(n int) int { return -n & 7 }

// decoder consumes big-endian values. The first fault sticks, is shared with
// nested decoders and makes all further reads return zeros, so that callers
// check once, at the end.
type decoder struct {
	b     []byte
	short Fault // what running out of bytes means at this depth
	fault *Fault
}

func newDecoder(b []byte) *decoder {
	return &decoder{b: b, short: FaultBadLength, fault: new(Fault)}
}

func (d *decoder) fail(f Fault) {
	if *d.fault == 0 {
		*d.fault = f
	}
}

func (d *decoder) more() bool { return len(d.b) > 0 && *d.fault == 0 }

// take returns the next n bytes, or nil.
func (d *decoder) take(n int) []byte {
	if n < 0 || n > len(d.b) {
		d.fail(d.short)
	}
	if *d.fault != 0 || n == 0 {
		return nil
	}
	v := d.b[:n:n]
	d.b = d.b[n:]
	return v
}

func (d *decoder) rest() []byte { return d.take(len(d.b)) }
func (d *decoder) skip(n int)   { d.take(n) }
func (d *decoder) u8() uint8    { return uint8(number(d.take(1))) }
func (d *decoder) u16() uint16  { return uint16(number(d.take(2))) }
func (d *decoder) u32() uint32  { return uint32(number(d.take(4))) }
func (d *decoder) u64() uint64  { return number(d.take(8)) }

func (d *decoder) duration() time.Duration {
	return time.Duration(d.u32())*time.Second + time.Duration(d.u32())%time.Second
}

// sub splits off the next n bytes, in which a wrong length means short.
func (d *decoder) sub(n int, short Fault) *decoder {
	if n < 0 || n > len(d.b) {
		d.fail(short)
	}
	return &decoder{b: d.take(n), short: short, fault: d.fault}
}

// tlv reads a type and a length that must be a multiple of eight.
func (d *decoder) tlv(short Fault) (uint16, *decoder) {
	head := d.sub(4, short)
	t, n := head.u16(), int(head.u16())
	if padding(n) != 0 {
		d.fail(short)
	}
	return t, d.sub(n-4, short)
}

// finish reports the first fault; bytes left over are one.
func (d *decoder) finish() error {
	if d.more() {
		d.fail(d.short)
	}
	if *d.fault != 0 {
		return fmt.Errorf("%w: %w", ErrMalformed, *d.fault)
	}
	return nil
}

// number reads b as a big-endian integer.
func number(b []byte) (v uint64) {
	for _, c := range b {
		v = v<<8 | uint64(c)
	}
	return v
}

// list decodes items until d is empty.
func list[T any](d *decoder, item func(*decoder) T) (items []T) {
	for d.more() {
		items = append(items, item(d))
	}
	return items
}
