package router

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"o2o/internal/olsr/wire"
)

// maxListed bounds the neighbours that are remembered of one link.
const maxListed = 256

// Announced is what this router's own routing daemons have sent on one link.
//
// It tells about each link by itself, which routes do not: a daemon routes over
// only the best of its links to a neighbour.
type Announced struct {
	Hellos int // olsrd's, over IPv4
	// Neighbours are those to which they list this link as symmetric.
	Neighbours []netip.Addr
	// Protocols are the other routing protocols, such as "Babel over IPv6".
	Protocols []string
}

// A Listener collects what is [Announced] on a device. It sends nothing.
type Listener struct {
	conn *packet.Conn

	mu   sync.Mutex
	seen Announced
}

// ownControl passes what leaves the device and is either multicast or OLSR, so that a busy link costs nothing.
var ownControl = []bpf.Instruction{
	bpf.LoadExtension{Num: bpf.ExtType},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.PACKET_OUTGOING, SkipFalse: 5},
	bpf.LoadAbsolute{Off: 0, Size: 1},
	bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: 1, SkipTrue: 2},
	bpf.LoadAbsolute{Off: ethernetLen + 20 + 2, Size: 2},
	bpf.JumpIf{Cond: bpf.JumpEqual, Val: wire.Port, SkipFalse: 1},
	bpf.RetConstant{Val: maxFrame},
	bpf.RetConstant{Val: 0},
}

const ethernetLen, maxFrame = 14, 9216

// Listen starts a Listener, which runs until it is closed.
func Listen(device string) (*Listener, error) {
	ifi, err := net.InterfaceByName(device)
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", device, err)
	}
	filter, err := bpf.Assemble(ownControl)
	if err != nil {
		return nil, err
	}
	conn, err := packet.Listen(ifi, packet.Raw, unix.ETH_P_ALL, &packet.Config{Filter: filter})
	if err != nil {
		return nil, fmt.Errorf("listen on %s: %w", device, err)
	}
	l := &Listener{conn: conn}
	go l.read(ifi.HardwareAddr)
	return l, nil
}

func (l *Listener) read(own net.HardwareAddr) {
	frame := make([]byte, maxFrame)
	for {
		n, _, err := l.conn.ReadFrom(frame)
		switch {
		case errors.Is(err, unix.ENETDOWN): // told once; the socket resumes with the device
		case err != nil:
			return
		case n > ethernetLen && bytes.Equal(frame[6:12], own): // an access point also repeats its stations' broadcasts
			l.mu.Lock()
			l.seen.note(frame[:n])
			l.mu.Unlock()
		}
	}
}

// Announced returns all that has been sent so far.
func (l *Listener) Announced() Announced {
	l.mu.Lock()
	defer l.mu.Unlock()
	return Announced{l.seen.Hellos, slices.Clone(l.seen.Neighbours), slices.Clone(l.seen.Protocols)}
}

// Close ends the Listener.
func (l *Listener) Close() { _ = l.conn.Close() }

// routingPorts are the UDP ports of routing protocols.
var routingPorts = map[uint16]string{
	269: "OLSRv2", 520: "RIP", 521: "RIPng", wire.Port: "OLSR", 4305: "B.A.T.M.A.N.", 6240: "BMX6", 6270: "BMX7", 6696: "Babel",
}

func (a *Announced) note(frame []byte) {
	const ospf, udpLen = 89, 8
	family, protocol, payload := transport(frame)
	name := ""
	switch {
	case protocol == ospf:
		name = "OSPF"
	case protocol == unix.IPPROTO_UDP && len(payload) >= udpLen:
		name = routingPorts[binary.BigEndian.Uint16(payload[2:])]
	}
	switch full := name + " over " + family; {
	case full == "OLSR over IPv4":
		a.noteOLSR(payload[udpLen:])
	case name != "" && !slices.Contains(a.Protocols, full):
		a.Protocols = append(a.Protocols, full)
	}
}

// transport returns the zero values for a frame that is not IP.
func transport(frame []byte) (family string, protocol uint8, payload []byte) {
	if len(frame) < ethernetLen {
		return "", 0, nil
	}
	switch etherType, ip := binary.BigEndian.Uint16(frame[12:]), frame[ethernetLen:]; {
	case etherType == unix.ETH_P_IP && len(ip) >= 20 && len(ip) >= 4*int(ip[0]&0xf):
		return "IPv4", ip[9], ip[4*int(ip[0]&0xf):]
	case etherType == unix.ETH_P_IPV6 && len(ip) >= 40:
		return "IPv6", ip[6], ip[40:]
	}
	return "", 0, nil
}

// noteOLSR reads both kinds of HELLO. RFC 3626's, which olsrd sends with LinkQualityLevel 0,
// lacks the four bytes of quality after each address.
func (a *Announced) noteOLSR(payload []byte) {
	const plainHello, headerLen = 1, 4
	p, err := wire.ParsePacket(payload)
	if err != nil {
		return
	}
	for _, m := range p.Messages {
		entryLen := map[wire.Type]int{plainHello: 4, wire.TypeHello: 8}[m.Type]
		if entryLen == 0 || len(m.Body) < headerLen {
			continue
		}
		a.Hellos++
		for groups := m.Body[headerLen:]; len(groups) >= headerLen; {
			size := int(binary.BigEndian.Uint16(groups[2:]))
			if size < headerLen || size > len(groups) {
				break
			}
			if wire.LinkType(groups[0]&3) == wire.LinkSymmetric {
				a.list(groups[headerLen:size], entryLen)
			}
			groups = groups[size:]
		}
	}
}

func (a *Announced) list(entries []byte, entryLen int) {
	for ; len(entries) >= entryLen && len(a.Neighbours) < maxListed; entries = entries[entryLen:] {
		if addr := netip.AddrFrom4([4]byte(entries)); !slices.Contains(a.Neighbours, addr) {
			a.Neighbours = append(a.Neighbours, addr)
		}
	}
}
