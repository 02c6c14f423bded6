// Package probe measures the delay of streams. A probe is a packet with the stream's addresses, which
// the first hybrid router on its way puts through its table and the last one hands back. Half of each
// router's round trip to the controller is taken off. Time is an argument, and nothing here is safe for concurrent use.
package probe

import (
	"bytes"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/ipv4"
	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

const (
	// One probe starts in each round. A stream has one every again at most, and none if it is not among the fastest.
	roundEvery, again, fastest = 500 * time.Millisecond, 10 * time.Second, 20
	// minRate is far above what probes add, so that they keep no stream alive.
	minRate = 1000
	// patience is how long a probe may take.
	patience = 3 * time.Second
	// ttl is that of a host's packets.
	ttl = 64
)

// Prober sends the probes.
type Prober struct {
	// Sent counts the probes so far.
	Sent uint64

	fabric *fabric.Fabric
	round  time.Time
	serial uint64
	tried  map[*monitor.Gauge]time.Time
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

// New returns a prober.
func New(f *fabric.Fabric) *Prober {
	return &Prober{fabric: f, tried: map[*monitor.Gauge]time.Time{}, open: map[uint64]*probe{}}
}

// Tick does what is due.
func (p *Prober) Tick(now time.Time) {
	if now.Sub(p.round) < roundEvery {
		return
	}
	p.round = now
	for _, serial := range slices.Sorted(maps.Keys(p.open)) {
		if now.Sub(p.open[serial].began) > patience {
			p.end(p.open[serial])
		}
	}
	maps.DeleteFunc(p.tried, func(_ *monitor.Gauge, at time.Time) bool { return now.Sub(at) >= again })
	streams := p.fabric.Monitor.Load().Streams
	for _, c := range streams[:min(len(streams), fastest)] {
		if _, tried := p.tried[c.Gauge]; tried || c.Gauge.Rate() < minRate || !c.Way.Src.IsValid() {
			continue
		}
		if p.tried[c.Gauge] = now; p.start(c.Gauge, c.Gauge.Stream.Way()) {
			return
		}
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
		p.end(x)
	}
}

func (p *Prober) end(x *probe) {
	delete(p.open, x.serial)
	x.program.Close()
}

// certain returns, in order, the routers that a packet passes on every branch of a way.
func certain(steps []mesh.Step) (nodes []mesh.Node) {
	if len(steps) == 0 {
		return nil
	}
	next := map[mesh.Node][]mesh.Node{}
	for _, s := range steps {
		next[s.From] = append(next[s.From], s.To)
	}
	start := steps[0].From
	// escapes reports whether a packet can get to an end without passing a router.
	var escapes func(from, avoided mesh.Node, seen map[mesh.Node]bool) bool
	escapes = func(from, avoided mesh.Node, seen map[mesh.Node]bool) bool {
		if from == avoided || seen[from] {
			return false
		}
		seen[from] = true
		return len(next[from]) == 0 || slices.ContainsFunc(next[from], func(n mesh.Node) bool { return escapes(n, avoided, seen) })
	}
	for n, left := start, len(steps); left >= 0; n, left = next[n][0], left-1 {
		if !slices.Contains(nodes, n) && !escapes(start, n, map[mesh.Node]bool{}) {
			nodes = append(nodes, n)
		}
		if len(next[n]) == 0 {
			break
		}
	}
	return nodes
}
