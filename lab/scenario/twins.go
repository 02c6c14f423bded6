package scenario

import (
	"fmt"
	"net/netip"

	"o2o/controller/api"
	"o2o/lab"
)

// A twin is one of several meshes that stand side by side in a lab and cannot hear each other.
// So they can play one story at the same time, on a machine that is equally busy for all.
type twin struct {
	title string
	kind  lab.Kind
	// number, from 1, sets its names and its addresses apart: routers have 10.0.N.x, and LANs 10.(100+N).x.0/24.
	number  int
	routers []lab.NodeSpec // the first has the controller
	links   []lab.Link
	hosts   []lab.NodeSpec

	lab        *lab.Lab
	controller lab.Controller
}

func (w *twin) name(short string) string    { return fmt.Sprint(short, ".", w.number) }
func (w *twin) node(short string) *lab.Node { return w.lab.Node(w.name(short)) }

func (w *twin) lans() netip.Prefix {
	return netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(100 + w.number), 0, 0}), 16)
}

// addRouter adds a router, with a LAN if it has hosts. It returns the router's address.
func (w *twin) addRouter(name string, airtime lab.Rate, uplink *lab.Uplink, hosts ...string) netip.Addr {
	index := byte(len(w.routers) + 1)
	addr := netip.AddrFrom4([4]byte{10, 0, byte(w.number), index})
	n := lab.NodeSpec{Name: w.name(name), Kind: w.kind, Uplink: uplink, Radios: []lab.Radio{{Address: netip.PrefixFrom(addr, 24), Airtime: airtime}}}
	if w.kind == lab.Hybrid {
		n.Options = map[string]string{"controller": fmt.Sprintf("10.0.%d.1", w.number)}
	}
	for _, host := range hosts {
		n.LAN = netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(100 + w.number), index, 1}), 24)
		w.hosts = append(w.hosts, lab.NodeSpec{Name: w.name(host), Kind: lab.Host, Router: n.Name})
	}
	w.routers = append(w.routers, n)
	return addr
}

// chain links routers in a line.
func (w *twin) chain(rate lab.Rate, names ...string) {
	for _, l := range lab.Chain(names...) {
		w.links = append(w.links, lab.Link{A: w.name(l.A), B: w.name(l.B), Rate: rate})
	}
}

// startTwins starts a lab with the meshes and one Internet node.
func (t *trial) startTwins(twins ...*twin) error {
	topology := lab.Topology{Nodes: []lab.NodeSpec{{Name: "internet", Kind: lab.Internet}}}
	for _, w := range twins {
		topology.Nodes, topology.Links = append(append(topology.Nodes, w.routers...), w.hosts...), append(topology.Links, w.links...)
	}
	l, err := t.start(topology)
	for _, w := range twins {
		w.lab = l
	}
	return err
}

func (w *twin) startController(config string) (err error) {
	w.controller, err = w.lab.Node(w.routers[0].Name).StartController(config)
	return err
}

// waitSteered waits until the controller has all of the mesh.
func (w *twin) waitSteered() error {
	gateways := 0
	for _, n := range w.routers {
		if _, err := w.lab.Node(n.Name).WaitMode(lab.SDN, patience); err != nil {
			return err
		}
		if n.Uplink != nil {
			gateways++
		}
	}
	return w.controller.WaitStatus(patience, "the controller to see the whole mesh", func(s api.Status) bool {
		return s.Connected == len(w.routers) && s.Links == len(w.links) && s.LinksDown == 0 && len(s.Gateways) == gateways
	})
}

func (w *twin) counters() (api.Counters, error) {
	s, err := lab.Get[api.Status](w.controller, "status")
	return s.Counters, err
}

// cleanups are what a story undoes when it ends.
type cleanups []func()

func (c *cleanups) add(f func()) { *c = append(*c, f) }

func (c *cleanups) run() {
	for _, f := range *c {
		f()
	}
}
