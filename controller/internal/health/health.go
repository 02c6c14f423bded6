// Package health gathers the evidence on which traffic leaves OLSR's paths: whether probes get along a
// path, and whether an uplink answers.
package health

import (
	"bytes"
	"crypto/rand"
	"net/netip"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/monitor"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	// probeLasts is how long a probe is known as this controller's.
	probeLasts = 10 * time.Second
	// rivalLasts is how long another controller's probe shows that there is one. It sends more while it steers.
	rivalLasts = 2 * time.Minute
	// minTable is the size of the smallest table that has a place for the rule that catches probes.
	minTable = 4
)

// A token is a probe's payload, all of which an ICMP error quotes. It is the magic, then random bytes,
// so that whoever overhears some probes can forge no other and keep no broken path in use.
type token [8]byte

var magic = []byte("o2")

// Health holds the evidence.
type Health struct {
	// OnProof hears that a path may have become proven.
	OnProof []func()

	in  *install.Installer
	log logrus.FieldLogger

	open      map[token]func(Arrival)
	sent      []sentProbe // oldest first
	rivalSeen time.Time

	segments map[segmentKey]*segment
	inOrder  []*segment
	catchers map[netip.Addr]*install.Program // by the address that probes come from
	uplinks  map[netip.Addr]*Uplink

	timed  map[*monitor.Gauge]time.Time
	round  time.Time
	echoes map[token]func()
}

type sentProbe struct {
	token token
	at    time.Time
}

// New returns a Health that knows nothing yet.
func New(in *install.Installer, log logrus.FieldLogger) *Health {
	h := &Health{
		in: in, log: log, open: map[token]func(Arrival){}, segments: map[segmentKey]*segment{}, catchers: map[netip.Addr]*install.Program{},
		uplinks: map[netip.Addr]*Uplink{}, timed: map[*monitor.Gauge]time.Time{}, echoes: map[token]func(){},
	}
	in.OnReady = append(in.OnReady, func(router netip.Addr) {
		if _, size := in.Table(router); size >= minTable {
			in.Put(compile.Probes(router), nil)
		}
	})
	return h
}

// A Probe is a packet that a router sends for the controller.
type Probe struct {
	// It enters the switch of At by Port, and goes to the neighbour Next or, for the zero Addr, by OLSR.
	At       netip.Addr
	Port     uint32
	Next     netip.Addr
	Src, Dst netip.Addr
	TTL      uint8
}

// An Arrival is news of a probe.
type Arrival struct {
	// At is the router that has caught the probe, or that has answered it with the ICMP error of type Error.
	At    netip.Addr
	Error uint8
	// Src and TTL are those that the probe had there.
	Src netip.Addr
	TTL uint8
}

func (h *Health) newToken() (t token) {
	_, _ = rand.Read(t[copy(t[:], magic):]) // it cannot fail
	h.sent = append(h.sent, sentProbe{t, h.in.Now})
	return t
}

// Send sends a probe. The first connected router that it comes to catches it, unless a policy's rule carries it on.
func (h *Health) Send(p Probe, arrived func(Arrival)) {
	t := h.newToken()
	h.open[t] = arrived
	h.in.Counters.Probes++
	h.in.Send(p.At, 0, openflow.PacketOut{
		InPort: p.Port, Actions: []openflow.Action{compile.Forward(p.Next)}, Data: ipv4.ProbeFrame(p.Src, p.Dst, p.TTL, t[:]),
	})
}

// Take reports whether a packet is one of this controller's probes, or an error about one.
func (h *Health) Take(p install.Packet) bool {
	probe, ok := ipv4.ParseFrame(p.Data)
	if !ok {
		return false
	}
	a := Arrival{At: p.At}
	if quote, isError := probe.Quote(); isError {
		a.At, a.Error, probe = probe.Src(), probe.Payload()[0], quote
	}
	payload := probe.Payload()
	if probe.Protocol() != ipv4.ProbeProtocol || len(payload) < len(token{}) || !bytes.HasPrefix(payload, magic) {
		return false
	}
	arrived := h.open[token(payload)]
	if arrived == nil {
		h.rivalSeen = h.in.Now
		return false
	}
	a.Src, a.TTL = probe.Src(), probe[ipv4.AtTTL]
	arrived(a)
	return true
}

// Rival reports whether another controller steers traffic through this one's routers.
func (h *Health) Rival() bool { return h.in.Now.Sub(h.rivalSeen) < rivalLasts }

// Tick does what is due.
func (h *Health) Tick() {
	for len(h.sent) > 0 && h.in.Now.Sub(h.sent[0].at) > probeLasts {
		delete(h.open, h.sent[0].token)
		delete(h.echoes, h.sent[0].token)
		h.sent = h.sent[1:]
	}
	h.probeSegments()
	h.measureDelays()
	h.reviewUplinks()
}

// Proved passes on the news that a path may have become proven.
func (h *Health) Proved() {
	for _, f := range h.OnProof {
		f()
	}
}
