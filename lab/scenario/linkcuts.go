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
	// cutsAtOnce are made together, each clear of the other streams' paths and detours. One by one they would take an hour.
	cutsAtOnce = 18
	// spareCuts make up for those that a stream no longer crosses when their turn comes: paths tie, and OLSR may choose anew.
	spareCuts = 4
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
	link                lab.Link
	needs               map[lab.Link]bool // the stream's path, and those that it may take instead
	o2o, alone          time.Duration
	account             string // of the router before the cut
	missed              bool
}

func (c *cut) crosses(path []*lab.Node) bool {
	i, j := slices.Index(path, c.near), slices.Index(path, c.far)
	return i >= 0 && j >= 0 && (i-j == 1 || j-i == 1)
}

// A city is a large mesh in which links are cut at random.
type city struct {
	*lab.Lab
	links   []lab.Link
	linksOf map[string][]lab.Link
	routers map[netip.Addr]*lab.Node
	timers  timers
}

// randomCuts makes the same cuts twice in one lab: with the agents, and after they have stopped, which leaves plain OLSR routers.
func randomCuts(t *trial, topology lab.Topology, with timers, count int) (err error) {
	topology.Hello, topology.Validity, topology.TC = with.hello, with.validity, with.tc
	delete(topology.Options, "controller")
	t.say("%d random cuts of used links, in a mesh of %d routers. Half are hybrid, and there is no controller.", count, len(topology.Nodes))
	c := city{links: topology.Links, routers: map[netip.Addr]*lab.Node{}, timers: with, linksOf: map[string][]lab.Link{}}
	for _, l := range c.links {
		c.linksOf[l.A], c.linksOf[l.B] = append(c.linksOf[l.A], l), append(c.linksOf[l.B], l)
	}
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
	batches := c.draw(rand.New(rand.NewPCG(1, 0)), count+count*spareCuts/leipzigCuts)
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
	cuts := slices.DeleteFunc(slices.Concat(batches...), func(x *cut) bool { return x.missed })
	judgeCuts(t, cuts[:min(len(cuts), count)], with)
	t.atLeast("random cuts: made both times", float64(min(len(cuts), count)), 0.9*float64(count), "cuts")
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

// draw picks pairs of routers, and for each a link on its path that has a way round it. No link comes twice.
func (c city) draw(rng *rand.Rand, count int) (batches [][]*cut) {
	const triesPerBatch = 2000
	for drawn := map[lab.Link]bool{}; len(drawn) < count; {
		var batch []*cut
		for tries := 0; len(batch) < cutsAtOnce && len(drawn) < count && tries < triesPerBatch; tries++ {
			path := c.path(c.Nodes[rng.IntN(len(c.Nodes))], c.Nodes[rng.IntN(len(c.Nodes))])
			if len(path) < 2 {
				continue
			}
			x := c.cutAt(path, rng.IntN(len(path)-1))
			if x != nil && !drawn[x.link] && !slices.ContainsFunc(batch, func(other *cut) bool { return other.needs[x.link] || x.needs[other.link] }) {
				batch, drawn[x.link] = append(batch, x), true
			}
		}
		if len(batch) == 0 {
			break
		}
		batches = append(batches, batch)
	}
	return batches
}

// cutAt returns the cut after a router of a path, or nil if there is no way round it.
func (c city) cutAt(path []*lab.Node, at int) *cut {
	x := &cut{from: path[0], to: path[len(path)-1], near: path[at], far: path[at+1], needs: map[lab.Link]bool{}}
	for _, l := range c.links {
		ends := &cut{near: c.Node(l.A), far: c.Node(l.B)}
		if x.needs[l] = ends.crosses(path); ends.crosses(path[at : at+2]) {
			x.link = l
		}
	}
	toGo := c.hops(x.to.Name, x.link)
	if _, ok := toGo[x.near.Name]; !ok {
		return nil
	}
	for spare, start := range []string{x.from.Name, x.near.Name} { // an alternate may be a hop longer
		gone := c.hops(start, x.link)
		for _, l := range c.links {
			x.needs[l] = x.needs[l] || 1+min(gone[l.A]+toGo[l.B], gone[l.B]+toGo[l.A]) <= toGo[start]+spare
		}
	}
	return x
}

// hops returns the distances from a router, without one link.
func (c city) hops(from string, without lab.Link) map[string]int {
	hops := map[string]int{from: 0}
	for queue := []string{from}; len(queue) > 0; queue = queue[1:] {
		for _, l := range c.linksOf[queue[0]] {
			for _, end := range []string{l.A, l.B} {
				if _, seen := hops[end]; !seen && l != without {
					hops[end], queue = hops[queue[0]]+1, append(queue, end)
				}
			}
		}
	}
	return hops
}

func (c city) play(batch []*cut, alone bool) (err error) {
	flows, alive, dead := make([]udpFlow, len(batch)), make([]lab.Link, len(batch)), make([]lab.Link, len(batch))
	for i, x := range batch {
		alive[i], dead[i] = x.link, lab.Link{A: x.near.Name, B: x.far.Name, Loss: 100}
		if flows[i], err = startUDPFlow(x.from, x.to, uint16(5000+i), 100); err != nil {
			return err
		}
		defer flows[i].close()
	}
	astray := func(x *cut) bool { // unless it crosses its own cut, and no other
		path := c.path(x.from, x.to)
		return slices.ContainsFunc(batch, func(other *cut) bool { return other.crosses(path) != (other == x) })
	}
	_ = lab.Until(4*c.timers.tc, "the links of earlier cuts to be used again", func() error {
		if slices.ContainsFunc(batch, astray) {
			return errors.New("a stream goes another way")
		}
		return nil
	})
	time.Sleep(3 * time.Second) // for the agents to see the traffic
	for _, x := range batch {
		x.missed = x.missed || astray(x)
	}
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
			x.o2o, x.account = gap, repairOf(x, struck)
		}
	}
	return c.SetLinks(alive...)
}

func repairOf(x *cut, struck time.Time) string {
	if x.near.Kind != lab.Hybrid {
		return "a legacy router"
	}
	s, err := agentStatus(x.near)
	if err != nil {
		return err.Error()
	}
	for _, e := range s.Repair.Recent {
		if e.At.After(struck) && e.Neighbour == x.far.Addr().String() {
			return fmt.Sprintf("noticed after %.1f s, olsrd told: %t", e.At.Sub(struck).Seconds(), e.Told)
		}
	}
	return "not noticed"
}

func judgeCuts(t *trial, cuts []*cut, with timers) {
	var worse float64
	for _, x := range cuts {
		t.say("  %s to %s: %.1f s, and %.1f s with OLSR alone; %s", x.near.Name, x.far.Name, x.o2o.Seconds(), x.alone.Seconds(), x.account)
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
