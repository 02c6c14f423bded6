// Package sandbox moves a program into mount, PID and network namespaces of its own.
//
// The kernel ends every process of a PID namespace with its first one, and frees the mounts and
// network namespaces that only they held. So whatever the program builds in there vanishes with it,
// even after SIGKILL, and the host's network is out of its reach.
package sandbox

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// marker is argv[0] of the process inside. Unlike a variable in the environment, children do not inherit it.
const marker = "o2o-lab-sandbox"

// Inside reports whether this process is the first one of a sandbox.
func Inside() bool { return os.Getpid() == 1 && os.Args[0] == marker }

// Enter runs the program again, from the start and with the same arguments, in a new sandbox, and
// exits with its status. In that second run it returns nil, with an empty /run and only a loopback
// interface. Call it once, before anything that must not happen twice.
func Enter() error {
	if Inside() {
		return furnish()
	}
	if os.Geteuid() != 0 {
		return errors.New("the lab makes network namespaces, which needs root: run it with sudo")
	}
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("find this program: %w", err)
	}
	cmd := &exec.Cmd{
		Path: self, Args: append([]string{marker}, os.Args[1:]...), Env: withLimits(),
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{
			Cloneflags: unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWNET,
			Pdeathsig:  unix.SIGKILL,
		},
	}
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGHUP, unix.SIGQUIT)
	runtime.LockOSThread() // Pdeathsig fires when the forking thread ends, not the process
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("make namespaces (a container needs --privileged): %w", err)
	}
	go func() {
		for s := range signals {
			_ = cmd.Process.Signal(s) // fails only if it has ended already
		}
	}()
	if err := cmd.Wait(); cmd.ProcessState == nil {
		return fmt.Errorf("wait for the sandbox: %w", err)
	}
	if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		os.Exit(128 + int(status.Signal()))
	}
	os.Exit(cmd.ProcessState.ExitCode())
	return nil
}

func furnish() error {
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("detach the sandbox's mounts from the host's: %w", err)
	}
	for _, m := range []struct{ kind, dir, data string }{{"proc", "/proc", ""}, {"tmpfs", "/run", "mode=0755"}} {
		if err := unix.Mount(m.kind, m.dir, m.kind, unix.MS_NOSUID|unix.MS_NODEV, m.data); err != nil {
			return fmt.Errorf("mount %s: %w", m.dir, err)
		}
	}
	if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}); err != nil {
		return fmt.Errorf("bring up loopback: %w", err)
	}
	// Debian keeps ovs-vswitchd, nft and babeld where only a login shell of root looks.
	return os.Setenv("PATH", os.Getenv("PATH")+":/usr/local/sbin:/usr/sbin:/sbin")
}

// Find returns the process ids of the running sandboxes in which path exists.
func Find(path string) []int {
	var pids []int
	files, _ := filepath.Glob("/proc/[0-9]*/cmdline") // the pattern is well formed
	for _, file := range files {
		args, err := os.ReadFile(file)
		if err != nil || !strings.HasPrefix(string(args), marker+"\x00") {
			continue
		}
		pid, err := strconv.Atoi(filepath.Base(filepath.Dir(file)))
		if err != nil {
			continue
		}
		if _, err := os.Stat(Path(pid, path)); err == nil {
			pids = append(pids, pid)
		}
	}
	return pids
}

// Path is how a file in the sandbox of process pid is reached from outside.
func Path(pid int, path string) string {
	return filepath.Join("/proc", strconv.Itoa(pid), "root", path)
}
