package router

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	// commandTimeout leaves a slow router time to start Open vSwitch.
	commandTimeout = 90 * time.Second
	maxOutput      = 1 << 20
)

// Run runs one of the router's programs to its end and returns what it printed.
// Neither the end of ctx nor that of the caller's terminal cuts it short: an init script
// that stops halfway leaves a state that nobody planned for.
func Run(ctx context.Context, program string, args ...string) (string, error) {
	// A file, not a pipe: a daemon that an init script starts may keep it open.
	out, err := os.CreateTemp("", "o2o-")
	if err != nil {
		return "", err
	}
	defer out.Close()
	os.Remove(out.Name())

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commandTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = out, out
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	err = cmd.Run()
	data, readErr := io.ReadAll(io.NewSectionReader(out, 0, maxOutput))
	text := strings.TrimSpace(string(data))
	if err = errors.Join(err, readErr); err != nil {
		return text, fmt.Errorf("%s %s: %w: %.300q", program, strings.Join(args, " "), err, text)
	}
	return text, nil
}

// Service runs an action of an init script on the router whose file system is at root.
func Service(ctx context.Context, root, name, action string) error {
	_, err := Run(ctx, filepath.Join(root, "etc/init.d", name), action)
	return err
}

// SwitchAnswers returns an error unless the ovs-vswitchd whose sockets are in runDir runs and answers.
func SwitchAnswers(ctx context.Context, runDir string) error {
	_, err := Run(ctx, "env", "OVS_RUNDIR="+runDir, "ovs-appctl", "--timeout=5", "version")
	return err
}

// RunningServices returns those of which procd runs an instance: none if it does not answer.
func RunningServices(ctx context.Context) map[string]bool {
	var services map[string]struct {
		Instances map[string]struct{ Running bool }
	}
	out, _ := Run(ctx, "ubus", "call", "service", "list")
	_ = json.Unmarshal([]byte(out), &services)
	running := map[string]bool{}
	for name, service := range services {
		for _, instance := range service.Instances {
			running[name] = running[name] || instance.Running
		}
	}
	return running
}
