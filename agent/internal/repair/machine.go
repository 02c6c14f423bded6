package repair

import (
	"net/netip"
	"slices"
	"sort"
	"time"

	"o2o/agent/status"
	"o2o/o2o"
	"o2o/olsr"
)

const (
	// tellAfter of silence, the daemon is told. A shorter fade is over before the mesh could have rerouted.
	tellAfter = 2 * time.Second
	// A change of gateway breaks connections under NAT, so it waits as long as olsrd itself does at its quickest.
	newGatewayAfter = 4 * time.Second
	// An outage of up to maxFade is a fade. For fadeMemory after one, both waits are twice its length if that is more.
	maxFade, fadeMemory = 15 * time.Second, 5 * time.Minute
	// settleFor is how long the mesh may need to follow once our own routes have left a link.
	settleFor = 20 * time.Second
	// maxEvents is how many repairs the status lists.
	maxEvents = 16
)

// A Neighbour is what the agent knows of one that has a MAC.
type Neighbour struct {
	olsr.Neighbour
	Static bool    // its ARP entry is the operator's, so it is never probed
	Rate   float64 // of packets that we send it, per second; 0 when it is idle
}

// A link is one that both the switch and the routing daemon have.
type link struct {
	Neighbour
	liveness
	radio  o2o.Radio
	routed bool // it is the next hop of some route
	outlook

	repair  *repair       // nil unless it is lost, or has just returned
	fade    time.Duration // the longest of late
	fadedAt time.Time
	turns
}

// A repair lasts from a link's loss until its return, or until the mesh has settled without it.
type repair struct {
	*status.LinkRepair
	far         netip.Addr // the neighbour's main address
	silentSince time.Time
	told        time.Time
	lasting     bool
	usedAt      time.Time // when a route last had the link
	vouchedAt   time.Time
}

// A frame is one to send on a radio, or to hand to the kernel as if it had come in on one.
type frame struct {
	radio o2o.Radio
	data  []byte
}

// machine is the state of link repair. It does no I/O, and takes the time as an argument.
type machine struct {
	topology *topology
	links    map[olsr.Hop]*link
	mayTurn  bool
	events   []*status.LinkRepair
	repairs  int

	toAir, toKernel []frame
	news            bool // the agent has something to do
}

func newMachine(now time.Time) *machine {
	return &machine{topology: newTopology(now), links: map[olsr.Hop]*link{}}
}

func (l *link) nextHop() o2o.Neighbour {
	return o2o.Neighbour{NextHop: o2o.NextHop{Port: l.radio.Port, Addr: l.Addr}, MAC: l.MAC}
}

// sorted returns the links in a stable order.
func (m *machine) sorted() []*link {
	links := make([]*link, 0, len(m.links))
	for _, l := range m.links {
		links = append(links, l)
	}
	sort.Slice(links, func(i, j int) bool { return hopBefore(links[i].Hop, links[j].Hop) })
	return links
}

// follow takes the agent's state. worth says whether a link's loss could be repaired.
func (m *machine) follow(plan o2o.Snapshot, neighbours []Neighbour, worth func(olsr.Hop) bool, now time.Time) {
	m.mayTurn = !plan.KernelTransit // turned packets would skip the firewall
	old := m.links
	m.links = make(map[olsr.Hop]*link, len(old))
	for _, n := range neighbours {
		i := slices.IndexFunc(plan.Radios, func(r o2o.Radio) bool { return r.Link.Index == n.Link })
		if adjacent := m.topology.links[n.Hop]; i < 0 || adjacent == nil || !adjacent.main.IsValid() {
			continue
		}
		l := old[n.Hop]
		if l == nil {
			l = &link{}
		} else if l.MAC != n.MAC { // the probes went to the wrong one
			l.liveness = liveness{answered: now}
		}
		l.Neighbour, l.radio, m.links[n.Hop] = n, plan.Radios[i], l
		_, l.routed = plan.SRAM.Hops[l.nextHop().NextHop]
		m.mayTurn = m.mayTurn && l.radio.Link.Forwards && !l.radio.Link.StrictRPF
		switch {
		case !l.radio.Link.Carrier:
			m.lose(l, "the radio lost its carrier", now)
		case n.Static:
			l.liveness = liveness{}
		case n.Rate > 0 && worth(n.Hop):
			l.quiet = quietFor(n.Rate)
		case !l.isLost():
			l.quiet, l.misses, l.unheard = 0, 0, 0
		}
	}
	for hop, l := range old {
		if m.links[hop] == nil && l.repair != nil && l.repair.Outcome == status.Repairing {
			l.repair.end(status.Rerouted, now)
		}
	}
}

