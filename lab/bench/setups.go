package bench

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"net"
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
	f := figure{name: "set-ups, " + name, unit: "/s", target: 2000, floor: true}
	for range 5 {
		l, err := lab.Start(lab.Topology{Routing: lab.NoRouting, Nodes: []lab.NodeSpec{{Name: "ctl", Kind: lab.Legacy}}}, o.Programs)
		if err != nil {
			return nil, err
		}
		rate, err := setUpFlows(l.Node("ctl"), mesh)
		if err := errors.Join(err, l.Close()); err != nil {
			return nil, err
		}
		f.samples = append(f.samples, rate)
	}
	return []figure{f}, nil
}

func setUpFlows(n *lab.Node, mesh lab.Topology) (perSecond float64, err error) {
	controller, err := n.StartControllerWith(mesh)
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
	for i := range citySize {
		s := &standIn{number: i, done: func() {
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

// A standIn is the controller's side of a switch, with no table and no packets behind it: 250 of
// Open vSwitch would measure the machine. It opens a new flow whenever its last one has been released.
type standIn struct {
	conn     net.Conn
	number   int
	released int
	steered  int // of those; a flow that is left to OLSR does not count
	done     func()
}

func (s *standIn) syn(flow int) openflow.PacketIn {
	const internalPort = 2
	frame := make([]byte, 74)
	frame[12], frame[14], frame[23], frame[47] = 0x08, 0x45, 6, 0x02
	copy(frame[26:], cityHost(s.number).AsSlice())
	binary.BigEndian.PutUint32(frame[30:], 198<<24|18<<16|uint32(flow))
	return openflow.PacketIn{Match: openflow.Match{openflow.FieldInPort.Is(internalPort)}, Data: frame}
}

func (s *standIn) run() error {
	in, out := bufio.NewReader(s.conn), bufio.NewWriter(s.conn)
	for {
		if in.Buffered() == 0 {
			if err := out.Flush(); err != nil {
				return err
			}
		}
		frame, err := openflow.ReadFrame(in)
		if err != nil {
			return err
		}
		m, err := openflow.Decode(frame)
		if err != nil {
			return err
		}
		if m = s.answer(m); m != nil {
			if err := openflow.Write(out, frame.XID(), m); err != nil {
				return err
			}
		}
	}
}

func (s *standIn) answer(m openflow.Message) openflow.Message {
	switch m := m.(type) {
	case openflow.Hello, openflow.Extras:
		return m
	case openflow.EchoRequest:
		return openflow.EchoReply(m)
	case openflow.Multipart:
		return openflow.With(m, []openflow.TableFeatures{{MaxRules: standInTable}})[0]
	case openflow.FlowStatsRequest:
		return openflow.Multipart{Reply: true, Topic: openflow.TopicFlow}
	case openflow.Raw:
		if m.Type == openflow.TypeFeaturesRequest {
			return openflow.Features{DatapathID: uint64(openflow.NeighbourGroup(cityAddr(s.number)))}
		}
		return openflow.Raw{Type: openflow.TypeBarrierReply}
	case openflow.PacketOut:
		if len(m.Actions) == 0 || !bytes.Equal(m.Data, s.syn(s.released).Data) {
			break
		}
		if m.Actions[0].Type == openflow.ActionGroup {
			s.steered++
		}
		if s.released++; s.released < flowsPerSwitch {
			return s.syn(s.released)
		}
		s.done()
	}
	return nil
}
