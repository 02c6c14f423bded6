package api

import (
	"context"
	"net/netip"
	"time"
)

// Report is what a router last said about itself.
type Report struct {
	Received time.Time `json:"received"`
	CPU      int       `json:"cpu"` // percentages
	Memory   int       `json:"memory"`
	Battery  *int      `json:"battery,omitzero"`
	Radios   []Radio   `json:"radios"`
}

// Radio holds one radio's counters, and its rates between the last two reports.
type Radio struct {
	Port      int     `json:"port"`
	Capacity  float64 `json:"capacity,omitzero"`
	RxRate    float64 `json:"rx_rate"`
	TxRate    float64 `json:"tx_rate"`
	RxBytes   uint64  `json:"rx_bytes"`
	TxBytes   uint64  `json:"tx_bytes"`
	RxPackets uint64  `json:"rx_packets"`
	TxPackets uint64  `json:"tx_packets"`
	Drops     uint64  `json:"drops"`
	Errors    uint64  `json:"errors"`
}

// Kind says what a stream is.
type Kind string

// The kinds of stream.
const (
	Outbound  Kind = "outbound" // to the Internet
	Inbound   Kind = "inbound"  // from it
	Inside    Kind = "inside"   // between two networks of the mesh
	Requested Kind = "request"
	ByPolicy  Kind = "policy"
)

// Stream is an item of /api/v1/traffic: one direction of a flow, as measured.
type Stream struct {
	ID   uint64 `json:"id"`
	Kind Kind   `json:"kind"`
	// Source and Destination are for a person to read. For the first three kinds they are addresses.
	Source      string     `json:"source"`
	Destination string     `json:"destination"`
	Gateway     netip.Addr `json:"gateway,omitzero"`
	Steered     bool       `json:"steered"`
	// Links holds each link that the packets may cross, as from and to, beginning at the source.
	Links [][2]netip.Addr `json:"links"`
	Rate  float64         `json:"rate"` // bit/s
	Bytes uint64          `json:"bytes"`
	// Delay is the one-way delay between the first and the last hybrid router, in seconds, if it has been probed.
	Delay *float64 `json:"delay,omitzero"`
	// Interval is the time between two polls of its counters, in seconds.
	Interval float64   `json:"interval"`
	Detours  int       `json:"detours"` // times that it was moved off a congested link
	Since    time.Time `json:"since"`
}

// Sample is an item of /api/v1/history: the gateways' rates at one time.
type Sample struct {
	Time     time.Time     `json:"time"`
	Gateways []GatewayRate `json:"gateways"`
}

// GatewayRate is one gateway's part of a Sample, in bit/s.
type GatewayRate struct {
	ID       netip.Addr `json:"id"`
	Outbound float64    `json:"outbound"`
	Inbound  float64    `json:"inbound"`
}

// Event is an item of /api/v1/events: a line of the controller's log.
type Event struct {
	Serial  uint64            `json:"serial"`
	Time    time.Time         `json:"time"`
	Level   string            `json:"level"` // info, warning or error
	Message string            `json:"message"`
	Fields  map[string]string `json:"fields"`
}

// An Observer tells what the controller has measured. Its methods fail only when ctx ends.
type Observer interface {
	// Traffic lists the fastest streams first.
	Traffic(ctx context.Context, limit int) ([]Stream, error)
	// History and Events return the latest items, oldest first.
	History(ctx context.Context, limit int) ([]Sample, error)
	Events(ctx context.Context, limit int) ([]Event, error)
}

// ObserverRoutes returns the routes that o answers.
func ObserverRoutes(o Observer) []Route {
	return []Route{
		{Pattern: "GET /api/v1/traffic", Handler: limited(o.Traffic)},
		{Pattern: "GET /api/v1/history", Handler: limited(o.History)},
		{Pattern: "GET /api/v1/events", Handler: limited(o.Events)},
	}
}
