package gateway

import (
	"net/netip"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
)

// pauseFor is how long a router whose table is too small for its flows leaves new ones to OLSR unasked.
const pauseFor = 20 * time.Second

// An askRule has a router hand over the Internet traffic that has no other rule.
type askRule struct {
	*install.Program
	paused time.Time
}

func (g *Gateways) ask(router netip.Addr) {
	if _, size := g.engine.Table(router); size > 1 { // or else every packet would have to ask
		g.askRules[router] = &askRule{Program: g.engine.Put(compile.Ask(router), g.take)}
	}
}

// pause keeps flows that evict each other from sending all their packets through the controller.
// It does not where a diverted connection may depend on being asked about.
func (g *Gateways) pause(router netip.Addr) {
	a, account := g.askRules[router], g.accounts[router]
	if a == nil || !a.paused.IsZero() || account != nil && account.diverted > 0 {
		return
	}
	a.paused = g.engine.Now
	a.Close()
	g.log.WithField("router", router).Debug("the table is too small for the router's flows; leaving them to OLSR for a time")
}

func (g *Gateways) resume() {
	for router, a := range g.askRules {
		if g.engine.Connected(router) == nil {
			delete(g.askRules, router)
		} else if !a.paused.IsZero() && g.engine.Now.Sub(a.paused) >= pauseFor {
			g.ask(router)
		}
	}
}
