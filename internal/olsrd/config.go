// Package olsrd reads what the kernel's routes do not tell about the olsrd of this network namespace.
package olsrd

import (
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode"
)

const filterPlugin = "olsrd_filtergw"

// A Filter is the setting of the filtergw plugin. The zero value accepts every gateway.
type Filter struct {
	// Allow says that Originators are the only gateways accepted. Otherwise they are the only ones refused.
	Allow       bool
	Originators []netip.Addr
}

type config struct {
	ipv6     bool
	filtered bool // the plugin is loaded
	filter   Filter
}

// read adds a file in olsrd's syntax. Only what concerns us has to be right.
func (c *config) read(text string) error {
	var plugin string
	for words := split(text); len(words) > 1; words = words[1:] {
		switch words[0] {
		case "IpVersion":
			c.ipv6 = words[1] == "6"
		case "LoadPlugin":
			plugin = path.Base(unquote(words[1]))
			c.filtered = c.filtered || strings.HasPrefix(plugin, filterPlugin)
		case "PlParam":
			if strings.HasPrefix(plugin, filterPlugin) && len(words) > 2 {
				if err := c.filter.set(unquote(words[1]), unquote(words[2])); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (f *Filter) set(name, value string) error {
	switch strings.ToLower(name) {
	case "allowlist":
		n, err := strconv.ParseInt(strings.TrimSpace(value), 0, 64)
		if err != nil {
			return fmt.Errorf("allowlist %.40q is not a number", value)
		}
		f.Allow = n != 0
	case "originator":
		addr, err := netip.ParseAddr(value)
		if err != nil {
			return fmt.Errorf("originator %.40q is not an address", value)
		}
		if addr.Is4() && !slices.Contains(f.Originators, addr) {
			f.Originators = append(f.Originators, addr)
		}
	}
	return nil
}

// split drops comments and braces. A string keeps its quotation marks, and so is never a keyword.
func split(text string) (words []string) {
	gap := func(r rune) bool { return unicode.IsSpace(r) || r == '{' || r == '}' }
	for {
		text = strings.TrimLeftFunc(text, gap)
		var word string
		switch {
		case text == "":
			return words
		case text[0] == '#':
			_, text, _ = strings.Cut(text, "\n")
			continue
		case text[0] == '"':
			word, text, _ = strings.Cut(text[1:], `"`)
			word = `"` + word + `"`
		default:
			end := strings.IndexFunc(text, func(r rune) bool { return gap(r) || r == '#' || r == '"' })
			if end < 0 {
				end = len(text)
			}
			word, text = text[:end], text[end:]
		}
		words = append(words, word)
	}
}

func unquote(word string) string { return strings.Trim(word, `"`) }
