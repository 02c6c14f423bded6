package health

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
	"o2o/internal/ipv4"
	"o2o/ovs/openflow"
)

// A path is proven segment by segment. A segment starts at a connected router, crosses any legacy ones, and ends
// at the next connected router or at the path's end. So probes need no rules of their own, and all paths that
// share a segment share its probes.
//
// A connected router catches a probe by a rule. Any other end is asked as traceroute would: the probe's TTL runs
// out there, and its answer is caught on the way to the probe's source, which is the network address of a LAN.

const (
	// A segment in use is probed every probeEvery, and after a miss every retryEvery. Its first probes
	// follow each other after firstRetry, since the router may have yet to find its neighbour.
	probeEvery, retryEvery, firstRetry = 2 * time.Second, 400 * time.Millisecond, 100 * time.Millisecond
	// inUseFor is how long a segment is probed after the last Check, and how long its proof holds after that.
	inUseFor = 8 * time.Second
	// After distrustAfter misses in a row, paths avoid a segment. After brokenAfter, even traffic that
	// would lose its connections gives it up.
	distrustAfter, brokenAfter = 5, 12
	// It is avoided for minDistrust, and twice as long each time.
	minDistrust, maxDistrust = 30 * time.Second, 8 * time.Minute
	// spareHops is by how much a segment may be longer than the model says.
	spareHops = 8
)

// A Verdict is what is known of a path. A later one in this list is worse.
type Verdict uint8

// The verdicts.
const (
	Proven     Verdict = iota
	Pending            // probes are on their way
	Unprovable         // nothing could catch a probe, or the answer to one
	Failed             // probes do not arrive, or arrive elsewhere
	Broken             // none has arrived for seconds
)

// A Way is a path to be judged.
type Way struct {
	*path.Leg
	Routes *mesh.Routes
	// Src and Dst are addresses that its packets have, and Port is where they enter the first router's switch.
	Src, Dst netip.Addr
	Port     uint32
	// Usual holds the links of OLSR's way, if the path is to be compared with that. They are no new risk.
	Usual mesh.Outcome
}

type segmentKey struct {
	from, next netip.Addr
	to         netip.Addr // the destination's router; zero for the Internet
	port       uint32
	// passes says that it ends at a gateway which must steer the packets on. Those that come by a tunnel leave there instead.
	passes bool
}

type segment struct {
	segmentKey
	Streak
	used    time.Time
	probe   Probe
	hops    int  // to its nearest end, by the model
	longer  int  // what the probes have shown beyond that
	caught  bool // a connected router may be at its end
	asked   bool // an answer from its end can be caught
	expires bool // the next probe is to run out at its end
	arrival netip.Addr

	distrust   time.Duration
	distrusted time.Time // until when
}

// Check returns the verdict on a path, and has it probed for the next seconds.
func (h *Health) Check(w Way) (worst Verdict) {
	v := h.in.View()
	for _, step := range w.Steps {
		usual := slices.Contains(w.Usual.Steps, step)
		// Where OLSR has ties, its packets may never take this branch.
		if !v.Steerable(step.From) || usual && len(w.Usual.Steps) < len(w.Usual.Visits) && len(w.Usual.Ends) == 1 {
			continue
		}
		if verdict := h.check(v, w, step); !usual || verdict != Unprovable {
			worst = max(worst, verdict)
		}
	}
	return worst
}

