package lab

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"sync"
)

// medium is the air: a namespace with one bridge per channel, on which an nftables filter lets a frame
// through only between radios that hear each other. Each direction of a link has a chain of its own,
// which loses frames and sorts the rest into an HTB class at the receiver. It needs no netem.
type medium struct {
	ns    namespace
	hwsim *hwsim // if not nil, it takes the place of the bridges

	mu     sync.Mutex
	shaped map[port]bool // has an HTB qdisc
	heard  map[path]bool // has a chain
}

// port is a radio's end on the medium.
type port struct{ node, radio int }

func (p port) String() string { return fmt.Sprintf("n%dr%d", p.node+1, p.radio) }

// path is one direction of a link.
type path struct{ from, to port }

func (l *Lab) buildMedium() error {
	m := l.medium
	if err := m.ns.create("ipv6/conf/default/disable_ipv6=1", "bridge/bridge-nf-call-iptables=0",
		"bridge/bridge-nf-call-ip6tables=0", "bridge/bridge-nf-call-arptables=0"); err != nil {
		return err
	}
	if m.hwsim != nil {
		return l.buildRadios()
	}
	var ip []string
	for i, c := range l.topology.Channels {
		ip = append(ip, fmt.Sprintf("link add ch%d up mtu %d type bridge mcast_snooping 0", i, c.MTU))
	}
	for _, n := range l.Nodes {
		for i := range n.Radios {
			ip = append(ip, n.plug(i, n.MAC(i)))
		}
		ip = append(ip, n.cables()...)
	}
	if err := m.ns.batch("ip", ip...); err != nil {
		return err
	}
	if err := m.ns.batch("nft",
		"add table bridge air",
		"add map bridge air links { type ifname . ifname : verdict; }",
		"add chain bridge air forward { type filter hook forward priority 0; policy drop; }",
		"add rule bridge air forward iifname . oifname vmap @links",
	); err != nil {
		return err
	}
	return l.SetLinks(l.topology.Links...)
}

// SetLinks gives links a new loss and rate, all at one instant. Two routers that
// share a channel can be linked even if the topology does not link them.
func (l *Lab) SetLinks(links ...Link) error {
	m := l.medium
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.hwsim != nil {
		return l.setRadioLinks(links)
	}
	c := change{medium: m, shaped: map[port]bool{}, heard: map[path]bool{}}
	for _, link := range links {
		paths, err := l.paths(link)
		if err != nil {
			return err
		}
		for _, p := range paths {
			c.set(p, link)
		}
	}
	return c.apply()
}

// Cut makes two routers deaf to each other on all channels. Neither sees its carrier drop.
func (l *Lab) Cut(a, b string) error { return l.SetLinks(Link{A: a, B: b, Loss: 100}) }

// Restore puts the links between two routers back as the topology has them.
func (l *Lab) Restore(a, b string) error {
	links := []Link{{A: a, B: b, Loss: 100}}
	for _, link := range l.topology.Links {
		if (link.A == a && link.B == b) || (link.A == b && link.B == a) {
			links = append(links, link)
		}
	}
	return l.SetLinks(links...)
}

func (l *Lab) paths(link Link) ([]path, error) {
	a, err := l.Lookup(link.A)
	if err != nil {
		return nil, err
	}
	b, err := l.Lookup(link.B)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(link.Loss.check(), link.Rate.check()); err != nil {
		return nil, fmt.Errorf("loss or rate between %s and %s: %w", a.Name, b.Name, err)
	}
	pairs, err := sharedRadios(a.NodeSpec, b.NodeSpec, link.Channel)
	var paths []path
	for _, pair := range pairs {
		pa, pb := port{a.index, pair.a}, port{b.index, pair.b}
		paths = append(paths, path{pa, pb}, path{pb, pa})
	}
	return paths, err
}

// change holds commands for the medium, and what they will add to it.
type change struct {
	medium  *medium
	tc, nft []string
	shaped  map[port]bool
	heard   map[path]bool
}

func (c *change) set(p path, link Link) {
	chain := fmt.Sprintf("bridge air %s_%s", p.from, p.to)
	if !c.medium.heard[p] && !c.heard[p] {
		c.heard[p] = true
		c.nft = append(c.nft, "add chain "+chain,
			fmt.Sprintf(`add element bridge air links { "%[1]s" . "%[2]s" : goto %[1]s_%[2]s }`, p.from, p.to))
	}
	c.nft = append(c.nft, "flush chain "+chain)
	const million = 1_000_000
	lost := int(math.Round(float64(link.Loss) / 100 * million))
	if lost == million {
		return // an empty chain ends in the policy, which drops
	}
	if lost > 0 {
		c.nft = append(c.nft, fmt.Sprintf("add rule %s numgen random mod %d < %d drop", chain, million, lost))
	}
	if link.Rate > 0 {
		if !c.medium.shaped[p.to] && !c.shaped[p.to] {
			c.shaped[p.to] = true
			c.tc = append(c.tc, fmt.Sprintf("qdisc add dev %s root handle 1: htb", p.to))
		}
		class := fmt.Sprintf("1:%x", p.from.node+1)
		c.tc = append(c.tc,
			fmt.Sprintf("class replace dev %s parent 1: classid %s htb rate %dbit burst %[4]d cburst %[4]d quantum 1514",
				p.to, class, link.Rate, link.Rate.burst()),
			fmt.Sprintf("qdisc replace dev %s parent %s handle %x: bfifo limit %d", p.to, class, p.from.node+2, link.Rate.queue()))
		c.nft = append(c.nft, fmt.Sprintf("add rule %s meta priority set %s", chain, class))
	}
	c.nft = append(c.nft, "add rule "+chain+" accept")
}

func (c *change) apply() error {
	if err := c.medium.ns.batch("tc", c.tc...); err != nil {
		return err
	}
	maps.Copy(c.medium.shaped, c.shaped)
	if err := c.medium.ns.batch("nft", c.nft...); err != nil {
		return err
	}
	maps.Copy(c.medium.heard, c.heard)
	return nil
}
