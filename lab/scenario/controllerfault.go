package scenario

import (
	"fmt"
	"time"

	"o2o/lab"
)

// A phase is one state of the controller.
type phase struct {
	name   string
	cause  func(lab.Controller) error
	lasts  time.Duration
	within time.Duration // in which a connection opened at its start must be up
	paper  string        // what became of the goodput there
}

func controllerPhases() []phase {
	// A SYN and its answer queue behind the bulk flows for up to 50 ms.
	const atOnce = 200 * time.Millisecond
	return []phase{
		{"killed", lab.Controller.Kill, 4 * time.Second, atOnce, "50%"},
		{"restarted", lab.Controller.Start, 4 * time.Second, atOnce, "50% for about 10 s"},
		// Until the agents give the controller up, the first on the way holds the SYN for 500 ms.
		{"frozen", lab.Controller.Freeze, 5 * time.Second, 500*time.Millisecond + atOnce, ""},
		{"thawed", lab.Controller.Thaw, 4 * time.Second, atOnce, ""},
	}
}

// outage is what one run of the controller's outages measured.
type outage struct {
	total   float64         // Mbit/s before them
	kept    []float64       // in each phase, the smaller of the flows' shares of their earlier goodput, in percent
	connect []time.Duration // in each phase
	broken  int
	plot    panel
}

func outageStory(r *run) (o outage, err error) {
	if err := r.flood(2); err != nil {
		return o, err
	}
	for range 2 { // these stay quiet to the end, one through each gateway
		if _, err := r.dial(); err != nil {
			return o, err
		}
	}
	before := watch(rampUp, 3*time.Second)
	o.total = r.total(before)
	r.say("two flows, by %s and %s: %.1f Mbit/s", r.floods[0].Gateway.Name, r.floods[1].Gateway.Name, o.total)
	for _, p := range controllerPhases() {
		during := span{from: time.Now()}
		if !r.alone {
			r.mark(p.name)
			if err := p.cause(r.controller); err != nil {
				return o, err
			}
		}
		s, err := r.dial()
		if err != nil {
			return o, err
		}
		during.to = watch(0, p.lasts-time.Since(during.from)).to
		if !r.alone && (p.name == "restarted" || p.name == "thawed") {
			if err := r.controller.WaitReady(patience); err != nil {
				return o, err
			}
			during.to = time.Now()
		}
		kept := 100.0
		if r.alone { // its two flows take from each other, and only their sum is steady
			kept = 100 * r.total(during) / o.total
		} else {
			for _, f := range r.floods {
				kept = min(kept, 100*float64(f.Goodput(during.from, during.to))/float64(max(1, f.Goodput(before.from, before.to))))
			}
		}
		o.kept, o.connect = append(o.kept, kept), append(o.connect, s.Connect)
		r.say("%s: %.1f Mbit/s; a new connection took %s", r.state(p), r.total(during), s.Connect.Round(time.Millisecond))
	}
	o.plot = r.panel()
	for _, s := range r.streams {
		if err := s.Probe(3 * time.Second); err != nil {
			r.say("%v", err)
			o.broken++
		}
	}
	r.say("%d of %d connections still work", len(r.streams)-o.broken, len(r.streams))
	return o, nil
}

func (r *run) state(p phase) string {
	if r.alone {
		return fmt.Sprintf("the next %s", p.lasts)
	}
	return "controller " + p.name
}

func controllerFault(t *trial) error {
	t.say(sixRoutersMap)
	t.say("Two TCP flows and two quiet connections run through NAT, which resets any that changes gateway.")
	alone, o2o, err := compare(t, twoUplinks(true), outageStory)
	if err != nil {
		return err
	}
	t.plot = plot{"Controller fault: two TCP flows through NAT", []panel{alone.plot, o2o.plot}}
	t.gain("before: goodput", alone.total, o2o.total, 1.9, "2 times")
	for i, p := range controllerPhases() {
		t.atLeast(p.name+": goodput kept", o2o.kept[i], 95, "%")
		t.beside(alone.kept[i], p.paper)
		t.atMost(p.name+": a new connection is up", o2o.connect[i].Seconds(), p.within.Seconds(), "s")
		t.beside(alone.connect[i].Seconds(), "")
	}
	t.atMost("broken by the end", float64(o2o.broken), 0, "connections")
	t.beside(float64(alone.broken), "no NAT")
	return nil
}
