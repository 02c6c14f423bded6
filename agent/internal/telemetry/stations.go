package telemetry

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A station is a radio that ours hears. Figures that the driver does not give are 0.
type station struct {
	signal  int8   // in dBm
	bitRate uint32 // of what we send to it, in kbit/s
	weak    bool
}

// wifi asks nl80211.
type wifi struct {
	family uint16
	known  map[int]map[[6]byte]station // by device; nil for one that is not wireless
}

// read returns the stations of each wireless radio. Other devices are asked about only once:
// on a kernel without nl80211, each question starts a search for the module.
func (w *wifi) read(radios []Radio) map[int]map[[6]byte]station {
	found, known := map[int]map[[6]byte]station{}, map[int]map[[6]byte]station{}
	for _, r := range radios {
		before, asked := w.known[r.Index]
		if asked && before == nil {
			known[r.Index] = nil
			continue
		}
		switch stations, err := w.dump(r.Index); {
		case err == nil:
			found[r.Index], known[r.Index] = stations, stations
		case asked: // a driver that is busy, or a radio that is going
			found[r.Index], known[r.Index] = map[[6]byte]station{}, before
		case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.EOPNOTSUPP):
			known[r.Index] = nil
		}
	}
	w.known = known
	return found
}

func (w *wifi) dump(device int) (map[[6]byte]station, error) {
	if _, asked := w.known[device]; !asked { // the number changes when the module is loaded again
		family, err := netlink.GenlFamilyGet("nl80211")
		if err != nil {
			return nil, err
		}
		w.family = family.ID
	}
	request := nl.NewNetlinkRequest(int(w.family), unix.NLM_F_DUMP)
	request.AddRawData([]byte{unix.NL80211_CMD_GET_STATION, 1, 0, 0})
	request.AddRawData(nl.NewRtAttr(unix.NL80211_ATTR_IFINDEX, nl.Uint32Attr(uint32(device))).Serialize())
	stations := map[[6]byte]station{}
	err := request.ExecuteIter(unix.NETLINK_GENERIC, 0, func(message []byte) bool {
		if mac, s, ok := parseStation(message); ok {
			stations[mac] = s
		}
		return true
	})
	return stations, err
}

func parseStation(message []byte) (mac [6]byte, s station, ok bool) {
	body := message[min(len(message), unix.GENL_HDRLEN):]
	address, info := Attribute(body, unix.NL80211_ATTR_MAC), Attribute(body, unix.NL80211_ATTR_STA_INFO)
	if len(address) != len(mac) {
		return mac, s, false
	}
	for _, id := range []uint16{unix.NL80211_STA_INFO_SIGNAL, unix.NL80211_STA_INFO_SIGNAL_AVG} { // the average is the better
		if v := Attribute(info, id); len(v) == 1 && int8(v[0]) < 0 {
			s.signal = int8(v[0])
		}
	}
	const unit = 100 // kbit/s
	rate := Attribute(info, unix.NL80211_STA_INFO_TX_BITRATE)
	if v := Attribute(rate, unix.NL80211_RATE_INFO_BITRATE32); len(v) == 4 {
		s.bitRate = unit * min(binary.NativeEndian.Uint32(v), math.MaxUint32/unit)
	} else if v := Attribute(rate, unix.NL80211_RATE_INFO_BITRATE); len(v) == 2 {
		s.bitRate = unit * uint32(binary.NativeEndian.Uint16(v))
	}
	return [6]byte(address), s, true
}

// Attribute returns the value of one netlink attribute in a list, or nil.
func Attribute(list []byte, id uint16) []byte {
	for len(list) >= unix.NLA_HDRLEN {
		size := int(binary.NativeEndian.Uint16(list))
		if size < unix.NLA_HDRLEN || size > len(list) {
			break
		}
		if binary.NativeEndian.Uint16(list[2:])&^unix.NLA_F_NESTED == id {
			return list[unix.NLA_HDRLEN:size]
		}
		list = list[min(len(list), (size+3)&^3):]
	}
	return nil
}
