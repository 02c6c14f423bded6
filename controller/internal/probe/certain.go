package probe

import (
	"slices"

	"o2o/controller/internal/mesh"
)

// certain returns, in order, the routers that a packet passes on every branch of a way.
func certain(steps []mesh.Step) (nodes []mesh.Node) {
	if len(steps) == 0 {
		return nil
	}
	next := map[mesh.Node][]mesh.Node{}
	for _, s := range steps {
		next[s.From] = append(next[s.From], s.To)
	}
	start := steps[0].From
	// escapes reports whether a packet can get to an end without passing a router.
	var escapes func(from, avoided mesh.Node, seen map[mesh.Node]bool) bool
	escapes = func(from, avoided mesh.Node, seen map[mesh.Node]bool) bool {
		if from == avoided || seen[from] {
			return false
		}
		seen[from] = true
		return len(next[from]) == 0 || slices.ContainsFunc(next[from], func(n mesh.Node) bool { return escapes(n, avoided, seen) })
	}
	for n, left := start, len(steps); left >= 0; n, left = next[n][0], left-1 {
		if !slices.Contains(nodes, n) && !escapes(start, n, map[mesh.Node]bool{}) {
			nodes = append(nodes, n)
		}
		if len(next[n]) == 0 {
			break
		}
	}
	return nodes
}
