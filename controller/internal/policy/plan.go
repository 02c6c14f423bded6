package policy

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/mesh"
	of "o2o/ovs/openflow"
)

// maxEndings bounds the aliases that end at one router. Their probes stay well within an agent's default packet_in_rate.
const maxEndings = 128

// Settings are the operator's part.
type Settings struct {
	Pool netip.Prefix
	// Probe is the time between two probes of a path.
	Probe time.Duration
	// Pushes says that the controller can change static routes by itself.
	Pushes bool
	// Legacy describes routers by any of their addresses, and Default all others.
	Legacy  map[netip.Addr]Legacy
	Default Legacy
}

// Legacy describes a router that takes static routes.
type Legacy struct {
	MaxRoutes int
	Device    string // towards the next hop; empty for the one that the router's route to it has
	Interface string // the same in UCI's terms
}

func (s Settings) legacy(v *mesh.View, router netip.Addr) Legacy {
	l := s.Legacy[router]
	if n := v.Node(router); n != mesh.None {
		for _, addr := range v.Addrs(n) {
			l = cmp.Or(l, s.Legacy[addr])
		}
	}
	return Legacy{cmp.Or(l.MaxRoutes, s.Default.MaxRoutes), l.Device, cmp.Or(l.Interface, s.Default.Interface)}
}

// A Route is a static route to an alias. One without a next hop is to be removed.
type Route struct {
	Router, Via netip.Addr
	Alias       netip.Prefix
	Legacy
}

// A course is all that it takes to carry one alias across the mesh as it is now.
type course struct {
	alias           netip.Prefix
	ingress, egress netip.Addr
	next            netip.Addr // the ingress's neighbour
	source          netip.Addr // of its probes, so that firewalls treat them as they do the traffic
	hops, radios    int
	steps           [][]fabric.Rule // from the egress backwards
	routes          []Route         // likewise
}

// A verdict gives a policy a course, or says why not.
type verdict struct {
	alias  netip.Prefix // may be held for it even so
	course *course
	err    error
}

// A refusal, unlike other reasons against a policy, does not pass when a router or a link returns.
type refusal struct{ error }

func refuse(format string, args ...any) error { return refusal{fmt.Errorf(format, args...)} }

// A plan is what some policies need. Making one changes nothing.
type plan struct {
	verdicts []verdict
	book     Book
	courses  map[netip.Prefix]*course
	claimed  map[netip.Prefix]bool // the aliases that some policy names
	rules    map[netip.Addr]int    // by router, once all policies run
}

type planner struct {
	plan
	Settings
	net  fabric.Net
	view *mesh.View
	held map[netip.Addr]int // rules that policies have now, whose room is theirs to use again

	index     map[string]int // into the book, by key
	taken     []netip.Prefix // in the pool: announcements, then aliases
	announced int            // how many of those are announcements
	noRoom    map[int]bool   // by prefix length
	owners    map[netip.Prefix]mesh.Node
	counted   map[claim]bool
	endings   map[netip.Addr]int
	static    map[netip.Addr]int // routes to aliases, by router
	olsr      int                // routes that every router has
}

// makePlan admits policies in their order.
func makePlan(net fabric.Net, s Settings, book Book, held map[netip.Addr]int, policies []Policy) plan {
	p := planner{
		plan: plan{
			book:    Book{slices.Clone(book.Aliases), book.Last},
			courses: map[netip.Prefix]*course{}, claimed: map[netip.Prefix]bool{}, rules: map[netip.Addr]int{},
		},
		Settings: s, net: net, view: net.View(), held: held, index: map[string]int{}, noRoom: map[int]bool{},
		owners: map[netip.Prefix]mesh.Node{}, counted: map[claim]bool{}, endings: map[netip.Addr]int{}, static: map[netip.Addr]int{},
	}
	p.survey()
	for _, policy := range policies {
		p.verdicts = append(p.verdicts, p.admit(policy))
	}
	for _, r := range p.guards(net, s.Pool) {
		if !p.counted[claim{at: r.At}] {
			p.rules[r.At]++
		}
	}
	return p.plan
}

