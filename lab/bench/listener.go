package bench

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"o2o/agent/status"
	"o2o/internal/olsr/wire"
	"o2o/lab"
)

const (
	crowdRouters, crowdNeighbours = 1000, 4
	// All speak once in a round, which is olsrd's TC interval, a few at a time.
	crowdRound, crowdSteps = 5 * time.Second, 50
)

// A crowd is a mesh that exists only in OLSR's messages. Its first routers are the agent's neighbours, and each relays everything.
type crowd struct {
	agent    netip.Addr
	sockets  []*net.UDPConn
	drifting atomic.Bool // one TC in twenty has news of its links' quality
	rng      *rand.Rand
	quality  [crowdRouters]uint8

	packetSeq  [crowdNeighbours]uint16
	messageSeq [crowdRouters]uint16
}

func crowdAddr(router int) netip.Addr {
	return netip.AddrFrom4([4]byte{10, 0, byte(router / 250), byte(router%250 + 1)})
}

func (c *crowd) links(router int) (list []wire.Neighbour) {
	q := 255 - c.quality[router]
	for _, step := range []int{1, -1, 7, -7, 45, -45} {
		list = append(list, wire.Neighbour{Addr: crowdAddr((router + step + crowdRouters) % crowdRouters), LQ: q, NLQ: q})
	}
	if router < crowdNeighbours {
		list = append(list, wire.Neighbour{Addr: c.agent, LQ: 255, NLQ: 255})
	}
	return list
}

func (c *crowd) message(router int, kind wire.Type, ttl uint8, body []byte) wire.Message {
	c.messageSeq[router]++
	return wire.Message{Type: kind, Validity: time.Minute, Originator: crowdAddr(router), TTL: ttl, Seq: c.messageSeq[router], Body: body}
}

func (c *crowd) speak(ctx context.Context) {
	const perStep, perPacket, stepsPerHello = crowdRouters / crowdSteps, 20, 20
	everyone := &net.UDPAddr{IP: net.IPv4(10, 0, 255, 255), Port: wire.Port}
	for step, tick := 0, time.Tick(crowdRound/crowdSteps); ctx.Err() == nil; step++ {
		var flooded []wire.Message
		for i := range perStep {
			router := step%crowdSteps*perStep + i
			if c.drifting.Load() && i == 0 {
				c.quality[router] = uint8(c.rng.IntN(60))
			}
			lan := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(100 + router/250), byte(router % 250), 0}), 24)
			flooded = append(flooded,
				c.message(router, wire.TypeTC, 255, wire.TC{ANSN: uint16(step), Borders: wire.Whole, Neighbours: c.links(router)}.Marshal()),
				c.message(router, wire.TypeHNA, 255, wire.HNA{wire.NetworkOf(lan)}.Marshal()))
		}
		for n, socket := range c.sockets {
			messages := flooded
			if step%stepsPerHello == 0 {
				hello := wire.Hello{Interval: 2 * time.Second, Willingness: 3, Groups: []wire.Group{{Link: wire.LinkSymmetric, Neighbour: wire.NeighbourSymmetric, Neighbours: c.links(n)}}}
				messages = append([]wire.Message{c.message(n, wire.TypeHello, 1, hello.Marshal())}, flooded...)
			}
			for part := range slices.Chunk(messages, perPacket) {
				c.packetSeq[n]++
				_, _ = socket.WriteToUDP(wire.Packet{Seq: c.packetSeq[n], Messages: part}.Marshal(), everyone) // the wait for routes shows a failure
			}
		}
		<-tick
	}
}

// listener measures an agent that hears a mesh of 1,000 routers, and keeps an alternate for each and for its LAN.
func listener(o Options) (figures []figure, err error) {
	t := lab.Topology{Hello: 2 * time.Second, Nodes: []lab.NodeSpec{{Name: "router", Radios: []lab.Radio{{Address: netip.MustParsePrefix("10.0.9.1/16")}}}}}
	for n := range crowdNeighbours {
		name := fmt.Sprint("n", n)
		t.Nodes = append(t.Nodes, lab.NodeSpec{Name: name, Kind: lab.Legacy, Radios: []lab.Radio{{Address: netip.PrefixFrom(crowdAddr(n), 16)}}})
		t.Links = append(t.Links, lab.Link{A: "router", B: name})
	}
	l, err := lab.Start(t, o.Programs)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.Close()) }()
	router := l.Node("router")
	c := &crowd{agent: router.Addr(), rng: rand.New(rand.NewPCG(1, 0))}
	for _, n := range l.Nodes[1:] {
		var socket *net.UDPConn
		if err := errors.Join(n.Routing.Kill(), n.Do(func() (err error) {
			socket, err = net.ListenUDP("udp4", &net.UDPAddr{Port: wire.Port})
			return err
		})); err != nil {
			return nil, err
		}
		defer func() { _ = socket.Close() }()
		c.sockets = append(c.sockets, socket)
	}
	ctx, cancel := context.WithCancel(context.Background())
	var speaking sync.WaitGroup
	speaking.Go(func() { c.speak(ctx) })
	defer speaking.Wait()
	defer cancel()

	if err := lab.Until(2*patience, "an alternate for every destination", func() error {
		time.Sleep(time.Second) // asking is work for the agent too
		s, err := status.Fetch(ctx, filepath.Join(router.Dir, "o2o.sock"))
		if err == nil && s.Repair.WithAlternate < 2*crowdRouters {
			err = fmt.Errorf("%+v", s.Repair)
		}
		return err
	}); err != nil {
		return nil, err
	}
	for _, f := range []figure{{name: "CPU at rest, 1,000 routers", target: 1}, {name: "CPU while link qualities drift", remark: noTarget}} {
		const span = 4 * crowdRound
		time.Sleep(crowdRound)
		agent, _, err := (&rig{router: router}).cpuDuring(func() error {
			time.Sleep(span)
			return nil
		})
		if err != nil {
			return nil, err
		}
		f.unit, f.samples = "%", []float64{100 * float64(agent) / float64(span)}
		figures = append(figures, f)
		c.drifting.Store(true)
	}
	peak, err := peakMemory(router.Agent)
	return append(figures, figure{name: "Peak memory, 1,000 routers", unit: "MB", target: 22, samples: []float64{peak}}), err
}
