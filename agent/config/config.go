// Package config reads and validates the agent's UCI file.
package config

import (
	"net/netip"
	"reflect"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/internal/bitrate"
	"o2o/openwrt/uci"
)

// DefaultPath is where the file lives on a router.
const DefaultPath = "/etc/config/o2o"

// Radio pairs a mesh device with the internal port that holds its address.
type Radio struct {
	Device, Interface string
	Rate              bitrate.Rate // what it carries, and is shaped to; 0 if unknown
	ReplaceQdisc      bool         // shape it even if it has someone else's qdisc
}

// Config is a valid configuration, with defaults filled in.
type Config struct {
	Enabled   bool // for the init script; "o2o run" ignores it
	Bridge    string
	Datapath  string // "system" or "netdev"
	OVSRunDir string
	Socket    string

	Controllers    []netip.AddrPort // IPv4, in order of preference, each once
	ControlSubnets []netip.Prefix   // IPv4, masked; empty means the mesh interfaces' subnets
	TCAMSize       int

	Discover          []netip.Prefix // each host route inside is a controller, on DiscoverPort
	DiscoverPort      int
	InsecureDiscovery bool          // Discover without TLS
	ByRoundTrip       bool          // choose the controller so, and not by order
	Rescan            time.Duration // between looks for a better controller; 0 for never
	TLS               string        // the router's identity file; empty for plain TCP

	ProbeInterval, DeadAfter, Hold, Lease, Grace time.Duration

	Gateways      []netip.Addr // the only ones that a controller may pick
	GatewayWord   string       // in their place: GatewayOLSR or GatewayAny
	TrackIPs      []netip.Addr // pinged through the uplink
	ConntrackZone int          // for replies that a NAT gateway relays; 0 for none

	Battery    string // a file with the percentage, "none", or empty for the kernel's power supplies
	WeakSignal int    // in dBm

	PacketInRate  int  // per second
	KernelTransit bool // all OLSR transit goes through the kernel and its firewall
	SwitchTransit bool // it stays in the switch, whatever the firewall would do. With neither, that decides.
	Repair        bool // route around a dead link without waiting for OLSR
	LogLevel      logrus.Level
	Radios        []Radio // at least one
}

func defaults() Config {
	return Config{
		Enabled:       true,
		Bridge:        "br-o2o",
		Datapath:      "system",
		OVSRunDir:     "/var/run/openvswitch",
		Socket:        "/var/run/o2o.sock",
		TCAMSize:      2000,
		DiscoverPort:  openFlowPort,
		Rescan:        30 * time.Second,
		ProbeInterval: time.Second,
		DeadAfter:     3 * time.Second,
		Hold:          500 * time.Millisecond,
		Lease:         5 * time.Second,
		Grace:         5 * time.Minute,
		PacketInRate:  500,
		Repair:        true,
		WeakSignal:    -80,
		ConntrackZone: 698,
		LogLevel:      logrus.InfoLevel,
	}
}

// Load reads the file at path. The error has one line for each fault in it.
func Load(path string) (Config, error) {
	file, err := uci.Load(path)
	return read(path, file, err)
}

// Parse is [Load] for text that is not in a file yet.
func Parse(path string, data []byte) (Config, error) {
	file, err := uci.Parse(path, data)
	return read(path, file, err)
}

// Equal reports whether c and o, both from [Load], ask for the same behaviour.
func (c Config) Equal(o Config) bool {
	return reflect.DeepEqual(c, o)
}
