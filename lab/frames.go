package lab

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/mdlayher/packet"
	"golang.org/x/sys/unix"

	"o2o/internal/ipproto"
)

// Frames are counts of Ethernet frames.
type Frames struct {
	OLSR, TCP, ARP, Other int
}

// BesideOLSR returns all but OLSR's.
func (f Frames) BesideOLSR() int { return f.TCP + f.ARP + f.Other }

// CountFrames counts for a while what the router's first radio sends, and what it hears that is not addressed to another.
func (n *Node) CountFrames(span time.Duration) (f Frames, err error) {
	var conn *packet.Conn
	if err := n.Do(func() error {
		device, err := net.InterfaceByName(n.device(0))
		if err == nil {
			conn, err = packet.Listen(device, packet.Raw, unix.ETH_P_ALL, nil)
		}
		return err
	}); err != nil {
		return f, fmt.Errorf("%s: listen to the radio: %w", n.Name, err)
	}
	defer func() { _ = conn.Close() }()
	if err := errors.Join(growBuffer(conn), conn.SetReadDeadline(time.Now().Add(span))); err != nil {
		return f, err
	}
	for head, mac := make([]byte, frameHead), n.MAC(0); ; {
		clear(head)
		_, _, err := conn.ReadFrom(head)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			return f, nil
		case err != nil:
			return f, err
		case head[0]&1 != 0, bytes.Equal(head[:6], mac), bytes.Equal(head[6:12], mac):
			f.add(head)
		}
	}
}

func (f *Frames) add(head []byte) {
	etherType, ip := binary.BigEndian.Uint16(head[12:]), head[14:]
	port := binary.BigEndian.Uint16(ip[4*int(ip[0]&0xf)+2:])
	switch {
	case etherType == unix.ETH_P_ARP:
		f.ARP++
	case etherType == unix.ETH_P_IP && ip[9] == unix.IPPROTO_TCP:
		f.TCP++
	case etherType == unix.ETH_P_IP && ip[9] == unix.IPPROTO_UDP && port == ipproto.OLSRPort:
		f.OLSR++
	default:
		f.Other++
	}
}
