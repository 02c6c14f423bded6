package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

// The first byte of a TCP connection tells a Server what to do.
const (
	askEcho     = 'e'
	askDownload = 'd'
	askUpload   = 'u'
)

// transferWindow bounds the bytes that a TCP connection to a Server has under way.
const transferWindow = 32_000

// A Server answers Conns and Transfers on one TCP and UDP port, at all addresses of a node.
// Each echo starts with the address that the server sees the client at.
type Server struct {
	listener net.Listener
	packets  *ipv4.PacketConn
	stop     context.CancelFunc
}

// Serve starts a server.
func (n *Node) Serve(port uint16) (*Server, error) {
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{stop: stop}
	if err := n.Do(func() (err error) {
		config := net.ListenConfig{KeepAlive: -1, Control: limitWindow}
		if s.listener, err = config.Listen(ctx, "tcp4", fmt.Sprint(":", port)); err != nil {
			return err
		}
		udp, err := net.ListenUDP("udp4", &net.UDPAddr{Port: int(port)})
		if err != nil {
			return errors.Join(err, s.listener.Close())
		}
		s.packets = ipv4.NewPacketConn(udp)
		return s.packets.SetControlMessage(ipv4.FlagDst, true)
	}); err != nil {
		stop()
		return nil, fmt.Errorf("%s: %w", n.Name, err)
	}
	go s.echoDatagrams()
	go func() {
		for {
			conn, err := s.listener.Accept()
			if err != nil {
				return
			}
			go serve(ctx, conn.(*net.TCPConn))
		}
	}()
	return s, nil
}

// Close ends the server and its connections.
func (s *Server) Close() {
	s.stop()
	_, _ = s.listener.Close(), s.packets.Close()
}

func limitWindow(network, address string, c syscall.RawConn) error {
	var err error
	controlErr := c.Control(func(fd uintptr) {
		// A buffer of fixed size keeps the kernel from raising the clamp.
		err = errors.Join(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 6*transferWindow),
			unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_SNDBUF, 6*transferWindow),
			unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_WINDOW_CLAMP, transferWindow))
	})
	return errors.Join(err, controlErr, useCubic(network, address, c))
}

func (s *Server) echoDatagrams() {
	for buf := make([]byte, 2048); ; {
		size, to, from, err := s.packets.ReadFrom(buf[net.IPv4len:])
		if err != nil {
			return
		}
		copy(buf, from.(*net.UDPAddr).IP.To4())
		_, _ = s.packets.WriteTo(buf[:net.IPv4len+size], &ipv4.ControlMessage{Src: to.Dst}, from) // unsent is lost
	}
}

// serve ends at the first error, which the client sees for itself.
func serve(ctx context.Context, conn *net.TCPConn) {
	defer abort(conn)
	defer context.AfterFunc(ctx, func() { abort(conn) })()
	ask := make([]byte, 1)
	if _, err := conn.Read(ask); err != nil {
		return
	}
	switch ask[0] {
	case askDownload:
		flood(conn)
	case askUpload:
		drain(conn)
	case askEcho:
		if _, err := conn.Write(conn.RemoteAddr().(*net.TCPAddr).IP.To4()); err == nil {
			_, _ = io.Copy(conn, conn)
		}
	}
}

func flood(conn net.Conn) {
	for buf := make([]byte, 16<<10); ; {
		if _, err := conn.Write(buf); err != nil {
			return
		}
	}
}

func drain(conn net.Conn) { _, _ = io.Copy(io.Discard, conn) }

// abort closes a connection without sending what is left.
func abort(conn *net.TCPConn) {
	_, _ = conn.SetLinger(0), conn.Close()
}

// A Conn is a TCP connection or a UDP flow to a Server that echoes. It is for one goroutine at a time.
type Conn struct {
	// Public is the address that the server saw at the latest echo.
	Public netip.Addr

	conn   net.Conn
	echoes byte
}

func (n *Node) connect(network string, to netip.AddrPort, timeout time.Duration) (conn net.Conn, err error) {
	dialer := net.Dialer{Timeout: timeout, KeepAlive: -1}
	if network == "tcp" {
		dialer.Control = limitWindow
	}
	err = n.Do(func() (err error) {
		conn, err = dialer.DialContext(context.Background(), network, to.String())
		return err
	})
	return conn, err
}

