package uplink

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	of "o2o/ovs/openflow"
)

type change struct {
	at    time.Duration
	state of.UplinkState
}

// play runs a verdict against an uplink that answers the probes for which works is true.
func play(span, roundTrip time.Duration, works func(at time.Duration) bool) (changes []change, probes int) {
	start := time.Unix(1000, 0)
	v := verdict{heard: start}
	var answers []time.Time
	for now, state := start, v.state; now.Sub(start) < span; {
		if v.step(now) {
			if probes++; works(now.Sub(start)) {
				answers = append(answers, now.Add(roundTrip))
			}
		} else if now = v.next(); len(answers) > 0 && !answers[0].After(now) {
			now, answers = answers[0], answers[1:]
			v.answered(now)
		}
		if v.state != state {
			state, changes = v.state, append(changes, change{now.Sub(start), v.state})
		}
	}
	return changes, probes
}

func TestOutageIsFoundInTwoSecondsAndLeftAfterFive(t *testing.T) {
	const roundTrip = 20 * time.Millisecond
	for cut := 10 * time.Second; cut < 11*time.Second; cut += 70 * time.Millisecond {
		got, _ := play(time.Minute, roundTrip, func(at time.Duration) bool { return at < cut || at > 30*time.Second })
		if len(got) != 3 || got[0] != (change{roundTrip, of.UplinkUp}) || got[1].state != of.UplinkDown || got[1].at > cut+2*time.Second+roundTrip ||
			got[2].at < 35*time.Second || got[2].at > 36100*time.Millisecond {
			t.Errorf("cut at %s: %v", cut, got)
		}
	}
}

func TestStatesOfUplinks(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	up, down := of.UplinkUp, of.UplinkDown
	for name, c := range map[string]struct {
		roundTrip time.Duration
		works     func(time.Duration) bool
		want      []of.UplinkState
	}{
		"5% lost each way":          {20 * time.Millisecond, func(time.Duration) bool { return rng.Float64() < 0.95*0.95 }, []of.UplinkState{up}},
		"a satellite":               {1500 * time.Millisecond, func(time.Duration) bool { return true }, []of.UplinkState{up}},
		"dead from the start":       {0, func(time.Duration) bool { return false }, []of.UplinkState{down}},
		"back for 3 s in every ten": {time.Millisecond, func(at time.Duration) bool { return at%(10*time.Second) < 3*time.Second }, []of.UplinkState{up, down}},
	} {
		got, probes := play(24*time.Hour, c.roundTrip, c.works)
		if !slices.EqualFunc(got, c.want, func(c change, s of.UplinkState) bool { return c.state == s }) || probes > 3*24*3600 {
			t.Errorf("%s: %d probes and %d changes, first %v", name, probes, len(got), got[:min(len(got), 4)])
		}
	}
}

func TestStandstillIsNoOutage(t *testing.T) {
	var v verdict
	now := time.Unix(1000, 0)
	v.answered(now)
	if !v.step(now.Add(time.Minute)) || v.state != of.UplinkUp {
		t.Errorf("after a minute without a probe: %+v", v)
	}
}
