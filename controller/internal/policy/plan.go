package policy

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/inventory"
)

// A verdict gives a policy an aliasPath, or says why not.
type verdict struct {
	alias     netip.Prefix // may be held for it even so
	aliasPath *aliasPath
	err       error
}

// A refusal, unlike other reasons against a policy, does not pass when a router or a link returns.
type refusal struct{ error }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

// A plan is what some policies need. Making one changes nothing.
type plan struct {
	basis      *survey
	cramped    bool // some policy waits for room in a table
	verdicts   []verdict
	book       Book
	aliasPaths map[netip.Prefix]*aliasPath
	claimed    map[netip.Prefix]bool // the aliases that some policy names
	rules      map[netip.Addr]int    // by router, once all policies run
}

// A situation is all that a plan starts from.
type situation struct {
	Settings
	net  *inventory.Inventory
	book Book
	held map[netip.Addr]int // rules that policies have now, whose room is theirs to use again
	// early leaves the book's aliases and routers as they are: hybrid routers that have yet to connect look like legacy ones.
	early bool
}

type planner struct {
	plan
	*survey
	Settings
	held  map[netip.Addr]int
	early bool

	index   map[string]int // into the book, by key
	taken   []netip.Prefix // in the pool, in order: announcements and aliases
	clashes int            // how many of those are announcements
	noRoom  map[int]bool   // by prefix length
	edges   map[edge]error
	counted map[claim]bool
	endings map[netip.Addr]int
	static  map[netip.Addr]int // routes to aliases, by router
}

// makePlan admits policies in their order.
func makePlan(s situation, policies []Policy) plan {
	basis := newSurvey(s.net)
	p := planner{
		plan: plan{
			basis: basis, book: Book{slices.Clone(s.book.Aliases), s.book.Last},
			aliasPaths: map[netip.Prefix]*aliasPath{}, claimed: map[netip.Prefix]bool{}, rules: map[netip.Addr]int{},
		},
		survey: basis, Settings: s.Settings, held: s.held, early: s.early, index: map[string]int{}, noRoom: map[int]bool{},
		edges: map[edge]error{}, counted: map[claim]bool{}, endings: map[netip.Addr]int{}, static: map[netip.Addr]int{},
	}
	p.readBook()
	for _, policy := range policies {
		p.verdicts = append(p.verdicts, p.admit(policy))
	}
	for _, r := range p.guards(s.Pool) {
		if !p.counted[claim{at: r.At}] {
			p.rules[r.At]++
		}
	}
	return p.plan
}

// guards returns the guard rule of each connected router, for as long as there is any alias.
func (p plan) guards(pool netip.Prefix) (rules []compile.Rule) {
	for _, r := range p.basis.routers {
		if r.at.IsValid() && len(p.book.Aliases) > 0 {
			rules = append(rules, compile.AliasGuard(r.at, pool))
		}
	}
	return rules
}

// readBook notes what is taken of the pool, and retires the aliases that clash with an announcement.
func (p *planner) readBook() {
	for _, a := range p.overlapping(p.Pool) {
		p.taken = append(p.taken, a.prefix)
	}
	p.clashes = len(p.taken)
	for i := range p.book.Aliases {
		a := &p.book.Aliases[i]
		inPool := a.Prefix.Bits() >= p.Pool.Bits() && p.Pool.Overlaps(a.Prefix)
		a.Retired = a.Retired || !inPool || p.clashes > 0 && len(p.overlapping(a.Prefix)) > 0
		key := p.key(a.Path, a.Destination)
		if _, twin := p.index[key]; !twin && !a.Retired {
			p.index[key] = i
		}
		if a.Prefix.Overlaps(p.Pool) {
			p.taken = append(p.taken, a.Prefix)
		}
		for _, router := range a.Routers {
			p.static[router]++
		}
	}
	slices.SortFunc(p.taken, inOrder)
}

// key is the same for all that share an alias, by whichever of their addresses they name the routers.
func (p *planner) key(path []netip.Addr, destination netip.Prefix) string {
	key := []byte(destination.String() + " ")
	for _, addr := range path {
		key = append(key, cmp.Or(p.view.ID(p.view.Node(addr)), addr).AsSlice()...)
	}
	return string(key)
}

