package relay

import (
	"cmp"
	"slices"
	"time"

	of "o2o/ovs/openflow"
)

const maxRefusalKinds = 8

// A Refusal counts the requests of one kind that got one error.
type Refusal struct {
	What  string // such as "a rule with goto_table"
	Count uint64
}

// Refusals are the errors that controllers got since Open, apart from those for late packets.
type Refusals struct {
	Total uint64
	Kinds []Refusal // the latest last
}

// Refusals returns the counts.
func (r *Relay) Refusals() Refusals {
	r.mu.Lock()
	defer r.mu.Unlock()
	return Refusals{Total: r.refusals.Total, Kinds: slices.Clone(r.refusals.Kinds)}
}

func (r *Refusals) count(what string) {
	latest := Refusal{What: what, Count: 1}
	if i := slices.IndexFunc(r.Kinds, func(k Refusal) bool { return k.What == what }); i >= 0 {
		latest.Count += r.Kinds[i].Count
		r.Kinds = slices.Delete(r.Kinds, i, i+1)
	}
	r.Total++
	r.Kinds = append(slices.Delete(r.Kinds, 0, max(0, len(r.Kinds)+1-maxRefusalKinds)), latest)
}

var requestNames = map[of.Type]string{
	of.TypeFlowMod: "a rule", of.TypeGroupMod: "a group", of.TypeMeterMod: "a meter", of.TypePacketOut: "a packet-out", of.TypePortMod: "a port-mod",
	of.TypeTableMod: "a table-mod", of.TypeSetConfig: "a set-config", of.TypeSetAsync: "a set-async", of.TypeMultipartRequest: "a multipart request",
}

var faultReasons = map[of.Fault]string{
	of.FaultBadFlowTable: "for a table other than 0", of.FaultBadRequestTable: "for a table other than 0", of.FaultBadTableMod: "for a table other than 0",
	of.FaultBadGotoTable: "with goto_table", of.FaultTableFull: "for which the TCAM has no room", of.FaultIsSlave: "from a slave",
	of.FaultBadExperimenter: "of an extension", of.FaultBadActionExp: "with an extension's action", of.FaultBadInstructionExp: "with an extension's instruction",
	of.FaultBadField: "with a field that the switch lacks", of.FaultBadOutGroup: "with an unknown group", of.FaultFeaturesDenied: "that sets table features",
	of.FaultBadConfigFlags: "with flags",
}

func describeRefusal(request of.Type, fault of.Fault) string {
	reason := cmp.Or(faultReasons[fault], "with the error "+fault.Error())
	if request == of.TypeSetAsync {
		reason = "that asks for packets with an invalid TTL"
	}
	return cmp.Or(requestNames[request], "a request") + " " + reason
}

// refuse sends the error for a request that begins with head. rule is that request, if it is a flow-mod.
func (s *Session) refuse(xid uint32, m of.Error, head of.Frame, rule *of.FlowMod) {
	s.send(xid, m.Quoting(head))
	if m.Fault == of.FaultBufferEmpty {
		return
	}
	what := describeRefusal(head.Type(), m.Fault)
	s.relay.refusals.count(what)
	if s.state.Refused == "" && m.Fault != of.FaultTableFull {
		s.state.Refused = what
	}
	if rule == nil || !installs(*rule) || m.Fault == of.FaultIsSlave || m.Fault == of.FaultOverlap {
		return
	}
	if why := s.program.pipeline(*rule); why != "" {
		s.dismiss(why, nil)
	} else if !s.trusted() {
		s.program.refuse(*rule, what, time.Now())
	}
}
