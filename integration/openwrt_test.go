package integration_test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
	"o2o/openwrt/uci"
)

// openWrt is a plain OLSR router, with the package installed, between two legacy routers.
// Open vSwitch, the agent, OLSR and the package's scripts are real; testdata/openwrt stands in for procd and netifd.
type openWrt struct {
	t           *testing.T
	node        *lab.Node
	left, right *lab.Node
	root        string
	plainFiles  map[string]string
	plainRadio  string
}

func startOpenWrt(t *testing.T) *openWrt {
	t.Helper()
	return startOpenWrtWith(t, 1, ":")
}

// startOpenWrtWith gives the router and its left neighbour that many radios, and runs a script before the first boot.
func startOpenWrtWith(t *testing.T, radios int, prepare string) *openWrt {
	t.Helper()
	t.Parallel()
	var channels []lab.Channel
	var onEach []lab.Radio
	for n := range radios {
		channels = append(channels, lab.Channel{Name: fmt.Sprint("air", n)})
		onEach = append(onEach, lab.Radio{Channel: channels[n].Name})
	}
	l := labtest.Start(t, lab.Topology{
		Channels: channels,
		Nodes: []lab.NodeSpec{
			{Name: "a", Kind: lab.Legacy, Radios: slices.Clone(onEach)},
			{Name: "r", NoOVS: true, NoAgent: true, NoAddress: true, Radios: onEach},
			{Name: "b", Kind: lab.Legacy},
		},
		Links: lab.Chain("a", "r", "b"),
	})
	w := &openWrt{t: t, node: l.Node("r"), left: l.Node("a"), right: l.Node("b"), root: t.TempDir()}
	for _, tree := range []string{"testdata/openwrt", "../openwrt/files"} {
		labtest.Must(t, os.CopyFS(w.root, os.DirFS(tree)))
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(w.sh("tail -n 15 run/*.log"))
		}
		w.killAll()
	})
	self, err := os.Executable()
	labtest.Must(t, err)
	for name := range openWrtTools {
		labtest.Must(t, os.Symlink(self, filepath.Join(w.root, "bin", name)))
	}
	// The kernel runs a script's interpreter by its absolute path, so each one gets a wrapper.
	w.sh(`mkdir run etc/rc.d; mv etc/init.d etc/scripts; mkdir etc/init.d; ln -s "$OVS_RUNDIR" etc/openvswitch
		for name in $(ls etc/scripts); do
			echo "#!/bin/sh
				exec busybox ash $ROOT/etc/rc.common $ROOT/etc/scripts/$name \$1" >etc/init.d/$name
			chmod +x etc/init.d/$name
			touch etc/rc.d/$name
		done`)
	for option, value := range map[string]string{"datapath": "netdev", "ovs_rundir": w.node.Dir, "socket": w.root + "/run/o2o.sock"} {
		w.set(option, value)
	}
	w.sh(prepare)
	w.boot()
	w.waitTransit()
	w.plainFiles, w.plainRadio = w.files(), w.radioSettings()
	return w
}

// shell returns the arguments of env that run a script on the router, in its root.
func (w *openWrt) shell(script string) []string {
	return []string{"-C", w.root, "ROOT=" + w.root, "O2O=" + labtest.Binary("o2o"), "sh", "-ec", `PATH=$ROOT/bin:$PATH; ` + script}
}

func (w *openWrt) try(script string) (string, error) { return w.node.Run("env", w.shell(script)...) }

func (w *openWrt) sh(script string) string {
	w.t.Helper()
	return labtest.Run(w.t, w.node, "env", w.shell(script)...)
}

// fails runs a script that must fail and print want.
func (w *openWrt) fails(script, want string) {
	w.t.Helper()
	if out, err := w.try(script); err == nil || !strings.Contains(err.Error(), want) {
		w.t.Fatalf("%s: got %v, want a failure with %q\n%s", script, err, want, out)
	}
}

func (w *openWrt) prints(script, want string) {
	w.t.Helper()
	if out := w.sh(script); !strings.Contains(out, want) {
		w.t.Fatalf("%s: got %q, want %q", script, out, want)
	}
}

func (w *openWrt) eventually(script string) {
	w.t.Helper()
	labtest.Eventually(w.t, script, func() error { _, err := w.try(script); return err })
}

// set changes an option of the agent.
func (w *openWrt) set(option, value string) {
	w.t.Helper()
	path := filepath.Join(w.root, "etc/config/o2o")
	data, err := os.ReadFile(path)
	labtest.Must(w.t, err)
	data, err = uci.Edit("o2o", data, []uci.Change{{Verb: uci.Set, File: "o2o", Section: "main", Option: option, Value: value}})
	labtest.Must(w.t, err)
	labtest.Must(w.t, os.WriteFile(path, data, 0o600))
}

