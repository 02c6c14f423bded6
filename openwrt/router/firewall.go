package router

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"o2o/internal/ipproto"
	"o2o/openwrt/uci"
)

// firewall returns the sections of a type that are in force for IPv4.
func (c Config) firewall(sectionType string) uci.File {
	return slices.DeleteFunc(c.Firewall.OfType(sectionType), func(s uci.Section) bool {
		return !s.Bool("enabled", true) || strings.HasSuffix(s.Get("family"), "6")
	})
}

// ZoneHasDevice reports whether a zone names a device, in full or by a pattern such as wlan+.
func ZoneHasDevice(zone uci.Section, device string) bool {
	return slices.ContainsFunc(zone.Words("device"), func(pattern string) bool {
		prefix := strings.TrimRight(pattern, "+*")
		return pattern == device || prefix != pattern && strings.HasPrefix(device, prefix)
	})
}

// Zone returns the firewall zone of a device with these logical interfaces: the zero Section if it is in none.
func (c Config) Zone(device string, interfaces []string) uci.Section {
	for _, zone := range c.firewall("zone") {
		if ZoneHasDevice(zone, device) || slices.ContainsFunc(interfaces, func(name string) bool {
			iface, _ := c.Network.Find(name)
			return slices.Contains(zone.Words("network"), name) || iface.Get("zone") != "" && iface.Get("zone") == zone.Get("name")
		}) {
			return zone
		}
	}
	return uci.Section{}
}

// policy returns a zone's verdict on input, output or forward traffic that no rule matches.
func (c Config) policy(zone uci.Section, chain string) string {
	var fallback string
	if defaults := c.Firewall.OfType("defaults"); len(defaults) > 0 {
		fallback = defaults[0].Get(chain)
	}
	return strings.ToUpper(cmp.Or(zone.Get(chain), fallback, "DROP"))
}

func describeZone(zone uci.Section) string {
	if zone.Type == "" {
		return "traffic outside any zone"
	}
	return fmt.Sprintf("zone %q", zone.Get("name"))
}

func describeRule(rule uci.Section) string {
	return fmt.Sprintf("%s %q", rule.Type, cmp.Or(rule.Get("name"), rule.Ref()))
}

// refersTo reports whether a rule's src or dest covers a zone.
func refersTo(ref string, zone uci.Section) bool {
	return ref == "*" || ref != "" && ref == zone.Get("name")
}

// TransitFilters lists what the firewall does to traffic that comes from one of the zones and
// leaves by one of them. Traffic that stays in Open vSwitch escapes all of it.
func (c Config) TransitFilters(zones uci.File) []string {
	if len(c.Firewall) == 0 {
		return nil
	}
	var filters []string
	if slices.ContainsFunc(c.Firewall.OfType("defaults"), func(s uci.Section) bool { return s.Bool("drop_invalid", false) }) {
		filters = append(filters, "it drops invalid packets (drop_invalid)")
	}
	for _, from := range zones {
		for _, to := range zones {
			filters = append(filters, c.filtersBetween(from, to)...)
		}
	}
	slices.Sort(filters)
	return slices.Compact(filters)
}

func (c Config) filtersBetween(from, to uci.Section) []string {
	var filters []string
	between := func(s uci.Section) bool { return refersTo(s.Get("src"), from) && refersTo(s.Get("dest"), to) }
	if !slices.ContainsFunc(c.firewall("forwarding"), between) {
		if from.Ref() == to.Ref() {
			if policy := c.policy(from, "forward"); policy != "ACCEPT" {
				filters = append(filters, fmt.Sprintf("the forward policy for %s is %s", describeZone(from), policy))
			}
		} else if c.policy(uci.Section{}, "forward") != "ACCEPT" {
			filters = append(filters, fmt.Sprintf("no forwarding leads from %s to %s", describeZone(from), describeZone(to)))
		}
	}
	for _, rule := range c.firewall("rule") {
		if target := strings.ToUpper(rule.Get("target")); between(rule) && target != "ACCEPT" && target != "" {
			filters = append(filters, fmt.Sprintf("%s has the target %s", describeRule(rule), target))
		}
	}
	for _, redirect := range c.firewall("redirect") {
		if refersTo(redirect.Get("src"), from) && redirect.Get("src_dip") == "" {
			filters = append(filters, describeRule(redirect)+" applies to every destination")
		}
	}
	if to.Bool("masq", false) && to.Get("masq_src") == "" {
		filters = append(filters, describeZone(to)+" masquerades every source")
	}
	for _, nat := range c.firewall("nat") {
		if refersTo(cmp.Or(nat.Get("src"), "*"), to) && nat.Get("src_ip") == "" && !strings.EqualFold(nat.Get("target"), "ACCEPT") {
			filters = append(filters, describeRule(nat)+" applies to every source")
		}
	}
	if to.Bool("mtu_fix", false) {
		filters = append(filters, describeZone(to)+" clamps TCP's segment size (mtu_fix)")
	}
	return filters
}

// BlocksOLSR returns what in the firewall's config stops OLSR's packets in a zone, or "" if nothing does.
func (c Config) BlocksOLSR(zone uci.Section) string {
	if len(c.Firewall) == 0 {
		return ""
	}
	return cmp.Or(c.blocksOLSR(zone, "input", "src", "dest"), c.blocksOLSR(zone, "output", "dest", "src"))
}

// blocksOLSR walks one chain. Its rules name the zone in the option near, and lack the option far.
func (c Config) blocksOLSR(zone uci.Section, chain, near, far string) string {
	for _, rule := range c.firewall("rule") {
		if !refersTo(rule.Get(near), zone) || rule.Get(far) != "" || !matchesOLSR(rule) {
			continue
		}
		// A rule for some addresses most likely admits the mesh, or bans one neighbour.
		partial := cmp.Or(rule.Get("src_ip"), rule.Get("dest_ip"), rule.Get("src_mac"), rule.Get("ipset"), rule.Get("mark")) != ""
		switch strings.ToUpper(rule.Get("target")) {
		case "ACCEPT":
			return ""
		case "DROP", "REJECT":
			if !partial {
				return describeRule(rule)
			}
		}
	}
	if policy := c.policy(zone, chain); policy != "ACCEPT" {
		return fmt.Sprintf("the %s policy for %s (%s)", chain, describeZone(zone), policy)
	}
	return ""
}

func matchesOLSR(rule uci.Section) bool {
	udp := rule.Get("proto") == "" || slices.ContainsFunc(rule.Words("proto"), func(p string) bool {
		return slices.Contains([]string{"udp", "tcpudp", "all", "any", "*", "17", "0"}, strings.ToLower(p))
	})
	return udp && hasOLSRPort(rule.Words("src_port")) && hasOLSRPort(rule.Words("dest_port"))
}

// hasOLSRPort reads items such as 698, 600-700, 600:700 and !22. No items means every port.
func hasOLSRPort(items []string) bool {
	wanted, found := false, false
	for _, item := range items {
		ports, negated := strings.CutPrefix(item, "!")
		first, last, _ := strings.Cut(strings.ReplaceAll(ports, ":", "-"), "-")
		low, _ := strconv.Atoi(first)
		high, _ := strconv.Atoi(cmp.Or(last, first))
		inside := low <= ipproto.OLSRPort && ipproto.OLSRPort <= high
		if negated && inside {
			return false
		}
		wanted, found = wanted || !negated, found || inside
	}
	return found || !wanted
}
