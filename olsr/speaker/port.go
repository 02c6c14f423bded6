package speaker

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"

	"golang.org/x/sys/unix"

	"o2o/internal/olsr/wire"
)

const (
	// tosCS6 marks network control traffic, as olsrd does.
	tosCS6 = 0xc0
	// maxDatagram is above the 1500 bytes that olsrd sends at most.
	maxDatagram = 2048
)

// datagram is a packet heard on the named interface.
type datagram struct {
	name    string
	from    netip.Addr
	payload []byte
}

// port is the OLSR socket of one interface.
type port struct {
	device
	conn   *net.UDPConn
	raw    syscall.RawConn
	closed chan struct{}
}

// openPort starts passing what the interface hears to heard, until close.
func openPort(name string, dev device, heard chan<- datagram) (*port, error) {
	lc := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return onSocket(raw, func(fd int) error {
			return errors.Join(unix.BindToDevice(fd, name), unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, tosCS6))
		})
	}}
	pc, err := lc.ListenPacket(context.Background(), "udp4", fmt.Sprintf(":%d", wire.Port))
	if err != nil {
		return nil, err
	}
	conn := pc.(*net.UDPConn)
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	p := &port{device: dev, conn: conn, raw: raw, closed: make(chan struct{})}
	go p.read(name, heard)
	return p, nil
}

func onSocket(raw syscall.RawConn, f func(fd int) error) error {
	var err error
	if ctlErr := raw.Control(func(fd uintptr) { err = f(int(fd)) }); ctlErr != nil {
		return ctlErr
	}
	return err
}

func (p *port) read(name string, heard chan<- datagram) {
	buf := make([]byte, maxDatagram)
	for {
		n, from, err := p.conn.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue // a socket reports each error once
		}
		select {
		case heard <- datagram{name: name, from: from.Addr().Unmap(), payload: bytes.Clone(buf[:n])}:
		case <-p.closed:
			return
		}
	}
}

// send never waits, so a congested interface cannot hold up the others. It uses
// the limited broadcast address, which works with any netmask, /32 included.
func (p *port) send(payload []byte) error {
	source := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(p.index), Spec_dst: p.addr.As4()})
	all := &unix.SockaddrInet4{Port: wire.Port, Addr: [4]byte{255, 255, 255, 255}}
	return onSocket(p.raw, func(fd int) error { return unix.Sendmsg(fd, payload, source, all, unix.MSG_DONTWAIT) })
}

func (p *port) close() {
	close(p.closed)
	_ = p.conn.Close() // nothing is buffered
}
