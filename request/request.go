// Package request defines flow requests: their JSON, their checks, and the command line that routers
// and the controller share. It must stay free of net/http, since the router's binary imports it.
package request

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"o2o/internal/bitrate"
	"o2o/internal/ipproto"
	"o2o/internal/value"
)

// A Spec is what is asked for.
type Spec struct {
	Source Network `json:"source"`
	// The sender sends to the first of Receivers. Any others get copies.
	Receivers       []Network      `json:"receivers"`
	Protocol        ipproto.Number `json:"protocol,omitzero"`
	SourcePort      uint16         `json:"source_port,omitzero"`
	DestinationPort uint16         `json:"destination_port,omitzero"`

	Kind   Kind         `json:"kind,omitzero"`
	Choice Choice       `json:"choice,omitzero"`
	Rate   bitrate.Rate `json:"rate,omitzero"`

	// It begins at Start, or else After so many seconds, which needs no clock on the router.
	Start time.Time `json:"start,omitzero"`
	After uint32    `json:"after,omitzero"`
	// Duration is in seconds. With none, it lasts until it is removed.
	Duration uint32 `json:"duration,omitzero"`
}

// A Request is a Spec that the controller has accepted, with its defaults filled in, and how it stands.
type Request struct {
	ID uint64 `json:"id"`
	Spec
	// By is the router that asked, unless the operator did.
	By netip.Addr `json:"by,omitzero"`

	Priority int `json:"priority"`
	// DSCP is the mark that its packets get, if any.
	DSCP  uint8  `json:"dscp,omitzero"`
	State State  `json:"state"`
	Why   string `json:"why,omitzero"`
	// Path has each router that the packets may pass, from the source's on. Links has each link once for each copy.
	Path  []netip.Addr    `json:"path"`
	Links [][2]netip.Addr `json:"links"`
	// Branches are the routers that make copies.
	Branches []netip.Addr `json:"branches,omitzero"`
}

// State is how a request stands.
type State string

// The states. Why explains all but Ended, and Active if there is a catch.
const (
	Scheduled State = "scheduled" // its start is still to come
	Pending   State = "pending"   // the routers have yet to confirm its rules
	Active    State = "active"
	Partial   State = "partial" // some receivers cannot be reached
	ByOLSR    State = "olsr"    // it has no rules, so its traffic goes as if nobody had asked
	Ended     State = "ended"
)

// Kind is a kind of traffic.
type Kind string

// The kinds. Traffic that nobody has asked for counts as Ordinary.
const (
	Realtime  Kind = "realtime"
	Streaming Kind = "streaming"
	Ordinary  Kind = "ordinary"
	Bulk      Kind = "bulk"
)

var kinds = []Kind{Realtime, Streaming, Ordinary, Bulk}

// UnmarshalText takes any letter case. Spec.Check refuses an unknown kind.
func (k *Kind) UnmarshalText(text []byte) error {
	*k = Kind(value.Word(string(text)))
	return nil
}

// Priority returns the level of a kind. The highest is 1.
func (k Kind) Priority() int { return slices.Index(kinds, k) + 1 }

// Choice names what a path should have least of. The controller knows which there are.
type Choice string

// The choices of this version.
const (
	FewestHops  Choice = "hops"
	LowestETX   Choice = "etx"
	FewestFlows Choice = "flows"
	LeastLoad   Choice = "load"
)

// UnmarshalText takes any letter case.
func (c *Choice) UnmarshalText(text []byte) error {
	*c = Choice(value.Word(string(text)))
	return nil
}

// A Service keeps requests.
type Service interface {
	Requests(ctx context.Context) ([]Request, error)
	AddRequest(ctx context.Context, s Spec) (Request, error)
	RemoveRequest(ctx context.Context, id uint64) (Request, error)
}

// ParseID reads a request's id.
func ParseID(text string) (uint64, error) {
	id, err := strconv.ParseUint(text, 10, 64)
	if err != nil || id == 0 {
		return 0, fmt.Errorf("%.40q is not the id of a request, which is a whole number from 1", text)
	}
	return id, nil
}

