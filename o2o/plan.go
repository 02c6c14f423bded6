package o2o

import (
	"net/netip"
	"slices"

	"o2o/internal/ipproto"
	"o2o/olsr"
	of "o2o/ovs/openflow"
)

// A Snapshot is all that the rules depend on.
type Snapshot struct {
	Pairs          int     // configured radios; each gets its pass-through, ready or not
	Radios         []Radio // the ready ones
	SRAM           *SRAM
	Neighbours     []Neighbour // the ones that are up
	ControlSubnets []netip.Prefix
	Controllers    []netip.Prefix
	GateOpen       bool
	Unwatched      bool   // the TCAM has rules that no controller would repair
	Epoch          uint64 // tells this installation from an earlier one; see HasEpoch
	KernelTransit  bool   // OLSR transit goes through the kernel and its firewall
	Firewall       bool   // so does what a controller steers, before it is steered
	Repair         Repair
}

// A Neighbour is a next hop with its MAC.
type Neighbour struct {
	NextHop
	MAC olsr.MAC
}

// Priorities that `o2o rules` and `o2o explain` recognise.
const (
	priorityControl  = 300 // in classify
	prioritySource   = 300 // in route
	priorityLooked   = 210 // in route
	prioritySteer    = 100 // in steer
	priorityLoop     = 400 // in steer
	priorityFirewall = 250 // in steer
	priorityNarrow   = 200 // in steer and next hop: the way out has a smaller MTU
)

// Plan returns the rules for s, apart from the lease and the controller's.
func Plan(s Snapshot) Rules {
	return newRules(s.SRAM, slices.Concat(
		[]of.FlowMod{rule(tableEntry, 0, nil, toKernel), rule(tableSRAM, 0, nil, entry{}.answer())},
		s.classify(), s.ipsec(), s.oversize(), s.control(), s.channel(), s.gate(), s.route(), s.steer(), s.nextHop(), s.kernel(), s.intoRepair(), s.repair(), s.loop(),
		s.outputs(),
	))
}

var toKernel = of.Goto(tableKernel)

func macField(id of.FieldID, m olsr.MAC) of.Field { return of.Field{ID: id, Value: m[:]} }

func (r Radio) toUs() of.Match {
	return of.Match{inPort(r.Port), macField(of.FieldEthDst, r.Link.MAC)}
}

func (r Radio) setView() of.Action { return set(regView, uint64(r.Port)) }

// expiring sends transit that would die here to the kernel, which answers with
// ICMP; Open vSwitch would drop it in silence.
func (r Radio) expiring(table uint8, priority uint16) (rules []of.FlowMod) {
	for ttl := range uint64(2) {
		rules = append(rules, rule(table, priority, of.Match{inPort(r.Port), isIPv4, of.FieldTTL.Is(ttl)}, toKernel))
	}
	return rules
}

func (s Snapshot) classify() []of.FlowMod {
	const groupBit = 1 << 40
	rules := []of.FlowMod{
		rule(tableClassify, 400, of.Match{of.FieldEthDst.Masked(groupBit, groupBit)}, toKernel),
		rule(tableClassify, 400, of.Match{isIPv4, of.FieldIPv4Dst.In(netip.MustParsePrefix("224.0.0.0/4"))}, toKernel),
		rule(tableClassify, 400, of.Match{isIPv4, of.FieldIPv4Dst.Is(1<<32 - 1)}, toKernel),
		rule(tableClassify, 0, nil, toKernel), // frames for another MAC, among others
	}
	for i, r := range s.Radios {
		if i == 0 {
			rules = append(rules, rule(tableClassify, 200, of.Match{inPort(of.PortController)}, of.Apply(r.setView()), of.Goto(tableGate)))
		}
		rules = append(append(rules, r.expiring(tableClassify, 400)...),
			rule(tableClassify, 200, r.toUs(), of.Apply(r.setView()), of.Goto(tableGate)),
			rule(tableClassify, 200, of.Match{inPort(InternalPort(r.Port))}, of.Apply(r.setView()), of.Goto(tableGate)))
	}
	return rules
}

