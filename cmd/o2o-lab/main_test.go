package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"o2o/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// o2oLab runs the binary, and returns what it printed and its exit status.
func o2oLab(t *testing.T, stdin string, args ...string) (string, int) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), args...)
	cmd.Stdin = strings.NewReader(stdin)
	out, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return string(out), cmd.ProcessState.ExitCode()
}

// expect runs a command line whose words hold no spaces.
func expect(t *testing.T, line string, status int, text string) {
	t.Helper()
	if out, got := o2oLab(t, "", strings.Fields(line)...); got != status || !strings.Contains(out, text) {
		t.Errorf("o2o-lab %s: status %d, want %d and %q in:\n%s", line, got, status, text, out)
	}
}

// keep starts "o2o-lab up" on two routers and waits until one reaches the other.
func keep(t *testing.T) (keeper *exec.Cmd, file string) {
	t.Helper()
	file = filepath.Join(t.TempDir(), "two.yaml")
	labtest.Must(t, os.WriteFile(file, []byte("nodes: [{name: a, kind: legacy}, {name: h, kind: legacy}]\nlinks: [{a: a, b: h}]"), 0o600))
	keeper = exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), "up", file)
	labtest.Must(t, keeper.Start())
	t.Cleanup(func() { _ = keeper.Wait() }) // the test may have done that
	waitForPing(t)
	return keeper, file
}

const ping = "exec a ping -c 1 -W 0.3 10.0.0.2"

func waitForPing(t *testing.T) {
	t.Helper()
	labtest.Eventually(t, "a to reach h", func() error {
		if out, status := o2oLab(t, "", strings.Fields(ping)...); status != 0 {
			return errors.New(out)
		}
		return nil
	})
}

func TestKeptLab(t *testing.T) {
	keeper, file := keep(t)
	expect(t, "nodes", 0, "10.0.0.2/16")
	expect(t, "up "+file, 1, "is up already")
	expect(t, "exec h ip -4 address", 0, "10.0.0.2/16")
	expect(t, "exec x true", 1, `there is no node "x"; the lab has a, h`)
	if out, status := o2oLab(t, "ls /sys/class/net main_test.go; exit 7", "shell", "h"); status != 7 ||
		!strings.Contains(out, "mesh0") || strings.Contains(out, "No such") {
		t.Errorf("shell: status %d:\n%s", status, out)
	}
	for _, c := range [][2]string{{"cut a h", "restore h a"}, {"impair a h --loss 100%", "impair a h --rate 1mbit"}, {"radio h off", "radio h on"}} {
		expect(t, c[0], 0, "")
		expect(t, ping, 1, " 0 received")
		expect(t, c[1], 0, "")
		waitForPing(t)
	}
	expect(t, "impair a h --loss 10", 1, "with its sign")
	expect(t, "radio h off --number 1", 1, "h has no radio 1")
	expect(t, "cut a h --channel x", 1, `on channel "x"`)
	expect(t, "down", 0, "")
	labtest.Must(t, keeper.Wait())
	expect(t, "nodes", 1, `no lab named "default" is up`)
}

// footprint lists the mounts, files and interfaces that a lab might leave, and the live processes.
// The test has a sandbox to itself, so nothing else changes them.
func footprint(t *testing.T) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), "sh", "-c", `cat /proc/self/mounts; ls -R /run; ip -brief link
		for p in /proc/[0-9]*; do readlink "$p/exe"; done; true`).Output()
	labtest.Must(t, err)
	return string(out)
}

func TestKilledLabLeavesNothing(t *testing.T) {
	before := footprint(t)
	keeper, _ := keep(t)
	if out, status := o2oLab(t, "setsid sleep 600 >/dev/null 2>&1 &", "shell", "a"); status != 0 || footprint(t) == before {
		t.Fatalf("the running lab does not show: %s", out)
	}
	labtest.Must(t, keeper.Process.Kill())
	labtest.Eventually(t, "the lab to vanish", func() error {
		if now := footprint(t); now != before {
			return fmt.Errorf("before:\n%s\nnow:\n%s", before, now)
		}
		return nil
	})
}

func TestACommandEndsWithItsExec(t *testing.T) {
	keep(t)
	cmd := exec.CommandContext(t.Context(), labtest.Binary("o2o-lab"), "exec", "a", "sleep", "600")
	labtest.Must(t, cmd.Start())
	for _, running := range []bool{true, false} {
		labtest.Eventually(t, fmt.Sprint("the command to be running: ", running), func() error {
			if now := footprint(t); strings.Contains(now, "bin/sleep") != running {
				return errors.New(now)
			}
			return nil
		})
		_ = cmd.Process.Kill() // the second time, it has ended
	}
	_ = cmd.Wait() // it was killed
	expect(t, "down", 0, "")
}

func TestUsage(t *testing.T) {
	expect(t, "--version", 0, "o2o-lab version")
	expect(t, "run --help", 0, "demo")
	expect(t, "check ../../lab/topologies/line.yaml", 0, "valid: 5 nodes, 2 links")
	for line, text := range map[string]string{
		"upp":              `there is no command "upp"`,
		"run":              "usage: o2o-lab run SCENARIO",
		"run dmeo --json":  `there is no scenario "dmeo"`,
		"run demo --jsno":  "-jsno; see o2o-lab run --help",
		"run demo --olsrd": "needs an argument",
		"bench nothing":    `there is no benchmark "nothing"`,
		"up missing.yaml":  "missing.yaml: no such file",
		"nodes --lab ../x": "must be 1 to 32 letters",

		"run demo --olsrd /missing/olsrd": "name the program with --olsrd PATH",
	} {
		expect(t, line, 1, text)
	}
}
