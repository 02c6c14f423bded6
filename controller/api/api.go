// Package api defines the controller's HTTP API: its JSON documents, its handler and a client.
package api

import (
	"net/netip"
	"time"
)

// Status is the document at /api/v1/status.
type Status struct {
	Version  string    `json:"version"`
	Started  time.Time `json:"started"`
	NAT      bool      `json:"nat"`
	Topology Topology  `json:"topology"`
	// TopologyNotes says what its source lacks, and counts what was dropped from it or rescaled.
	TopologyNotes []string `json:"topology_notes,omitempty"`

	Nodes           int       `json:"nodes"`
	Connected       int       `json:"connected"`
	Links           int       `json:"links"`
	LinksDown       int       `json:"links_down"`
	ActiveFlows     int       `json:"active_flows"`
	RememberedFlows int       `json:"remembered_flows"`
	Gateways        []Gateway `json:"gateways"`
	Counters        Counters  `json:"counters"`
	// Warnings are what the operator should look into, a sentence each.
	Warnings []string `json:"warnings,omitempty"`
}

// Topology says how fresh the controller's view is.
type Topology struct {
	Source  string    `json:"source"`
	Updated time.Time `json:"updated,omitzero"`
	// Error is why the latest attempt failed. The view is then that of Updated.
	Error string `json:"error,omitzero"`
}

// Counters count events since the start.
type Counters struct {
	PacketIns uint64 `json:"packet_ins"`
	Setups    uint64 `json:"setups"`    // new flows
	Abandoned uint64 `json:"abandoned"` // set-ups that ended on OLSR's path, for a late packet or a router's failure
	Refused   uint64 `json:"refused"`   // packets left to OLSR at the limit of flows
	Repairs   uint64 `json:"repairs"`   // new paths to the same gateway
	Moves     uint64 `json:"moves"`     // changes of gateway
	Adopted   uint64 `json:"adopted"`   // rules found on routers
	Late      uint64 `json:"late"`      // packets that a router had forwarded by itself
	Errors    uint64 `json:"errors"`    // other OpenFlow errors

	StatsMessages uint64 `json:"stats_messages"` // requests for counters, and their replies
	StatsBytes    uint64 `json:"stats_bytes"`
	Reports       uint64 `json:"reports"` // from routers, about themselves
	Probes        uint64 `json:"probes"`
	Detours       uint64 `json:"detours"` // flows moved off a congested link
}

// State is how a router stands with the controller.
type State string

// The states of a router. Only a connected one is steered.
const (
	Legacy    State = "legacy" // not known to speak OpenFlow
	Connected State = "connected"
	Slow      State = "slow" // connected, but behind with its answers
	Away      State = "away" // was connected a short while ago
)

// Node is an item of /api/v1/nodes.
type Node struct {
	ID        netip.Addr     `json:"id"`
	Addresses []netip.Addr   `json:"addresses"`
	Networks  []netip.Prefix `json:"networks"`
	Gateway   bool           `json:"gateway"`
	State     State          `json:"state"`
	Rules     int            `json:"rules"`
	TableSize int            `json:"table_size"`

	Report      *Report `json:"report,omitzero"`
	LowBattery  bool    `json:"low_battery"`
	Quarantined bool    `json:"quarantined"`
}

// Link is an item of /api/v1/links: one direction of a link.
type Link struct {
	From netip.Addr `json:"from"`
	To   netip.Addr `json:"to"`
	ETX  float64    `json:"etx"`
	Up   bool       `json:"up"`

	// Rate is that of the flows that the controller measures. All rates are in bit/s, with Ethernet headers.
	Rate     float64 `json:"rate"`
	Bytes    uint64  `json:"bytes"`
	Flows    int     `json:"flows"`
	Capacity float64 `json:"capacity,omitzero"`
	// Load is the part in use of the link or, if that is more, of a radio at either end. It is 0 without Capacity.
	Load      float64 `json:"load"`
	Congested bool    `json:"congested"`
	Weak      bool    `json:"weak"`
	Signal    int     `json:"signal,omitzero"` // in dBm, as From hears To
	BitRate   float64 `json:"bit_rate,omitzero"`
}

// UplinkState is what the controller knows of a gateway's uplink.
type UplinkState string

// The states of an uplink. A controller that does not track uplinks leaves the state empty.
const (
	UplinkUnknown UplinkState = "unknown" // nothing has tried it lately
	UplinkUp      UplinkState = "up"
	UplinkDown    UplinkState = "down"
)

// Gateway is an item of /api/v1/gateways.
type Gateway struct {
	ID netip.Addr `json:"id"`
	// Capacity is a weight or, with CapacityIsRate, in bit/s. It is 0 if unknown.
	Capacity       float64 `json:"capacity"`
	CapacityIsRate bool    `json:"capacity_is_rate,omitzero"`

	Flows    int     `json:"flows"`
	Suspect  bool    `json:"suspect"`  // a neighbour has just lost it
	Outbound float64 `json:"outbound"` // bit/s from the mesh
	Inbound  float64 `json:"inbound"`

	State UplinkState `json:"state"`
	// Why says why the gateway is not used. It is empty for one that is.
	Why string `json:"why,omitzero"`
}

// Flow is an item of /api/v1/flows.
type Flow struct {
	Source          netip.Addr `json:"source"`
	Destination     netip.Addr `json:"destination"`
	Protocol        uint8      `json:"protocol,omitzero"`
	SourcePort      uint16     `json:"source_port,omitzero"`
	DestinationPort uint16     `json:"destination_port,omitzero"`
	Gateway         netip.Addr `json:"gateway,omitzero"`
	Steered         bool       `json:"steered"`
	// Path has every router that the packets may pass, from the first that the controller sees them at.
	Path  []netip.Addr `json:"path"`
	Since time.Time    `json:"since"`
}