func (m *machine) lose(l *link, cause string, now time.Time) {
	if !l.isLost() {
		l.heard = now
	}
	l.lose(now)
	m.noteLoss(l, cause, now)
}

func (m *machine) noteLoss(l *link, cause string, now time.Time) {
	adjacent := m.topology.links[l.Hop]
	if !l.isLost() || l.repair != nil || adjacent == nil {
		return
	}
	event := &status.LinkRepair{At: now, Neighbour: l.Addr.String(), Interface: l.radio.Link.Name, Cause: cause, Outcome: status.Repairing}
	l.repair, l.outlook, m.news = &repair{LinkRepair: event, far: adjacent.main, silentSince: earlier(l.heard, now), usedAt: now}, outlook{}, true
	if l.routed {
		m.events, m.repairs = append(m.events[max(0, len(m.events)-maxEvents+1):], event), m.repairs+1
	}
}

func (r *repair) end(outcome status.Outcome, now time.Time) { r.Outcome, r.Ended = outcome, now }

// stationGone takes the driver's word that a neighbour has left. Probes will show if it has not.
func (m *machine) stationGone(radio int, mac olsr.MAC, now time.Time) {
	for _, l := range m.links {
		if l.Link == radio && l.MAC == mac && !l.Static {
			m.lose(l, "the radio dropped the station", now)
		}
	}
}

// hearARP takes a frame that arrived on an internal port.
func (m *machine) hearARP(index int, data []byte, now time.Time) {
	p, to, ok := parseARP(data)
	l := m.links[olsr.Hop{Link: index, Addr: p.sender}]
	if !ok || l == nil || p.senderMAC != l.MAC || p.targetMAC == vouchMark {
		return
	}
	l.frame(now)
	switch a, isAsk := p.ask(); {
	case to != l.radio.Link.MAC:
	case p.op == opReply:
		l.answer(now)
	case p.op == opAsk && isAsk:
		m.hearAsk(l, a, now)
	case p.op == opAgree && isAsk:
		m.hearAgreement(l, now)
	}
}

// step does what is due, and returns when to step again, or the zero time for never.
func (m *machine) step(now time.Time) (next time.Time) {
	for _, l := range m.links {
		if due := l.due(); !due.IsZero() && !due.After(now) {
			l.probe(now)
			m.send(l, arpPacket{op: opRequest, senderMAC: l.radio.Link.MAC, targetMAC: l.MAC, sender: l.address(), target: l.Addr})
			m.noteLoss(l, "it stopped answering", now)
		}
		if l.repair != nil {
			m.stepRepair(l, now)
		}
		next = earlier(next, l.due())
	}
	return earlier(next, m.stepTurns(now))
}

func (l *link) address() netip.Addr { return l.radio.Link.Addrs[0].Addr() }

func (m *machine) send(l *link, p arpPacket) {
	m.toAir = append(m.toAir, frame{l.radio, p.frame(l.MAC)})
}

func (m *machine) hand(l *link, data []byte) {
	m.toKernel, m.news = append(m.toKernel, frame{l.radio, data}), true
}

// vouchMark is the target MAC of an ARP reply that we made ourselves.
var vouchMark = olsr.MAC{2, 'o', '2', 'o', 0, 2}

