package scenario

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"o2o/lab"
)

const (
	leipzigRow  = "leipzig"
	leipzigCuts = 50
	// cutsAtOnce are made together, each on the path of one stream and of none of the others. One by one they would take an hour.
	cutsAtOnce = 17
	// cityPatience allows for hundreds of routers at olsrd's default timers on a small machine.
	cityPatience = 3 * time.Minute
)

func loadLeipzig(data string) (lab.Topology, error) {
	if data == "" {
		return lab.Topology{}, errors.New("the row leipzig needs --data, a folder with leipzig.json")
	}
	return lab.Load(filepath.Join(data, "leipzig.json"), lab.Import{Legacy: 0.5, Seed: 1})
}

// A cut is a link on the path of a stream.
type cut struct {
	from, to, near, far *lab.Node
	path                []*lab.Node
	o2o, alone          time.Duration
}

func (c *cut) crosses(path []*lab.Node) bool {
	i, j := slices.Index(path, c.near), slices.Index(path, c.far)
	return i >= 0 && j >= 0 && (i-j == 1 || j-i == 1)
}

// A city is a large mesh in which links are cut at random.
type city struct {
	*lab.Lab
	links   []lab.Link
	routers map[netip.Addr]*lab.Node
	timers  timers
}

// randomCuts makes the same cuts twice in one lab: with the agents, and after they have stopped, which leaves plain OLSR routers.
func randomCuts(t *trial, topology lab.Topology, with timers, count int) (err error) {
	topology.Hello, topology.Validity, topology.TC = with.hello, with.validity, with.tc
	delete(topology.Options, "controller")
	t.say("%d random cuts of used links, in a mesh of %d routers. Half are hybrid, and there is no controller.", count, len(topology.Nodes))
	c := city{links: topology.Links, routers: map[netip.Addr]*lab.Node{}, timers: with}
	if c.Lab, err = lab.Start(topology, t.programs); err != nil {
		return err
	}
	defer func() {
		for _, n := range c.Nodes { // routers that see the others go would keep the machine too busy to end them in time
			_ = n.Routing.Signal(syscall.SIGKILL)
		}
		err = errors.Join(err, c.Close())
	}()
	for _, n := range c.Nodes {
		for _, r := range n.Radios {
			c.routers[r.Address.Addr()] = n
		}
	}
	if err := c.WaitReady(cityPatience); err != nil {
		return err
	}
	time.Sleep(2 * with.tc) // the first routes are not yet the shortest
	var batches [][]*cut
	for rng, left := rand.New(rand.NewPCG(1, 0)), count; left > 0; left -= len(batches[len(batches)-1]) {
		if batches = append(batches, c.draw(rng, min(left, cutsAtOnce))); len(batches[len(batches)-1]) == 0 {
			return errors.New("the mesh has no used link with a way round it")
		}
	}
	for _, alone := range []bool{false, true} {
		for _, n := range c.Nodes {
			if alone && n.Agent != nil {
				if err := n.Agent.Stop(); err != nil {
					return err
				}
			}
		}
		for _, batch := range batches {
			t.say("  %d cuts, %s", len(batch), map[bool]string{false: "with o2o", true: "with OLSR alone"}[alone])
			if err := c.play(batch, alone); err != nil {
				return err
			}
		}
	}
	judgeCuts(t, slices.Concat(batches...), with)
	return nil
}

// path follows the kernels' routes. It returns nil if they do not lead there.
func (c city) path(from, to *lab.Node) []*lab.Node {
	path := []*lab.Node{from}
	for from != to {
		via, _ := nextHop(from, to.Addr())
		if from = c.routers[via]; from == nil || slices.Contains(path, from) {
			return nil
		}
		path = append(path, from)
	}
	return path
}

