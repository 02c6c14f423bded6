// Package ipproto has the numbers of IP protocols, and reads and writes their names.
package ipproto

import (
	"errors"
	"strconv"
	"strings"
)

// Number is an IP protocol. Zero stands for all.
type Number uint8

// The protocols that have names.
const (
	ICMP Number = 1
	TCP  Number = 6
	UDP  Number = 17
)

// OLSRPort is the UDP port of RFC 3626.
const OLSRPort = 698

var names = map[Number]string{0: "any", ICMP: "icmp", TCP: "tcp", UDP: "udp"}

// UnmarshalText reads a name or a number.
func (p *Number) UnmarshalText(text []byte) error {
	for number, name := range names {
		if strings.EqualFold(name, string(text)) {
			*p = number
			return nil
		}
	}
	number, err := strconv.ParseUint(string(text), 10, 8)
	if err != nil || number == 0 {
		return errors.New("must be tcp, udp, icmp, any, or a number from 1 to 255")
	}
	*p = Number(number)
	return nil
}

func (p Number) String() string {
	if name, ok := names[p]; ok {
		return name
	}
	return strconv.Itoa(int(p))
}

// MarshalText writes what String does.
func (p Number) MarshalText() ([]byte, error) { return []byte(p.String()), nil }
