// Package quarantine has a node's hybrid neighbours drop its data traffic. Time is an argument,
// and nothing here is safe for concurrent use.
package quarantine

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/fabric"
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
	fabric   *fabric.Fabric
	nodes    []api.Quarantine
	guards   map[netip.Addr]*guard // by router
	view     *mesh.View
	reviewed time.Time
}

// A guard is a neighbour of nodes in quarantine.
type guard struct {
	program  *fabric.Program
	nodes    []netip.Addr
	dropping bool
}

// New returns an app with no node in quarantine.
func New(f *fabric.Fabric) *App { return &App{fabric: f, guards: map[netip.Addr]*guard{}} }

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
	v, list := a.fabric.View(), append([]api.Quarantine{}, a.nodes...)
	for i, q := range list {
		for n := range mesh.Node(v.Len()) {
			if g := a.guards[a.fabric.Router(n)]; g != nil && g.dropping && slices.Contains(g.nodes, q.Node) {
				list[i].Guards = append(list[i].Guards, v.ID(n))
			} else if linked(v, n, q.Node) {
				list[i].Unguarded = append(list[i].Unguarded, v.ID(n))
			}
		}
	}
	return list
}

func linked(v *mesh.View, n mesh.Node, addr netip.Addr) bool {
	return slices.ContainsFunc(v.Into(n), func(l mesh.Link) bool { return l.From == v.Node(addr) })
}

// Tick does what is due.
func (a *App) Tick(now time.Time) {
	v := a.fabric.View()
	if len(a.nodes)+len(a.guards) == 0 || v == a.view && now.Sub(a.reviewed) < reviewEvery {
		return
	}
	a.view, a.reviewed = v, now
	rules, guarded := map[netip.Addr][]fabric.Rule{}, map[netip.Addr][]netip.Addr{}
	for _, q := range a.nodes {
		addrs, sources := identify(v, q.Node)
		for n := range mesh.Node(v.Len()) {
			at := a.fabric.Router(n)
			if !at.IsValid() || n == v.Node(q.Node) {
				continue
			}
			matches := macs(a.fabric.Monitor.Neighbours(at), addrs)
			if len(matches) == 0 && !linked(v, n, q.Node) {
				continue
			}
			matches, guarded[at] = append(matches, sources...), append(guarded[at], q.Node)
			for _, m := range matches[:min(len(matches), maxDrops)] {
				rules[at] = append(rules[at], fabric.Rule{At: at, Priority: fabric.PriorityQuarantine, Match: m, Entry: true})
			}
			if a.guards[at] == nil {
				a.guards[at] = &guard{program: a.fabric.NewProgram(nil)}
			}
		}
	}
	for _, at := range slices.SortedFunc(maps.Keys(a.guards), netip.Addr.Compare) {
		switch g := a.guards[at]; {
		case len(rules[at]) == 0:
			delete(a.guards, at)
			g.program.Close()
		case !g.program.Busy():
			g.program.Apply([][]fabric.Rule{rules[at]}, func(err error) { g.nodes, g.dropping = guarded[at], err == nil })
		}
	}
}

// identify returns a node's addresses, and matches for the packets that only it should be the source of.
// A network that overlaps another router's is left out, or announcing one would cut that router off.
func identify(v *mesh.View, addr netip.Addr) (addrs []netip.Addr, sources []openflow.Match) {
	n := v.Node(addr)
	var prefixes []netip.Prefix
	if addrs = []netip.Addr{addr}; n != mesh.None {
		addrs, prefixes = v.Addrs(n), slices.Clone(v.Graph().Nodes[n].Networks)
	}
	for i, other := range v.Graph().Nodes {
		prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool {
			return p.Bits() == 0 || mesh.Node(i) != n && (slices.ContainsFunc(other.Addrs, p.Contains) ||
				slices.ContainsFunc(other.Networks, func(o netip.Prefix) bool { return o.Bits() >= p.Bits() && o.Overlaps(p) }))
		})
	}
	for _, a := range addrs {
		prefixes = append(prefixes, netip.PrefixFrom(a, 32))
	}
	for _, p := range prefixes {
		sources = append(sources, openflow.Match{openflow.FieldEthType.Is(openflow.EthTypeIPv4), openflow.FieldIPv4Src.In(p)})
	}
	return addrs, sources
}

// macs returns matches for the frames from a neighbour, unless it has taken another one's MAC.
func macs(heard []openflow.LinkReport, addrs []netip.Addr) (matches []openflow.Match) {
	for _, l := range heard {
		if slices.Contains(addrs, l.Addr) && l.MAC != [6]byte{} &&
			!slices.ContainsFunc(heard, func(o openflow.LinkReport) bool { return o.MAC == l.MAC && !slices.Contains(addrs, o.Addr) }) {
			matches = append(matches, openflow.Match{{ID: openflow.FieldEthSrc, Value: l.MAC[:]}})
		}
	}
	return matches
}