// Connect opens a Conn over "tcp" or "udp". The latter sends nothing yet.
func (n *Node) Connect(network string, to netip.AddrPort, timeout time.Duration) (*Conn, error) {
	conn, err := n.connect(network, to, timeout)
	if err != nil {
		return nil, err
	}
	return &Conn{conn: conn}, nil
}

// Echo sends size bytes, at least one, and waits for them to come back. Over UDP it asks again each second, as a resolver does.
func (c *Conn) Echo(size int, timeout time.Duration) error {
	c.echoes++
	data, deadline := bytes.Repeat([]byte{c.echoes}, size), time.Now().Add(timeout)
	if _, isUDP := c.conn.(*net.UDPConn); !isUDP {
		return c.echoStream(data, deadline)
	}
	for {
		retry := time.Now().Add(time.Second)
		if retry.After(deadline) {
			return c.echoDatagram(data, deadline)
		}
		if c.echoDatagram(data, retry) == nil {
			return nil
		}
		time.Sleep(time.Until(retry)) // an ICMP error came at once
	}
}

func (c *Conn) echoStream(data []byte, deadline time.Time) error {
	ask, answer := data, make([]byte, len(data))
	if !c.Public.IsValid() {
		ask, answer = append([]byte{askEcho}, data...), make([]byte, net.IPv4len+len(data))
	}
	if err := c.conn.SetDeadline(deadline); err != nil {
		return err
	}
	if _, err := c.conn.Write(ask); err != nil {
		return err
	}
	if _, err := io.ReadFull(c.conn, answer); err != nil {
		return err
	}
	if !bytes.HasSuffix(answer, data) {
		return fmt.Errorf("the echo from %s differs", c.conn.RemoteAddr())
	}
	if !c.Public.IsValid() {
		c.Public = netip.AddrFrom4([4]byte(answer))
	}
	return nil
}

func (c *Conn) echoDatagram(data []byte, deadline time.Time) error {
	if err := c.conn.SetDeadline(deadline); err != nil {
		return err
	}
	if _, err := c.conn.Write(data); err != nil {
		return err
	}
	for answer := make([]byte, net.IPv4len+len(data)); ; {
		size, err := c.conn.Read(answer)
		if err != nil {
			return err
		}
		if size == len(answer) && bytes.HasSuffix(answer, data) { // and not a late one
			c.Public = netip.AddrFrom4([4]byte(answer))
			return nil
		}
	}
}

// Close ends the connection.
func (c *Conn) Close() { _ = c.conn.Close() }

// A Transfer is a TCP connection that carries as much as it can from a Server, or to it.
type Transfer struct {
	conn   *net.TCPConn
	upload bool
}

// StartTransfer opens a download, or an upload.
func (n *Node) StartTransfer(server netip.AddrPort, upload bool, timeout time.Duration) (*Transfer, error) {
	conn, err := n.connect("tcp", server, timeout)
	if err != nil {
		return nil, err
	}
	ask, work := byte(askDownload), drain
	if upload {
		ask, work = askUpload, flood
	}
	if _, err := conn.Write([]byte{ask}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	go work(conn)
	return &Transfer{conn.(*net.TCPConn), upload}, nil
}

// Progress returns how many bytes have arrived in order. It fails once the connection is broken.
func (t *Transfer) Progress() (uint64, error) {
	info, err := tcpInfo(t.conn)
	if err != nil {
		return 0, err
	}
	if info.State != unix.BPF_TCP_ESTABLISHED {
		err = fmt.Errorf("the connection to %s is broken", t.conn.RemoteAddr())
	}
	if t.upload {
		return info.Bytes_acked, err
	}
	return info.Bytes_received, err
}

// Close ends the transfer at once.
func (t *Transfer) Close() { abort(t.conn) }

func tcpInfo(conn *net.TCPConn) (info *unix.TCPInfo, err error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	controlErr := raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) })
	return info, errors.Join(err, controlErr)
}