func (m *machine) stepRepair(l *link, now time.Time) {
	r, adjacent := l.repair, m.topology.links[l.Hop]
	if now.Sub(l.fadedAt) > fadeMemory {
		l.fade = 0
	}
	if !l.isLost() {
		m.linkReturned(l, adjacent, now)
		return
	}
	if l.routed {
		r.usedAt = now
	} else if r.Outcome == status.Repairing {
		r.end(status.Rerouted, now)
	}
	silence := min(now.Sub(r.silentSince), now.Sub(l.answered))
	if lasting := !l.radio.Link.Carrier || silence >= max(newGatewayAfter, 2*l.fade); lasting && !r.lasting {
		r.lasting, m.news = true, true
	}
	// The kernel stops sending to a neighbour that fails its own ARP check, and then the switch has nothing to divert.
	if l.routed && l.reroutes && silence >= tellAfter && now.Sub(r.vouchedAt) >= slowest {
		r.vouchedAt = now
		m.hand(l, arpPacket{opReply, l.MAC, vouchMark, l.Addr, l.address()}.frame(l.radio.Link.MAC))
	}
	if r.told.IsZero() && adjacent != nil && m.shouldTell(l, adjacent, now) {
		parallel := false
		for _, other := range m.topology.links {
			parallel = parallel || other != adjacent && other.main == adjacent.main
		}
		r.told, r.Told = now, true
		m.hand(l, helloFrame(l.MAC, l.Addr, adjacent.seq, adjacent.lostHello(parallel)))
	}
}

func (m *machine) shouldTell(l *link, adjacent *adjacency, now time.Time) bool {
	wait := max(tellAfter, 2*l.fade)
	if l.newGateway {
		wait = max(wait, newGatewayAfter)
	}
	far := m.topology.routers[adjacent.main]
	switch {
	case m.topology.signed:
		return false
	case !l.radio.Link.Carrier: // olsrd would drop all the radio's links at once, but the internal port hides that from it
		return slices.ContainsFunc(m.sorted(), func(other *link) bool { return !other.isLost() })
	case !l.reroutes, now.Sub(l.heard) < wait, now.Sub(l.repair.silentSince) < wait:
		return false
	case adjacent.heard.After(l.lost): // it still reaches us, so its next HELLO would bring the link back, and the mesh would flap
		return now.Sub(adjacent.heard) > max(wait, 3*adjacent.interval)
	case l.stillThrough: // the alternates are better than OLSR's new path, unless the neighbour is alive
		return far != nil && far.heard.After(l.lost.Add(slowest))
	}
	return true
}

func (m *machine) linkReturned(l *link, adjacent *adjacency, now time.Time) {
	r := l.repair
	if outage := now.Sub(r.silentSince); outage <= maxFade {
		l.fade, l.fadedAt = max(l.fade, outage), now
	}
	if r.Outcome == status.Repairing {
		r.end(status.Returned, now)
	}
	if r.Told && adjacent != nil && adjacent.heard.Before(r.told) { // the next true HELLO may be seconds away
		m.hand(l, helloFrame(l.MAC, l.Addr, adjacent.seq, adjacent.hello))
	}
	l.repair, m.news = nil, true
}

// settling reports whether other routers may still send traffic towards the lost link.
func (l *link) settling(now time.Time) bool {
	return l.repair != nil && now.Sub(l.repair.usedAt) < settleFor
}

// troubles lists the next hops that packets must not take.
func (m *machine) troubles() (list []trouble) {
	for _, l := range m.sorted() {
		if l.repair != nil {
			list = append(list, trouble{l.Hop, fault{m.topology.self, l.repair.far}})
		}
		for _, a := range l.asked {
			list = append(list, trouble{l.Hop, a.fault})
		}
	}
	return list
}

// rules returns what the switch must do.
func (m *machine) rules(now time.Time) (r o2o.Repair) {
	links := m.sorted()
	// Once our daemon has been told, its new next hop may still route through us.
	early := slices.ContainsFunc(links, func(l *link) bool { return l.settling(now) && l.repair.Told })
	for _, l := range links {
		n, agreed := l.nextHop(), now.Before(l.agreedUntil)
		switch {
		case l.repair != nil:
			r.Lost = append(r.Lost, o2o.LostHop{Neighbour: n, Lasting: l.repair.lasting})
			continue
		case len(l.asked) > 0, early && !agreed && m.mayTurn:
			r.Turning = append(r.Turning, n)
		}
		if agreed {
			r.Agreed = append(r.Agreed, n.NextHop)
		}
	}
	return r
}
