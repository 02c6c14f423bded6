// Package o2o translates OLSR to OpenFlow: routes, neighbours and mode in, rules
// out. It declares the pipeline, and does no I/O.
package o2o

import (
	"math"
	"net/netip"
	"time"

	of "o2o/ovs/openflow"
)

// The tables, in the order that a packet meets them. The TCAM must come right
// before route: a miss there continues to the next table.
const (
	tableEntry uint8 = iota
	tableClassify
	tableGate
	TableTCAM
	tableRoute
	tableSRAM
	TableSteer
	TableNextHop
	tableKernel
	tableRepair
	tableLoop
	tablePort
	tableOutput
	tableFlooded
	tableCount
)

// pipeline names each table and the ones that its rules may send a packet to.
// Tests hold the rules and the manual to it.
var pipeline = [tableCount]struct {
	name string
	next []uint8
}{
	tableEntry:    {"entry", []uint8{tableClassify, tableKernel}},
	tableClassify: {"classify", []uint8{tableClassify, tableGate, tableRoute, tableKernel}},
	tableGate:     {"gate", []uint8{TableTCAM, tableRoute, tableSRAM}},
	TableTCAM:     {"tcam", []uint8{tableRoute, TableSteer, tablePort, tableFlooded}},
	tableRoute:    {"route", []uint8{tableRoute, tableSRAM, TableNextHop, tableKernel, tableRepair, tableLoop}},
	tableSRAM:     {"sram", nil},
	TableSteer:    {"steer", []uint8{tableRoute, tableSRAM, TableSteer, TableNextHop}},
	TableNextHop:  {"next hop", []uint8{TableNextHop, tableKernel}},
	tableKernel:   {"kernel", nil},
	tableRepair:   {"repair", []uint8{tableRoute, TableNextHop}},
	tableLoop:     {"loop", nil},
	tablePort:     {"port", []uint8{tableOutput}},
	tableOutput:   {"output", []uint8{tableOutput, tableRoute}},
	tableFlooded:  {"flooded", []uint8{tablePort}},
}

// What the registers hold.
const (
	regSteer   = of.FieldReg0 + iota // the neighbour that the controller named
	regHopAddr                       // the next hop; 0 for the kernel
	regHopPort                       // and its radio
	regView                          // the radio whose ip rules apply, by port
	regLooked                        // 1: the next hop is already SRAM's answer
	regBounced                       // 1: steering has brought the packet back here
	regCopy                          // 1: a packet-in is a copy of a packet that goes on by itself
	regSize                          // 0 until the frame has been measured
)

// The registers of link repair.
const (
	regAlternate    = of.FieldReg0 + 8 + iota // the alternate's address; 0 for none
	regAlternateHow                           // and its kind and radio
	regRepaired                               // 1: the packet has been through table repair
)

// The registers of a controller's output to a port.
const (
	regPort      = of.FieldReg0 + 11 + iota // the port that it named, in 16 bits
	regPortKind                             // and what that is
	regAddressed                            // 1: it has set the destination's MAC or address
	regLowered                              // 1: it has lowered the TTL
)

// RadioPort returns the port number of radio n, from 0.
func RadioPort(n int) uint32 { return uint32(2*n + 1) }

// InternalPort returns the port that pairs with a radio's port.
func InternalPort(radioPort uint32) uint32 { return radioPort + 1 }

// GroupOLSR forwards as OLSR would, and stands in for a controller's
// output:NORMAL. As a group it leaves the packet unchanged for later actions.
// Its id is a multicast address, and so no neighbour's.
const GroupOLSR uint32 = 0xe0000001

func indirect(id uint32, actions ...of.Action) of.GroupMod {
	return of.GroupMod{Command: of.GroupPut, Type: of.GroupTypeIndirect, ID: id, Buckets: []of.Bucket{{Actions: actions}}}
}

// NeighbourGroup defines the group that sends to a neighbour. It never changes:
// all that is known of the neighbour is in the steer table, so a controller's
// rules outlive any news of it.
func NeighbourGroup(addr netip.Addr) of.GroupMod {
	return indirect(of.NeighbourGroup(addr), set(regSteer, number(addr)), of.Resubmit(TableSteer))
}

// MarkCopy is the action to put before a controller's actions when they both
// forward a packet and send it to the controller.
func MarkCopy() of.Action { return set(regCopy, 1) }

// IsCopy reports whether a packet-in came after MarkCopy.
func IsCopy(p of.PacketIn) bool {
	_, marked := p.Match.Get(regCopy)
	return marked
}

// MarkRewritten is the action to put beside a change of the destination
// address, so that OLSR's route is looked up again.
func MarkRewritten() of.Action { return set(regLooked, 0) }

const priorityLease = 1

// Lease returns the rule that admits IPv4 to the pipeline for d, rounded up to
// seconds. Sending it again renews it.
func Lease(d time.Duration) of.FlowMod {
	m := rule(tableEntry, priorityLease, of.Match{of.FieldVLAN.Is(0), isIPv4}, of.Goto(tableClassify))
	m.HardTimeout = uint16(min((d+time.Second-1)/time.Second, math.MaxUint16))
	m.Flags = of.FlagSendRemoved
	return m
}

// Revoke returns the change that ends the lease, leaving a plain router.
func Revoke() of.FlowMod { return deletion(Lease(0)) }

// IsLease reports whether a removed rule was the lease.
func IsLease(m of.FlowRemoved) bool { return m.Table == tableEntry && m.Priority == priorityLease }

var isIPv4 = of.FieldEthType.Is(of.EthTypeIPv4)

func rule(table uint8, priority uint16, match of.Match, instructions ...of.Instruction) of.FlowMod {
	return of.FlowMod{Table: table, Priority: priority, Match: match, Instructions: instructions}
}

func deletion(m of.FlowMod) of.FlowMod {
	return of.FlowMod{Command: of.FlowDeleteStrict, Table: m.Table, Priority: m.Priority, Match: m.Match}
}

func set(id of.FieldID, v uint64) of.Action { return of.SetField(id.Is(v)) }

func inPort(port uint32) of.Field { return of.FieldInPort.Is(uint64(port)) }

// number returns an address as a register's value; 0 for no address.
func number(addr netip.Addr) uint64 { return uint64(of.NeighbourGroup(addr)) }
