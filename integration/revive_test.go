package integration_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"o2o/agent/status"
	"o2o/lab"
	"o2o/lab/labtest"
	of "o2o/ovs/openflow"
)

// revivingLine is meshLine with only b hybrid. Its agent starts Open vSwitch.
func revivingLine(t *testing.T) (*lab.Lab, *lab.Node) {
	t.Helper()
	topology := meshLine(lab.Speaker)
	topology.Nodes[0].Kind, topology.Nodes[1].Revives, topology.Nodes[2].Kind = lab.Legacy, true, lab.Legacy
	l := labtest.Start(t, topology)
	waitTransitInOVS(t, l, l.Node("b"))
	return l, l.Node("b")
}

func TestRouterIsPlainWhileOVSCannotBeStarted(t *testing.T) {
	t.Parallel()
	l, b := revivingLine(t)
	waitPlain := func(why string) {
		t.Helper()
		waitStatus(t, b, "a plain router", func(s status.Status) bool {
			return s.Plain && strings.Contains(s.Warnings[0], why) && s.Radios[0].State == status.RadioUp
		})
		labtest.Must(t, l.Node("pc").WaitReach(l.Node("server").Addr(), labtest.Patience))
		waitTransitInKernel(t, l, b)
	}
	program := b.StartOVSProgram()
	labtest.Must(t, errors.Join(os.Rename(program, program+".away"), b.Switch.Kill(), b.DB.Kill()))
	waitPlain("cannot be started")
	// olsrd starts afresh on a tap device that has lost its carrier, so its routes may come and go once more.
	labtest.Eventually(t, "each packet to pass once", func() error {
		forwarded, err := pingThrough(l, b, 50)
		if err == nil && forwarded != 100 {
			return fmt.Errorf("b's kernel forwarded %d of 100 packets", forwarded)
		}
		return err
	})
	labtest.Run(t, l.Node("a"), "ping", "-c1", "-w20", "-s1472", b.Addr().String())

	t.Log("its OLSR speaks and hears, also over a new radio and under a new agent")
	labtest.Must(t, errors.Join(b.Routing.Stop(), b.RecreateRadio(0, net.HardwareAddr{2, 1, 0, 0, 0, 1}, nil), b.Agent.Kill(), b.Agent.Start(), b.Routing.Start()))
	waitPlain("has died")

	t.Log("it is a hybrid one again once Open vSwitch starts")
	labtest.Must(t, os.Rename(program+".away", program))
	waitTransitInOVS(t, l, b)
	waitStatus(t, b, "no warning", func(s status.Status) bool { return !s.Plain && len(s.Warnings) == 0 })

	t.Log("a switch that is stopped on purpose stays so")
	labtest.Must(t, b.Switch.Stop())
	waitPlain("does not run. Start Open vSwitch.")
}

// OpenWrt starts the switch under a monitor, with a script that takes any process of its pid for a daemon that runs.
func TestHungSwitchIsEndedWithItsMonitor(t *testing.T) {
	t.Parallel()
	l, b := revivingLine(t)
	pidfile := filepath.Join(b.Dir, "ovs-vswitchd.pid")
	script := fmt.Sprintf("#!/bin/sh\n[ -d /proc/$(cat %s)/task ] || exec ovs-vswitchd --pidfile --detach --monitor %s\n",
		pidfile, map[bool]string{false: "--disable-system"}[kernelDatapath()])
	labtest.Must(t, errors.Join(os.WriteFile(b.StartOVSProgram(), []byte(script), 0o700), b.Switch.Kill()))
	labtest.Must(t, b.Agent.WaitLog("has died", labtest.Patience))
	waitTransitInOVS(t, l, b)
	text, err := os.ReadFile(pidfile)
	labtest.Must(t, err)
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	labtest.Must(t, err)
	text, err = os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	labtest.Must(t, err)
	monitor, err := strconv.Atoi(strings.Fields(string(text))[3])
	labtest.Must(t, err)
	t.Cleanup(func() { _, _ = b.Run("ovs-appctl", "--timeout=1", "exit") })

	labtest.Must(t, errors.Join(syscall.Kill(monitor, syscall.SIGSTOP), syscall.Kill(pid, syscall.SIGSTOP)))
	labtest.Must(t, b.Agent.WaitLog("ovs-vswitchd has hung", labtest.Patience))
	waitTransitInOVS(t, l, b)
	if _, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", monitor)); err == nil {
		t.Error("the old monitor is still there")
	}
}

// With a lease of ten minutes, only the agent's guard can end it in time.
func TestPacketsForTheControllerGoByOLSROnceTheAgentIsKilled(t *testing.T) {
	t.Parallel()
	f := startFork(t, map[string]string{"lease": "600"})
	p := f.connect()
	p.do(flow(1, ipv4To(farLAN), of.Output(of.PortController)))
	f.send(f.source, farAddr)
	event[of.PacketIn](p, nil)
	labtest.Must(t, f.router.Agent.Kill())
	killed := time.Now()
	labtest.Eventually(t, "a datagram to arrive", func() error {
		if sent := f.send(f.source, farAddr); f.receive(10*time.Millisecond) != sent {
			return errors.New("it has not")
		}
		return nil
	})
	t.Log("they were lost for", time.Since(killed))
}
