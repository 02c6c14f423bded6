package scenario

import (
	"errors"
	"time"

	"o2o/lab"
)

const (
	uplinkRate = 4 * lab.Mbit
	// rampUp is how long TCP gets to find its rate before that is measured.
	rampUp = time.Second
)

const sixRoutersMap = `The mesh. OLSR sends all of pc's traffic through gw1; the controller runs on r3.

         pc --- r1 --- r2 --- gw1 --- Internet
                |      |                 |
                r3 --- r4 --- gw2 -------+
`

// A setup is one variant of the six-router mesh.
type setup struct {
	gw1, gw2 lab.Uplink
	legacy   string // a router that runs OLSR alone in either case
	config   string // of the controller
}

func twoUplinks(nat bool) setup {
	uplink := lab.Uplink{Rate: uplinkRate, NAT: nat}
	return setup{gw1: uplink, gw2: uplink, config: lab.SixRouters(lab.Hybrid, uplink, uplink).Balanced()}
}

// A run is a mesh with o2o and its controller, or with OLSR alone.
type run struct {
	*lab.Lab
	trial      *trial
	alone      bool
	controller lab.Controller
	began      time.Time
	streams    []*lab.Stream
	floods     []*lab.Stream
	events     []event
}

// compare plays the same story with OLSR alone and then with o2o, each in a mesh of its own.
func compare[T any](t *trial, s setup, story func(*run) (T, error)) (alone, o2o T, err error) {
	if alone, err = perform(t, s, true, story); err == nil {
		o2o, err = perform(t, s, false, story)
	}
	return alone, o2o, err
}

func perform[T any](t *trial, s setup, alone bool, story func(*run) (T, error)) (result T, err error) {
	r, kind := &run{trial: t, alone: alone}, lab.Hybrid
	if alone {
		kind = lab.Legacy
	}
	t.say("  %s:", r.name())
	topology := lab.SixRouters(kind, s.gw1, s.gw2)
	for i, n := range topology.Nodes {
		if n.Name == s.legacy {
			topology.Nodes[i].Kind = lab.Legacy
		}
	}
	if r.Lab, err = lab.Start(topology, t.programs); err != nil {
		return result, err
	}
	if err = r.prepare(s.config); err == nil {
		result, err = story(r)
	}
	for _, stream := range r.streams {
		stream.Close()
	}
	if err != nil {
		t.say("The logs end:\n%s", r.Logs(8))
	}
	return result, errors.Join(err, r.Close())
}

func (r *run) name() string {
	if r.alone {
		return "OLSR alone"
	}
	return "o2o"
}

func (r *run) prepare(config string) error {
	err := r.WaitReady(patience)
	if err == nil && !r.alone {
		if r.controller, err = r.Node("r3").StartController(config); err == nil {
			err = r.controller.WaitReady(patience)
		}
	}
	r.began = time.Now()
	return err
}

func (r *run) say(format string, args ...any) { r.trial.say("    "+format, args...) }

// mark notes an event for the plot, and returns its time.
func (r *run) mark(label string) time.Time {
	r.events = append(r.events, event{time.Since(r.began), label})
	return time.Now()
}

// dial opens a connection from pc to a server that has not been used yet.
func (r *run) dial() (*lab.Stream, error) {
	server, err := r.NewServer()
	if err != nil {
		return nil, err
	}
	s, err := r.Node("pc").Dial(server)
	if err == nil {
		r.streams = append(r.streams, s)
	}
	return s, err
}

// flood starts more bulk TCP flows.
func (r *run) flood(count int) error {
	for range count {
		s, err := r.dial()
		if err != nil {
			return err
		}
		s.Flood()
		r.floods = append(r.floods, s)
	}
	return nil
}

// A span is a stretch of time that has been measured.
type span struct{ from, to time.Time }

// watch lets the flows run, and returns all of that time but the first of it.
func watch(first, rest time.Duration) span {
	from := time.Now().Add(first)
	time.Sleep(first + rest)
	return span{from, from.Add(rest)}
}

func megabits(r lab.Rate) float64 { return float64(r) / float64(lab.Mbit) }

// total returns the goodput of all bulk flows in Mbit/s.
func (r *run) total(s span) (sum float64) {
	for _, f := range r.floods {
		sum += megabits(f.Goodput(s.from, s.to))
	}
	return sum
}

// panel returns the run so far as a plot.
func (r *run) panel() panel {
	p := panel{title: r.name(), events: r.events}
	for _, f := range r.floods {
		var rates []float64
		for from := r.began; time.Since(from) >= plotStep; from = from.Add(plotStep) {
			rates = append(rates, megabits(f.Goodput(from, from.Add(plotStep))))
		}
		p.flows = append(p.flows, rates)
	}
	return p
}
