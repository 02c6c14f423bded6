// Package probe measures the delay of streams, and checks their detours. A probe is a packet with the
// stream's addresses, which the first hybrid router on its way puts through its table and the last one
// hands back. Half of each router's round trip to the controller is taken off. Time is an argument, and
// nothing here is safe for concurrent use.
package probe

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

const (
	roundEvery = 500 * time.Millisecond
	// Of the fastest streams, one is probed in each round, and each once in again.
	fastest, again = 20, 10 * time.Second
	// Of those on a detour, up to checks are, and each once in checkAgain. After a miss the next follows at once.
	checks, checkAgain = 4, 3 * time.Second
	// A detour is given up after maxMisses probes in a row, and not tried again for distrust.
	maxMisses, distrust = 3, time.Minute
	// minRate is far above what probes add, so that they keep no stream alive.
	minRate = 1000
	// ttl is well above the band that agents take for a loop.
	ttl = 64
	// patience is how long a probe may take. One on a detour that takes longer than hurry counts as lost.
	patience, hurry = 3 * time.Second, time.Second
)

// A Diverter is a monitor.Stream that may be on a detour. No router reports the death of a link between
// two legacy routers, and OLSR can take minutes over it, while the stream's usual way works.
type Diverter interface {
	Diverted() bool
	// Return gives the detour up, and takes no other of its own accord until a time.
	Return(until time.Time)
}

func diverted(g *monitor.Gauge) bool {
	d, ok := g.Stream.(Diverter)
	return ok && d.Diverted()
}

// Prober sends the probes.
type Prober struct {
	// Sent counts the probes so far.
	Sent uint64

	fabric *fabric.Fabric
	round  time.Time
	serial uint64
	log    logrus.FieldLogger
	tried  map[*monitor.Gauge]record
	open   map[uint64]*probe
}

type probe struct {
	serial      uint64
	gauge       *monitor.Gauge
	program     *fabric.Program
	first, last netip.Addr
	began, sent time.Time
	// took has the time until each router's echo and, under the zero Addr, until the probe came back.
	took map[netip.Addr]time.Duration
}

// A record is what has come of a stream's latest probes.
type record struct {
	at     time.Time
	misses int // in a row
	open   bool
}

// New returns a prober.
func New(f *fabric.Fabric, log logrus.FieldLogger) *Prober {
	return &Prober{fabric: f, log: log, tried: map[*monitor.Gauge]record{}, open: map[uint64]*probe{}}
}

// Tick does what is due.
func (p *Prober) Tick(now time.Time) {
	if now.Sub(p.round) < roundEvery {
		return
	}
	p.round = now
	for _, serial := range slices.Sorted(maps.Keys(p.open)) {
		if x := p.open[serial]; now.Sub(x.began) > patience || now.Sub(x.began) >= hurry && diverted(x.gauge) {
			p.lose(x)
		}
	}
	maps.DeleteFunc(p.tried, func(_ *monitor.Gauge, r record) bool { return now.Sub(r.at) >= again })
	measured, checked := false, 0
	for i, c := range p.fabric.Monitor.Load().Streams {
		r, tried := p.tried[c.Gauge]
		switch {
		case r.open || c.Gauge.Rate() < minRate || !c.Way.Src.IsValid():
		case diverted(c.Gauge) && checked < checks && (r.misses > 0 || now.Sub(r.at) >= checkAgain):
			checked++
			p.try(c.Gauge)
		case i < fastest && !tried && !measured:
			measured = p.try(c.Gauge)
		}
	}
}

func (p *Prober) try(g *monitor.Gauge) bool {
	started := p.start(g, g.Stream.Way())
	p.tried[g] = record{at: p.round, misses: p.tried[g].misses, open: started}
	return started
}

// lose ends a probe that has not come back. That counts against a detour only if both routers' echoes have.
func (p *Prober) lose(x *probe) {
	_, back := x.took[netip.Addr{}]
	if back || len(x.took) < 2 || !diverted(x.gauge) {
		p.end(x, 0)
		return
	}
	misses := p.tried[x.gauge].misses + 1
	if p.end(x, misses%maxMisses); misses == maxMisses {
		way := x.gauge.Stream.Way()
		p.log.WithFields(logrus.Fields{"source": way.Src, "destination": way.Dst}).Warn("probes do not get through a detour; giving it up")
		x.gauge.Moved = p.round.Add(distrust)
		x.gauge.Stream.(Diverter).Return(x.gauge.Moved)
	}
}

