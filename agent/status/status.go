// Package status is what the agent says about itself: one value that feeds the
// text of "o2o status", its JSON and the metrics, and the socket that carries it.
package status

import (
	"time"

	"o2o/emergency"
)

// Status is the agent's state at one moment.
type Status struct {
	Version string         `json:"version"`
	Mode    emergency.Mode `json:"mode"`
	Since   time.Time      `json:"since"`
	Reason  string         `json:"reason"`
	// Plain says that Open vSwitch does not run, and that the kernel forwards without it.
	Plain bool `json:"plain"`

	Controller  Controller  `json:"controller"`
	Controllers []Candidate `json:"controllers"`
	Radios      []Radio     `json:"radios"`
	Neighbours  []Neighbour `json:"neighbours"`
	TCAM        TCAM        `json:"tcam"`
	Program     Program     `json:"program"`
	SRAM        SRAM        `json:"sram"`
	Transit     Transit     `json:"transit"`
	Repair      Repair      `json:"repair"`
	PacketIn    PacketIn    `json:"packet_in"`
	Exit        Exit        `json:"exit"`
	System      System      `json:"system"`
	Queues      []Queue     `json:"queues"` // the controller's, where they are in force

	ModeChanges int      `json:"mode_changes"` // since the agent started
	Changes     []Change `json:"changes"`      // the recent ones, oldest first
	Warnings    []string `json:"warnings"`
}

// Controller is the one in use. It is zero in emergency mode.
type Controller struct {
	Address     string  `json:"address"`
	RoundTripMS float64 `json:"round_trip_ms"`
	TLS         bool    `json:"tls"`
}

// A Candidate is a configured or discovered controller.
type Candidate struct {
	Address     string    `json:"address"`
	Discovered  bool      `json:"discovered"`
	RoundTripMS float64   `json:"round_trip_ms,omitempty"` // at the last look for a better controller
	Problem     string    `json:"problem,omitempty"`
	Unfit       string    `json:"unfit,omitempty"` // why it was found so, unless it has served since
	HeldUntil   time.Time `json:"held_until,omitzero"`
}

// RadioState says whether a radio carries traffic.
type RadioState string

// The radio states. A warning says what a radio waits for.
const (
	RadioUp      RadioState = "up"
	RadioDown    RadioState = "down"
	RadioWaiting RadioState = "waiting"
)

// A Radio is a configured pair of device and internal port.
type Radio struct {
	Device    string     `json:"device"`
	Interface string     `json:"interface"`
	Port      uint32     `json:"port"`
	Address   string     `json:"address"`
	State     RadioState `json:"state"`
	// Rates are in bit/s: the configured one, and the traffic of the last second.
	Rate   int64 `json:"rate,omitempty"`
	RxRate int64 `json:"rx_rate"`
	TxRate int64 `json:"tx_rate"`
	Shaped bool  `json:"shaped"`
}

// A Neighbour is a next hop of some route or rule.
type Neighbour struct {
	Address   string `json:"address"`
	MAC       string `json:"mac"`
	Interface string `json:"interface"`
	State     string `json:"state"` // "up", "silent" or "resolving"
	Steered   bool   `json:"steered"`
	// These are from the radio's driver, if it tells. The bit rate is that of what we send, in bit/s.
	SignalDBm int   `json:"signal_dbm,omitempty"`
	BitRate   int64 `json:"bit_rate,omitempty"`
	Weak      bool  `json:"weak,omitempty"`
}

// System is the state of the router as a whole.
type System struct {
	CPUPercent     int  `json:"cpu_percent"`
	MemoryPercent  int  `json:"memory_percent"`
	BatteryPercent *int `json:"battery_percent,omitempty"`
}

// A Queue takes the data with one DSCP on each shaped radio.
type Queue struct {
	DSCP   uint8  `json:"dscp"`
	Rank   uint8  `json:"rank"`
	Weight uint16 `json:"weight"`
}

// TCAM is the use of the controller's table.
type TCAM struct {
	Used      int       `json:"used"`
	Size      int       `json:"size"`
	Kept      int       `json:"kept"` // rules that outlast their controller
	KeptUntil time.Time `json:"kept_until,omitzero"`
}

// SRAM is the use of the table that mirrors the kernel's routes.
type SRAM struct {
	Used int `json:"used"`
	Size int `json:"size"`
}

// Transit says where the packets go that OLSR relays.
type Transit struct {
	Kernel bool `json:"kernel"` // all go through the kernel
	// Firewall says what the firewall in force does to them, if anything.
	Firewall string `json:"firewall,omitempty"`
}

// PacketIn counts packets for the controller since the agent connected to the switch.
type PacketIn struct {
	Sent    uint64 `json:"sent"`
	Late    uint64 `json:"late"`    // sent, and forwarded by OLSR for want of an answer
	Limited uint64 `json:"limited"` // not sent, for their rate or volume
}

// A Change is an entry into a mode.
type Change struct {
	At     time.Time      `json:"at"`
	Mode   emergency.Mode `json:"mode"`
	Reason string         `json:"reason"`
}
