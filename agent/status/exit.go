package status

import (
	"cmp"
	"net/netip"
	"strings"
)

// Exit is the router's way to the Internet.
type Exit struct {
	NextHop netip.Addr  `json:"next_hop,omitzero"`
	Devices []string    `json:"devices,omitempty"` // the uplinks that it shares with the mesh
	Uplink  UplinkState `json:"uplink,omitempty"`
	// RepliesApart says that replies from other NAT gateways are tracked in a zone of their own.
	RepliesApart bool `json:"replies_apart,omitempty"`

	Choice   Choice       `json:"choice"`
	Gateways []netip.Addr `json:"gateways,omitempty"` // for ChoiceListed
	ChosenBy string       `json:"chosen_by,omitempty"`
}

// UplinkState is the result of a gateway's probes. It is empty while there is none.
type UplinkState string

// The states of a tracked uplink.
const (
	UplinkUp   UplinkState = "up"
	UplinkDown UplinkState = "down"
)

// Choice says which gateways the router's owner accepts.
type Choice string

// The choices.
const (
	ChoiceAny    Choice = "any"
	ChoiceListed Choice = "listed"
	ChoiceRouted Choice = "routed" // only where the router's own routes lead
)

// row is empty if there is nothing to say.
func (e Exit) row() string {
	var parts []string
	if e.NextHop.IsValid() {
		parts = append(parts, "via "+e.NextHop.String())
	}
	if len(e.Devices) > 0 || e.Uplink != "" {
		parts = append(parts, strings.TrimSpace("uplink "+strings.Join(e.Devices, ", "))+" is "+cmp.Or(string(e.Uplink), "not tracked"))
	}
	switch e.Choice {
	case ChoiceListed:
		const shown = 4
		parts = append(parts, "only the gateways "+strings.Join(atMost(shown, rows(e.Gateways, netip.Addr.String)), ", ")+", because of "+e.ChosenBy)
	case ChoiceRouted:
		parts = append(parts, "only where the routes lead, because of "+e.ChosenBy)
	case ChoiceAny:
		if e.NextHop.IsValid() {
			parts = append(parts, "any gateway")
		}
	}
	return strings.Join(parts, "; ")
}

func (e Exit) expose(to *exposition) {
	if e.Uplink != "" {
		to.family("uplink_up", "gauge", "Whether a host in track_ip answers through the uplink.").sample(one(e.Uplink == UplinkUp))
	}
}