func (p *Prober) start(g *monitor.Gauge, way monitor.Way) bool {
	f := p.fabric
	if len(way.Probed) > 0 {
		way.Steps = way.Probed
	}
	hybrid := slices.DeleteFunc(certain(way.Steps), func(n mesh.Node) bool { return !f.View().Steerable(n) })
	if len(hybrid) < 2 {
		return false
	}
	p.serial++
	x := &probe{
		serial: p.serial, gauge: g, program: f.NewProgram(nil), began: f.Now, took: map[netip.Addr]time.Duration{},
		first: f.Router(hybrid[0]), last: f.Router(hybrid[len(hybrid)-1]),
	}
	p.open[x.serial] = x
	rule := func(at netip.Addr, a openflow.Action) fabric.Rule {
		match := append(fabric.Pair(way.Src, way.Dst), openflow.FieldIPProto.Is(ipv4.ProbeProtocol))
		return fabric.Rule{At: at, Priority: fabric.PriorityProbe, Match: match, Actions: []openflow.Action{a}}
	}
	rules := []fabric.Rule{rule(x.last, openflow.Output(openflow.PortController))}
	for _, h := range way.Hops {
		if at := f.Router(h.At); at.IsValid() && !slices.ContainsFunc(rules, func(r fabric.Rule) bool { return r.At == at }) {
			rules = append(rules, rule(at, f.Forward(h)))
		}
	}
	packet := ipv4.ProbeFrame(way.Src, way.Dst, ttl, x.token())
	x.program.OnPacket = func(at netip.Addr, m openflow.PacketIn) {
		if bytes.Contains(m.Data, x.token()) {
			p.note(x, netip.Addr{})
		} else { // a host's own experiment
			f.Send(at, 0, openflow.PacketOut{InPort: m.InPort(), Actions: []openflow.Action{openflow.Output(openflow.PortNormal)}, Data: m.Data})
		}
	}
	x.program.Apply([][]fabric.Rule{rules}, func(err error) {
		if err != nil {
			return
		}
		x.sent = f.Now
		p.Sent++
		f.Send(x.first, 0, openflow.PacketOut{InPort: openflow.PortController, Actions: []openflow.Action{openflow.Output(openflow.PortTable)}, Data: packet})
		f.Send(x.first, labels.XIDProbe, openflow.EchoRequest{Data: x.token()})
		f.Send(x.last, labels.XIDProbe, openflow.EchoRequest{Data: x.token()})
	})
	return true
}

const tokenPrefix = "o2o probe"

func (x *probe) token() []byte { return binary.BigEndian.AppendUint64([]byte(tokenPrefix), x.serial) }

// Handle takes the echoes.
func (p *Prober) Handle(_ time.Time, router netip.Addr, id uint32, m openflow.Message) {
	if echo, ok := m.(openflow.EchoReply); ok && id == labels.XIDProbe && len(echo.Data) == len(tokenPrefix)+8 {
		if x := p.open[binary.BigEndian.Uint64(echo.Data[len(tokenPrefix):])]; x != nil && (router == x.first || router == x.last) {
			p.note(x, router)
		}
	}
}

func (p *Prober) note(x *probe, what netip.Addr) {
	if p.open[x.serial] == nil || x.sent.IsZero() {
		return
	}
	if x.took[what] = p.fabric.Now.Sub(x.sent); len(x.took) == 3 {
		x.gauge.Delay, x.gauge.Probed = max(0, x.took[netip.Addr{}]-(x.took[x.first]+x.took[x.last])/2), p.fabric.Now
		p.end(x, 0)
	}
}

func (p *Prober) end(x *probe, misses int) {
	p.tried[x.gauge] = record{at: x.began, misses: misses}
	delete(p.open, x.serial)
	x.program.Close()
}
