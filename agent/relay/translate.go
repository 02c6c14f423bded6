package relay

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// What one controller may put in the switch, beside the TCAM's rules.
const (
	maxGroups     = 1024
	maxMeter      = 1024
	maxNeighbours = 1024
	maxActions    = 128
)

// OwnGroup reports whether a group id is in the controller's range.
func OwnGroup(id uint32) bool { return id < 1<<24 }

// A translator turns requests to a switch with one table into requests that
// touch only the TCAM and the controller's own groups and meters. It passes on
// nothing that it does not understand. Its errors are of.Faults.
type translator struct {
	groups map[uint32][]netip.Addr  // that the controller may have added, with the neighbours in each
	named  map[netip.Addr]time.Time // neighbours whose groups exist

	made    map[uint32]bool // the groups for ports and watches that exist
	watches []watch
	silent  []netip.Addr
	pairs   int // of radio and internal port
}

func newTranslator() *translator {
	return &translator{made: map[uint32]bool{}, groups: map[uint32][]netip.Addr{}, named: map[netip.Addr]time.Time{}}
}

// A translation collects what one request needs besides itself.
type translation struct {
	neighbours []netip.Addr
	groups     []of.GroupMod // for ports and watches
	pairs      int
	priority   uint16 // of a rule
	actions    int
	packetOut  bool
}

func (tr *translation) name(neighbour netip.Addr) {
	if !slices.Contains(tr.neighbours, neighbour) {
		tr.neighbours = append(tr.neighbours, neighbour)
	}
}

// A place says how the switch runs a list of actions.
type place int

const (
	inOrder place = iota
	asking        // in order, in a rule whose packets may be spared the controller; see flooded
	asSet         // in a bucket or the action set, where a group overrides an output
)

// toSwitch also reports whether m names a neighbour that the agent may not be following.
func (t *translator) toSwitch(m of.Message, now time.Time) (messages []of.Message, news bool, err error) {
	tr := translation{pairs: t.pairs}
	switch request := m.(type) {
	case of.FlowMod:
		m, err = tr.flowMod(request)
	case of.PacketOut:
		if tr.packetOut = true; request.InPort > of.PortController { // LOCAL and ANY, which no rule of ours knows
			request.InPort = of.PortController
		}
		marks := copyMark(slices.ContainsFunc(request.Actions, isToController) || copies(request.Actions, 0))
		if slices.ContainsFunc(request.Actions, func(a of.Action) bool { return isToPort(a) || a.Type == of.ActionGroup && OwnGroup(a.Target) }) {
			marks = append(marks, o2o.StartOutputs())
		}
		request.Actions, err = tr.translate(marks, request.Actions, inOrder)
		m = request
	case of.GroupMod:
		if request.Command == of.GroupDelete && request.ID == of.GroupAll {
			return t.deleteGroups(), false, nil
		}
		m, err = t.groupMod(&tr, request)
	case of.FlowStatsRequest:
		m, err = flowStatsRequest(request)
	default:
		m, err = passive(m)
	}
	if err != nil {
		return nil, false, err
	}
	for _, addr := range tr.neighbours {
		if _, exists := t.named[addr]; !exists && len(t.named)+len(tr.neighbours) > maxNeighbours {
			return nil, false, of.FaultBadOutGroup
		}
	}
	for _, addr := range tr.neighbours {
		last, exists := t.named[addr]
		if news = news || !exists || now.Sub(last) > time.Second; !exists {
			messages = append(messages, o2o.NeighbourGroup(addr))
		}
		t.named[addr] = now
	}
	for _, g := range tr.groups {
		if !t.made[g.ID] {
			t.made[g.ID], messages = true, append(messages, g)
		}
	}
	return append(messages, m), news, nil
}

// passive vets the requests that name no table, group or action.
func passive(m of.Message) (of.Message, error) {
	switch m := m.(type) {
	case of.GroupStatsRequest:
		return m, nil
	case of.MeterMod: // the agent has no meters, so "all" is the controller's
		if all := m.Command == of.MeterDelete && m.ID == of.MeterAll; m.ID > maxMeter && !all {
			return nil, of.FaultInvalidMeter
		}
		return m, nil
	case of.Multipart:
		return multipartRequest(m)
	case of.Experimenter:
		if m.ID == of.ExperimenterO2O {
			return nil, of.FaultBadExpType
		}
		return nil, of.FaultBadExperimenter
	case of.Neighbours, of.Report, of.Queues, of.Call, of.Exit:
		return nil, of.FaultBadExpType
	case of.Raw:
		switch m.Type {
		case of.TypeFeaturesRequest, of.TypeBarrierRequest, of.TypeQueueConfigRequest:
			return m, nil
		case of.TypePortMod:
			return nil, of.FaultPortModDenied
		}
	}
	return nil, of.FaultBadType
}

