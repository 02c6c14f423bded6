package relay

import (
	"encoding/binary"
	"slices"

	"o2o/o2o"
	of "o2o/ovs/openflow"
)

// toController turns one part of the switch's statistics into those of a switch
// with one table and none of the agent's groups.
func (t *translator) toController(m of.Multipart, asked of.Message, tcamSize int) ([]of.Multipart, error) {
	if request, _ := asked.(of.Multipart); request.Topic == of.TopicTableFeatures {
		return of.With(request, []of.TableFeatures{{Name: "tcam", MaxRules: uint32(tcamSize)}}), nil
	}
	switch m.Topic {
	case of.TopicFlow:
		flows, err := m.Flows()
		for i, f := range flows {
			flows[i] = Shown(f)
		}
		return of.With(m, flows), err
	case of.TopicTable:
		tables, err := m.Tables()
		tables = slices.DeleteFunc(tables, func(s of.TableStats) bool { return s.Table != o2o.TableTCAM })
		for i := range tables {
			tables[i].Table = 0
		}
		return of.With(m, tables), err
	case of.TopicGroup:
		request, _ := asked.(of.GroupStatsRequest)
		groups, err := m.GroupStats()
		return of.With(m, slices.DeleteFunc(groups, func(g of.GroupStats) bool {
			_, neighbour := of.GroupNeighbour(g.ID)
			return !OwnGroup(g.ID) && (!neighbour || g.ID != request.ID)
		})), err
	case of.TopicGroupDesc:
		groups, err := m.Groups()
		groups = slices.DeleteFunc(groups, func(g of.GroupDesc) bool { return !OwnGroup(g.ID) })
		for _, g := range groups {
			for i, b := range g.Buckets {
				g.Buckets[i].Actions, g.Buckets[i].Watch = shownActions(b.Actions), t.shownWatch(b.Watch)
			}
		}
		return of.With(m, groups), err
	case of.TopicGroupFeatures: // has the number of groups of each of four types after two words
		for at := 8; at < 24 && at+4 <= len(m.Body); at += 4 {
			binary.BigEndian.PutUint32(m.Body[at:], maxGroups)
		}
	case of.TopicMeterFeatures: // begins with the highest meter id
		if len(m.Body) >= 4 {
			binary.BigEndian.PutUint32(m.Body, min(binary.BigEndian.Uint32(m.Body), maxMeter))
		}
	}
	return []of.Multipart{m}, nil
}

// Shown returns a rule of the TCAM as its controller wrote it.
func Shown(f of.FlowStats) of.FlowStats {
	f.Table, f.Instructions = 0, slices.Clone(f.Instructions)
	for i, in := range f.Instructions {
		f.Instructions[i].Actions = shownActions(in.Actions)
	}
	return f
}

func shownActions(actions []of.Action) (shown []of.Action) {
	for _, a := range actions {
		port, toPort := o2o.GroupPort(a.Target)
		switch field, loads := a.Loaded(); {
		case loads:
			shown = append(shown, of.SetField(field))
		case a.Type == of.ActionGroup && a.Target == o2o.GroupOLSR:
			shown = append(shown, of.Output(of.PortNormal))
		case a.Type == of.ActionGroup && toPort:
			shown = append(shown, of.Output(port))
		case a.Type.Standard() && (a.Type != of.ActionSetField || a.Field.ID.Standard()):
			shown = append(shown, a)
		}
	}
	return shown
}

func shownPacketIn(p of.PacketIn) of.PacketIn {
	if p.Table == o2o.TableTCAM {
		p.Table = 0
	}
	p.Match = slices.DeleteFunc(slices.Clone(p.Match), func(f of.Field) bool { return !f.ID.Standard() })
	return p
}
