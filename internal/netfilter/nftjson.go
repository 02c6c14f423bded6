package netfilter

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// A node is a piece of nft's JSON, whose shape varies. Asking it for what it lacks gives a zero value.
type node []byte

func (n *node) UnmarshalJSON(b []byte) error {
	*n = slices.Clone(b)
	return nil
}

func (n node) fields() (fields map[string]node) {
	_ = json.Unmarshal(n, &fields)
	return fields
}

func (n node) text() (s string) {
	_ = json.Unmarshal(n, &s)
	return s
}

// items takes a list, an anonymous set, or a single value.
func (n node) items() (items []node) {
	if set, ok := n.fields()["set"]; ok {
		n = set
	}
	if json.Unmarshal(n, &items) != nil {
		return []node{n}
	}
	return items
}

// only returns the name and value of an object with one member.
func (n node) only() (string, node) {
	if fields := n.fields(); len(fields) == 1 {
		for name, value := range fields {
			return name, value
		}
	}
	return "", nil
}

// addNFT reads the output of "nft --json list ruleset".
func (r *Ruleset) addNFT(listing []byte) error {
	type object struct {
		Family, Table, Name, Chain, Hook, Policy string
		Dev                                      node
		Expr                                     []node
	}
	var all struct {
		Nftables []struct{ Chain, Rule *object }
	}
	if err := json.Unmarshal(listing, &all); err != nil {
		return fmt.Errorf("nft's listing: %w", err)
	}
	matters := func(o *object) bool {
		return o != nil && slices.Contains([]string{"ip", "inet", "netdev"}, o.Family) && !ours(o.Table)
	}
	for _, item := range all.Nftables {
		if c := item.Chain; matters(c) {
			var devices []string
			for _, device := range c.Dev.items() {
				if name := device.text(); name != "" {
					devices = append(devices, name)
				}
			}
			r.hook(chainID{c.Family + " " + c.Table, c.Name}, c.Hook, devices, c.Policy == "drop")
		}
		if o := item.Rule; matters(o) {
			c := r.chain(chainID{o.Family + " " + o.Table, o.Chain})
			c.rules = append(c.rules, nftRules(o.Expr)...)
		}
	}
	return nil
}

// nftRules gives one rule, or one for each entry of a verdict map.
func nftRules(statements []node) (rules []rule) {
	var matches []match
	for _, statement := range statements {
		kind, body := statement.only()
		fields := body.fields()
		switch {
		case kind == "match":
			matches = append(matches, nftMatch(fields["op"].text(), fields["left"], fields["right"]))
		case kind == "xt" && fields["type"].text() == "match":
			if fields["name"].text() != "comment" {
				matches = append(matches, constant(sometimes))
			}
		case slices.Contains([]string{"limit", "quota", "meter", "ct count"}, kind):
			matches = append(matches, constant(sometimes))
		case kind == "vmap":
			for _, entry := range fields["data"].items() {
				r, key := rule{verdict: harm, target: changes}, constant(sometimes) // a named map, whose verdicts are not listed
				if pair := entry.items(); len(pair) == 2 {
					r, key = nftAction(pair[1].only()), nftMatch("==", fields["key"], pair[0])
				}
				r.matches = append(slices.Clip(matches), key)
				rules = append(rules, r)
			}
			matches = append(slices.Clip(matches), constant(sometimes))
		default:
			if r := nftAction(kind, body); r.verdict != proceed {
				r.matches = matches
				return append(rules, r)
			}
		}
	}
	return rules
}

func nftAction(kind string, body node) rule {
	fields := body.fields()
	switch kind {
	case "counter", "log", "continue", "notrack", "flow", "ct helper", "ct timeout", "set", "map", "last":
		return rule{}
	case "accept":
		return rule{verdict: accept}
	case "return":
		return rule{verdict: leave}
	case "jump":
		return rule{verdict: jump, target: fields["target"].text()}
	case "goto":
		return rule{verdict: goTo, target: fields["target"].text()}
	case "drop", "reject":
		return rule{verdict: harm, target: drops}
	case "snat", "dnat", "masquerade", "redirect":
		r := rule{verdict: harm, target: translates}
		if kind == "dnat" {
			r.to, _ = netip.ParseAddr(fields["addr"].text())
		}
		return r
	case "xt":
		return xtTarget(fields["name"].text())
	case "mangle":
		switch what, key := fields["key"].only(); {
		case what == "ct", key.fields()["key"].text() == "nftrace": // neither is part of the packet
			return rule{}
		case what == "tcp option":
			return rule{verdict: harm, target: clamps}
		}
		return rule{verdict: harm, target: marks}
	}
	return rule{verdict: harm, target: changes}
}

func nftMatch(op string, left, right node) match {
	kind, body := left.only()
	fields := body.fields()
	subject := kind + " " + fields["key"].text() + fields["protocol"].text() + fields["result"].text()
	if slices.Contains([]string{"payload ip6", "payload icmpv6", "payload arp"}, subject) || kind == "exthdr" {
		return constant(never) // whatever the comparison, it asks for that protocol first
	}
	if field := fields["field"].text(); subject == "payload ip" && (field == "saddr" || field == "daddr") {
		subject = "address"
	}
	if flags := fields["flags"].items(); subject == "fib type" && (len(flags) != 1 || flags[0].text() != "daddr") {
		return constant(sometimes)
	}
	var options []match
	for _, item := range right.items() {
		options = append(options, nftValue(subject, item))
	}
	switch op {
	case "==", "in":
		return either(options...)
	case "!=":
		return either(options...).not()
	}
	return constant(sometimes)
}

func nftValue(subject string, value node) match {
	text := value.text()
	if p := value.fields()["prefix"].fields(); p != nil {
		text = p["addr"].text() + "/" + string(p["len"])
	}
	if text == "" || strings.HasPrefix(text, "@") {
		return constant(sometimes)
	}
	switch subject {
	case "meta iifname", "meta iif", "meta oifname", "meta oif":
		return onInterface(strings.HasPrefix(subject, "meta o"), text, "*")
	case "meta nfproto", "meta protocol":
		return constant(truthOf(text == "ipv4" || text == "ip"))
	case "meta l4proto":
		if text == "ipv6-icmp" || text == "icmpv6" {
			return constant(never)
		}
	case "address":
		return withAddress(text)
	case "fib type":
		if text == "local" {
			return forRouter
		}
	}
	return constant(sometimes)
}
