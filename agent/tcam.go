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
	// Rules that were marked to outlast their controller stay until keepUntil,
	// which is zero when there are none.
	keepUntil time.Time
	kept      map[ruleID]bool // nil until the first sweep has chosen them
	silent    []netip.Addr    // the neighbours that were silent at the last sweep
}

type ruleID struct {
	priority uint16
	cookie   uint64
	match    string
}

func (t tcam) keeping() bool { return !t.keepUntil.IsZero() }

var deleteMeters = of.MeterMod{Command: of.MeterDelete, ID: of.MeterAll}

// tidyTCAM deletes what no controller answers for any longer.
func (a *agent) tidyTCAM() error {
	t, sw := &a.control.tcam, a.sw
	keeping, silent := t.keeping(), a.traffic.silent()
	switch {
	case t.littered:
		if err := a.dropGroupsAndMeters(); err != nil {
			return err
		}
	case !keeping:
		return nil
	case !a.due(t.keepUntil) && slices.Equal(silent, t.silent) && sw.tcamUsed >= len(t.kept):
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
		if g.ID != o2o.GroupOLSR && (relay.OwnGroup(g.ID) || g.Rules == 0 || !a.control.tcam.keeping()) {
			deletions = append(deletions, of.GroupMod{Command: of.GroupDelete, ID: g.ID})
		}
	}
	a.traffic.countGroups(groups, time.Now())
	return a.sw.conn.Send(deletions...)
}

// sweep goes through the TCAM rule by rule, while some may be kept.
func (a *agent) sweep(silent []netip.Addr) error {
	t, now := &a.control.tcam, time.Now()
	rules, err := a.sw.conn.Flows(of.FlowStatsRequest{Table: o2o.TableTCAM})
	if err != nil {
		return err
	}
	var deletions []of.Message
	kept := map[ruleID]bool{}
	for _, r := range rules {
		id := ruleID{r.Priority, r.Cookie, r.Match.String()}
		orphan := t.kept == nil || t.kept[id] // any other is a later controller's
		switch {
		case orphan && now.Before(t.keepUntil) && outlasts(r, silent):
			kept[id] = true
		case orphan || t.littered:
			deletions = append(deletions, of.FlowMod{
				Command: of.FlowDeleteStrict, Table: o2o.TableTCAM, Priority: r.Priority, Match: r.Match, Cookie: r.Cookie, CookieMask: ^uint64(0),
			})
		}
	}
	a.sw.tcamUsed, t.littered, t.silent, t.kept = len(rules)-len(deletions), false, silent, kept
	if len(kept) == 0 {
		*t = tcam{}
	}
	return a.sw.conn.Commit(slices.Values(deletions))
}

// checkForLoop gives the kept rules up if they make packets circle. That takes
// only a router further on falling back to OLSR, and nobody else would mend it.
func (a *agent) checkForLoop() error {
	if !a.control.tcam.keeping() {
		return nil
	}
	steer, err := a.sw.conn.Flows(of.FlowStatsRequest{Table: o2o.TableSteer})
	if o2o.Looped(steer) {
		a.Log.Warn("rules kept from the lost controller make packets loop; deleting them")
		a.control.tcam.keepUntil = time.Now()
	}
	return err
}

// outlasts reports whether a rule may stay without its controller: it is marked,
// ends when its traffic does, and sends that traffic somewhere alive.
func outlasts(r of.FlowStats, silent []netip.Addr) bool {
	forwards := false
	for _, in := range r.Instructions {
		for _, action := range in.Actions {
			if _, toPort := o2o.GroupPort(action.Target); action.Type != of.ActionGroup || toPort {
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
