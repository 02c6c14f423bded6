package revive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const switchDaemon, databaseDaemon = "ovs-vswitchd", "ovsdb-server"

// A daemon is one of Open vSwitch's two.
type daemon struct {
	pidfile string
	// ask returns only with an answer, or when ctx ends.
	ask func(ctx context.Context, pid int) answer

	pid      int
	question chan answer // nil unless one is open
	withdraw context.CancelFunc
	ticks    uint64 // of the main thread's CPU time
	crowded  bool   // another thread wanted a processor at the last look
}

// holder returns who has the lock on a pidfile. Neither a zombie has it, nor a stranger that got the same pid.
func holder(pidfile *os.File) (pid int, stale bool) {
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	if unix.FcntlFlock(pidfile.Fd(), unix.F_GETLK, &lock) != nil {
		return 0, false
	}
	if lock.Type == unix.F_UNLCK {
		return 0, true
	}
	return max(0, int(lock.Pid)), false
}

func (d *daemon) find() (pid int, killed bool) {
	f, err := os.Open(d.pidfile)
	if err != nil {
		return 0, false
	}
	defer f.Close()
	return holder(f)
}

// disown takes the pid out of a stale pidfile, since the init script takes a zombie for a daemon that runs.
// The file stays, to tell a later agent that the daemon was not stopped on purpose.
func (d *daemon) disown() {
	f, err := os.OpenFile(d.pidfile, os.O_RDWR, 0)
	if err != nil {
		return
	}
	defer f.Close()
	if _, stale := holder(f); stale && f.Truncate(0) == nil {
		_, _ = f.WriteString("0\n") // an empty file does as well
	}
}

// look asks the daemon if there is doubt. One that is well answers within the look.
func (d *daemon) look(ctx context.Context, doubt bool) (s sighting) {
	s.pid, s.killed = d.find()
	if d.question != nil && (s.pid != d.pid || !doubt) {
		d.closeQuestion()
	}
	if d.pid = s.pid; !doubt {
		return s
	}
	if d.question == nil {
		question := make(chan answer, 1)
		ctx, d.withdraw = context.WithCancel(ctx)
		d.question = question
		go func(pid int) { question <- d.ask(ctx, pid) }(s.pid)
	}
	select {
	case s.answer = <-d.question:
		d.closeQuestion()
	case <-time.After(lookEvery / 10):
		s.answer = silent
	}
	s.working = s.answer == silent && s.pid != 0 && d.works()
	return s
}

func (d *daemon) closeQuestion() {
	d.withdraw()
	d.question = nil
}

// works goes by the main thread, since the others keep their timers while it hangs.
// But it may be waiting for one of them that gets no processor.
func (d *daemon) works() (working bool) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/stat", d.pid))
	crowded := false
	for _, file := range threads {
		t := readStat(file)
		if t.id != d.pid {
			crowded = crowded || t.state == 'R'
			continue
		}
		working = t.state == 'R' || t.state == 'D' || t.ticks != d.ticks
		d.ticks = t.ticks
	}
	working = working || crowded && d.crowded
	d.crowded = crowded
	return working
}

// A stat is what /proc says of a thread.
type stat struct {
	id, parent int
	state      byte
	ticks      uint64
}

func readStat(file string) stat {
	text, _ := os.ReadFile(file) // the thread may just have ended
	return parseStat(text)
}

func parseStat(text []byte) (s stat) {
	const state, parent, user, system = 0, 1, 11, 12 // after the name, which may hold anything
	id, _, _ := bytes.Cut(text, []byte(" "))
	fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	if len(fields) <= system {
		return s
	}
	s.state = fields[state][0]
	s.id, _ = strconv.Atoi(string(id))
	s.parent, _ = strconv.Atoi(fields[parent])
	for _, field := range fields[user : system+1] {
		ticks, _ := strconv.ParseUint(field, 10, 64)
		s.ticks += ticks
	}
	return s
}

// end kills the daemon, and the monitor that it forked from. That would not start it again after
// SIGKILL, and would stay for ever if it hangs too.
func (d *daemon) end() error {
	pid, _ := d.find()
	if pid == 0 || pid != d.pid {
		return nil
	}
	dir := fmt.Sprint("/proc/", pid)
	parent := readStat(dir + "/stat").parent
	program, err := os.Readlink(dir + "/exe")
	if parents, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", parent)); err == nil && parent > 1 && parents == program {
		_ = syscall.Kill(parent, syscall.SIGKILL) // it may just have gone
	}
	if err := syscall.Kill(pid, syscall.SIGKILL); err != nil && !errors.Is(err, syscall.ESRCH) {
		return err
	}
	return nil
}

// converse sends a request to a socket and waits for the first byte in return.
func converse(ctx context.Context, socket, request string) error {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := io.WriteString(conn, request); err != nil {
		return err
	}
	_, err = conn.Read(make([]byte, 4096)) // all of it, or the daemon logs a reset
	return err
}

// absent holds for a socket that nobody listens on. A full backlog is a daemon's silence.
func absent(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ECONNREFUSED)
}

func newSwitch(runDir, bridge string) *daemon {
	return &daemon{pidfile: filepath.Join(runDir, switchDaemon+".pid"), ask: func(ctx context.Context, pid int) answer {
		const hello = "\x04\x00\x00\x08\x00\x00\x00\x00" // OpenFlow's
		err := converse(ctx, filepath.Join(runDir, bridge+".mgmt"), hello)
		if err == nil {
			return serving
		}
		if !absent(err) {
			return silent
		}
		err = converse(ctx, filepath.Join(runDir, fmt.Sprintf("%s.%d.ctl", switchDaemon, pid)), `{"id":0,"method":"version","params":[]}`)
		if err == nil || absent(err) {
			return bridgeless
		}
		return silent
	}}
}

func newDatabase(runDir string) *daemon {
	return &daemon{pidfile: filepath.Join(runDir, databaseDaemon+".pid"), ask: func(ctx context.Context, _ int) answer {
		if converse(ctx, filepath.Join(runDir, "db.sock"), `{"id":0,"method":"echo","params":[]}`) != nil {
			return silent
		}
		return serving
	}}
}
