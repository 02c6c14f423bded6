package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

// commandTimeout bounds a command that is run to its end, so that a frozen daemon cannot hang its caller.
const commandTimeout = time.Minute

// namespace is a named network namespace. The name is visible only inside the sandbox.
type namespace struct {
	name string
	env  []string
}

// onThread runs f on a thread of its own, and moves that thread back to the sandbox's namespace afterwards.
func onThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		// If f ends the goroutine, as t.Fatal does, or the way back fails, the thread stays locked and dies.
		err := errors.New("the function ended its goroutine")
		defer func() { result <- err }()
		runtime.LockOSThread()
		home, homeErr := netns.Get()
		if homeErr != nil {
			err = homeErr
			return
		}
		defer func() { _ = home.Close() }()
		err = f()
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
	}()
	return <-result
}

// create makes the namespace and applies settings of the form "ipv4/ip_forward=1".
// Settings that this kernel lacks, with the feature they belong to, are passed over.
func (ns namespace) create(settings ...string) error {
	return onThread(func() error {
		handle, err := netns.NewNamed(ns.name)
		if err != nil {
			return fmt.Errorf("create namespace %s: %w", ns.name, err)
		}
		for _, s := range settings {
			key, value, _ := strings.Cut(s, "=")
			if e := os.WriteFile(filepath.Join("/proc/sys/net", key), []byte(value), 0o600); !errors.Is(e, os.ErrNotExist) {
				err = errors.Join(err, e)
			}
		}
		return errors.Join(err, handle.Close())
	})
}

func (ns namespace) remove() error {
	if err := netns.DeleteNamed(ns.name); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// waitCarriers waits until the kernel has noticed that every cable is plugged in.
// A frame sent before that is lost, and a lost ARP request costs a second.
func (ns namespace) waitCarriers() error {
	return ns.Do(func() error {
		return Until(commandTimeout, "the cables of "+ns.name, func() error {
			links, err := netlink.LinkList()
			for _, link := range links {
				if link.Type() == "veth" && link.Attrs().OperState != netlink.OperUp {
					return fmt.Errorf("%s is %s", link.Attrs().Name, link.Attrs().OperState)
				}
			}
			return err
		})
	})
}

// Do runs f inside the network namespace. Sockets and netlink handles that f opens stay in it and
// may be used from anywhere. Goroutines that f starts are not inside.
func (ns namespace) Do(f func() error) error {
	return onThread(func() error {
		handle, err := netns.GetFromName(ns.name)
		if err != nil {
			return fmt.Errorf("open namespace %s: %w", ns.name, err)
		}
		if err := errors.Join(netns.Set(handle), handle.Close()); err != nil {
			return fmt.Errorf("enter namespace %s: %w", ns.name, err)
		}
		return f()
	})
}

// Command prepares a command that runs in the namespace, with its view of /sys and its OVS_RUNDIR.
// The process id is that of the program itself.
func (ns namespace) Command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, "ip", append([]string{"netns", "exec", ns.name, program}, args...)...)
	cmd.Env = append(os.Environ(), ns.env...)
	cmd.WaitDelay = time.Second
	return cmd
}

// Run runs a command for a minute at most and returns its standard output.
// The error wraps an *exec.ExitError and holds all that the command printed.
func (ns namespace) Run(program string, args ...string) (string, error) {
	return ns.feed(nil, program, args...)
}

// feed is Run with lines for standard input.
func (ns namespace) feed(lines []string, program string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), commandTimeout)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := ns.Command(ctx, program, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if lines != nil {
		cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	}
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %s %s: %w: %s", ns.name, filepath.Base(program), strings.Join(args, " "),
			errors.Join(err, ctx.Err()), strings.TrimSpace(stderr.String()+stdout.String()))
	}
	return stdout.String(), nil
}

// batch gives ip, tc or nft many commands in one run.
func (ns namespace) batch(tool string, lines ...string) error {
	if len(lines) == 0 {
		return nil
	}
	flag := "-batch"
	if tool == "nft" {
		flag = "-f"
	}
	_, err := ns.feed(lines, tool, flag, "-")
	return err
}
