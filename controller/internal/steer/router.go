package steer

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/internal/labels"
	"o2o/ovs/openflow"
)

const (
	// defaultTableSize is the agent's default, for a router that does not tell its own.
	defaultTableSize = 2000
	// maxRules bounds what one router can make the controller read and hold.
	maxRules = 200_000
	// forgetRouterAfter is twice the agent's default grace. By then its rules are gone.
	forgetRouterAfter = 10 * time.Minute
	// slowFor is the least time for which a router counts as slow. Each change has all paths worked out again.
	slowFor = time.Second
	// xidTable is that of the request for a router's rules. Smaller xids are serials, larger ones updates.
	xidTable = serialMask + 1
	// extras are those that any part of the controller uses.
	extras = openflow.ExtraKeep | openflow.ExtraNeighbours | openflow.ExtraLate | openflow.ExtraReports |
		openflow.ExtraSamples | openflow.ExtraQueues | openflow.ExtraCalls | openflow.ExtraMasks
)

// A router is a hybrid node that is connected, or was a short while ago.
type router struct {
	account account
	addr    netip.Addr
	conn    Conn // nil while it is away
	extras  openflow.Extras
	found   []openflow.FlowStats // the parts of its table so far
	ready   bool                 // its table has been read
	slow    bool                 // it has let a barrier wait too long
	behind  bool                 // and has not answered one since

	slowSince   time.Time
	since, left time.Time // when it last became ready, and last ceased to be

	size       int
	flows      map[uint32]*flow // by the serial of each rule
	steering   int              // how many of those rules are not of the kind following
	lent       int              // rules of other parts of the controller
	lastSerial uint32

	neighbours map[netip.Addr]verdict
	doubted    time.Time // when a neighbour lost it, unless it has spoken since
}

func (r *router) steerable() bool { return r.ready && !r.slow }

// room returns for how many more steering rules the table has room. A tenth stays free,
// so that rules for flows left to OLSR evict each other and nothing else.
func (r *router) room() int { return r.size - 1 - max(1, r.size/10) - r.steering - r.lent }

func (r *router) send(xid uint32, m openflow.Message) {
	if r.conn != nil {
		r.conn.Send(xid, m)
	}
}

func (r *router) newSerial() uint32 {
	for {
		if r.lastSerial = (r.lastSerial + 1) & serialMask; r.lastSerial != 0 && r.flows[r.lastSerial] == nil {
			return r.lastSerial
		}
	}
}

// flowList returns the flows with a rule on the router, in a stable order. One with two rules comes twice.
func (r *router) flowList() []*flow {
	flows := make([]*flow, 0, len(r.flows))
	for _, serial := range slices.Sorted(maps.Keys(r.flows)) {
		flows = append(flows, r.flows[serial])
	}
	return flows
}

// Connect takes a router that has completed the handshake. Any earlier connection must have been disconnected.
func (c *Core) Connect(now time.Time, addr netip.Addr, conn Conn) {
	c.now = now
	r := c.routers[addr]
	if r == nil {
		r = &router{addr: addr, left: c.stopped, flows: map[uint32]*flow{}, neighbours: map[netip.Addr]verdict{}}
		c.routers[addr] = r
	}
	r.conn, r.size = conn, defaultTableSize
	r.send(0, extras)
	r.send(0, openflow.Multipart{Topic: openflow.TopicTableFeatures})
	r.send(xidTable, openflow.FlowStatsRequest{})
}

// Disconnect notes that a router's connection has ended. It may still have its outward rules.
func (c *Core) Disconnect(now time.Time, addr netip.Addr) {
	c.now = now
	r := c.routers[addr]
	if r.ready {
		r.left, c.inherited = now, true
	}
	r.conn, r.ready, r.slow, r.found, r.extras = nil, false, false, nil, 0
	c.setNeighbours(r, nil)
	c.changed()
	for _, f := range r.flowList() {
		f.patientUntil = now.Add(patience)
		f.dropRules(func(x rule) bool { return x.at == r && (x.kind != outward || x.missing) })
		c.checkEntries(f)
	}
}

func (c *Core) expireRouters() {
	for addr, r := range c.routers {
		c.expireVerdicts(r)
		if r.slow && !r.behind && c.now.Sub(r.slowSince) >= slowFor {
			r.slow, c.cached = false, nil
		}
		if r.conn == nil && c.now.Sub(r.left) > forgetRouterAfter {
			c.adopt(r, nil)
			delete(c.routers, addr)
		}
	}
}

