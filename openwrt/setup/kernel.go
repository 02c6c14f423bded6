package setup

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"o2o/openwrt/router"
)

// kernel is what the files do not tell about the running router.
type kernel struct {
	devices map[string]device
	// deviceOf has the device of each logical interface that is up.
	deviceOf map[string]string
}

type device struct {
	ethernet, bridge bool
	internal         bool // may be a port that Open vSwitch made
	keysByNetlink    bool // see router.KeysByNetlink
	master           string
}

func readKernel(ctx context.Context, root string) (kernel, error) {
	k := kernel{devices: map[string]device{}, deviceOf: map[string]string{}}
	links, err := netlink.LinkList()
	if err != nil {
		return k, fmt.Errorf("list the network devices: %w", err)
	}
	names := map[int]string{}
	for _, l := range links {
		names[l.Attrs().Index] = l.Attrs().Name
	}
	for _, l := range links {
		_, notRadio := os.Stat(filepath.Join(root, "sys/class/net", l.Attrs().Name, "phy80211"))
		k.devices[l.Attrs().Name] = device{
			ethernet:      l.Attrs().EncapType == "ether",
			bridge:        l.Type() == "bridge",
			internal:      l.Type() == "openvswitch" || l.Type() == "tuntap",
			master:        names[l.Attrs().MasterIndex],
			keysByNetlink: notRadio == nil && router.KeysByNetlink(l.Attrs().Index),
		}
	}
	out, err := router.Run(ctx, "ubus", "call", "network.interface", "dump")
	if err != nil {
		return k, fmt.Errorf("ask netifd for its interfaces: %w", err)
	}
	var dump struct {
		Interfaces []struct {
			Name   string `json:"interface"`
			Device string `json:"l3_device"`
		} `json:"interface"`
	}
	if err := json.Unmarshal([]byte(out), &dump); err != nil {
		return k, fmt.Errorf("read netifd's list of interfaces: %w", err)
	}
	for _, i := range dump.Interfaces {
		k.deviceOf[i.Name] = i.Device
	}
	return k, nil
}

// radioSysctls reads the settings that the agent changes on the userspace datapath.
func radioSysctls(links []link) map[string]string {
	values := map[string]string{}
	for _, l := range links {
		for _, path := range []string{
			filepath.Join("/proc/sys/net/ipv4/conf", l.Device, "rp_filter"),
			filepath.Join("/proc/sys/net/ipv6/conf", l.Device, "disable_ipv6"),
		} {
			if value, err := os.ReadFile(path); err == nil {
				values[path] = string(value)
			}
		}
	}
	return values
}

// wakeRadios lets the kernel hear the radios again after the userspace datapath.
// A radio that is absent will come back with fresh settings.
func (r record) wakeRadios() error {
	var errs []error
	for path, value := range r.Sysctls {
		if err := os.WriteFile(path, []byte(value), 0o600); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	for _, l := range r.Links {
		if device, err := netlink.LinkByName(l.Device); err == nil {
			errs = append(errs, netlink.LinkSetARPOn(device))
		}
	}
	return errors.Join(errs...)
}

// removeTaps removes the ports of a userspace datapath. They outlive a switch that was not running when their bridge went.
func (r record) removeTaps() error {
	names := []string{r.Bridge}
	for _, l := range r.Links {
		names = append(names, l.Port)
	}
	var errs []error
	for _, name := range names {
		if tap, err := netlink.LinkByName(name); err == nil && tap.Type() == "tuntap" {
			if err := netlink.LinkDel(tap); !errors.Is(err, unix.ENODEV) {
				errs = append(errs, err)
			}
		}
	}
	return errors.Join(errs...)
}

func hasAddress(device string) error {
	addresses, err := router.Addresses(device)
	if err == nil && len(addresses) == 0 {
		return fmt.Errorf("%s has no IPv4 address", device)
	}
	return err
}
