package olsrd

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

const (
	defaultConfig = "/etc/olsrd/olsrd.conf"
	maxFile       = 1 << 20
)

// A Daemon is a running olsrd for IPv4.
type Daemon struct {
	Filter Filter
	// Err says why the daemon has the filtergw plugin, but Filter is not known.
	Err error

	dir string // under /proc
}

// Find returns the olsrd of this network namespace. It reads the files that the daemon was started
// with: on OpenWrt, the one that its init script has made from UCI.
func Find() (Daemon, bool) {
	if len(Addresses()) == 0 { // far cheaper than a look at each process
		return Daemon{}, false
	}
	entries, _ := os.ReadDir("/proc")
	for _, e := range entries {
		d := Daemon{dir: "/proc/" + e.Name()}
		if c := e.Name()[0]; c >= '0' && c <= '9' && d.Runs() && d.read() {
			return d, true
		}
	}
	return Daemon{}, false
}

// Runs reports whether the daemon is still there. Anyone can name a process olsrd, so it must also be our user's or root's.
func (d Daemon) Runs() bool {
	if name, _ := readFile(d.dir + "/comm"); d.dir == "" || name != "olsrd\n" {
		return false
	}
	info, err := os.Stat(d.dir)
	if err != nil || !slices.Contains([]int{0, os.Getuid()}, int(info.Sys().(*syscall.Stat_t).Uid)) {
		return false
	}
	ours, _ := os.Readlink("/proc/self/ns/net")
	theirs, _ := os.Readlink(d.dir + "/ns/net")
	command, _ := readFile(d.dir + "/cmdline") // a zombie has none
	return ours == theirs && command != ""
}

// read reports false for a daemon that routes IPv6.
func (d *Daemon) read() bool {
	command, _ := readFile(d.dir + "/cmdline")
	args := strings.Split(command, "\x00")
	var files []string
	for i, arg := range args[:len(args)-1] {
		if arg == "-f" {
			files = append(files, args[i+1])
		}
	}
	if files == nil {
		files = []string{defaultConfig}
	}
	var c config
	var failure error
	for _, file := range files {
		base := "/cwd/"
		if filepath.IsAbs(file) {
			base = "/root"
		}
		text, err := readFile(d.dir + base + file)
		if err == nil {
			err = c.read(text)
		}
		if err != nil {
			failure = fmt.Errorf("%s: %w", file, err)
		}
	}
	maps, _ := readFile(d.dir + "/maps")
	switch loaded := strings.Contains(maps, "/"+filterPlugin); {
	case failure != nil && (loaded || c.filtered):
		d.Err = failure
	case loaded && !c.filtered:
		d.Err = errors.New("its file no longer names the plugin")
	default:
		d.Filter = c.filter
	}
	return !c.ipv6 && !slices.Contains(args, "-ipv6")
}

// readFile never waits, not even for a pipe.
func readFile(path string) (string, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", errors.Unwrap(err) // without our path to it
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return "", errors.New("not a plain file")
	}
	b, err := io.ReadAll(io.LimitReader(f, maxFile+1))
	if len(b) > maxFile {
		return "", errors.New("larger than 1 MiB")
	}
	return string(b), err
}
