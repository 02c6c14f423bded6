// Package telemetry measures the router, and decides when its controller is due a report.
package telemetry

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	of "o2o/ovs/openflow"
)

const (
	// Each source is read in a goroutine of its own: a battery's bus or a radio's firmware may take seconds to answer.
	batteryEvery  = 500 * time.Millisecond
	countersEvery = time.Second
	stationsEvery = 2 * time.Second
	// systemEvery is long enough that one busy moment is not a busy processor.
	systemEvery = 5 * time.Second

	// A weak link is strong again weakMargin dB above the threshold.
	weakMargin = 5
	maxLinks   = 256
)

// A Listener takes reports. It must not block.
type Listener interface{ Tell(of.Report) }

// A Subject is what to measure, and for whom.
type Subject struct {
	Battery    string // a file, NoBattery, or empty for the kernel's power supplies
	WeakSignal int    // in dBm
	Radios     []Radio
	Neighbours []Neighbour
	Listener   Listener // nil if nobody asks; a new one gets a report at once
}

// A Radio is a mesh device.
type Radio struct {
	Device string
	Index  int
	Port   uint16
	Addr   netip.Addr
	Rate   uint32 // in kbit/s; 0 if none is configured
}

// A Neighbour is an address with a known MAC, on the radio with that port.
type Neighbour struct {
	Addr netip.Addr
	MAC  [6]byte
	Port uint16
}

// A Reading is the latest of all measurements.
type Reading struct {
	of.Report
	Loads map[uint16]Load // by port, over the last second
	// BatteryProblem says why the battery's file gives no level, in words that follow its name.
	BatteryProblem string
}

// A Load is a radio's traffic in bit/s.
type Load struct{ Rx, Tx float64 }

// A Meter measures in the background. None of its methods waits for the kernel.
type Meter struct {
	started time.Time
	changed chan struct{}

	mu          sync.Mutex
	subject     Subject
	cpu, memory uint8
	battery     battery
	stations    map[int]map[[6]byte]station // by device, of which only the wireless ones are here
	counted     counted
	loads       map[uint16]Load
}

// counted is all devices' counters at one moment.
type counted struct {
	uptime  time.Duration
	devices map[string]of.RadioReport
}

// New returns a Meter that measures nothing until it is Run.
func New(s Subject) *Meter {
	return &Meter{started: time.Now(), changed: make(chan struct{}, 1), subject: s}
}

// Follow sets the subject, whose slices must not change afterwards.
func (m *Meter) Follow(s Subject) {
	m.mu.Lock()
	defer m.mu.Unlock()
	old := m.subject
	if m.subject = s; s.Listener != old.Listener || !slices.Equal(s.Radios, old.Radios) || !slices.Equal(s.Neighbours, old.Neighbours) {
		m.poke()
	}
}

func (m *Meter) poke() {
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

func (m *Meter) following() Subject {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.subject
}

// Reading returns the latest measurements.
func (m *Meter) Reading() Reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.reading(m.counted)
}

func (m *Meter) reading(c counted) Reading {
	r := Reading{Report: of.Report{Uptime: c.uptime, CPU: m.cpu, Memory: m.memory}, Loads: m.loads}
	r.Battery, r.HasBattery, r.BatteryProblem = m.battery.state(time.Now())
	heard := map[uint16]map[[6]byte]station{}
	for _, radio := range m.subject.Radios {
		if report, ok := c.devices[radio.Device]; ok {
			report.Addr, report.Port, report.Rate = radio.Addr, radio.Port, radio.Rate
			heard[radio.Port], report.Wireless = m.stations[radio.Index]
			r.Radios = append(r.Radios, report)
		}
	}
	for _, n := range m.subject.Neighbours[:min(len(m.subject.Neighbours), maxLinks)] {
		s := heard[n.Port][n.MAC]
		r.Links = append(r.Links, of.LinkReport{Addr: n.Addr, MAC: n.MAC, Port: n.Port, Weak: s.weak, Signal: s.signal, BitRate: s.bitRate})
	}
	return r
}

// Run measures and reports until ctx ends. It does not wait for a source that hangs.
func (m *Meter) Run(ctx context.Context) {
	var supplies supplies
	var wifi wifi
	var system system
	go every(ctx, batteryEvery, func() { m.readBattery(&supplies) })
	go every(ctx, stationsEvery, func() { m.readStations(&wifi) })
	go every(ctx, systemEvery, func() {
		cpu, memory := system.read()
		m.mu.Lock()
		defer m.mu.Unlock()
		m.cpu, m.memory = cpu, memory
	})
	ticker, retry := time.NewTicker(countersEvery), time.NewTimer(0)
	defer ticker.Stop()
	var t teller
	for m.readLoads(); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			m.readLoads()
		case <-m.changed:
		case <-retry.C:
		}
		if wait := m.tell(&t); wait > 0 {
			retry.Reset(wait)
		}
	}
}

func every(ctx context.Context, interval time.Duration, read func()) {
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		read()
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
	}
}

// tell sends a report if one is due, and returns how long a due one must wait.
func (m *Meter) tell(t *teller) time.Duration {
	listener := m.following().Listener
	if listener != t.listener {
		t.follow(listener)
	}
	if listener == nil {
		return 0
	}
	due, wait := t.due(m.Reading(), time.Now())
	if !due {
		return wait
	}
	// The controller works rates out from two reports, so each needs counters of its own.
	fresh := m.count()
	m.mu.Lock()
	r := m.reading(fresh)
	m.mu.Unlock()
	t.told(r, time.Now())
	listener.Tell(r.Report)
	return 0
}

func (m *Meter) count() counted {
	devices := parseDevices(readFile("/proc/net/dev"))
	return counted{time.Since(m.started), devices}
}

func (m *Meter) readLoads() {
	c := m.count()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.counted, m.loads = c, loadsBetween(m.reading(m.counted).Report, m.reading(c).Report)
}

// loadsBetween leaves out a radio that is new, or whose counters began anew.
func loadsBetween(from, to of.Report) map[uint16]Load {
	loads, elapsed := map[uint16]Load{}, (to.Uptime - from.Uptime).Seconds()
	for _, a := range from.Radios {
		for _, b := range to.Radios {
			if a.Port == b.Port && elapsed > 0 && b.RxBytes >= a.RxBytes && b.TxBytes >= a.TxBytes {
				loads[b.Port] = Load{Rx: 8 * float64(b.RxBytes-a.RxBytes) / elapsed, Tx: 8 * float64(b.TxBytes-a.TxBytes) / elapsed}
			}
		}
	}
	return loads
}

func (m *Meter) readBattery(s *supplies) {
	source := m.following().Battery
	level, err := s.read(powerSupplies, source, time.Now())
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.battery.take(source, level, err, time.Now()) {
		m.poke()
	}
}

func (m *Meter) readStations(w *wifi) {
	s := m.following()
	found := w.read(s.Radios)
	m.mu.Lock()
	defer m.mu.Unlock()
	for index, stations := range found {
		markWeak(stations, m.stations[index], s.WeakSignal)
	}
	if !maps.EqualFunc(found, m.stations, maps.Equal) {
		m.poke()
	}
	m.stations = found
}

func markWeak(stations, before map[[6]byte]station, threshold int) {
	for mac, s := range stations {
		s.weak = s.signal != 0 && (int(s.signal) < threshold || before[mac].weak && int(s.signal) < threshold+weakMargin)
		stations[mac] = s
	}
}
