package uplink

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"o2o/internal/ipv4"
)

const (
	ipHeader, icmpHeader   = 20, 8
	echoReply, echoRequest = 0, 8
	icmpFilter             = 1 // a socket option: the types to ignore
)

// A token is the payload by which we know our answers.
type token [8]byte

// A pinger is bound to one uplink, in both directions. It hands each probe to the uplink's
// next hop itself, so that no route or rule can take it through the mesh.
type pinger struct {
	Uplink
	conn *net.IPConn
}

func newPinger(ctx context.Context, u Uplink) (pinger, error) {
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) (err error) {
		return errors.Join(raw.Control(func(fd uintptr) {
			err = errors.Join(unix.BindToDevice(int(fd), u.Device), unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_HDRINCL, 1),
				unix.SetsockoptInt(int(fd), unix.SOL_RAW, icmpFilter, ^(1<<echoReply)))
		}), err)
	}}
	conn, err := config.ListenPacket(ctx, "ip4:icmp", "0.0.0.0")
	if err != nil {
		return pinger{}, err
	}
	return pinger{u, conn.(*net.IPConn)}, nil
}

// send never waits. A probe that cannot be sent is one that gets no answer.
func (p pinger) send(target netip.Addr, t token, sequence uint16) {
	next := target
	if p.NextHop.IsValid() {
		next = p.NextHop
	}
	if raw, err := p.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.Sendto(int(fd), request(target, t, sequence), unix.MSG_DONTWAIT, &unix.SockaddrInet4{Addr: next.As4()})
		})
	}
}

// request leaves the IP header's length, source and checksum to the kernel.
func request(target netip.Addr, t token, sequence uint16) []byte {
	b := make([]byte, ipHeader+icmpHeader, ipHeader+icmpHeader+len(t))
	b[0], b[8], b[9] = 0x45, 64, unix.IPPROTO_ICMP
	copy(b[16:], target.AsSlice())
	b = append(b, t[:]...)
	icmp := b[ipHeader:]
	icmp[0], icmp[4], icmp[5] = echoRequest, t[0], t[1]
	binary.BigEndian.PutUint16(icmp[6:], sequence)
	binary.BigEndian.PutUint16(icmp[2:], ipv4.Checksum(icmp))
	return b
}

// listen passes on who has answered, until the socket is closed.
func (p pinger) listen(ctx context.Context, t token, answers chan<- netip.Addr) {
	for b := make([]byte, 128); ; {
		n, from, err := p.conn.ReadFromIP(b)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil || n < icmpHeader || b[0] != echoReply || !bytes.Equal(b[icmpHeader:n], t[:]) {
			continue
		}
		target, _ := netip.AddrFromSlice(from.IP.To4())
		select {
		case answers <- target:
		case <-ctx.Done():
			return
		}
	}
}
