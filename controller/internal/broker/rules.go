package broker

import (
	"slices"

	"o2o/controller/internal/fabric"
	"o2o/controller/internal/mesh"
	"o2o/controller/internal/ways"
	"o2o/internal/ipproto"
	of "o2o/ovs/openflow"
	"o2o/request"
)

// Multicast rules are above those of all other requests.
const (
	priorityEntry = fabric.PriorityRequest + 10_000 + iota
	priorityGuard
	priorityCopy
)

// priority puts the more specific of two requests first. Two with the same priority never match the same packet.
func priority(s request.Spec) uint16 {
	transport := 0
	for _, named := range []bool{s.DestinationPort != 0, s.SourcePort != 0, s.Protocol != 0} {
		if transport *= 2; named {
			transport++
		}
	}
	return uint16(fabric.PriorityRequest + (33*s.Receivers[0].Bits()+s.Source.Bits())*8 + transport)
}

// match selects a request's packets while they are addressed to one receiver and, unless it is 0, have a DSCP.
func match(s request.Spec, receiver int, dscp uint8) of.Match {
	m := of.Match{of.FieldEthType.Is(of.EthTypeIPv4)}
	add := func(id of.FieldID, value uint64) {
		if value != 0 {
			m = append(m, id.Is(value))
		}
	}
	add(of.FieldDSCP, uint64(dscp))
	add(of.FieldIPProto, uint64(s.Protocol))
	if s.Source.Bits() > 0 {
		m = append(m, of.FieldIPv4Src.In(s.Source.Prefix))
	}
	m = append(m, of.FieldIPv4Dst.In(s.Receivers[receiver].Prefix))
	src, dst := of.FieldUDPSrc, of.FieldUDPDst
	if s.Protocol == ipproto.TCP {
		src, dst = of.FieldTCPSrc, of.FieldTCPDst
	}
	add(src, uint64(s.SourcePort))
	add(dst, uint64(s.DestinationPort))
	return m
}

// setDSCP leaves the ECN bits as they are.
func setDSCP(dscp uint8) of.Action { return of.SetField(of.FieldDSCP.Is(uint64(dscp))) }

var byOLSR, sendBack = of.Output(of.PortNormal), of.Output(of.PortInPort)

// pathRules returns the rules for one receiver, from the far end backwards. Each marks, so that it
// does not matter which is the first that a packet meets.
func (j *job) pathRules(l *ways.Leg, outbound bool, dscp uint8) [][]fabric.Rule {
	f := j.broker.fabric
	counter := len(l.Hops) - 1
	if l.Hops[counter].At != l.From && l.Hops[0].At == l.To || j.inbound {
		counter = 0 // not every packet need pass the other
	}
	rules := make([]fabric.Rule, len(l.Hops))
	for i, h := range l.Hops {
		r := fabric.Rule{
			At: f.Router(h.At), Priority: priority(j.Spec), Match: match(j.Spec, 0, 0), Entry: i == len(l.Hops)-1, Counts: i == counter,
		}
		switch {
		case dscp != 0 && outbound && h.At == l.To: // the value means nothing outside
			r.Actions = append(r.Actions, setDSCP(0))
		case dscp != 0:
			r.Actions = append(r.Actions, setDSCP(dscp))
		}
		if r.Actions = append(r.Actions, f.Forward(h)); outbound {
			r.Keep, r.Idle = true, j.broker.cfg.Idle // or an emergency would move its connections to another gateway
		}
		rules[i] = r
	}
	return fabric.OneByOne(rules)
}

// treeRules returns the rules of a multicast tree. Copies for a branch are marked with tag, and those
// for a receiver with dscp; see ways.Planner.Tree. Each tree has a new tag, and the root's rule comes
// last, so that a datagram is copied by the old tree or by the new one, and never by parts of both.
func (j *job) treeRules(trunk *ways.Leg, dscp, tag uint8) [][]fabric.Rule {
	f := j.broker.fabric
	steps := [][]fabric.Rule{nil}
	for _, t := range tags(j.Kind) { // a copy that comes back to the root is no new datagram
		steps[0] = append(steps[0], fabric.Rule{At: f.Router(trunk.To), Priority: priorityGuard, Match: match(j.Spec, 0, t), Actions: []of.Action{byOLSR}})
	}
	for _, l := range trunk.All()[1:] {
		for i, h := range l.Hops {
			r := fabric.Rule{At: f.Router(h.At), Priority: priorityCopy, Match: match(j.Spec, l.Receiver, tag), Actions: []of.Action{f.Forward(h)}}
			step := 0
			if len(l.Onward) == 0 { // these are in use as they change
				r.Match, step = match(j.Spec, l.Receiver, dscp), i
			} else if h.At == l.To {
				r.Actions = j.copies(l, false, dscp, tag)
			}
			if step == len(steps) {
				steps = append(steps, nil)
			}
			steps[step] = append(steps[step], r)
		}
	}
	entry := fabric.Rule{At: f.Router(trunk.To), Priority: priorityEntry, Match: match(j.Spec, 0, 0), Entry: true, Counts: true}
	if !slices.Contains(trunk.Reaches(), 0) { // the first receiver is no worse off than without the request
		entry.Actions = []of.Action{setDSCP(dscp), byOLSR}
	}
	entry.Actions = append(entry.Actions, j.copies(trunk, trunk.From == trunk.To, dscp, tag)...)
	var before []fabric.Rule // keep other rules from taking the datagrams past the root
	for _, h := range trunk.Hops {
		if h.At != trunk.To {
			before = append(before, fabric.Rule{At: f.Router(h.At), Priority: priorityEntry, Match: entry.Match, Actions: []of.Action{byOLSR}})
		}
	}
	return append(steps, []fabric.Rule{entry}, before)
}

// copies returns the actions of the branch at the end of a leg.
func (j *job) copies(l *ways.Leg, fromKernel bool, dscp, tag uint8) []of.Action {
	f := j.broker.fabric
	var actions, local []of.Action
	for _, next := range l.Onward {
		mark := dscp
		if len(next.Onward) > 0 {
			mark = tag
		}
		address := []of.Action{of.SetField(of.FieldIPv4Dst.In(j.Receivers[next.Receiver].Prefix)), setDSCP(mark)}
		if first := next.Hops[len(next.Hops)-1]; first.Next != mesh.None || !fromKernel {
			actions = append(append(actions, address...), f.Forward(first))
			continue
		}
		// NORMAL would send this one out by the radio, as the kernel addressed the original. So it goes back to
		// the kernel, once for each port that it may have come from; the kernel takes only the one with that port's MAC.
		local = append(local, address...)
		for _, mac := range j.broker.macs(f.Router(l.To)) {
			local = append(local, of.SetField(of.FieldEthDst.Is(mac)), sendBack)
		}
	}
	return append(actions, local...) // last, since a copy whose neighbour is down needs the MAC that it came with
}
