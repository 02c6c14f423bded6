package integration_test

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// A peer is a controller that a test drives by hand, on one connection.
type peer struct {
	t        *testing.T
	conn     net.Conn
	features of.Features
	xid      uint32
	replies  chan received
	events   chan of.Message // unsolicited messages
	ended    chan struct{}
	frozen   sync.Mutex // held to stop the reader, and with it the echo replies
}

type received struct {
	xid     uint32
	message of.Message
}

// A call is a router's, with the transaction id for its answer.
type call struct {
	of.Call
	xid uint32
}

func listenOn(t *testing.T, n *lab.Node, port int) *net.TCPListener {
	t.Helper()
	var l *net.TCPListener
	labtest.Must(t, n.Do(func() (err error) {
		l, err = net.ListenTCP("tcp4", &net.TCPAddr{Port: port})
		return err
	}))
	t.Cleanup(func() { l.Close() })
	return l
}

// acceptPeer takes the next connection and goes through the handshake.
func acceptPeer(t *testing.T, l net.Listener) *peer {
	t.Helper()
	defer time.AfterFunc(labtest.Patience, func() { l.Close() }).Stop()
	conn, err := l.Accept()
	labtest.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	p := &peer{t: t, conn: conn, replies: make(chan received, 4096), events: make(chan of.Message, 4096), ended: make(chan struct{})}
	go p.read()
	labtest.Must(t, of.Write(conn, 0, of.Hello{}))
	p.features = answer[of.Features](p, of.Raw{Type: of.TypeFeaturesRequest})
	return p
}

func (p *peer) read() {
	defer close(p.ended)
	for r := bufio.NewReader(p.conn); ; {
		f, err := of.ReadFrame(r)
		if err != nil {
			return
		}
		p.frozen.Lock()
		m, err := of.Decode(f)
		p.frozen.Unlock()
		if err != nil {
			p.t.Errorf("the agent sent %x: %v", []byte(f), err)
		}
		switch m := m.(type) {
		case of.Hello:
		case of.EchoRequest:
			_ = of.Write(p.conn, f.XID(), of.EchoReply(m)) // the next read fails too
		case of.PacketIn, of.FlowRemoved, of.PortStatus, of.Neighbours, of.Report, of.Exit:
			p.events <- m
		case of.Call:
			p.events <- call{m, f.XID()}
		default:
			p.replies <- received{f.XID(), m}
		}
	}
}

// ask sends requests and a barrier, and returns all answers before the barrier's.
func (p *peer) ask(requests ...of.Message) (answers []of.Message) {
	p.t.Helper()
	p.xid += 2
	for _, m := range requests {
		labtest.Must(p.t, of.Write(p.conn, p.xid, m))
	}
	labtest.Must(p.t, of.Write(p.conn, p.xid+1, of.Raw{Type: of.TypeBarrierRequest}))
	for {
		select {
		case r := <-p.replies:
			if r.xid == p.xid+1 {
				return answers
			}
			if r.xid != p.xid {
				p.t.Fatalf("%+v has xid %d, want %d", r.message, r.xid, p.xid)
			}
			answers = append(answers, r.message)
		case <-p.ended:
			p.t.Fatalf("the agent hung up after %+v", requests)
		case <-time.After(labtest.Patience):
			p.t.Fatalf("no barrier reply after %+v", requests)
		}
	}
}

// do sends requests that must be accepted in silence.
func (p *peer) do(requests ...of.Message) {
	p.t.Helper()
	if answers := p.ask(requests...); len(answers) > 0 {
		p.t.Fatalf("%+v were answered with %+v", requests, answers)
	}
}

// answer sends a request that must get exactly one answer, of type T.
func answer[T of.Message](p *peer, request of.Message) (m T) {
	p.t.Helper()
	answers, ok := p.ask(request), false
	if len(answers) == 1 {
		m, ok = answers[0].(T)
	}
	if !ok {
		p.t.Fatalf("%+v was answered with %+v, want one %T", request, answers, m)
	}
	return m
}

// event waits for an unsolicited T that satisfies want, if that is not nil.
func event[T of.Message](p *peer, want func(T) bool) T {
	p.t.Helper()
	for timeout := time.After(labtest.Patience); ; {
		select {
		case e := <-p.events:
			if m, ok := e.(T); ok && (want == nil || want(m)) {
				return m
			}
		case <-timeout:
			p.t.Fatalf("no fitting %T came", *new(T))
		}
	}
}

func stats[T any](p *peer, request of.Message, read func(of.Multipart) ([]T, error)) (all []T) {
	p.t.Helper()
	for _, m := range p.ask(request) {
		part, ok := m.(of.Multipart)
		if !ok {
			p.t.Fatalf("%+v was answered with %+v", request, m)
		}
		some, err := read(part)
		labtest.Must(p.t, err)
		all = append(all, some...)
	}
	return all
}