func (h *Health) check(v *mesh.View, w Way, step mesh.Step) Verdict {
	hops, catchers := reach(v, w.Routes, step.To)
	caught := len(catchers) > 0
	passes := w.Routes.To == mesh.None && w.To != mesh.None && slices.ContainsFunc(catchers, func(n mesh.Node) bool { return n != w.To && v.IsGateway(n) })
	// The agent watches a neighbour by itself. But it steers nothing onto a radio with a smaller MTU.
	watched := hops == 1 && h.in.Port(step.From, step.To) != 0
	if watched && len(v.Addrs(step.From)) == 1 {
		return Proven
	}
	source := h.source(v, w.Src, step.From, !caught || hops > 1 || !watched)
	switch {
	case watched && !caught && !source.IsValid():
		return Proven
	case hops > 1 && !caught && !source.IsValid():
		return Unprovable
	}
	key := segmentKey{v.ID(step.From), v.ID(step.To), v.ID(w.Routes.To), h.port(w, step.From), passes}
	s := h.segments[key]
	if s == nil {
		s = &segment{segmentKey: key}
		h.segments[key], h.inOrder = s, append(h.inOrder, s)
	}
	if now := h.in.Now; now.Sub(s.used) > 2*inUseFor || now.Sub(s.used) > inUseFor && !s.Up {
		s.Streak, s.arrival, s.longer = Streak{sent: s.sent, heard: s.sent}, netip.Addr{}, 0
	}
	s.used, s.hops, s.caught, s.asked = h.in.Now, hops, caught, source.IsValid() && !passes
	s.probe = Probe{At: h.in.Router(step.From), Port: key.port, Next: h.in.Neighbour(step.From, step.To), Src: cmp.Or(source, w.Src), Dst: w.Dst}
	// From an internal port a packet can leave only by radio. One of the controller's own is routed, also into a tunnel.
	if h.in.Port(step.From, step.To) == 0 && slices.Equal(w.Routes.Next(step.From), []mesh.Node{step.To}) {
		s.probe.Port = openflow.PortController
	}
	h.advance(s)
	return h.judge(s, w, step)
}

func (h *Health) judge(s *segment, w Way, step mesh.Step) Verdict {
	switch {
	case !s.caught && !s.asked:
		return Pending // until the agent has heard the neighbour that the probes name
	case s.misses() >= brokenAfter:
		return Broken
	case s.misses() >= distrustAfter:
		return Failed
	case !s.Up:
		return Pending
	case !w.leads(step.To, h.in.View().Node(s.arrival)):
		h.fail(s)
		return Failed
	}
	return Proven
}

// leads reports whether a router is the same as another, or comes after it on the way.
func (w Way) leads(from, to mesh.Node) bool {
	reached := []mesh.Node{from}
	for i := 0; i < len(reached); i++ {
		for _, s := range w.Steps {
			if s.From == reached[i] && !slices.Contains(reached, s.To) {
				reached = append(reached, s.To)
			}
		}
	}
	return slices.Contains(reached, to)
}

// reach returns after how many hops a segment that begins with a router may end, and the connected routers at which it may.
func reach(v *mesh.View, routes *mesh.Routes, first mesh.Node) (hops int, catchers []mesh.Node) {
	depth := map[mesh.Node]int{first: 1}
	for queue := []mesh.Node{first}; len(queue) > 0; queue = queue[1:] {
		n := queue[0]
		if v.Steerable(n) || routes.Delivers(n) {
			hops = cmp.Or(hops, depth[n])
			if v.Steerable(n) {
				catchers = append(catchers, n)
			}
			continue
		}
		for _, next := range routes.Next(n) {
			if depth[next] == 0 {
				depth[next], queue = depth[n]+1, append(queue, next)
			}
		}
	}
	return max(hops, 1), catchers
}

// port returns the internal port of the radio on which the packets come to a router. The agent treats the two alike.
func (h *Health) port(w Way, at mesh.Node) uint32 {
	port := w.Port
	if i := slices.IndexFunc(w.Steps, func(s mesh.Step) bool { return s.To == at }); i >= 0 {
		port = h.in.Port(at, w.Steps[i].From)
	}
	return max(2, port+port%2)
}

// source returns an address to which the answers to probes can be caught, if they are needed and there is one.
// It is on the traffic's own network if possible, so that firewalls treat both alike.
func (h *Health) source(v *mesh.View, src netip.Addr, sender mesh.Node, needed bool) netip.Addr {
	owner, network := v.Network(src)
	for _, own := range v.Graph().Nodes[sender].Networks {
		if owner == mesh.None || !v.Steerable(owner) || network.Bits() > 30 {
			owner, network = v.Network(own.Addr())
		}
	}
	if !needed && h.catchers[network.Addr()] == nil || owner == mesh.None || !v.Steerable(owner) || network.Bits() > 30 {
		return netip.Addr{}
	}
	source, at := network.Addr(), h.in.Router(owner)
	if p := h.catchers[source]; p == nil || !p.Has(at) {
		if p != nil {
			p.Close()
		}
		h.catchers[source] = h.in.Put(compile.ProbeErrors(at, source), func(p install.Packet) { h.in.Release(p, netip.Addr{}) })
	}
	return source
}

