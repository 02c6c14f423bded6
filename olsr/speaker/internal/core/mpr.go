package core

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"
)

// Willingness to relay (RFC 3626, section 18.8).
const (
	willNever   = 0
	willDefault = 3
	willAlways  = 7
)

func (r *Router) updateMPRs(now time.Time) {
	neighbours := r.neighbours()
	if mprs := selectMPRs(neighbours, r.relayChoices(neighbours)); !maps.Equal(mprs, r.mprs) {
		r.mprs = mprs
		r.hurry(&r.hello, now, r.cfg.HelloInterval)
	}
}

// relayChoices lists, for each router that two hops reach more cheaply than
// one, the neighbours that reach it at the lowest cost.
func (r *Router) relayChoices(neighbours map[netip.Addr]*link) map[netip.Addr][]netip.Addr {
	mains := r.mainAddresses()
	lowest := map[netip.Addr]Cost{}
	choices := map[netip.Addr][]netip.Addr{}
	for via, l := range neighbours {
		if l.willingness == willNever {
			continue
		}
		for _, n := range l.twoHop {
			target, cost := cmp.Or(mains[n.Addr], n.Addr), l.cost()+linkCost(n.LQ, n.NLQ)
			if direct := neighbours[target]; cost >= Broken || direct != nil && direct.cost() <= cost {
				continue
			}
			if low, ok := lowest[target]; !ok || cost < low {
				lowest[target], choices[target] = cost, []netip.Addr{via}
			} else if cost == low && !slices.Contains(choices[target], via) {
				choices[target] = append(choices[target], via)
			}
		}
	}
	return choices
}

// selectMPRs is the heuristic of RFC 3626, section 8.3.1: first the relays that
// cannot be avoided, then whichever covers most of the rest. It empties choices.
func selectMPRs(neighbours map[netip.Addr]*link, choices map[netip.Addr][]netip.Addr) map[netip.Addr]bool {
	mprs := map[netip.Addr]bool{}
	for a, l := range neighbours {
		if l.willingness == willAlways {
			mprs[a] = true
		}
	}
	for _, vias := range choices {
		if len(vias) == 1 {
			mprs[vias[0]] = true
		}
	}
	for {
		covers := map[netip.Addr]int{}
		for target, vias := range choices {
			if slices.ContainsFunc(vias, func(a netip.Addr) bool { return mprs[a] }) {
				delete(choices, target)
				continue
			}
			for _, via := range vias {
				covers[via]++
			}
		}
		if len(covers) == 0 {
			return mprs
		}
		mprs[slices.MaxFunc(slices.Collect(maps.Keys(covers)), func(a, b netip.Addr) int {
			return cmp.Or(
				cmp.Compare(neighbours[a].willingness, neighbours[b].willingness),
				cmp.Compare(covers[a], covers[b]),
				b.Compare(a),
			)
		})] = true
	}
}

// mainAddresses maps each known alias to its router's main address.
func (r *Router) mainAddresses() map[netip.Addr]netip.Addr {
	mains := map[netip.Addr]netip.Addr{}
	for main, o := range r.origins {
		for _, alias := range o.aliases {
			if other, ok := mains[alias]; !ok || main.Less(other) {
				mains[alias] = main
			}
		}
	}
	for _, l := range r.links {
		mains[l.remote] = l.main
	}
	return mains
}
