package mesh

import (
	"math"
	"slices"
)

// A Detour is another way that a stream could take.
type Detour struct {
	Steps []Step
	// Take moves the stream there. It must be called before anything else changes.
	Take func()
}

// Approach returns the links by which OLSR takes packets from one router, which may be None, to another.
func (v *View) Approach(from, to Node) []Step {
	if from == None || from == to {
		return nil
	}
	return v.Trace(v.To(to), from, nil).Steps
}

// AroundGateways returns a metric by which no way passes a gateway, unless that is its end.
func (v *View) AroundGateways(end Node, metric Metric) Metric {
	return func(s Step, etx float64) float64 {
		if s.To != end && v.IsGateway(s.To) {
			return math.Inf(1)
		}
		return metric(s, etx)
	}
}

// Burden returns how many frail routers may have to relay a packet.
func (v *View) Burden(o Outcome) (frail int) {
	for _, n := range o.Visits {
		if v.frail[n] && !slices.Contains(o.Ends, n) && len(o.Steps) > 0 && n != o.Steps[0].From {
			frail++
		}
	}
	return frail
}

// Price returns the ETX of a way, with FrailETX for each frail router.
func (v *View) Price(o Outcome) float64 { return o.Cost + FrailETX*float64(v.Burden(o)) }

// Way traces a packet from a router with a sure way, once the tree's rules are in place.
func (t *Tree) Way(from Node) Outcome { return t.view.Trace(t.routes, from, t.rule) }