// A Network is an IPv4 address or prefix.
type Network struct{ netip.Prefix }

// Host returns the Network of one address.
func Host(addr netip.Addr) Network { return Network{netip.PrefixFrom(addr, addr.BitLen())} }

// UnmarshalText reads an address or a prefix.
func (n *Network) UnmarshalText(text []byte) error {
	s := strings.TrimSpace(string(text))
	if a, err := netip.ParseAddrPort(s); err == nil && a.Addr().Is4() {
		return fmt.Errorf("%s has a port; give %s, and the protocol and the port apart from it", a, a.Addr())
	}
	p, ok := value.Network(s)
	if !ok {
		return fmt.Errorf("%.60q is not an IPv4 address or prefix", text)
	}
	n.Prefix = p
	return nil
}

// String leaves out the length of a single address.
func (n Network) String() string {
	if n.IsSingleIP() {
		return n.Addr().String()
	}
	return n.Prefix.String()
}

// MarshalText writes what String does.
func (n Network) MarshalText() ([]byte, error) { return []byte(n.String()), nil }

const (
	maxReceivers = 16
	maxSeconds   = 366 * 24 * 60 * 60
)

// Check finds what is wrong with a Spec in any mesh.
func (s Spec) Check() error {
	if err := s.checkAddresses(); err != nil {
		return err
	}
	switch {
	case (s.SourcePort != 0 || s.DestinationPort != 0) && s.Protocol != ipproto.TCP && s.Protocol != ipproto.UDP:
		return errors.New("a port needs the protocol tcp or udp")
	case len(s.Receivers) > 1 && s.Protocol != ipproto.UDP:
		return errors.New("several receivers need the protocol udp")
	case s.Protocol == ipproto.UDP && s.DestinationPort == ipproto.OLSRPort:
		return fmt.Errorf("UDP port %d is OLSR's, which no rule may touch", ipproto.OLSRPort)
	case s.Kind != "" && s.Kind.Priority() == 0:
		return fmt.Errorf("kind %.40q must be realtime, streaming, ordinary or bulk", s.Kind)
	case s.Rate.Check() != nil:
		return fmt.Errorf("rate %w", s.Rate.Check())
	case !s.Start.IsZero() && s.After != 0:
		return errors.New("give start or after, not both")
	case s.After > maxSeconds || s.Duration > maxSeconds:
		return errors.New("the wait for the start and the duration may each be 366 days at most")
	}
	return nil
}

func (s Spec) checkAddresses() error {
	switch n := len(s.Receivers); {
	case !s.Source.IsValid():
		return errors.New("the source is missing")
	case n == 0 || n > maxReceivers:
		return fmt.Errorf("there are %d receivers; give 1 to %d", n, maxReceivers)
	}
	for _, n := range append([]Network{s.Source}, s.Receivers...) {
		switch addr := n.Addr(); {
		case !n.IsValid() || !addr.Is4():
			return errors.New("the source and each receiver must be an IPv4 address or prefix")
		case n.Masked() != n.Prefix:
			return fmt.Errorf("%s has bits set past its length; give %s or %s", n, n.Masked(), addr)
		case addr.IsMulticast():
			return fmt.Errorf("%s is IP multicast, which bypasses the routers' rules; list the receivers, and send to the first", n)
		case n.Bits() > 0 && !addr.IsGlobalUnicast():
			return fmt.Errorf("%s is not an address that routers forward", n)
		}
	}
	for i, r := range s.Receivers {
		switch {
		case len(s.Receivers) > 1 && !r.IsSingleIP():
			return fmt.Errorf("%s is a prefix, and each of several receivers must be one address", r)
		case slices.Contains(s.Receivers[:i], r):
			return fmt.Errorf("receiver %s is listed twice", r)
		case r == s.Source:
			return fmt.Errorf("%s is both the source and a receiver", r)
		}
	}
	return nil
}
