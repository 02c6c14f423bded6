package router

import (
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// KeysByNetlink reports whether a radio's driver hands the frames of the WPA handshake to hostapd and
// wpa_supplicant over nl80211. Other drivers deliver them as ordinary frames, which a switch takes away.
func KeysByNetlink(index int) bool {
	family, err := netlink.GenlFamilyGet("nl80211")
	if err != nil {
		return false
	}
	request := nl.NewNetlinkRequest(int(family.ID), unix.NLM_F_DUMP)
	request.AddRawData([]byte{unix.NL80211_CMD_GET_WIPHY, 1, 0, 0})
	request.AddRawData(nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(index))).Serialize())
	request.AddRawData(nl.NewRtAttr(unix.NL80211_ATTR_SPLIT_WIPHY_DUMP, nil).Serialize())
	messages, _ := request.Execute(unix.NETLINK_GENERIC, 0) // without an answer it does not
	const feature = unix.NL80211_EXT_FEATURE_CONTROL_PORT_OVER_NL80211
	for _, m := range messages {
		attributes, _ := nl.ParseRouteAttr(m[min(len(m), unix.GENL_HDRLEN):])
		for _, a := range attributes {
			if a.Attr.Type == unix.NL80211_ATTR_EXT_FEATURES && len(a.Value) > feature/8 {
				return a.Value[feature/8]&(1<<(feature%8)) != 0
			}
		}
	}
	return false
}
