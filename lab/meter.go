package lab

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A Frame is an IPv4 packet that crossed a link. Its ports are zero unless it is TCP or UDP.
type Frame struct {
	At       time.Time
	Size     int // with the Ethernet header
	Protocol uint8
	DSCP     int
	From, To netip.AddrPort
}

// A Meter notes the IPv4 frames that cross one direction of a link, past its loss and its queue.
type Meter struct {
	conn *packet.Conn
	done chan struct{}

	mu     sync.Mutex
	frames []Frame
}

// StartMeter notes the unicast frames that one router sends to another, on the first channel that they share.
func (l *Lab) StartMeter(from, to string) (*Meter, error) {
	paths, err := l.paths(Link{A: from, B: to})
	if err != nil {
		return nil, err
	}
	p, m := paths[0], &Meter{done: make(chan struct{})}
	sender, receiver := l.Nodes[p.from.node], l.Nodes[p.to.node]
	filter, err := frameFilter(receiver.MAC(p.to.radio), sender.MAC(p.from.radio))
	if err != nil {
		return nil, err
	}
	if err := receiver.Do(func() error {
		device, err := net.InterfaceByName(receiver.device(p.to.radio))
		if err == nil {
			m.conn, err = packet.Listen(device, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: filter})
		}
		return err
	}); err != nil {
		return nil, fmt.Errorf("%s: listen to the radio: %w", to, err)
	}
	if err := growBuffer(m.conn); err != nil {
		return nil, errors.Join(err, m.conn.Close())
	}
	go m.receive()
	return m, nil
}

// frameHead is enough for the ports behind the longest IPv4 header.
const frameHead = 14 + 60 + 4

// frameFilter passes the head of each IPv4 frame between two hardware addresses.
func frameFilter(to, from net.HardwareAddr) ([]bpf.RawInstruction, error) {
	header := slices.Concat(to, from, []byte{0x08, 0x00})
	var program []bpf.Instruction
	for i := 0; i < len(header); i += 2 {
		program = append(program, bpf.LoadAbsolute{Off: uint32(i), Size: 2},
			bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(binary.BigEndian.Uint16(header[i:])), SkipTrue: 1}, bpf.RetConstant{})
	}
	return bpf.Assemble(append(program, bpf.RetConstant{Val: frameHead}))
}

// growBuffer keeps a socket from dropping packets on a busy machine, which would be blamed on the mesh.
func growBuffer(conn syscall.Conn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var optErr error
	err = raw.Control(func(fd uintptr) { optErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 8<<20) })
	return errors.Join(err, optErr)
}

func (m *Meter) receive() {
	defer close(m.done)
	head := make([]byte, frameHead)
	for range maxDatagrams {
		size, _, err := m.conn.ReadFrom(head)
		if errors.Is(err, unix.ENETDOWN) { // said once when the radio goes off
			continue
		} else if err != nil {
			return
		}
		if size < 14+20 {
			continue
		}
		ip := head[14:size]
		f := Frame{At: time.Now(), Size: 14 + int(binary.BigEndian.Uint16(ip[2:])), Protocol: ip[9], DSCP: int(ip[1] >> 2)}
		var ports [2]uint16
		firstFragment := binary.BigEndian.Uint16(ip[6:])&0x1fff == 0
		if at := 4 * int(ip[0]&0xf); firstFragment && len(ip) >= at+4 && (f.Protocol == unix.IPPROTO_TCP || f.Protocol == unix.IPPROTO_UDP) {
			ports = [2]uint16{binary.BigEndian.Uint16(ip[at:]), binary.BigEndian.Uint16(ip[at+2:])}
		}
		f.From = netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip[12:])), ports[0])
		f.To = netip.AddrPortFrom(netip.AddrFrom4([4]byte(ip[16:])), ports[1])
		m.mu.Lock()
		m.frames = append(m.frames, f)
		m.mu.Unlock()
	}
}

// Tally sums up frames.
type Tally struct {
	Frames int
	Bytes  int64
	Rate   Rate
}

// Count sums up the frames in a span of time that match. A nil match takes all, control traffic too.
func (m *Meter) Count(from, to time.Time, match func(Frame) bool) (t Tally) {
	m.mu.Lock()
	frames := slices.Clip(m.frames)
	m.mu.Unlock()
	for _, f := range frames {
		if within(f.At, from, to) && (match == nil || match(f)) {
			t.Frames, t.Bytes = t.Frames+1, t.Bytes+int64(f.Size)
		}
	}
	t.Rate = rateOf(t.Bytes, from, to)
	return t
}

// Close ends the meter. It may be called again, and the figures can still be read.
func (m *Meter) Close() {
	_ = m.conn.Close()
	<-m.done
}
