package gateway

import (
	"cmp"
	"maps"
	"math"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
)

const (
	sampleEvery = time.Second
	// An uplink is full at this part of its capacity. Another must offer a share that is better by this factor.
	full, better = 0.85, 1.25
	// A stream is busy from busyRate on, in bit/s.
	busyRate = 100e3
	// The rate has settled this many samples after another stream has become busy.
	settleSamples = 5
)

// An uplink is what has been seen of one gateway's.
type uplink struct {
	directions [2]direction // out and in
	why        string       // a new connection last passed it over
	whyAt      time.Time
	split      int // flows that this round has ended to make way for trials
}

type direction struct {
	samples []sample // the latest first
	// peak is the most that it has carried, and limit the rate at which one more busy stream has added nothing.
	peak, limit float64
}

type sample struct {
	rate float64
	busy int
}

func (g *Gateways) uplink(id netip.Addr) *uplink {
	return get(g.uplinks, id, func() *uplink {
		return &uplink{directions: [2]direction{{samples: []sample{{}}}, {samples: []sample{{}}}}}
	})
}

func (u *uplink) refused(now time.Time, why string) { u.why, u.whyAt = why, now }

func (g *Gateways) sampleRates() {
	e, v := g.engine, g.engine.View()
	if e.Now.Sub(g.sampled) < sampleEvery {
		return
	}
	g.sampled = e.Now
	maps.DeleteFunc(g.uplinks, func(id netip.Addr, _ *uplink) bool { return v.Node(id) == mesh.None })
	now := map[netip.Addr][2]sample{}
	for _, c := range e.Monitor.Load().Streams {
		both, i := now[c.Way.Gateway], 0
		if c.Way.Kind == api.Inbound {
			i = 1
		}
		both[i].rate += c.Gauge.Rate()
		if c.Gauge.Rate() >= busyRate {
			both[i].busy++
		}
		now[c.Way.Gateway] = both
	}
	for _, n := range v.Gateways() {
		both, u := now[v.ID(n)], g.uplink(v.ID(n))
		// What is sent out may never arrive, unless acknowledgements come back.
		u.directions[0].add(both[0], both[1].rate >= both[0].rate/100)
		u.directions[1].add(both[1], true)
	}
}

func (d *direction) add(s sample, carried bool) {
	d.samples = slices.Insert(d.samples[:min(len(d.samples), 2*settleSamples)], 0, s)
	if len(d.samples) <= 2*settleSamples || !carried {
		return
	}
	// Counters lag, so a rate counts only once it has lasted.
	steady := slices.MinFunc(d.samples[:3], func(a, b sample) int { return cmp.Compare(a.rate, b.rate) }).rate
	d.peak = max(d.peak, steady)
	if steady > better*d.limit {
		d.limit = 0
	}
	before, joined := d.samples[settleSamples+2], d.samples[settleSamples]
	if before.busy > 0 && joined.busy > before.busy && s.busy >= joined.busy && math.Abs(s.rate-before.rate) < before.rate*(1-full)/2 {
		d.peak, d.limit = s.rate, s.rate
	}
}

// declared returns what the operator or the gateway itself says that an uplink carries, out and in.
func (g *Gateways) declared(v *mesh.View, n mesh.Node) [2]float64 {
	rate, node := listed(g.cfg.Rates, v, n), v.Graph().Nodes[n]
	return [2]float64{cmp.Or(rate, node.Uplink), cmp.Or(rate, node.Downlink)}
}

// betterShare returns what a new client would get of another gateway, if OLSR's is full and that is known to be more. Else it returns 0.
func (g *Gateways) betterShare(olsrs, other mesh.Node) (share float64) {
	v := g.engine.View()
	if olsrs == mesh.None || olsrs == other {
		return 0
	}
	for i, own := range g.uplink(v.ID(olsrs)).directions {
		now, limit := own.samples[0], own.limit
		if declared := g.declared(v, olsrs)[i]; limit == 0 && max(own.peak, now.rate) < better*declared { // olsrd's default speeds are far too low
			limit = declared
		}
		theirs := g.uplink(v.ID(other)).directions[i]
		offered := cmp.Or(theirs.limit, max(theirs.peak, g.declared(v, other)[i])) / float64(g.clientLoad[v.ID(other)]+1)
		if limit > 0 && now.rate >= full*limit && offered > better*limit/float64(now.busy+1) {
			share = max(share, offered)
		}
	}
	return share
}

// watchGateways keeps the spare links into busy gateways probed, by steering a frame over each.
// A flow behind NAT tries every way to its gateway before it gives that up. If the gateway has died,
// it would otherwise lose a second on each of those links in turn.
func (g *Gateways) watchGateways() {
	// maxWatchers bounds the airtime that this takes around one gateway.
	const watchEvery, maxWatchers, internalPort = 2 * time.Second, 4, 2
	e, v := g.engine, g.engine.View()
	if !g.cfg.NAT || e.Now.Sub(g.watched) < watchEvery {
		return
	}
	g.watched = e.Now
	for _, n := range v.Gateways() {
		if g.pairLoad[v.ID(n)] == 0 || len(v.Into(n)) < 2 {
			continue
		}
		links := slices.DeleteFunc(slices.Clone(v.Into(n)), func(l mesh.Link) bool { return !v.Steerable(l.From) || !e.Neighbour(l.From, n).IsValid() })
		slices.SortStableFunc(links, func(a, b mesh.Link) int { return cmp.Compare(a.ETX, b.ETX) })
		for _, l := range links[:min(len(links), maxWatchers)] {
			frame := make([]byte, 60)
			frame[0], frame[6], frame[12], frame[13] = 2, 2, 0x88, 0xb5 // IEEE's EtherType for local experiments
			e.Send(e.Router(l.From), 0, openflow.PacketOut{
				InPort: internalPort, Actions: []openflow.Action{openflow.Group(openflow.NeighbourGroup(e.Neighbour(l.From, n)))}, Data: frame,
			})
		}
	}
}
