package agent

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/agent/relay"
	"o2o/o2o"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

const (
	// inUseFor is how long a neighbour counts as carrying traffic after its last packet.
	inUseFor = 10 * time.Second
	// Control channels count as traffic from about busyChannel packets in inUseFor. One sends
	// ten or more while its router carries traffic, and up to five at a time while it is idle.
	busyChannel = 7
	// maxSearched bounds the neighbours that only a controller names: each is
	// looked for by broadcast on every radio.
	maxSearched = 64
)

// traffic is what the agent knows of its neighbours and their use.
type traffic struct {
	checkAt time.Time
	hops    map[o2o.NextHop]usage // all that the switch sends to each, except idle control channels
	relayed map[o2o.NextHop]relayed
	groups  map[netip.Addr]usage // what it is asked to steer to each

	uses       map[olsr.Hop]olsr.Use
	neighbours []olsr.Neighbour
	verdicts   of.Neighbours // one for each address
	arpErr     error
}

type usage struct {
	packets uint64
	last    time.Time // when packets last moved
	rate    float64   // packets per second: it follows a rise at once, and a fall slowly
	counted time.Time
	rules   bool // some rule names it
}

func (u usage) next(packets uint64, now time.Time) usage {
	u.rate /= 1 + now.Sub(u.counted).Seconds()/inUseFor.Seconds()
	if packets > u.packets {
		u.rate = max(u.rate, float64(packets-u.packets)/min(max(now.Sub(u.counted), checkEvery), inUseFor).Seconds())
	}
	if u.counted = now; packets != u.packets {
		u.packets, u.last = packets, now
	}
	return u
}

// relayed counts the packets of control channels that go to a next hop.
type relayed struct {
	packets uint64
	idle    uint64  // those of them that came while the channels were idle
	level   float64 // packets, each fading over inUseFor
	counted time.Time
}

func (r relayed) next(packets uint64, now time.Time) relayed {
	if packets < r.packets { // the rules are new
		r = relayed{}
	}
	fresh := packets - r.packets
	r.level = r.level/(1+now.Sub(r.counted).Seconds()/inUseFor.Seconds()) + float64(fresh)
	if r.level < busyChannel {
		r.idle += fresh
	}
	r.packets, r.counted = packets, now
	return r
}

// count takes the switch's counters.
func (t *traffic) count(hopRules []of.FlowStats, groups []of.GroupStats, now time.Time) {
	packets, channels := map[o2o.NextHop]uint64{}, map[o2o.NextHop]relayed{}
	for _, f := range hopRules {
		switch hop, ok := o2o.HopOf(f); {
		case !ok:
		case o2o.CountsChannel(f):
			channels[hop] = t.relayed[hop].next(f.Packets, now)
		default:
			packets[hop] += f.Packets
		}
	}
	hops := make(map[o2o.NextHop]usage, len(packets))
	for hop, n := range packets {
		hops[hop] = t.hops[hop].next(n-min(n, channels[hop].idle), now)
	}
	t.hops, t.relayed = hops, channels
	t.countGroups(groups, now)
}

func (t *traffic) countGroups(groups []of.GroupStats, now time.Time) {
	old := t.groups
	t.groups = map[netip.Addr]usage{}
	for _, g := range groups {
		if addr, ok := of.GroupNeighbour(g.ID); ok {
			u := old[addr].next(g.Packets, now)
			u.rules = g.Rules > 0
			t.groups[addr] = u
		}
	}
}

// wanted returns the hops to follow: the next hops of routes, and the neighbours
// that the controller's rules name or that it named lately.
func (t *traffic) wanted(plan o2o.Snapshot, session *relay.Session, now time.Time) map[olsr.Hop]olsr.Use {
	steering := map[netip.Addr]olsr.Use{}
	var named map[netip.Addr]time.Time
	if session != nil {
		var inGroups []netip.Addr
		named, inGroups = session.Named()
		for _, addr := range inGroups {
			steering[addr] = olsr.Idle
		}
	}
	for addr, u := range t.groups {
		if now.Sub(u.last) < inUseFor {
			steering[addr] = olsr.Steered
		} else if u.rules {
			steering[addr] = olsr.Idle
		}
	}
	for addr, at := range named {
		if now.Sub(at) < inUseFor {
			steering[addr] = olsr.Steered
		}
	}
	uses, unrouted := map[olsr.Hop]olsr.Use{}, maps.Clone(steering)
	for _, r := range plan.Radios {
		for hop := range plan.SRAM.Hops {
			if hop.Port != r.Port {
				continue
			}
			use := steering[hop.Addr]
			if now.Sub(t.hops[hop].last) < inUseFor {
				use = max(use, olsr.Busy)
			}
			uses[olsr.Hop{Link: r.Link.Index, Addr: hop.Addr}] = use
			delete(unrouted, hop.Addr)
		}
	}
	searched := slices.SortedFunc(maps.Keys(unrouted), netip.Addr.Compare)
	for _, addr := range searched[:min(len(searched), maxSearched)] {
		for _, r := range plan.Radios {
			uses[olsr.Hop{Link: r.Link.Index, Addr: addr}] = unrouted[addr]
		}
	}
	return uses
}

// trackNeighbours fills in the plan's neighbours.
func (a *agent) trackNeighbours() {
	t, plan := &a.traffic, &a.sw.plan
	links, ports := make([]olsr.Link, len(plan.Radios)), map[int]uint32{}
	for i, r := range plan.Radios {
		links[i], ports[r.Link.Index] = r.Link, r.Port
	}
	t.uses = t.wanted(*plan, a.control.session, time.Now())
	var tracked []olsr.Neighbour
	tracked, t.arpErr = a.resolver.Track(links, a.withAlternates(t.uses, ports), a.view.Neighbours)
	for _, n := range tracked {
		if n.State == olsr.Up {
			plan.Neighbours = append(plan.Neighbours, o2o.Neighbour{NextHop: o2o.NextHop{Port: ports[n.Link], Addr: n.Addr}, MAC: n.MAC})
		}
	}
	a.planRepair(tracked, ports)
	// The status and the controller hear only of those that some route or rule names.
	t.neighbours = slices.DeleteFunc(tracked, func(n olsr.Neighbour) bool {
		_, named := t.uses[n.Hop]
		return !named
	})
	t.verdicts = verdicts(t.neighbours, plan.Steered(), ports)
}

// verdicts sums up each address over its radios. neighbours is sorted by address.
func verdicts(neighbours []olsr.Neighbour, up map[netip.Addr]o2o.Neighbour, ports map[int]uint32) (list of.Neighbours) {
	for len(neighbours) > 0 {
		v, resolving := of.Neighbour{Addr: neighbours[0].Addr}, false
		for ; len(neighbours) > 0 && neighbours[0].Addr == v.Addr; neighbours = neighbours[1:] {
			if n := neighbours[0]; n.MAC != (olsr.MAC{}) {
				v.Port = uint16(ports[n.Link])
			} else if n.State == olsr.Resolving {
				resolving = true
			}
		}
		if n, ok := up[v.Addr]; ok {
			v.Port, v.Up = uint16(n.Port), true
		}
		if v.Up || !resolving {
			list = append(list, v)
		}
	}
	return list
}

func (t *traffic) silent() (addrs []netip.Addr) {
	for _, v := range t.verdicts {
		if !v.Up {
			addrs = append(addrs, v.Addr)
		}
	}
	return addrs
}
