package netfilter

import (
	"net/netip"
	"slices"
	"strings"
)

// xtTarget knows iptables' targets, which also appear in the tables that iptables-nft makes.
func xtTarget(name string) rule {
	switch name {
	case "LOG", "NFLOG", "TRACE", "CT", "NOTRACK", "SET", "FLOWOFFLOAD":
		return rule{}
	case "ACCEPT":
		return rule{verdict: accept}
	case "RETURN":
		return rule{verdict: leave}
	case "DROP", "REJECT":
		return rule{verdict: harm, target: drops}
	case "MARK", "CONNMARK", "DSCP", "TOS", "CLASSIFY":
		return rule{verdict: harm, target: marks}
	case "TCPMSS":
		return rule{verdict: harm, target: clamps}
	case "SNAT", "DNAT", "MASQUERADE", "REDIRECT", "NETMAP":
		return rule{verdict: harm, target: translates}
	}
	return rule{verdict: harm, target: changes}
}

// addIPTables reads the output of iptables-save, which names a table's chains before its rules.
func (r *Ruleset) addIPTables(listing string) {
	var table string
	for line := range strings.Lines(listing) {
		switch words := splitWords(line); {
		case len(words) == 1 && strings.HasPrefix(words[0], "*"):
			table = words[0][1:]
		case len(words) < 2:
		case strings.HasPrefix(words[0], ":"):
			id := chainID{table, words[0][1:]}
			if r.chain(id); words[1] != "-" {
				r.hook(id, strings.ToLower(id.name), nil, words[1] != "ACCEPT")
			}
		case words[0] == "-A":
			c := r.chain(chainID{table, words[1]})
			c.rules = append(c.rules, r.iptablesRule(table, words[2:]))
		}
	}
}

func (r *Ruleset) iptablesRule(table string, words []string) rule {
	var matches []match
	for len(words) > 0 {
		negated := words[0] == "!"
		if negated {
			words = words[1:]
		}
		m, length := constant(sometimes), 1
		if len(words) >= 2 {
			switch option, value := words[0], words[1]; option {
			case "-j", "-g":
				found := r.iptablesTarget(table, words)
				found.matches = matches
				return found
			case "-i", "-o":
				m, length = onInterface(option == "-o", value, "+"), 2
			case "-s", "-d":
				m, length = withAddress(value), 2
			case "-m", "--comment": // a module's options follow
				m, length = constant(always), 2
			}
		}
		if negated {
			m = m.not()
		}
		matches, words = append(matches, m), words[min(length, len(words)):]
	}
	return rule{}
}

func (r *Ruleset) iptablesTarget(table string, words []string) rule {
	if r.chains[chainID{table, words[1]}] != nil {
		if words[0] == "-g" {
			return rule{verdict: goTo, target: words[1]}
		}
		return rule{verdict: jump, target: words[1]}
	}
	found := xtTarget(words[1])
	if i := slices.Index(words, "--to-destination"); i >= 0 && i+1 < len(words) {
		address, _, _ := strings.Cut(words[i+1], ":")
		found.to, _ = netip.ParseAddr(address)
	}
	return found
}

// splitWords keeps quoted text together, with its quotes, so that no comment passes for an option.
func splitWords(line string) []string {
	quoted, escaped := false, false
	return strings.FieldsFunc(line, func(c rune) bool {
		if c == '"' && !escaped {
			quoted = !quoted
		}
		escaped = c == '\\' && !escaped
		return c == '\n' || c == ' ' && !quoted
	})
}
