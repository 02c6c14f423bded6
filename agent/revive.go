package agent

import (
	"context"
	"os/exec"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/ovs"
)

const (
	// A daemon must be dead at two looks: after a crash, Open vSwitch's own monitor gets the first turn.
	lookEvery = 500 * time.Millisecond
	// A daemon that keeps dying is started again after pauses that double up to maxRevivePause.
	maxRevivePause = time.Minute
	reviveWithin   = time.Minute
)

// revive runs program whenever one of Open vSwitch's daemons has been killed,
// until ctx ends. Nothing else on OpenWrt would, after the kernel ran out of
// memory, and without ovs-vswitchd the router is cut off.
func revive(ctx context.Context, log logrus.FieldLogger, b ovs.Bridge, program string) {
	var last time.Time
	pause, seen := lookEvery, false
	for tick := time.Tick(lookEvery); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		daemon := b.Killed()
		if twice := seen && daemon != ""; !twice || time.Since(last) < pause {
			seen = daemon != ""
			continue
		}
		if pause = min(2*pause, maxRevivePause); time.Since(last) > 2*maxRevivePause {
			pause = 2 * lookEvery
		}
		log.Warnf("%s has died; running %s", daemon, program)
		if err := runDetached(ctx, program); err != nil {
			log.WithError(err).Errorf("%s failed", program)
		}
		last, seen = time.Now(), false
	}
}

// runDetached gives the program a session of its own and no pipe, since it leaves daemons behind.
func runDetached(ctx context.Context, program string) error {
	ctx, cancel := context.WithTimeout(ctx, reviveWithin)
	defer cancel()
	cmd := exec.CommandContext(ctx, program)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	return cmd.Run()
}
