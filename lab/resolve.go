package lab

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"o2o/internal/document"
	"o2o/internal/yamlfile"
	"o2o/olsr/info"
)

// Limits of a topology. It may be as large as any that the controller reads, with an Internet node. But only
// a smaller one starts: a Linux bridge, and so a channel, has at most 1,023 ports.
const (
	maxNodes, maxStartedNodes = info.MaxRouters + 1, 1000
	maxLinks, maxStartedLinks = document.MaxItems, 10_000

	maxChannels = 64
	maxRadios   = 8
)

var (
	namePattern   = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,31}$`)
	optionPattern = regexp.MustCompile(`^[A-Za-z0-9_]+$`)
	uplinkNet     = netip.MustParsePrefix("198.18.0.0/15")
)

const nameRule = "must be 1 to 32 letters, digits, dots, dashes or underscores, starting with a letter or digit"

// resolver keeps the first fault it is told of.
type resolver struct {
	Topology
	err   error
	named map[string]int
	owner map[netip.Addr]string
}

func (r *resolver) require(ok bool, path, format string, args ...any) bool {
	if !ok && r.err == nil {
		r.err = &yamlfile.FieldError{Path: path, Text: fmt.Sprintf(format, args...)}
	}
	return ok
}

func (r *resolver) accept(err error, path string) { r.require(err == nil, path, "%v", err) }

// resolve checks t and returns a copy with every default filled in.
func (t Topology) resolve() (Topology, error) {
	t.Nodes, t.Channels = slices.Clone(t.Nodes), slices.Clone(t.Channels)
	r := &resolver{Topology: t, named: map[string]int{}, owner: map[netip.Addr]string{}}
	for _, step := range []func(){r.settings, r.channels, r.nodes, r.hosts, r.links, r.tunnels, r.routes, r.trial} {
		if step(); r.err != nil {
			return Topology{}, r.err
		}
	}
	return r.Topology, nil
}

func (r *resolver) settings() {
	r.Routing = cmp.Or(r.Routing, Speaker)
	r.Datapath = cmp.Or(r.Datapath, "netdev")
	r.Hello = cmp.Or(r.Hello, 200*time.Millisecond)
	r.Validity = cmp.Or(r.Validity, max(10*time.Second, 10*r.Hello))
	r.require(slices.Contains([]Routing{Speaker, Olsrd, Babeld, Batmand, Static, NoRouting}, r.Routing),
		"routing", "%q must be speaker, olsrd, babeld, batmand, static or none", r.Routing)
	r.require(r.Datapath == "netdev" || r.Datapath == "system", "datapath", "%q must be netdev or system", r.Datapath)
	r.require(r.Hello >= 100*time.Millisecond && r.Hello <= time.Minute, "hello", "%s must be from 100ms to 1m", r.Hello)
	r.require(r.Validity >= 2*r.Hello && r.Validity <= 10*time.Minute,
		"validity", "%s must be from twice hello (%s) to 10m", r.Validity, r.Hello)
	r.require(r.TC == 0 || r.TC >= 100*time.Millisecond && r.TC <= r.Validity, "tc", "%s must be from 100ms to validity (%s)", r.TC, r.Validity)
	r.require(r.Routing != Batmand || !slices.ContainsFunc(r.Nodes, func(n NodeSpec) bool { return n.Uplink != nil }),
		"routing", "batmand reaches gateways by tunnels, which a lab does not set up; remove the uplinks")
	r.require(len(r.Nodes) > 0 && len(r.Nodes) <= maxNodes, "nodes", "there are %d; a lab takes 1 to %d", len(r.Nodes), maxNodes)
	r.require(len(r.Links) <= maxLinks, "links", "there are %d; a lab takes %d", len(r.Links), maxLinks)
	r.require(len(r.Channels) <= maxChannels, "channels", "there are %d; a lab takes %d", len(r.Channels), maxChannels)
	r.options(r.Options, "options")
}

func (r *resolver) options(options map[string]string, path string) {
	for _, name := range slices.Sorted(maps.Keys(options)) {
		r.require(optionPattern.MatchString(name), path+"."+name, "%q is not the name of a UCI option", name)
		r.require(!strings.ContainsFunc(options[name], unicode.IsControl), path+"."+name, "must be one line of text")
	}
}

func (t Topology) channel(name string) int {
	return slices.IndexFunc(t.Channels, func(c Channel) bool { return c.Name == name })
}

func (r *resolver) channels() {
	if len(r.Channels) == 0 {
		r.Channels = []Channel{{Name: "main"}}
	}
	for i := range r.Channels {
		c, path := &r.Channels[i], fmt.Sprintf("channels[%d]", i)
		c.MTU = cmp.Or(c.MTU, 1500)
		r.require(namePattern.MatchString(c.Name), path+".name", "%q %s", c.Name, nameRule)
		r.require(r.channel(c.Name) == i, path+".name", "there is a channel %q already", c.Name)
		r.require(c.MTU >= 576 && c.MTU <= 9000, path+".mtu", "%d must be from 576 to 9000", c.MTU)
	}
}

// router checks that name is that of a router.
func (r *resolver) router(name, path string) {
	i, ok := r.named[name]
	r.require(ok && r.Nodes[i].isRouter(), path, "there is no router %q", name)
}

// claim gives an address to a node.
func (r *resolver) claim(addr netip.Addr, node, path string) {
	r.require(addr.Is4() && addr.IsGlobalUnicast(), path, "%s must be an IPv4 unicast address", addr)
	r.require(!uplinkNet.Contains(addr), path, "%s is in %s, which the lab keeps for uplinks", addr, uplinkNet)
	r.require(r.owner[addr] == "", path, "%s belongs to %s already", addr, r.owner[addr])
	r.owner[addr] = node
}

func (r *resolver) nodes() {
	isInternet := func(n NodeSpec) bool { return n.Kind == Internet }
	internet := slices.IndexFunc(r.Nodes, isInternet)
	for i := range r.Nodes {
		n, path := &r.Nodes[i], fmt.Sprintf("nodes[%d]", i)
		n.Kind = cmp.Or(n.Kind, Hybrid)
		_, taken := r.named[n.Name]
		r.named[n.Name] = i
		r.require(namePattern.MatchString(n.Name), path+".name", "%q %s", n.Name, nameRule)
		r.require(!taken, path+".name", "there is a node %q already", n.Name)
		r.require(n.isRouter() || n.Kind == Host || n.Kind == Internet,
			path+".kind", "%q must be hybrid, legacy, host or internet", n.Kind)
		r.require(n.Kind != Internet || i == internet, path+".kind", "a lab has only one internet node")
		r.require(n.Kind == Hybrid || len(n.Options) == 0, path+".options", "only a hybrid node runs the agent")
		r.require(n.Kind == Host || n.Router == "", path+".router", "only a node of kind host is behind a router")
		r.options(n.Options, path+".options")
		r.require(!n.Masquerade || n.LAN.IsValid(), path+".masquerade", "needs a lan")
		r.require(n.isRouter() || len(n.Routes) == 0, path+".routes", "only a router has them")
		if !n.isRouter() {
			r.require(len(n.Radios) == 0 && !n.LAN.IsValid() && n.Uplink == nil, path, "only a router has radios, a lan or an uplink")
			continue
		}
		r.require(!n.Address.IsValid(), path+".address", "a router's addresses go under radios")
		r.radios(n, i, path)
		if n.LAN.IsValid() {
			r.claim(n.LAN.Addr(), n.Name, path+".lan")
			r.require(n.LAN.Bits() >= 8 && n.LAN.Bits() <= 30 && n.LAN != n.LAN.Masked(),
				path+".lan", "%s must be the router's own address in a /8 to /30, such as 192.168.1.1/24", n.LAN)
		}
		if n.Uplink != nil {
			r.require(internet >= 0, path+".uplink", "leads nowhere: add a node of kind internet")
			r.uplink(*n, path+".uplink")
		}
	}
}

func (r *resolver) radios(n *NodeSpec, index int, path string) {
	if !r.require(len(n.Radios) <= maxRadios, path+".radios", "there are %d; a router takes %d", len(n.Radios), maxRadios) {
		return
	}
	if n.Radios = slices.Clone(n.Radios); len(n.Radios) == 0 {
		n.Radios = []Radio{{}}
	}
	for i := range n.Radios {
		radio, path := &n.Radios[i], fmt.Sprintf("%s.radios[%d]", path, i)
		radio.Channel = cmp.Or(radio.Channel, r.Channels[0].Name)
		channel := r.channel(radio.Channel)
		r.require(channel >= 0, path+".channel", "%q is not listed under channels", radio.Channel)
		r.require(!slices.ContainsFunc(n.Radios[:i], func(o Radio) bool { return o.Channel == radio.Channel }),
			path+".channel", "%s has a radio on %q already", n.Name, radio.Channel)
		if !radio.Address.IsValid() {
			radio.Address = netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(channel), byte(index / 250), byte(index%250 + 1)}), 16)
		}
		r.claim(radio.Address.Addr(), n.Name, path+".address")
		r.require(n.Kind == Hybrid || radio.AgentRate == 0, path+".agent_rate", "only a hybrid node runs the agent")
		r.accept(radio.Airtime.check(), path+".airtime")
		r.accept(radio.AgentRate.check(), path+".agent_rate")
	}
}

// hosts gives out the addresses that the topology names first, then free ones to the rest.
func (r *resolver) hosts() {
	for i, n := range r.Nodes {
		if n.Address.IsValid() {
			r.claim(n.Address, n.Name, fmt.Sprintf("nodes[%d].address", i))
		}
	}
	for i := range r.Nodes {
		n, path := &r.Nodes[i], fmt.Sprintf("nodes[%d]", i)
		if n.Kind == Internet && !n.Address.IsValid() {
			n.Address = netip.AddrFrom4([4]byte{198, 51, 100, 1})
			r.claim(n.Address, n.Name, path)
		}
		if n.Kind != Host {
			continue
		}
		router, ok := r.named[n.Router]
		lan := r.Nodes[router].LAN
		if !r.require(ok && lan.IsValid(), path+".router", "%q must name a router that has a lan", n.Router) {
			return
		}
		if !n.Address.IsValid() {
			for n.Address = lan.Masked().Addr().Next(); r.owner[n.Address] != ""; {
				n.Address = n.Address.Next()
			}
			r.claim(n.Address, n.Name, path)
		}
		r.require(lan.Contains(n.Address.Prev()) && lan.Contains(n.Address.Next()),
			path+".address", "%s is not a host address on %s, the lan of %s", n.Address, lan.Masked(), n.Router)
	}
}

func (r *resolver) links() {
	seen := map[[3]string]bool{}
	for i, l := range r.Links {
		path := fmt.Sprintf("links[%d]", i)
		a, okA := r.named[l.A]
		b, okB := r.named[l.B]
		r.require(okA, path+".a", "there is no node %q", l.A)
		r.require(okB, path+".b", "there is no node %q", l.B)
		pairs, err := sharedRadios(r.Nodes[a], r.Nodes[b], l.Channel)
		r.accept(err, path)
		r.accept(l.Loss.check(), path+".loss")
		r.accept(l.Rate.check(), path+".rate")
		for _, p := range pairs {
			key := [3]string{min(l.A, l.B), max(l.A, l.B), r.Nodes[a].Radios[p.a].Channel}
			r.require(!seen[key], path, "%s and %s are linked already", l.A, l.B)
			seen[key] = true
		}
	}
}