func (h *Health) probeSegments() {
	now, sources := h.in.Now, map[netip.Addr]bool{}
	h.inOrder = slices.DeleteFunc(h.inOrder, func(s *segment) bool {
		if r := h.in.Connected(s.probe.At); r == nil || r.Slow { // its probes are not sent
			s.heard = s.sent
		} else if now.Sub(s.used) <= inUseFor {
			h.advance(s)
		}
		sources[s.probe.Src] = sources[s.probe.Src] || now.Sub(s.used) <= 2*inUseFor
		if now.Sub(s.used) <= 2*max(inUseFor, s.distrust) {
			return false
		}
		delete(h.segments, s.segmentKey)
		return true
	})
	for source, p := range h.catchers {
		if !sources[source] {
			delete(h.catchers, source)
			p.Close()
		}
	}
}

// advance sends the segment's next probe, if that is due.
func (h *Health) advance(s *segment) {
	interval, missed := retryEvery, s.misses()
	if !s.arrival.IsValid() && missed < 2 {
		interval = firstRetry
	}
	serial, due := s.Next(h.in.Now, interval)
	if !due {
		return
	}
	if missed >= distrustAfter-1 && (s.caught || s.asked) && !h.in.Now.Before(s.distrusted) {
		h.in.Sync(s.probe.At, func(err error) { // the router may not have sent them
			if err == nil && s.Silent() {
				h.fail(s)
			}
		})
	}
	// A probe that comes through a tunnel, or to a router that is in an emergency, meets no rule.
	if !s.caught || !s.asked || missed > 0 && !s.Up {
		s.expires = s.asked && (!s.caught || !s.expires)
	}
	p, expires := s.probe, s.expires
	p.TTL = uint8(min(s.hops+s.longer, 30))
	if !expires {
		p.TTL += spareHops
	}
	if p.Port == openflow.PortController {
		p.TTL++ // its first router counts a hop too
	}
	h.Send(p, func(a Arrival) { h.arrived(s, serial, a) })
}

func (h *Health) arrived(s *segment, serial uint32, a Arrival) {
	v, wasUp := h.in.View(), s.Up
	n := v.Home(a.At)
	switch ends := n != mesh.None && (n == v.Node(s.to) || !s.to.IsValid() && v.IsGateway(n)); {
	case n == mesh.None, a.Error == ipv4.ICMPUnreachable && (!ends || !s.to.IsValid()), !s.awaits(serial):
		return
	case a.Error == ipv4.ICMPExpired && !ends && !v.Steerable(n):
		s.longer = (s.longer + 1) % spareHops
		return
	}
	s.arrival, s.expires = v.ID(n), a.Error != 0
	s.Arrived(h.in.Now, serial, 0)
	if s.Up {
		s.due = h.in.Now.Add(probeEvery)
	}
	h.advance(s)
	if s.Up && !wasUp {
		h.Proved()
	}
}

// fail has paths avoid a segment for a time.
func (h *Health) fail(s *segment) {
	if h.in.Now.Before(s.distrusted) {
		return
	}
	s.distrust = min(max(2*s.distrust, minDistrust), maxDistrust)
	s.distrusted = h.in.Now.Add(s.distrust)
	h.in.Distrust(s.from, s.next, s.to, s.distrusted)
	h.log.WithFields(logrus.Fields{"router": s.from, "next_hop": s.next, "destination": s.probe.Dst, "avoided_for": s.distrust}).
		Warn("probes do not get through")
}

// Warnings names the first few segments that paths avoid.
func (h *Health) Warnings() (warnings []string) {
	const most = 5
	for _, s := range h.inOrder {
		if h.in.Now.Before(s.distrusted) && len(warnings) < most {
			warnings = append(warnings, "Probes for "+s.probe.Dst.String()+" do not get through when "+s.from.String()+" sends them to "+s.next.String()+
				", so that way is avoided. Check the links, routes and firewalls beyond it.")
		}
	}
	return warnings
}
