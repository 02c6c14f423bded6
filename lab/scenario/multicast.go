package scenario

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"o2o/lab"
	"o2o/request"
)

const multicastMap = `The mesh. old and west are legacy routers; the controller runs on fork.

    sender --- src --- old --- fork --- hub1 --- east --- e1, e2
                |                 \          \ /
               near                \         / \
                                    +-- hub2 --- west --- w
`

const (
	groupPort = 5004
	// treeLinks is how many links the smallest tree in that mesh has.
	treeLinks = 5
)

func multicastMesh() lab.Topology {
	lan := func(n byte) netip.Prefix { return netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, n, 1}), 24) }
	host := func(name, router string) lab.NodeSpec {
		return lab.NodeSpec{Name: name, Kind: lab.Host, Router: router}
	}
	return lab.Topology{
		Options: map[string]string{"controller": "10.0.0.3"},
		Nodes: []lab.NodeSpec{
			{Name: "src", LAN: lan(1)}, {Name: "old", Kind: lab.Legacy}, {Name: "fork"}, {Name: "hub1"}, {Name: "hub2"},
			{Name: "east", LAN: lan(2)}, {Name: "west", Kind: lab.Legacy, LAN: lan(3)},
			host("sender", "src"), host("near", "src"), host("e1", "east"), host("e2", "east"), host("w", "west"),
		},
		Links: slices.Concat(lab.Chain("src", "old", "fork", "hub1", "east"), lab.Chain("fork", "hub2", "east"),
			lab.Chain("hub1", "west"), lab.Chain("hub2", "west")),
	}
}

// A group is a multicast request in a mesh, with its receivers, and a meter on each direction of each link.
type group struct {
	*lab.Lab
	trial     *trial
	receivers []*lab.Receiver
	meters    map[[2]string]*lab.Meter
	to        netip.AddrPort
}

func multicast(t *trial) error {
	t.say(multicastMap)
	topology := multicastMesh()
	l, err := t.start(topology)
	if err != nil {
		return err
	}
	controller, err := l.Node("fork").StartController("")
	if err == nil {
		err = controller.WaitReady(patience)
	}
	if err != nil {
		return err
	}
	g := &group{Lab: l, trial: t, meters: map[[2]string]*lab.Meter{}, to: netip.AddrPortFrom(l.Node("e1").Addr(), groupPort)}
	defer g.close()
	if err := g.open(topology.Links, "e1", "e2", "w", "near"); err != nil {
		return err
	}
	branch, err := g.branch(nil)
	if err == nil {
		err = g.steady("with " + branch.Name)
	}
	if err == nil {
		err = g.fallBack(branch)
	}
	if err == nil {
		err = g.steady("without " + branch.Name)
	}
	return err
}

func (g *group) open(links []lab.Link, hosts ...string) error {
	for _, l := range links {
		for _, way := range [][2]string{{l.A, l.B}, {l.B, l.A}} {
			m, err := g.StartMeter(way[0], way[1])
			if err != nil {
				return err
			}
			g.meters[way] = m
		}
	}
	args := []string{"add", "--from", g.Node("sender").Addr().String(), "--proto", "udp", "--port", fmt.Sprint(groupPort), "--kind", "streaming"}
	for _, name := range hosts {
		addr := g.Node(name).Addr()
		r, err := g.Node(name).ListenUDP(netip.AddrPortFrom(addr, groupPort))
		if err != nil {
			return err
		}
		g.receivers, args = append(g.receivers, r), append(args, "--to", addr.String())
	}
	// The controller may know all links before it knows all LANs.
	return lab.Until(patience, "the request to be accepted", func() error {
		out, err := g.Node("src").O2O("flow", args...)
		if err == nil {
			g.trial.say("On src, o2o flow add answers:\n\n%s", out)
		}
		return err
	})
}

func (g *group) close() {
	for _, r := range g.receivers {
		r.Close()
	}
	for _, m := range g.meters {
		m.Close()
	}
}

// branch waits for a tree that is copied at one of the hubs, though not at the one that is given, and returns that hub.
func (g *group) branch(not *lab.Node) (hub *lab.Node, err error) {
	err = lab.Until(patience, "a tree that branches at a hub", func() error {
		var list []request.Request
		out, err := g.Node("src").O2O("flow", "list", "--json")
		if err := errors.Join(err, json.Unmarshal([]byte(out), &list)); err != nil {
			return err
		}
		for _, hub = range []*lab.Node{g.Node("hub1"), g.Node("hub2")} {
			if hub != not && len(list) == 1 && list[0].State == request.Active && slices.Contains(list[0].Branches, hub.Addr()) {
				return nil
			}
		}
		return fmt.Errorf("the requests are %+v", list)
	})
	return hub, err
}

func (g *group) send(count int) (*lab.Sender, error) {
	return g.Node("sender").SendUDP(lab.CBR{To: g.to, Rate: 2 * lab.Mbit, Count: count})
}

// steady sends a stream through a tree that stands still.
func (g *group) steady(phase string) error {
	const datagrams = 500
	began := time.Now()
	s, err := g.send(datagrams)
	if err != nil {
		return err
	}
	s.Wait()
	var lost, duplicates, most, all int
	for _, r := range g.receivers {
		d := r.Total(s, 5*time.Second)
		lost, duplicates = lost+d.Lost, duplicates+d.Duplicates
	}
	for _, m := range g.meters {
		frames := m.Count(began, time.Now(), func(f lab.Frame) bool { return f.From.Port() == s.From.Port() && f.To.Port() == groupPort }).Frames
		most, all = max(most, frames), all+frames
	}
	t := g.trial
	t.say("%s: %d datagrams to %d receivers took %d frames.", phase, datagrams, len(g.receivers), all)
	t.atMost(phase+": lost", float64(lost), 0, "datagrams")
	t.atMost(phase+": received twice", float64(duplicates), 0, "datagrams")
	t.atMost(phase+": on the busiest link", float64(most)/datagrams, 1, "frames a datagram")
	t.atMost(phase+": on all links", float64(all)/datagrams, treeLinks, "frames a datagram")
	return nil
}

// fallBack stops a branch's agent under traffic, which leaves that router with OLSR alone.
func (g *group) fallBack(branch *lab.Node) error {
	s, err := g.send(0)
	if err != nil {
		return err
	}
	defer s.Stop()
	flowing := func() (err error) {
		for _, r := range g.receivers {
			err = errors.Join(err, r.Wait(s, 50, patience))
		}
		return err
	}
	if err := errors.Join(flowing(), branch.Agent.Stop()); err != nil {
		return err
	}
	next, err := g.branch(branch)
	if err = errors.Join(err, flowing()); err != nil {
		return err
	}
	var lost, duplicates int
	var gap time.Duration
	for _, r := range g.receivers {
		d := r.Total(s, 200*time.Millisecond)
		lost, duplicates, gap = max(lost, d.Lost), duplicates+d.Duplicates, max(gap, d.LongestGap)
	}
	g.trial.say("%s falls back, and %s takes over. No receiver loses more than %d datagrams; the longest gap is %s.",
		branch.Name, next.Name, lost, gap.Round(time.Millisecond))
	g.trial.atMost("as the tree is rebuilt: received twice", float64(duplicates), 0, "datagrams")
	return nil
}
