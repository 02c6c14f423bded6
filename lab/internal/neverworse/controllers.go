package neverworse

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/request"
)

// startControllers starts the trial's controllers, waits until they have their routers, and gives them their orders.
func (w *twin) startControllers() error {
	return together(w.topology.Trial.Controllers, func(spec lab.TrialController) error {
		n := w.Node(spec.Router)
		if spec.Stock != "" {
			return w.startStockController(n, spec.Stock)
		}
		c, err := w.startController(n, spec)
		if err != nil {
			return err
		}
		if err := lab.Until(patience, c.String()+" to see the whole mesh", func() error { return w.checkView(c, n) }); err != nil {
			return err
		}
		if err := w.giveOrders(c, spec); err != nil || spec.Source != "failing" {
			return err
		}
		_, err = n.Run("nft", "add table ip source; add chain ip source in { type filter hook input priority 0; };"+
			"add rule ip source in tcp dport 9090 reject with tcp reset")
		return err
	})
}

func (w *twin) startController(n *lab.Node, spec lab.TrialController) (lab.Controller, error) {
	config, err := n.PolicyConfig(true)
	if err != nil {
		return lab.Controller{}, err
	}
	// For as long as learn, it would leave every client that speaks UDP to OLSR.
	config += fmt.Sprintf("learn: 0s\npoll: 1s\nnat: %t\n", slices.ContainsFunc(w.gateways, func(g *lab.Node) bool { return g.Uplink.NAT }))
	if spec.Capacities {
		config += "gateways:\n"
		for _, g := range w.gateways {
			config += fmt.Sprintf("  - {address: %s, capacity: %g}\n", g.Addr(), float64(g.Uplink.Rate)/float64(lab.Mbit))
		}
	}
	if spec.Source != "stale" {
		return n.StartLiveController(config)
	}
	stale, path := w.topology, filepath.Join(n.Dir, "controller.yaml")
	if len(spec.Gone) > 0 {
		stale.Links = append(slices.Clone(stale.Links), lab.Link{A: spec.Gone[0], B: spec.Gone[1]})
	}
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		return lab.Controller{}, err
	}
	return n.StartControllerWith(stale, "--config", path)
}

// startStockController waits until the routers that follow it have its first rule.
func (w *twin) startStockController(home *lab.Node, kind string) error {
	var args []string
	if kind == "hub" {
		args = []string{"--hub"}
	}
	if _, err := home.StartTestController(args...); err != nil {
		return err
	}
	return together(w.followers(home), func(n *lab.Node) error {
		_, err := n.WaitStatus(patience, "ovs-testcontroller's rule", func(s lab.Status) bool { return s.Mode == lab.SDN && s.TCAM.Used > 0 })
		return err
	})
}

// followers returns the routers that follow the controller on a node.
func (w *twin) followers(home *lab.Node) []*lab.Node {
	return slices.DeleteFunc(slices.Clone(w.Nodes), func(n *lab.Node) bool {
		return n.Kind != lab.Hybrid || cmp.Or(n.Options["controller"], w.topology.Options["controller"]) != home.Addr().String()
	})
}

// checkView fails unless the controller on a node has all the routers that follow it, and all links and networks.
func (w *twin) checkView(c lab.Controller, home *lab.Node) error {
	followers, networks := len(w.followers(home)), 0
	for _, n := range w.Nodes {
		if n.LAN.IsValid() {
			networks++
		}
	}
	nodes, err := c.Nodes()
	if err != nil {
		return err
	}
	for _, n := range nodes {
		if slices.ContainsFunc(n.Networks, func(p netip.Prefix) bool { return p.Bits() > 1 }) {
			networks--
		}
	}
	gateways := len(w.gateways)
	if home.Uplink != nil && strings.HasPrefix(home.Routing.String(), string(lab.Olsrd)) {
		gateways = 1 // olsrd drops others' announcements of a network that it announces itself
	}
	s, err := lab.Get[api.Status](c, "status")
	if err == nil && (s.Connected < followers || networks > 0 || len(s.Gateways) < gateways ||
		s.Links < len(w.topology.Links)+len(w.topology.Tunnels)) {
		err = fmt.Errorf("its status is %+v", s)
	}
	return err
}

func (w *twin) giveOrders(c lab.Controller, spec lab.TrialController) error {
	if spec.Quarantine != "" {
		if _, err := lab.Send[api.Quarantine](c, http.MethodPost, "quarantine", api.Quarantine{Node: w.Node(spec.Quarantine).Addr()}); err != nil {
			return err
		}
	}
	if len(spec.Policy) > 0 {
		if _, err := c.SetPolicies(lab.Policy{Name: "trial", Path: spec.Policy}); err != nil {
			return err
		}
	}
	if spec.Router != w.topology.Trial.Controllers[0].Router {
		return nil
	}
	return together(w.requests(), func(r request.Spec) error {
		_, err := lab.Send[request.Request](c, http.MethodPost, "requests", r)
		return err
	})
}

// requests returns, for each client that has them, one for its transfers, one for all that comes from the Internet, and one for its peer.
func (w *twin) requests() (specs []request.Spec) {
	for _, c := range w.clients {
		if c.Request == "" {
			continue
		}
		add := func(from, to request.Network) {
			specs = append(specs, request.Spec{Source: from, Receivers: []request.Network{to}, Kind: request.Kind(c.Request)})
		}
		host := request.Host(c.host.Addr())
		add(host, request.Host(c.bulk))
		add(request.Network{Prefix: defaultRoute()}, host)
		if c.Peer != "" {
			add(host, request.Host(w.Node(c.Peer).Addr()))
		}
	}
	return specs
}
