package o2o

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	of "o2o/ovs/openflow"
)

// A Verdict is what the pipeline does with one packet.
type Verdict struct {
	Table  string // the one that decided
	Reason string
	// Hop is the neighbour that the switch sends it to. If there is none and
	// PassedOn is set, it goes unchanged from radio to kernel or from kernel to
	// radio. Otherwise the controller's rule in Reason is all that happens.
	Hop      NextHop
	PassedOn bool
	Repaired bool // table repair decided
}

// A step is one table's part of a trace.
type step struct {
	table    uint8
	match    string
	priority int // -1 for a miss
	actions  []string
}

var (
	stepLine   = regexp.MustCompile(`^\s*(\d+)\. (?:(.*?),? ?priority (\d+)|No match)`)
	hopMatch   = regexp.MustCompile(`reg1=(\w+),reg2=(\w+)`)
	prefixText = regexp.MustCompile(`nw_dst=([\d./]+)`)
)

func parseTrace(trace string) (steps []step) {
	for line := range strings.Lines(trace) {
		if m := stepLine.FindStringSubmatch(line); m != nil {
			table, _ := strconv.ParseUint(m[1], 10, 8)
			priority, err := strconv.Atoi(m[3])
			if err != nil {
				priority = -1
			}
			steps = append(steps, step{table: uint8(table), match: m[2], priority: priority})
		} else if text := strings.TrimSpace(line); len(steps) > 0 && strings.HasPrefix(line, " ") && text != "" {
			steps[len(steps)-1].actions = append(steps[len(steps)-1].actions, text)
		}
	}
	return withoutFloodedMisses(steps)
}

// withoutFloodedMisses gives a rule that asks its controller the actions that follow its look into table flooded.
func withoutFloodedMisses(steps []step) (kept []step) {
	for _, s := range steps {
		if s.table != tableFlooded || s.priority != 0 || len(kept) == 0 {
			kept = append(kept, s)
			continue
		}
		asker := &kept[len(kept)-1]
		asker.actions = append(asker.actions, slices.DeleteFunc(s.actions, func(a string) bool { return a == "drop" })...)
	}
	return kept
}

// Explain reads the output of Open vSwitch's ofproto/trace.
func Explain(trace string) Verdict {
	v := Verdict{Table: pipeline[tableEntry].name, Reason: "the agent has installed no rules", PassedOn: true}
	var route, before string // SRAM's match; what led past the TCAM
	decide := func(table uint8, reason string) { v.Table, v.Reason = pipeline[table].name, before+reason }
	for _, s := range parseTrace(trace) {
		switch s.table {
		case tableEntry:
			if slices.Contains(s.actions, fmt.Sprint("goto_table:", tableKernel)) {
				decide(s.table, "there is no lease, so the agent is not running")
			}
		case tableClassify:
			if decide(s.table, "it is not unicast data"); s.priority == priorityControl || s.priority == priorityChannel {
				before = "control traffic, which skips the TCAM; "
			} else if s.priority == priorityIPsec {
				decide(s.table, "an IPsec policy may cover it")
			}
		case TableTCAM:
			if before = "no controller rule matches; "; s.priority >= 0 {
				before = fmt.Sprintf("controller rule [priority %d, %s] ", s.priority, cmp.Or(s.match, "any"))
				v.PassedOn = false
				decide(s.table, ruleEffect(s.actions))
				before += "leaves it to OLSR; "
			}
		case tableFlooded:
			before = strings.TrimSuffix(before, "leaves it to OLSR; ") + "would ask, but the controller has flooded such packets; "
		case tableOutput:
			v.PassedOn = v.PassedOn || s.priority == priorityToKernel
		case TableSteer:
			before = unsteered(before, s)
		case tableSRAM:
			route = routeName(s)
			if v.Table != pipeline[tableRoute].name {
				continue
			}
			decide(tableSRAM, route)
		case tableRepair:
			if v.Repaired = s.priority > 0; v.Repaired {
				v.PassedOn = false
				decide(s.table, route+repairReason(s))
			}
		case tableRoute:
			if v.Repaired && s.priority == priorityLooked {
				continue
			}
			if decide(s.table, routeReason(s)); s.priority == priorityLooked {
				decide(tableSRAM, route)
			}
		case TableNextHop:
			v.sendOn(s, route)
		case tableKernel:
			v.PassedOn = true
		}
	}
	return v
}

// unsteered adds to what a controller's rule does why a step in TableSteer does not send the packet to the neighbour.
func unsteered(before string, s step) string {
	rule := strings.TrimSuffix(before, "leaves it to OLSR; ")
	switch s.priority {
	case prioritySteer, priorityFirewall + 1:
		return before
	case priorityFirewall:
		return rule + "steers it once it has passed the firewall; "
	}
	return rule + "names a neighbour that is unknown, silent, or on a radio that its MTU or the firewall rules out; "
}

// sendOn takes a step in TableNextHop.
func (v *Verdict) sendOn(s step, route string) {
	if m := hopMatch.FindStringSubmatch(s.match); m != nil {
		addr, _ := strconv.ParseUint(m[1], 0, 32)
		port, _ := strconv.ParseUint(m[2], 0, 32)
		v.Hop, v.PassedOn = hopAt(addr, port), false
	} else if s.priority == priorityNarrow {
		v.Reason += ", which leaves by a radio with a smaller MTU"
	} else if route != "no route" {
		v.Reason += ", which has no live next hop on a radio that the switch could use, or which an ip rule for only some packets may overrule"
	}
}

func routeName(s step) string {
	if m := prefixText.FindStringSubmatch(s.match); m != nil {
		return "route " + m[1]
	} else if s.priority > 0 {
		return "the default route"
	}
	return "no route"
}

func repairReason(s step) string {
	if s.priority == priorityNoReturn || s.priority == priorityTurn {
		return ", by which it would go back where it came from"
	}
	return ", whose next hop is lost"
}

func routeReason(s step) string {
	if s.priority == prioritySource {
		return "the kernel must judge this source address"
	}
	return "the kernel routes it"
}

func ruleEffect(actions []string) string {
	var shown []string
	for _, a := range actions {
		id, isGroup := strings.CutPrefix(a, "group:")
		if n, err := strconv.ParseUint(id, 10, 32); isGroup && err == nil {
			a = of.Group(uint32(n)).String()
			if port, ok := GroupPort(uint32(n)); ok {
				a = of.Output(port).String()
			}
		}
		if !strings.Contains(a, "reg") && !strings.HasPrefix(a, "->") && !strings.HasPrefix(a, "bucket") && !strings.HasPrefix(a, "resubmit") {
			shown = append(shown, a)
		}
	}
	return "says " + strings.Join(shown, ", ")
}
