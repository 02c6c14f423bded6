// Package uplink tracks a gateway's uplink by pings, as mwan3 does.
package uplink

import (
	"time"

	of "o2o/ovs/openflow"
)

const (
	probeEvery = 500 * time.Millisecond
	// retryEvery fits minMisses into downAfter.
	retryEvery = 200 * time.Millisecond
	downAfter  = 2 * time.Second
	// minMisses in a row come once in months on an uplink that loses 5% each way. They
	// also keep a router that has stood still for downAfter from blaming its uplink.
	minMisses = 7
	// An uplink that was down is up once it has answered for upAfter, with no pause of maxPause.
	upAfter  = 5 * time.Second
	maxPause = 1200 * time.Millisecond
)

// A verdict is the state of the uplink, from the times of probes and answers. A late answer counts too.
type verdict struct {
	state       of.UplinkState
	heard       time.Time // the latest answer, or the start
	steadySince time.Time
	probed      time.Time
	misses      int // rounds of probes since heard
}

func (v *verdict) answered(now time.Time) {
	if v.steadySince.IsZero() || now.Sub(v.heard) >= maxPause {
		v.steadySince = now
	}
	v.heard, v.misses = now, 0
	if v.state == of.UplinkUntracked || now.Sub(v.steadySince) >= upAfter {
		v.state = of.UplinkUp
	}
}

// next is when step has something to do.
func (v *verdict) next() time.Time {
	if v.misses > 0 && v.misses <= minMisses {
		return v.probed.Add(retryEvery)
	}
	if v.misses > 0 && v.state != of.UplinkDown {
		return v.heard.Add(downAfter)
	}
	return v.probed.Add(probeEvery)
}

// step reports whether a round of probes is due.
func (v *verdict) step(now time.Time) bool {
	if now.Before(v.next()) {
		return false
	}
	if v.misses >= minMisses && now.Sub(v.heard) >= downAfter {
		v.state = of.UplinkDown
	}
	v.probed = now
	v.misses++
	return true
}
