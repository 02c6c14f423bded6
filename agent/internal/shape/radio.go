package shape

import (
	"errors"
	"maps"
	"reflect"
	"slices"
	"time"
)

// drainFor is how long a class that no filter names any longer may still send what it holds.
const drainFor = time.Second

// installed is our tree on one device.
type installed struct {
	device   device
	tree     tree
	set      int                  // the one of two that holds the filters
	leaves   map[uint16]time.Time // every class with a queue, and when it may go; zero while in use
	usage    map[uint16]usage     // of those
	onlyFIFO bool                 // the kernel has no fq_codel
}

func install(d device, frame uint32, replace bool) (*installed, error) {
	return &installed{device: d, leaves: map[uint16]time.Time{}}, d.putRoot(frame, replace)
}

// observe notes which queues have had packets since the last survey.
func (in *installed) observe(has survey, now time.Time) map[uint16]usage {
	before := in.usage
	in.usage = map[uint16]usage{}
	for id, counted := range has.leaves {
		u := usage{counted, before[id].usedAt}
		if counted.held > 0 || counted.sent != before[id].sent {
			u.usedAt = now
		}
		in.usage[id] = u
	}
	return in.usage
}

// change makes before it breaks, so that no packet is lost: classes, then a second set of filters, and
// only then are the old filters deleted. Either set, or a mix of the two, sorts packets into classes that exist.
func (in *installed) change(t tree, now time.Time) error {
	if reflect.DeepEqual(t, in.tree) {
		return nil
	}
	if err := in.device.putClass(class{id: classAll, sure: t.rate, quantum: t.frame}, t.rate); err != nil {
		return err
	}
	for _, c := range t.classes {
		if t.rate == in.tree.rate && t.frame == in.tree.frame && slices.Contains(in.tree.classes, c) {
			continue
		}
		if err := in.putLeaf(c, t); err != nil {
			return err
		}
	}
	if !reflect.DeepEqual(t.filters, in.tree.filters) {
		if err := in.swapFilters(t.filters); err != nil {
			return err
		}
	}
	for _, old := range in.tree.classes {
		if !slices.ContainsFunc(t.classes, func(c class) bool { return c.id == old.id }) {
			in.leaves[old.id] = now.Add(drainFor)
		}
	}
	in.tree = t
	return nil
}

func (in *installed) putLeaf(c class, t tree) error {
	_, exists := in.leaves[c.id]
	in.leaves[c.id] = time.Time{}
	if err := in.device.putClass(c, t.rate); err != nil {
		return err
	}
	// CoDel would drop routing messages that have merely waited.
	if !in.onlyFIFO && c.id != classLink {
		err := in.device.putFair(c, t, exists)
		if in.onlyFIFO = errors.Is(err, errNoModule); !in.onlyFIFO {
			return err
		}
	}
	return in.device.putFIFO(c)
}

func (in *installed) swapFilters(filters []filter) error {
	old := in.set
	in.set = 1 - old
	for _, f := range filters {
		if err := in.device.addFilter(in.set, f); err != nil {
			return err
		}
	}
	if in.tree.filters == nil {
		return nil
	}
	return in.device.deleteFilters(old)
}

// prune deletes the classes that have had their time to drain.
func (in *installed) prune(now time.Time) {
	maps.DeleteFunc(in.leaves, func(id uint16, until time.Time) bool {
		return !until.IsZero() && now.After(until) && in.device.deleteClass(id) == nil
	})
}
