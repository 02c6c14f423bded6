package inspect

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/agent/config"
	"o2o/o2o"
	"o2o/ovs"
	of "o2o/ovs/openflow"
)

// A Question describes the packet to explain. Src is optional.
type Question struct {
	Src, Dst netip.Addr
	Protocol string // "icmp", "tcp" or "udp"
	Port     uint16
}

// stranger is the source of transit unless one is given. It is an address for
// documentation, so no rule is likely to single it out.
var stranger = netip.MustParseAddr("203.0.113.1")

// Explain says what becomes of a packet that arrives on each radio, and of one
// that the router sends itself.
func Explain(ctx context.Context, out io.Writer, cfg config.Config, q Question) error {
	conn, err := dial(cfg) // for its plain error when there is no bridge
	if err != nil {
		return err
	}
	flows, err := conn.Flows(of.FlowStatsRequest{Table: of.TableAll})
	conn.Close()
	if err != nil {
		return err
	}
	var b strings.Builder
	for n, r := range cfg.Radios {
		fmt.Fprintf(&b, "From the mesh, on %s:\n", r.Device)
		internal, err := net.InterfaceByName(r.Interface)
		if err != nil {
			fmt.Fprintf(&b, "  %s does not exist yet; see `o2o status`.\n", r.Interface)
			continue
		}
		src := cmp.Or(q.Src, stranger)
		kernel, _ := lookUp(q.Dst, &netlink.RouteGetOptions{IifIndex: internal.Index, SrcAddr: src.AsSlice()})
		if err := trace(ctx, &b, cfg, q.packet(o2o.RadioPort(n), internal.HardwareAddr, src), "Goes to the kernel, which "+kernel); err != nil {
			return err
		}
	}

	fmt.Fprintln(&b, "From this router or its LAN:")
	kernel, route := lookUp(q.Dst, nil)
	if n := slices.IndexFunc(cfg.Radios, func(r config.Radio) bool { return r.Interface == linkName(route.LinkIndex) }); n < 0 {
		fmt.Fprintf(&b, "  The kernel %s.\n  It never meets the switch.\n", kernel)
	} else {
		own, _ := netip.AddrFromSlice(route.Src.To4())
		p := q.packet(o2o.InternalPort(o2o.RadioPort(n)), nextHopMAC(route), cmp.Or(q.Src, own, stranger))
		if err := trace(ctx, &b, cfg, p, "The kernel "+kernel); err != nil {
			return err
		}
	}
	b.WriteString(alternate(cfg, o2o.List(flows).SRAM, q.Dst))
	_, err = io.WriteString(out, b.String())
	return err
}

// alternate says what link repair holds ready for dst. The SRAM is sorted, so the last match is the longest.
func alternate(cfg config.Config, sram []o2o.Mirrored, dst netip.Addr) string {
	var route o2o.Mirrored
	for _, m := range sram {
		if m.Dst.Contains(dst) {
			route = m
		}
	}
	if !cfg.Repair || !route.Hop.Addr.IsValid() {
		return ""
	}
	text := "There is no alternate, so it must wait for a U-turn or for OLSR"
	if a := route.Alternate; a.Addr.IsValid() {
		text = fmt.Sprintf("The alternate is %s on %s%s", a.Addr, device(cfg, a.Port),
			map[o2o.AlternateKind]string{o2o.UTurn: ", by a U-turn", o2o.OtherGateway: ", which leads to another gateway"}[a.Kind])
	}
	return fmt.Sprintf("If the link to %s dies:\n  %s.\n", route.Hop.Addr, text)
}

// nextHopMAC returns what the kernel would address a frame to, or a made-up MAC if it has none yet.
func nextHopMAC(route netlink.Route) net.HardwareAddr {
	neighbours, _ := netlink.NeighList(route.LinkIndex, netlink.FAMILY_V4)
	for _, n := range neighbours {
		if n.IP.Equal(route.Gw) && len(n.HardwareAddr) > 0 {
			return n.HardwareAddr
		}
	}
	return net.HardwareAddr{2, 0, 0, 0, 0, 0}
}

func (q Question) packet(port uint32, mac net.HardwareAddr, src netip.Addr) ovs.Packet {
	return ovs.Packet{InPort: port, MAC: mac, Src: src, Dst: q.Dst, Protocol: q.Protocol, Port: q.Port}
}

// trace writes the switch's verdict; ifPassedOn is the fate of a packet that it leaves alone.
func trace(ctx context.Context, w io.Writer, cfg config.Config, p ovs.Packet, ifPassedOn string) error {
	text, err := bridge(cfg).Trace(ctx, p)
	if err != nil {
		return err
	}
	v, fate := o2o.Explain(text), "The controller's rule has the last word"
	switch {
	case v.Hop != (o2o.NextHop{}):
		fate = fmt.Sprintf("The switch sends it to %s on %s", v.Hop.Addr, device(cfg, v.Hop.Port))
	case v.PassedOn:
		fate = ifPassedOn
	case v.Repaired:
		fate = "The switch drops it"
	}
	_, err = fmt.Fprintf(w, "  %s.\n  Decided by table %s: %s.\n", fate, v.Table, v.Reason)
	return err
}

// lookUp returns what the kernel does with a packet, as words that follow "the kernel".
func lookUp(dst netip.Addr, options *netlink.RouteGetOptions) (string, netlink.Route) {
	routes, err := netlink.RouteGetWithOptions(dst.AsSlice(), options)
	if err != nil || len(routes) == 0 {
		return fmt.Sprintf("drops it (%v)", err), netlink.Route{}
	}
	switch r := routes[0]; {
	case r.Type != unix.RTN_UNICAST:
		return "takes it as its own", netlink.Route{}
	case r.Gw != nil:
		return fmt.Sprintf("sends it to %s on %s", r.Gw, linkName(r.LinkIndex)), r
	default:
		return "sends it out on " + linkName(r.LinkIndex), r
	}
}

func linkName(index int) string {
	if link, err := net.InterfaceByIndex(index); err == nil {
		return link.Name
	}
	return ""
}
