package scenario

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"o2o/agent/status"
	"o2o/lab"
)

// connected checks the pairs after a change.
// A pair that fails is reported once and then left out, so that one fault does not hide the others.
func (s *storm) connected(pairs []pair, changed time.Time, within time.Duration) error {
	pairs = slices.DeleteFunc(slices.Clone(pairs), func(p pair) bool { return slices.Contains(s.unconnected, p) })
	if s.purged {
		defer time.AfterFunc(within/2, s.purgeCaches).Stop()
	}
	missing := s.survey.sweep(pairs, changed.Add(within))
	s.slowest, s.unconnected = max(s.slowest, time.Since(changed)), append(s.unconnected, missing...)
	if life, p := s.survey.longestLoop(changed); life > 0 {
		s.longestLoop = max(s.longestLoop, life)
		s.t.say("    probes from %s to %s looped, for %.1f s at most", s.Nodes[p.from].Name, p.to, life.Seconds())
	}
	if len(missing) > 0 {
		s.t.say("    %d pairs are not connected after %s, such as %s", len(missing), within, s.survey.describe(missing[0]))
		s.t.say("    All of them: %s", s.survey.list(missing))
	}
	if len(s.unconnected) > len(pairs)/4 {
		return errors.New("too many pairs are not connected to go on")
	}
	return nil
}

func (s *storm) purgeCaches() {
	for _, n := range s.hybrids {
		_, _ = n.Run("ovs-appctl", "revalidator/purge") // a switch that is down has no cache
	}
}

// backInSwitch waits for the lease on each router that was struck. The probes would pass without it, through the kernel.
func (s *storm) backInSwitch(blows []blow) error {
	for _, n := range s.hybrids {
		if !slices.ContainsFunc(blows, func(b blow) bool { return slices.Contains(b.routers, n.Name) }) {
			continue
		}
		if err := lab.Until(s.within, n.Name+" to forward in its switch", func() error {
			state, err := agentStatus(n)
			if err != nil {
				return err
			}
			entry, err := n.Run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", lab.Bridge, "table=0")
			if err == nil && (!strings.Contains(entry, "hard_timeout") || state.Radios[0].State != status.RadioUp) {
				return fmt.Errorf("its warnings are %q, and its first table is\n%s", state.Warnings, entry)
			}
			return err
		}); err != nil {
			s.stuck++
			return err
		}
	}
	return nil
}

// agentStatus is quicker than Node.Status, which forks, and tells more.
func agentStatus(n *lab.Node) (status.Status, error) {
	s, err := status.Fetch(context.Background(), filepath.Join(n.Dir, "o2o.sock"))
	if err != nil {
		return s, fmt.Errorf("%s: %w", n.Name, err)
	}
	return s, nil
}

func (s *storm) waitSDN(timeout time.Duration) error {
	return lab.Until(timeout, "all agents to have a controller", func() error {
		for _, n := range s.hybrids {
			if state, err := agentStatus(n); err != nil || state.Mode != lab.SDN {
				return errors.Join(err, fmt.Errorf("%s has none: %+v", n.Name, state.Controllers))
			}
		}
		return nil
	})
}

// takeStock also finds any agent or controller that has crashed.
func (s *storm) takeStock() error {
	inSDN, served, steered := 0, 0, 0
	for _, n := range s.hybrids {
		state, err := agentStatus(n)
		if err != nil {
			return err
		}
		if state.Mode == lab.SDN {
			inSDN++
		}
		if strings.HasPrefix(state.Controller.Address, s.Nodes[s.mesh.controllers[0]].Addr().String()+":") {
			served++
		}
	}
	for _, c := range s.controllers {
		if err := lab.Until(s.within, c.String(), func() error {
			flows, err := c.Flows()
			for _, f := range flows {
				if f.Steered {
					steered++
				}
			}
			return err
		}); err != nil {
			return err
		}
	}
	s.inSDN, s.steered = s.inSDN+inSDN, s.steered+steered
	s.t.say("    %d of %d agents in SDN mode, %d flows steered", inSDN, len(s.hybrids), steered)
	for _, g := range s.gauges {
		if err := g.read(); err != nil {
			return err
		}
	}
	s.gauges[0].descriptors[s.rounds-1] -= float64(served) // the first controller has a connection for each
	return nil
}

func (s *storm) judge() {
	t, rounds := s.t, float64(max(1, s.rounds))
	t.say("Faults played: %d.", s.faults)
	t.atMost("pairs left unconnected", float64(len(s.unconnected)), 0, "pairs")
	t.atMost("all pairs seen connected, after a change", s.slowest.Seconds(), s.within.Seconds(), "s")
	t.atMost("last looping packet, after a change", s.longestLoop.Seconds(), loopsWithin.Seconds(), "s")
	t.atMost("routers not back in their switch", float64(s.stuck), 0, "routers")
	// Without these two, a mesh that had given up on SDN would pass.
	t.atLeast("agents in SDN mode after a round, mean", 100*float64(s.inSDN)/rounds/float64(len(s.hybrids)), 33, "%")
	t.atLeast("steered flows after a round, mean", float64(s.steered)/rounds, 1, "flows")
	s.judgeRepairs()
	if s.rounds < flatRounds {
		return
	}
	var memory, descriptors float64
	for _, g := range s.gauges {
		memory, descriptors = max(memory, growth(g.memory)), max(descriptors, growth(g.descriptors))
		t.say("%s: %.1f MB, %+.1f; %.0f descriptors, %+.0f", g.name,
			g.memory[len(g.memory)-1], growth(g.memory), g.descriptors[len(g.descriptors)-1], growth(g.descriptors))
	}
	t.atMost("most growth in descriptors", descriptors, 2, "descriptors")
	t.atMost("most growth in memory", memory, 1, "MB")
}