func (c *Core) statistics(r *router, m openflow.Multipart) {
	const maxEntriesAt = 60 // in the first table's features
	switch {
	case !m.Reply || r.ready:
	case m.Topic == openflow.TopicTableFeatures && len(m.Body) >= maxEntriesAt+4:
		r.size = int(min(binary.BigEndian.Uint32(m.Body[maxEntriesAt:]), maxRules))
	case m.Topic == openflow.TopicFlow:
		found, err := m.Flows()
		if err != nil {
			c.log.WithField("router", r.addr).WithError(err).Warn("cannot read some of the router's rules")
		}
		r.found = append(r.found, found[:min(len(found), maxRules-len(r.found))]...)
		if !m.More {
			c.takeOver(r)
		}
	}
}

// takeOver starts to steer a router whose table has been read. Only now does it ask about new
// flows, so that no flow is taken for new while its rule is yet to be adopted.
func (c *Core) takeOver(r *router) {
	adopted := c.adopt(r, r.found)
	r.found, r.ready, r.since = nil, true, c.now
	for _, f := range r.flowList() {
		c.measure(f)
	}
	if r.size > 1 { // or else every packet would have to ask
		r.send(0, askRule())
	}
	c.changed()
	c.log.WithFields(logrus.Fields{"router": r.addr, "adopted": adopted}).Info("router connected")
}

// adopt replaces what is believed about a router's table with what was found there.
func (c *Core) adopt(r *router, found []openflow.FlowStats) (adopted int) {
	before := r.flowList()
	for _, f := range before {
		f.dropRules(func(x rule) bool { return x.at == r })
	}
	for _, s := range found {
		if k, x, ok := readRule(s); ok && r.flows[x.serial] == nil && c.adoptRule(r, k, x) {
			adopted++
		} else if labels.TagOf(s.Cookie) != labels.Fabric { // which sees to its own
			r.send(0, openflow.FlowMod{Command: openflow.FlowDeleteStrict, Priority: s.Priority, Match: s.Match})
		}
	}
	for _, f := range before {
		c.checkEntries(f)
	}
	return adopted
}

func (c *Core) adoptRule(r *router, k Key, x rule) bool {
	f := c.flows[k]
	if f == nil {
		if f = (&flow{key: k}); !c.enrol(f, &r.account) {
			return false
		}
	}
	if !f.active || !f.gateway.IsValid() {
		c.wake(f)
		c.bind(f, route{gateway: x.gateway, exit: x.gateway})
	}
	if f.gateway != x.gateway {
		return false // the flow moved while this router was away
	}
	x.at, c.inherited, f.adopted, f.patientUntil = r, true, c.now, c.now.Add(patience)
	if first, ok := f.firstRule(); !ok || first.kind == outward && x.depth <= first.depth {
		f.entries, f.local = []*router{r}, false
	}
	f.putRule(x)
	c.counters.Adopted++
	return true
}

// removed takes the news that a rule has idled out or was evicted.
func (c *Core) removed(r *router, m openflow.FlowRemoved) {
	r.found = slices.DeleteFunc(r.found, func(s openflow.FlowStats) bool { return s.Cookie == m.Cookie })
	f := r.flows[serialOf(m.Cookie)]
	if f == nil {
		return
	}
	if x, has := f.rule(r, false); has && x.listens() && x.serial == serialOf(m.Cookie) && m.Reason == openflow.RemovedIdle && m.Packets == 0 {
		defer c.unanswered(f, x)
	}
	for i, x := range f.rules {
		f.rules[i].missing = x.missing || x.at == r && x.serial == serialOf(m.Cookie)
	}
	// A rule in the middle of a path stays part of it: a new path could lead back to where the packets come from.
	f.dropRules(func(x rule) bool { return x.missing && (x.kind != outward || slices.Contains(f.entries, x.at)) })
	_, stillEnters := f.firstRule()
	inSight := slices.ContainsFunc(f.rules, func(x rule) bool { return x.forward() && x.at.ready && !x.missing })
	if f.update == nil && m.Reason == openflow.RemovedIdle && (!stillEnters || !inSight) {
		c.sleep(f)
		return
	}
	c.checkEntries(f)
	// What is left of a way home round an obstacle can form a loop with OLSR's routes. Putting the rule
	// back is for the next review: here it could evict another flow's, and that one this again.
	if f.active && c.replies(f).Loops {
		c.deleteRules(f, func(x rule) bool { return !x.forward() })
	}
}
