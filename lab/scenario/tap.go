package scenario

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"o2o/lab"
)

// Offsets in a UDP packet without IP options.
const atTTL, atProtocol, atDestination, atPort, atLength, atPayload = 8, 9, 16, 22, 24, 28

// A tracer is a probe with one more byte, which every router on its way reports.
const tracerSize = probeSize + 1

// A sighting is a tracer at a router.
type sighting struct {
	at  *lab.Node
	ttl byte
	to  netip.Addr
}

// tap watches all of a router's interfaces for tracers, and for probes that have been forwarded more often than there are routers.
func (s *survey) tap(n *lab.Node) error {
	const udpHeader = 8
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtProto}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.ETH_P_IP, SkipFalse: 9},
		bpf.LoadAbsolute{Off: atProtocol, Size: 1}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: unix.IPPROTO_UDP, SkipFalse: 7},
		bpf.LoadAbsolute{Off: atPort, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: surveyPort, SkipFalse: 5},
		bpf.LoadAbsolute{Off: atLength, Size: 2}, bpf.JumpIf{Cond: bpf.JumpEqual, Val: udpHeader + tracerSize, SkipTrue: 2},
		bpf.LoadAbsolute{Off: atTTL, Size: 1}, bpf.JumpIf{Cond: bpf.JumpLessOrEqual, Val: uint32(probeTTL - len(s.routers) - 1), SkipFalse: 1},
		bpf.RetConstant{Val: atPayload + tracerSize}, bpf.RetConstant{},
	})
	if err != nil {
		return err
	}
	var conn *packet.Conn
	if err := n.Do(func() (err error) {
		conn, err = packet.Listen(&net.Interface{}, packet.Datagram, unix.ETH_P_ALL, &packet.Config{Filter: filter})
		return err
	}); err != nil {
		return err
	}
	s.sockets = append(s.sockets, conn)
	s.read(conn, func(ip []byte, _ net.Addr) {
		switch len(ip) - atPayload {
		case probeSize:
			s.note(ip[atPayload:], true)
		case tracerSize:
			s.mu.Lock()
			defer s.mu.Unlock()
			s.trail = append(s.trail, sighting{n, ip[atTTL], netip.AddrFrom4([4]byte(ip[atDestination:]))})
		}
	})
	return nil
}

// describe tells where a pair's packets really go, for a report of a failure.
func (s *survey) describe(p pair) string {
	s.mu.Lock()
	s.trail = nil
	s.mu.Unlock()
	s.write(p, tracerSize)
	time.Sleep(time.Second) // nothing marks the end of a lost packet's way
	s.mu.Lock()
	trail := slices.Clone(s.trail)
	s.mu.Unlock()
	// A router sees a packet come with one TTL and leave with the next, so its lowest one puts it in order.
	slices.SortFunc(trail, func(a, b sighting) int { return cmp.Compare(a.ttl, b.ttl) })
	text := fmt.Sprintf("%s to %s. A packet was seen at:\n", s.routers[p.from].Name, p.to)
	for _, to := range []netip.Addr{p.to, s.routers[p.from].LAN.Addr()} {
		var lines []string
		seen := map[*lab.Node]bool{}
		for _, x := range trail {
			if x.to == to && !seen[x.at] {
				seen[x.at], lines = true, append(lines, s.describeHop(x, p))
			}
		}
		slices.Reverse(lines)
		text += strings.Join(lines, "")
	}
	return text
}

func (s *survey) list(pairs []pair) string {
	var names []string
	for _, p := range pairs {
		names = append(names, s.routers[p.from].Name+" to "+p.to.String())
	}
	return strings.Join(names, ", ")
}

func (s *survey) describeHop(x sighting, p pair) string {
	route, err := x.at.Run("ip", "-oneline", "route", "get", x.to.String())
	if route, _, _ = strings.Cut(route, " src "); err != nil {
		route = "none"
	}
	text := fmt.Sprintf("  %s (%s), down to TTL %d; its route: %s\n", x.at.Name, x.at.Kind, x.ttl, route)
	if x.at.Uplink != nil {
		text += describeNAT(x.at, s.routers[p.from].LAN.Addr(), p.to)
	}
	if x.at.Kind == lab.Hybrid {
		match := fmt.Sprintf("table=3,ip,nw_src=%s,nw_dst=%s", s.routers[p.from].LAN.Addr(), p.to)
		if x.to != p.to {
			match = fmt.Sprintf("table=3,ip,nw_src=%s,nw_dst=%s", p.to, x.to)
		}
		rules, _ := x.at.Run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", lab.Bridge, match) // none without a switch
		for rule := range strings.Lines(rules) {
			if strings.Contains(rule, "actions=") {
				text += "     " + rule
			}
		}
		// The switch's cache can disagree with its rules. It shows addresses masked, so look for the /24.
		cached, _ := x.at.Run("ovs-appctl", "dpctl/dump-flows")
		near := "dst=" + strings.TrimRight(x.to.String(), "0123456789")
		for flow := range strings.Lines(cached) {
			if strings.Contains(flow, near) {
				text += "      cached: " + flow
			}
		}
	}
	return text
}

// describeNAT lists what a gateway's connection tracking has on two addresses.
func describeNAT(gateway *lab.Node, a, b netip.Addr) (text string) {
	if err := gateway.Do(func() error {
		flows, err := netlink.ConntrackTableList(netlink.ConntrackTable, unix.AF_INET)
		for _, f := range flows {
			ends := []string{f.Forward.SrcIP.String(), f.Forward.DstIP.String()}
			if slices.Contains(ends, a.String()) && slices.Contains(ends, b.String()) {
				text += fmt.Sprintf("      conntrack: first packet %s to %s, answers %s to %s\n", ends[0], ends[1], f.Reverse.SrcIP, f.Reverse.DstIP)
			}
		}
		return err
	}); err != nil {
		text += fmt.Sprintf("      conntrack: %v\n", err)
	}
	return text
}
