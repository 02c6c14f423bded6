package policy

import (
	"errors"
	"fmt"
	"reflect"
	"time"

	"o2o/controller/api"
	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/monitor"
	of "o2o/ovs/openflow"
)

// An entry keeps one rule that is no alias's: one of a policy at its ingress, one for ICMP errors, or a guard.
// It belongs to its slot and not to a policy, so that policies can trade places without a gap.
type entry struct {
	rule    compile.Rule
	policy  Policy // if the rule counts its traffic
	in      *install.Installer
	program *install.Program

	sent, confirmed bool
	fault           error
	retryAt         time.Time
}

// Way makes an entry a monitor.Stream.
func (e *entry) Way() monitor.Way {
	p, v := e.policy, e.in.View()
	way := monitor.Way{Kind: api.ByPolicy, Source: p.Source.String(), Destination: p.Destination.String(), Steered: true}
	for _, id := range []of.FieldID{of.FieldTCPDst, of.FieldUDPDst} {
		if port, ok := e.rule.Match.Get(id); ok {
			way.Destination += fmt.Sprintf(" %s/%d", p.Protocol, port.Uint())
		}
	}
	way.Destination += " (" + p.Name + ")"
	for i, addr := range p.Path {
		if v.Node(addr) == mesh.None {
			return monitor.Way{}
		}
		if i > 0 {
			way.Steps = append(way.Steps, mesh.Step{From: v.Node(p.Path[i-1]), To: v.Node(addr)})
		}
	}
	return way
}

// choose returns the version of each policy that can carry traffic now, with its aliasPath.
// A new version takes over only once its path is up.
func (s *Service) choose() (policies []Policy, aliasPaths []*aliasPath) {
	for _, p := range s.policies {
		v := s.current[p.Name]
		if earlier, changing := s.earlier[p.Name]; changing && !s.works(v) && s.works(earlier) {
			p, v = s.running[p.Name], earlier
		} else if changing {
			delete(s.earlier, p.Name)
			s.stale = true // to let go of its alias
		}
		delete(s.running, p.Name)
		if s.works(v) {
			s.running[p.Name], policies, aliasPaths = p, append(policies, p), append(aliasPaths, v.aliasPath)
		}
	}
	return policies, aliasPaths
}

func (s *Service) works(v verdict) bool { return v.aliasPath != nil && s.aliasStates[v.alias].up() }

// enter brings the entries in line. A router takes messages in order, so the rules for errors are there
// before a policy's own, and a new rule before the old one goes.
func (s *Service) enter() {
	s.entered, s.retryAt = true, time.Time{}
	wanted := map[compile.Slot]bool{}
	for _, r := range s.plan.guards(s.settings.Pool) {
		s.place(wanted, r, Policy{})
	}
	for _, l := range s.aliasStates {
		l.inUse = false
	}
	policies, aliasPaths := s.choose()
	s.carriers = map[string][]*entry{}
	for i, depth := range depths(policies) {
		p, c := policies[i], aliasPaths[i]
		s.aliasStates[c.alias].inUse, s.aliasStates[c.alias].used = true, s.now
		for _, r := range append(compile.AliasErrors(c.ingress, p.Source), entryRules(p, depth, c)...) {
			s.carriers[p.Name] = append(s.carriers[p.Name], s.place(wanted, r, p))
		}
	}
	for at, e := range s.entries {
		if !wanted[at] {
			delete(s.entries, at)
			e.program.Close()
		}
	}
}

func (s *Service) place(wanted map[compile.Slot]bool, r compile.Rule, p Policy) *entry {
	at := r.Slot()
	e := s.entries[at]
	if wanted[at] {
		return e
	}
	wanted[at] = true
	if e == nil {
		e = s.newEntry(r)
		s.entries[at] = e
	}
	e.policy = p
	if e.sent && reflect.DeepEqual(e.rule, r) {
		return e
	}
	e.rule, e.confirmed = r, false
	if e.fault != nil && !e.sent && s.now.Before(e.retryAt) {
		e.program.Apply(nil, nil) // what is there may lead into an aliasState that is no longer kept
		if s.retryAt.IsZero() || e.retryAt.Before(s.retryAt) {
			s.retryAt = e.retryAt
		}
		return e
	}
	e.sent = true
	e.program.Apply([][]compile.Rule{{r}}, func(err error) {
		if errors.Is(err, install.ErrSuperseded) {
			return
		}
		e.confirmed, e.fault = err == nil, err
		if err != nil {
			e.sent, e.retryAt, s.entered = false, s.now.Add(retryAfter), false
		}
	})
	return e
}

func (s *Service) newEntry(r compile.Rule) *entry {
	e := &entry{in: s.in}
	var stream monitor.Stream
	if r.Counts {
		stream = e
	}
	e.program = s.in.NewProgram(stream)
	e.program.OnPacket = s.passError
	e.program.OnLost = func(compile.Rule, bool) { e.sent, e.confirmed, s.entered = false, false, false }
	return e
}