// guards returns the guard rule of each connected router, for as long as there is any alias.
func (p plan) guards(net fabric.Net, pool netip.Prefix) (rules []fabric.Rule) {
	for n := range mesh.Node(net.View().Len()) {
		if at := net.Router(n); at.IsValid() && len(p.book.Aliases) > 0 {
			rules = append(rules, guardRule(at, pool))
		}
	}
	return rules
}

// survey notes what the mesh announces, and retires the aliases that clash with it.
func (p *planner) survey() {
	routes := map[netip.Prefix]bool{}
	for _, n := range p.view.Graph().Nodes {
		for _, addr := range n.Addrs {
			routes[netip.PrefixFrom(addr, 32)] = true
		}
		for _, network := range n.Networks {
			routes[network] = true
		}
	}
	for r := range routes {
		if !isDefault(r) && r.Overlaps(p.Pool) {
			p.taken = append(p.taken, r)
		}
	}
	p.olsr, p.announced = len(routes), len(p.taken)
	for i := range p.book.Aliases {
		a := &p.book.Aliases[i]
		inPool := a.Prefix.Bits() >= p.Pool.Bits() && p.Pool.Overlaps(a.Prefix)
		a.Retired = a.Retired || !inPool || slices.ContainsFunc(p.taken[:p.announced], a.Prefix.Overlaps)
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
	c, shared := p.courses[a.Prefix]
	if err == nil && !shared {
		c, err = p.chart(a, nodes, policy.Source.Addr())
	}
	if err == nil {
		err = p.reserve(policy, c)
	}
	if v.err = err; err != nil {
		return v
	}
	if !known {
		i, p.book.Last = len(p.book.Aliases), a.Prefix
		p.index[key], p.book.Aliases, p.taken = i, append(p.book.Aliases, a), append(p.taken, a.Prefix)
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
	p.courses[a.Prefix], p.claimed[a.Prefix] = c, true
	return verdict{alias: a.Prefix, course: c}
}

// allocate finds room for an alias: the paper's equation 4.
func (p *planner) allocate(destination netip.Prefix) (netip.Prefix, error) {
	if !p.noRoom[destination.Bits()] {
		if alias, ok := findRoom(p.Pool, destination.Bits(), p.book.Last, p.taken); ok {
			return alias, nil
		}
	}
	p.noRoom[destination.Bits()] = true
	var held uint64
	for _, alias := range p.taken[p.announced:] {
		held += min(size(alias), size(p.Pool))
	}
	return netip.Prefix{}, refuse("the pool %s has no free /%d: it needs %d of its %d addresses in one piece; aliases hold %d, and %d announcements overlap it",
		p.Pool, destination.Bits(), size(destination), size(p.Pool), held, p.announced)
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
func (p *planner) reserve(policy Policy, c *course) error {
	fresh, need := map[claim]bool{}, map[netip.Addr]int{}
	count := func(own claim, rules []fabric.Rule) {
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
	count(claim{source: policy.Source}, errorRules(c.ingress, policy.Source))
	count(claim{policy: policy.Name}, entryRules(policy, 0, c))
	for _, at := range slices.SortedFunc(maps.Keys(need), netip.Addr.Compare) {
		if room := max(0, p.net.Room(at)) + p.held[at]; p.rules[at]+need[at] > room {
			_, size := p.net.Table(at)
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

// locate finds a policy's path in the mesh.
func (p *planner) locate(policy Policy) (nodes []mesh.Node, err error) {
	for i, addr := range policy.Path {
		n := p.view.Node(addr)
		switch {
		case n == mesh.None:
			return nil, fmt.Errorf("the topology has no router %s", addr)
		case slices.Contains(nodes, n):
			return nil, refuse("%s and %s are the same router", policy.Path[slices.Index(nodes, n)], addr)
		case p.view.Banned(n):
			return nil, fmt.Errorf("%s is in quarantine", addr)
		case i > 0 && !slices.ContainsFunc(p.view.Into(n), func(l mesh.Link) bool { return l.From == nodes[i-1] }):
			return nil, fmt.Errorf("the topology has no link from %s to %s", policy.Path[i-1], addr)
		case i > 0 && p.view.Dead(nodes[i-1], n):
			return nil, fmt.Errorf("the link from %s to %s is down", policy.Path[i-1], addr)
		}
		nodes = append(nodes, n)
	}
	return nodes, cmp.Or(p.checkEdge(nodes[0], policy.Source), p.checkEdge(nodes[len(nodes)-1], policy.Destination))
}

// checkEdge insists that a path begins and ends where its networks are. No packet can then meet an
// ingress twice, and every ICMP error comes back through it.
func (p *planner) checkEdge(n mesh.Node, network netip.Prefix) error {
	if _, known := p.owners[network]; !known {
		p.owners[network] = p.owner(network)
	}
	switch at := p.net.Router(n); {
	case p.owners[network] != n:
		return refuse("%s must announce %s, and no other router any part of it", p.view.ID(n), network)
	case !at.IsValid():
		return fmt.Errorf("%s is not connected; both ends of a path must be hybrid routers", p.view.ID(n))
	case p.net.Extras(at)&of.ExtraMasks == 0:
		return refuse("the agent of %s cannot rewrite prefixes; upgrade it", at)
	}
	return nil
}

// owner returns the router to which OLSR takes all of a network, or None.
func (p *planner) owner(network netip.Prefix) mesh.Node {
	nodes, owner, longest := p.view.Graph().Nodes, mesh.None, 0
	for n, node := range nodes {
		for _, a := range node.Networks {
			if !isDefault(a) && a.Overlaps(network) && a.Bits() <= network.Bits() && a.Bits() > longest {
				owner, longest = mesh.Node(n), a.Bits()
			}
		}
	}
	for n, node := range nodes {
		if mesh.Node(n) != owner && slices.ContainsFunc(node.Networks, func(a netip.Prefix) bool { return a.Bits() >= longest && a.Overlaps(network) }) {
			return mesh.None
		}
	}
	return owner
}

// chart works out the rules and the static routes of an alias.
func (p *planner) chart(a Alias, nodes []mesh.Node, source netip.Addr) (*course, error) {
	const maxRadios = 8
	last := len(nodes) - 1
	c := &course{
		alias: a.Prefix, ingress: p.net.Router(nodes[0]), egress: p.net.Router(nodes[last]), source: source,
		hops: last, radios: min(len(p.view.Addrs(nodes[0])), maxRadios),
	}
	if p.endings[c.egress] >= maxEndings {
		return nil, refuse("%d aliases end at %s, which is the limit", maxEndings, c.egress)
	}
	c.steps = [][]fabric.Rule{egressRules(c.egress, a)}
	for i := last - 1; i >= 0; i-- {
		at := p.net.Router(nodes[i])
		if !at.IsValid() {
			route, err := p.staticRoute(a, nodes[i], nodes[i+1])
			if c.routes = append(c.routes, route); err != nil {
				return nil, err
			}
			continue
		}
		if c.next = p.net.Neighbour(nodes[i], nodes[i+1]); !c.next.IsValid() {
			return nil, fmt.Errorf("the link from %s to %s is down", at, p.view.ID(nodes[i+1]))
		}
		if i > 0 {
			c.steps = append(c.steps, []fabric.Rule{aliasRule(at, a.Prefix, via(c.next))})
		}
	}
	return c, nil
}

// staticRoute holds a legacy router to its budget: the paper's equation 3.
func (p *planner) staticRoute(a Alias, n, next mesh.Node) (Route, error) {
	id := p.view.ID(n)
	r := Route{Router: id, Via: cmp.Or(p.view.Interface(n, next), p.view.ID(next)), Alias: a.Prefix, Legacy: p.legacy(p.view, id)}
	wasHybrid := slices.ContainsFunc(p.view.Addrs(n), func(addr netip.Addr) bool {
		_, size := p.net.Table(addr)
		return size > 0
	})
	switch {
	case slices.Contains(a.Routers, id):
	case wasHybrid:
		return r, fmt.Errorf("%s has lost the controller", id)
	case p.olsr+p.static[id] >= r.MaxRoutes:
		return r, refuse("%s may have %d routes: the mesh gives it %d, other aliases %d, and it needs 1 more", id, r.MaxRoutes, p.olsr, p.static[id])
	}
	return r, nil
}
