package shape

import (
	"math/bits"
	"time"
)

// All data queues of all radios share the room for a number of packets.
const (
	// The userspace datapath sends to every radio through one socket. When about 90 full frames
	// of it wait in queues it drops all others, of every class. So data gets less room than that.
	userspaceRoom = 76
	// A frame is charged to that socket with an overhead, rounded up to a power of two. For 1,500 bytes, that is one place.
	frameOverhead, socketPlace = 384, 2048
	// kernelRoom is about 5 MB. Any user can fill every queue, by setting its DSCP.
	kernelRoom = 2048

	// usedFor is how long a queue keeps its share of the room after its last packet.
	usedFor = 10 * time.Second
	// longestTurn, in frames, bounds a queue's claim.
	longestTurn = 8
	// standbyPart of the room is the most that an unused queue may take, until its use is noticed.
	standbyPart = 6
)

// A usage is what was last seen of a queue.
type usage struct {
	counters
	usedAt time.Time
}

// A plan is the tree for one radio, and how its present queues are used.
type plan struct {
	radio Radio
	tree  tree
	usage map[uint16]usage
}

// A claimant is a data queue. Its claim is the length of its turn, since one that runs empty in its turn
// loses the rest of it.
type claimant struct {
	*class
	claim, held uint32
	standby     uint32 // its limit while it is unused, and its least
}

// ration shortens the data queues, if they do not all fit in the room, and reports whether that is so.
// Those in use share the room, but for what one more would take. The queue for unmarked traffic always
// counts as in use, and counts double.
func (w Wanted) ration(plans []plan, now time.Time) bool {
	var all, used, unused []*claimant
	var wanted, waiting uint32 // in packets
	room := w.room(plans)
	for _, p := range plans {
		for id, u := range p.usage {
			if isData(id) { // also in classes that are draining
				waiting += u.held
			}
		}
		for i, c := range p.tree.classes {
			if !isData(c.id) {
				continue
			}
			u := p.usage[c.id]
			q := &claimant{class: &p.tree.classes[i], claim: min(c.quantum/p.tree.frame, longestTurn), held: u.held}
			switch {
			case c.id == p.tree.unmarked:
				q.claim, used = 2*q.claim, append(used, q)
			case now.Sub(u.usedAt) < usedFor:
				used = append(used, q)
			default:
				unused = append(unused, q)
			}
			all, wanted = append(all, q), wanted+c.limit
		}
	}
	if wanted <= room {
		return false
	}
	for i, share := range divide(room, all) {
		all[i].standby = min(share, max(1, room/standbyPart))
	}
	reserve := uint32(0)
	for _, q := range unused {
		q.limit, reserve = q.standby, max(reserve, q.standby)
	}
	taken := reserve + waiting
	for i, share := range divide(room-reserve, used) {
		q := used[i]
		q.limit = max(share, q.standby)
		taken += q.limit - min(q.limit, q.held)
	}
	// A FIFO that is shortened sheds packets only as fast as it sends. Until it has, the others cannot grow.
	for _, q := range used {
		cut := min(taken-min(taken, room), q.limit-min(q.limit, max(q.held, q.standby)))
		q.limit, taken = q.limit-cut, taken-cut
	}
	return true
}

func (w Wanted) room(plans []plan) uint32 {
	if !w.Userspace {
		return kernelRoom
	}
	places := uint32(1)
	for _, p := range plans {
		places = max(places, 1<<bits.Len32(p.tree.frame+frameOverhead-1)/socketPlace)
	}
	return max(1, userspaceRoom/places)
}

// divide gives each queue two packets, or one if room is that short, and the rest by claim. None gets more than its limit.
func divide(room uint32, queues []*claimant) []uint32 {
	count, claims := uint32(len(queues)), uint32(0)
	for _, q := range queues {
		claims += q.claim
	}
	least := min(max(room/count, 1), 2)
	spare := room - min(room, least*count)
	shares := make([]uint32, count)
	for i, q := range queues {
		shares[i] = min(q.limit, least+spare*q.claim/claims)
	}
	return shares
}
