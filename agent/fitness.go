package agent

import (
	"fmt"

	"o2o/agent/status"
)

// describeProgram adds what is amiss with the controllers' requests and rules.
func (a *agent) describeProgram(s *status.Status) {
	if a.sw == nil {
		return
	}
	refusals := a.sw.relay.Refusals()
	s.Program.Refused = refusals.Total
	for _, r := range refusals.Kinds {
		s.Program.Refusals = append(s.Program.Refusals, status.Refusal(r))
	}
	master := s.Controller.Address
	if master == "" {
		return
	}
	warn := func(format string, args ...any) { s.Warnings = append(s.Warnings, fmt.Sprintf(format, args...)) }
	if refused := a.control.session.State().Refused; refused != "" {
		warn("The switch has refused %s from controller %s, so its program is not whole. See \"Other controllers\" in the manual.", refused, master)
	}
	findings := a.control.session.Findings()
	s.Program.Unmatchable, s.Program.UnmatchableRules = findings.Unmatchable, findings.Named
	for _, rule := range findings.Named {
		warn("Controller %s has a rule that can never match, %s.", master, rule)
	}
	if findings.DefaultDrop {
		warn("Controller %s drops all data that its other rules do not match. Check that it is meant to; `o2o rules` has the counts.", master)
	}
}
