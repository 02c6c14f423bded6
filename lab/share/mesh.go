package share

import (
	"errors"
	"fmt"
	"io"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/controller/api"
	"o2o/internal/bitrate"
	"o2o/lab"
)

const (
	// patience is how long a mesh may take to come together, with hundreds of routers on a small machine.
	patience = 150 * time.Second
	// settle lets the last TCs through once every router has all routes, so that they are the shortest.
	settle = 3 * time.Second
)

// mesh is one lab, which serves for all trials at one size and share.
type mesh struct {
	*lab.Lab
	plan       Plan
	world      *world
	agents     int
	controller lab.Controller // if there are agents
}

// measure builds a mesh and plays its static trials, and then the mobile ones, which carry one walk on.
// It hands over each cell that it completes.
func measure(p Plan, programs lab.Programs, progress io.Writer, routers, percent int, done func(Cell)) (err error) {
	m := &mesh{plan: p}
	if m.world, err = newWorld(routers, p.Seed); err != nil {
		return err
	}
	topology, began := m.world.topology(percent, p.scaled(paperRadio)), time.Now()
	if err := topology.CheckHost(); err != nil {
		return err
	}
	// The links come last. Else each router that starts would make all the others work on their routes.
	topology.Links, topology.OutOfBand = nil, p.OutOfBand
	if m.Lab, err = lab.Start(topology, programs); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, m.close()) }()
	built := time.Now()
	if err := m.prepare(topology.ControllerNode()); err != nil {
		return err
	}
	_, _ = fmt.Fprintf(progress, "         built in %.0f s, ready after another %.0f s\n", built.Sub(began).Seconds(), time.Since(built).Seconds())
	for _, mobile := range []bool{false, true} {
		cell := Cell{Routers: routers, Percent: percent, Mobile: mobile}
		for i := range p.Trials {
			if mobile {
				i += p.Trials
			}
			sample, err := m.trial(i, mobile)
			if err != nil {
				return err
			}
			cell.Samples = append(cell.Samples, sample)
		}
		done(cell)
	}
	return nil
}

func (m *mesh) prepare(centre string) (err error) {
	deadline, routers := time.Now().Add(patience), m.Nodes[:len(m.world.at)]
	wait := func(what string, check func() error) error {
		return lab.Until(max(0, time.Until(deadline)).Round(time.Second), what, check)
	}
	for _, n := range routers {
		if n.Kind == lab.Hybrid {
			m.agents++
		}
		if err := wait(n.Name+" to speak OLSR", func() error { return n.Routing.WaitLog("speaking OLSR", 0) }); err != nil {
			return err
		}
	}
	if m.agents > 0 {
		if m.controller, err = m.Node(centre).StartController("link_capacity: " + bitrate.Rate(m.plan.scaled(paperRadio)).String()); err != nil {
			return err
		}
	}
	links := m.world.links()
	if err := m.SetLinks(links...); err != nil {
		return err
	}
	for _, n := range routers {
		if err := wait(n.Name+" to have all routes", func() error { return m.hasRoutes(n) }); err != nil {
			return err
		}
	}
	routed := time.Now()
	err = wait("the controller to see the whole mesh", func() error {
		s, err := m.status()
		if err == nil && m.agents > 0 && (s.Connected < m.agents || s.Nodes < len(routers)) {
			return fmt.Errorf("it has %d of %d agents and %d of %d routers", s.Connected, m.agents, s.Nodes, len(routers))
		}
		return err
	})
	time.Sleep(time.Until(routed.Add(settle)))
	return err
}

// hasRoutes counts a router's routes. Lab.WaitReady would also run a program for each agent, which takes minutes here.
func (m *mesh) hasRoutes(n *lab.Node) error {
	routes, err := n.Netlink.RouteList(nil, netlink.FAMILY_V4)
	// One for each other router and each LAN, and the mesh's own subnet.
	if want := len(m.world.at) + len(m.world.hosts); err == nil && len(routes) < want {
		return fmt.Errorf("it has %d of %d", len(routes), want)
	}
	return err
}

func (m *mesh) close() error {
	// Routers that see the others go one by one would keep the machine too busy to end them in time.
	for _, n := range m.Nodes {
		for _, p := range []*lab.Process{n.Routing, n.Agent, n.Switch} {
			if p != nil {
				_ = p.Signal(syscall.SIGKILL) // Close waits for it
			}
		}
	}
	return m.Close()
}

func (m *mesh) status() (api.Status, error) {
	if m.agents == 0 {
		return api.Status{}, nil
	}
	return lab.Get[api.Status](m.controller, "status")
}