// control lists the traffic that no controller may touch.
func (s Snapshot) control() (rules []of.FlowMod) {
	add := func(fields ...of.Field) {
		rules = append(rules, rule(tableClassify, priorityControl, append(of.Match{isIPv4}, fields...), of.Goto(tableRoute)))
	}
	add(of.FieldIPProto.Is(uint64(ipproto.UDP)), of.FieldUDPDst.Is(ipproto.OLSRPort))
	for _, p := range s.ControlSubnets {
		if p.Bits() == 0 {
			add()
		} else {
			add(of.FieldIPv4Dst.In(p))
		}
	}
	for _, r := range s.Radios {
		for _, a := range r.Link.Addrs {
			if !slices.ContainsFunc(s.ControlSubnets, func(p netip.Prefix) bool { return p.Contains(a.Addr()) }) {
				add(of.FieldIPv4Dst.Is(number(a.Addr())))
			}
		}
	}
	for _, c := range s.Controllers {
		add(of.FieldIPv4Dst.In(c))
		add(of.FieldIPv4Src.In(c))
		rules = append(rules, s.tooBigFrom(c)...)
	}
	return rules
}

// tooBigFrom lets a controller steer "fragmentation needed" from its own host, which may be a router too.
// The error has to leave by the NAT gateway of the flow that it quotes.
func (s Snapshot) tooBigFrom(controller netip.Prefix) (rules []of.FlowMod) {
	const unreachable, fragmentationNeeded = 3, 4
	tooBig := of.Match{
		isIPv4, of.FieldIPProto.Is(uint64(ipproto.ICMP)), of.FieldIPv4Src.In(controller),
		of.FieldICMPType.Is(unreachable), of.FieldICMPCode.Is(fragmentationNeeded),
	}
	for _, r := range s.Radios {
		for _, in := range []of.Match{r.toUs(), {inPort(InternalPort(r.Port))}} {
			rules = append(rules, rule(tableClassify, priorityControl+1, append(in, tooBig...), of.Apply(r.setView()), of.Goto(tableGate)))
		}
	}
	return rules
}

func (s Snapshot) gate() []of.FlowMod {
	if !s.GateOpen {
		return []of.FlowMod{rule(tableGate, 0, nil, of.Goto(tableRoute))}
	}
	// The look-up comes first because the controller may match on its metadata.
	return []of.FlowMod{rule(tableGate, 0, nil, of.Apply(of.Resubmit(tableSRAM), set(regLooked, 1), StartOutputs()), of.Goto(TableTCAM))}
}

// route checks the ingress again, since packet-outs and control traffic have
// not been through all of classify.
func (s Snapshot) route() []of.FlowMod {
	rules := []of.FlowMod{rule(tableRoute, 0, nil, toKernel)}
	for n := range s.Pairs { // it leaves as the kernel addressed it
		rules = append(rules, rule(tableRoute, 400, of.Match{inPort(InternalPort(RadioPort(n)))}, toKernel))
	}
	for _, p := range s.SRAM.sources {
		rules = append(rules, rule(tableRoute, prioritySource, of.Match{isIPv4, of.FieldIPv4Src.In(p)}, toKernel))
	}
	for _, addr := range s.SRAM.own { // the kernel would drop it; if it was our steering that sent it round, it gets another chance
		rules = append(rules, rule(tableRoute, prioritySource, of.Match{isIPv4, of.FieldIPv4Src.Is(number(addr)), regBounced.Is(0)}, toKernel))
	}
	for i, r := range s.Radios {
		transit := append(r.toUs(), isIPv4)
		if s.KernelTransit || !r.Link.Forwards || r.Link.StrictRPF {
			// A bounced packet stays in the switch even so: out of the kernel it
			// would meet the controller's rule again, and nothing would stop it.
			transit = append(transit, regBounced.Is(1))
		}
		look := of.Apply(r.setView(), of.Resubmit(tableSRAM))
		rules = append(rules,
			rule(tableRoute, priorityLooked, append(slices.Clip(transit), regLooked.Is(1)), of.Goto(TableNextHop)),
			rule(tableRoute, 200, transit, look, of.Goto(TableNextHop)))
		if i == 0 {
			rules = append(rules, rule(tableRoute, 100, of.Match{inPort(of.PortController), isIPv4}, look, of.Goto(TableNextHop)))
		}
	}
	return rules
}

