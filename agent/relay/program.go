package relay

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

const (
	// Reading the TCAM is work for a small router. It is done only after a rule that gives cause, at most
	// every auditPause, and every recheckPause to see whether such a rule has gone.
	auditPause, recheckPause = 500 * time.Millisecond, 5 * time.Second
	// adaptWithin is the time that a controller has to write a refused rule in another way.
	adaptWithin = 500 * time.Millisecond
	// A refused rule is held against a default drop that comes within refusedFor.
	refusedFor = 5 * time.Second

	maxRefusedRules, maxNamedRules = 16, 4
)

// Findings are what is amiss with the rules that a controller has in the switch.
type Findings struct {
	Unmatchable int      // rules that no packet can match
	Named       []string // the first few of them, each with the reason
	DefaultDrop bool     // a rule drops all data that no other matches
}

// program follows whether the switch holds what the controller means it to. It reads no clock.
type program struct {
	gotos, tables [256]bool // named in refused rules
	refused       []refusedRule
	findings      Findings

	auditAt, auditedAt time.Time // auditAt is zero if none is wanted
	auditing           bool
}

type refusedRule struct {
	of.FlowMod
	why string
	at  time.Time
}

func installs(m of.FlowMod) bool { return m.Command < of.FlowDelete }

func hasAction(instructions []of.Instruction, is func(of.Action) bool) bool {
	return slices.ContainsFunc(instructions, func(in of.Instruction) bool { return slices.ContainsFunc(in.Actions, is) })
}

// asks reports whether a rule hands packets to the controller, and nothing else forwards them.
func asks(instructions []of.Instruction) bool {
	return hasAction(instructions, isToController) && !hasAction(instructions, func(a of.Action) bool { return sends(a) && !isToController(a) })
}

func sends(a of.Action) bool { return a.Type == of.ActionOutput || a.Type == of.ActionGroup }

func drops(instructions []of.Instruction) bool {
	return !slices.ContainsFunc(instructions, func(in of.Instruction) bool {
		return in.Type == of.InstructionGoto || in.Type == of.InstructionExperimenter
	}) && !hasAction(instructions, func(a of.Action) bool { return sends(a) || a.Type == of.ActionExperimenter })
}

// isDefault reports whether a match singles out no traffic, other than by its port.
func isDefault(match of.Match) bool {
	untaggedIPv4 := of.Match{of.FieldEthType.Is(of.EthTypeIPv4), of.FieldVLAN.Is(0)}
	return slices.DeleteFunc(slices.Clone(match), isInPort).Covers(untaggedIPv4)
}

func isDefaultDrop(match of.Match, instructions []of.Instruction) bool {
	return drops(instructions) && isDefault(match)
}

func isInPort(f of.Field) bool { return f.ID == of.FieldInPort }

func ruleName(priority uint16, match of.Match) string {
	return fmt.Sprintf("[priority %d, %s]", priority, match)
}

func (p *program) auditBy(t time.Time) {
	if earliest := p.auditedAt.Add(auditPause); t.Before(earliest) {
		t = earliest
	}
	if p.auditAt.IsZero() || t.Before(p.auditAt) {
		p.auditAt = t
	}
}

// wrote takes a flow-mod that is passed on to the switch.
func (p *program) wrote(m of.FlowMod, plan o2o.Snapshot, now time.Time) {
	found := p.findings.DefaultDrop || p.findings.Unmatchable > 0 || p.auditing
	switch {
	case installs(m) && (isDefaultDrop(m.Match, m.Instructions) || plan.Unseen(m.Match) != ""):
		p.auditBy(now)
	case found && (m.Command != of.FlowAdd || isDefault(m.Match)): // it may have removed what was found
		p.auditBy(p.auditedAt.Add(recheckPause))
	}
}

// pipeline takes a refused rule, and returns a verdict once there are both a goto and a rule in the table that it leads to.
func (p *program) pipeline(m of.FlowMod) string {
	p.tables[m.Table] = true
	for _, in := range m.Instructions {
		if in.Type == of.InstructionGoto && len(in.Body) > 0 {
			p.gotos[in.Body[0]] = true
		}
	}
	for table := 1; table < int(of.TableAll); table++ {
		if p.gotos[table] && p.tables[table] {
			return fmt.Sprintf("needs several tables (its rules go on in table %d), and the switch has one", table)
		}
	}
	return ""
}

// refuse takes a rule that the switch does not hold.
func (p *program) refuse(m of.FlowMod, why string, now time.Time) {
	p.forget(now)
	if len(p.refused) < maxRefusedRules && (m.Table != 0 || !drops(m.Instructions)) {
		p.refused = append(p.refused, refusedRule{m, why, now})
	}
	if len(p.refused) > 0 && p.findings.DefaultDrop {
		p.auditBy(p.refused[0].at.Add(adaptWithin))
	}
}

func (p *program) forget(now time.Time) {
	p.refused = slices.DeleteFunc(p.refused, func(r refusedRule) bool { return now.Sub(r.at) > refusedFor })
}

// undecided reports whether an audit that is to come may end in a verdict.
func (p *program) undecided() bool { return len(p.refused) > 0 && (p.auditing || !p.auditAt.IsZero()) }

// audit takes the rules of the TCAM as they were at auditedAt, and returns a verdict or "".
func (p *program) audit(rules []of.FlowStats, plan o2o.Snapshot) string {
	p.auditing, p.findings = false, Findings{}
	slices.SortFunc(rules, func(a, b of.FlowStats) int {
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(b.Age, a.Age))
	})
	for _, r := range rules {
		why := plan.Unseen(r.Match)
		switch {
		case why != "":
			p.findings.Unmatchable++
			if len(p.findings.Named) < maxNamedRules {
				p.findings.Named = append(p.findings.Named, ruleName(r.Priority, r.Match)+": "+why)
			}
		case isDefaultDrop(r.Match, r.Instructions):
			p.findings.DefaultDrop = true
		default:
			continue
		}
		if r.IdleTimeout != 0 || r.HardTimeout != 0 {
			p.auditBy(p.auditedAt.Add(recheckPause))
		}
	}
	p.forget(p.auditedAt)
	pending := p.refused
	p.refused = nil
	for _, r := range pending {
		switch harmed, adaptBy := r.fallsToDefaultDrop(rules, plan), r.at.Add(adaptWithin); {
		case harmed && !p.auditedAt.Before(adaptBy):
			return fmt.Sprintf("drops by default what its refused rule %s would forward (%s)", ruleName(r.Priority, r.Match), r.why)
		case harmed:
			p.auditBy(adaptBy)
			p.refused = append(p.refused, r)
		case !p.findings.DefaultDrop: // it may yet come
			p.refused = append(p.refused, r)
		}
	}
	return ""
}

// fallsToDefaultDrop takes rules that are sorted by priority, highest first.
func (r refusedRule) fallsToDefaultDrop(rules []of.FlowStats, plan o2o.Snapshot) bool {
	if plan.Unseen(r.Match) != "" {
		return false
	}
	for _, held := range rules {
		switch {
		case isDefaultDrop(held.Match, held.Instructions) && held.Match.Overlaps(r.Match):
			return held.Priority < r.Priority || held.Priority == 0
		case held.Match.Covers(r.Match):
			return false
		}
	}
	return false
}
