package o2o

import (
	"iter"

	of "o2o/ovs/openflow"
)

// Rules is the agent's part of the switch's tables.
type Rules struct {
	sram  *SRAM
	rules []planned      // all but the SRAM's
	index map[string]int // into rules, by key
}

// planned is a rule with its identity and its whole content in comparable form.
type planned struct {
	of.FlowMod
	key, content string
}

func encode(m of.FlowMod) string {
	b, _ := of.Append(nil, 0, m) // our rules are far below the size limit
	return string(b)
}

func newRules(sram *SRAM, mods []of.FlowMod) Rules {
	r := Rules{sram: sram, index: make(map[string]int, len(mods))}
	for _, m := range mods {
		p := planned{FlowMod: m, key: encode(deletion(m)), content: encode(m)}
		if _, twice := r.index[p.key]; !twice {
			r.index[p.key], r.rules = len(r.rules), append(r.rules, p)
		}
	}
	return r
}

// Diff yields the changes that turn old into r. They belong in one bundle.
// From the zero Rules, it yields every rule.
func (r Rules) Diff(old Rules) iter.Seq[of.Message] {
	return func(yield func(of.Message) bool) {
		for _, p := range old.rules {
			if _, stays := r.index[p.key]; !stays && !yield(deletion(p.FlowMod)) {
				return
			}
		}
		for _, p := range r.rules {
			if i, had := old.index[p.key]; (!had || old.rules[i].content != p.content) && !yield(p.FlowMod) {
				return
			}
		}
		switch old.sram {
		case r.sram:
		case nil:
			diffEntries(nil, r.sram.entries, yield)
		default:
			diffEntries(old.sram.entries, r.sram.entries, yield)
		}
	}
}

func diffEntries(old, want []entry, yield func(of.Message) bool) {
	for more := true; more && len(old)+len(want) > 0; {
		switch {
		case len(old) > 0 && len(want) > 0 && old[0] == want[0]:
			old, want = old[1:], want[1:]
		case len(want) == 0 || len(old) > 0 && compareEntries(old[0], want[0]) < 0:
			more, old = yield(deletion(old[0].rule())), old[1:]
		default:
			if len(old) > 0 && compareEntries(old[0], want[0]) == 0 { // an add replaces it
				old = old[1:]
			}
			more, want = yield(want[0].rule()), want[1:]
		}
	}
}

// Depth says how much of the switch an Install does not trust.
type Depth int

const (
	// Refresh writes every rule again, and keeps their counters.
	Refresh Depth = iota
	// Rebuild first empties the agent's tables.
	Rebuild
	// Wipe first deletes every rule and group, the controller's too.
	Wipe
)

// Install yields the changes that put r and a lease in a switch whose contents
// are in doubt. They belong in one bundle.
func (r Rules) Install(depth Depth, lease of.FlowMod) iter.Seq[of.Message] {
	var first []of.Message
	switch depth {
	case Wipe:
		first = append(first, of.FlowMod{Command: of.FlowDelete, Table: of.TableAll}, of.GroupMod{Command: of.GroupDelete, ID: of.GroupAll})
	case Rebuild:
		for table := range tableCount {
			if table != TableTCAM {
				first = append(first, of.FlowMod{Command: of.FlowDelete, Table: table})
			}
		}
	case Refresh:
	}
	first = append(first, indirect(GroupOLSR, of.Resubmit(tableRoute)), lease)
	return func(yield func(of.Message) bool) {
		for _, m := range first {
			if !yield(m) {
				return
			}
		}
		r.Diff(Rules{})(yield)
	}
}

// Drifted reports whether the switch's rule counts show that it holds
// something other than r, and whether they show a lease.
func (r Rules) Drifted(tables []of.TableStats) (drifted, leased bool) {
	var want [tableCount]uint32
	want[tableSRAM] = uint32(r.sram.Len())
	for _, p := range r.rules {
		want[p.Table]++
	}
	for _, t := range tables {
		if t.Table == tableEntry && t.Rules == want[tableEntry]+1 {
			leased = true
		} else if t.Table < tableCount && t.Table != TableTCAM && t.Table != tableLoop && t.Table != tableFlooded && t.Rules != want[t.Table] {
			drifted = true
		}
	}
	return drifted, leased
}
