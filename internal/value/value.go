// Package value reads times, numbers, networks and ports as people type them, the same way for UCI, YAML, flags and the API.
// Rates are package bitrate's. A reader reports false for what it cannot read, so that its caller can name the limits too.
package value

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Word returns text in lower case, and without the blanks around it.
func Word(text string) string { return strings.ToLower(strings.TrimSpace(text)) }

// Number reads a decimal number. A leading zero does not make it octal.
func Number(text string) (float64, bool) {
	text = strings.TrimSpace(text)
	n, err := strconv.ParseFloat(text, 64)
	return n, err == nil && strings.Trim(text, "0123456789.+-eE") == ""
}

func unit(name string) time.Duration {
	switch name {
	case "ns":
		return time.Nanosecond
	case "us", "µs", "μs":
		return time.Microsecond
	case "ms", "msec":
		return time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	}
	return 0
}

// Duration reads a time such as 500ms, 2h30m, "5 min" or 1d. A bare number is seconds.
func Duration(text string) (time.Duration, bool) {
	text = Word(text)
	if d, err := time.ParseDuration(text); err == nil {
		return d, true
	}
	isNumeral := func(r rune) bool { return r >= '0' && r <= '9' || r == '.' }
	if strings.TrimFunc(text, isNumeral) == "" {
		text += "s"
	}
	var sum float64
	for text != "" {
		afterNumber := strings.TrimLeftFunc(text, isNumeral)
		name := strings.TrimSpace(afterNumber)
		afterName := strings.TrimLeftFunc(name, unicode.IsLetter)
		n, ok := Number(text[:len(text)-len(afterNumber)])
		size := unit(name[:len(name)-len(afterName)])
		if !ok || size == 0 {
			return 0, false
		}
		sum, text = sum+n*float64(size), strings.TrimSpace(afterName)
	}
	return time.Duration(math.Round(sum)), sum < math.MaxInt64
}

// Network reads an IPv4 address alone, with a prefix length, or with a netmask after a slash or a blank. It keeps any host bits.
func Network(text string) (netip.Prefix, bool) {
	parts := strings.Fields(text)
	if len(parts) == 1 {
		parts = strings.Split(parts[0], "/")
	}
	if len(parts) == 1 {
		parts = append(parts, "32")
	}
	if len(parts) != 2 {
		return netip.Prefix{}, false
	}
	if length, isMask := Netmask(parts[1]); isMask {
		parts[1] = strconv.Itoa(length)
	} else if !strings.Contains(text, "/") && len(strings.Fields(text)) > 1 {
		return netip.Prefix{}, false
	}
	p, err := netip.ParsePrefix(parts[0] + "/" + parts[1])
	return p, err == nil && p.Addr().Is4()
}

// Netmask reads one such as 255.255.0.0, and returns its length.
func Netmask(text string) (length int, ok bool) {
	addr, err := netip.ParseAddr(text)
	if err != nil || !addr.Is4() {
		return 0, false
	}
	mask := binary.BigEndian.Uint32(addr.AsSlice())
	length = bits.LeadingZeros32(^mask)
	return length, length == bits.OnesCount32(mask)
}

// Items splits a list at commas and blanks. A netmask stays with the address before it, as olsrd writes a network.
func Items(text string) (items []string) {
	for _, word := range strings.Fields(strings.ReplaceAll(text, ",", " ")) {
		last := len(items) - 1
		if _, isMask := Netmask(word); isMask && last >= 0 && !strings.Contains(items[last], "/") && (word != "0.0.0.0" || items[last] == word) {
			items[last] += "/" + word
		} else {
			items = append(items, word)
		}
	}
	return items
}

// Port reads a number from 1 to 65535.
func Port(text string) (uint16, bool) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 16)
	return uint16(n), err == nil && n > 0
}

// Ports is a list of them.
type Ports []int

// ReadPorts reads ports and ranges, such as "22, 8000-8010". It also takes iptables' 8000:8010.
func ReadPorts(text string) (ports Ports, ok bool) {
	for item := range strings.SplitSeq(text, ",") {
		ends := strings.FieldsFunc(item, func(r rune) bool { return r == '-' || r == ':' })
		if len(ends) == 0 || len(ends) != 1+strings.Count(item, "-")+strings.Count(item, ":") || len(ends) > 2 {
			return nil, false
		}
		first, firstOK := Port(ends[0])
		last, lastOK := Port(ends[len(ends)-1])
		if !firstOK || !lastOK || last < first || len(ports)+int(last-first) >= math.MaxUint16 {
			return nil, false
		}
		for port := int(first); port <= int(last); port++ {
			ports = append(ports, port)
		}
	}
	return ports, true
}
