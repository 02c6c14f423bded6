// Package neverworse plays the same traffic on two copies of an untidy mesh, one with OLSR alone and one with o2o,
// and compares them client by client.
//
// Chance is kept out by construction. OLSR has no tie on any way that the traffic takes, and a round begins only once
// both twins have those routes. The uplinks are the only bottlenecks; they give each transfer a queue, which its window cannot fill.
package neverworse

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"text/tabwriter"
	"time"

	"o2o/lab"
)

// A Mesh is a topology with a Trial.
type Mesh struct {
	Name string
	// Flaws names the kinds of untidiness that were drawn for it.
	Flaws    []string
	Topology lab.Topology
}

// Check fails for a topology on which the twins cannot be compared.
func (m Mesh) Check() error {
	t := m.Topology
	if t.Trial == nil {
		return errors.New("it has no trial, which says what to play")
	}
	if t.Routing != "" && t.Routing != lab.Speaker && t.Routing != lab.Olsrd {
		return errors.New("a trial needs the routing speaker or olsrd")
	}
	if i := slices.IndexFunc(t.Nodes, func(n lab.NodeSpec) bool { return n.Uplink != nil && !n.Uplink.Fair }); i >= 0 {
		return fmt.Errorf("the uplink of %s needs a rate and fair: true, or TCP would share it by chance", t.Nodes[i].Name)
	}
	_, err := roundWays(t)
	return err
}

// A Result is what came of a mesh.
type Result struct {
	Verdict
	// Details has each client's goodputs, and the ends of the logs, if o2o was worse or the mesh could not be played.
	Details string
}

// A Player plays meshes, any number at a time.
type Player struct {
	Programs lab.Programs
	// building lets one mesh be built at a time, which leaves a processor for those that are being measured.
	building sync.Mutex
}

// Play plays a mesh. It must be called inside a sandbox.
func (p *Player) Play(m Mesh) (r Result, err error) {
	ways, err := roundWays(m.Topology)
	if err != nil {
		return r, err
	}
	alone, o2o := &twin{topology: withoutO2O(m.Topology), ways: ways}, &twin{topology: m.Topology, ways: ways}
	stopWatch := watchStalls()
	err = p.play(alone, o2o)
	if stall := stopWatch(); stall > speakEvery {
		r.Details = fmt.Sprintf("The machine is too busy for a fair comparison: the lab itself stood still for %s.\n", stall.Round(time.Millisecond))
	}
	if err == nil {
		var clients []pair
		for i, c := range o2o.clients {
			clients = append(clients, pair{c.Host, alone.clients[i].record, c.record})
		}
		if r.Verdict = judge(clients); len(r.Findings) > 0 {
			r.Details += goodputs(clients)
		}
	}
	if o2o.Lab != nil && (err != nil || len(r.Findings) > 0) {
		r.Details += o2o.LogsOf("o2o", 12)
	}
	return r, errors.Join(err, alone.close(), o2o.close())
}

// watchStalls notes the longest time for which this process did not run, until stop.
func watchStalls() (stop func() time.Duration) {
	const every = 20 * time.Millisecond
	result := make(chan time.Duration)
	go func() {
		for longest := time.Duration(0); ; {
			began := time.Now()
			select {
			case <-time.After(every):
				longest = max(longest, time.Since(began)-every)
			case result <- longest:
				return
			}
		}
	}()
	return func() time.Duration { return <-result }
}

// play takes the twins through each step together, so that the machine is equally busy for both.
func (p *Player) play(alone, o2o *twin) error {
	p.building.Lock()
	err := errors.Join(o2o.start(p.Programs), alone.start(p.Programs))
	p.building.Unlock()
	for _, step := range []func(*twin) error{
		func(w *twin) error {
			if err := w.WaitReady(patience); err != nil || w == alone {
				return err
			}
			return w.startControllers()
		},
		func(w *twin) error { return w.settle(0) },
		func(w *twin) error { return w.play(0) },
		(*twin).disturb,
		func(w *twin) error { return w.play(1) },
	} {
		if err != nil {
			break
		}
		err = together([]*twin{alone, o2o}, step)
	}
	return err
}

func goodputs(clients []pair) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "CLIENT\tROUND\tOLSR ALONE\tO2O")
	for round := range rounds {
		for _, p := range clients {
			fmt.Fprintf(w, "%s\t%d\t%s\t%s\n", p.name, round+1, p.alone.describe(round), p.o2o.describe(round))
		}
	}
	_ = w.Flush() // a strings.Builder does not fail
	return b.String()
}
