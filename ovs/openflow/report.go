package openflow

import (
	"net/netip"
	"time"
)

// A Report is a router's account of itself.
type Report struct {
	// Uptime is when the counters were read, on a clock of the router's that never steps.
	Uptime time.Duration
	// CPU and Memory are the percentages in use.
	CPU, Memory uint8
	// Battery is the percentage left, if HasBattery.
	Battery    uint8
	HasBattery bool
	Radios     []RadioReport
	Links      []LinkReport
}

// A RadioReport holds one radio's counters.
type RadioReport struct {
	Addr netip.Addr // the router's, on this radio
	Port uint16
	// Wireless is set if the device is an 802.11 one, whose links and directions all share the air.
	Wireless bool
	// Rate is what the operator says the radio carries, in kbit/s; 0 if nothing.
	Rate                 uint32
	RxBytes, TxBytes     uint64
	RxPackets, TxPackets uint64
	Drops, Errors        uint64
}

// A LinkReport describes the link to one neighbour.
type LinkReport struct {
	Addr netip.Addr
	MAC  [6]byte
	Port uint16
	Weak bool
	// Signal is in dBm and BitRate in kbit/s. Both are 0 if the driver does not tell.
	Signal  int8
	BitRate uint32
}

const noBattery = 0xff

func (e *encoder) flag(v bool) {
	if v {
		e.u8(1)
	} else {
		e.u8(0)
	}
}

func (d *decoder) flag() bool { return d.u8()&1 != 0 }

func (m Report) encode(e *encoder) Type {
	t := Experimenter{ID: ExperimenterO2O, Subtype: subtypeReport}.encode(e)
	if !m.HasBattery {
		m.Battery = noBattery
	}
	e.duration(m.Uptime)
	e.bytes([]byte{m.CPU, m.Memory, m.Battery, uint8(len(m.Radios))})
	for _, r := range m.Radios {
		e.u32(NeighbourGroup(r.Addr))
		e.u16(r.Port)
		e.pad(1)
		e.flag(r.Wireless)
		e.u32(r.Rate)
		for _, v := range []uint64{r.RxBytes, r.TxBytes, r.RxPackets, r.TxPackets, r.Drops, r.Errors} {
			e.u64(v)
		}
	}
	for _, l := range m.Links {
		e.u32(NeighbourGroup(l.Addr))
		e.bytes(l.MAC[:])
		e.u16(l.Port)
		e.pad(2)
		e.flag(l.Weak)
		e.u8(uint8(l.Signal))
		e.u32(l.BitRate)
	}
	return t
}

func decodeReport(d *decoder) Report {
	m := Report{Uptime: d.duration(), CPU: d.u8(), Memory: d.u8()}
	if level := d.u8(); level != noBattery {
		m.Battery, m.HasBattery = level, true
	}
	for range d.u8() {
		r := RadioReport{Addr: Address(d.u32()), Port: d.u16()}
		d.skip(1)
		r.Wireless, r.Rate = d.flag(), d.u32()
		r.RxBytes, r.TxBytes, r.RxPackets, r.TxPackets, r.Drops, r.Errors = d.u64(), d.u64(), d.u64(), d.u64(), d.u64(), d.u64()
		m.Radios = append(m.Radios, r)
	}
	m.Links = list(d, func(d *decoder) LinkReport {
		l := LinkReport{Addr: Address(d.u32())}
		copy(l.MAC[:], d.take(len(l.MAC)))
		l.Port = d.u16()
		d.skip(2)
		l.Weak, l.Signal, l.BitRate = d.flag(), int8(d.u8()), d.u32()
		return l
	})
	return m
}
