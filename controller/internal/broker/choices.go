package broker

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"o2o/controller/api"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	"o2o/request"
)

// choices gives the cost of a link for each path choice. A good, empty link should cost about 1.
var choices = map[request.Choice]func(link) float64{
	request.FewestHops:  func(l link) float64 { return 1 + min(l.etx, 100)/10_000 },
	request.LowestETX:   func(l link) float64 { return l.etx },
	request.FewestFlows: func(l link) float64 { return l.etx + 100*float64(l.flows()) },
	request.LeastLoad:   func(l link) float64 { return l.etx + 20*l.load() },
}

func checkChoice(c request.Choice) error {
	if choices[c] == nil {
		return fmt.Errorf("path choice %.40q must be one of %s", c, slices.Sorted(maps.Keys(choices)))
	}
	return nil
}

// nominalCapacity stands in for a link's that is not known, in bit/s.
const nominalCapacity = 10e6

// A link is one direction of a link, as it would be without the request that is being planned.
type link struct {
	step   mesh.Step
	etx    float64
	others *traffic
}

// flows counts the streams that carry traffic, and the requests whether they do or not.
func (l link) flows() int {
	t := l.others.gather()
	return t.load.Flows(l.step) + t.uncounted[l.step]
}

// load returns the part of the link, or of a radio at either end, that is taken or has been asked for.
func (l link) load() float64 {
	t := l.others.gather()
	capacity := cmp.Or(t.load.Capacity(l.step), nominalCapacity)
	return max(t.load.Fullness(l.step), (t.load.Rate(l.step)+t.unused[l.step])/capacity)
}

// traffic is all but one request's. It is added up only for a choice that asks.
type traffic struct {
	job       *job
	load      *monitor.Load
	own       *monitor.Carried
	uncounted map[mesh.Step]int     // requests that the load does not have
	unused    map[mesh.Step]float64 // what requests expect beyond their rates
}

func (t *traffic) metric(s mesh.Step, etx float64) float64 {
	return choices[t.job.Choice](link{s, etx, t})
}

func (t *traffic) gather() *traffic {
	if t.load != nil {
		return t
	}
	b := t.job.broker
	t.load, t.uncounted, t.unused = b.engine.Monitor.Load(), map[mesh.Step]int{}, map[mesh.Step]float64{}
	carried := map[*monitor.Gauge]*monitor.Carried{}
	for _, c := range t.load.Streams {
		if c.Way.Kind == api.Requested {
			carried[c.Gauge] = c
		}
	}
	t.own = carried[t.job.gauge()]
	if t.own != nil {
		t.load.Move(t.own, nil)
	}
	for _, j := range b.jobs {
		if j == t.job || !j.hasRules {
			continue
		}
		for _, s := range b.engine.View().Steps(j.route.links) {
			t.unused[s] += max(0, float64(j.Rate)-j.gauge().Rate())
			if carried[j.gauge()] == nil {
				t.uncounted[s]++
			}
		}
	}
	return t
}

// restore puts the request back into the load, on the way that it now has, for those that are planned next.
func (t *traffic) restore() {
	if t.own != nil {
		t.load.Move(t.own, t.own.Gauge.Stream.Way().Steps)
	}
}
