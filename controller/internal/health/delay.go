package health

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/labels"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/ovs/openflow"
)

const (
	// Of the fastest streams, one is timed in each round, and each once in timeEvery.
	roundEvery, fastest, timeEvery = 500 * time.Millisecond, 20, 10 * time.Second
	// minRate is far above what a stream that has ended may still show.
	minRate = 1000
)

func (h *Health) measureDelays() {
	now := h.in.Now
	if now.Sub(h.round) < roundEvery {
		return
	}
	h.round = now
	maps.DeleteFunc(h.timed, func(_ *monitor.Gauge, at time.Time) bool { return now.Sub(at) >= timeEvery })
	streams := h.in.Monitor.Load().Streams
	for _, c := range streams[:min(len(streams), fastest)] {
		if _, timed := h.timed[c.Gauge]; !timed && c.Gauge.Rate() >= minRate && c.Way.Src.IsValid() && len(c.Way.Steps) > 0 {
			h.timed[c.Gauge] = now
			if h.timeFrom(c.Gauge, c.Way, c.Way.Steps[0].From, 0, len(c.Way.Steps)) {
				return
			}
		}
	}
}

// timeFrom times a stream's next segment, and then the rest. Half of each router's round trip to the controller is
// taken off. It reports false if there is no segment between two connected routers.
func (h *Health) timeFrom(g *monitor.Gauge, way monitor.Way, at mesh.Node, sum time.Duration, left int) bool {
	v := h.in.View()
	var hybrid []mesh.Step // the steps from there on that start or end at a connected router, along the first branch
	for range way.Steps {
		i := slices.IndexFunc(way.Steps, func(s mesh.Step) bool { return s.From == at })
		if i < 0 {
			break
		}
		at = way.Steps[i].To
		if len(hybrid) > 0 || v.Steerable(way.Steps[i].From) {
			hybrid = append(hybrid, way.Steps[i])
		}
	}
	if left == 0 || !slices.ContainsFunc(hybrid, func(s mesh.Step) bool { return v.Steerable(s.To) }) {
		return false
	}
	p := Probe{At: h.in.Router(hybrid[0].From), Port: openflow.PortController, Src: way.Src, Dst: way.Dst, TTL: 64}
	if way.Steered {
		p.Next = h.in.Neighbour(hybrid[0].From, hybrid[0].To)
	}
	sent, there := h.in.Now, time.Duration(0)
	h.echo(p.At, func(took time.Duration) { there = took })
	h.Send(p, func(a Arrival) {
		took := h.in.Now.Sub(sent)
		h.echo(a.At, func(back time.Duration) {
			sum += took - (there+back)/2
			if h.in.View().Map == v.Map && v.Node(a.At) != mesh.None && !h.timeFrom(g, way, v.Node(a.At), sum, left-1) {
				g.Delay, g.Probed = max(0, sum), h.in.Now
			}
		})
	})
	return true
}

func (h *Health) echo(router netip.Addr, done func(time.Duration)) {
	t, sent := h.newToken(), h.in.Now
	h.echoes[t] = func() { done(h.in.Now.Sub(sent)) }
	h.in.Send(router, labels.XIDProbe, openflow.EchoRequest{Data: t[:]})
}

// Echoed takes a router's echo reply.
func (h *Health) Echoed(m openflow.EchoReply) {
	if len(m.Data) == len(token{}) {
		if done := h.echoes[token(m.Data)]; done != nil {
			delete(h.echoes, token(m.Data))
			done()
		}
	}
}
