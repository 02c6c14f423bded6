package openflow

import "net/netip"

// Exit is what a router knows of its own way to the Internet.
type Exit struct {
	// NextHop is the neighbour to which the kernel's default route sends traffic. It is the zero Addr
	// unless that is one neighbour, on a radio of the switch.
	NextHop netip.Addr
	// Uplink is what a gateway's own probes have found.
	Uplink UplinkState
	// Choice says which gateways the router's owner accepts for the traffic that it forwards.
	Choice GatewayChoice
	// Gateways goes with ChoiceListed. Any address of a gateway names it.
	Gateways []netip.Addr
}

// UplinkState is the result of a gateway's probes.
type UplinkState uint8

// The states of an uplink. It is untracked on a router that has nothing to probe, and until the first result.
const (
	UplinkUntracked UplinkState = iota
	UplinkUp
	UplinkDown
)

// GatewayChoice is the owner's word on which gateways a controller may pick.
type GatewayChoice uint8

// The choices. Read one that you do not know as ChoiceRouted.
const (
	ChoiceAny    GatewayChoice = iota
	ChoiceListed               // only those in Exit.Gateways
	ChoiceRouted               // only the one that the router's own routes lead to
)

func (m Exit) encode(e *encoder) Type {
	t := Experimenter{ID: ExperimenterO2O, Subtype: subtypeExit}.encode(e)
	e.u32(NeighbourGroup(m.NextHop))
	e.bytes([]byte{byte(m.Uplink), byte(m.Choice), 0, 0})
	for _, g := range m.Gateways {
		e.u32(NeighbourGroup(g))
	}
	return t
}

func decodeExit(d *decoder) (m Exit) {
	if hop := d.u32(); hop != 0 {
		m.NextHop = Address(hop)
	}
	flags := d.u32()
	m.Uplink, m.Choice = UplinkState(flags>>24), GatewayChoice(flags>>16)
	m.Gateways = list(d, func(d *decoder) netip.Addr { return Address(d.u32()) })
	return m
}
