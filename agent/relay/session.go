package relay

import (
	"bufio"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	of "o2o/ovs/openflow"
)

const (
	// dialWithin covers two SYNs. After that a fresh attempt is quicker than TCP's back-off.
	dialWithin = 2 * time.Second
	// dscpCS6 is network control, which OLSR's own packets carry too.
	dscpCS6 = 0xc0
	// A controller may leave this much unread: a dump of a full TCAM, and then some.
	backlogBase, backlogPerRule = 1 << 20, 256
)

// A Session is one connection to a controller, from the dial to its end.
type Session struct {
	relay      *Relay
	datapathID uint64
	cancel     context.CancelFunc

	conn  net.Conn
	out   *queue // nil until connected
	state State

	greeted, described bool // has sent its hello; has been told our features
	role               uint32
	async              of.Async
	missSendLen        uint16
	translator         translator
	reported           of.Neighbours // nil: not since it asked

	echo  echoes
	holds holds
}

// State is what the agent needs to know of a session.
type State struct {
	// Established says that the controller completed the handshake and answered an echo.
	Established bool
	Heard       time.Time // its latest message
	RoundTrip   time.Duration
	Extras      of.Extras
	// Wrote says that it may have left rules, groups or meters in the switch.
	Wrote bool
	// Ended says why the session is over, in words that follow the controller's address.
	Ended string
}

// echoes numbers our echo requests. TCP keeps order, so a reply settles all before it.
type echoes struct {
	sent, answered uint32
	timed          uint32 // the request whose round trip is being measured
	timedAt        time.Time
}

// Connect starts a session in the background, in place of any other.
func (r *Relay) Connect(controller netip.AddrPort, datapathID uint64) *Session {
	ctx, cancel := context.WithTimeout(context.Background(), dialWithin)
	s := &Session{
		relay: r, datapathID: datapathID, cancel: cancel, role: of.RoleEqual, missSendLen: 128,
		async:      of.Async{PacketIn: [2]uint32{0b11}, PortStatus: [2]uint32{0b111, 0b111}, FlowRemoved: [2]uint32{0b1111}},
		translator: newTranslator(),
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.session != nil {
		r.session.end("was replaced")
	}
	r.session = s
	go func() {
		why := s.run(ctx, controller)
		r.mu.Lock()
		defer r.mu.Unlock()
		s.end(why)
	}()
	return s
}

func (s *Session) lock() func() {
	s.relay.mu.Lock()
	return s.relay.mu.Unlock
}

// State returns the session's state.
func (s *Session) State() State {
	defer s.lock()()
	return s.state
}

// Named returns the neighbours that the controller has named, and when it last did.
func (s *Session) Named() map[netip.Addr]time.Time {
	defer s.lock()()
	return maps.Clone(s.translator.named)
}

// Probe sends an echo request.
func (s *Session) Probe() {
	defer s.lock()()
	s.probe()
}

// Report tells the controller of the neighbours, if it asked and they have changed.
func (s *Session) Report(neighbours of.Neighbours) {
	defer s.lock()()
	if s.state.Extras&of.ExtraNeighbours != 0 && (s.reported == nil || !slices.Equal(s.reported, neighbours)) {
		s.reported = append(of.Neighbours{}, neighbours...)
		s.send(0, s.reported)
	}
}

// HangUp resets the connection. Packets on hold go by OLSR.
func (s *Session) HangUp() {
	defer s.lock()()
	s.abort("was hung up on")
}

// abort discards what the controller has not taken: it would be stale when it arrived.
func (s *Session) abort(why string) {
	if tcp, ok := s.conn.(*net.TCPConn); ok && s.state.Ended == "" {
		_ = tcp.SetLinger(0)
		_ = tcp.Close()
	}
	s.end(why)
}

func (s *Session) end(why string) {
	if s.state.Ended != "" {
		return
	}
	s.state.Ended = why
	s.cancel()
	s.releaseAll()
	if s.out != nil {
		s.out.close()
	}
	s.relay.session = nil
	s.relay.room.Broadcast()
	s.relay.wake()
}

func (s *Session) send(xid uint32, m of.Message) {
	if s.out == nil || s.state.Ended != "" {
		return
	}
	_ = s.out.put(xid, m) // no longer than what the switch or the controller sent
	if s.out.size() > backlogBase+backlogPerRule*s.relay.settings.TCAMSize {
		s.abort("does not read what it asks for")
	}
}

func (s *Session) probe() {
	if s.echo.sent++; s.echo.timed <= s.echo.answered {
		s.echo.timed, s.echo.timedAt = s.echo.sent, time.Now()
	}
	s.send(s.echo.sent, of.EchoRequest{})
}

func (s *Session) echoed(xid uint32, now time.Time) {
	if int32(xid-s.echo.answered) <= 0 || int32(s.echo.sent-xid) < 0 {
		return
	}
	if s.echo.answered = xid; xid == s.echo.timed {
		s.state.RoundTrip = now.Sub(s.echo.timedAt)
	}
	s.holds.settle(xid, now)
	if s.described && !s.state.Established {
		s.state.Established = true
		s.relay.wake()
	}
}

// run returns why the connection ended.
func (s *Session) run(ctx context.Context, controller netip.AddrPort) string {
	dialer := net.Dialer{KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, dscpCS6) })
	}}
	conn, err := dialer.DialContext(ctx, "tcp4", controller.String())
	if err != nil {
		return explain(err)
	}
	if !s.attach(conn) {
		return ""
	}
	for r := bufio.NewReader(conn); ; {
		f, err := of.ReadFrame(r)
		if err != nil {
			return explain(err)
		}
		if !s.take(f) {
			return ""
		}
	}
}

func (s *Session) attach(conn net.Conn) bool {
	defer s.lock()()
	if s.state.Ended != "" || s.relay.closed {
		_ = conn.Close()
		s.end("was hung up on")
		return false
	}
	s.conn, s.out = conn, newQueue(conn)
	s.send(0, of.Hello{})
	return true
}

// take handles one message, once the switch has room, and reports whether to go on.
func (s *Session) take(f of.Frame) bool {
	defer s.lock()()
	s.state.Heard = time.Now()
	for s.relay.full() && s.state.Ended == "" {
		s.relay.room.Wait()
	}
	if s.state.Ended == "" {
		s.handle(f)
	}
	return s.state.Ended == ""
}

func explain(err error) string {
	var timeout net.Error
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, unix.ECONNRESET), errors.Is(err, net.ErrClosed):
		return "closed the connection"
	case errors.Is(err, unix.ECONNREFUSED):
		return "refuses the connection"
	case errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EHOSTUNREACH):
		return "has no route"
	case errors.As(err, &timeout) && timeout.Timeout():
		return "does not answer"
	case errors.Is(err, of.ErrMalformed):
		return "sent a " + err.Error()
	}
	return "failed: " + err.Error()
}
