package relay

import (
	"net/netip"
	"slices"

	of "o2o/ovs/openflow"
)

// The switch takes a bucket for live while the port that it watches is up, and a radio stays up when a neighbour
// falls silent. So a bucket that depends on a neighbour watches a group of the relay's instead. That group has the
// controller's watch while the neighbour answers, and no bucket while it is silent.

// watchGroups, plus an index, is the id of such a group. It is a multicast address, and so no neighbour's.
const watchGroups uint32 = 0xe0020000

const maxWatches = 4096

type watch struct {
	written   of.Filter
	neighbour netip.Addr
	silent    bool
}

func (w watch) group(index int) of.GroupMod {
	m := of.GroupMod{Command: of.GroupPut, Type: of.GroupTypeFailover, ID: watchGroups + uint32(index)}
	if !w.silent {
		m.Buckets = []of.Bucket{{Watch: w.written}}
	}
	return m
}

// sendsTo returns the neighbour that a bucket sends to, if any.
func sendsTo(b of.Bucket) (neighbour netip.Addr) {
	for _, a := range b.Actions {
		if addr, ok := of.GroupNeighbour(a.Target); ok && a.Type == of.ActionGroup {
			neighbour = addr
		}
	}
	return neighbour
}

// watchNeighbours changes the watches of m's buckets, which must not be translated yet.
func (t *translator) watchNeighbours(tr *translation, m of.GroupMod) error {
	for i, b := range m.Buckets {
		neighbour := sendsTo(b)
		// With all buckets dead the packet would be dropped. A neighbour's group sends it by OLSR.
		lastResort := neighbour.IsValid() && i == len(m.Buckets)-1
		if id := b.Watch.Group(); id != of.GroupAny && !OwnGroup(id) {
			watched, ok := of.GroupNeighbour(id)
			if !ok {
				return of.FaultBadWatch
			}
			neighbour = watched
			tr.name(watched)
		}
		if !neighbour.IsValid() || lastResort || b.Watch == (of.Filter{}) {
			continue
		}
		index := slices.IndexFunc(t.watches, func(w watch) bool { return w.written == b.Watch && w.neighbour == neighbour })
		if index < 0 {
			if len(t.watches) >= maxWatches {
				return of.FaultOutOfGroups
			}
			index = len(t.watches)
			t.watches = append(t.watches, watch{b.Watch, neighbour, slices.Contains(t.silent, neighbour)})
		}
		tr.groups = append(tr.groups, t.watches[index].group(index))
		m.Buckets[i].Watch = of.Using(of.PortAny, watchGroups+uint32(index))
	}
	return nil
}

// followNeighbours returns the changes that news of the neighbours calls for.
func (t *translator) followNeighbours(neighbours of.Neighbours) (changes []of.Message) {
	t.silent = t.silent[:0]
	for _, n := range neighbours {
		if !n.Up {
			t.silent = append(t.silent, n.Addr)
		}
	}
	for i, w := range t.watches {
		if silent := slices.Contains(t.silent, w.neighbour); silent != w.silent {
			t.watches[i].silent = silent
			changes = append(changes, t.watches[i].group(i))
		}
	}
	return changes
}

// shownWatch returns a bucket's watch as its controller wrote it.
func (t *translator) shownWatch(f of.Filter) of.Filter {
	if index := f.Group() - watchGroups; index < uint32(len(t.watches)) {
		return t.watches[index].written
	}
	return f
}
