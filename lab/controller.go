package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/controller/api"
)

// SixRouters returns a mesh with the parts of the wmSDN paper's: six routers of the given kind, two
// of them gateways. OLSR sends pc's traffic through gw1. The agents expect a controller on r3.
//
//	pc --- r1 --- r2 --- gw1 --- internet
//	       |      |                 |
//	       r3 --- r4 --- gw2 -------+
func SixRouters(kind Kind, gw1, gw2 Uplink) Topology {
	return Topology{
		Validity: 10 * time.Second,
		Options:  map[string]string{"controller": "10.0.0.3"},
		Nodes: []NodeSpec{
			{Name: "r1", Kind: kind, LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "r2", Kind: kind}, {Name: "r3", Kind: kind}, {Name: "r4", Kind: kind},
			{Name: "gw1", Kind: kind, Uplink: &gw1}, {Name: "gw2", Kind: kind, Uplink: &gw2},
			{Name: "pc", Kind: Host, Router: "r1"},
			{Name: "internet", Kind: Internet},
		},
		Links: append(Chain("gw1", "r2", "r1", "r3", "r4", "gw2"), Link{A: "r2", B: "r4"}),
	}
}

// Balanced returns the settings with which a controller spreads pairs of addresses evenly over a topology's gateways, as in the paper.
func (t Topology) Balanced() string {
	t, _ = t.resolve() // an invalid one has no gateways
	config := "sticky: false\ngateways:\n"
	for _, n := range t.Nodes {
		if n.Uplink != nil {
			config += fmt.Sprintf("  - {address: %s, capacity: 1}\n", n.Radios[0].Address.Addr())
		}
	}
	return config
}

// Controller is o2o-controller on a router.
type Controller struct{ *Process }

// StartController starts o2o-controller on the node, with a config file if config is not empty.
// It reads the speaker's jsoninfo. With any other routing it gets the lab's topology as a file.
func (n *Node) StartController(config string) (Controller, error) {
	args, err := n.controllerConfig(config)
	if err != nil {
		return Controller{}, err
	}
	if n.lab.topology.Routing != Speaker {
		return n.StartControllerWith(n.lab.topology, args...)
	}
	return n.runController(args...)
}

// StartLiveController is StartController, but reads jsoninfo from a real olsrd too.
func (n *Node) StartLiveController(config string) (Controller, error) {
	args, err := n.controllerConfig(config)
	if err != nil {
		return Controller{}, err
	}
	return n.runController(args...)
}

// controllerConfig writes a config file, unless it would be empty, and returns the arguments that name it.
func (n *Node) controllerConfig(config string) ([]string, error) {
	if config == "" {
		return nil, nil
	}
	path := n.file("controller.yaml")
	return []string{"--config", path}, os.WriteFile(path, []byte(config), 0o600)
}

// StartControllerWith starts o2o-controller on the node with a fixed topology, which need not be the lab's.
func (n *Node) StartControllerWith(t Topology, args ...string) (Controller, error) {
	graph, err := t.netJSON()
	if err == nil {
		err = os.WriteFile(n.file("topology.json"), graph, 0o600)
	}
	if err != nil {
		return Controller{}, err
	}
	return n.runController(append(args, "--topology", n.file("topology.json"))...)
}

func (n *Node) runController(args ...string) (Controller, error) {
	p, err := n.Start(n.lab.program("o2o-controller"), append([]string{"run"}, args...)...)
	return Controller{p}, err
}

// Status asks the controller.
func (c Controller) Status() (api.Status, error) {
	var s api.Status
	out, err := c.node.Run(c.argv[0], "status", "--json")
	if err == nil {
		err = json.Unmarshal([]byte(out), &s)
	}
	return s, err
}

// WaitStatus waits until the controller's status satisfies ok.
func (c Controller) WaitStatus(timeout time.Duration, what string, ok func(api.Status) bool) error {
	return Until(timeout, what, func() error {
		s, err := c.Status()
		if err == nil && !ok(s) {
			err = fmt.Errorf("the controller's status is %+v", s)
		}
		return err
	})
}

// WaitReady waits until every agent is in SDN mode, and the controller knows them and the whole topology.
func (c Controller) WaitReady(timeout time.Duration) error {
	l, hybrids, gateways := c.node.lab, 0, 0
	for _, n := range l.Nodes {
		if n.Uplink != nil {
			gateways++
		}
		if n.Kind == Hybrid {
			hybrids++
			if _, err := n.WaitMode(SDN, timeout); err != nil {
				return err
			}
		}
	}
	return c.WaitStatus(timeout, "the controller to see the whole mesh", func(s api.Status) bool {
		return s.Connected == hybrids && s.Links == len(l.topology.Links)+len(l.topology.Tunnels) && s.LinksDown == 0 && len(s.Gateways) == gateways
	})
}

// NewServer gives the Internet node another address, and returns it. Each is a destination of its own to a controller.
func (l *Lab) NewServer() (netip.Addr, error) {
	for _, n := range l.Nodes {
		if n.Kind != Internet {
			continue
		}
		servers := netip.MustParsePrefix("203.0.113.0/24")
		for addr := servers.Addr().Next(); servers.Contains(addr); addr = addr.Next() {
			if err := n.addToLoopback(addr); !errors.Is(err, os.ErrExist) {
				return addr, err
			}
		}
	}
	return netip.Addr{}, errors.New("the lab has no Internet node with room for another address")
}

func (n *Node) addToLoopback(addr netip.Addr) error {
	lo, err := n.Netlink.LinkByName("lo")
	if err != nil {
		return err
	}
	return n.Netlink.AddrAdd(lo, &netlink.Addr{IPNet: ipNet(netip.PrefixFrom(addr, 32))})
}
