package telemetry

import (
	"os"
	"strconv"
	"strings"

	of "o2o/ovs/openflow"
)

// readFile returns nothing for a file of the kernel's that cannot be read; the parsers take that for no figures.
func readFile(path string) string {
	b, _ := os.ReadFile(path)
	return string(b)
}

// numbers returns the whole numbers that text begins with.
func numbers(text string) (list []uint64) {
	for word := range strings.FieldsSeq(text) {
		n, err := strconv.ParseUint(word, 10, 64)
		if err != nil {
			break
		}
		list = append(list, n)
	}
	return list
}

// parseDevices reads the counters in /proc/net/dev.
func parseDevices(text string) map[string]of.RadioReport {
	const bytes, packets, errs, drops, tx = 0, 1, 2, 3, 8
	devices := map[string]of.RadioReport{}
	for line := range strings.Lines(text) {
		name, rest, _ := strings.Cut(line, ":")
		if n := numbers(rest); len(n) > tx+drops {
			devices[strings.TrimSpace(name)] = of.RadioReport{
				RxBytes: n[bytes], TxBytes: n[tx+bytes], RxPackets: n[packets], TxPackets: n[tx+packets],
				Drops: n[drops] + n[tx+drops], Errors: n[errs] + n[tx+errs],
			}
		}
	}
	return devices
}

// system holds the processors' ticks at the last reading.
type system struct{ busy, idle uint64 }

func (s *system) read() (cpu, memory uint8) {
	return s.cpu(readFile("/proc/stat")), memoryUsed(readFile("/proc/meminfo"))
}

// cpu returns the use of all processors since the last call, or at first since boot.
func (s *system) cpu(stat string) uint8 {
	const idle, waiting, counted = 3, 4, 8 // the columns after these repeat earlier ones
	ticks, before := numbers(strings.TrimPrefix(stat, "cpu ")), *s
	if len(ticks) < counted {
		return 0
	}
	*s = system{}
	for i, n := range ticks[:counted] {
		if i == idle || i == waiting {
			s.idle += n
		} else {
			s.busy += n
		}
	}
	busy := s.busy - min(s.busy, before.busy)
	return percent(float64(busy), float64(busy)+float64(s.idle-min(s.idle, before.idle)))
}

// memoryUsed counts caches that the kernel can drop as free.
func memoryUsed(meminfo string) uint8 {
	_, total, _ := strings.Cut(meminfo, "MemTotal:")
	_, available, _ := strings.Cut(meminfo, "MemAvailable:")
	all, free := numbers(total), numbers(available)
	if len(all) == 0 || len(free) == 0 {
		return 0
	}
	return percent(float64(all[0]-min(all[0], free[0])), float64(all[0]))
}

func percent(part, whole float64) uint8 {
	if whole == 0 {
		return 0
	}
	return uint8(100*part/whole + 0.5)
}
