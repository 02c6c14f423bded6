package lab

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The media, as O2O_LAB_MEDIUM names them. The last two are 802.11 radios of mac80211_hwsim.
const (
	mediumVeth  = "veth"
	mediumAdHoc = "adhoc"
	mediumMesh  = "802.11s"
)

// maxRadioLinks is the width of a simulated radio's group mask.
const maxRadioLinks = 64

// hwsim is a medium of simulated 802.11 radios. Two of them hear each other if their group masks
// share a bit, so each link has a bit of its own. The medium's mutex guards the maps.
type hwsim struct {
	mode   string
	prefix string // of the radios' names, which all namespaces of the machine share
	bits   map[path]uint64
	groups map[port]uint64
}

// chooseMedium returns the simulated radios that the environment asks for, or nil for veths.
func chooseMedium() (*hwsim, error) {
	switch mode := cmp.Or(os.Getenv("O2O_LAB_MEDIUM"), mediumVeth); mode {
	case mediumVeth:
		return nil, nil
	case mediumAdHoc, mediumMesh:
		return &hwsim{mode: mode, prefix: fmt.Sprintf("o2o%08x", rand.Uint32()), bits: map[path]uint64{}, groups: map[port]uint64{}}, nil
	default:
		return nil, fmt.Errorf("O2O_LAB_MEDIUM: %q must be %s, %s or %s", mode, mediumVeth, mediumAdHoc, mediumMesh)
	}
}

func (h *hwsim) phy(p port) string { return h.prefix + p.String() }

// buildRadios gives every router its radios, and waits until all that are linked have met.
// The radios end with the routers' namespaces.
func (l *Lab) buildRadios() error {
	m, h := l.medium, l.medium.hwsim
	if _, err := netlink.GenlFamilyGet(hwsimFamily); err != nil {
		return fmt.Errorf("the medium %s needs the kernel module mac80211_hwsim, as in make test-vm: %w", h.mode, err)
	}
	if err := need("iw"); err != nil {
		return fmt.Errorf("%w; install the Debian package iw", err)
	}
	var cables []string
	for _, n := range l.Nodes {
		for i := range n.Radios {
			// Only radios that were made in one namespace can hear each other, wherever they move.
			p := port{n.index, i}
			if err := m.ns.Do(func() error { return newPhy(h.phy(p)) }); err != nil {
				return err
			}
			if err := h.setGroup(p, 0); err != nil {
				return err
			}
			if _, err := m.ns.Run("iw", "phy", h.phy(p), "set", "netns", "name", n.name); err != nil {
				return err
			}
		}
		cables = append(cables, n.cables()...)
	}
	if err := errors.Join(m.ns.batch("ip", cables...), l.SetLinks(l.topology.Links...)); err != nil {
		return err
	}
	if err := l.each(func(n *Node) (err error) {
		for i := range n.Radios {
			err = errors.Join(err, h.addDevice(n, i, n.MAC(i)))
		}
		return err
	}); err != nil {
		return err
	}
	return l.each(h.waitPeers)
}

const hwsimFamily = "MAC80211_HWSIM"

// newPhy makes a radio with no network device in the calling thread's namespace.
func newPhy(name string) error {
	const cmdNewRadio, attrName, attrNoDevice = 4, 17, 18 // mac80211_hwsim.h
	family, err := netlink.GenlFamilyGet(hwsimFamily)
	if err == nil {
		request := nl.NewNetlinkRequest(int(family.ID), unix.NLM_F_ACK)
		request.AddData(&nl.Genlmsg{Command: cmdNewRadio, Version: 1})
		request.AddData(nl.NewRtAttr(attrName, []byte(name)))
		request.AddData(nl.NewRtAttr(attrNoDevice, nil))
		_, err = request.Execute(unix.NETLINK_GENERIC, 0)
	}
	// The kernel answers with the radio's number in the place of the error, whose sign is the opposite.
	if code, ok := errors.AsType[syscall.Errno](err); err == nil || ok && int32(code) < 0 {
		return nil
	}
	return fmt.Errorf("make a simulated radio: %w", err)
}

func (h *hwsim) setGroup(p port, mask uint64) error {
	file := "/sys/kernel/debug/ieee80211/" + h.phy(p) + "/hwsim/group"
	if err := os.WriteFile(file, []byte(strconv.FormatUint(mask, 10)), 0o600); err != nil {
		return fmt.Errorf("set who hears a simulated radio, which needs debugfs: %w", err)
	}
	h.groups[p] = mask
	return nil
}

// setRadioLinks is SetLinks for simulated radios. It checks all links before it changes any.
func (l *Lab) setRadioLinks(links []Link) error {
	h := l.medium.hwsim
	bits, groups := maps.Clone(h.bits), maps.Clone(h.groups)
	for _, link := range links {
		paths, err := l.paths(link)
		if err != nil {
			return err
		}
		if link.Rate != 0 || (link.Loss != 0 && link.Loss != 100) {
			return fmt.Errorf("%s and %s: on the medium %s a link has no rate, and a loss of 0%% or 100%%", link.A, link.B, h.mode)
		}
		for _, p := range paths {
			if bits[p] == 0 {
				if len(bits)/2 == maxRadioLinks {
					return fmt.Errorf("the medium %s takes %d links", h.mode, maxRadioLinks)
				}
				bit := uint64(1) << (len(bits) / 2)
				bits[p], bits[path{p.to, p.from}] = bit, bit
			}
			if groups[p.from] &^= bits[p]; link.Loss == 0 {
				groups[p.from] |= bits[p]
			}
		}
	}
	h.bits = bits
	for p, mask := range groups {
		if err := h.setGroup(p, mask); err != nil {
			return err
		}
	}
	return nil
}

// addDevice makes a radio's network device and joins the mesh with it.
func (h *hwsim) addDevice(n *Node, radio int, mac net.HardwareAddr) error {
	kind := map[string]string{mediumAdHoc: "ibss", mediumMesh: "mp"}[h.mode]
	device := n.device(radio)
	if _, err := n.Run("iw", "phy", h.phy(port{n.index, radio}), "interface", "add", device, "type", kind, "addr", mac.String()); err != nil {
		return err
	}
	if err := n.batch("ip", fmt.Sprintf("link set %s mtu %d up", device, n.mtu(radio))); err != nil {
		return err
	}
	return h.join(n, radio)
}

// join is due whenever a device has come up. On veths, where h is nil, there is nothing to join.
func (h *hwsim) join(n *Node, radio int) error {
	if h == nil {
		return nil
	}
	// With a fixed BSSID, cells need not merge. Without mesh_fwding, 802.11s leaves relaying to the routers.
	args := "ibss join o2o 2412 HT20 fixed-freq 02:ca:ff:ee:ba:be"
	if h.mode == mediumMesh {
		args = "mesh join o2o freq 2412 HT20 beacon-interval 100 mesh_fwding=0"
	}
	_, err := n.Run("iw", append([]string{"dev", n.device(radio)}, strings.Fields(args)...)...)
	return err
}

// waitPeers waits until each of the node's radios may send to all that it hears.
func (h *hwsim) waitPeers(n *Node) error {
	for i := range n.Radios {
		want := 0
		for p, bit := range h.bits {
			if p.from == (port{n.index, i}) && h.groups[p.from]&bit != 0 {
				want++
			}
		}
		if err := Until(commandTimeout, "the peers of "+n.device(i)+" on "+n.Name, func() error {
			out, err := n.Run("iw", "dev", n.device(i), "station", "dump")
			if have := strings.Count(out, "\tauthorized:\tyes"); err == nil && have != want {
				return fmt.Errorf("it has %d of %d", have, want)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}
