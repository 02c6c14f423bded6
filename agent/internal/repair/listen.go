package repair

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"o2o/internal/olsr/wire"
	"o2o/olsr"
)

const (
	// The listener takes the packets that have gathered, up to batch of them, and then rests for listenRest, or
	// nine times as long as it worked. So it uses a tenth of a core at most; the kernel drops what does not fit listenBuffer.
	batch        = 256
	listenRest   = 100 * time.Millisecond
	listenBuffer = 256 << 10
	// maxPacket is above the 1500 bytes that olsrd sends at most.
	maxPacket = 2048
)

// listen reads a copy of each OLSR packet that passes the firewall, and of each that the daemon broadcasts.
// A raw socket gets them without taking OLSR's port.
func (r *Repairer) listen(ctx context.Context) {
	for ctx.Err() == nil {
		s, err := openSocket(unix.AF_INET, unix.IPPROTO_UDP, func(fd int) error {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, listenBuffer) // the default size only drops more
			return errors.Join(unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1), filter(fd,
				unix.SockFilter{Code: unix.BPF_LDX | unix.BPF_B | unix.BPF_MSH},
				unix.SockFilter{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_IND, K: 2},
				unix.SockFilter{Code: jumpIfEqual, K: wire.Port, Jf: 1}, keep(maxPacket), keep(0)))
		})
		if err != nil {
			err = fmt.Errorf("listen to OLSR: %w", err)
		}
		r.mu.Lock()
		r.err = err
		r.mu.Unlock()
		if err == nil {
			stop := context.AfterFunc(ctx, s.close)
			r.readOLSR(ctx, s)
			stop()
			s.close()
		}
		pause(ctx, 5*time.Second)
	}
}

func (r *Repairer) readOLSR(ctx context.Context, s socket) {
	packet, control := make([]byte, maxPacket), make([]byte, unix.CmsgSpace(unix.SizeofInet4Pktinfo))
	for {
		var took time.Duration
		err := s.raw.Read(func(fd uintptr) bool {
			start, before, n := time.Now(), processorTime(), 0
			for ; n < batch; n++ {
				size, controlSize, _, _, err := unix.Recvmsg(int(fd), packet, control, 0)
				if err != nil {
					break
				}
				if from, payload, ok := parseDatagram(packet[:size]); ok && controlSize >= unix.CmsgLen(4) {
					r.hearOLSR(olsr.Hop{Link: int(binary.NativeEndian.Uint32(control[unix.CmsgLen(0):])), Addr: from}, payload, start)
				}
			}
			took = min(time.Since(start), processorTime()-before)
			return n > 0
		})
		if err != nil {
			return
		}
		pause(ctx, min(max(listenRest, 9*took), time.Minute))
	}
}

func (r *Repairer) hearOLSR(from olsr.Hop, payload []byte, now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	// The kernel drops a packet from outside that claims an address of ours.
	own := slices.ContainsFunc(r.addrs, func(a netip.Prefix) bool { return a.Addr() == from.Addr })
	r.machine.topology.hear(datagram{from, own, payload}, now)
}