func multipartRequest(m of.Multipart) (of.Message, error) {
	switch {
	case m.Reply:
		return nil, of.FaultBadType
	case m.Topic == of.TopicExperimenter:
		return nil, of.FaultBadExperimenter
	case m.Topic == of.TopicTableFeatures && len(m.Body) > 0:
		return nil, of.FaultFeaturesDenied
	case m.Topic > of.TopicPortDesc || m.More:
		return nil, of.FaultBadMultipart
	case m.Topic == of.TopicTableFeatures:
		// The switch's own answer describes 254 tables at length. A small question
		// keeps our answer in its place among the others; see toController.
		return of.Multipart{Topic: of.TopicDesc}, nil
	}
	return m, nil
}

func flowStatsRequest(m of.FlowStatsRequest) (of.Message, error) {
	if m.Table != 0 && m.Table != of.TableAll {
		return nil, of.FaultBadRequestTable
	}
	m.Table, m.Filter = o2o.TableTCAM, filter(m.Filter)
	return m, checkMatch(m.Match)
}

func filter(f of.Filter) of.Filter {
	if f == of.Using(of.PortNormal, of.GroupAny) {
		return of.Using(of.PortAny, o2o.GroupOLSR)
	}
	if g, ok := o2o.PortGroup(f.Port()); ok && f.Group() == of.GroupAny {
		return of.Using(of.PortAny, g.ID)
	}
	return f
}

func checkMatch(m of.Match) error {
	if slices.ContainsFunc(m, func(f of.Field) bool { return !f.ID.Standard() }) {
		return of.FaultBadField
	}
	return nil
}

func (tr *translation) flowMod(m of.FlowMod) (of.Message, error) {
	switch {
	case m.Command > of.FlowDeleteStrict:
		return nil, of.FaultBadFlowCommand
	case m.Table != 0 && (m.Table != of.TableAll || m.Command < of.FlowDelete):
		return nil, of.FaultBadFlowTable
	case m.Command >= of.FlowDelete:
		m.Instructions = nil
	}
	m.Table, m.Filter, m.Instructions = o2o.TableTCAM, filter(m.Filter), slices.Clone(m.Instructions)
	tr.priority = m.Priority
	var written []of.Action
	for _, in := range m.Instructions {
		if in.Type == of.InstructionWrite {
			written = in.Actions
		}
	}
	for i, in := range m.Instructions {
		var err error
		switch in.Type {
		case of.InstructionApply:
			m.Instructions[i].Actions, err = tr.applied(in.Actions, written)
		case of.InstructionWrite:
			m.Instructions[i].Actions, err = tr.translate(nil, in.Actions, asSet)
		case of.InstructionWriteMetadata, of.InstructionClear, of.InstructionMeter:
		case of.InstructionGoto:
			err = of.FaultBadGotoTable
		case of.InstructionExperimenter:
			err = of.FaultBadInstructionExp
		default:
			err = of.FaultUnknownInstruction
		}
		if err != nil {
			return nil, err
		}
	}
	return m, checkMatch(m.Match)
}

// applied translates the actions that a rule applies before those that it has written.
func (tr *translation) applied(actions, written []of.Action) ([]of.Action, error) {
	all := slices.Concat(actions, written)
	if !copies(all, 0) {
		return tr.translate(nil, actions, asking)
	}
	forwarding := slices.DeleteFunc(all, isToController)
	if len(written) == 0 && onlyPassesOn(forwarding, tr.pairs) {
		return tr.translate([]of.Action{o2o.MarkFloodedCopy()}, actions, asking)
	}
	return tr.translate(copyMark(true), actions, inOrder)
}

