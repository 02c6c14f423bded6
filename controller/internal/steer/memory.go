package steer

import (
	"container/list"
	"net/netip"
	"slices"
	"time"
)

// Memory is what a restarted controller cannot read from the routers: the gateways of quiet flows.
type Memory struct {
	Saved    time.Time `json:"saved"`
	Bindings []Binding `json:"bindings"`
}

// A Binding ties a flow to a gateway, or to OLSR's choice.
type Binding struct {
	Flow    Key        `json:"flow"`
	Latest  Key        `json:"latest,omitzero"`
	Gateway netip.Addr `json:"gateway,omitzero"`
	Seen    time.Time  `json:"seen"`
}

// Memory returns the bindings of all flows.
func (c *Core) Memory(now time.Time) Memory {
	m := Memory{Saved: now, Bindings: make([]Binding, 0, len(c.flows))}
	for _, l := range []*list.List{&c.asleep, &c.active} {
		for f := range all(l) {
			b := Binding{Flow: f.key, Latest: f.latest, Gateway: f.gateway, Seen: f.since}
			if f.active {
				b.Seen = now
			}
			m.Bindings = append(m.Bindings, b)
		}
	}
	return m
}

// Restore gives a new core the memory of an earlier one.
func (c *Core) Restore(now time.Time, m Memory) {
	if !c.cfg.NAT {
		return
	}
	c.inherited, c.stopped = true, m.Saved
	for _, b := range slices.SortedStableFunc(slices.Values(m.Bindings), func(a, b Binding) int { return a.Seen.Compare(b.Seen) }) {
		if !b.Flow.Src.Is4() || !b.Flow.Dst.Is4() || c.flows[b.Flow] != nil {
			continue
		}
		f := &flow{key: b.Flow, gateway: b.Gateway, since: b.Seen}
		if b.Latest.pair() == b.Flow.pair() {
			f.latest = b.Latest
		}
		if f.since.After(now) { // the clock was set back
			f.since = now
		}
		c.enrol(f, &c.restored)
	}
}
