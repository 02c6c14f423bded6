package policy

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/controller/api"
)

type state struct {
	name   api.PolicyState
	reason string
	since  time.Time
}

func (v verdict) state() api.PolicyState {
	if _, refused := errors.AsType[refusal](v.err); refused {
		return api.PolicyRefused
	}
	return api.PolicyWaiting
}

func (s *Service) stateOf(p Policy) (api.PolicyState, error) {
	v := s.current[p.Name]
	name, why := v.state(), v.err
	if _, changing := s.earlier[p.Name]; changing {
		name = api.PolicyChanging
	}
	switch {
	case why != nil:
		return name, why
	case !s.works(v):
		return name, s.aliasStates[v.alias].why()
	}
	for _, e := range s.carriers[p.Name] {
		if !e.confirmed {
			if was := s.states[p.Name].name; e.fault == nil && (was == api.PolicyActive || was == api.PolicyChanging) {
				name = api.PolicyChanging
			}
			return name, cmp.Or(e.fault, errStarting)
		}
	}
	return api.PolicyActive, nil
}

// updateStates logs each change of a policy's state, and each new obstacle.
func (s *Service) updateStates() {
	for _, p := range s.policies {
		name, why := s.stateOf(p)
		was, now := s.states[p.Name], state{name: name, since: s.now}
		if why != nil {
			now.reason = why.Error()
		}
		if name == was.name {
			now.since = was.since
		}
		if now == was {
			continue
		}
		s.states[p.Name] = now
		log := s.log.WithFields(logrus.Fields{"policy": p.Name, "line": p.Line})
		switch _, refused := errors.AsType[refusal](why); {
		case why == nil:
			log.WithField("alias", s.current[p.Name].alias).Info("policy active")
		case errors.Is(why, errStarting), refused && name == was.name && was.reason != errStarting.Error(): // its numbers keep changing
		case name == api.PolicyChanging:
			log.WithField("reason", why).Warn("policy stays as it was")
		default:
			log.WithField("reason", why).Warn("policy " + string(name) + "; its traffic goes by OLSR")
		}
	}
	if len(s.states) > len(s.policies) {
		maps.DeleteFunc(s.states, func(name string, _ state) bool { _, listed := s.current[name]; return !listed })
	}
}

func (p Policy) shown(alias netip.Prefix) api.Policy {
	return api.Policy{
		Name: p.Name, Line: p.Line, Source: p.Source, Destination: p.Destination, Protocol: p.Protocol.String(),
		Ports: p.Ports, SourcePorts: p.SourcePorts, Path: p.Path, Alias: alias,
	}
}

// routes lists the static routes that a plan needs, and the removals that are left to do, by router.
func (p plan) routes(loaded bool) []api.StaticRoute {
	shown := []api.StaticRoute{}
	for _, a := range p.book.Aliases {
		var routes []Route
		if c := p.aliasPaths[a.Prefix]; c != nil {
			routes = c.routes
		} else if loaded && !p.claimed[a.Prefix] {
			routes = a.removals()
		}
		for _, r := range routes {
			shown = append(shown, api.StaticRoute{Router: r.Router, Alias: r.Alias, Via: r.Via, IP: r.ip(), UCI: r.uci()})
		}
	}
	slices.SortStableFunc(shown, func(a, b api.StaticRoute) int { return a.Router.Compare(b.Router) })
	return shown
}

// Status returns the policies with their states.
func (s *Service) Status() api.Policies {
	status := api.Policies{Pool: s.settings.Pool, Policies: []api.Policy{}, Routes: s.plan.routes(s.loaded)}
	for _, p := range s.policies {
		shown, state := p.shown(s.current[p.Name].alias), s.states[p.Name]
		shown.State, shown.Reason, shown.Since = state.name, state.reason, state.since
		status.Policies = append(status.Policies, shown)
	}
	return status
}

// Plan returns what Set would change.
func (s *Service) Plan(policies []Policy) api.PolicyPlan {
	from := s.situation()
	first, verdicts, _ := s.propose(from, policies)
	result := api.PolicyPlan{Policies: []api.PolicyChange{}, Tables: []api.TableChange{}}
	before := map[string]Policy{}
	for _, p := range s.policies {
		before[p.Name] = p
	}
	var final []Policy
	for _, p := range policies {
		v := verdicts[p.Name]
		change := api.PolicyChange{Policy: p.shown(v.alias), Change: "add"}
		if was, listed := before[p.Name]; listed && was.same(p) {
			change.Change = "keep"
		} else if listed {
			change.Change = "change"
		}
		if v.err != nil {
			change.State, change.Reason = v.state(), v.err.Error()
		}
		if was, runs := s.running[p.Name]; runs && v.err != nil {
			final = append(final, was)
		}
		if v.err == nil || v.alias.IsValid() {
			final = append(final, p)
		}
		result.Policies = append(result.Policies, change)
	}
	for _, p := range s.policies {
		if _, stays := verdicts[p.Name]; !stays {
			result.Policies = append(result.Policies, api.PolicyChange{Policy: p.shown(s.current[p.Name].alias), Change: "remove"})
		}
	}
	// The mesh as it will be once the earlier versions have made way.
	from.book = first.book
	last, now := makePlan(from, final), map[api.StaticRoute]bool{}
	for _, r := range s.plan.routes(s.loaded) {
		now[r] = true
	}
	result.Routes = slices.DeleteFunc(last.routes(true), func(r api.StaticRoute) bool { return now[r] })
	if len(last.claimed) == 0 {
		clear(last.rules) // the guards go with the last alias
	}
	routers := slices.AppendSeq(slices.Collect(maps.Keys(last.rules)), maps.Keys(s.plan.rules))
	slices.SortFunc(routers, netip.Addr.Compare)
	for _, at := range slices.Compact(routers) {
		if s.plan.rules[at] != last.rules[at] {
			result.Tables = append(result.Tables, api.TableChange{Router: at, Before: s.plan.rules[at], After: last.rules[at]})
		}
	}
	return result
}