func (s Snapshot) radio(port uint32) Radio {
	return s.Radios[slices.IndexFunc(s.Radios, func(r Radio) bool { return r.Port == port })]
}

// wider returns the radios whose packets may be too large for out.
func (s Snapshot) wider(out Radio) []Radio {
	return slices.DeleteFunc(slices.Clone(s.Radios), func(in Radio) bool { return in.Link.MTU <= out.MTU })
}

// Steered returns, for each address, the neighbour that its group sends to: on
// several radios, the one that OLSR uses to reach it.
func (s Snapshot) Steered() map[netip.Addr]Neighbour {
	chosen := map[netip.Addr]Neighbour{}
	for _, n := range s.Neighbours {
		if _, ok := chosen[n.Addr]; !ok || s.SRAM.Hops[n.NextHop] {
			chosen[n.Addr] = n
		}
	}
	return chosen
}

// A steered packet with a TTL in this band is taken to be looping: it is above
// what traceroute and the few hosts that start at 32 send, and twenty hops below 64. A
// loop of up to twelve hops cannot skip it.
const minLoopTTL, maxLoopTTL = 33, 44

// Looped reports whether the rules of TableSteer have caught a looping packet.
func Looped(steer []of.FlowStats) bool {
	return slices.ContainsFunc(steer, func(f of.FlowStats) bool { return f.Priority == priorityLoop && f.Packets > 0 })
}

// HasEpoch reports whether the rules of TableNextHop are of this installation. A
// restart of Open vSwitch by its own script puts back the rules from before it.
func (s Snapshot) HasEpoch(nextHop []of.FlowStats) bool {
	return slices.ContainsFunc(nextHop, func(f of.FlowStats) bool { return f.Priority == 0 && f.Cookie == s.Epoch })
}

func (s Snapshot) steer() []of.FlowMod {
	fallBack := of.Resubmit(tableRoute)
	bounce := of.Apply(set(regBounced, 1), fallBack)
	rules, chosen := []of.FlowMod{rule(TableSteer, 0, nil, of.Apply(fallBack))}, s.Steered()
	for ttl := uint64(minLoopTTL); s.Unwatched && ttl <= maxLoopTTL; ttl++ {
		rules = append(rules, rule(TableSteer, priorityLoop, of.Match{isIPv4, of.FieldTTL.Is(ttl)}, bounce))
	}
	rules = append(rules, s.firewallFirst()...)
	for _, n := range s.Neighbours {
		named := regSteer.Is(number(n.Addr))
		rules = append(rules, rule(TableSteer, 300,
			of.Match{inPort(n.Port), macField(of.FieldEthSrc, n.MAC), named}, bounce))
		if chosen[n.Addr] != n || s.Repair.lost(n.NextHop) {
			continue
		}
		for _, in := range s.barredFrom(s.radio(n.Port)) {
			rules = append(rules,
				rule(TableSteer, priorityNarrow, of.Match{inPort(in.Port), named}, of.Apply(fallBack)),
				rule(TableSteer, priorityNarrow, of.Match{inPort(InternalPort(in.Port)), named}, of.Apply(fallBack)))
		}
		rules = append(rules, rule(TableSteer, prioritySteer, of.Match{isIPv4, named},
			of.Apply(set(regHopAddr, number(n.Addr)), set(regHopPort, uint64(n.Port))), of.Goto(TableNextHop)))
	}
	return rules
}

