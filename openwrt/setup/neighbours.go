package setup

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ethernet"
	"golang.org/x/sync/errgroup"

	"o2o/openwrt/router"
)

const (
	// parallelPings bounds the processes that a router with many neighbours forks at once.
	parallelPings = 8
	// A radio loses broadcasts, so an ARP request is sent several times.
	arpTries, arpWait = 5, 200 * time.Millisecond
)

// neighbour is one that must come back on one link after the conversion.
// OLSR speaks by broadcast and believes in a link for minutes, so it must also answer as it did before.
type neighbour struct {
	addr        netip.Addr
	before, now signs
}

// signs are what shows that a neighbour is there.
type signs struct {
	listed bool // olsrd has a symmetric link to it
	arp    bool // it answers by unicast over this very link
	ping   bool // over whichever link the routes lead, and through the firewall
}

// fault says what the neighbour has lost, or "" if it is back.
func (n neighbour) fault() string {
	switch {
	case !n.now.listed:
		return "olsrd has no link to it"
	case n.before.arp && !n.now.arp:
		return "heard, but no longer answers over this link"
	case n.before.ping && !n.now.ping:
		return "heard, but no longer answers a ping"
	}
	return ""
}

// neighboursOn returns those that olsrd lists on a device, and those that it routes to there.
func neighboursOn(device string, announced router.Announced) []netip.Addr {
	routed, _ := router.Neighbours(device) // a device that is missing has none
	all := slices.Concat(routed, announced.Neighbours)
	slices.SortFunc(all, netip.Addr.Compare)
	return slices.Compact(all)
}

// lookFor adds to the signs of each neighbour that is not back yet. A sign that was seen once stays.
func lookFor(ctx context.Context, device string, listed []netip.Addr, neighbours []neighbour) {
	var silent []netip.Addr
	for i, n := range neighbours {
		neighbours[i].now.listed = n.now.listed || slices.Contains(listed, n.addr)
		if neighbours[i].now.listed && n.before.arp && !n.now.arp {
			silent = append(silent, n.addr)
		}
	}
	answers := answerByUnicast(device, silent)
	var g errgroup.Group
	g.SetLimit(parallelPings)
	for i := range neighbours {
		n := &neighbours[i]
		n.now.arp = n.now.arp || answers[n.addr] != nil
		if n.now.listed && n.before.ping && !n.now.ping {
			g.Go(func() error {
				_, err := router.Run(ctx, "ping", "-c", "1", "-W", "1", n.addr.String())
				n.now.ping = err == nil
				return nil
			})
		}
	}
	_ = g.Wait() // none fails
}

// answerByUnicast returns the MACs of those that answer an ARP request that is sent to their MAC.
func answerByUnicast(device string, addrs []netip.Addr) map[netip.Addr]net.HardwareAddr {
	everyone := map[netip.Addr]net.HardwareAddr{}
	for _, addr := range addrs {
		everyone[addr] = ethernet.Broadcast
	}
	return askByARP(device, askByARP(device, everyone))
}

// askByARP sends a request for each address to the given MAC, and returns who answered.
func askByARP(device string, targets map[netip.Addr]net.HardwareAddr) map[netip.Addr]net.HardwareAddr {
	answers := map[netip.Addr]net.HardwareAddr{}
	if len(targets) == 0 {
		return answers
	}
	client, own, err := dialARP(device)
	if err != nil {
		return answers // the device has gone, or lost its address
	}
	defer client.Close()
	for range arpTries {
		_ = client.SetDeadline(time.Now().Add(arpWait))
		for addr, mac := range targets {
			request, err := arp.NewPacket(arp.OperationRequest, client.HardwareAddr(), own, make(net.HardwareAddr, len(mac)), addr)
			if err == nil && answers[addr] == nil {
				_ = client.WriteTo(request, mac) // as if it were lost
			}
		}
		for len(answers) < len(targets) {
			p, _, err := client.Read()
			if err != nil {
				break
			}
			if p.Operation == arp.OperationReply && p.TargetIP == own && targets[p.SenderIP] != nil {
				answers[p.SenderIP] = p.SenderHardwareAddr
			}
		}
	}
	return answers
}

func dialARP(device string) (*arp.Client, netip.Addr, error) {
	addrs, err := router.Addresses(device)
	if err != nil || len(addrs) == 0 {
		return nil, netip.Addr{}, fmt.Errorf("%s has no IPv4 address", device)
	}
	own, err := netip.ParsePrefix(addrs[0])
	if err != nil {
		return nil, netip.Addr{}, err
	}
	ifi, err := net.InterfaceByName(device)
	if err != nil {
		return nil, netip.Addr{}, err
	}
	client, err := arp.Dial(ifi)
	return client, own.Addr(), err
}