func (p *peer) flows() []of.FlowStats {
	p.t.Helper()
	return stats(p, of.FlowStatsRequest{Table: of.TableAll}, of.Multipart.Flows)
}

func (p *peer) waitEnded() {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(labtest.Patience):
		p.t.Fatal("the agent did not hang up")
	}
}

func ipv4To(dst string) of.Match {
	return of.Match{of.FieldEthType.Is(of.EthTypeIPv4), of.FieldIPv4Dst.In(netip.MustParsePrefix(dst))}
}

func flow(priority uint16, match of.Match, actions ...of.Action) of.FlowMod {
	return of.FlowMod{Priority: priority, Match: match, Instructions: []of.Instruction{of.Apply(actions...)}}
}

func via(n *lab.Node) of.Action { return of.Group(of.NeighbourGroup(n.Addr())) }

// A fork is a hybrid router with two ways to one LAN. The routes go by near.
// The controller is on source.
//
//	source - router - near - far (LAN, uplink)
//	              \- other -/
type fork struct {
	*lab.Lab
	t                                *testing.T
	source, router, near, other, far *lab.Node
	listener                         *net.TCPListener
	sink                             *net.UDPConn
	serial                           int
}

const farLAN = "192.168.4.0/24"

var farAddr = netip.MustParseAddr("192.168.4.1")

func startFork(t *testing.T, options map[string]string) *fork {
	t.Helper()
	l := labtest.Start(t, lab.Topology{
		Routing: lab.Static, Options: map[string]string{"controller": "10.0.0.1"},
		Nodes: []lab.NodeSpec{
			{Name: "source", Kind: lab.Legacy, LAN: netip.MustParsePrefix("192.168.1.1/24")},
			{Name: "router", Options: options}, {Name: "near", Kind: lab.Legacy}, {Name: "other", Kind: lab.Legacy},
			{Name: "far", Kind: lab.Legacy, LAN: netip.PrefixFrom(farAddr, 24)},
		},
		Links: append(lab.Chain("source", "router", "near", "far"), lab.Chain("router", "other", "far")...),
	})
	return newFork(t, l)
}

func newFork(t *testing.T, l *lab.Lab) *fork {
	t.Helper()
	f := &fork{Lab: l, t: t, source: l.Node("source"), router: l.Node("router"), near: l.Node("near"), other: l.Node("other"), far: l.Node("far")}
	labtest.Must(t, f.router.SetRoute(netip.MustParsePrefix(farLAN), f.near.Addr(), 0))
	labtest.Must(t, f.far.Do(func() (err error) {
		f.sink, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 7000})
		return err
	}))
	t.Cleanup(func() { f.sink.Close() })
	f.listener = listenOn(t, f.source, 6653)
	return f
}

// connect accepts the router and waits for SDN mode.
func (f *fork) connect() *peer {
	f.t.Helper()
	p := acceptPeer(f.t, f.listener)
	_, err := f.router.WaitMode(lab.SDN, labtest.Patience)
	labtest.Must(f.t, err)
	return p
}

// send sends a datagram of its own kind from the source's LAN address, and returns its text.
func (f *fork) send(from *lab.Node, dst netip.Addr) string {
	f.t.Helper()
	f.serial++
	text := fmt.Sprint("datagram ", f.serial)
	labtest.Must(f.t, from.Do(func() error {
		var local *net.UDPAddr
		if from.LAN.IsValid() {
			local = &net.UDPAddr{IP: from.LAN.Addr().AsSlice()}
		}
		conn, err := net.DialUDP("udp4", local, &net.UDPAddr{IP: dst.AsSlice(), Port: 7000})
		if err == nil {
			defer conn.Close()
			_, err = conn.Write([]byte(text))
		}
		return err
	}))
	return text
}

// receive returns the next datagram that reached the far LAN, or "".
func (f *fork) receive(within time.Duration) string {
	b := make([]byte, 100)
	_ = f.sink.SetReadDeadline(time.Now().Add(within))
	n, _ := f.sink.Read(b)
	return string(b[:n])
}

func (f *fork) wantNext(text string) {
	f.t.Helper()
	if got := f.receive(labtest.Patience); got != text {
		f.t.Fatalf("the far LAN got %q, want %q", got, text)
	}
}

// waitWay waits until datagrams from a node to dst arrive by way of relay.
func (f *fork) waitWay(from *lab.Node, dst netip.Addr, relay *lab.Node) {
	f.t.Helper()
	labtest.Eventually(f.t, "datagrams to go by "+relay.Name, func() error {
		for f.receive(time.Millisecond) != "" { //nolint:revive // drains earlier tries
		}
		before, err1 := relay.Forwarded()
		sent := f.send(from, dst)
		got := f.receive(200 * time.Millisecond)
		after, err2 := relay.Forwarded()
		if got != sent || after == before {
			return fmt.Errorf("sent %q, got %q; %s forwarded %d", sent, got, relay.Name, after-before)
		}
		return errors.Join(err1, err2)
	})
}
