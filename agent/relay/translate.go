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
}

func newTranslator() translator {
	return translator{groups: map[uint32][]netip.Addr{}, named: map[netip.Addr]time.Time{}}
}

// A translation collects what one request needs besides itself.
type translation struct {
	neighbours []netip.Addr
	actions    int
	packetOut  bool
}

// toSwitch also reports whether m names a neighbour that the agent may not be following.
func (t translator) toSwitch(m of.Message, now time.Time) (messages []of.Message, news bool, err error) {
	var tr translation
	switch request := m.(type) {
	case of.FlowMod:
		m, err = tr.flowMod(request)
	case of.PacketOut:
		if tr.packetOut = true; request.InPort > of.PortController { // LOCAL and ANY, which no rule of ours knows
			request.InPort = of.PortController
		}
		request.Actions, err = tr.translate(request.Actions, slices.ContainsFunc(request.Actions, isToController) || copies(request.Actions, 0))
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
			m.Instructions[i].Actions, err = tr.translate(in.Actions, copies(slices.Concat(in.Actions, written), 0))
		case of.InstructionWrite:
			m.Instructions[i].Actions, err = tr.translate(in.Actions, false)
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

func (t translator) groupMod(tr *translation, m of.GroupMod) (of.Message, error) {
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
	for i, b := range m.Buckets {
		others := 0
		if m.Type == of.GroupTypeAll {
			others = len(m.Buckets) - 1
		}
		var err error
		if m.Buckets[i].Actions, err = tr.translate(b.Actions, others > 0 && copies(b.Actions, others)); err != nil {
			return nil, err
		}
	}
	if m.Command == of.GroupAdd || known {
		t.groups[m.ID] = tr.neighbours
	}
	return m, nil
}

func (t translator) deleteGroups() (messages []of.Message) {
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

// translate vets and rewrites one list of actions. shownActions undoes it.
func (tr *translation) translate(actions []of.Action, markCopy bool) ([]of.Action, error) {
	if tr.actions += len(actions); tr.actions > maxActions {
		return nil, of.FaultTooManyActions
	}
	var out []of.Action
	if markCopy {
		out = append(out, o2o.MarkCopy())
	}
	for _, a := range actions {
		switch {
		case a.Type == of.ActionExperimenter:
			return nil, of.FaultBadActionExp
		case !a.Type.Standard():
			return nil, of.FaultBadActionType
		case a.Type == of.ActionOutput && a.Target == of.PortTable && !tr.packetOut:
			return nil, of.FaultBadOutPort
		case a.Type == of.ActionOutput && a.Target == of.PortNormal:
			a = of.Group(o2o.GroupOLSR)
		case a.Type == of.ActionGroup && !OwnGroup(a.Target):
			addr, ok := of.GroupNeighbour(a.Target)
			if !ok {
				return nil, of.FaultBadOutGroup
			}
			if !slices.Contains(tr.neighbours, addr) {
				tr.neighbours = append(tr.neighbours, addr)
			}
		case a.Type == of.ActionSetField && !a.Field.ID.Settable():
			return nil, of.FaultBadSetType
		case a.Type == of.ActionSetField && a.Field.ID == of.FieldIPv4Dst:
			if out = append(out, o2o.MarkRewritten()); a.Field.Mask != nil {
				a = of.Load(a.Field)
			}
		}
		out = append(out, a)
	}
	return out, nil
}
