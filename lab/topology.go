package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"o2o/internal/bitrate"
)

// Topology describes a lab. Every zero value is a usable default.
type Topology struct {
	Routing Routing `yaml:"routing"`
	// Hello is the routing daemon's hello interval. The default, 200 ms, is far below what meshes use,
	// so that a lab is ready in about a second.
	Hello time.Duration `yaml:"hello"`
	// Validity is how long OLSR believes in a silent link. The default is 10 s, or ten hellos if that is longer.
	Validity time.Duration `yaml:"validity"`
	// TC is the interval of OLSR's topology messages. The default is 2.5 hellos, as in olsrd.
	TC time.Duration `yaml:"tc"`
	// Datapath is "netdev" (the default) or "system".
	Datapath string `yaml:"datapath"`
	// OutOfBand lets OpenFlow and ARP take none of a radio's Airtime.
	OutOfBand bool `yaml:"out_of_band"`
	// Notes says what was dropped or changed if the topology was loaded from a real mesh.
	Notes []string `yaml:"-"`
	// Options go into the agent section of every hybrid node's config. Spaces separate the items of a list.
	Options map[string]string `yaml:"options"`
	// Channels defaults to one channel, "main".
	Channels []Channel  `yaml:"channels"`
	Nodes    []NodeSpec `yaml:"nodes"`
	Links    []Link     `yaml:"links"`
	Tunnels  []Tunnel   `yaml:"tunnels"`
	Trial    *Trial     `yaml:"trial"`
}

// Routing names what writes the routers' routes.
type Routing string

// The sources of routes.
const (
	Speaker   Routing = "speaker" // olsr/speaker; the default
	Olsrd     Routing = "olsrd"
	Babeld    Routing = "babeld"
	Batmand   Routing = "batmand" // hello is its originator interval; it announces no gateways
	Static    Routing = "static"  // fewest hops, in olsrd's form, written once: the quickest start
	NoRouting Routing = "none"
)

// Kind is what a node is.
type Kind string

// The kinds of node.
const (
	Hybrid   Kind = "hybrid"   // a router with Open vSwitch and the agent; the default
	Legacy   Kind = "legacy"   // a router with the routing daemon only
	Host     Kind = "host"     // a machine on a router's LAN
	Internet Kind = "internet" // the one host behind all uplinks
)

// Channel is a shared medium. Two radios on it hear each other if a Link says so.
type Channel struct {
	Name string `yaml:"name"`
	MTU  int    `yaml:"mtu"` // default 1500
}

// NodeSpec describes one node.
type NodeSpec struct {
	Name string `yaml:"name"`
	Kind Kind   `yaml:"kind"`
	// Radios defaults to one radio on the first channel.
	Radios []Radio `yaml:"radios"`
	// LAN is the router's address on br-lan. The prefix is announced to the mesh.
	LAN netip.Prefix `yaml:"lan"`
	// Masquerade gives what the LAN sends into the mesh the router's own address.
	Masquerade bool    `yaml:"masquerade"`
	Routes     []Route `yaml:"routes"`
	// ClampMSS has the router's firewall fit the TCP that it forwards to the route's MTU, as OpenWrt's mtu_fix does.
	ClampMSS bool `yaml:"clamp_mss"`
	// Uplink makes the router a gateway, which announces a default route.
	Uplink *Uplink `yaml:"uplink"`
	// Options add to and override the topology's. An empty value removes an option.
	Options map[string]string `yaml:"options"`
	// Router is the router on whose LAN a host is.
	Router string `yaml:"router"`
	// Address is that of a host (default: the next free one on its LAN) or of the Internet (198.51.100.1).
	Address netip.Addr `yaml:"address"`

	// NoOVS, NoAgent and NoAddress leave that step of a hybrid node's start to the caller:
	// see Node.StartOVS, Node.Agent and Node.AddAddresses.
	NoOVS     bool `yaml:"-"`
	NoAgent   bool `yaml:"-"`
	NoAddress bool `yaml:"-"`
	// Revives gives a hybrid node's agent --start-ovs, with a program that has the lab call Node.StartOVS.
	Revives bool `yaml:"-"`
	// Service is a further address of a router, on its loopback, which it announces as a /32.
	Service netip.Addr `yaml:"-"`
}

func (n NodeSpec) isRouter() bool { return n.Kind == Hybrid || n.Kind == Legacy }

