package agent

import (
	"slices"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// exit is what the agent knows of the router's way to the Internet.
type exit struct {
	routes o2o.Exit
	// What routes was worked out from.
	generation uint64
	radios     []o2o.Radio
}

func (a *agent) followExit() {
	e, radios := &a.exit, a.meshInterfaces()
	sameRadio := func(a, b o2o.Radio) bool { return a.Port == b.Port && a.Link.Index == b.Link.Index }
	if e.generation != a.view.Generation || !slices.EqualFunc(radios, e.radios, sameRadio) {
		e.routes, e.generation, e.radios = o2o.FindExit(a.view, radios), a.view.Generation, radios
	}
}

// meshInterfaces returns where the radios' addresses are, also while the kernel still has a radio.
func (a *agent) meshInterfaces() (radios []o2o.Radio) {
	for n, r := range a.cfg.Radios {
		for _, name := range []string{r.Interface, r.Device} {
			if l, _ := a.view.Link(name); len(l.Addrs) > 0 {
				radios = append(radios, o2o.Radio{Port: o2o.RadioPort(n), Link: l})
			}
		}
	}
	return radios
}

func (a *agent) exitMessage() (m of.Exit) {
	hop := a.exit.routes.Hop
	if a.sw != nil && slices.ContainsFunc(a.sw.plan.Radios, func(r o2o.Radio) bool { return r.Port == hop.Port }) {
		m.NextHop = hop.Addr
	}
	if a.exit.routes.Chosen != "" {
		m.Choice = of.ChoiceRouted
	}
	return m
}
