package steer

import (
	"net/netip"
	"time"

	"o2o/controller/internal/mesh"
)

// A flow that has lost its NAT gateway is bound to the next, and stays there when OLSR changes its mind.
// But that gateway may be of no use to it: if its kernel has relayed the flow's replies, it sends the flow
// out without NAT; see repliesPassGateway. So a rule on the source's router listens for a first reply.
// Until one comes, the flow has no connection there that another move could break.

// answerWithin is how long that rule waits.
const answerWithin = 5 * time.Second

func (r rule) listens() bool { return r.kind == homeward && !r.next.IsValid() }

// listen adds that rule to a route that takes the flow to another gateway, and keeps it in one that does not.
func (c *Core) listen(f *flow, r route, u *update) route {
	if !c.cfg.NAT || r.follows || u.fresh {
		return r
	}
	home := c.view().router(c.home(f))
	if home == nil {
		return r
	}
	x, has := f.rule(home, false)
	moves := !u.detour && r.gateway != f.gateway && r.gateway != f.exit
	if has && x.listens() || moves && home.steerable() && home.room() > 0 {
		r.add(rule{at: home, kind: homeward})
	}
	return r
}

// unanswered takes the news that the rule has idled out unused. The flow goes back to OLSR
// if that may take it elsewhere. If not, the rule listens on.
func (c *Core) unanswered(f *flow, x rule) {
	if !f.active || f.update != nil || c.start(f) == mesh.None {
		return
	}
	v := c.view()
	if olsr := v.Trace(v.ToInternet(), c.start(f), nil); olsr.Arrives() && v.ID(olsr.OnlyEnd()) != f.gateway {
		c.apply(f, c.follow(f, netip.Addr{}), &update{})
	} else {
		c.install(f, x)
	}
}
