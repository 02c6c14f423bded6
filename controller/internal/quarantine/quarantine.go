// Package quarantine has a node's hybrid neighbours drop its data traffic. Time is an argument,
// and nothing here is safe for concurrent use.
package quarantine

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/ovs/openflow"
)

const (
	// reviewEvery bounds how long a neighbour's news of a MAC waits.
	reviewEvery = 500 * time.Millisecond
	// maxDrops bounds the rules that one node can cost a neighbour, by what it announces.
	maxDrops = 16
)

// App enforces the quarantines.
type App struct {
	in       *install.Installer
	nodes    []api.Quarantine
	guards   map[netip.Addr]*guard // by router
	view     *mesh.View
	reviewed time.Time
}

// A guard is a neighbour of nodes in quarantine.
type guard struct {
	program  *install.Program
	nodes    []netip.Addr
	dropping bool
}

// New returns an app with no node in quarantine.
func New(in *install.Installer) *App { return &App{in: in, guards: map[netip.Addr]*guard{}} }

// Set replaces the list of nodes. It takes effect at the next tick.
func (a *App) Set(nodes []api.Quarantine) { a.nodes, a.view = nodes, nil }

// Banned returns the addresses under which the nodes were put in quarantine.
func (a *App) Banned() (addrs []netip.Addr) {
	for _, q := range a.nodes {
		addrs = append(addrs, q.Node)
	}
	return addrs
}

// List returns the nodes, with how well each is fenced in.
func (a *App) List() []api.Quarantine {
	v, list := a.in.View(), append([]api.Quarantine{}, a.nodes...)
	for i, q := range list {
		for n := range mesh.Node(v.Len()) {
			if g := a.guards[a.in.Router(n)]; g != nil && g.dropping && slices.Contains(g.nodes, q.Node) {
				list[i].Guards = append(list[i].Guards, v.ID(n))
			} else if linked(v, n, q.Node) {
				list[i].Unguarded = append(list[i].Unguarded, v.ID(n))
			}
		}
	}
	return list
}

func linked(v *mesh.View, n mesh.Node, addr netip.Addr) bool { return v.ETX(n, v.Node(addr)) > 0 }

// Tick does what is due.
func (a *App) Tick(now time.Time) {
	v := a.in.View()
	if len(a.nodes)+len(a.guards) == 0 || v == a.view && now.Sub(a.reviewed) < reviewEvery {
		return
	}
	a.view, a.reviewed = v, now
	rules, guarded := map[netip.Addr][]compile.Rule{}, map[netip.Addr][]netip.Addr{}
	for _, q := range a.nodes {
		addrs, sources := identify(v, q.Node)
		for n := range mesh.Node(v.Len()) {
			at := a.in.Router(n)
			if !at.IsValid() || n == v.Node(q.Node) {
				continue
			}
			drops := dropMACs(at, a.in.Monitor.Neighbours(at), addrs)
			if len(drops) == 0 && !linked(v, n, q.Node) {
				continue
			}
			for _, p := range sources {
				drops = append(drops, compile.DropFrom(at, p))
			}
			rules[at], guarded[at] = append(rules[at], drops[:min(len(drops), maxDrops)]...), append(guarded[at], q.Node)
			if a.guards[at] == nil {
				a.guards[at] = &guard{program: a.in.NewProgram(nil)}
			}
		}
	}
	for _, at := range slices.SortedFunc(maps.Keys(a.guards), netip.Addr.Compare) {
		switch g := a.guards[at]; {
		case len(rules[at]) == 0:
			delete(a.guards, at)
			g.program.Close()
		case !g.program.Busy():
			g.program.Apply([][]compile.Rule{rules[at]}, func(err error) { g.nodes, g.dropping = guarded[at], err == nil })
		}
	}
}

// identify returns a node's addresses, and the prefixes that only it should be the source of.
// A network that overlaps another router's is left out, or announcing one would cut that router off.
func identify(v *mesh.View, addr netip.Addr) (addrs []netip.Addr, prefixes []netip.Prefix) {
	n := v.Node(addr)
	addrs = []netip.Addr{addr}
	if n != mesh.None {
		addrs, prefixes = v.Addrs(n), slices.Clone(v.Graph().Nodes[n].Networks)
	}
	for i, other := range v.Graph().Nodes {
		prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool {
			return p.Bits() <= 1 || mesh.Node(i) != n && (slices.ContainsFunc(other.Addrs, p.Contains) ||
				slices.ContainsFunc(other.Networks, func(o netip.Prefix) bool { return o.Bits() >= p.Bits() && o.Overlaps(p) }))
		})
	}
	for _, a := range addrs {
		prefixes = append(prefixes, netip.PrefixFrom(a, 32))
	}
	return addrs, prefixes
}

// dropMACs returns rules for the frames from a neighbour, unless it has taken another one's MAC.
func dropMACs(at netip.Addr, heard []openflow.LinkReport, addrs []netip.Addr) (rules []compile.Rule) {
	for _, l := range heard {
		if slices.Contains(addrs, l.Addr) && l.MAC != [6]byte{} &&
			!slices.ContainsFunc(heard, func(o openflow.LinkReport) bool { return o.MAC == l.MAC && !slices.Contains(addrs, o.Addr) }) {
			rules = append(rules, compile.DropMAC(at, l.MAC))
		}
	}
	return rules
}
