package integration_test

import (
	"context"
	"maps"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"o2o/lab/labtest"
)

func TestSetupConvertsSurvivesARebootAndUndoes(t *testing.T) {
	w := startOpenWrt(t)
	w.prints("o2o setup", "uci set network.mesh.device='mesh0'")
	if !maps.Equal(w.files(), w.plainFiles) {
		t.Fatal("showing the plan changed the files")
	}
	w.sh("etc/init.d/openvswitch disable")
	w.plainFiles = w.files()

	w.prints("o2o setup --apply --controller 10.0.0.3", "Done")
	w.wantHybrid()
	w.prints("o2o setup", "is converted")
	w.fails("o2o setup --apply", "converted already")
	w.prints("busybox ash usr/libexec/rpcd/o2o call status", `"emergency"`)
	w.prints("busybox ash usr/libexec/rpcd/o2o call doctor", `{"subject":"addresses","problems":[]}`)
	const check = `printf '{"text": "config radio\\noption device a\\noption interface b\\n%s"}' `
	w.prints(check+"'' | busybox ash usr/libexec/rpcd/o2o call check", "{}")
	w.prints(check+"'option rate fast' | busybox ash usr/libexec/rpcd/o2o call check", `{"error":"option rate `)

	w.powerCut()
	w.boot()
	w.wantHybrid()

	// Going back must not depend on a switch that runs.
	w.eventually("nft list table ip o2o_radios")
	w.sh("etc/init.d/openvswitch stop")
	w.prints("o2o setup --undo", "plain OLSR router again")
	w.sh("! nft list tables | grep o2o")
	w.wantPlain()
	w.sh("[ ! -e etc/o2o ]")
	w.prints("o2o setup --undo", "Nothing to undo")
	w.prints("busybox ash usr/libexec/rpcd/o2o call status", `"error"`)
	w.prints("echo nonsense >>etc/config/o2o; busybox ash usr/libexec/rpcd/o2o call doctor", `unknown keyword`)
}

func TestSetupRollsBack(t *testing.T) {
	w := startOpenWrt(t)
	for _, c := range []struct{ fault, mend, want string }{
		{"touch no-guard", "rm no-guard", "waiting for the service o2o-rollback"},
		{"touch no-ovs", "rm no-ovs", "waiting for Open vSwitch"},
		{"touch mute", "rm mute", "10.0.0.1 on mesh0 (olsrd has no link to it); 10.0.0.3 on mesh0"},
		{
			`nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }; add rule ip t c iifname mesh0 ip protocol icmp drop'`,
			"nft delete table ip t", "no longer answers a ping",
		},
	} {
		w.sh(c.fault)
		w.fails("o2o setup --apply --timeout 4s", c.want)
		w.sh(c.mend)
		w.wantPlain()
		w.prints("o2o setup", c.want)
		w.waitNeighbours()
	}
}

func (w *openWrt) waitNeighbours() {
	w.t.Helper()
	w.eventually(`[ "$(ip route show dev wlan0 | grep -c via)" = 2 ]`)
}

// startApply runs "o2o setup --apply" until the address has moved and OLSR is held back by the file "mute".
// hangUp closes its output, as the end of an SSH session does.
func (w *openWrt) startApply() (cmd *exec.Cmd, hangUp func()) {
	w.t.Helper()
	w.waitNeighbours()
	w.sh("touch mute")
	cmd = w.node.Command(context.Background(), "env", w.shell("exec o2o setup --apply")...)
	out, err := cmd.StdoutPipe()
	labtest.Must(w.t, err)
	cmd.Stderr = cmd.Stdout
	labtest.Must(w.t, cmd.Start())
	w.t.Cleanup(func() { _ = cmd.Process.Kill() }) // if the test failed before it ended
	w.eventually(`ip -4 address show mesh0 | grep -q inet && [ ! -e "/proc/$(cat run/olsrd.pid)/exe" ]`)
	return cmd, func() { labtest.Must(w.t, out.Close()) }
}

func TestSetupOutlivesItsSession(t *testing.T) {
	w := startOpenWrt(t)
	cmd, hangUp := w.startApply()
	hangUp()
	labtest.Must(t, cmd.Process.Signal(syscall.SIGHUP))
	w.fails("o2o setup --undo", "another o2o setup is running")
	w.sh("rm mute; etc/init.d/olsrd start")
	labtest.Must(t, cmd.Wait())
	w.wantHybrid()
}

