package compile

import (
	"slices"

	"o2o/controller/internal/mesh"
	"o2o/controller/internal/path"
	of "o2o/ovs/openflow"
	"o2o/request"
)

const (
	priorityRoot = priorityMulticast + iota
	priorityReturned
	priorityCopy
)

// Request returns the packets of a request with one receiver. The more specific of two comes first,
// and two with the same priority never match the same packet.
func Request(s request.Spec) *Traffic {
	transport := 0
	for _, named := range []bool{s.DestinationPort != 0, s.SourcePort != 0, s.Protocol != 0} {
		transport *= 2
		if named {
			transport++
		}
	}
	return traffic(uint16(PriorityRequest+(33*s.Receivers[0].Bits()+s.Source.Bits())*8+transport), requested(s, 0, 0))
}

// requested selects a request's packets while they are addressed to one receiver and, unless it is 0, have a DSCP.
func requested(s request.Spec, receiver int, dscp uint8) of.Match {
	m := of.Match{isIPv4}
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
	src, dst := portFields(s.Protocol)
	add(src, uint64(s.SourcePort))
	add(dst, uint64(s.DestinationPort))
	return m
}

// A Tree is all that the rules of a multicast request depend on.
type Tree struct {
	path.Routers
	Spec  request.Spec
	Trunk *path.Leg
	// Copies for a branch are marked with Tag, and those for a receiver with DSCP; see path.Planner.Multicast.
	// Tags holds all values that any of the request's trees may have.
	DSCP, Tag uint8
	Tags      []uint8
	// MACs are those of the root's internal ports.
	MACs []uint64
}

// Steps returns the rules. Each tree has a new tag, and the root's rule comes last, so that a datagram is
// copied by the old tree or by the new one, and never by parts of both.
func (t Tree) Steps() [][]Rule {
	rule := func(at mesh.Node, priority uint16, receiver int, dscp uint8, actions ...of.Action) Rule {
		return traffic(priority, requested(t.Spec, receiver, dscp)).Rule(t.Router(at), actions...)
	}
	steps, trunk := [][]Rule{nil}, t.Trunk
	for _, tag := range t.Tags { // a copy that comes back to the root is no new datagram
		steps[0] = append(steps[0], rule(trunk.To, priorityReturned, 0, tag, byOLSR))
	}
	for _, l := range trunk.All()[1:] {
		for i, h := range l.Hops {
			r, step := rule(h.At, priorityCopy, l.Receiver, t.Tag, Forward(t.Neighbour(h.At, h.Next))), 0
			if len(l.Onward) == 0 { // these are in use as they change
				r.Traffic, step = traffic(priorityCopy, requested(t.Spec, l.Receiver, t.DSCP)), i
			} else if h.At == l.To {
				r.Actions = t.copies(l, false)
			}
			if step == len(steps) {
				steps = append(steps, nil)
			}
			steps[step] = append(steps[step], r)
		}
	}
	root := rule(trunk.To, priorityRoot, 0, 0)
	root.Entry, root.Counts = true, true
	if !slices.Contains(trunk.Reaches(), 0) { // the first receiver is no worse off than without the request
		root.Actions = []of.Action{setDSCP(t.DSCP), byOLSR}
	}
	root.Actions = append(root.Actions, t.copies(trunk, trunk.From == trunk.To)...)
	var before []Rule // keep other rules from taking the datagrams past the root
	for _, h := range trunk.Hops {
		if h.At != trunk.To {
			before = append(before, rule(h.At, priorityRoot, 0, 0, byOLSR))
		}
	}
	return append(steps, []Rule{root}, before)
}

// copies returns the actions of the branch at the end of a leg.
func (t Tree) copies(l *path.Leg, fromKernel bool) []of.Action {
	var actions, local []of.Action
	for _, next := range l.Onward {
		mark := t.DSCP
		if len(next.Onward) > 0 {
			mark = t.Tag
		}
		address := []of.Action{rewrite(t.Spec.Receivers[next.Receiver].Prefix), setDSCP(mark)}
		if first := next.Hops[len(next.Hops)-1]; first.Next != mesh.None || !fromKernel {
			actions = append(append(actions, address...), Forward(t.Neighbour(first.At, first.Next)))
			continue
		}
		// NORMAL would send this one out by the radio, as the kernel addressed the original. So it goes back to
		// the kernel, once for each port that it may have come from; the kernel takes only the one with that port's MAC.
		local = append(local, address...)
		for _, mac := range t.MACs {
			local = append(local, of.SetField(of.FieldEthDst.Is(mac)), of.Output(of.PortInPort))
		}
	}
	return append(actions, local...) // last, since a copy whose neighbour is down needs the MAC that it came with
}
