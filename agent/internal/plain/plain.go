// Package plain makes a plain router of one whose Open vSwitch does not run: it
// passes each radio to its internal port and back, as the bridge would. The
// addresses, the routes, the firewall and olsrd stay on the internal port.
// It needs no further kernel module.
package plain

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/ovs"
)

// checkEvery is how soon a pair is joined again after a start of ovs-vswitchd that undid it and then failed.
const checkEvery = time.Second

// A Bypass joins the pairs. Its zero value is ready. One goroutine at a time may use it.
type Bypass struct {
	pairs   []ovs.Pair
	checkAt time.Time
	err     error
	joined  int

	taps  map[string]*tap // by internal port
	flows []passage       // in the kernel's datapath
}

// Join passes frames between each pair's two devices, and returns how many pairs it has joined.
// It is cheap to repeat, and must be repeated about each second.
func (b *Bypass) Join(pairs []ovs.Pair, userspace bool) (int, error) {
	if slices.Equal(pairs, b.pairs) && time.Now().Before(b.checkAt) {
		return b.joined, b.err
	}
	b.pairs, b.checkAt, b.err, b.joined = pairs, time.Now().Add(checkEvery), nil, 0
	for name, t := range b.taps {
		if t.broken.Load() || !slices.Contains(pairs, t.pair) {
			t.close()
			delete(b.taps, name)
		}
	}
	var flows []passage
	for _, p := range pairs {
		var err error
		if userspace {
			err = b.joinByTap(p)
		} else {
			flows, err = appendPassages(flows, p)
		}
		if err == nil {
			b.joined++
		} else if !userspace || !errors.Is(err, unix.EBUSY) { // a switch that is starting has the tap device
			b.err = fmt.Errorf("%s: %w", p.Device, err)
		}
	}
	if len(flows) > 0 {
		if err := setFlows(flows, b.flows); err != nil {
			b.joined, b.err = 0, fmt.Errorf("program the kernel's datapath: %w", err)
		}
		b.flows = flows
	}
	return b.joined, b.err
}

func (b *Bypass) joinByTap(p ovs.Pair) error {
	if b.taps[p.Interface] != nil {
		return nil
	}
	t, err := openTap(p)
	if err != nil {
		return err
	}
	if b.taps == nil {
		b.taps = map[string]*tap{}
	}
	b.taps[p.Interface] = t
	return nil
}

// imitate gives the internal port its radio's MAC and MTU, which change when the radio is recreated.
func imitate(p ovs.Pair) error {
	link, err := netlink.LinkByName(p.Interface)
	if err != nil {
		return err
	}
	if mac, _ := net.ParseMAC(p.MAC); link.Attrs().HardwareAddr.String() != p.MAC {
		err = netlink.LinkSetHardwareAddr(link, mac)
	}
	if link.Attrs().MTU != p.MTU {
		err = errors.Join(err, netlink.LinkSetMTU(link, p.MTU))
	}
	return err
}

// HoldsTaps reports whether it stands in for the userspace datapath.
func (b *Bypass) HoldsTaps() bool { return len(b.taps) > 0 }

// Part hands the pairs back to Open vSwitch.
func (b *Bypass) Part() {
	if len(b.flows) > 0 {
		_ = flushFlows() // ovs-vswitchd does so too as it starts, but we may have come after that
	}
	b.Close()
}

// Close lets go of the tap devices. On the kernel's datapath the pairs stay joined.
func (b *Bypass) Close() {
	for _, t := range b.taps {
		t.close()
	}
	*b = Bypass{}
}
