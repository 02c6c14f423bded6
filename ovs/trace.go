package ovs

import (
	"context"
	"fmt"
	"net"
	"net/netip"

	vswitch "github.com/digitalocean/go-openvswitch/ovs"
)

// A Packet is one to trace.
type Packet struct {
	InPort   uint32
	MAC      net.HardwareAddr // destination
	Src, Dst netip.Addr
	Protocol string // "icmp", "tcp" or "udp"
	Port     uint16 // destination, for TCP and UDP
}

// Trace returns the switch's account of what it would do with p. It sends nothing.
func (b Bridge) Trace(ctx context.Context, p Packet) (string, error) {
	matches := []vswitch.Match{
		vswitch.InPortMatch(int(p.InPort)), vswitch.DataLinkDestination(p.MAC.String()), vswitch.NetworkTTL(64),
		vswitch.NetworkSource(p.Src.String()), vswitch.NetworkDestination(p.Dst.String()),
	}
	if p.Protocol != "icmp" {
		matches = append(matches, vswitch.FieldMatch(p.Protocol+"_dst", fmt.Sprint(p.Port)))
	}
	trace, err := b.client(ctx).App.ProtoTrace(b.Name, vswitch.Protocol(p.Protocol), matches)
	if err != nil {
		return "", fmt.Errorf("trace a packet: %w", err)
	}
	return string(trace.RawOutput), nil
}