// Radio is a mesh interface. Radio i has its address on mesh<i>; on a hybrid node the device below is wlan<i>.
type Radio struct {
	Channel string `yaml:"channel"`
	// Address defaults to 10.C.0.N/16 for the Nth node (from 1) on channel C (from 0).
	Address netip.Prefix `yaml:"address"`
	// Airtime is what the radio can send and receive in all, over all its links. Zero is no limit.
	Airtime Rate `yaml:"airtime"`
	// AgentRate is the option rate in the radio's section of a hybrid node's config.
	AgentRate Rate `yaml:"agent_rate"`
	// Tagged leaves the radio an MTU of 4 bytes less than its channel's, as a VLAN tag can. It still takes its neighbours' frames.
	Tagged bool `yaml:"tagged"`
}

// Link lets two routers hear each other.
type Link struct {
	A string `yaml:"a"`
	B string `yaml:"b"`
	// Channel defaults to every channel that the two share.
	Channel string `yaml:"channel"`
	Loss    Loss   `yaml:"loss"`
	Rate    Rate   `yaml:"rate"`
}

// Chain returns the links of a line through the named routers.
func Chain(names ...string) []Link {
	var links []Link
	for i := 1; i < len(names); i++ {
		links = append(links, Link{A: names[i-1], B: names[i]})
	}
	return links
}

// Rate is a limit in bits per second, in each direction. Zero is no limit.
type Rate int64

// Units of Rate.
const (
	Kbit Rate = 1000
	Mbit      = 1000 * Kbit
	Gbit      = 1000 * Mbit
)

func (r Rate) check() error { return bitrate.Rate(r).Check() }

// UnmarshalText reads a rate such as "4mbit" or "1.5 Mbit/s".
func (r *Rate) UnmarshalText(text []byte) error { return (*bitrate.Rate)(r).UnmarshalText(text) }

// Loss is the percentage of frames lost, in each direction.
type Loss float64

func (l Loss) check() error {
	if l >= 0 && l <= 100 {
		return nil
	}
	return errors.New("must be from 0% to 100%")
}

// UnmarshalText reads a loss such as "10%". It insists on the sign: a bare 0.1 could mean two things.
func (l *Loss) UnmarshalText(text []byte) error {
	number, ok := strings.CutSuffix(strings.TrimSpace(string(text)), "%")
	v, err := strconv.ParseFloat(strings.TrimSpace(number), 64)
	if err != nil || (!ok && v != 0) {
		return errors.New("must be a percentage with its sign, such as 2.5%")
	}
	*l = Loss(v)
	return l.check()
}

func meshInterface(radio int) string { return fmt.Sprintf("mesh%d", radio) }

// device is the interface that is plugged into the medium.
func (n NodeSpec) device(radio int) string {
	if n.Kind == Hybrid {
		return fmt.Sprintf("wlan%d", radio)
	}
	return meshInterface(radio)
}

// announced returns the router's HNA prefixes.
func (n NodeSpec) announced() []netip.Prefix {
	var prefixes []netip.Prefix
	if n.LAN.IsValid() {
		prefixes = append(prefixes, n.LAN.Masked())
	}
	if n.Service.IsValid() {
		prefixes = append(prefixes, netip.PrefixFrom(n.Service, 32))
	}
	if n.Uplink != nil {
		prefixes = append(prefixes, netip.PrefixFrom(netip.IPv4Unspecified(), 0))
		if n.Uplink.Halves {
			prefixes = append(prefixes, defaultHalves()...)
		}
	}
	return prefixes
}

// radioPair holds, for two routers, the index of each one's radio on a channel that they share.
type radioPair struct{ a, b int }

// sharedRadios returns the radios that a and b have on channel, or on any channel if it is empty.
func sharedRadios(a, b NodeSpec, channel string) ([]radioPair, error) {
	var pairs []radioPair
	for i, ra := range a.Radios {
		for j, rb := range b.Radios {
			if ra.Channel == rb.Channel && (channel == "" || channel == ra.Channel) {
				pairs = append(pairs, radioPair{i, j})
			}
		}
	}
	switch {
	case a.Name == b.Name:
		return nil, fmt.Errorf("%s cannot be linked to itself", a.Name)
	case len(pairs) == 0 && channel != "":
		return nil, fmt.Errorf("%s and %s do not both have a radio on channel %q", a.Name, b.Name, channel)
	case len(pairs) == 0:
		return nil, fmt.Errorf("%s and %s have no radios on a common channel", a.Name, b.Name)
	}
	return pairs, nil
}
