package olsr

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"
)

// A Resolver keeps the MACs and states of neighbours current by ARP.
type Resolver struct {
	wake, hurry func()
	poke        chan struct{}

	mu         sync.Mutex
	neighbours neighbours
	sockets    map[int]*arpSocket // by interface index
}

type arpSocket struct {
	*arp.Client
	sender
	closed atomic.Bool
}

// sender is who our probes on an interface say they are from.
type sender struct {
	mac  MAC
	addr netip.Addr
}

// NewResolver returns a Resolver that calls wake, which must not block, when a
// probe or an ARP packet changes a neighbour, and hurry when a neighbour calls Hurry.
func NewResolver(wake, hurry func()) *Resolver {
	return &Resolver{wake: wake, hurry: hurry, poke: make(chan struct{}, 1), neighbours: neighbours{}, sockets: map[int]*arpSocket{}}
}

// Track sets the interfaces to listen on and the hops to follow there, and
// returns those hops in order. On an error, the list is still right: hops on the
// failing interface go by the kernel's table, or fall silent.
func (r *Resolver) Track(links []Link, uses map[Hop]Use, kernel map[Hop]Resolved) ([]Neighbour, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.listen(links)
	r.neighbours.want(uses, kernel, time.Now())
	r.reschedule()
	return r.neighbours.list(), err
}

func (r *Resolver) reschedule() {
	select {
	case r.poke <- struct{}{}:
	default:
	}
}

func (r *Resolver) listen(links []Link) (err error) {
	old := r.sockets
	r.sockets = make(map[int]*arpSocket, len(links))
	for _, l := range links {
		if len(l.Addrs) == 0 || !l.Carrier {
			continue
		}
		from := sender{l.MAC, l.Addrs[0].Addr()}
		if s, ok := old[l.Index]; ok && s.sender == from {
			r.sockets[l.Index] = s
			delete(old, l.Index)
		} else if client, dialErr := dialARP(l); dialErr != nil {
			err = errors.Join(err, fmt.Errorf("listen for ARP on %s: %w", l.Name, dialErr))
		} else {
			r.sockets[l.Index] = &arpSocket{Client: client, sender: from}
			go r.read(l.Index, r.sockets[l.Index])
			go r.sockets[l.Index].announce()
			r.neighbours.recheck(l.Index, time.Now())
		}
	}
	for _, s := range old {
		s.closed.Store(true)
		_ = s.Close()
	}
	return err
}

// dialARP is arp.Dial without its leak of the socket on failure.
func dialARP(l Link) (*arp.Client, error) {
	ifi := &net.Interface{Index: l.Index, Name: l.Name, MTU: l.MTU, HardwareAddr: l.MAC[:]}
	conn, err := packet.Listen(ifi, packet.Raw, unix.ETH_P_ARP, nil)
	if err != nil {
		return nil, err
	}
	if raw, err := conn.SyscallConn(); err == nil {
		// ARP has no DSCP; this is the same request to the queues, and as optional.
		// Wi-Fi takes a class only from 256 to 263, and qdiscs read the low bits.
		const controlPriority = 256 + 7
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority) })
	}
	client, err := arp.New(ifi, conn)
	if err != nil {
		_ = conn.Close()
	}
	return client, err
}

// read is the socket's one reader, until the socket is closed.
func (r *Resolver) read(link int, s *arpSocket) {
	for !s.closed.Load() {
		p, _, err := s.Read()
		if err != nil { // a broken packet, or the interface going down
			continue
		}
		if p.Operation == arp.OperationRequest && toMAC(p.TargetHardwareAddr) == hurryMark {
			r.hurry()
		}
		answer := p.Operation == arp.OperationReply && toMAC(p.TargetHardwareAddr) == s.mac
		r.mu.Lock()
		hop, mac := Hop{link, p.SenderIP}, toMAC(p.SenderHardwareAddr)
		// Nobody asks in another's name, but a proxy replies in it.
		doubted := p.Operation == arp.OperationReply && r.neighbours[hop].doubts(mac, time.Now())
		changed := !doubted && r.neighbours.heard(hop, mac, answer, time.Now())
		r.mu.Unlock()
		r.reschedule()
		if changed {
			r.wake()
		}
	}
}

// Run sends probes until ctx ends.
func (r *Resolver) Run(ctx context.Context) {
	timer := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			_, _ = r.Track(nil, nil, nil) // closes the sockets, and opens none
			return
		case <-timer.C:
		case <-r.poke:
		}
		r.mu.Lock()
		probes, next, changed := r.neighbours.step(time.Now())
		sockets := r.sockets
		r.mu.Unlock()
		for _, p := range probes {
			if s, ok := sockets[p.Link]; ok {
				s.send(p)
			}
		}
		if changed {
			r.wake()
		}
		timer.Reset(time.Until(next))
	}
}

// announce tells all neighbours our MAC. It may be new, and they would go on
// sending to the old one for half a minute. Broadcasts are easily lost, so it repeats.
func (s *arpSocket) announce() {
	for _, pause := range [...]time.Duration{0, 250 * time.Millisecond, time.Second} {
		if time.Sleep(pause); !s.closed.Load() {
			s.send(probe{Hop: Hop{Addr: s.addr}})
		}
	}
}

// hurryMark goes in the target MAC of a gratuitous ARP request, a field that routers without o2o ignore.
var hurryMark = MAC{2, 'o', '2', 'o', 0, 1}

// Hurry tells the neighbours that packets are on their way which have already
// waited for a controller as long as they may.
func (r *Resolver) Hurry() {
	r.mu.Lock()
	sockets := r.sockets
	r.mu.Unlock()
	for _, s := range sockets {
		s.request(ethernet.Broadcast, hurryMark, s.addr)
	}
}

func (s *arpSocket) send(p probe) {
	to := ethernet.Broadcast
	if p.to != (MAC{}) {
		to = p.to[:]
	}
	s.request(to, p.to, p.Addr)
}

// request reports no failure: one that can't be sent is one that goes unanswered.
func (s *arpSocket) request(to net.HardwareAddr, targetMAC MAC, target netip.Addr) {
	if request, err := arp.NewPacket(arp.OperationRequest, s.mac[:], s.addr, targetMAC[:], target); err == nil {
		_ = s.SetWriteDeadline(time.Now().Add(retryAfter))
		_ = s.WriteTo(request, to)
	}
}
