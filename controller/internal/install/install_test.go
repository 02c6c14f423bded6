package install_test

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"o2o/controller/internal/compile"
	"o2o/controller/internal/install"
	"o2o/controller/internal/islandtest"
	"o2o/controller/internal/meshtest"
)

var traffic = compile.LANFlow(meshtest.Host(0), meshtest.Host(2))

func line(t *testing.T) *islandtest.Sim {
	return islandtest.New(t, 1, islandtest.Config(), meshtest.Mesh{Size: 3, Links: []meshtest.Link{{A: 0, B: 1, ETX: 1}, {A: 1, B: 2, ETX: 1}}})
}

// path returns a step for each router, in that order. The last is the entry.
func path(routers ...int) (steps [][]compile.Rule) {
	for i, n := range routers {
		r := traffic.Rule(meshtest.Addr(n), compile.Forward(netip.Addr{}))
		r.Entry = i == len(routers)-1
		steps = append(steps, []compile.Rule{r})
	}
	return steps
}

// holders returns the routers that have such a rule.
func holders(s *islandtest.Sim) string {
	var routers []int
	for n, r := range s.Routers {
		if slices.ContainsFunc(r.Table, func(x *islandtest.Rule) bool { return x.Priority == traffic.Rule(netip.Addr{}).Priority }) {
			routers = append(routers, n)
		}
	}
	return fmt.Sprint(routers)
}

func TestRulesComeInOrderAndGoInReverse(t *testing.T) {
	s := line(t)
	var states []string
	s.Between = func() { states = append(states, holders(s)) }
	room := s.Island.Engine.Room(meshtest.Addr(1))
	p := s.Island.Engine.NewProgram(nil)
	p.Apply(path(2, 1, 0), nil)
	s.Settle()
	p.Close()
	if s.Wait(900 * time.Millisecond); holders(s) != "[1 2]" {
		t.Errorf("%s have rules for the packets on their way", holders(s))
	}
	s.Routers[1].Deaf = true // so that 2 would come first, if it did not wait
	s.Wait(300 * time.Millisecond)
	s.Routers[1].Deaf = false
	s.Settle()
	if got := strings.Join(slices.Compact(states), " "); got != "[2] [1 2] [0 1 2] [1 2] [2] []" || s.Island.Engine.Room(meshtest.Addr(1)) != room {
		t.Errorf("the rules went through %s, and there is room for %d of %d", got, s.Island.Engine.Room(meshtest.Addr(1)), room)
	}
}

func TestAChangeThatFailsSaysWhyAndNeverReachesTheEntry(t *testing.T) {
	for want, tc := range map[string]struct{ before, after func(*islandtest.Sim) }{
		"10.0.0.2 does not answer":  {before: func(s *islandtest.Sim) { s.Routers[1].Deaf = true }},
		"10.0.0.2 refuses a rule":   {before: func(s *islandtest.Sim) { s.Routers[1].Size = 0 }},
		"is not connected":          {before: func(s *islandtest.Sim) { s.Disconnect(1) }},
		"10.0.0.3 has disconnected": {after: func(s *islandtest.Sim) { s.Disconnect(2) }},
		"10.0.0.2 already has a rule": {before: func(s *islandtest.Sim) {
			s.Island.Engine.NewProgram(nil).Apply(path(1), nil)
		}},
		"room for 0 more of its 2 rules, and 1 are needed": {before: func(s *islandtest.Sim) {
			s.Disconnect(1)
			s.Routers[1].Size = 2
			s.Connect(1)
		}},
	} {
		s := line(t)
		if tc.before != nil {
			tc.before(s)
		}
		var results []error
		s.Island.Engine.NewProgram(nil).Apply(path(2, 1, 0), func(err error) { results = append(results, err) })
		if tc.after != nil {
			tc.after(s)
		}
		s.Wait(2 * time.Second)
		if len(results) != 1 || results[0] == nil || !strings.Contains(results[0].Error(), want) || strings.Contains(holders(s), "0") {
			t.Errorf("want %q; got %v, with rules on %s", want, results, holders(s))
		}
	}
}

func TestALaterChangeWaitsForRulesThatAreNotConfirmed(t *testing.T) {
	s := line(t)
	s.Routers[1].Deaf = true
	var first, second error
	p := s.Island.Engine.NewProgram(nil)
	p.Apply(path(2, 1, 0), func(err error) { first = err })
	s.Settle()
	p.Apply(path(1, 0), func(err error) { second = err })
	if s.Settle(); holders(s) != "[2]" || !errors.Is(first, install.ErrSuperseded) || !p.Busy() {
		t.Fatalf("rules on %s; the first change ended with %v", holders(s), first)
	}
	s.Routers[1].Deaf = false
	if s.Wait(2 * time.Second); holders(s) != "[0 1]" || second != nil || p.Busy() {
		t.Errorf("rules on %s; the second change ended with %v", holders(s), second)
	}
}

func TestARouterIsNotBlamedForTheControllersQueue(t *testing.T) {
	for _, tc := range []struct {
		queued bool
		waits  time.Duration
		slow   bool
	}{{false, 600 * time.Millisecond, true}, {true, 600 * time.Millisecond, false}, {true, 2 * time.Second, true}} {
		s := line(t)
		s.Routers[1].Mute, s.Routers[1].Queued = true, tc.queued
		p, result := s.Island.Engine.NewProgram(nil), errors.New("none")
		p.Hurried = true
		p.Apply(path(2, 1, 0), func(err error) { result = err })
		s.Wait(tc.waits)
		slow := s.Island.Engine.Connected(meshtest.Addr(1)).Slow
		s.Routers[1].Mute = false
		if s.Settle(); slow != tc.slow || (result != nil) != tc.slow {
			t.Errorf("%+v: slow is %t, and the change ended with %v", tc, slow, result)
		}
	}
}

func TestARuleThatForwardsAsBeforeIsNotWaitedFor(t *testing.T) {
	s := line(t)
	p, rules := s.Island.Engine.NewProgram(nil), path(2, 1, 0)
	p.Apply(rules, nil)
	s.Settle()
	s.Routers[2].Mute, rules[0][0].Idle = true, time.Minute
	mods := s.Routers[2].FlowMods
	p.Apply(rules, nil)
	if s.Settle(); p.Busy() || s.Routers[2].FlowMods != mods+1 {
		t.Errorf("after a new timeout: waiting %t, with %d flow-mods", p.Busy(), s.Routers[2].FlowMods-mods)
	}
	rules[0][0].Actions = nil
	p.Apply(rules, nil)
	if s.Settle(); !p.Busy() {
		t.Error("new actions are not waited for")
	}
}

func TestTheOwnerHearsOfLostRules(t *testing.T) {
	s := line(t)
	var lost []string
	p := s.Island.Engine.NewProgram(nil)
	p.OnLost = func(r compile.Rule, idle bool) { lost = append(lost, fmt.Sprint(r.At, " ", idle)) }
	rules := path(1, 0)
	rules[1][0].Idle = time.Second
	p.Apply(rules, nil)
	s.Wait(2 * time.Second)
	s.Disconnect(1)
	if got := strings.Join(lost, ", "); got != "10.0.0.1 true, 10.0.0.2 false" {
		t.Errorf("lost: %s", got)
	}
}
