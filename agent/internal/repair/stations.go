package repair

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/agent/internal/telemetry"
	"o2o/olsr"
)

// followStations passes on nl80211's word that a station has gone. Probes find the same a little later, so it reports no failure.
func (r *Repairer) followStations(ctx context.Context) {
	for ; ctx.Err() == nil; pause(ctx, time.Minute) {
		// Asking for the family by name would start a search for the module on a kernel that has none.
		families, _ := netlink.GenlFamilyList()
		i := slices.IndexFunc(families, func(f *netlink.GenlFamily) bool { return f.Name == "nl80211" })
		if i < 0 {
			continue
		}
		s, err := openSocket(unix.AF_NETLINK, unix.NETLINK_GENERIC, func(fd int) error {
			err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
			for _, g := range families[i].Groups {
				if err == nil && g.Name == unix.NL80211_MULTICAST_GROUP_MLME {
					err = unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, int(g.ID))
				}
			}
			return err
		})
		if err == nil {
			context.AfterFunc(ctx, s.close)
			s.each(4096, r.hearStation)
		}
	}
}

func (r *Repairer) hearStation(message []byte) {
	device, mac, ok := parseStationGone(message)
	if !ok {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, radio := range r.radios {
		if radio.Device == device {
			r.machine.stationGone(radio.Link.Index, mac, time.Now())
			signal(r.poke)
		}
	}
}

func parseStationGone(message []byte) (device int, mac olsr.MAC, ok bool) {
	if len(message) < unix.NLMSG_HDRLEN+unix.GENL_HDRLEN || message[unix.NLMSG_HDRLEN] != unix.NL80211_CMD_DEL_STATION {
		return 0, mac, false
	}
	attributes := message[unix.NLMSG_HDRLEN+unix.GENL_HDRLEN:]
	index, address := telemetry.Attribute(attributes, unix.NL80211_ATTR_IFINDEX), telemetry.Attribute(attributes, unix.NL80211_ATTR_MAC)
	if len(index) != 4 || len(address) != len(mac) {
		return 0, mac, false
	}
	return int(binary.NativeEndian.Uint32(index)), olsr.MAC(address), true
}