// draw picks pairs of routers and a link on the path of each, so that the mesh stays in one piece.
func (c city) draw(rng *rand.Rand, count int) (batch []*cut) {
	links, whole := c.links, func(links []lab.Link) int { return len(reachable(c.links[0].A, links)) }
	for tries := 0; len(batch) < count && tries < 200*count; tries++ {
		path := c.path(c.Nodes[rng.IntN(len(c.Nodes))], c.Nodes[rng.IntN(len(c.Nodes))])
		if len(path) < 2 {
			continue
		}
		i := rng.IntN(len(path) - 1)
		next := &cut{from: path[0], to: path[len(path)-1], near: path[i], far: path[i+1], path: path}
		if slices.ContainsFunc(batch, func(other *cut) bool { return other.crosses(path) || next.crosses(other.path) }) {
			continue
		}
		left := slices.DeleteFunc(slices.Clone(links), func(l lab.Link) bool { return next.crosses([]*lab.Node{c.Node(l.A), c.Node(l.B)}) })
		if whole(left) == whole(links) {
			links, batch = left, append(batch, next)
		}
	}
	return batch
}

func (c city) play(batch []*cut, alone bool) (err error) {
	flows, dead := make([]udpFlow, len(batch)), make([]lab.Link, len(batch))
	for i, x := range batch {
		dead[i] = lab.Link{A: x.near.Name, B: x.far.Name, Loss: 100}
		if flows[i], err = startUDPFlow(x.from, x.to, uint16(5000+i), 100); err != nil {
			return err
		}
		defer flows[i].close()
	}
	if err := lab.Until(cityPatience, "the streams to take their paths", func() error {
		for _, x := range batch {
			if !slices.Equal(c.path(x.from, x.to), x.path) {
				return fmt.Errorf("the one from %s to %s does not", x.from.Name, x.to.Name)
			}
		}
		return nil
	}); err != nil {
		return err
	}
	time.Sleep(3 * time.Second) // for the agents to see the traffic
	struck := time.Now()
	if err := c.SetLinks(dead...); err != nil {
		return err
	}
	time.Sleep(c.timers.validity + c.timers.tc)
	for i, x := range batch {
		if err := flows[i].Wait(flows[i].sender, 5, cityPatience); err != nil {
			return fmt.Errorf("after the cut from %s to %s: %w", x.near.Name, x.far.Name, err)
		}
	}
	end := time.Now()
	for i, x := range batch {
		if gap := flows[i].Between(flows[i].sender, struck, end).LongestGap; alone {
			x.alone = gap
		} else {
			x.o2o = gap
		}
		err = errors.Join(err, c.Restore(x.near.Name, x.far.Name))
	}
	return err
}

func judgeCuts(t *trial, cuts []*cut, with timers) {
	var worse float64
	for _, x := range cuts {
		t.say("  %s (%s) to %s: %.1f s, and %.1f s with OLSR alone", x.near.Name, x.near.Kind, x.far.Name, x.o2o.Seconds(), x.alone.Seconds())
		if x.o2o > x.alone+with.tc { // OLSR's own time varies by that much with the phase of its timers
			worse++
		}
	}
	quantile := func(cuts []*cut, q float64, gap func(*cut) time.Duration) float64 {
		gaps := []float64{0}
		for _, x := range cuts {
			gaps = append(gaps, gap(x).Seconds())
		}
		slices.Sort(gaps)
		return gaps[min(1+int(q*float64(len(cuts))), len(cuts))]
	}
	o2o, alone := func(x *cut) time.Duration { return x.o2o }, func(x *cut) time.Duration { return x.alone }
	behindHybrid := slices.DeleteFunc(slices.Clone(cuts), func(x *cut) bool { return x.near.Kind != lab.Hybrid })
	for _, q := range []struct {
		name  string
		cuts  []*cut
		share float64
	}{
		{"lower quartile", cuts, 0.25},
		{"median", cuts, 0.5},
		{"upper quartile", cuts, 0.75},
		{"longest", cuts, 1},
		{fmt.Sprintf("median of the %d behind a hybrid router", len(behindHybrid)), behindHybrid, 0.5},
	} {
		bar := quantile(q.cuts, q.share, alone)
		t.atMost("random cuts: gap, "+q.name, quantile(q.cuts, q.share, o2o), bar+with.tc.Seconds(), "s")
		t.beside(bar, "")
	}
	t.atMost("random cuts: longer than with OLSR alone, by over a TC interval", worse, 0, "cuts")
}
