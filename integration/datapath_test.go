package integration_test

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"o2o/lab"
	"o2o/lab/labtest"
)

// The tests here cover what the kernel's datapath does differently from the userspace one.
// They run on both: see docs/vm.md.

func kernelDatapath() bool { return os.Getenv("O2O_LAB_DATAPATH") == "system" }

// Without this, a lab that ignored its environment would pass every test in the VM.
func TestLabIsOnTheChosenDatapathAndMedium(t *testing.T) {
	l := labtest.Start(t, meshLine(lab.Static))
	a, b, c := l.Node("a"), l.Node("b"), l.Node("c")
	waitTransitInOVS(t, l, b)
	want := cmp.Or(os.Getenv("O2O_LAB_DATAPATH"), "netdev") + "@"
	if out := labtest.Run(t, b, "ovs-appctl", "dpif/show"); !strings.HasPrefix(out, want) {
		t.Errorf("want the datapath %s, got\n%s", want, out)
	}
	command, want := []string{"ip", "-details", "link", "show", "wlan0"}, "veth"
	if mode, ok := map[string]string{"adhoc": "type IBSS", "802.11s": "type mesh point"}[os.Getenv("O2O_LAB_MEDIUM")]; ok {
		command, want = []string{"iw", "dev", "wlan0", "info"}, mode
	}
	if out := labtest.Run(t, b, command[0], command[1:]...); !strings.Contains(out, want) {
		t.Errorf("want a radio with %q, got\n%s", want, out)
	}

	t.Log("only linked radios hear each other")
	labtest.Must(t, l.Cut("b", "c"))
	if a.WaitReach(c.Addr(), time.Second) == nil {
		t.Error("a reaches c though c is cut off")
	}
	labtest.Must(t, l.Restore("b", "c"))
	labtest.Must(t, a.WaitReach(c.Addr(), labtest.Patience))

	t.Log("a radio that was off comes back")
	labtest.Must(t, errors.Join(b.SetRadio(0, false), b.SetRadio(0, true)))
	waitTransitInOVS(t, l, b)
}

// mixedLine is meshLine with a legacy a, so that b has a neighbour of each kind.
func mixedLine(t *testing.T) (*lab.Lab, *lab.Node) {
	t.Helper()
	topology := meshLine(lab.Speaker)
	topology.Nodes[0].Kind = lab.Legacy
	l := labtest.Start(t, topology)
	waitTransitInOVS(t, l, l.Node("b"))
	return l, l.Node("b")
}

// forgetCachedFlows waits for the switch and empties its cache. The kernel's datapath keeps
// forwarding by the flows of a switch that has died, which would pass for a recovery.
func forgetCachedFlows(t *testing.T, n *lab.Node) {
	t.Helper()
	labtest.Eventually(t, "the switch of "+n.Name, func() error {
		if _, err := n.Run("ovs-ofctl", "show", lab.Bridge); err != nil {
			return err
		}
		_, err := n.Run("ovs-appctl", "revalidator/purge")
		return err
	})
}

// radioLeftSwitch waits until the switch has noticed that the radio is gone. Only the kernel's datapath does.
func radioLeftSwitch(n *lab.Node) error {
	return lab.Until(labtest.Patience, "the switch to miss wlan0", func() error {
		out, err := n.Run("ovs-ofctl", "show", lab.Bridge)
		if err == nil && kernelDatapath() && strings.Contains(out, "(wlan0)") {
			return fmt.Errorf("it has\n%s", out)
		}
		return err
	})
}

func TestTransitReturnsToOVSAfterTheRadioIsRecreated(t *testing.T) {
	l, b := mixedLine(t)
	noticed := func() error { return radioLeftSwitch(b) }
	for _, step := range []struct {
		name string
		mac  net.HardwareAddr
		gone func() error
	}{
		{"at once", b.MAC(0), nil},
		{"after a while", b.MAC(0), noticed},
		{"at once, with a new MAC", net.HardwareAddr{2, 1, 0, 0, 0, 1}, nil},
		{"after a while, with a new MAC", net.HardwareAddr{2, 1, 0, 0, 0, 2}, noticed},
	} {
		t.Log(step.name)
		labtest.Must(t, b.RecreateRadio(0, step.mac, step.gone))
		start := time.Now()
		// Unless b announces its MAC, a learns it only from the probe of an idle neighbour, 30 s later.
		labtest.Must(t, l.Node("pc").WaitReach(l.Node("server").Addr(), 15*time.Second))
		waitTransitInOVS(t, l, b)
		t.Log("back after", time.Since(start).Round(time.Millisecond))
		// The router's own traffic takes the internal port, which must have followed the MAC.
		labtest.Must(t, b.WaitReach(l.Node("server").Addr(), labtest.Patience))
	}
}

func TestTransitReturnsToOVSAfterItsDaemonsAreKilled(t *testing.T) {
	l, b := mixedLine(t)
	for _, victims := range [][]*lab.Process{{b.Switch}, {b.DB}, {b.Switch, b.DB}} {
		t.Log(victims)
		for _, p := range victims {
			labtest.Must(t, p.Kill())
		}
		start := time.Now()
		labtest.Must(t, b.StartOVS())
		forgetCachedFlows(t, b)
		waitTransitInOVS(t, l, b)
		t.Log("back after", time.Since(start).Round(time.Millisecond))
	}
}

func TestKernelForwardsAfterAnOVSRestartWithNoAgent(t *testing.T) {
	l, b := mixedLine(t)
	forwards := func() {
		t.Helper()
		forgetCachedFlows(t, b)
		labtest.Must(t, l.Node("pc").WaitReach(l.Node("server").Addr(), labtest.Patience))
		waitTransitInKernel(t, l, b)
	}
	labtest.Must(t, errors.Join(b.Agent.Kill(), b.Switch.Kill(), b.DB.Kill(), b.StartOVS()))
	forwards()
	if !kernelDatapath() {
		return // the userspace datapath needs the agent to take a new radio
	}

	t.Log("with the kernel's datapath gone too, as after a reboot")
	labtest.Must(t, b.Switch.Kill())
	labtest.Run(t, b, "ovs-dpctl", "del-dp", "ovs-system")
	labtest.Must(t, b.StartOVS())
	labtest.Eventually(t, "mesh0", func() error { // netifd brings it up
		_, err := b.Run("ip", "link", "set", "mesh0", "up")
		return err
	})
	forwards()

	t.Log("and after a wifi reload")
	labtest.Must(t, b.RecreateRadio(0, b.MAC(0), nil))
	forwards()
}
