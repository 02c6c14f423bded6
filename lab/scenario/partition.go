package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/controller/api"
	"o2o/lab"
)

const partitionMap = `Starting a mesh of hybrid routers. The controllers announce themselves by HNA, and speak TLS.

        gw1     gw2     gw3     gw4          gateways with NAT
         |       |       |       |
        west --- w ----- e ---- east
     controller              controller
`

const (
	discoverPrefix = "172.31.0.0/28"
	sdnWithin      = 3 * time.Second
)

func partitionTopology() lab.Topology {
	t := lab.Topology{
		Validity: 2 * time.Second,
		// Without a rescan each agent stays with its controller, which keeps the story the same on a slow machine.
		Options: map[string]string{"discover": discoverPrefix, "rescan": "0"},
		Links:   lab.Chain("gw1", "west", "w", "e", "east", "gw4"),
	}
	t.Links = append(t.Links, lab.Link{A: "w", B: "gw2"}, lab.Link{A: "e", B: "gw3"})
	for i, name := range []string{"west", "gw1", "w", "gw2", "e", "gw3", "east", "gw4"} {
		n := lab.NodeSpec{Name: name, LAN: netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 168, byte(i + 1), 1}), 24)}
		if strings.HasPrefix(name, "gw") {
			n.Uplink = &lab.Uplink{NAT: true}
		}
		t.Nodes = append(t.Nodes, n)
	}
	t.Nodes[0].Service, t.Nodes[6].Service = netip.MustParseAddr("172.31.0.1"), netip.MustParseAddr("172.31.0.2")
	t.Nodes = append(t.Nodes, lab.NodeSpec{Name: "internet", Kind: lab.Internet})
	return t
}

// islands is a running partition scenario.
type islands struct {
	*lab.Lab
	t           *trial
	routers     []*lab.Node
	links       []lab.Link                // that are not cut
	controllers map[string]lab.Controller // by the name of their router
	survey      *survey
	server      netip.Addr
}

// A shift cuts or restores a link. Then some routers must go to the controller on another, or to none.
type shift struct {
	name, story string
	link        lab.Link
	movers      []string
	to          string
}

func partition(t *trial) error {
	t.say(partitionMap)
	certs, err := os.MkdirTemp("/run", "certs") // the sandbox's own
	if err != nil {
		return err
	}
	defer os.RemoveAll(certs)
	m := &islands{t: t, controllers: map[string]lab.Controller{}}
	if err := m.start(certs); err != nil {
		return err
	}
	defer m.survey.close()
	middle, western := lab.Link{A: "w", B: "e"}, lab.Link{A: "west", B: "w"}
	for _, s := range []shift{
		{"split", "The mesh splits between w and e.", middle, []string{"e", "gw3", "east", "gw4"}, "east"},
		{"orphaned", "w and gw2 are cut off from both controllers.", western, []string{"w", "gw2"}, ""},
		{"adopted", "They join the east.", middle, []string{"w", "gw2"}, "east"},
		{"merged", "The mesh is whole again, under two controllers.", western, nil, ""},
	} {
		if err := m.play(s); err != nil {
			return err
		}
	}
	if err := errors.Join(m.steers("west", "gw1"), m.steers("east", "gw4", "e", "gw3", "w", "gw2")); err != nil {
		return err
	}
	// So far the west has had no cause to move.
	return m.play(shift{"split anew", "The mesh splits between e and east.", lab.Link{A: "e", B: "east"}, []string{"w", "gw2", "e", "gw3"}, "west"})
}

func (m *islands) start(certs string) (err error) {
	topology := partitionTopology()
	routers := topology.Nodes[:len(topology.Nodes)-1]
	issue := []string{"certs", "--dir", certs}
	for i := range routers {
		addr := fmt.Sprintf("10.0.0.%d", i+1)
		issue, routers[i].Options = append(issue, addr), map[string]string{"tls": filepath.Join(certs, addr+".pem")}
	}
	if out, err := exec.Command(filepath.Join(m.t.programs.Dir, "o2o-controller"), issue...).CombinedOutput(); err != nil {
		return fmt.Errorf("o2o-controller certs: %w: %s", err, out)
	}
	if m.Lab, err = m.t.start(topology); err != nil {
		return err
	}
	m.routers, m.links, m.server = m.Nodes[:len(routers)], slices.Clone(topology.Links), m.Node("internet").Addr()
	for _, name := range []string{"west", "east"} {
		if m.controllers[name], err = m.Node(name).StartController(topology.Balanced() + "poll: 1s\ntls: " + filepath.Join(certs, "controller.pem")); err != nil {
			return err
		}
		for _, n := range m.routers {
			if _, err := m.waitMaster(n, "west"); err != nil {
				return err
			}
		}
	}
	m.t.say("All routers have found the western controller, which started first.")
	m.survey, err = startSurvey(m.Lab, m.routers, []netip.Addr{m.server})
	return err
}

// waitMaster returns since when a router has had the controller on host, over TLS, or none if host is empty.
func (m *islands) waitMaster(n *lab.Node, host string) (since time.Time, err error) {
	want := ""
	if host != "" {
		want = m.Node(host).Service.String() + ":6653"
	}
	err = lab.Until(patience, n.Name+" to have the controller "+cmp.Or(want, "none"), func() error {
		s, err := agentStatus(n)
		if since = s.Since; err == nil && (s.Controller.Address != want || s.Controller.TLS != (host != "")) {
			return fmt.Errorf("it has %+v, of %+v", s.Controller, s.Controllers)
		}
		return err
	})
	return since, err
}

