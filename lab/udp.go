package lab

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
)

const (
	udpHeaders = 14 + 20 + 8 // Ethernet, IPv4, UDP
	// A datagram starts with its sender's token and its sequence number.
	udpLabel = 8 + 4
	// maxDatagrams bounds the memory of a sender or a receiver that nobody stops.
	maxDatagrams = 2_000_000
	// maxBurst bounds how many datagrams a sender that woke late sends at once. It skips the rest.
	maxBurst = 8
)

// CBR describes a stream of UDP datagrams at a constant rate.
type CBR struct {
	To netip.AddrPort
	// From is the source. Its address and its port may each be zero, which leaves them to the kernel.
	From netip.AddrPort
	// Rate and Size count whole Ethernet frames, as links and the controller do. Size defaults to 1000 bytes.
	Rate Rate
	Size int
	DSCP int
	// Count ends the stream after that many datagrams, if it is not zero.
	Count int
}

// A Sender sends a CBR stream.
type Sender struct {
	CBR

	conn  *net.UDPConn
	token uint64
	stop  func()
	done  chan struct{}

	mu   sync.Mutex
	sent []time.Time // by sequence number
}

// SendUDP starts a stream, with the first datagram at once. The destination may be a multicast group.
func (n *Node) SendUDP(c CBR) (*Sender, error) {
	c.Size, c.Count = cmp.Or(c.Size, 1000), cmp.Or(c.Count, maxDatagrams)
	if !c.To.Addr().Is4() || c.Rate <= 0 || c.Rate > Gbit || c.Size < udpHeaders+udpLabel || c.Size > 9000 || c.Count < 0 || c.Count > maxDatagrams {
		return nil, fmt.Errorf("UDP to %s: needs an IPv4 address, a rate up to 1 Gbit/s, frames of %d to 9000 bytes and at most %d of them",
			c.To, udpHeaders+udpLabel, maxDatagrams)
	}
	stop := make(chan struct{})
	s := &Sender{CBR: c, token: rand.Uint64(), stop: sync.OnceFunc(func() { close(stop) }), done: make(chan struct{})}
	if err := n.Do(s.open); err != nil {
		return nil, fmt.Errorf("%s: open a UDP socket: %w", n.Name, err)
	}
	go s.send(stop)
	return s, nil
}

func (s *Sender) open() (err error) {
	// A connected socket would fail a send for each ICMP error that came back.
	if s.conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(s.From)); err != nil {
		return err
	}
	s.From = netip.AddrPortFrom(s.From.Addr(), s.conn.LocalAddr().(*net.UDPAddr).AddrPort().Port())
	options := ipv4.NewPacketConn(s.conn)
	if err := errors.Join(options.SetTOS(s.DSCP<<2), options.SetMulticastTTL(64)); err != nil {
		return errors.Join(err, s.conn.Close())
	}
	return nil
}

func (s *Sender) send(stop <-chan struct{}) {
	defer close(s.done)
	defer func() { _ = s.conn.Close() }()
	interval := time.Duration(int64(s.Size) * 8 * int64(time.Second) / int64(s.Rate))
	data := make([]byte, s.Size-udpHeaders)
	binary.BigEndian.PutUint64(data, s.token)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for seq, due := 0, time.Now(); seq < s.Count; seq++ {
		timer.Reset(time.Until(due))
		select {
		case <-timer.C:
		case <-stop:
			return
		}
		now := time.Now()
		s.mu.Lock()
		s.sent = append(s.sent, now)
		s.mu.Unlock()
		binary.BigEndian.PutUint32(data[8:], uint32(seq))
		_ = s.conn.SetWriteDeadline(now.Add(time.Second))
		_, _ = s.conn.WriteToUDPAddrPort(data, s.To) // unsent is lost
		due = due.Add(interval)
		if earliest := now.Add(-maxBurst * interval); due.Before(earliest) {
			due = earliest
		}
	}
}

// Stop ends the stream. It may be called again, and the figures can still be read.
func (s *Sender) Stop() {
	s.stop()
	s.Wait()
}

// Wait waits until a stream with a Count has been sent.
func (s *Sender) Wait() { <-s.done }

// times returns when each datagram so far was sent.
func (s *Sender) times() []time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.sent)
}

// A Receiver notes the datagrams of any number of Senders.
type Receiver struct {
	conn *net.UDPConn
	done chan struct{}

	mu    sync.Mutex
	heard map[uint64][]datagram // by token, in the order of arrival
}

type datagram struct {
	seq int
	at  time.Time
}

// ListenUDP starts a receiver. Its address may be zero, or a multicast group, which it joins.
func (n *Node) ListenUDP(addr netip.AddrPort) (*Receiver, error) {
	r := &Receiver{done: make(chan struct{}), heard: map[uint64][]datagram{}}
	if err := n.Do(func() (err error) {
		if addr.Addr().IsMulticast() {
			r.conn, err = net.ListenMulticastUDP("udp4", nil, net.UDPAddrFromAddrPort(addr))
		} else {
			r.conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(addr))
		}
		return err
	}); err != nil {
		return nil, fmt.Errorf("%s: %w", n.Name, err)
	}
	if err := growBuffer(r.conn); err != nil {
		return nil, errors.Join(err, r.conn.Close())
	}
	go r.receive()
	return r, nil
}

func (r *Receiver) receive() {
	defer close(r.done)
	label := make([]byte, udpLabel)
	for range maxDatagrams {
		size, err := r.conn.Read(label)
		if err != nil {
			return
		}
		if size == udpLabel {
			token, d := binary.BigEndian.Uint64(label), datagram{int(binary.BigEndian.Uint32(label[8:])), time.Now()}
			r.mu.Lock()
			r.heard[token] = append(r.heard[token], d)
			r.mu.Unlock()
		}
	}
}

// Close ends the receiver. It may be called again, and the figures can still be read.
func (r *Receiver) Close() {
	_ = r.conn.Close()
	<-r.done
}

func (r *Receiver) arrivals(s *Sender) []datagram {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.heard[s.token])
}

// Wait waits until count more datagrams of the sender have arrived.
func (r *Receiver) Wait(s *Sender, count int, timeout time.Duration) error {
	before := len(r.arrivals(s))
	return Until(timeout, fmt.Sprintf("%d datagrams to %s", count, s.To), func() error {
		if got := len(r.arrivals(s)) - before; got < count {
			return fmt.Errorf("got %d", got)
		}
		return nil
	})
}

// Between accounts for a sender's datagrams in a span of time. One that is still on its way counts as lost.
func (r *Receiver) Between(s *Sender, from, to time.Time) Delivery {
	heard := r.arrivals(s) // first, so that all of them are among the sent
	return account(s.times(), heard, s.Size, from, to)
}

// Total stops the sender, waits up to patience for its last datagram, and accounts for the whole stream.
func (r *Receiver) Total(s *Sender, patience time.Duration) Delivery {
	s.Stop()
	sent := s.times()
	if len(sent) == 0 {
		return Delivery{}
	}
	var d Delivery
	_ = Until(patience, "datagrams", func() error { // what is still missing then is lost
		d = r.Between(s, sent[0], sent[len(sent)-1].Add(time.Nanosecond))
		return d.Err()
	})
	return d
}
