package routefilter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"o2o/ovs"
)

var errNoDaemon = errors.New("ovs-vswitchd does not answer")

// A daemon is one run of ovs-vswitchd.
type daemon struct {
	pidfd  int
	socket int // our copy of its socket for route changes
	// Until settled, a filter may have been left by an agent that was killed.
	settled, filtered bool
}

// findDaemon takes the process at the other end of the bridge's socket. A pidfile could name a stranger.
func findDaemon(b ovs.Bridge) (*daemon, error) {
	conn, err := b.Open()
	if err != nil {
		return nil, errNoDaemon
	}
	defer func() { _ = conn.Close() }()
	pid, err := peer(conn)
	if err != nil {
		return nil, fmt.Errorf("cannot tell its process: %w", err)
	}
	d := &daemon{}
	if d.pidfd, err = unix.PidfdOpen(pid, 0); errors.Is(err, unix.ESRCH) {
		return nil, errNoDaemon
	} else if err != nil {
		return nil, fmt.Errorf("cannot reach its process: %w", err)
	}
	theirs, err := routeSocket(pid)
	if err == nil {
		d.socket, err = unix.PidfdGetfd(d.pidfd, theirs, 0)
	}
	if err == nil {
		return d, nil
	}
	defer func() { _ = unix.Close(d.pidfd) }()
	if !d.alive() {
		return nil, errNoDaemon
	}
	return nil, fmt.Errorf("cannot reach its netlink socket, which takes Linux 5.6 and CAP_SYS_PTRACE: %w", err)
}

func peer(s *ovs.Socket) (pid int, err error) {
	conn, ok := s.Conn.(syscall.Conn)
	if !ok {
		return 0, errors.ErrUnsupported
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, err
	}
	var credentials *unix.Ucred
	controlErr := raw.Control(func(fd uintptr) { credentials, err = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED) })
	if err := errors.Join(controlErr, err); err != nil {
		return 0, err
	}
	return int(credentials.Pid), nil
}

// routeSocket returns the number of the process's file that hears of IPv4 routes.
func routeSocket(pid int) (int, error) {
	dir := "/proc/" + strconv.Itoa(pid)
	table, tableErr := os.ReadFile(dir + "/net/netlink")
	files, filesErr := os.ReadDir(dir + "/fd")
	if err := errors.Join(tableErr, filesErr); err != nil {
		return 0, err
	}
	listeners := routeListeners(string(table))
	for _, f := range files {
		if target, _ := os.Readlink(dir + "/fd/" + f.Name()); slices.Contains(listeners, target) {
			return strconv.Atoi(f.Name())
		}
	}
	return 0, errors.New("it has none for routes")
}

// routeListeners reads /proc/net/netlink, and names the sockets as the links in /proc/PID/fd do.
func routeListeners(table string) (sockets []string) {
	const protocol, groups, inode = 1, 3, 9 // columns
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) <= inode || fields[protocol] != strconv.Itoa(unix.NETLINK_ROUTE) {
			continue
		}
		if joined, err := strconv.ParseUint(fields[groups], 16, 32); err == nil && joined&unix.RTMGRP_IPV4_ROUTE != 0 {
			sockets = append(sockets, "socket:["+fields[inode]+"]")
		}
	}
	return sockets
}

// alive asks the pidfd, which is readable once the process has ended.
func (d *daemon) alive() bool {
	ended, _ := unix.Poll([]unix.PollFd{{Fd: int32(d.pidfd), Events: unix.POLLIN}}, 0)
	return ended <= 0
}

func (d *daemon) close() {
	_ = unix.Close(d.socket)
	_ = unix.Close(d.pidfd)
}

// filter puts the filter on, or takes it off.
func (d *daemon) filter(on bool) (err error) {
	if d.settled && d.filtered == on {
		return nil
	}
	if on {
		program := dropRoutes()
		err = unix.SetsockoptSockFprog(d.socket, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
	} else if err = unix.SetsockoptInt(d.socket, unix.SOL_SOCKET, unix.SO_DETACH_FILTER, 0); err == nil || errors.Is(err, unix.ENOENT) {
		err = d.refresh()
	}
	if d.settled, d.filtered = err == nil, on; err != nil {
		return fmt.Errorf("cannot set a filter on its netlink socket: %w", err)
	}
	return nil
}

// dropRoutes is the filter. It passes the routes that the kernel makes itself, for addresses.
func dropRoutes() []unix.SockFilter {
	const typeAt, protocolAt = 4, unix.SizeofNlMsghdr + 5
	// Netlink is in the host's byte order, and a filter reads in the network's.
	asRead := func(v uint16) uint32 {
		return uint32(binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, v)))
	}
	const jumpIf = unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K
	return []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: typeAt},
		{Code: jumpIf, K: asRead(unix.RTM_NEWROUTE), Jt: 1},
		{Code: jumpIf, K: asRead(unix.RTM_DELROUTE), Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: protocolAt},
		{Code: jumpIf, K: unix.RTPROT_KERNEL, Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: ^uint32(0)},
	}
}

// refresh has the daemon catch up on what it has missed. Word of any route does that,
// so it asks the kernel for the one to 127.0.0.1, and leaves the answer to the daemon.
func (d *daemon) refresh() error {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	request.AddData(&nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET, Dst_len: 32}})
	request.AddData(nl.NewRtAttr(unix.RTA_DST, []byte{127, 0, 0, 1}))
	return unix.Sendto(d.socket, request.Serialize(), unix.MSG_DONTWAIT, &unix.SockaddrNetlink{})
}
