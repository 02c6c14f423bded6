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
}

func TestSetupRollsBack(t *testing.T) {
	w := startOpenWrt(t)
	for _, c := range []struct{ fault, mend, want string }{
		{"touch no-ovs", "rm no-ovs", "waiting for Open vSwitch"},
		{"touch mute", "rm mute", "missing: 10.0.0.1 on mesh0, 10.0.0.3 on mesh0"},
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

	w.set("enabled", "0")
	w.sh("etc/init.d/o2o reload; [ ! -e /proc/" + pid + "/exe ]")
	w.waitTransit()
}