func TestSetupRollsBackWhenItIsCutShort(t *testing.T) {
	w := startOpenWrt(t)
	for reason, cut := range map[string]func(*exec.Cmd) error{
		"interrupted":        func(cmd *exec.Cmd) error { return cmd.Process.Signal(syscall.SIGINT) },
		"setup ended before": func(cmd *exec.Cmd) error { return cmd.Process.Kill() },
		"o2o-rollback keeps dying": func(*exec.Cmd) error {
			// The guard is started again, but only twice.
			w.eventually(`pid=$(cat run/o2o-rollback.pid)
				if [ -e /proc/$pid/exe ] && ! flock -n var/lock/o2o-guard.lock true; then sleep 0.6; kill -s KILL $pid; fi
				[ ! -e etc/o2o/pending.json ]`)
			return nil
		},
		"router restarted before setup": func(cmd *exec.Cmd) error {
			w.killAll()
			err := cmd.Process.Kill()
			w.powerCut()
			w.boot()
			return err
		},
	} {
		cmd, _ := w.startApply()
		labtest.Must(t, cut(cmd))
		if cmd.Wait() == nil {
			t.Errorf("%s: setup reported success", reason)
		}
		w.wantPlain()
		w.prints("o2o setup", reason)
	}
}

func TestSetupRefusesWithoutTouchingAnything(t *testing.T) {
	w := startOpenWrt(t)
	w.fails("o2o setup --apply --controller example.org", "host names are not looked up")
	w.fails("o2o setup --apply --transit maybe", "one of switch, kernel")
	w.fails("o2o setup --apply --timeout 0s", "must be from 1s")
	w.fails("o2o setup --apply --undo", "does not go with")
	w.fails("o2o setup apply", "unexpected argument")
	w.fails("mkdir -p tmp/.uci; echo x >tmp/.uci/network; o2o setup --apply", "uncommitted changes")
	w.fails("rm -r tmp; mkdir -p var/run/uci; touch var/run/uci/olsrd; o2o setup --apply", "overrides")
	w.sh("rm -r var/run")
	w.set("datapath", "system")
	w.fails("o2o setup --apply", "install kmod-openvswitch")
	w.set("datapath", "netdev")
	w.wantPlain()

	w.fails("etc/init.d/olsrd stop; o2o setup --apply", "no neighbours")
	w.prints("o2o setup --apply --force", "Done")
	w.wantHybrid()
}

func TestInitScriptKeepsTheAgentThroughAFaultyConfig(t *testing.T) {
	w := startOpenWrt(t)
	w.sh("o2o setup --apply")
	pid := strings.TrimSpace(w.sh("cat run/o2o.pid"))

	w.set("tcam_size", "many")
	w.fails("etc/init.d/o2o reload", `option tcam_size "many"`)
	w.sh("etc/init.d/o2o start")
	w.set("tcam_size", "77")
	w.sh("etc/init.d/o2o reload")
	w.eventually(`o2o status --json | grep -q '"size": *77'`)
	w.sh("[ -e /proc/" + pid + "/exe ]")

	w.eventually("ovs-appctl vlog/list | grep -q '^connmgr .*WARN$'")
	w.set("enabled", "0")
	w.sh("etc/init.d/o2o reload; [ ! -e /proc/" + pid + "/exe ]")
	w.waitTransit()

	// The switch would report the lease's renewals each minute, and when their connection ends.
	w.sh("ovs-vsctl add-port br-o2o later -- set Interface later type=internal")
	w.eventually("grep -q 'added interface later' run/switch.log")
	w.sh("! grep flow_mods run/switch.log")
}

// sysupgrade leaves of the package what OpenWrt's would: its config, and the files that its list names.
const sysupgrade = `mkdir removed; tar -cf kept.tar $(for path in $(cat lib/upgrade/keep.d/o2o); do ls -d .$path 2>/dev/null || :; done)
	rm -r etc/o2o etc/rc.d/*o2o*; mv etc/init.d/o2o* removed; tar -xf kept.tar`

