package telemetry

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// NoBattery is the Battery of a Subject that reports none.
const NoBattery = "none"

const (
	powerSupplies = "/sys/class/power_supply"
	rescanEvery   = 30 * time.Second
	// A file is empty for a moment when it is rewritten. So the last level holds for
	// levelHolds, and the file is faulty only after faultyAfter.
	faultyAfter = 2 * time.Second
	levelHolds  = time.Minute
	maxLevelLen = 64
)

var (
	errNoBattery = errors.New("no battery")
	errNoLevel   = errors.New("does not hold a number from 0 to 100")
)

// battery is what is known of the level. It reads no clock.
type battery struct {
	source string
	level  uint8
	known  bool
	goodAt time.Time // of the last level, or of the first try at this source
	err    error
}

// take notes a reading, and reports whether the level is new.
func (b *battery) take(source string, level uint8, err error, now time.Time) bool {
	before := *b
	if source != b.source || b.goodAt.IsZero() {
		*b = battery{source: source, goodAt: now}
	}
	if b.err = err; err == nil {
		b.level, b.known, b.goodAt = level, true, now
	}
	return b.level != before.level || b.known != before.known
}

func (b *battery) state(now time.Time) (level uint8, known bool, problem string) {
	age := now.Sub(b.goodAt)
	if b.source != "" && b.source != NoBattery && age >= faultyAfter {
		problem = cmp.Or(b.err, errors.New("takes too long to read")).Error()
	}
	if !b.known || age >= levelHolds {
		return 0, false, problem
	}
	return b.level, true, problem
}

// supplies remembers where the kernel has the levels of the router's batteries.
type supplies struct {
	files     []string
	scannedAt time.Time
}

// read returns the level in source or, if that is empty, the mean of the batteries in dir.
func (s *supplies) read(dir, source string, now time.Time) (uint8, error) {
	if source == NoBattery {
		return 0, errNoBattery
	}
	if source != "" {
		return readLevel(source)
	}
	if now.Sub(s.scannedAt) >= rescanEvery {
		s.files, s.scannedAt = batteriesIn(dir), now
	}
	sum, count := 0, 0
	for _, file := range s.files {
		if level, err := readLevel(file); err == nil {
			sum, count = sum+int(level), count+1
		}
	}
	if count == 0 {
		return 0, errNoBattery
	}
	return uint8(sum / count), nil
}

func batteriesIn(dir string) (files []string) {
	entries, _ := os.ReadDir(dir) // most routers' kernels have no such class
	for _, e := range entries {
		is := func(name, value string) bool {
			return strings.TrimSpace(readFile(filepath.Join(dir, e.Name(), name))) == value
		}
		// The scope Device is that of a mouse's battery, say.
		if is("type", "Battery") && !is("scope", "Device") && !is("present", "0") {
			files = append(files, filepath.Join(dir, e.Name(), "capacity"))
		}
	}
	return files
}

// readLevel does not wait for a pipe, and reads little of a large file.
func readLevel(path string) (uint8, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC|unix.O_NOCTTY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, errors.New("does not exist")
	}
	var text [maxLevelLen]byte
	n := 0
	if err == nil {
		n, err = unix.Read(fd, text[:])
		_ = unix.Close(fd)
	}
	if err != nil {
		return 0, fmt.Errorf("cannot be read (%w)", err)
	}
	if n == len(text) {
		return 0, errNoLevel
	}
	return parseLevel(string(text[:n]))
}

// parseLevel takes "87", "87.5" and "87 %", and rounds down.
func parseLevel(text string) (uint8, error) {
	text = strings.TrimSuffix(strings.TrimSpace(strings.TrimPrefix(text, "\ufeff")), "%")
	level, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	if err != nil || !(level >= 0 && level <= 100) {
		return 0, errNoLevel
	}
	return uint8(level), nil
}
