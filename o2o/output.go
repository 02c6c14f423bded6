package o2o

import (
	"net/netip"
	"slices"
	"time"

	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// A controller that knows nothing of o2o takes it for an Ethernet switch, and sends frames out of ports.
// Taken literally, that puts frames on the air that are addressed to the router itself, and a second radio hears
// them and sends them again. So each output to a port is a group that leads to the tables in this file.

// The values of regPortKind.
const (
	kindRadio = iota + 1
	kindInternal
	kindFlood
	kindAsItCame // any of them, for a frame that the controller has not addressed
)

const (
	// portGroups, with a port's low 16 bits, is the id of its group. Like GroupOLSR it is no neighbour's.
	portGroups uint32 = 0xe0010000
	// maxPairPort is above the ports of all radios.
	maxPairPort = 0xff
)

func short(port uint32) uint64 { return uint64(port & 0xffff) }

// PortGroup defines the group that stands in for a controller's output to a port. It reports false for a port that needs none.
func PortGroup(port uint32) (of.GroupMod, bool) {
	needed := port >= 1 && port <= maxPairPort || port == of.PortInPort || port == of.PortFlood || port == of.PortAll
	return indirect(portGroups|uint32(short(port)), set(regPort, short(port)), of.Resubmit(tablePort)), needed
}

// GroupPort undoes PortGroup.
func GroupPort(id uint32) (uint32, bool) {
	port := id & 0xffff
	if port > maxPairPort {
		port |= 0xffff0000
	}
	return port, id&^0xffff == portGroups
}

// regSent is not 0 if an earlier output has forwarded the packet. Registers are scarce, and this one has been read by then.
const regSent = regAddressed

// StartOutputs is the action that must come before any PortGroup, once for each packet. It puts a 0 on the stack, where
// the first output leaves word for the later ones: a register would be reset at the end of each group.
func StartOutputs() of.Action { return of.Push(regSent) }

// MarkAddressed is the action to put beside a change of the destination's MAC or address.
func MarkAddressed() of.Action { return set(regAddressed, 1) }

// MarkLowered is the action to put beside a controller's own lowering of the TTL.
func MarkLowered() of.Action { return set(regLowered, 1) }

func (s Snapshot) port() []of.FlowMod {
	// A port that someone else put in the bridge is taken literally.
	rules := []of.FlowMod{rule(tablePort, 0, nil, of.Apply(of.OutputTo(regPort)))}
	add := func(port uint32, kind uint64, match ...of.Field) {
		rules = append(rules, rule(tablePort, 100, match, of.Apply(set(regPort, short(port)), set(regPortKind, kind)), of.Goto(tableOutput)))
	}
	for _, port := range []uint32{of.PortFlood, of.PortAll} {
		add(port, kindFlood, regPort.Is(short(port)))
	}
	for n := range s.Pairs {
		for i, port := range []uint32{RadioPort(n), InternalPort(RadioPort(n))} {
			add(port, kindRadio+uint64(i), regPort.Is(short(port)))
			add(port, kindRadio+uint64(i), inPort(port), regPort.Is(short(of.PortInPort)))
		}
	}
	return rules
}

// asTransit routes a frame that is addressed to r as if it had come in there. It stays in the switch if it can:
// out of the kernel it would meet the controller's rule again.
func (r Radio) asTransit() of.Instruction {
	return of.Apply(set(of.FieldNXInPort, uint64(r.Port)), set(regBounced, 1), set(regLooked, 0), of.Resubmit(tableRoute))
}

// priorityToKernel, in output, is one that `o2o explain` recognises.
const priorityToKernel = 520

func (s Snapshot) output() (rules []of.FlowMod) {
	add := func(priority uint16, match of.Match, instruction of.Instruction) {
		rules = append(rules, rule(tableOutput, priority, match, instruction))
	}
	send := []of.Action{set(of.FieldNXInPort, 0), of.OutputTo(regPort)}
	flood, asItCame := regPortKind.Is(kindFlood), regPortKind.Is(kindAsItCame)
	first := of.Match{asItCame, regSent.Is(0)}
	once := of.Apply(of.Pop(regSent), set(regPortKind, kindAsItCame), of.Push(regPortKind), of.Resubmit(tableOutput))
	add(0, nil, of.Apply(send...))
	add(1, of.Match{flood}, of.Apply(of.OutputTo(regPort)))
	add(500, of.Match{asItCame}, of.Apply())
	add(510, first, of.Apply(of.Resubmit(tableRoute)))
	for _, r := range s.Radios {
		internal, toOwnMAC := InternalPort(r.Port), macField(of.FieldEthDst, r.Link.MAC)
		toPair := append(r.toUs(), regPort.Is(short(internal)))

		// As it came, it is forwarded once, whichever ports are named, and however many.
		for _, came := range []of.Match{r.toUs(), {inPort(internal), macField(of.FieldEthSrc, r.Link.MAC)}, {inPort(of.PortController), toOwnMAC}} {
			add(400, append(came, isIPv4, regAddressed.Is(0)), once)
		}
		// So is one that is only handed back to the kernel, where each copy could meet the rule again.
		for _, from := range s.Radios {
			add(400, of.Match{inPort(InternalPort(from.Port)), toOwnMAC, isIPv4, regLooked.Is(1)}, once)
		}
		add(priorityToKernel, slices.Concat(first, toPair), of.Apply(of.Output(internal)))

		// Addressed to the router, it does not go on the air.
		add(330, toPair, of.Apply(of.Output(internal)))
		if len(s.SRAM.ipsec) == 0 { // or the kernel must see the new destination
			add(320, of.Match{toOwnMAC, isIPv4, regPort.Is(short(internal))}, r.asTransit())
		}
		add(310, of.Match{toOwnMAC, regPortKind.Is(kindInternal)}, of.Apply(send...))
		add(300, of.Match{toOwnMAC, isIPv4}, r.asTransit())
		add(290, of.Match{toOwnMAC}, of.Apply(set(of.FieldNXInPort, 0), of.Output(internal)))

		// Addressed to another, it is relayed. The kernel has already counted the hop for what it sends.
		add(100, of.Match{inPort(r.Port), isIPv4, regLowered.Is(0)}, of.Apply(append([]of.Action{of.DecTTL()}, send...)...))
	}
	for _, n := range s.Neighbours { // one radio is enough
		add(200, of.Match{flood, macField(of.FieldEthDst, n.MAC)},
			of.Apply(set(regPort, uint64(n.Port)), set(regPortKind, kindRadio), of.Resubmit(tableOutput)))
	}
	return rules
}

// toSelf returns the rules of table route for frames from the kernel that a controller has addressed to the router.
func (s Snapshot) toSelf() (rules []of.FlowMod) {
	for _, from := range s.Radios {
		for _, to := range s.Radios {
			match := of.Match{inPort(InternalPort(from.Port)), macField(of.FieldEthDst, to.Link.MAC), isIPv4}
			rules = append(rules, rule(tableRoute, 450, match, to.asTransit()))
		}
	}
	return rules
}

// A learning switch installs no rule for a destination that it has not heard from, and may never hear from it here.
// It would be sent every packet, only to flood it. Table flooded remembers that answer for a while.

// regAsker is the priority of the rule that asks, plus one. No port has been named by then.
const regAsker = regPort

// SkipIfFlooded returns the actions to put before a rule's output to the controller.
func SkipIfFlooded(priority uint16) []of.Action {
	return []of.Action{set(regAsker, uint64(priority)+1), of.Resubmit(tableFlooded)}
}

// Asker returns the priority of a packet-in's rule, if that has SkipIfFlooded.
func Asker(p of.PacketIn) (uint16, bool) {
	mark, marked := p.Match.Get(regAsker)
	return uint16(mark.Uint() - 1), marked
}

// Flooded describes packets that a controller has had flooded. With no Src and Dst, it is all between two MACs.
type Flooded struct {
	Asker          uint16 // a rule of another priority has a question of its own
	InPort         uint32
	SrcMAC, DstMAC olsr.MAC
	Src, Dst       netip.Addr
}

// Rule returns the rule that floods such packets for d without asking.
func (f Flooded) Rule(d time.Duration) of.FlowMod {
	match := of.Match{regAsker.Is(uint64(f.Asker) + 1), inPort(f.InPort), macField(of.FieldEthSrc, f.SrcMAC), macField(of.FieldEthDst, f.DstMAC)}
	if f.Src.IsValid() {
		match = append(match, isIPv4, of.FieldIPv4Src.Is(number(f.Src)), of.FieldIPv4Dst.Is(number(f.Dst)))
	}
	m := rule(tableFlooded, 100, match, of.Apply(set(regPort, short(of.PortFlood)), of.Resubmit(tablePort), of.ExitActions()))
	m.Cookie, m.HardTimeout = cookieFlooded, uint16(d/time.Second)
	return m
}

const cookieFlooded = 1

// ForgetFlooded returns the change that deletes all rules that Flooded.Rule has made.
func ForgetFlooded() of.FlowMod {
	return of.FlowMod{Command: of.FlowDelete, Table: tableFlooded, Cookie: cookieFlooded, CookieMask: cookieFlooded}
}

// MarkFloodedCopy is MarkCopy for a rule that otherwise only sends frames out of ports, as a hub's does.
func MarkFloodedCopy() of.Action { return set(regCopy, 2) }

// IsFloodedCopy reports whether a packet-in came after MarkFloodedCopy.
func IsFloodedCopy(p of.PacketIn) bool {
	mark, _ := p.Match.Get(regCopy)
	return mark.Uint() == 2
}

func (s Snapshot) outputs() []of.FlowMod {
	return slices.Concat(s.port(), s.output(), s.toSelf(), []of.FlowMod{rule(tableFlooded, 0, nil)})
}