const reinstall = `mv removed/* etc/init.d; rmdir removed; touch etc/rc.d/o2o etc/rc.d/o2o-rollback`

func TestRouterBootsPlainWithoutThePackage(t *testing.T) {
	w := startOpenWrtWith(t, 1, `echo "list device 'wlan0'" >>etc/config/firewall`)
	delete(w.plainFiles, "autostart")
	for _, ovs := range []string{":", "touch no-ovs"} {
		w.sh("o2o setup --apply")
		// The last release wrote no script for this. The package's upgrade starts the guard, which does.
		w.sh("rm etc/o2o/plain.sh etc/rc.d/S16o2o-plain; etc/init.d/o2o-rollback restart")
		w.eventually("[ -x etc/rc.d/S16o2o-plain ]")

		w.powerCut()
		w.sh(sysupgrade + "; " + ovs)
		w.boot()
		w.sh(reinstall + "; rm -f no-ovs")
		w.plainFiles["autostart"] = w.files()["autostart"]
		w.wantPlainConfig()
		w.sh("[ ! -L etc/rc.d/S16o2o-plain ]")
		w.prints("o2o setup", "the package o2o was missing at boot")

		// A switch that starts later must not take the radio.
		w.sh("uci set openvswitch.ovs.disabled=0; etc/init.d/openvswitch start; uci set openvswitch.ovs.disabled=1")
		w.wantNoRows("Bridge")
		w.waitNeighbours()
	}
	w.sh("grep -q br-o2o etc/openvswitch/conf.db.with-o2o")
}

func TestRouterBootsPlainWithoutASwitch(t *testing.T) {
	for _, c := range []struct{ name, fault, want string }{
		{"no module", "uci set o2o.main.datapath=system", "no openvswitch module"},
		{"no daemons", "touch no-ovs hasty", "waiting for Open vSwitch to start"},
		{"no ovs-vswitchd", "touch no-vswitchd hasty", "waiting for Open vSwitch to start"},
		{"no ports", "rm etc/openvswitch/conf.db; etc/init.d/o2o disable; touch hasty", "at boot, "},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := startOpenWrt(t)
			w.sh("o2o setup --apply")
			w.powerCut()
			w.sh(c.fault)
			w.boot()
			w.sh("etc/init.d/o2o enable")
			w.wantPlainConfig()
			w.prints("cat etc/o2o/rolled-back", c.want)
			w.sh("[ ! -e etc/openvswitch/conf.db ] || ! ovsdb-tool query etc/openvswitch/conf.db " +
				`'["Open_vSwitch", {"op": "select", "table": "Bridge", "where": []}]' | grep br-o2o`)
		})
	}
}

// The neighbour is on both radios, and olsrd routes to it over only one.
func TestSetupJudgesEachLinkByItself(t *testing.T) {
	w := startOpenWrtWith(t, 2, `
		printf "config interface 'high'\n option proto 'static'\n option ipaddr '10.1.0.2/16'\n" >>etc/config/network
		printf "config wifi-iface\n option mode 'sta'\n option network 'high'\n option ifname 'wlan1'\n" >>etc/config/wireless
		echo "list interface 'high'" >>etc/config/olsrd
		echo "list network 'high'" >>etc/config/firewall`)
	drop := func(device string) {
		labtest.Run(t, w.left, "nft", "add table netdev t; add chain netdev t c { type filter hook ingress device "+device+" priority 0; policy drop; }")
	}
	for _, port := range []string{"mesh0", "mesh1"} {
		labtest.Must(t, w.right.WaitReach(w.left.Radios[1].Address.Addr(), labtest.Patience))
		// From the move on, the neighbour does not hear one link. Its HELLOs go on saying that it does.
		w.sh("touch mute")
		applied := make(chan error)
		go func() { _, err := w.try("o2o setup --apply --timeout 6s"); applied <- err }()
		w.eventually(`ip -4 address show mesh1 | grep -q inet && [ ! -e "/proc/$(cat run/olsrd.pid)/exe" ]`)
		drop(port)
		w.sh("rm mute; etc/init.d/olsrd start")
		if err := <-applied; err == nil || !strings.Contains(err.Error(), " on "+port+" (") {
			t.Fatalf("with %s dead: got %v", port, err)
		}
		labtest.Run(t, w.left, "nft", "delete table netdev t")
		w.wantPlain()
		w.eventually("ping -c 1 -W 1 10.0.0.1 && ping -c 1 -W 1 10.1.0.1")
	}
	if out := w.sh("o2o setup --apply"); !strings.Contains(out, "neighbours (3)") || strings.Contains(out, "not all") {
		t.Errorf("with both alive: %s", out)
	}
	w.wantHybrid()
	w.eventually("o2o doctor")
}

