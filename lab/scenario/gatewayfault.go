package scenario

import (
	"errors"
	"time"

	"o2o/controller/api"
	"o2o/lab"
)

const (
	longestGap = 2 * time.Second
	// smoothGap is the longest gap of a TCP flow that has met nothing worse than a full queue: one timeout.
	smoothGap = 500 * time.Millisecond
)

// farFault is what one run of the paper's experiment measured.
type farFault struct {
	gaps     [2]time.Duration // of the flows, from the fault to the end
	returned float64          // Mbit/s once the gateway is back
	plot     panel
}

func farFaultStory(r *run) (f farFault, err error) {
	if err := r.flood(2); err != nil {
		return f, err
	}
	r.say("two flows: %.1f Mbit/s", r.total(watch(rampUp, 2*time.Second)))
	off := r.mark("gw2 off")
	if err := r.Node("gw2").SetRadio(0, false); err != nil {
		return f, err
	}
	r.say("gw2's radio is off: %.1f Mbit/s", r.total(watch(3*time.Second, 2*time.Second)))
	r.mark("gw2 on")
	if err := r.Node("gw2").SetRadio(0, true); err != nil {
		return f, err
	}
	if !r.alone {
		if err := r.controller.WaitStatus(patience, "a flow on each gateway again", func(s api.Status) bool {
			return len(s.Gateways) == 2 && s.Gateways[0].Flows == 1 && s.Gateways[1].Flows == 1
		}); err != nil {
			return f, err
		}
	}
	back := watch(rampUp, 3*time.Second)
	f.returned, f.plot = r.total(back), r.panel()
	for i, s := range r.floods {
		f.gaps[i] = s.LongestGap(off, back.to)
	}
	r.say("gw2 is back: %.1f Mbit/s; the flows' longest gaps were %.2f and %.2f s", f.returned, f.gaps[0].Seconds(), f.gaps[1].Seconds())
	return f, nil
}

// nearFaultStory runs two ping streams, which unlike TCP can outlive a change of NAT address.
func nearFaultStory(r *run) (results [2]lab.PingResult, err error) {
	var pings []*lab.Ping
	flowing := func() (err error) {
		for _, p := range pings {
			err = errors.Join(err, p.WaitReplies(100, patience))
		}
		return err
	}
	defer func() {
		for i, p := range pings {
			results[i] = p.Stop()
			r.say("stream %d: %s", i+1, results[i])
		}
	}()
	for range results {
		server, err := r.NewServer()
		if err != nil {
			return results, err
		}
		p, err := r.Node("pc").StartPing(server, 10*time.Millisecond)
		if err != nil {
			return results, err
		}
		pings = append(pings, p)
		if err := p.WaitReplies(1, patience); err != nil {
			return results, err
		}
	}
	if err := errors.Join(flowing(), r.Node("gw1").SetRadio(0, false)); err != nil {
		return results, err
	}
	r.say("gw1's radio is off")
	return results, flowing()
}

func gatewayFault(t *trial) error {
	t.say(sixRoutersMap)
	t.say("As in the paper: no NAT, two TCP flows, and gw2 fails and returns. OLSR alone does not use gw2.")
	paper := twoUplinks(false)
	paper.config += "nat: false"
	alone, o2o, err := compare(t, paper, farFaultStory)
	if err != nil {
		return err
	}
	t.plot = plot{"Gateway fault: two TCP flows, no NAT", []panel{alone.plot, o2o.plot}}
	t.atMost("gw2 fails: longest gap of its flow", o2o.gaps[1].Seconds(), longestGap.Seconds(), "s")
	t.beside(alone.gaps[1].Seconds(), "about 10 s")
	t.atMost("gw2 fails: longest gap of the other flow", o2o.gaps[0].Seconds(), smoothGap.Seconds(), "s")
	t.beside(alone.gaps[0].Seconds(), "its rules are flushed")
	t.gain("gw2 is back: goodput", alone.returned, o2o.returned, 1.9, "2 times")

	t.say("With NAT and two ping streams, gw1 fails: the gateway that OLSR uses too.")
	pingsAlone, pings, err := compare(t, twoUplinks(true), nearFaultStory)
	if err != nil {
		return err
	}
	t.atMost("gw1 fails: longest gap of its stream", pings[0].LongestGap.Seconds(), longestGap.Seconds(), "s")
	t.beside(pingsAlone[0].LongestGap.Seconds(), "")
	t.atMost("gw1 fails: loss of the other stream", float64(pings[1].Lost), 0, "pings")
	t.beside(float64(pingsAlone[1].Lost), "")
	return nil
}
