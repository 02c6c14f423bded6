package lab

import (
	"fmt"
	"strings"

	"o2o/lab/sandbox"
)

// CheckHost says whether t is too large to start, or which of the kernel's limits to raise, if they are too low for t.
// Past them a lab would start, and then lose packets with no word of why.
func (t Topology) CheckHost() error { return t.checkLimits(sandbox.HostLimit) }

func (t Topology) checkLimits(limit func(name string) (int, bool)) error {
	if len(t.Nodes) > maxStartedNodes || len(t.Links) > maxStartedLinks {
		return fmt.Errorf("a lab of %d nodes and %d links cannot be started: the limits are %d and %d", len(t.Nodes), len(t.Links), maxStartedNodes, maxStartedLinks)
	}
	// Each interface has entries for the broadcast and multicast addresses that it sends to.
	const arpPerInterface, ndPerInterface = 2, 3
	// One broadcast, or the answers to it, wait in one queue. This leaves room for several at once.
	const broadcasts = 4
	var interfaces, pairs, mostHeard int
	for i, heard := range t.neighbours() {
		n := t.Nodes[i]
		radios := max(1, len(n.Radios))
		interfaces, pairs, mostHeard = interfaces+radios, pairs+radios*len(heard), max(mostHeard, len(heard))
		if n.Kind == Host || n.Uplink != nil { // a cable has two ends
			interfaces++
		}
	}
	var settings []string
	for _, need := range []struct {
		name  string
		value int
	}{
		{sandbox.ARPEntries, pairs + arpPerInterface*interfaces},
		{sandbox.NDEntries, ndPerInterface * interfaces},
		{sandbox.Backlog, broadcasts * mostHeard},
	} {
		if have, known := limit(need.name); !known || have >= need.value {
			continue
		}
		if table, ok := strings.CutSuffix(need.name, "gc_thresh3"); ok { // above gc_thresh2, entries last 5 s
			settings = append(settings, fmt.Sprintf("%sgc_thresh2=%d", table, 2*need.value))
		}
		settings = append(settings, fmt.Sprintf("%s=%d", need.name, 4*need.value))
	}
	if len(settings) == 0 {
		return nil
	}
	return fmt.Errorf("this kernel's limits are too low for %d nodes and %d links; raise them on the host with: sudo sysctl -w %s",
		len(t.Nodes), len(t.Links), strings.Join(settings, " "))
}