func (m *islands) play(s shift) error {
	m.t.say("%s", s.story)
	change := m.Restore
	if i := slices.Index(m.links, s.link); i >= 0 {
		change, m.links = m.Cut, slices.Delete(m.links, i, i+1)
	} else {
		m.links = append(m.links, s.link)
	}
	began := time.Now()
	if err := change(s.link.A, s.link.B); err != nil {
		return err
	}
	routed, err := m.waitRoutes(s, began)
	if err != nil {
		return err
	}
	var afterRoute, afterChange time.Duration
	for _, name := range s.movers {
		since, err := m.waitMaster(m.Node(name), s.to)
		if err != nil {
			return err
		}
		if since.Before(began) { // the agent's record has missed the change, which must not make it look instant
			since = time.Now()
		}
		afterRoute, afterChange = max(afterRoute, since.Sub(routed[name])), max(afterChange, since.Sub(began))
	}
	if len(s.movers) > 0 {
		m.t.say("    %s: under %s after %s", strings.Join(s.movers, ", "), cmp.Or(s.to, "OLSR"), afterChange.Round(time.Millisecond))
	}
	if s.to != "" {
		m.t.atMost(s.name+": SDN mode after having the route", afterRoute.Seconds(), sdnWithin.Seconds(), "s")
	}
	pairs := m.survey.pairs(m.links, m.server)
	missing := m.survey.sweep(pairs, time.Now().Add(connectedWithin))
	m.t.say("    %d of %d pairs are connected", len(pairs)-len(missing), len(pairs))
	m.t.atMost(s.name+": pairs not connected", float64(len(missing)), 0, "pairs")
	if len(missing) > 0 {
		return errors.New("no probe passes from " + m.survey.describe(missing[0]))
	}
	return nil
}

// waitRoutes waits until each mover's kernel has a route to its new controller and to no other.
// It returns when each was last seen not to, which errs against the agent.
func (m *islands) waitRoutes(s shift, began time.Time) (map[string]time.Time, error) {
	var want []netip.Addr
	if s.to != "" {
		want = append(want, m.Node(s.to).Service)
	}
	routed := map[string]time.Time{}
	for _, name := range s.movers {
		routed[name] = began
	}
	return routed, lab.Until(patience, "OLSR to follow", func() (err error) {
		for _, name := range s.movers {
			now := time.Now()
			if have, listErr := controllersKnownTo(m.Node(name)); listErr != nil || !slices.Equal(have, want) {
				routed[name], err = now, cmp.Or(listErr, fmt.Errorf("%s has routes to %v", name, have))
			}
		}
		return err
	})
}

func controllersKnownTo(n *lab.Node) (addrs []netip.Addr, err error) {
	if n.Service.IsValid() {
		addrs = append(addrs, n.Service)
	}
	routes, err := n.Netlink.RouteList(nil, netlink.FAMILY_V4)
	for _, r := range routes {
		if dst, _ := netip.ParsePrefix(r.Dst.String()); netip.MustParsePrefix(discoverPrefix).Contains(dst.Addr()) {
			addrs = append(addrs, dst.Addr())
		}
	}
	return addrs, err
}

// steers checks that the controller on host sees the whole mesh, has exactly its own routers, and
// spreads host's connections over gateways. OLSR would give them all to one.
func (m *islands) steers(host string, others ...string) error {
	const connections = 6
	var strangers int
	if err := lab.Until(patience, "the controller on "+host+" to see the whole mesh", func() error {
		nodes, err := m.controllers[host].Nodes()
		gateways := 0
		strangers = 0
		for _, n := range m.routers {
			i := slices.IndexFunc(nodes, func(o api.Node) bool { return o.ID == n.Addr() })
			if i < 0 {
				return cmp.Or(err, errors.New(n.Name+" is missing"))
			}
			if own := n.Name == host || slices.Contains(others, n.Name); own != (nodes[i].State == api.Connected) {
				return fmt.Errorf("it takes %s for %s", n.Name, nodes[i].State)
			} else if !own {
				strangers++
			}
			if nodes[i].Gateway {
				gateways++
			}
		}
		if s, err := m.controllers[host].Status(); err != nil || s.Links != len(m.links) || gateways != 4 {
			return cmp.Or(err, fmt.Errorf("it has %d links and %d gateways", s.Links, gateways))
		}
		return nil
	}); err != nil {
		return err
	}
	used := map[string]int{}
	for range connections {
		server, err := m.NewServer()
		if err != nil {
			return err
		}
		stream, err := m.Node(host).Dial(server)
		if err != nil {
			return err
		}
		defer stream.Close()
		// The second byte is sent only if the first was not answered by a reset.
		if err := cmp.Or(stream.Probe(patience), stream.Probe(patience)); err != nil {
			return err
		}
		used[stream.Gateway.Name]++
	}
	m.t.say("    the controller on %s leaves %d routers to OLSR; %d connections from there left by %s",
		host, strangers, connections, strings.Join(slices.Sorted(maps.Keys(used)), ", "))
	m.t.atLeast("merged: gateways of connections from "+host, float64(len(used)), 2, "gateways")
	return nil
}
