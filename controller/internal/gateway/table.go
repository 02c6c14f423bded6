package gateway

import (
	"container/list"
	"iter"
	"net/netip"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/intent"
)

// table holds the flows, and the counts that follow from them.
type table struct {
	maxFlows int
	sticky   bool

	flows          map[compile.Flow]*flow
	pairs          map[compile.Flow]*pair
	clients        map[compile.Flow]*client
	active, asleep list.List               // of *flow, oldest first
	accounts       map[netip.Addr]*account // by router; the zero Addr has the flows from the state file
	// These count the active pairs and clients on each gateway.
	pairLoad, clientLoad counts
}

func newTable(cfg Config) table {
	return table{
		maxFlows: cfg.MaxFlows, sticky: cfg.NAT && cfg.Sticky, flows: map[compile.Flow]*flow{}, pairs: map[compile.Flow]*pair{},
		clients: map[compile.Flow]*client{}, accounts: map[netip.Addr]*account{}, pairLoad: counts{}, clientLoad: counts{},
	}
}

// counts holds a number for each gateway, and no zeros.
type counts map[netip.Addr]int

// add reports whether the gateway has come or gone.
func (c counts) add(gateway netip.Addr, n int) bool {
	c[gateway] += n
	if c[gateway] == 0 {
		delete(c, gateway)
	}
	return c[gateway] == max(n, 0)
}

// A pair is the flows between two addresses.
type pair struct {
	*Gateways
	key      compile.Flow
	bound    counts     // its flows by their gateway, or under the zero Addr
	exits    counts     // its active flows by their exit
	last     netip.Addr // the gateway of its latest flow, for fragments
	diverted bool
	replies  *intent.Intent
	starts   []netip.Addr // the gateways that those were last planned from
}

// A client is what gets one gateway: a source address or, without Sticky, a pair.
type client struct {
	flows int
	exits counts
	// gateway is where its latest connection went. It is placed there if that was to share the load.
	gateway netip.Addr
	placed  bool
	// heard says that the rules of its own router see its replies, and unheard that its first router's have missed one.
	heard, unheard bool
}

func (t *table) clientKey(k compile.Flow) compile.Flow {
	if t.sticky {
		return compile.Flow{Src: k.Src}
	}
	return k.Pair()
}

// An account holds the flows that one router has brought, so that a flood there cannot push out the others'.
type account struct {
	router          netip.Addr
	flows, diverted int
	asleep          list.List // of *flow, oldest first
}

// all yields a list's flows in order. The loop may remove the current one.
func all(l *list.List) iter.Seq[*flow] {
	return func(yield func(*flow) bool) {
		for e := l.Front(); e != nil; {
			f := e.Value.(*flow)
			e = e.Next()
			if !yield(f) {
				return
			}
		}
	}
}

// enrol adds a flow, asleep. At the limit for its router or for all, it forgets the one there that has slept
// longest, and fails if none sleeps.
func (t *table) enrol(f *flow, router netip.Addr) bool {
	const alwaysAllowed = 1000
	var full *list.List
	if by := t.accounts[router]; router.IsValid() && by != nil && by.flows >= max(t.maxFlows/2, alwaysAllowed) {
		full = &by.asleep
	} else if len(t.flows) >= t.maxFlows {
		full = &t.asleep
	}
	if full != nil {
		if full.Len() == 0 {
			return false
		}
		t.forget(full.Front().Value.(*flow))
	}
	f.account = get(t.accounts, router, func() *account { return &account{router: router} })
	f.pair = get(t.pairs, f.Pair(), func() *pair { return &pair{Gateways: f.Gateways, key: f.Pair(), bound: counts{}, exits: counts{}} })
	f.client = get(t.clients, t.clientKey(f.Flow), func() *client { return &client{exits: counts{}} })
	f.account.flows++
	f.client.flows++
	f.pair.bound.add(f.gateway, 1)
	t.flows[f.Flow], f.place, f.ownPlace = f, t.asleep.PushBack(f), f.account.asleep.PushBack(f)
	return true
}

func get[K comparable, V any](m map[K]*V, key K, create func() *V) *V {
	if m[key] == nil {
		m[key] = create()
	}
	return m[key]
}

// forget removes a flow that is asleep.
func (t *table) forget(f *flow) {
	t.asleep.Remove(f.place)
	f.account.asleep.Remove(f.ownPlace)
	delete(t.flows, f.Flow)
	if f.chosen {
		f.account.diverted--
	}
	f.account.flows--
	if f.account.flows == 0 {
		delete(t.accounts, f.account.router)
	}
	f.pair.bound.add(f.gateway, -1)
	if len(f.pair.bound) == 0 {
		delete(t.pairs, f.Pair())
	}
	f.client.flows--
	if f.client.flows == 0 {
		delete(t.clients, t.clientKey(f.Flow))
	}
}

func (t *table) toActive(f *flow) {
	t.asleep.Remove(f.place)
	f.account.asleep.Remove(f.ownPlace)
	f.place = t.active.PushBack(f)
}

func (t *table) toAsleep(f *flow) {
	t.active.Remove(f.place)
	f.place, f.ownPlace = t.asleep.PushBack(f), f.account.asleep.PushBack(f)
}

// count moves a flow's load to another gateway, or to none.
func (t *table) count(f *flow, exit netip.Addr) {
	for i, gateway := range []netip.Addr{f.exit, exit} {
		if n := 2*i - 1; gateway.IsValid() && exit != f.exit {
			if f.pair.exits.add(gateway, n) {
				t.pairLoad.add(gateway, n)
			}
			if f.client.exits.add(gateway, n) {
				t.clientLoad.add(gateway, n)
			}
		}
	}
	f.exit = exit
}

func pairOf(src, dst netip.Addr) compile.Flow { return compile.Flow{Src: src, Dst: dst} }
