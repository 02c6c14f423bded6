package olsr

import (
	"cmp"
	"slices"
	"time"
)

// Use says how much depends on a neighbour, and so how often it is probed.
// Traffic that stays in the switch never makes the kernel check an ARP entry.
type Use uint8

const (
	// Idle is a next hop with no traffic.
	Idle Use = iota
	// Busy carries traffic along its routes: a new MAC must be found in seconds.
	Busy
	// Steered carries a controller's traffic, which OLSR will not reroute.
	Steered
)

var probeEvery = [...]time.Duration{Idle: 30 * time.Second, Busy: time.Second, Steered: 200 * time.Millisecond}

const (
	// A neighbour is silent after maxMisses probes, retryAfter apart, go
	// unanswered: 0.75 s at most if it is Steered, which is before TCP's
	// second retransmission. With 10% loss each way that
	// happens by chance once in 86 million rounds, or half a year.
	retryAfter = 50 * time.Millisecond
	maxMisses  = 11
	// An address with no known MAC costs broadcasts, so it gets fewer tries,
	// and then pauses that grow to maxSearchPause.
	maxSearches    = 4
	maxSearchPause = 16 * time.Second
	// A silent neighbour gets such pauses too, once it has had no use for missedFor.
	missedFor = 15 * time.Second
	// broadcastEvery-th probe in a run of misses is a broadcast, to find a new MAC.
	broadcastEvery = 4
	// answersToRevive in a row end a silence, so that a bad link does not flap.
	answersToRevive = 3
)

// State is the verdict on a neighbour.
type State uint8

// The states. Only an Up neighbour may be sent to.
const (
	Resolving State = iota
	Up
	Silent
)

func (s State) String() string {
	return [...]string{Resolving: "resolving", Up: "up", Silent: "silent"}[s]
}

// A Neighbour is a wanted Hop with what is known of it.
type Neighbour struct {
	Hop
	MAC   MAC
	State State
}

type neighbour struct {
	Neighbour
	use             Use
	kernel          Resolved // as last seen, to notice a change
	misses, answers int      // in a row; a probe counts as missed until it is answered
	answered, due   time.Time
	usedAt          time.Time // when it was last probed while in use
	idleMisses      int       // in a row, while it was silent and not missed
}

// A probe is an ARP request to send. A zero MAC means broadcast.
type probe struct {
	Hop
	to MAC
}

// neighbours decides whom to probe and whom to believe. It does no I/O.
type neighbours map[Hop]*neighbour

// want sets the hops to track, and takes what the kernel has newly learnt of them.
func (ns neighbours) want(uses map[Hop]Use, kernel map[Hop]Resolved, now time.Time) {
	for hop := range ns {
		if _, ok := uses[hop]; !ok {
			delete(ns, hop)
		}
	}
	for hop, use := range uses {
		n := ns[hop]
		if n == nil {
			n = &neighbour{Neighbour: Neighbour{Hop: hop}, due: now}
			ns[hop] = n
		}
		if k := kernel[hop]; k != n.kernel {
			if k.Static || k.MAC != (MAC{}) && k.MAC != n.MAC && (n.answered.IsZero() || !n.doubts(k.MAC, now)) {
				n.MAC, n.State, n.misses, n.due = k.MAC, Up, 0, now.Add(probeEvery[use])
			} else if n.kernel.Static {
				n.due = now
			}
			n.kernel = k
		}
		if sooner := n.answered.Add(probeEvery[use]); use > n.use && sooner.Before(n.due) {
			n.due = sooner
		}
		n.use = use
	}
}

// recheck makes the neighbours on a link due. A probe also shows them our MAC.
func (ns neighbours) recheck(link int, now time.Time) {
	for _, n := range ns {
		if n.Link == link && !n.answered.IsZero() {
			n.due = now
		}
	}
}

// doubts reports whether mac must not replace one that may still answer, and then checks that one
// at once. If it has gone, the misses lead to a broadcast, whose first answer counts.
func (n *neighbour) doubts(mac MAC, now time.Time) bool {
	if n == nil || mac == n.MAC || n.State != Up || n.misses >= broadcastEvery {
		return false
	}
	if n.misses == 0 {
		n.due = now
	}
	return true
}

// heard takes an ARP packet from hop. Only an answer to us shows that the link
// works both ways; any packet shows the MAC. It reports whether that changed
// the neighbour's MAC or state.
func (ns neighbours) heard(hop Hop, mac MAC, answer bool, now time.Time) bool {
	n := ns[hop]
	if n == nil || n.kernel.Static || mac == (MAC{}) {
		return false
	}
	before := n.Neighbour
	if mac != n.MAC {
		n.MAC, n.State, n.misses, n.due = mac, Up, 0, now.Add(retryAfter)
	}
	if answer {
		if n.misses > 1 {
			n.answers = 0
		}
		if n.answers++; n.answers >= answersToRevive {
			n.State = Up
		}
		n.misses, n.idleMisses, n.answered, n.due = 0, 0, now, now.Add(probeEvery[n.use])
	}
	if soon := now.Add(retryAfter); n.State == Silent && soon.Before(n.due) {
		n.due = soon
	}
	return n.Neighbour != before
}

// step returns the probes to send now, when to step again, and whether a
// neighbour fell silent.
func (ns neighbours) step(now time.Time) (probes []probe, next time.Time, changed bool) {
	next = now.Add(probeEvery[Idle])
	for _, n := range ns {
		if n.kernel.Static {
			continue
		}
		if !n.due.After(now) {
			before := n.State
			probes = append(probes, n.probe(now))
			changed = changed || n.State != before
		}
		if n.due.Before(next) {
			next = n.due
		}
	}
	return probes, next, changed
}

func (n *neighbour) probe(now time.Time) probe {
	searching := n.MAC == MAC{}
	if n.misses >= maxMisses || searching && n.misses >= maxSearches {
		n.State = Silent
	}
	if n.use != Idle {
		n.usedAt = now
	}
	pause := retryAfter
	switch {
	case n.State != Silent:
	case searching:
		pause = min(time.Second<<min(n.misses-maxSearches, 8), maxSearchPause)
	case now.Sub(n.usedAt) > missedFor: // traffic for it would make the kernel ask, and we would hear the answer
		pause = min(time.Second<<min(n.idleMisses, 8), maxSearchPause)
		n.idleMisses++
	default:
		pause = probeEvery[Busy]
	}
	n.misses, n.due = n.misses+1, now.Add(pause)
	if n.misses%broadcastEvery == 0 {
		return probe{Hop: n.Hop}
	}
	return probe{Hop: n.Hop, to: n.MAC}
}

func (ns neighbours) list() []Neighbour {
	list := make([]Neighbour, 0, len(ns))
	for _, n := range ns {
		list = append(list, n.Neighbour)
	}
	slices.SortFunc(list, func(a, b Neighbour) int { return cmp.Or(a.Addr.Compare(b.Addr), cmp.Compare(a.Link, b.Link)) })
	return list
}
