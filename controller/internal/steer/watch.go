package steer

import (
	"cmp"
	"slices"
	"time"

	"o2o/controller/internal/mesh"
)

const (
	watchEvery = 2 * time.Second
	// maxWatchers bounds the airtime that probing takes around one gateway.
	maxWatchers = 4
)

// watchGateways keeps the spare links into busy gateways probed, by steering a frame over each.
// A flow behind NAT tries every way to its gateway before it gives that up. If the gateway has died,
// it would otherwise lose a second on each of those links in turn.
func (c *Core) watchGateways() {
	if !c.cfg.NAT || c.now.Sub(c.watched) < watchEvery {
		return
	}
	c.watched = c.now
	v := c.view()
	for _, g := range v.Gateways() {
		links := v.Into(g)
		if c.load[v.ID(g)] == 0 || len(links) < 2 {
			continue
		}
		links = slices.DeleteFunc(links, func(l mesh.Link) bool { return !v.Steerable(l.From) || v.Dead(l.From, g) })
		slices.SortStableFunc(links, func(a, b mesh.Link) int { return cmp.Compare(a.ETX, b.ETX) })
		for _, l := range links[:min(len(links), maxWatchers)] {
			const internalPort = 2
			packet{at: v.router(l.From), port: internalPort, frame: idleFrame()}.release(rule{next: v.address(l.From, g)})
		}
	}
}

// idleFrame returns a frame that its receiver discards: it has IEEE's EtherType for local experiments.
func idleFrame() []byte {
	f := make([]byte, 60)
	f[0], f[6], f[12], f[13] = 2, 2, 0x88, 0xb5
	return f
}