// barredFrom returns the radios whose packets are not steered onto out. They may be too large, or a
// firewall has let them pass for the radio that the kernel chose, and might not for another.
func (s Snapshot) barredFrom(out Radio) []Radio {
	if s.Firewall {
		return slices.DeleteFunc(slices.Clone(s.Radios), func(in Radio) bool { return in.Port == out.Port && in.Link.MTU <= out.MTU })
	}
	return s.wider(out)
}

// firewallFirst hands steered transit to the kernel, if that would send it on by a radio. What the firewall lets
// pass comes back by an internal port, and meets the controller's rule again. A packet-out has yet to be looked up.
func (s Snapshot) firewallFirst() (rules []of.FlowMod) {
	if !s.Firewall {
		return nil
	}
	for _, in := range s.Radios {
		rules = append(rules, rule(TableSteer, priorityFirewall+1, of.Match{inPort(in.Port), isIPv4, regLooked.Is(0)},
			of.Apply(in.setView(), of.Resubmit(tableSRAM), set(regLooked, 1), of.Resubmit(TableSteer))))
		for _, out := range s.Radios {
			rules = append(rules, rule(TableSteer, priorityFirewall, of.Match{inPort(in.Port), regHopPort.Is(uint64(out.Port))}, of.Apply(of.Resubmit(tableRoute))))
		}
	}
	return rules
}

func (s Snapshot) nextHop() []of.FlowMod {
	rules := []of.FlowMod{rule(TableNextHop, 0, nil, toKernel)}
	rules[0].Cookie = s.Epoch
	for _, r := range s.Radios {
		rules = append(rules, r.expiring(TableNextHop, 300)...)
		for _, in := range s.wider(r) {
			rules = append(rules, rule(TableNextHop, priorityNarrow, of.Match{inPort(in.Port), regHopPort.Is(uint64(r.Port))}, toKernel))
		}
	}
	for _, n := range s.Neighbours {
		to := of.Match{isIPv4, regHopAddr.Is(number(n.Addr)), regHopPort.Is(uint64(n.Port))}
		send := []of.Action{
			of.SetField(macField(of.FieldEthSrc, s.radio(n.Port).Link.MAC)), of.SetField(macField(of.FieldEthDst, n.MAC)),
			set(of.FieldNXInPort, 0), // or it could not leave by the radio that it came in on
			of.Output(n.Port),
		}
		rules = append(rules, rule(TableNextHop, 100, to, of.Apply(append([]of.Action{of.DecTTL()}, send...)...)))
		for _, r := range s.Radios { // the kernel has already counted this hop
			rules = append(rules, rule(TableNextHop, 110, append(of.Match{inPort(InternalPort(r.Port))}, to...), of.Apply(send...)))
		}
	}
	return rules
}

func (s Snapshot) kernel() []of.FlowMod {
	// Ports that someone else put in the bridge keep their ordinary switching.
	rules := []of.FlowMod{rule(tableKernel, 0, nil, of.Apply(of.Output(of.PortNormal)))}
	for n := range s.Pairs {
		radio := RadioPort(n)
		rules = append(rules,
			rule(tableKernel, 100, of.Match{inPort(radio)}, of.Apply(of.Output(InternalPort(radio)))),
			rule(tableKernel, 100, of.Match{inPort(InternalPort(radio))}, of.Apply(of.Output(radio))))
	}
	if len(s.Radios) > 0 { // a packet of the controller's own making
		r := s.Radios[0]
		rules = append(rules, rule(tableKernel, 100, of.Match{inPort(of.PortController), isIPv4},
			of.Apply(of.SetField(macField(of.FieldEthDst, r.Link.MAC)), of.Output(InternalPort(r.Port)))))
	}
	return rules
}
