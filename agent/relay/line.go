package relay

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	of "o2o/ovs/openflow"
	"o2o/pki"
)

const (
	// dialWithin covers two SYNs. After that a fresh attempt is quicker than TCP's back-off.
	dialWithin = 2 * time.Second
	// tlsAllowance is for the arithmetic of a handshake on a slow router.
	tlsAllowance = 3 * time.Second
	// dscpCS6 is network control, which OLSR's own packets carry too.
	dscpCS6 = 0xc0
	// The best of scoutEchoes is the round trip: one may have waited for a retransmission.
	scoutEchoes = 3
)

// A Dialer calls controllers.
type Dialer struct {
	Self     netip.Addr    // the router's address, and so its datapath id
	Source   netip.Addr    // to call from; invalid leaves it to the kernel
	Identity string        // the file for TLS; empty for plain TCP
	Patience time.Duration // for the controller's hello
}

// A Line is a connection to a controller, past the hellos.
type Line struct {
	self netip.Addr
	tcp  *net.TCPConn
	conn net.Conn // tcp, or TLS on it
	r    *bufio.Reader
}

// A Failure says what went wrong in words that follow the controller's address.
type Failure struct {
	Why string
	// Refused says that the controller is there, but that it and we do not accept each other.
	Refused bool
	// PortClosed says that its host answers, and that nothing listens there.
	PortClosed bool
}

// Dial connects and exchanges hellos. The switch is not involved yet.
func (d Dialer) Dial(ctx context.Context, controller netip.AddrPort) (*Line, *Failure) {
	dialer := net.Dialer{Timeout: dialWithin, KeepAlive: -1, Control: func(_, _ string, c syscall.RawConn) error {
		return c.Control(func(fd uintptr) { // both are only for the better
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, dscpCS6)
			// With TCP's usual back-off, four losses in a row outlast dead_after.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_THIN_LINEAR_TIMEOUTS, 1)
		})
	}}
	tcp, err := dialer.DialTCP(ctx, "tcp4", netip.AddrPortFrom(d.Source, 0), controller)
	if err != nil {
		return nil, explain(err)
	}
	l := &Line{self: d.Self, tcp: tcp, conn: tcp}
	defer context.AfterFunc(ctx, l.Close)()
	if failure := d.greet(l); failure != nil {
		l.Close()
		return nil, failure
	}
	_ = tcp.SetDeadline(time.Time{})
	return l, nil
}

func (d Dialer) greet(l *Line) *Failure {
	if d.Identity != "" {
		// Read at each call, so that a mended file needs no restart.
		id, err := pki.Load(d.Identity)
		if err == nil && id.Router() != d.Self {
			err = fmt.Errorf("%s is not the file for %s", d.Identity, d.Self)
		}
		if err != nil {
			return &Failure{Why: fmt.Sprintf("cannot be called over TLS (%v)", err), Refused: true}
		}
		l.conn, d.Patience = tls.Client(l.tcp, id.Agent()), d.Patience+tlsAllowance
	}
	l.r = bufio.NewReader(l.conn)
	_ = l.tcp.SetDeadline(time.Now().Add(d.Patience))
	var m of.Message
	err := of.Write(l.conn, 0, of.Hello{})
	if err == nil {
		m, err = l.next()
	}
	if err != nil {
		failure := explain(err)
		if failure.Refused && d.Identity != "" {
			failure.Why = fmt.Sprintf("failed the TLS handshake (%v)", err)
		}
		return failure
	}
	if hello, ok := m.(of.Hello); !ok || hello.Incompatible {
		_ = of.Write(l.conn, 0, of.Error{Fault: of.FaultIncompatible, Data: []byte("o2o speaks OpenFlow 1.3 only")})
		return &Failure{Why: "does not speak OpenFlow 1.3"}
	}
	return nil
}

func (l *Line) next() (of.Message, error) {
	f, err := of.ReadFrame(l.r)
	if err != nil {
		return nil, err
	}
	return of.Decode(f)
}

// Close hangs up.
func (l *Line) Close() { _ = l.tcp.Close() }

// Scout measures the round trip to a controller, and hangs up. It answers no
// features request, so the controller never takes it for a switch.
func (d Dialer) Scout(ctx context.Context, controller netip.AddrPort) (time.Duration, *Failure) {
	l, failure := d.Dial(ctx, controller)
	if failure != nil {
		return 0, failure
	}
	defer l.Close()
	defer context.AfterFunc(ctx, l.Close)()
	_ = l.tcp.SetDeadline(time.Now().Add(d.Patience))
	best := d.Patience
	for range scoutEchoes {
		start := time.Now()
		err := of.Write(l.conn, 1, of.EchoRequest{})
		for answered := false; err == nil && !answered; {
			var m of.Message
			m, err = l.next()
			_, answered = m.(of.EchoReply)
		}
		if err != nil {
			return 0, explain(err)
		}
		best = min(best, time.Since(start))
	}
	return best, nil
}

func explain(err error) *Failure {
	var timeout net.Error
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, unix.ECONNRESET), errors.Is(err, unix.EPIPE), errors.Is(err, net.ErrClosed):
		return &Failure{Why: "closed the connection"}
	case errors.Is(err, unix.ECONNREFUSED):
		return &Failure{Why: "refuses the connection", PortClosed: true}
	case errors.Is(err, unix.ENETUNREACH), errors.Is(err, unix.EHOSTUNREACH):
		return &Failure{Why: "has no route"}
	case errors.As(err, &timeout) && timeout.Timeout():
		return &Failure{Why: "does not answer"}
	case errors.Is(err, of.ErrMalformed):
		return &Failure{Why: "sent a " + err.Error()}
	}
	if errno := unix.Errno(0); errors.As(err, &errno) { // without the port, which would make each text new
		return &Failure{Why: "cannot be reached: " + errno.Error()}
	}
	return &Failure{Why: "failed: " + err.Error(), Refused: true}
}
