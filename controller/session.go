package controller

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"

	"o2o/ovs/openflow"
	"o2o/pki"
)

const (
	maxSessions     = 2048
	handshakeWithin = 10 * time.Second // with TLS, on a slow router
	// maxBacklog is how much may wait for a router to read it: enough to rewrite a default table four times.
	maxBacklog = 1 << 20
	// networkControl is DSCP CS6, which the agent's side of the connection carries too.
	networkControl = 0xc0
)

var (
	errBacklog = errors.New("it does not read: 1 MiB is waiting for it")
	errSilent  = errors.New("silent")
)

// A session is the connection with one router.
type session struct {
	conn  net.Conn
	addr  netip.Addr // from the datapath id
	close context.CancelCauseFunc
	// These belong to the loop.
	liveness liveness
	reported time.Time

	outbox  *outbox
	waiting bool // it is in the outbox

	unread atomic.Bool

	mu      sync.Mutex
	backlog []byte
	wake    chan struct{}
}

func (c *Controller) accept(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { _ = c.openflow.Close() })()
	var sessions sync.WaitGroup
	defer sessions.Wait()
	for ctx.Err() == nil {
		conn, err := c.openflow.Accept()
		if errors.Is(err, net.ErrClosed) {
			break
		}
		if err != nil { // such as too many open files, which passes
			c.complain(err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		c.lobby.enter(conn)
		sessions.Go(func() { c.serve(ctx, conn) })
	}
	return nil
}

// complain logs only now and then, since strangers can cause it at will.
func (c *Controller) complain(err error) {
	c.complaints.Do(func() { c.log.WithError(err).Warn("cannot take a connection") })
}

func (c *Controller) serve(running context.Context, conn net.Conn) {
	ctx, cancel := context.WithCancelCause(running)
	defer cancel(nil)
	context.AfterFunc(ctx, func() {
		if tcp, ok := conn.(*net.TCPConn); ok && errors.Is(context.Cause(ctx), errSilent) {
			_ = tcp.SetLinger(0) // or the kernel would go on repeating the probes for minutes
		}
		_ = conn.Close()
	})
	_ = ipv4.NewConn(conn).SetTOS(networkControl) // only a preference
	s := &session{conn: conn, close: cancel, outbox: &c.outbox, wake: make(chan struct{}, 1)}
	if c.tls != nil {
		s.conn = tls.Server(conn, c.tls)
	}
	in := bufio.NewReader(s.conn)
	err := s.handshake(in)
	if c.lobby.leave(conn); err != nil {
		// An agent that has only come to measure the round trip hangs up.
		if ctx.Err() == nil && !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
			c.complain(fmt.Errorf("handshake with %s: %w", conn.RemoteAddr(), err))
		}
		return
	}
	select {
	case c.seats <- struct{}{}:
		defer func() { <-c.seats }()
	default:
		c.complain(fmt.Errorf("the limit is %d", maxSessions))
		return
	}
	go s.write(ctx)
	for turn := []event{{session: s}}; ; turn = s.nextTurn(ctx, in) {
		select {
		case c.events <- turn:
		case <-running.Done():
			return
		}
		if turn[len(turn)-1].ended != nil {
			return
		}
	}
}

// nextTurn returns one event, and the barrier replies before it if all have come already. A router that many paths cross
// has many of those. With a turn for each, they would wait for each other until the router counted as slow.
func (s *session) nextTurn(ctx context.Context, in *bufio.Reader) (turn []event) {
	const most = 64
	s.unread.Store(holdsFrame(in))
	defer s.unread.Store(true)
	for {
		e := s.next(ctx, in)
		turn = append(turn, e)
		raw, _ := e.message.(openflow.Raw)
		if raw.Type != openflow.TypeBarrierReply || e.ended != nil || len(turn) == most || !holdsFrame(in) {
			return turn
		}
	}
}

// Unread reports whether a message is waiting for its turn.
func (s *session) Unread() bool { return s.unread.Load() }

func holdsFrame(in *bufio.Reader) bool {
	const atLength = 2
	b, _ := in.Peek(in.Buffered())
	return len(b) >= atLength+2 && len(b) >= int(binary.BigEndian.Uint16(b[atLength:]))
}

func read(in *bufio.Reader) (uint32, openflow.Message, error) {
	frame, err := openflow.ReadFrame(in)
	if err != nil {
		return 0, nil, err
	}
	m, err := openflow.Decode(frame)
	return frame.XID(), m, err
}

func (s *session) handshake(in *bufio.Reader) error {
	err := errors.Join(s.conn.SetDeadline(time.Now().Add(handshakeWithin)), openflow.Write(s.conn, 0, openflow.Hello{}))
	for err == nil {
		xid, m, readErr := read(in)
		switch m := m.(type) {
		case nil:
			err = readErr
		case openflow.Hello:
			if m.Incompatible {
				return errors.Join(errors.New("the switch does not speak OpenFlow 1.3"),
					openflow.Write(s.conn, xid, openflow.Error{Fault: openflow.FaultIncompatible}))
			}
			err = openflow.Write(s.conn, 0, openflow.Raw{Type: openflow.TypeFeaturesRequest})
		case openflow.EchoRequest:
			err = openflow.Write(s.conn, xid, openflow.EchoReply(m))
		case openflow.Error:
			err = m.Fault
		case openflow.Features:
			var ok bool
			if s.addr, ok = openflow.GroupNeighbour(uint32(m.DatapathID)); !ok {
				return fmt.Errorf("datapath id %016x does not end in a router's IPv4 address", m.DatapathID)
			}
			if secure, ok := s.conn.(*tls.Conn); ok && pki.PeerRouter(secure.ConnectionState()) != s.addr {
				return fmt.Errorf("it claims to be %s, with the certificate of %s", s.addr, pki.PeerRouter(secure.ConnectionState()))
			}
			return s.conn.SetDeadline(time.Time{})
		}
	}
	return err
}

func (s *session) next(ctx context.Context, in *bufio.Reader) event {
	e := event{session: s}
	e.xid, e.message, e.ended = read(in)
	switch {
	case ctx.Err() != nil:
		e.ended = context.Cause(ctx)
	case errors.Is(e.ended, io.EOF):
		e.ended = errors.New("it closed the connection")
	}
	return e
}

// Send queues a message. It never waits: a router that falls too far behind is disconnected.
func (s *session) Send(xid uint32, m openflow.Message) {
	s.liveness.sent(m, time.Now())
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.backlog) > maxBacklog {
		s.close(errBacklog)
		return
	}
	var err error
	if s.backlog, err = openflow.Append(s.backlog, xid, m); err != nil {
		return // only the packet-out of a frame near 64 KiB is too long, and no radio carries that
	}
	if !s.waiting {
		s.waiting, s.outbox.sessions = true, append(s.outbox.sessions, s)
	}
}

// An outbox holds messages back while the loop has more to do, so that those for one router share a segment.
type outbox struct {
	sessions []*session
	flushed  time.Time
}

// flushEvery bounds that wait.
const flushEvery = 5 * time.Millisecond

func (o *outbox) flush() {
	for _, s := range o.sessions {
		s.waiting = false
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
	clear(o.sessions)
	o.sessions, o.flushed = o.sessions[:0], time.Now()
}

func (s *session) write(ctx context.Context) {
	var batch []byte
	for {
		select {
		case <-s.wake:
		case <-ctx.Done():
			return
		}
		s.mu.Lock()
		batch, s.backlog = s.backlog, batch[:0]
		s.mu.Unlock()
		if _, err := s.conn.Write(batch); err != nil {
			s.close(err)
			return
		}
	}
}
