package scenario

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv4"

	"o2o/lab"
)

const (
	surveyPort = 7000
	// A probe holds the index of its sender, its destination and the time of its sending.
	probeSize = 2 + 4 + 8
	// probeTTL is a host's. An agent with kept rules would take a much lower one for a loop.
	probeTTL = 64
	// Probes go out in small bursts, since a switch drops what it cannot read in time.
	probeBurst, probePause = 8, 4 * time.Millisecond
	resendAfter            = 100 * time.Millisecond
)

// A pair is a router, by its index, and an address for it to reach: one way to another
// router's LAN, or to a server on the Internet and back.
type pair struct {
	from int
	to   netip.Addr
}

// A survey finds out with real packets who reaches whom, and which packets go round in circles.
// Its probes run between LAN addresses, so that they are data to the agents, and not control traffic.
type survey struct {
	routers []*lab.Node
	senders []*net.UDPConn
	sockets []net.PacketConn
	readers sync.WaitGroup
	epoch   time.Time

	mu sync.Mutex
	// When the latest probe was sent that arrived, or that was caught in a loop.
	arrived, looped map[pair]time.Time
	// sent is when the latest two probes were. calm is when the one before the first that looped was, if that is known.
	sent  map[pair][2]time.Time
	calm  map[pair]time.Time
	trail []sighting // of the latest tracer
}

// startSurvey needs a LAN on each router. The servers are addresses of the lab's node "internet".
func startSurvey(l *lab.Lab, routers []*lab.Node, servers []netip.Addr) (*survey, error) {
	s := &survey{
		routers: routers, epoch: time.Now(),
		arrived: map[pair]time.Time{}, looped: map[pair]time.Time{}, sent: map[pair][2]time.Time{}, calm: map[pair]time.Time{},
	}
	var err error
	for _, n := range routers {
		conn, listenErr := s.listen(n, n.LAN.Addr())
		if err = errors.Join(err, listenErr, s.tap(n)); listenErr == nil {
			s.senders = append(s.senders, conn)
			s.read(conn, func(probe []byte, _ net.Addr) { s.note(probe, false) })
		}
	}
	for _, addr := range servers {
		conn, listenErr := s.listen(l.Node("internet"), addr)
		if err = errors.Join(err, listenErr); listenErr == nil {
			s.read(conn, func(probe []byte, from net.Addr) { _, _ = conn.WriteTo(probe, from) }) // unsent is lost
		}
	}
	if err != nil {
		s.close()
		return nil, fmt.Errorf("open the sockets for probes: %w", err)
	}
	return s, nil
}

func (s *survey) close() {
	for _, conn := range s.sockets {
		s.readers.Go(func() { _ = conn.Close() }) // a packet socket takes its time
	}
	s.readers.Wait()
}

func (s *survey) listen(n *lab.Node, addr netip.Addr) (conn *net.UDPConn, err error) {
	err = n.Do(func() (err error) {
		if conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, surveyPort))); err != nil {
			return err
		}
		s.sockets = append(s.sockets, conn)
		return ipv4.NewPacketConn(conn).SetTTL(probeTTL)
	})
	return conn, err
}

func (s *survey) read(conn net.PacketConn, handle func([]byte, net.Addr)) {
	s.readers.Go(func() {
		for buf := make([]byte, 128); ; {
			size, from, err := conn.ReadFrom(buf)
			if err != nil {
				return
			}
			handle(buf[:size], from)
		}
	})
}

func (s *survey) note(probe []byte, looped bool) {
	if len(probe) != probeSize {
		return
	}
	p := pair{int(binary.BigEndian.Uint16(probe)), netip.AddrFrom4([4]byte(probe[2:]))}
	sent := s.epoch.Add(time.Duration(binary.BigEndian.Uint64(probe[6:])))
	s.mu.Lock()
	defer s.mu.Unlock()
	book := s.arrived
	if looped {
		book = s.looped
		if _, known := s.calm[p]; !known && sent.Equal(s.sent[p][1]) {
			s.calm[p] = s.sent[p][0]
		} else if !known || !sent.After(s.calm[p]) {
			s.calm[p] = time.Time{}
		}
	}
	if sent.After(book[p]) {
		book[p] = sent
	}
}

// send sends one probe for each pair.
func (s *survey) send(pairs []pair) {
	for burst := range slices.Chunk(pairs, probeBurst) {
		for _, p := range burst {
			s.write(p, probeSize)
		}
		time.Sleep(probePause)
	}
}

func (s *survey) write(p pair, size int) {
	probe, conn := make([]byte, size), s.senders[p.from]
	binary.BigEndian.PutUint16(probe, uint16(p.from))
	copy(probe[2:], p.to.AsSlice())
	age := time.Since(s.epoch)
	binary.BigEndian.PutUint64(probe[6:], uint64(age))
	s.mu.Lock()
	s.sent[p] = [2]time.Time{s.sent[p][1], s.epoch.Add(age)}
	s.mu.Unlock()
	_ = conn.SetWriteDeadline(time.Now().Add(resendAfter))
	_, _ = conn.WriteToUDPAddrPort(probe, netip.AddrPortFrom(p.to, surveyPort)) // unsent is lost
}

// sweep probes until a new probe has arrived for each pair and no loop is left, or until the deadline.
// It returns the pairs that are not connected.
func (s *survey) sweep(pairs []pair, deadline time.Time) (missing []pair) {
	began := time.Now()
	for pass, last := 0, began; ; pass++ {
		s.mu.Lock()
		missing = slices.DeleteFunc(slices.Clone(pairs), func(p pair) bool {
			return s.arrived[p].After(began) && s.arrived[p].After(s.looped[p])
		})
		// A loop counts even between routers that nothing connects.
		probes := slices.Clone(missing)
		for p, sent := range s.looped {
			if sent.After(last.Add(-resendAfter)) && sent.After(s.arrived[p]) && !slices.Contains(probes, p) {
				probes = append(probes, p)
			}
		}
		s.mu.Unlock()
		if len(probes) == 0 || pass > 0 && time.Now().After(deadline) {
			return missing
		}
		last = time.Now()
		s.send(probes)
		time.Sleep(resendAfter)
	}
}

// longestLoop returns the longest life that a loop since a change can have had, and its pair. That runs from the change,
// or from a later probe that was not caught yet, to the last one that was. It starts the count anew.
func (s *survey) longestLoop(changed time.Time) (longest time.Duration, which pair) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p, last := range s.looped {
		if life := min(last.Sub(changed), last.Sub(s.calm[p])); life > longest {
			longest, which = life, p
		}
	}
	clear(s.calm)
	return longest, which
}

// pairs returns all pairs that the links connect. A router reaches the servers if it reaches a gateway.
func (s *survey) pairs(links []lab.Link, servers ...netip.Addr) (pairs []pair) {
	for from, n := range s.routers {
		part, online := reachable(n.Name, links), false
		for _, o := range s.routers {
			if online = online || part[o.Name] && o.Uplink != nil; part[o.Name] && o != n {
				pairs = append(pairs, pair{from, o.LAN.Addr()})
			}
		}
		for _, server := range servers {
			if online {
				pairs = append(pairs, pair{from, server})
			}
		}
	}
	return pairs
}

// reachable returns the names of the routers to which the links lead from one.
func reachable(from string, links []lab.Link) map[string]bool {
	seen := map[string]bool{from: true}
	for size := 0; size < len(seen); {
		size = len(seen)
		for _, l := range links {
			if seen[l.A] || seen[l.B] {
				seen[l.A], seen[l.B] = true, true
			}
		}
	}
	return seen
}
