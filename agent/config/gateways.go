package config

import (
	"errors"
	"net/netip"
	"strings"
)

// The words that option gateway takes in place of addresses.
const (
	GatewayOLSR = "olsr" // only where the router's own routes lead
	GatewayAny  = "any"  // whatever the routes and olsrd's plugins say
)

// MaxGateways bounds option gateway.
const MaxGateways = 64

const maxTrackIPs = 8

func gateway(c *Config) setter {
	addAddress := listOf(&c.Gateways, MaxGateways, func(s string) (netip.Addr, error) {
		addr, err := parseHost(s)
		if err != nil {
			err = errors.New("must be a gateway's IPv4 address, or the word olsr or any")
		}
		return addr, err
	})
	return func(s string) error {
		word := strings.ToLower(s)
		isWord := word == GatewayOLSR || word == GatewayAny
		switch {
		case c.GatewayWord != "" && c.GatewayWord != word, isWord && len(c.Gateways) > 0:
			return errors.New("the words olsr and any stand alone: give one of them, or addresses")
		case isWord:
			c.GatewayWord = word
			return nil
		}
		return addAddress(s)
	}
}

func parseHost(s string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(s)
	if err != nil || !addr.Is4() || !addr.IsGlobalUnicast() && !addr.IsLinkLocalUnicast() {
		return addr, errors.New("must be the IPv4 address of another host; host names are not looked up")
	}
	return addr, nil
}
