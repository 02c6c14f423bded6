package integration_test

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"

	"o2o/openwrt/router"
	"o2o/openwrt/uci"
)

// Started under one of these names, the test binary stands in for that program of OpenWrt, which Debian lacks.
var openWrtTools = map[string]func(root string, args []string) error{"uci": uciTool, "netifd": netifdTool, "olsr-devices": olsrDevices}

func init() {
	if tool, ok := openWrtTools[filepath.Base(os.Args[0])]; ok {
		if err := tool(os.Getenv("ROOT"), os.Args[1:]); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
}

// uciTool knows get, set, delete, del_list and commit. Changes go to the file at once.
func uciTool(root string, args []string) error {
	args = slices.DeleteFunc(args, func(arg string) bool { return arg == "-q" })
	if args[0] == "commit" {
		return nil
	}
	key, value, _ := strings.Cut(args[1], "=")
	parts := append(strings.Split(key, "."), "")
	name, ref, option := parts[0], parts[1], parts[2]
	path := router.ConfigPath(root, name)
	file, _ := uci.Load(path)
	section, found := file.Find(ref)
	if m := regexp.MustCompile(`^@(.+)\[(\d+)\]$`).FindStringSubmatch(ref); m != nil {
		all := file.OfType(m[1])
		if n, _ := strconv.Atoi(m[2]); n < len(all) {
			section, found = all[n], true
		}
	}
	if !found || args[0] != "set" && option != "" && section.Get(option) == "" {
		return errors.New("uci: Entry not found")
	}
	if args[0] == "get" {
		fmt.Println(cmp.Or(section.Get(option), section.Type))
		return nil
	}
	data, err := os.ReadFile(path)
	if err == nil {
		data, err = uci.Edit(name, data, []uci.Change{{Verb: uci.Verb(args[0]), File: name, Section: section.Ref(), Option: option, Value: value}})
	}
	if err != nil {
		return err
	}
	return os.WriteFile(path, data, 0o600)
}

// deviceOf takes a radio without a name for wlan0.
func deviceOf(cfg router.Config, iface uci.Section) string {
	name := router.Device(iface)
	for _, wifi := range cfg.WifiInterfaces() {
		if name == "" && slices.Contains(wifi.Words("network"), iface.Name) {
			name = cmp.Or(wifi.Get("ifname"), "wlan0")
		}
	}
	return name
}

func olsrDevices(root string, _ []string) error {
	cfg, _ := router.Load(root)
	for _, name := range cfg.OLSRInterfaces() {
		iface, _ := cfg.Base(name)
		fmt.Println(deviceOf(cfg, iface))
	}
	return nil
}

// netifdTool puts each interface's addresses on its device whenever that exists. SIGHUP reloads.
func netifdTool(root string, _ []string) error {
	type place struct{ addr, device string }
	var wanted, placed []place
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	hangups <- syscall.SIGHUP
	for tick := time.Tick(50 * time.Millisecond); ; {
		select {
		case <-tick:
		case <-hangups:
			cfg, _ := router.Load(root)
			wanted = nil
			for _, iface := range cfg.Interfaces() {
				for _, addr := range slices.Concat(iface.Words("ipaddr"), iface.Words("ip6addr")) {
					wanted = append(wanted, place{addr, deviceOf(cfg, iface)})
				}
			}
		}
		change := func(p place, do func(netlink.Link, *netlink.Addr) error) bool {
			addr, _ := netlink.ParseAddr(p.addr)
			link, err := netlink.LinkByName(p.device)
			return err == nil && do(link, addr) == nil
		}
		placed = slices.DeleteFunc(placed, func(p place) bool {
			if !slices.Contains(wanted, p) {
				change(p, netlink.AddrDel)
			}
			return !slices.Contains(wanted, p)
		})
		for _, p := range wanted {
			if !slices.Contains(placed, p) && change(p, netlink.AddrReplace) {
				placed = append(placed, p)
			}
		}
	}
}