func (p *planner) admit(policy Policy) (v verdict) {
	key := p.key(policy.Path, policy.Destination)
	a := Alias{Destination: policy.Destination, Path: policy.Path}
	i, known := p.index[key]
	if known {
		a = p.book.Aliases[i]
		v.alias, p.claimed[a.Prefix] = a.Prefix, true
	}
	nodes, err := p.locate(policy)
	if err == nil && !known {
		a.Prefix, err = p.allocate(a.Destination)
	}
	c, shared := p.aliasPaths[a.Prefix]
	if err == nil && !shared {
		c, err = p.chart(a, nodes, policy.Source.Addr())
	}
	if err == nil {
		err = p.reserve(policy, c)
	}
	v.err = err
	if err != nil {
		return v
	}
	if !known {
		place, _ := slices.BinarySearchFunc(p.taken, a.Prefix, inOrder)
		i, p.book.Last = len(p.book.Aliases), a.Prefix
		p.index[key], p.book.Aliases, p.taken = i, append(p.book.Aliases, a), slices.Insert(p.taken, place, a.Prefix)
	}
	if !shared {
		p.endings[c.egress]++
	}
	for _, r := range c.routes {
		if routers := &p.book.Aliases[i].Routers; !slices.Contains(*routers, r.Router) {
			*routers = append(slices.Clip(*routers), r.Router)
			p.static[r.Router]++
		}
	}
	p.aliasPaths[a.Prefix], p.claimed[a.Prefix] = c, true
	return verdict{alias: a.Prefix, aliasPath: c}
}

// allocate finds room for an alias: the paper's equation 4.
func (p *planner) allocate(destination netip.Prefix) (netip.Prefix, error) {
	if p.early {
		return netip.Prefix{}, errStarting
	}
	if !p.noRoom[destination.Bits()] {
		if alias, ok := findRoom(p.Pool, destination.Bits(), p.book.Last, p.taken); ok {
			return alias, nil
		}
	}
	p.noRoom[destination.Bits()] = true
	var held uint64
	for _, a := range p.book.Aliases {
		if a.Prefix.Overlaps(p.Pool) {
			held += min(size(a.Prefix), size(p.Pool))
		}
	}
	return netip.Prefix{}, refuse("the pool %s has no free /%d: it needs %d of its %d addresses in one piece; aliases hold %d, and %d announcements overlap it",
		p.Pool, destination.Bits(), size(destination), size(p.Pool), held, p.clashes)
}

// A claim is the room for one rule. Policies share those of a guard, an alias or a source,
// and two versions of a policy share theirs, since the later one's rules replace the earlier's.
type claim struct {
	at            netip.Addr
	alias, source netip.Prefix
	policy        string
	n             int
}

// reserve takes the room for a policy's rules, or none: the paper's equation 2.
func (p *planner) reserve(policy Policy, c *aliasPath) error {
	fresh, need := map[claim]bool{}, map[netip.Addr]int{}
	count := func(own claim, rules []compile.Rule) {
		for n, r := range rules {
			own.at, own.n = r.At, n
			for _, c := range []claim{own, {at: r.At}} {
				if !p.counted[c] && !fresh[c] {
					fresh[c] = true
					need[r.At]++
				}
			}
		}
	}
	count(claim{alias: c.alias}, slices.Concat(c.steps...))
	count(claim{source: policy.Source}, compile.AliasErrors(c.ingress, policy.Source))
	count(claim{policy: policy.Name}, entryRules(policy, 0, c))
	for _, at := range slices.SortedFunc(maps.Keys(need), netip.Addr.Compare) {
		if room := max(0, p.net.Room(at)) + p.held[at]; p.rules[at]+need[at] > room {
			_, size := p.net.Table(at)
			p.cramped = true
			return refuse("the TCAM of %s is full: it needs %d rules there, other policies have %d, and %d of the table's %d are open to policies",
				at, need[at], p.rules[at], room, size)
		}
	}
	maps.Copy(p.counted, fresh)
	for at, n := range need {
		p.rules[at] += n
	}
	return nil
}
