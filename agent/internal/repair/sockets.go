package repair

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"o2o/olsr"
)

// maxTaps bounds the neighbours whose frames count as life: the kernel runs each one's filter on every frame.
const maxTaps = 16

// A socket is a raw one whose reader waits without a thread.
type socket struct {
	file *os.File
	raw  syscall.RawConn
}

func openSocket(domain, protocol int, setUp func(fd int) error) (socket, error) {
	fd, err := rawSocket(domain, protocol, setUp)
	if err != nil {
		return socket{}, err
	}
	file := os.NewFile(uintptr(fd), "socket")
	raw, _ := file.SyscallConn() // fails only for no file
	return socket{file, raw}, nil
}

func rawSocket(domain, protocol int, setUp func(fd int) error) (int, error) {
	fd, err := unix.Socket(domain, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return -1, err
	}
	if err = setUp(fd); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (s socket) close() { _ = s.file.Close() }

// each passes on what arrives, until the socket is closed. Other errors pass, as when an interface is down.
func (s socket) each(size int, handle func([]byte)) {
	for b := make([]byte, size); ; {
		if n, err := s.file.Read(b); err == nil {
			handle(b[:n])
		} else if errors.Is(err, os.ErrClosed) {
			return
		}
	}
}

const jumpIfEqual = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K

func keep(bytes uint32) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: bytes}
}

func filter(fd int, program ...unix.SockFilter) error {
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

func bindPackets(fd, index int, etherType uint16) error {
	return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: index, Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, etherType))})
}

// sockets are the packet sockets.
type sockets struct {
	arp  map[int]socket // by internal port
	taps map[tapKey]*tap
	err  error
}

type tapKey struct {
	device int
	mac    olsr.MAC
}

// A tap shows whether a neighbour has sent anything, also what stays in the switch. Its buffer holds a
// frame or two and is emptied by a timer, so a busy link costs no more work than a quiet one.
type tap struct {
	fd      int
	links   []*link
	emptied time.Time
}

// keepSockets opens and closes what the links need. Closing takes the kernel a while, so it happens aside.
func (r *Repairer) keepSockets() {
	s, old := &r.sockets, r.sockets
	*s = sockets{arp: map[int]socket{}, taps: map[tapKey]*tap{}}
	for _, l := range r.machine.sorted() {
		i := slices.IndexFunc(r.radios, func(r Radio) bool { return r.Link.Index == l.Link })
		if i < 0 {
			continue
		}
		if _, open := s.arp[l.Link]; !open {
			if arp, open := old.arp[l.Link]; open {
				s.arp[l.Link] = arp
			} else if err := r.openARP(l.Link); err != nil {
				s.err = fmt.Errorf("probe on %s: %w", l.radio.Link.Name, err)
			}
		}
		key := tapKey{r.radios[i].Device, l.MAC}
		t := s.taps[key]
		if l.quiet == 0 || l.quiet == slowest || t == nil && len(s.taps) == maxTaps {
			continue
		}
		if t == nil {
			if t = old.taps[key]; t == nil {
				t = openTap(key)
			}
			t.links, s.taps[key] = t.links[:0], t
		}
		t.links = append(t.links, l)
	}
	for index, arp := range old.arp {
		if _, stays := s.arp[index]; !stays {
			go arp.close()
		}
	}
	for key, t := range old.taps {
		if s.taps[key] == nil && t.fd >= 0 {
			go func() { _ = unix.Close(t.fd) }()
		}
	}
}

func (r *Repairer) openARP(index int) error {
	s, err := openSocket(unix.AF_PACKET, 0, func(fd int) error {
		const controlPriority = 256 + 7 // ARP has no DSCP; this asks the same of qdiscs and of Wi-Fi, and is as optional
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, controlPriority)
		return bindPackets(fd, index, unix.ETH_P_ARP)
	})
	if err != nil {
		return err
	}
	r.sockets.arp[index] = s
	go s.each(64, func(frame []byte) {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.machine.hearARP(index, frame, time.Now()); r.machine.news || len(r.machine.toAir) > 0 {
			signal(r.poke)
		}
	})
	return nil
}

// openTap returns one that hears nothing if it fails: probes do the job too.
func openTap(key tapKey) *tap {
	fd, _ := rawSocket(unix.AF_PACKET, 0, func(fd int) error {
		_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1) // saves work, from Linux 4.20
		return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 0), filter(fd,
			unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 8},
			unix.SockFilter{Code: jumpIfEqual, K: binary.BigEndian.Uint32(key.mac[2:]), Jf: 3},
			unix.SockFilter{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: 6},
			unix.SockFilter{Code: jumpIfEqual, K: uint32(binary.BigEndian.Uint16(key.mac[:])), Jf: 1}, keep(1), keep(0),
		), bindPackets(fd, key.device, unix.ETH_P_ALL))
	})
	return &tap{fd: fd, emptied: time.Now()}
}

// readTaps returns when to call it again, or the zero time for never.
func (s *sockets) readTaps(now time.Time) (next time.Time) {
	for _, t := range s.taps {
		var b [1]byte
		frames := 0
		for ; t.fd >= 0 && frames < 8; frames++ {
			if _, err := unix.Read(t.fd, b[:]); err != nil {
				break
			}
		}
		for _, l := range t.links {
			if next = earlier(next, now.Add(l.quiet/2)); frames > 0 {
				l.frame(t.emptied)
			}
		}
		t.emptied = now
	}
	return next
}

// send never waits, and reports no failure: a probe that can't be sent is one that goes unanswered.
func (s *sockets) send(f frame) {
	if arp, ok := s.arp[f.radio.Link.Index]; ok {
		_ = arp.raw.Control(func(fd uintptr) { _, _ = unix.Write(int(fd), f.data) })
	}
}
