package openflow

import "net/netip"

// ExperimenterO2O identifies o2o's extras. It spells "o2o", which as an OUI has
// the local bit set, so the IEEE will give it to nobody.
const ExperimenterO2O uint32 = 0x006f326f

// experimenterONF carries OpenFlow 1.4's bundles over OpenFlow 1.3.
const experimenterONF uint32 = 0x4f4e4600

const (
	subtypeExtras     = 1
	subtypeNeighbours = 2
	subtypeReport     = 3
	subtypeQueues     = 4
	subtypeCall       = 5
	subtypeExit       = 6

	subtypeBundleControl = 2300
	subtypeBundleAdd     = 2301
)

// Experimenter is an experimenter message with no struct of its own.
type Experimenter struct {
	ID, Subtype uint32
	Data        []byte
}

func (m Experimenter) encode(e *encoder) Type {
	e.u32(m.ID)
	e.u32(m.Subtype)
	e.bytes(m.Data)
	return TypeExperimenter
}

func decodeExperimenter(d *decoder) Message {
	id, subtype := d.u32(), d.u32()
	switch {
	case id == ExperimenterO2O && subtype == subtypeExtras:
		return Extras(d.u32())
	case id == ExperimenterO2O && subtype == subtypeNeighbours:
		return Neighbours(list(d, decodeNeighbour))
	case id == ExperimenterO2O && subtype == subtypeReport:
		return decodeReport(d)
	case id == ExperimenterO2O && subtype == subtypeQueues:
		return Queues(list(d, decodeQueue))
	case id == ExperimenterO2O && subtype == subtypeCall:
		return Call(d.rest())
	case id == ExperimenterO2O && subtype == subtypeExit:
		return decodeExit(d)
	}
	return Experimenter{ID: id, Subtype: subtype, Data: d.rest()}
}

// Extras is the set of o2o's extras that a controller asks for. The agent
// answers, under the same transaction id, with those that it grants.
type Extras uint32

const (
	// ExtraKeep lets rules with CookieKeep outlast the loss of the controller.
	ExtraKeep Extras = 1 << iota
	// ExtraNeighbours has the agent send Neighbours, at once and on each change.
	ExtraNeighbours
	// ExtraLate has the agent answer with FaultBufferEmpty a packet-out whose
	// packet it has already forwarded by OLSR.
	ExtraLate
	// ExtraReports has the agent send a Report at once, now and then, and when a threshold is crossed.
	ExtraReports
	// ExtraSamples has the agent cut packet-ins that are copies down to their headers, and send
	// at most one a second for each pair of addresses.
	ExtraSamples
	// ExtraQueues lets the controller send Queues.
	ExtraQueues
	// ExtraCalls has the agent pass on the Calls of "o2o flow".
	ExtraCalls
	// ExtraMasks lets a set-field of ipv4_dst have a prefix as its mask.
	ExtraMasks
	// ExtraExit has the agent send an Exit, at once and on each change.
	ExtraExit
)

// A Call is a JSON document from a program on the router, or the controller's answer under the same transaction id.
type Call []byte

func (m Call) encode(e *encoder) Type {
	return Experimenter{ID: ExperimenterO2O, Subtype: subtypeCall, Data: m}.encode(e)
}

// CookieKeep is the cookie bit that marks a rule for ExtraKeep.
const CookieKeep uint64 = 1 << 63

func (m Extras) encode(e *encoder) Type {
	t := Experimenter{ID: ExperimenterO2O, Subtype: subtypeExtras}.encode(e)
	e.u32(uint32(m))
	return t
}

// Neighbours lists every neighbour that the agent has a verdict on: the next
// hops of its routes, and those that the controller's rules name.
type Neighbours []Neighbour

// A Neighbour is a router one hop away, by the IPv4 address that names its group.
type Neighbour struct {
	Addr netip.Addr
	Port uint16 // the radio that it is heard on; 0 if it never was
	Up   bool
}

func (m Neighbours) encode(e *encoder) Type {
	t := Experimenter{ID: ExperimenterO2O, Subtype: subtypeNeighbours}.encode(e)
	for _, n := range m {
		e.u32(NeighbourGroup(n.Addr))
		e.u16(n.Port)
		if n.Up {
			e.u16(1)
		} else {
			e.u16(0)
		}
	}
	return t
}

func decodeNeighbour(d *decoder) Neighbour {
	return Neighbour{Addr: Address(d.u32()), Port: d.u16(), Up: d.u16()&1 != 0}
}

// Address reads a number, such as the low half of a datapath id, as an IPv4 address.
func Address(v uint32) netip.Addr {
	return netip.AddrFrom4([4]byte{byte(v >> 24), byte(v >> 16), byte(v >> 8), byte(v)})
}

// NeighbourGroup returns the id of the group that sends to the neighbour with
// this IPv4 address: the address as a number.
func NeighbourGroup(addr netip.Addr) uint32 { return uint32(number(addr.AsSlice())) }

// GroupNeighbour is the inverse of NeighbourGroup. It reports false for the ids
// below 2^24, which are the controller's, and for those that no host can have.
func GroupNeighbour(id uint32) (netip.Addr, bool) {
	const lastGroup = 0xffffff00
	addr := Address(id)
	return addr, id >= 1<<24 && id <= lastGroup && !addr.IsMulticast()
}

// BundleControl opens, commits or discards a bundle: changes that take effect
// together and in order, or not at all. A connection has one bundle at a time.
type BundleControl uint16

// The bundle requests.
const (
	BundleOpen    BundleControl = 0
	BundleCommit  BundleControl = 4
	BundleDiscard BundleControl = 6
)

func (e *encoder) bundle(subtype uint32, control BundleControl) Type {
	const id, atomicAndOrdered = 1, 3
	t := Experimenter{ID: experimenterONF, Subtype: subtype}.encode(e)
	e.u32(id)
	e.u16(uint16(control))
	e.u16(atomicAndOrdered)
	return t
}

func (m BundleControl) encode(e *encoder) Type { return e.bundle(subtypeBundleControl, m) }

// BundleAdd puts a FlowMod or a GroupMod into the open bundle.
type BundleAdd struct{ Message Message }

func (m BundleAdd) encode(e *encoder) Type {
	t := e.bundle(subtypeBundleAdd, 0)
	e.frame(m.Message)
	return t
}
