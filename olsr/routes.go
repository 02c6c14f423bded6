package olsr

import (
	"maps"
	"slices"
)

// routeSet follows the kernel's routes through events. A change costs a
// look-up; only reading the set costs a pass over it.
//
// The kernel may hold several routes that CompareRoutes finds equal, and uses
// the first. Events don't say enough to keep such twins in order, so the set
// holds the first alone and asks for a new dump when one of them is touched.
type routeSet struct {
	sorted  []Route          // shared with views: replaced, never changed
	changed map[Route]*Route // by key; nil when deleted
	twins   map[Route]bool   // by key
}

func (r Route) key() Route { return Route{Table: r.Table, Dst: r.Dst, TOS: r.TOS, Metric: r.Metric} }

// newRouteSet takes over a dump.
func newRouteSet(dump []Route) *routeSet {
	s := &routeSet{changed: map[Route]*Route{}, twins: map[Route]bool{}}
	slices.SortStableFunc(dump, CompareRoutes)
	s.sorted = slices.CompactFunc(dump, func(a, b Route) bool {
		twin := a.key() == b.key()
		if twin {
			s.twins[a.key()] = true
		}
		return twin
	})
	return s
}

func (s *routeSet) find(key Route) *Route {
	if r, ok := s.changed[key]; ok {
		return r
	}
	if i, ok := slices.BinarySearchFunc(s.sorted, key, CompareRoutes); ok {
		return &s.sorted[i]
	}
	return nil
}

// add records a new route, and reports false if only a dump can tell the
// outcome. alone says that the kernel replaced or found no route with its key.
func (s *routeSet) add(r Route, alone bool) bool {
	if s.twins[r.key()] || !alone && s.find(r.key()) != nil {
		return false
	}
	s.changed[r.key()] = &r
	return true
}

// remove is add's counterpart.
func (s *routeSet) remove(r Route) bool {
	if old := s.find(r.key()); s.twins[r.key()] || old != nil && *old != r {
		return false
	}
	s.changed[r.key()] = nil
	return true
}

func (s *routeSet) list() []Route {
	if len(s.changed) == 0 {
		return s.sorted
	}
	merged, rest := make([]Route, 0, len(s.sorted)+len(s.changed)), s.sorted
	for _, key := range slices.SortedFunc(maps.Keys(s.changed), CompareRoutes) {
		i, found := slices.BinarySearchFunc(rest, key, CompareRoutes)
		merged, rest = append(merged, rest[:i]...), rest[i:]
		if found {
			rest = rest[1:]
		}
		if r := s.changed[key]; r != nil {
			merged = append(merged, *r)
		}
	}
	merged = append(merged, rest...)
	s.sorted, s.changed = merged, map[Route]*Route{}
	return merged
}
