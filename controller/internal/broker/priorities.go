package broker

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"o2o/controller/api"
	"o2o/controller/internal/labels"
	"o2o/ovs/openflow"
	"o2o/request"
)

// points holds the DSCP values of each kind, all from RFC 2474's pool for local use. Linux picks a Wi-Fi access
// category by the top three bits: video for realtime, best effort for the next two, background for bulk. The
// pool's other four values would share the voice category with OLSR and the control channel.
//
// A legacy router's pfifo_fast serves last the values that end in binary 011. Only bulk takes those first.
var points = map[request.Kind][]uint8{
	request.Realtime:  {39, 47, 35, 43},
	request.Streaming: {31, 27},
	request.Ordinary:  {7, 3}, // for multicast only, and queued with 0
	request.Bulk:      {11, 19, 15, 23},
}

// tags returns the values that a multicast request may use, the best first. The spare ones are for quick changes of its tree.
func tags(k request.Kind) []uint8 {
	const most = 6
	spare := slices.DeleteFunc(slices.Concat(points[request.Ordinary], points[request.Bulk]), func(p uint8) bool { return slices.Contains(points[k], p) })
	return slices.Concat(points[k], spare)[:most]
}

// A share is how a policy treats a kind. Kinds without one go with ordinary traffic.
type share struct {
	kind   request.Kind
	rank   uint8
	weight uint16
}

var policies = map[api.PriorityPolicy][]share{
	api.PrioritiesOff: {},
	api.SFSP:          {{request.Realtime, 0, 1}, {request.Ordinary, 1, 1}},
	api.MFSP:          {{request.Realtime, 0, 1}, {request.Ordinary, 1, 1}},
	api.MFMP:          {{request.Realtime, 0, 8}, {request.Streaming, 0, 4}, {request.Ordinary, 0, 2}, {request.Bulk, 0, 1}},
}

func checkPolicy(p api.PriorityPolicy) error {
	if policies[p] == nil {
		return fmt.Errorf("policy %.40q must be sf-sp, mf-sp, mf-mp or off", p)
	}
	return nil
}

// Priorities returns the policy, and what the routers are told of it.
func (b *Broker) Priorities() api.Priorities {
	p := api.Priorities{Policy: b.policy, Queues: b.queues()}
	for addr, r := range b.routers {
		if b.shapes(addr) && !r.refusesQueues {
			p.Routers++
		}
	}
	return p
}

func (b *Broker) queues() []api.Queue {
	queues := []api.Queue{}
	for _, s := range policies[b.policy] {
		values := slices.Sorted(slices.Values(points[s.kind]))
		if s.kind == request.Ordinary {
			values = []uint8{0}
		}
		for _, dscp := range values {
			queues = append(queues, api.Queue{DSCP: dscp, Kind: s.kind, Rank: s.rank, Weight: s.weight})
		}
	}
	return queues
}

func (b *Broker) shapes(router netip.Addr) bool {
	return b.engine.Extras(router)&openflow.ExtraQueues != 0
}

func (b *Broker) sendQueues(router netip.Addr) {
	if !b.shapes(router) {
		return
	}
	m := openflow.Queues{}
	for _, q := range b.queues() {
		m = append(m, openflow.Queue{DSCP: q.DSCP, Rank: q.Rank, Weight: q.Weight})
	}
	b.router(router).refusesQueues = false
	b.engine.Send(router, labels.XIDQueues, m)
}

func (b *Broker) queuesRefused(router netip.Addr, fault openflow.Fault) {
	if r := b.router(router); !r.refusesQueues {
		r.refusesQueues = true
		b.log.WithField("router", router).WithError(fault).Warn("router refuses the queues of the priorities")
	}
}

func (b *Broker) setPolicy(p api.PriorityPolicy) {
	if p == b.policy {
		return
	}
	b.policy = p
	b.log.WithField("policy", p).Info("priorities changed")
	for router := range b.routers {
		b.sendQueues(router)
	}
	for _, j := range b.jobs {
		j.due = b.now()
		if j.intent != nil {
			j.intent.ReviewIn(0)
		}
	}
}

// mark returns the DSCP for a request that is to take some links, or 0 to leave its packets as they are.
//
// A value is a queue, so a request gets the one that the fewest others have on its links.
func (j *job) mark(links [][2]netip.Addr) uint8 {
	b, values := j.broker, points[j.Kind]
	queued := j.Kind != request.Ordinary && slices.ContainsFunc(policies[b.policy], func(s share) bool { return s.kind == j.Kind })
	switch {
	case j.multicast() && j.dscp != 0: // copies that are on their way are known by it
		return j.dscp
	case !j.multicast() && !queued:
		return 0
	case !j.multicast() && b.policy == api.SFSP:
		return values[0]
	}
	senders := map[netip.Addr]bool{}
	for _, l := range links {
		senders[l[0]] = true
	}
	var near, all [64]int
	for _, o := range b.jobs {
		if o == j || !o.hasRules || o.Kind != j.Kind {
			continue
		}
		meets := slices.ContainsFunc(o.route.links, func(l [2]netip.Addr) bool { return senders[l[0]] })
		for _, dscp := range []uint8{o.dscp, o.tag} {
			all[dscp]++
			if meets {
				near[dscp]++
			}
		}
	}
	if slices.Contains(values, j.dscp) {
		values = append([]uint8{j.dscp}, values...) // it wins a tie
	}
	return slices.MinFunc(values, func(x, y uint8) int { return cmp.Or(near[x]-near[y], all[x]-all[y]) })
}