// boot runs the init scripts in the order of their START values.
func (w *openWrt) boot() {
	w.t.Helper()
	w.sh(`for name in openvswitch S16o2o-plain o2o-rollback network o2o olsrd babeld; do
		if [ -L etc/rc.d/$name ]; then busybox ash $ROOT/etc/rc.d/$name boot
		elif [ -e etc/rc.d/$name ]; then etc/init.d/$name boot; fi
	done`)
}

func (w *openWrt) killAll() {
	pidfiles, _ := filepath.Glob(w.root + "/run/*.pid")
	for _, path := range pidfiles {
		text, _ := os.ReadFile(path)
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			_ = syscall.Kill(pid, syscall.SIGKILL) // it may have ended by itself
			w.eventually(fmt.Sprintf("[ ! -e /proc/%d/exe ]", pid))
		}
		os.Remove(path)
	}
}

// powerCut ends the daemons, and resets what the kernel would forget.
func (w *openWrt) powerCut() {
	w.t.Helper()
	w.killAll()
	w.sh(`for port in mesh0 br-o2o ovs-netdev; do ip link del $port 2>/dev/null || :; done; nft flush ruleset
		ip -4 address flush dev wlan0; ip link set wlan0 arp on; echo 0 >/proc/sys/net/ipv4/conf/wlan0/rp_filter
		echo ` + strings.Fields(w.plainRadio)[1] + ` >/proc/sys/net/ipv6/conf/wlan0/disable_ipv6`)
}

func (w *openWrt) files() map[string]string {
	files := map[string]string{"autostart": w.sh("ls etc/rc.d")}
	for _, name := range []string{"network", "wireless", "olsrd", "firewall", "openvswitch"} {
		files[name] = w.sh("cat etc/config/" + name)
	}
	files["babeld"] = w.sh("[ ! -e etc/babeld.conf ] || cat etc/babeld.conf")
	return files
}

func (w *openWrt) radioSettings() string {
	return w.sh("cat /proc/sys/net/ipv4/conf/wlan0/rp_filter /proc/sys/net/ipv6/conf/wlan0/disable_ipv6; ip link show wlan0 | grep -c NOARP || true")
}

func (w *openWrt) waitTransit() {
	w.t.Helper()
	labtest.Must(w.t, w.left.WaitReach(w.right.Addr(), labtest.Patience))
}

// wantHybrid checks that transit flows, and through the switch alone.
func (w *openWrt) wantHybrid() {
	w.t.Helper()
	w.eventually("[ -e etc/o2o/setup.json ] && o2o status")
	labtest.Eventually(w.t, "transit that the kernel does not see", func() error {
		before, _ := w.node.Forwarded()
		result, err := w.left.Ping(w.right.Addr(), 3, 10*time.Millisecond)
		labtest.Must(w.t, err)
		if after, err := w.node.Forwarded(); err != nil || after != before {
			return fmt.Errorf("the kernel forwarded %d packets (%w)", after-before, err)
		}
		return result.Err()
	})
}

// wantPlain checks that the router forwards, and that nothing is left of a conversion.
func (w *openWrt) wantPlain() {
	w.t.Helper()
	w.wantPlainConfig()
	w.fails("o2o check --config etc/config/o2o --enabled", "disabled")
	w.fails("ovs-vsctl show", "connection failed")
	for _, table := range []string{"Bridge", "QoS", "Flow_Table"} {
		w.wantNoRows(table)
	}
}

func (w *openWrt) wantNoRows(table string) {
	w.t.Helper()
	w.prints(`ovsdb-tool query "$OVS_RUNDIR/conf.db" '["Open_vSwitch", {"op": "select", "table": "`+table+`", "where": []}]'`, `"rows":[]`)
}

// wantPlainConfig checks that the router forwards, with the config that it had.
func (w *openWrt) wantPlainConfig() {
	w.t.Helper()
	w.eventually("[ ! -e etc/o2o/pending.json ] && [ ! -e etc/o2o/setup.json ] && [ ! -e etc/o2o/plain.sh ]")
	if got := w.files(); !maps.Equal(got, w.plainFiles) {
		w.t.Errorf("the files are %q, were %q", got, w.plainFiles)
	}
	if got := w.radioSettings(); got != w.plainRadio {
		w.t.Errorf("the radio's rp_filter, disable_ipv6 and NOARP are %q, were %q", got, w.plainRadio)
	}
	w.fails("ip link show mesh0", "does not exist")
	w.waitTransit()
}
