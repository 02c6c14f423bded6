package bench

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"o2o/controller/api"
	"o2o/lab"
	"o2o/ovs/openflow"
)

const (
	flowsPerSwitch = 60
	// standInTable is large enough that no flow is left to OLSR for lack of room, which would be less work.
	standInTable = 100_000
)

// setups measures how many flows a second the controller sets up for a city's worth of switches.
func setups(o Options) ([]figure, error) {
	rng := rand.New(rand.NewPCG(1, 2))
	name := "Leipzig"
	mesh, err := lab.Load(filepath.Join(o.Data, "leipzig.json"), lab.Import{Loss: true})
	if errors.Is(err, fs.ErrNotExist) {
		mesh, name = seededMesh(rng), "seeded (no leipzig.json in --data)"
	} else if err != nil {
		return nil, err
	}
	if mesh, err = city(mesh, rng); err != nil {
		return nil, err
	}
	var figures []figure
	for _, settings := range []struct{ name, config string }{{"default settings", "{}"}, {"every pair balanced", mesh.Balanced()}} {
		f := figure{name: "set-ups, " + name + ", " + settings.name, unit: "/s", target: 4000, floor: true}
		f.samples, err = setUpRates(o, mesh, settings.config)
		if err != nil {
			return nil, err
		}
		figures = append(figures, f)
	}
	return figures, nil
}

func setUpRates(o Options, mesh lab.Topology, settings string) (rates []float64, err error) {
	for range 5 {
		l, err := lab.Start(lab.Topology{Routing: lab.NoRouting, Nodes: []lab.NodeSpec{{Name: "ctl", Kind: lab.Legacy}}}, o.Programs)
		if err != nil {
			return nil, err
		}
		rate, err := setUpFlows(l.Node("ctl"), mesh, settings)
		if err := errors.Join(err, l.Close()); err != nil {
			return nil, err
		}
		rates = append(rates, rate)
	}
	return rates, nil
}

func setUpFlows(n *lab.Node, mesh lab.Topology, settings string) (perSecond float64, err error) {
	config := filepath.Join(n.Dir, "controller.yaml")
	if err := os.WriteFile(config, []byte(settings), 0o600); err != nil {
		return 0, err
	}
	controller, err := n.StartControllerWith(mesh, "--config", config)
	if err != nil {
		return 0, err
	}
	if err := controller.WaitStatus(patience, "the topology", func(s api.Status) bool { return s.Nodes == citySize }); err != nil {
		return 0, err
	}
	running, ctx := errgroup.WithContext(context.Background())
	var switches []*standIn
	var done atomic.Int32
	finished := make(chan struct{})
	defer func() {
		for _, s := range switches {
			_ = s.conn.Close()
		}
		if failure := running.Wait(); !errors.Is(failure, net.ErrClosed) {
			err = errors.Join(err, failure)
		}
	}()
	for i, view := range cityViews(mesh) {
		s := &standIn{number: i, routerView: view, done: func() {
			if done.Add(1) == citySize-cityGateways {
				close(finished)
			}
		}}
		if err := n.Do(func() (err error) {
			s.conn, err = new(net.Dialer).DialContext(ctx, "tcp", "127.0.0.1:6653")
			return err
		}); err != nil {
			return 0, err
		}
		switches = append(switches, s)
		running.Go(s.run)
	}
	var before api.Status
	if err := controller.WaitStatus(patience, "all switches", func(s api.Status) bool { before = s; return s.Connected == citySize }); err != nil {
		return 0, err
	}
	if err := lab.Until(patience, "the rules that ask", func() error {
		if i := slices.IndexFunc(switches, func(s *standIn) bool { return s.asking.Load() == 0 }); i >= 0 {
			return fmt.Errorf("%s has none", cityAddr(i))
		}
		return nil
	}); err != nil {
		return 0, err
	}
	began := time.Now()
	for _, s := range switches {
		// A gateway's LAN leaves by its own uplink.
		if !slices.ContainsFunc(before.Gateways, func(g api.Gateway) bool { return g.ID == cityAddr(s.number) }) {
			err = errors.Join(err, openflow.Write(s.conn, 0, s.syn(0)))
		}
	}
	select {
	case <-finished:
	case <-ctx.Done():
		return 0, err
	case <-time.After(2 * patience):
		return 0, errors.Join(err, errors.New("some packets never came back"))
	}
	took, steered := time.Since(began), 0
	for _, s := range switches {
		steered += s.steered
	}
	return float64(steered) / took.Seconds(), err
}
