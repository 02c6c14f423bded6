package scenario

import (
	"fmt"
	"os"
	"slices"
	"strings"
)

// A gauge follows the memory and the descriptors of one process.
type gauge struct {
	name                string
	pid                 int
	memory, descriptors []float64 // MB and count
}

// read takes a sample. Memory leaves out the pages of the program's file, which cannot leak.
func (g *gauge) read() error {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", g.pid))
	_, anonymous, _ := strings.Cut(string(status), "\nRssAnon:")
	var kB float64
	if err == nil {
		_, err = fmt.Sscan(anonymous, &kB)
	}
	var open []os.DirEntry
	if err == nil {
		open, err = os.ReadDir(fmt.Sprintf("/proc/%d/fd", g.pid))
	}
	if err != nil {
		return fmt.Errorf("%s seems to have ended: %w", g.name, err)
	}
	g.memory, g.descriptors = append(g.memory, kB*1024/1e6), append(g.descriptors, float64(len(open)))
	return nil
}

// growth returns by how much the median of the last third of the samples exceeds that of the second.
// The first third is for warming up, and medians pass over the collector's teeth and a call in progress.
func growth(samples []float64) float64 {
	median := func(s []float64) float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }
	third := max(1, len(samples)/3)
	return median(samples[len(samples)-third:]) - median(samples[max(0, len(samples)-2*third):][:third])
}
