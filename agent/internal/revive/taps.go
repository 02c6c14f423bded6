package revive

import (
	"fmt"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

// On the userspace datapath the internal ports are tap devices, which lose their carrier with the last process that
// holds them. olsrd then forgets all that it knows on them, and takes many seconds to learn it again.

// tapsLast bounds how long the devices are held for an agent that does not take them.
const tapsLast = 2 * time.Second

// holdTaps returns copies of a process's tap devices, and a function that waits a moment for it to end.
// Before Linux 5.6 there are none.
func holdTaps(pid int) (taps []*os.File, await func()) {
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return nil, func() {}
	}
	dir := fmt.Sprintf("/proc/%d/fd/", pid)
	files, _ := os.ReadDir(dir) // none if it has just gone
	for _, f := range files {
		theirs, _ := strconv.Atoi(f.Name())
		if target, _ := os.Readlink(dir + f.Name()); target != "/dev/net/tun" {
			continue
		}
		if fd, err := unix.PidfdGetfd(pidfd, theirs, 0); err == nil {
			taps = append(taps, os.NewFile(uintptr(fd), "tap"))
		}
	}
	return taps, func() {
		if len(taps) > 0 {
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, 1000)
		}
		_ = unix.Close(pidfd)
	}
}

// endSwitch ends ovs-vswitchd, and keeps its tap devices up for TakeTaps.
func (w *Watcher) endSwitch(cause string) {
	taps, await := holdTaps(w.vswitchd.pid)
	w.end(w.vswitchd, cause)
	await()
	w.taps.Store(&taps)
	time.AfterFunc(tapsLast, func() {
		if w.taps.CompareAndSwap(&taps, nil) {
			for _, tap := range taps {
				_ = tap.Close()
			}
		}
	})
}

// TakeTaps returns the tap devices of a switch that has just been ended, for the caller to close.
func (w *Watcher) TakeTaps() []*os.File {
	if taps := w.taps.Swap(nil); taps != nil {
		return *taps
	}
	return nil
}