func (t *translator) groupMod(tr *translation, m of.GroupMod) (of.Message, error) {
	_, known := t.groups[m.ID]
	switch {
	case m.Command > of.GroupDelete:
		return nil, of.FaultBadGroupCommand
	case m.ID >= of.GroupAll:
		return nil, of.FaultInvalidGroup
	case !OwnGroup(m.ID):
		return nil, of.FaultGroupDenied
	case m.Command == of.GroupDelete:
		delete(t.groups, m.ID)
		return of.GroupMod{Command: of.GroupDelete, ID: m.ID}, nil
	case m.Command == of.GroupAdd && !known && len(t.groups) >= maxGroups:
		return nil, of.FaultOutOfGroups
	}
	m.Buckets, tr.actions = slices.Clone(m.Buckets), len(m.Buckets)
	if m.Type == of.GroupTypeFailover || m.Type == of.GroupTypeSelect {
		if err := t.watchNeighbours(tr, m); err != nil {
			return nil, err
		}
	}
	for i, b := range m.Buckets {
		others := 0
		if m.Type == of.GroupTypeAll {
			others = len(m.Buckets) - 1
		}
		var err error
		if m.Buckets[i].Actions, err = tr.translate(copyMark(others > 0 && copies(b.Actions, others)), b.Actions, asSet); err != nil {
			return nil, err
		}
	}
	if m.Command == of.GroupAdd || known {
		t.groups[m.ID] = tr.neighbours
	}
	return m, nil
}

func (t *translator) deleteGroups() (messages []of.Message) {
	for _, id := range slices.Sorted(maps.Keys(t.groups)) {
		messages = append(messages, of.GroupMod{Command: of.GroupDelete, ID: id})
	}
	clear(t.groups)
	return messages
}

func isToController(a of.Action) bool {
	return a.Type == of.ActionOutput && a.Target == of.PortController
}

// copies reports whether actions, beside so many other outputs, may send a packet
// both to the controller and elsewhere.
func copies(actions []of.Action, outputs int) bool {
	mayAsk := false
	for _, a := range actions {
		if a.Type == of.ActionOutput || a.Type == of.ActionGroup {
			outputs++
			mayAsk = mayAsk || isToController(a) || a.Type == of.ActionGroup && OwnGroup(a.Target) || a.Type == of.ActionOutput && a.Target == of.PortTable
		}
	}
	return mayAsk && outputs > 1
}

func copyMark(needed bool) []of.Action {
	if needed {
		return []of.Action{o2o.MarkCopy()}
	}
	return nil
}

// translate vets and rewrites one list of actions, and appends it to out. shownActions undoes it.
func (tr *translation) translate(out, actions []of.Action, where place) ([]of.Action, error) {
	if tr.actions += len(actions); tr.actions > maxActions {
		return nil, of.FaultTooManyActions
	}
	overridden := where == asSet && slices.ContainsFunc(actions, func(a of.Action) bool { return a.Type == of.ActionGroup })
	for i, a := range actions {
		switch {
		case a.Type == of.ActionExperimenter:
			return nil, of.FaultBadActionExp
		case !a.Type.Standard():
			return nil, of.FaultBadActionType
		case a.Type == of.ActionOutput && a.Target == of.PortTable && !tr.packetOut:
			return nil, of.FaultBadOutPort
		case isToController(a) && where == asking && !slices.ContainsFunc(actions[:i], changes):
			out = append(out, o2o.SkipIfFlooded(tr.priority)...)
		case a.Type == of.ActionOutput && !overridden:
			a = tr.output(a)
		case a.Type == of.ActionGroup && !OwnGroup(a.Target):
			addr, ok := of.GroupNeighbour(a.Target)
			if !ok {
				return nil, of.FaultBadOutGroup
			}
			tr.name(addr)
		case a.Type == of.ActionDecTTL:
			out = append(out, o2o.MarkLowered())
		case a.Type == of.ActionSetField && !a.Field.ID.Settable():
			return nil, of.FaultBadSetType
		case a.Type == of.ActionSetField && a.Field.ID == of.FieldEthDst:
			out = append(out, o2o.MarkAddressed())
		case a.Type == of.ActionSetField && a.Field.ID == of.FieldIPv4Dst:
			if out = append(out, o2o.MarkRewritten(), o2o.MarkAddressed()); a.Field.Mask != nil {
				a = of.Load(a.Field)
			}
		}
		out = append(out, a)
	}
	return out, nil
}

func changes(a of.Action) bool { return !sends(a) }

// output returns what stands in for an output.
func (tr *translation) output(a of.Action) of.Action {
	if a.Target == of.PortNormal {
		return of.Group(o2o.GroupOLSR)
	}
	g, needed := o2o.PortGroup(a.Target)
	if !needed {
		return a
	}
	tr.groups = append(tr.groups, g)
	return of.Group(g.ID)
}
