package o2o

import (
	"net/netip"
	"slices"

	of "o2o/ovs/openflow"
)

// An Alternate is where a destination's packets go while its next hop is lost. The zero value is none.
type Alternate struct {
	NextHop
	Kind AlternateKind
}

// AlternateKind says when an Alternate may be used.
type AlternateKind uint8

const (
	// LoopFree is a neighbour whose own path does not lead back (RFC 5286).
	LoopFree AlternateKind = iota
	// UTurn is a neighbour whose path does lead back. It is used only while it agrees to pass the packets on.
	UTurn
	// OtherGateway is loop-free, but ends at another gateway. That breaks connections under NAT,
	// so it is used only once the fault has lasted.
	OtherGateway
)

// Repair is the state of link repair. The alternates themselves are in the SRAM, so a change
// here costs a few rules for each neighbour, whatever the number of routes.
type Repair struct {
	Watched []Neighbour // what the kernel sends to these is counted too
	Lost    []LostHop
	// Turning are neighbours whose packets must not go back to them: they take the alternate, or are dropped.
	Turning []Neighbour
	Agreed  []NextHop // these are Turning for us
}

// A LostHop is a next hop whose traffic goes to the alternates.
type LostHop struct {
	Neighbour
	Lasting bool // OtherGateway may be used
}

func (r Repair) active() bool { return len(r.Lost)+len(r.Turning) > 0 }

func (r Repair) lost(hop NextHop) bool {
	return slices.ContainsFunc(r.Lost, func(l LostHop) bool { return l.NextHop == hop })
}

// WithAlternates returns s with the alternate that choose gives for each destination that has a next hop.
// It returns s itself if that changes nothing.
func (s *SRAM) WithAlternates(choose func(dst netip.Prefix, hop NextHop) Alternate) *SRAM {
	changed := s
	for i, e := range s.entries {
		if e.via == (via{}) {
			continue
		}
		a := choose(e.dst.prefix(), e.via.hop())
		want := alternate{addr: uint32(number(a.Addr)), port: uint8(a.Port), kind: a.Kind}
		if want == e.alternate {
			continue
		}
		if changed == s {
			changed = new(*s)
			changed.entries = slices.Clone(s.entries)
		}
		changed.entries[i].alternate = want
	}
	return changed
}

// An alternate is an Alternate without a pointer.
type alternate struct {
	addr uint32
	port uint8
	kind AlternateKind
}

// how returns the value of regAlternateHow.
func how(port uint32, kind AlternateKind) uint64 { return uint64(kind)<<8 | uint64(port) }

// actions are none for no alternate: the look-up that reads the registers clears them first.
func (a alternate) actions() []of.Action {
	if a.addr == 0 {
		return nil
	}
	return []of.Action{set(regAlternate, uint64(a.addr)), set(regAlternateHow, how(uint32(a.port), a.kind))}
}

const (
	priorityWatched   = 410 // in route
	priorityAlternate = 100 // in repair; one more for packets from the kernel
	priorityTurn      = 200 // in repair
	priorityNoReturn  = 150 // in repair
)

func (n Neighbour) isHop() of.Match {
	return of.Match{regHopAddr.Is(number(n.Addr)), regHopPort.Is(uint64(n.Port))}
}

func (n Neighbour) isAlternate(kind AlternateKind) of.Match {
	return of.Match{regAlternate.Is(number(n.Addr)), regAlternateHow.Is(how(n.Port, kind))}
}

func (n Neighbour) sent() of.Match { return of.Match{inPort(n.Port), macField(of.FieldEthSrc, n.MAC)} }

// addressed matches what the kernel sends to n.
func (n Neighbour) addressed() of.Match {
	return of.Match{inPort(InternalPort(n.Port)), macField(of.FieldEthDst, n.MAC)}
}

// makeHop makes n the next hop, and carries on in a table.
func (n Neighbour) makeHop(table uint8) of.Instruction {
	return of.Apply(set(regHopAddr, number(n.Addr)), set(regHopPort, uint64(n.Port)), set(regLooked, 1), of.Resubmit(table))
}

