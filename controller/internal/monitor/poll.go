package monitor

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/labels"
	"o2o/ovs/openflow"
)

const (
	// The sizes of a request, of a reply without rules, and about that of a rule in it.
	requestLen, replyLen, ruleLen = 56, 16, 128
	// maxSingles bounds the rules that one round asks for one by one.
	maxSingles = 16
	// dumpRate is the bytes a second that reading whole tables may cost a router, if they are large.
	dumpRate = 8 << 10
)

// A poller reads the counters on one router, in rounds.
type poller struct {
	router         netip.Addr
	gauges         map[uint64]*Gauge // by cookie
	next, nextDump time.Time
}

func (m *Monitor) gauge(router netip.Addr, cookie uint64) *Gauge {
	if p := m.pollers[router]; p != nil {
		return p.gauges[cookie]
	}
	return nil
}

// poll asks for all the rules that are due in one request, unless that would bring many more along.
func (m *Monitor) poll(p *poller) {
	if m.now.Before(p.next) {
		return
	}
	p.next = p.next.Add(m.cfg.MinInterval)
	if p.next.Before(m.now) {
		p.next = m.now.Add(m.cfg.MinInterval)
	}
	var due []*Gauge
	for _, g := range p.gauges {
		if !g.closed && g.due.Sub(m.now) < m.cfg.MinInterval/2 {
			due = append(due, g)
		}
	}
	used, _ := m.net.Table(p.router)
	if len(due) > 1 && (used <= maxSingles+2*len(due) || len(due) > maxSingles) && !m.now.Before(p.nextDump) {
		p.nextDump = m.now.Add(time.Duration(used) * ruleLen * time.Second / dumpRate)
		m.ask(p, due)
		return
	}
	// The fastest matter most, and the others must not wait for ever.
	if len(due) > maxSingles {
		slices.SortFunc(due, func(a, b *Gauge) int { return cmp.Or(cmp.Compare(b.rate, a.rate), cmp.Compare(a.id, b.id)) })
		slices.SortStableFunc(due[maxSingles/2:], func(a, b *Gauge) int { return a.due.Compare(b.due) })
	}
	for i := range min(len(due), maxSingles) {
		m.ask(p, due[i:i+1])
	}
}

// ask selects rules by the bits that their cookies have in common.
func (m *Monitor) ask(p *poller, gauges []*Gauge) {
	request := openflow.FlowStatsRequest{Cookie: gauges[0].cookie, CookieMask: ^uint64(0)}
	for _, g := range gauges {
		request.CookieMask &^= g.cookie ^ request.Cookie
		g.due = m.now.Add(g.interval)
	}
	request.Cookie &= request.CookieMask
	m.net.Send(p.router, labels.XIDCounters, request)
	m.counted.StatsMessages++
	m.counted.StatsBytes += requestLen
}

func (m *Monitor) takeCounters(router netip.Addr, reply openflow.Multipart) {
	m.counted.StatsMessages++
	m.counted.StatsBytes += uint64(replyLen + len(reply.Body))
	rules, _ := reply.Flows() // none, if the reply is garbled
	for _, r := range rules {
		if g := m.gauge(router, r.Cookie); g != nil {
			g.read(r.Age, r.Bytes)
		}
	}
}

// hurry has a router's rules polled in its next round.
func (m *Monitor) hurry(router netip.Addr) {
	if p := m.pollers[router]; p != nil {
		for _, g := range p.gauges {
			g.Hurry()
		}
	}
}
