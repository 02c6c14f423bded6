package agent

import (
	"net/netip"
	"slices"
	"time"

	"o2o/agent/relay"
	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// tcam is what the agent must do about the rules of controllers that have gone.
type tcam struct {
	// littered says that a session has ended and its rules are still there.
	littered bool
	// Rules that were marked to outlast their controller, and that date from
	// before keepFrom, stay until keepUntil. That is zero when there are none.
	keepFrom, keepUntil time.Time
	kept                int
	silent              []netip.Addr // the neighbours that were silent at the last sweep
}

var deleteMeters = of.MeterMod{Command: of.MeterDelete, ID: of.MeterAll}

// tidyTCAM deletes what no controller answers for any longer.
func (a *agent) tidyTCAM() error {
	t, sw := &a.control.tcam, a.sw
	keeping, silent := !t.keepUntil.IsZero(), a.traffic.silent()
	switch {
	case t.littered:
		if err := a.dropGroupsAndMeters(); err != nil {
			return err
		}
		if t.keepFrom.IsZero() {
			t.keepFrom = time.Now()
		}
	case !keeping:
		return nil
	case !a.due(t.keepUntil) && slices.Equal(silent, t.silent) && sw.tcamUsed >= t.kept:
		return nil
	}
	defer a.wake() // the gate may close now, or a controller be dialled
	if !keeping {
		*t, sw.tcamUsed = tcam{}, 0
		return sw.conn.Send(of.FlowMod{Command: of.FlowDelete, Table: o2o.TableTCAM})
	}
	return a.sweep(silent)
}

// dropGroupsAndMeters takes along the rules that use them. A neighbour's group
// stays while any rule does.
func (a *agent) dropGroupsAndMeters() error {
	if err := a.sw.relay.Sync(); err != nil {
		return err
	}
	groups, err := a.sw.conn.Groups()
	if err != nil {
		return err
	}
	deletions := []of.Message{deleteMeters}
	for _, g := range groups {
		if g.ID != o2o.GroupOLSR && (relay.OwnGroup(g.ID) || g.Rules == 0 || a.control.tcam.keepUntil.IsZero()) {
			deletions = append(deletions, of.GroupMod{Command: of.GroupDelete, ID: g.ID})
		}
	}
	a.traffic.countGroups(groups, time.Now())
	return a.sw.conn.Send(deletions...)
}

// sweep goes through the TCAM rule by rule, while some may be kept.
func (a *agent) sweep(silent []netip.Addr) error {
	const ageResolution = 2 * time.Millisecond
	t, now := &a.control.tcam, time.Now()
	rules, err := a.sw.conn.Flows(of.FlowStatsRequest{Table: o2o.TableTCAM})
	if err != nil {
		return err
	}
	var deletions []of.Message
	t.kept = 0
	for _, r := range rules {
		orphan := r.Age+ageResolution >= now.Sub(t.keepFrom)
		switch {
		case orphan && now.Before(t.keepUntil) && outlasts(r, silent):
			t.kept++
		case orphan || t.littered:
			deletions = append(deletions, of.FlowMod{
				Command: of.FlowDeleteStrict, Table: o2o.TableTCAM, Priority: r.Priority, Match: r.Match, Cookie: r.Cookie, CookieMask: ^uint64(0),
			})
		}
	}
	a.sw.tcamUsed, t.littered, t.silent = len(rules)-len(deletions), false, silent
	if t.kept == 0 {
		*t = tcam{}
	}
	return a.sw.conn.Commit(slices.Values(deletions))
}

// outlasts reports whether a rule may stay without its controller: it is marked,
// ends when its traffic does, and sends that traffic somewhere alive.
func outlasts(r of.FlowStats, silent []netip.Addr) bool {
	forwards := false
	for _, in := range r.Instructions {
		for _, action := range in.Actions {
			if action.Type != of.ActionGroup {
				continue
			}
			if addr, _ := of.GroupNeighbour(action.Target); slices.Contains(silent, addr) {
				return false
			}
			forwards = true
		}
	}
	return forwards && r.Cookie&of.CookieKeep != 0 && r.IdleTimeout != 0
}