// intoRepair returns the rules of table route that lead to table repair. With nothing to repair, none does.
func (s Snapshot) intoRepair() (rules []of.FlowMod) {
	for _, n := range s.Repair.Watched {
		match := append(n.addressed(), macField(of.FieldEthSrc, s.radio(n.Port).Link.MAC), isIPv4)
		rules = append(rules, rule(tableRoute, priorityWatched, match, n.makeHop(TableNextHop)))
	}
	enter := func(priority uint16, r Radio, match of.Match) {
		rules = append(rules, rule(tableRoute, priority, slices.Concat(of.Match{isIPv4, regRepaired.Is(0)}, match),
			of.Apply(r.setView(), set(regAlternate, 0), of.Resubmit(tableSRAM), of.Resubmit(tableLoop), set(regRepaired, 1), of.Resubmit(tableRepair))))
	}
	for _, l := range s.Repair.Lost {
		enter(priorityWatched+10, s.radio(l.Port), l.addressed())
	}
	for _, r := range s.Radios {
		if s.Repair.active() {
			enter(prioritySource-10, r, r.toUs())
		}
		for _, addr := range s.SRAM.own { // a U-turn may bring back our own packets
			if len(s.Repair.Turning) > 0 {
				enter(prioritySource+10, r, append(r.toUs(), of.FieldIPv4Src.Is(number(addr))))
			}
		}
	}
	return rules
}

func (s Snapshot) repair() []of.FlowMod {
	rules := []of.FlowMod{rule(tableRepair, 0, nil, of.Apply(of.Resubmit(tableRoute)))}
	add := func(priority uint16, match of.Match, instructions ...of.Instruction) {
		rules = append(rules, rule(tableRepair, priority, match, instructions...))
	}
	for _, from := range s.Repair.Turning {
		add(priorityNoReturn, slices.Concat(from.sent(), from.isHop()))
	}
	for _, to := range s.Neighbours {
		if s.Repair.lost(to.NextHop) {
			continue
		}
		kinds := []AlternateKind{LoopFree, OtherGateway}
		if slices.Contains(s.Repair.Agreed, to.NextHop) {
			kinds = append(kinds, UTurn)
		}
		for _, kind := range kinds {
			for _, lost := range s.Repair.Lost {
				if kind == OtherGateway && !lost.Lasting {
					continue
				}
				match := slices.Concat(lost.isHop(), to.isAlternate(kind))
				add(priorityAlternate, match, to.makeHop(tableRoute)) // which leaves to the kernel what is the kernel's
				add(priorityAlternate+1, slices.Concat(lost.addressed(), match), to.makeHop(TableNextHop))
				if kind != UTurn { // its path leads back after all: the topology is stale, or it has lost a link too
					add(priorityNoReturn, slices.Concat(to.sent(), match))
				}
			}
			for _, from := range s.Repair.Turning {
				// Only the kernel can send on by a smaller MTU, and it would send the packet back.
				if kind != OtherGateway && s.radio(from.Port).Link.MTU <= s.radio(to.Port).MTU {
					add(priorityTurn, slices.Concat(from.sent(), from.isHop(), to.isAlternate(kind)), to.makeHop(TableNextHop))
				}
			}
		}
	}
	return rules
}

// loop takes the alternate from a destination whose packets go round, as they can when two faults meet or
// the topology is stale. The switch does that by itself, on the first packet whose TTL has run down to a band that is
// forty hops below the usual start. A loop of up to twelve hops cannot skip it.
func (s Snapshot) loop() []of.FlowMod {
	const minTTL, maxTTL, seconds, maxDestinations = 14, 25, 3, 1000
	rules := []of.FlowMod{rule(tableLoop, 0, nil)}
	for ttl := uint64(minTTL); s.Repair.active() && ttl <= maxTTL; ttl++ {
		rules = append(rules, rule(tableLoop, 100, of.Match{isIPv4, of.FieldTTL.Is(ttl)},
			of.Apply(of.LearnToClear(regAlternate, tableLoop, 200, seconds, maxDestinations), set(regAlternate, 0))))
	}
	return rules
}
