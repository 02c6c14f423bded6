package agent

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/sirupsen/logrus"

	"o2o/ovs"
)

// guardScript waits for the end of its input, and then deletes the lease: the only rule of table 0 that names IPv4.
const guardScript = `read -r _; exec ovs-ofctl -O OpenFlow13 --timeout=5 del-flows "$SWITCH" table=0,ip`

// guardPause paces the replacing of a guard that something has killed.
const guardPause = 5 * time.Second

// guardLease has the lease ended the moment that the agent dies, until ctx ends. Packets that a rule sends
// to the controller are lost meanwhile, and Open vSwitch has no timeout of less than a second.
//
// The guard is a shell that reads from a pipe which only the agent holds, so it costs no work while it waits.
func guardLease(ctx context.Context, log logrus.FieldLogger, b ovs.Bridge) {
	for warned := false; ; warned = true {
		err := runGuard(ctx, b)
		if ctx.Err() != nil {
			return
		}
		if !warned {
			log.WithError(err).Warn("the shell that would end the lease of a killed agent has gone; starting another")
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(guardPause):
		}
	}
}

func runGuard(ctx context.Context, b ovs.Bridge) error {
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", guardScript)
	// With its own session, and no "o2o" in its command line, it is not killed along with the agent.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	cmd.Env = append(os.Environ(), "SWITCH=unix:"+filepath.Join(b.RunDir, b.Name+".mgmt"))
	if _, err := cmd.StdinPipe(); err != nil { // it stays open until the shell has ended
		return err
	}
	return cmd.Run()
}
