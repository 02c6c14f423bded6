package olsrd

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"o2o/internal/ipproto"
)

// Addresses returns those from which OLSR is spoken: olsrd binds a socket to its address on each interface.
func Addresses() []netip.Addr {
	sockets, _ := readFile("/proc/net/udp")
	return boundToOLSR(sockets)
}

func boundToOLSR(sockets string) (addrs []netip.Addr) {
	for line := range strings.Lines(sockets) {
		fields := strings.Fields(line)
		if len(fields) < 2 {
			continue
		}
		hexAddr, hexPort, _ := strings.Cut(fields[1], ":")
		number, err := strconv.ParseUint(hexAddr, 16, 32)
		if port, _ := strconv.ParseUint(hexPort, 16, 16); err == nil && number != 0 && port == ipproto.OLSRPort {
			addrs = append(addrs, netip.AddrFrom4([4]byte(binary.NativeEndian.AppendUint32(nil, uint32(number)))))
		}
	}
	return addrs
}

// MeshAddress picks among an interface's addresses the one that the mesh knows: the one in spoken, which
// is from Addresses; under another routing daemon, the first whose subnet holds a next hop; or else the first.
func MeshAddress(own []netip.Prefix, spoken, nextHops []netip.Addr) netip.Prefix {
	i := slices.IndexFunc(own, func(p netip.Prefix) bool { return slices.Contains(spoken, p.Addr()) })
	if i < 0 {
		i = slices.IndexFunc(own, func(p netip.Prefix) bool { return slices.ContainsFunc(nextHops, p.Contains) })
	}
	return own[max(i, 0)]
}
