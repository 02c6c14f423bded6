package netfilter

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A Ruleset is the firewall, as far as it matters to transit. What is not
// understood counts against the switch: such a match may hold, and such an action does harm.
type Ruleset struct {
	chains map[chainID]*chain
	base   []chainID // those on a hook that forwarded packets pass, in the order of the listing
	// unread says why the firewall, or a part of it, is not known.
	unread string
}

type chainID struct{ table, name string }

func (id chainID) String() string { return fmt.Sprintf("chain %s of table %s", id.name, id.table) }

type chain struct {
	hook    string
	devices []string // of an ingress or egress hook; none if nft does not tell
	drops   bool     // by its policy
	rules   []rule
}

type rule struct {
	matches []match
	verdict verdict
	// target is the chain of a jump or goto, and the deed for harm.
	target string
	// to is the new destination of DNAT.
	to netip.Addr
}

type verdict uint8

const (
	proceed verdict = iota
	accept
	leave // the chain
	jump
	goTo
	harm
)

// The deeds.
const (
	drops      = "drops"
	marks      = "marks"
	clamps     = "clamps the MSS of"
	translates = "translates"
	changes    = "acts on"
)

// A truth says for how much of the transit between two interfaces a match holds.
type truth int8

const never, sometimes, always truth = -1, 0, 1

func truthOf(b bool) truth {
	if b {
		return always
	}
	return never
}

type match func(transit) truth

func constant(t truth) match { return func(transit) truth { return t } }

func (m match) not() match { return func(p transit) truth { return -m(p) } }

func either(matches ...match) match {
	return func(p transit) truth {
		best := never
		for _, m := range matches {
			best = max(best, m(p))
		}
		return best
	}
}

// A Router is what the judging of its firewall depends on.
type Router struct {
	Mesh []string // the internal ports
	// Own holds its addresses there, and its subnets elsewhere. Transit is neither from them nor for them.
	Own []netip.Prefix
}

// transit is all that goes from one interface to another.
type transit struct {
	in, out string // out is "" before routing
	own     []netip.Prefix
}

func (p transit) owns(q netip.Prefix) bool {
	return slices.ContainsFunc(p.own, func(own netip.Prefix) bool { return own.Bits() <= q.Bits() && own.Contains(q.Addr()) })
}

// onInterface takes a name, or the start of one and wildcard.
func onInterface(out bool, pattern, wildcard string) match {
	start, open := strings.CutSuffix(pattern, wildcard)
	return func(p transit) truth {
		name := p.in
		if out {
			name = p.out
		}
		return truthOf(name == pattern || open && strings.HasPrefix(name, start))
	}
}

// withAddress takes an address or a prefix, for source and destination alike.
func withAddress(text string) match {
	if !strings.Contains(text, "/") {
		text += "/32"
	}
	q, err := netip.ParsePrefix(text)
	return func(p transit) truth {
		switch {
		case err != nil:
			return sometimes
		case q.Bits() == 0:
			return always
		case p.owns(q), q.Bits() >= 4 && q.Addr().As16()[12] >= 224, q.Bits() >= 8 && q.Addr().IsLoopback(): // only the kernel gets those
			return never
		}
		return sometimes
	}
}

func (r *Ruleset) chain(id chainID) *chain {
	if r.chains == nil {
		r.chains = map[chainID]*chain{}
	}
	if r.chains[id] == nil {
		r.chains[id] = &chain{}
	}
	return r.chains[id]
}

func (r *Ruleset) hook(id chainID, hook string, devices []string, drops bool) {
	if slices.Contains([]string{"ingress", "prerouting", "forward", "postrouting", "egress"}, hook) {
		c := r.chain(id)
		c.hook, c.devices, c.drops = hook, devices, drops
		r.base = append(r.base, id)
	}
}

// ActsOnTransit returns, as a clause, the first thing that the firewall may do to a packet
// which is relayed from one mesh interface to another. It returns "" if all such pass unchanged.
func (r *Ruleset) ActsOnTransit(router Router) string {
	if r.unread != "" {
		return "the firewall cannot be read (" + r.unread + ")"
	}
	for _, id := range r.base {
		for _, in := range router.Mesh {
			for _, out := range router.Mesh {
				if deed := r.judge(id, transit{in, out, router.Own}); deed != "" {
					return "the firewall " + deed
				}
			}
		}
	}
	return ""
}

func (r *Ruleset) judge(id chainID, p transit) string {
	c, device := r.chains[id], p.out
	if c.hook == "ingress" || c.hook == "prerouting" {
		device, p.out = p.in, ""
	}
	if len(c.devices) > 0 && !slices.ContainsFunc(c.devices, func(d string) bool { return onInterface(false, d, "*")(transit{in: device}) == always }) {
		return ""
	}
	o := walk{r, p, map[chainID]outcome{}}.through(id)
	if o.deed == "" && o.returns && c.drops {
		return fmt.Sprintf("drops transit by the policy of %s", id)
	}
	return o.deed
}

// A walk follows all the ways that some transit can take through a base chain.
type walk struct {
	*Ruleset
	packets transit
	known   map[chainID]outcome
}

type outcome struct {
	deed    string
	returns bool // some packets leave the chain with no verdict
}

func (w walk) through(id chainID) outcome {
	if o, ok := w.known[id]; ok {
		return o
	}
	w.known[id] = outcome{returns: true} // the kernel allows no loop
	w.known[id] = w.rules(id)
	return w.known[id]
}

func (w walk) rules(id chainID) (o outcome) {
	var rules []rule
	if c := w.chains[id]; c != nil {
		rules = c.rules
	}
	for _, r := range rules {
		holds := r.holds(w.packets)
		if holds == never || r.verdict == proceed {
			continue
		}
		goesOn := false
		switch r.verdict {
		case harm:
			return outcome{deed: fmt.Sprintf("%s transit in %s", r.target, id)}
		case leave:
			o.returns = true
		case jump, goTo:
			inner := w.through(chainID{id.table, r.target})
			if inner.deed != "" {
				return inner
			}
			goesOn = inner.returns && r.verdict == jump
			o.returns = o.returns || inner.returns && r.verdict == goTo
		case accept, proceed:
		}
		if holds == always && !goesOn {
			return o
		}
	}
	return outcome{returns: true}
}

func (r rule) holds(p transit) truth {
	// A port of the router's own may be forwarded back into the mesh. The replies are then transit, and must be translated.
	if r.to.IsValid() && !p.owns(netip.PrefixFrom(r.to, 32)) {
		p.own = nil
	}
	worst := always
	for _, m := range r.matches {
		worst = min(worst, m(p))
	}
	return worst
}

// forRouter matches packets for one of the router's addresses.
func forRouter(p transit) truth {
	if p.own == nil {
		return sometimes
	}
	return never
}
