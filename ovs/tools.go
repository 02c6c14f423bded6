package ovs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	vswitch "github.com/digitalocean/go-openvswitch/ovs"
)

// toolTimeout ends a tool that waits for a daemon which is not there.
const toolTimeout = 10 * time.Second

// A Bridge names a bridge and the Open vSwitch that has it, or will.
type Bridge struct{ RunDir, Name string }

// run runs one of Open vSwitch's tools to its end, within toolTimeout.
func (b Bridge) run(ctx context.Context, tool string, args ...string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, toolTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, tool, args...)
	cmd.Env = append(os.Environ(), "OVS_RUNDIR="+b.RunDir)
	var stderr bytes.Buffer
	cmd.Stderr, cmd.WaitDelay = &stderr, time.Second
	out, err := cmd.Output()
	switch {
	case err == nil:
		return out, nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return nil, fmt.Errorf("%s got no answer in %s", tool, toolTimeout)
	case stderr.Len() > 0:
		return nil, errors.New(strings.Join(strings.Fields(stderr.String()), " "))
	}
	return nil, fmt.Errorf("%s: %w", tool, err)
}

// VSCtl runs ovs-vsctl and returns its output, trimmed.
func (b Bridge) VSCtl(ctx context.Context, args ...string) (string, error) {
	out, err := b.run(ctx, "ovs-vsctl", args...)
	return string(bytes.TrimSpace(out)), err
}

// client gives the library our runner: its own has no deadline, and can leave zombies.
func (b Bridge) client(ctx context.Context) *vswitch.Client {
	return vswitch.New(vswitch.Exec(func(tool string, args ...string) ([]byte, error) { return b.run(ctx, tool, args...) }))
}

// Killed names a daemon that is gone and has left its pidfile, as one that was
// stopped on purpose does not. It returns "" if there is none.
func (b Bridge) Killed() string {
	for _, daemon := range [...]string{"ovs-vswitchd", "ovsdb-server"} {
		text, _ := os.ReadFile(filepath.Join(b.RunDir, daemon+".pid"))
		if pid, _ := strconv.Atoi(string(bytes.TrimSpace(text))); pid > 0 && errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) {
			return daemon
		}
	}
	return ""
}

// QuietFlowLog keeps ovs-vswitchd, until it stops, from logging each minute how many rules have changed.
// Warnings stay. On OpenWrt its log is in RAM and is never rotated.
func (b Bridge) QuietFlowLog(ctx context.Context) error {
	_, err := b.run(ctx, "ovs-appctl", "vlog/set", "connmgr:file:warn")
	return err
}
