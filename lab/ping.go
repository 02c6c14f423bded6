package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	// replyTimeout is how long after the last request a missing reply counts as lost.
	// It is longer than the default hold of the relays on a round trip of a few hops.
	replyTimeout = 3 * time.Second
	// maxPings bounds the memory of a stream that nobody stops.
	maxPings = 10_000_000
)

// PingResult accounts for every request of a stream.
type PingResult struct {
	Sent       int // including requests that the kernel refused for lack of a route
	Lost       int
	Duplicates int
	// LongestGap is the longest time without a new reply while the stream was sending.
	LongestGap time.Duration
	// SlowestReply is the longest round trip.
	SlowestReply time.Duration
}

func (r PingResult) String() string {
	return fmt.Sprintf("%d sent, %d lost, %d duplicates, longest gap %s",
		r.Sent, r.Lost, r.Duplicates, r.LongestGap.Round(100*time.Microsecond))
}

// Err is nil if requests were sent and each got exactly one reply.
func (r PingResult) Err() error {
	if r.Sent == 0 || r.Lost > 0 || r.Duplicates > 0 {
		return fmt.Errorf("pings: %s", r)
	}
	return nil
}

// Ping is a stream of ICMP echo requests.
type Ping struct {
	conn       *net.IPConn
	dst        netip.Addr
	token      uint64 // tells this stream's replies from others'
	stop       chan struct{}
	sent, read chan struct{} // closed when that goroutine has ended

	mu       sync.Mutex
	requests []request
	replies  int
	last     time.Time
	result   PingResult
}

type request struct {
	at       time.Time
	answered bool
}

// StartPing sends echo requests to an IPv4 address, the first at once, until Stop.
func (n *Node) StartPing(dst netip.Addr, interval time.Duration) (*Ping, error) {
	return n.startPing(dst, interval, maxPings)
}

// Ping sends count echo requests and waits for the replies.
func (n *Node) Ping(dst netip.Addr, count int, interval time.Duration) (PingResult, error) {
	p, err := n.startPing(dst, interval, count)
	if err != nil {
		return PingResult{}, err
	}
	<-p.sent
	return p.Stop(), nil
}

// WaitReach waits until dst answers a ping.
func (n *Node) WaitReach(dst netip.Addr, timeout time.Duration) error {
	p, err := n.StartPing(dst, 20*time.Millisecond)
	if err != nil {
		return err
	}
	defer p.finish(0)
	if err := p.WaitReplies(1, timeout); err != nil {
		return fmt.Errorf("%s: %w", n.Name, err)
	}
	return nil
}

func (n *Node) startPing(dst netip.Addr, interval time.Duration, count int) (*Ping, error) {
	if !dst.Is4() || interval <= 0 || count < 1 || count > maxPings {
		return nil, fmt.Errorf("ping %s: needs an IPv4 address, an interval above 0 and 1 to %d requests", dst, maxPings)
	}
	p := &Ping{
		dst: dst, token: rand.Uint64(), last: time.Now(),
		stop: make(chan struct{}), sent: make(chan struct{}), read: make(chan struct{}),
	}
	if err := n.Do(p.listen); err != nil {
		return nil, fmt.Errorf("%s: open a ping socket: %w", n.Name, err)
	}
	go p.receive()
	go p.send(max(interval, n.lab.pingGap), count)
	return p, nil
}

func (p *Ping) listen() (err error) {
	if p.conn, err = net.ListenIP("ip4:icmp", nil); err != nil {
		return err
	}
	if err := growBuffer(p.conn); err != nil {
		return errors.Join(err, p.conn.Close())
	}
	return nil
}

func (p *Ping) send(interval time.Duration, count int) {
	defer close(p.sent)
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for seq := 0; ; {
		// The sequence number is repeated in the data, where it does not wrap at 65,536.
		data := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, p.token), uint64(seq))
		echo := icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: int(p.token & 0xffff), Seq: seq & 0xffff, Data: data}}
		p.mu.Lock()
		p.requests = append(p.requests, request{at: time.Now()})
		p.mu.Unlock()
		if packet, err := echo.Marshal(nil); err == nil {
			_, _ = p.conn.WriteToIP(packet, &net.IPAddr{IP: p.dst.AsSlice()}) // unsent is lost
		}
		if seq++; seq == count {
			return
		}
		select {
		case <-tick.C:
		case <-p.stop:
			return
		}
	}
}

func (p *Ping) receive() {
	defer close(p.read)
	buf := make([]byte, 1500)
	for {
		size, _, err := p.conn.ReadFromIP(buf)
		if err != nil {
			return
		}
		m, err := icmp.ParseMessage(unix.IPPROTO_ICMP, buf[:size])
		if err != nil || m.Type != ipv4.ICMPTypeEchoReply {
			continue
		}
		if echo, ok := m.Body.(*icmp.Echo); ok && len(echo.Data) == 16 && binary.BigEndian.Uint64(echo.Data) == p.token {
			p.record(binary.BigEndian.Uint64(echo.Data[8:]), time.Now())
		}
	}
}

func (p *Ping) record(seq uint64, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case seq >= uint64(len(p.requests)):
	case p.requests[seq].answered:
		p.result.Duplicates++
	default:
		p.requests[seq].answered = true
		p.replies++
		p.result.SlowestReply = max(p.result.SlowestReply, now.Sub(p.requests[seq].at))
		p.result.LongestGap = max(p.result.LongestGap, now.Sub(p.last))
		p.last = now
	}
}

func (p *Ping) counts() (sent, replies int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.requests), p.replies
}

// WaitReplies waits until count more requests have been answered.
func (p *Ping) WaitReplies(count int, timeout time.Duration) error {
	_, before := p.counts()
	return Until(timeout, fmt.Sprintf("%d replies from %s", count, p.dst), func() error {
		if _, now := p.counts(); now-before < count {
			return fmt.Errorf("got %d", now-before)
		}
		return nil
	})
}

// Stop ends the stream and waits up to 3 s for outstanding replies. Call it once.
func (p *Ping) Stop() PingResult { return p.finish(replyTimeout) }

func (p *Ping) finish(patience time.Duration) PingResult {
	close(p.stop)
	<-p.sent
	_ = Until(patience, "replies", func() error { // what is still missing then is lost
		if sent, replies := p.counts(); replies < sent {
			return errors.New("outstanding")
		}
		return nil
	})
	_ = p.conn.SetReadDeadline(time.Now().Add(10 * time.Millisecond)) // for duplicates of the last replies
	<-p.read
	_ = p.conn.Close()
	r := p.result
	r.Sent, r.Lost = len(p.requests), len(p.requests)-p.replies
	r.LongestGap = max(r.LongestGap, p.requests[r.Sent-1].at.Sub(p.last))
	return r
}
