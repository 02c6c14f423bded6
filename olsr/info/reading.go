package info

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
)

// A reading converts one document's values. It keeps the first fault, and notes what it drops or changes.
type reading struct {
	// live says that a daemon has just sent the document, so that a missing part is a fault.
	live bool

	err     error
	remarks []string
	counts  map[change]int
}

// A change is a way in which a graph differs from its document.
type change string

const (
	brokenLink   change = "links dropped for a cost that is infinite, 4096 or more, or not above 0"
	downLink     change = "links dropped for the status down"
	oneWayLink   change = "links dropped because only one end lists them"
	selfLink     change = "links dropped because they end where they begin"
	rescaled     change = "costs taken as 1024ths of an ETX"
	foreignNet   change = "networks dropped because they are not IPv4"
	sharedAlias  change = "addresses that two routers claim, of which the lower keeps them"
	unreadGraphs change = "further graphs of the collection that are not read"
)

func (r *reading) count(c change) {
	if r.counts == nil {
		r.counts = map[change]int{}
	}
	r.counts[c]++
}

func (r *reading) notes() []string {
	notes := r.remarks
	for _, c := range slices.Sorted(maps.Keys(r.counts)) {
		notes = append(notes, fmt.Sprintf("%s: %d", c, r.counts[c]))
	}
	return notes
}

func (r *reading) fail(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
	}
}

func (r *reading) addr(name, text string) netip.Addr {
	a, ok := parseIPv4(text)
	if !ok {
		r.fail("%s %.50q: must be an IPv4 address", name, text)
	}
	return a
}

func (r *reading) number(name string, n *float64) float64 {
	if n == nil {
		r.fail("%s is missing", name)
		return 0
	}
	return *n
}

func parseIPv4(text string) (netip.Addr, bool) {
	a, err := netip.ParseAddr(text)
	return a, err == nil && a.Is4()
}
