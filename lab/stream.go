package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	connectTimeout = 10 * time.Second
	// maxArrivals bounds the memory of a stream that nobody closes.
	maxArrivals = 5_000_000
)

// A Stream is a TCP connection from a node to another, which notes when its bytes arrive.
type Stream struct {
	// Server is its destination.
	Server netip.Addr
	// Connect is how long the handshake took.
	Connect time.Duration
	// Gateway is the NAT gateway whose address the server sees, if any.
	Gateway *Node

	sender, receiver net.Conn
	running          sync.WaitGroup

	mu       sync.Mutex
	arrivals []arrival
	err      error
}

type arrival struct {
	at    time.Time
	total int64 // bytes so far
}

// Dial opens a stream to an address of the Internet node. It stays quiet until Flood or Probe.
func (n *Node) Dial(server netip.Addr) (*Stream, error) {
	internet := n.lab.internet()
	if internet == nil {
		return nil, errors.New("the lab has no Internet node")
	}
	return n.dial(internet, server)
}

// DialNode is Dial for the address of any node.
func (n *Node) DialNode(to *Node) (*Stream, error) { return n.dial(to, to.Addr()) }

func (n *Node) dial(to *Node, server netip.Addr) (*Stream, error) {
	var listener *net.TCPListener
	if err := to.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp4", &net.TCPAddr{IP: server.AsSlice()})
		return err
	}); err != nil {
		return nil, err
	}
	defer func() { _ = listener.Close() }()
	s := &Stream{Server: server}
	if err := n.Do(func() (err error) {
		began := time.Now()
		dialer := net.Dialer{Timeout: connectTimeout, KeepAlive: -1, Control: useCubic}
		s.sender, err = dialer.DialContext(context.Background(), "tcp4", listener.Addr().String())
		s.Connect = time.Since(began)
		return err
	}); err != nil {
		return nil, fmt.Errorf("%s: %w", n.Name, err)
	}
	err := listener.SetDeadline(time.Now().Add(connectTimeout))
	if err == nil {
		s.receiver, err = listener.Accept()
	}
	if err == nil {
		err = s.receiver.(*net.TCPConn).SetKeepAlive(false)
	}
	if err != nil {
		return nil, errors.Join(err, s.sender.Close())
	}
	s.Gateway = n.lab.GatewayOf(s.receiver.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
	s.running.Go(s.receive)
	return s, nil
}

// useCubic keeps results alike from host to host: BBR, the default of some, pauses every ten seconds.
func useCubic(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) {
		_ = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") // else the host's default
	})
}

func (s *Stream) fail(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.err = cmp.Or(s.err, fmt.Errorf("the connection to %s broke: %w", s.Server, err))
}

func (s *Stream) receive() {
	buf, total := make([]byte, 64<<10), int64(0)
	for range maxArrivals {
		size, err := s.receiver.Read(buf)
		if err != nil {
			s.fail(err)
			return
		}
		total += int64(size)
		s.mu.Lock()
		s.arrivals = append(s.arrivals, arrival{time.Now(), total})
		s.mu.Unlock()
	}
}

// Flood has the stream send as fast as it can until Close.
func (s *Stream) Flood() {
	s.running.Go(func() {
		for buf := make([]byte, 16<<10); ; {
			if _, err := s.sender.Write(buf); err != nil {
				s.fail(err)
				return
			}
		}
	})
}

// Probe sends a byte, and fails unless more data arrives within timeout.
func (s *Stream) Probe(timeout time.Duration) error {
	began := time.Now()
	s.running.Go(func() { // the write waits if a flood has filled the socket
		if _, err := s.sender.Write([]byte{0}); err != nil {
			s.fail(err)
		}
	})
	return Until(timeout, "data on the connection to "+s.Server.String(), func() error {
		if s.Goodput(began, time.Now()) > 0 {
			return nil
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		return cmp.Or(s.err, errors.New("none arrives"))
	})
}

// between returns the arrivals in a span of time, and the total before it. The caller holds the lock.
func (s *Stream) between(from, to time.Time) (arrivals []arrival, before int64) {
	index := func(t time.Time) int {
		i, _ := slices.BinarySearchFunc(s.arrivals, t, func(a arrival, t time.Time) int { return a.at.Compare(t) })
		return i
	}
	first := index(from)
	if first > 0 {
		before = s.arrivals[first-1].total
	}
	return s.arrivals[first:index(to)], before
}

// Goodput returns the rate at which the server could read the stream between two moments.
func (s *Stream) Goodput(from, to time.Time) Rate {
	s.mu.Lock()
	defer s.mu.Unlock()
	arrivals, before := s.between(from, to)
	if len(arrivals) == 0 {
		return 0
	}
	return max(1, Rate(8*float64(arrivals[len(arrivals)-1].total-before)/to.Sub(from).Seconds()))
}

// LongestGap returns the longest time between two moments in which the server could read nothing.
func (s *Stream) LongestGap(from, to time.Time) (gap time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	arrivals, _ := s.between(from, to)
	for _, a := range arrivals {
		gap, from = max(gap, a.at.Sub(from)), a.at
	}
	return max(gap, to.Sub(from))
}

// TCPCounts is what the sender's kernel has counted on a stream so far.
type TCPCounts struct{ Segments, Retransmitted int }

// Counts asks the kernel about a stream that is still open.
func (s *Stream) Counts() (TCPCounts, error) {
	info, err := tcpInfo(s.sender.(*net.TCPConn))
	if err != nil {
		return TCPCounts{}, err
	}
	return TCPCounts{int(info.Data_segs_out), int(info.Total_retrans)}, nil
}

// Close ends the stream at once. Its figures can still be read.
func (s *Stream) Close() {
	_ = s.sender.(*net.TCPConn).SetLinger(0)
	_, _ = s.sender.Close(), s.receiver.Close()
	s.running.Wait()
}