func TestSetupMovesASecondDaemon(t *testing.T) {
	const conf = `interface %s hello-interval 0.2\nredistribute local ip 2001:db8::/64 allow\nredistribute local deny\n`
	w := startOpenWrtWith(t, 1, `echo "option ip6addr '2001:db8::2/128'" >>etc/config/network; printf '`+conf+`' wlan0 >etc/babeld.conf`)
	labtest.Run(t, w.left, "sh", "-ec", `ip address add 2001:db8::1/128 dev lo; printf '`+conf+`' mesh0 >`+w.root+`/left.conf`)
	babeld := w.left.Command(t.Context(), "babeld", "-I", "", "-S", w.root+"/left.state", "-c", w.root+"/left.conf")
	labtest.Must(t, babeld.Start())
	t.Cleanup(func() { _ = babeld.Wait() }) // the context has killed it
	const ping6 = "ping -c 1 -W 1 2001:db8::1"
	w.eventually(ping6)

	w.sh("cp etc/babeld.conf unknown.conf")
	w.fails("o2o setup --apply --timeout 4s", "Babel over IPv6 on mesh0 (its daemon ran on wlan0")
	w.prints("o2o setup", "1 of 1 IPv6 routes with proto babel")
	w.sh("rm unknown.conf")
	w.wantPlain()
	w.eventually(ping6)

	w.prints("o2o setup --apply", "Done")
	w.eventually(ping6)
	w.wantHybrid()
	w.eventually("o2o doctor")
	w.fails("sed -i s/mesh0/wlan0/ etc/babeld.conf; o2o doctor", "/etc/babeld.conf names the radio wlan0")

	w.sh("sed -i s/wlan0/mesh0/ etc/babeld.conf")
	w.powerCut()
	w.sh(sysupgrade)
	w.boot()
	w.sh(reinstall)
	w.wantPlainConfig()
	w.eventually(ping6)
}

// The last of the links is a bridge with the radio as its one port, and has limits both ways.
func TestSetupConvertsThirtyTwoLinks(t *testing.T) {
	w := startOpenWrtWith(t, 1, `
		sysctl -qe net.bridge.bridge-nf-call-iptables=0 # as on OpenWrt
		ip link add br-link type bridge; ip link set wlan0 master br-link; ip link set br-link up
		ethtool -K br-link tx off >/dev/null; tc qdisc add dev br-link root tbf rate 10mbit burst 10k latency 50ms; tc qdisc add dev br-link ingress
		sed -i "s/'mesh'$/'ap'/; s/network 'ap'/network 'mesh'/" etc/config/wireless
		printf "option device 'br-link'\nconfig device\n option name 'br-link'\n option type 'bridge'\n" >>etc/config/network
		sed -i /list.interface/d etc/config/olsrd
		for n in $(seq 31); do
			echo "link add cable$n up type veth peer name far$n" >>links
			printf "config interface 'link$n'\n option proto 'static'\n option ipaddr '10.9.0.$n/32'\n option device 'cable$n'\n" >>etc/config/network
			echo "list interface 'link$n'" >>etc/config/olsrd
		done
		ip -batch links
		echo "list interface 'mesh'" >>etc/config/olsrd`)
	out := w.sh("o2o setup --apply --transit switch")
	if !strings.Contains(out, "from br-link to the internal port mesh31") || !strings.Contains(out, "download qdisc of br-link is gone") || strings.Contains(out, "upload qdisc") {
		t.Errorf("got %s", out)
	}
	w.wantHybrid()
	w.prints("tc qdisc show dev br-link", "tbf")
	w.sh("o2o setup --undo")
	w.wantPlain()
}
