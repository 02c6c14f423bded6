package islandtest

import (
	"math"
	"slices"
	"time"
)

// A load says how a packet meets a link that is full.
type load uint8

const (
	single   load = iota // it is lost by chance
	constant             // it stands for a tick's traffic, and shrinks
	elastic              // it stands for a tick of a download, which takes its fair share of what is left
)

// A pipe is one direction of a link or an uplink.
type pipe struct {
	capacity float64 // bit/s; 0 for no limit
	// Constant traffic: the bytes offered in the tick that is counted, and the rate that they came to in the last.
	counted       time.Time
	offered, rate float64
}

// loaded returns the constant traffic that a pipe has lately been offered, in bit/s.
func (s *Sim) loaded(p *pipe) float64 {
	if passed := s.Now.Sub(p.counted); passed >= s.Step {
		p.rate, p.offered, p.counted = 8*p.offered/passed.Seconds(), 0, s.Now
	}
	return p.rate
}

// pass takes a packet through a pipe, and reports whether anything comes out.
func (s *Sim) pass(p *pipe, h *hop) bool {
	if p.capacity == 0 || h.bulk == elastic {
		return true
	}
	share := min(1, p.capacity/s.loaded(p))
	if h.bulk == single {
		return share == 1 || s.luck.Float64() < share
	}
	p.offered += h.bytes
	h.bytes *= share
	return true
}

// share gives each download its max-min fair rate on the way that its last reply took.
func (s *Sim) share() {
	type download struct {
		*Flow
		pipes []*pipe
	}
	var open []download
	left, users := map[*pipe]float64{}, map[*pipe]float64{}
	for _, f := range s.flows {
		if f.speed = 0; f.Demand == 0 || !f.Alive() || f.Reply.End() < 0 {
			continue
		}
		d := download{Flow: f}
		if s.mesh.Owner(f.Dst) < 0 {
			u := &s.Routers[f.Reply.Deliveries[0].Path[0]].Uplink
			u.down.capacity, d.pipes = u.Capacity, append(d.pipes, &u.down)
		}
		for _, l := range f.Reply.Crossed {
			d.pipes = append(d.pipes, &s.links[l].pipe)
		}
		d.pipes = slices.DeleteFunc(d.pipes, func(p *pipe) bool { return p.capacity == 0 })
		for _, p := range d.pipes {
			left[p], users[p] = max(0, p.capacity-s.loaded(p)), users[p]+1
		}
		open = append(open, d)
	}
	for len(open) > 0 {
		slowest, least := 0, math.Inf(1)
		for i, d := range open {
			speed := d.Demand
			for _, p := range d.pipes {
				speed = min(speed, left[p]/users[p])
			}
			if speed < least {
				slowest, least = i, speed
			}
		}
		for _, p := range open[slowest].pipes {
			left[p], users[p] = left[p]-least, users[p]-1
		}
		open[slowest].speed = least
		open = slices.Delete(open, slowest, slowest+1)
	}
}
