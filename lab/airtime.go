package lab

import (
	"errors"
	"fmt"
)

// shareAirtime gives each radio with an Airtime a queue, on an IFB device, that all its frames pass in either direction.
// So a frame waits for its sender's radio, and then for its receiver's.
func (l *Lab) shareAirtime() error {
	var ip, tc []string
	for _, n := range l.Nodes {
		for i, radio := range n.Radios {
			if radio.Airtime > 0 {
				p := port{n.index, i}
				ip = append(ip, fmt.Sprintf("link add %s index %d up mtu %d type ifb", p.air(), airIndex+n.index*maxRadios+i, n.mtu(i)))
				if tc = append(tc, p.airQueues(radio.Airtime)...); l.topology.OutOfBand {
					tc = append(tc, p.bypasses()...)
				}
			}
		}
	}
	if len(ip) > 0 && l.medium.hwsim != nil {
		return errors.New("simulated 802.11 radios take no airtime setting")
	}
	if err := l.medium.ns.batch("ip", ip...); err != nil {
		return fmt.Errorf("airtime needs the kernel module ifb: %w", err)
	}
	return l.medium.ns.batch("tc", tc...)
}

// airIndex starts the ifindexes of the IFB devices, above those that the radios' veths ask for.
const airIndex = peerIndex + maxStartedNodes*maxRadios

func (p port) air() string { return p.String() + "air" }

// airQueues returns the tc commands for one radio. CS6 and CS7 go first, as in 802.11's voice
// category. So does ARP, which mac80211's fair queueing would not keep behind bulk traffic.
func (p port) airQueues(rate Rate) []string {
	// The handle is not 1:, which a frame's priority may name for the rate of its link.
	class := func(parent, id string, sure Rate, prio int) string {
		return fmt.Sprintf("class add dev %s parent %s classid %s htb rate %dbit ceil %dbit burst %d cburst %[6]d quantum 1514 prio %d",
			p.air(), parent, id, sure, rate, rate.burst(), prio)
	}
	queue := func(id string) string {
		return fmt.Sprintf("qdisc add dev %s parent %s bfifo limit %d", p.air(), id, rate.queue())
	}
	divert := func(direction string) string {
		return fmt.Sprintf("filter add dev %s %s prio 3 protocol all u32 match u32 0 0 action mirred egress redirect dev %s", p, direction, p.air())
	}
	return []string{
		fmt.Sprintf("qdisc add dev %s root handle 2: htb default 3", p.air()),
		class("2:", "2:1", rate, 0), class("2:1", "2:2", rate/2, 0), class("2:1", "2:3", rate/8, 1), queue("2:2"), queue("2:3"),
		fmt.Sprintf("filter add dev %s parent 2: prio 1 protocol ip u32 match ip dsfield 0xc0 0xc0 flowid 2:2", p.air()),
		fmt.Sprintf("filter add dev %s parent 2: prio 2 protocol arp u32 match u32 0 0 flowid 2:2", p.air()),
		fmt.Sprintf("qdisc add dev %s clsact", p), divert("ingress"), divert("egress"),
	}
}

// bypasses returns the tc commands that take OpenFlow and ARP past a radio's queue.
func (p port) bypasses() (tc []string) {
	const tcp = "prio 2 protocol ip u32 match ip protocol 6 0xff match ip "
	for _, direction := range []string{"ingress", "egress"} {
		for _, match := range []string{"prio 1 protocol arp u32 match u32 0 0", tcp + "sport 6653 0xffff", tcp + "dport 6653 0xffff"} {
			tc = append(tc, fmt.Sprintf("filter add dev %s %s %s classid 1:1", p, direction, match))
		}
	}
	return tc
}
